"""A run as a figure: each state with its estimate, and the errors."""

from __future__ import annotations

import itertools
import math
import os
import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from symobs.errors import InputError
from symobs.files import as_path, write_files
from symobs.model.system import System
from symobs.numeric.contest import Runs
from symobs.numeric.ensemble import MonteCarlo
from symobs.numeric.noise import deviations
from symobs.numeric.robustness import Comparison
from symobs.numeric.run import Run, require_run, true_parameters
from symobs.render.fonts import fonts_for
from symobs.render.latex_math import name_latex

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMATS = ("png", "pdf", "svg")
_MOST_STATES, _MOST_POINTS = 24, 20_000
# Beyond this many steps, dashes run together.
_MOST_DASHED_STEPS = 200
# matplotlib overflows on the limits of larger values.
_LARGEST_DRAWN = 1e100


def plot(run: Run | Runs | MonteCarlo | Comparison, path: str | os.PathLike[str] | None = None) -> Figure:
    """The figure, also saved to `path` (.png, .pdf or .svg) if that is given. It opens no window.

    Under noise each error has its own axes, with the ±3σ band of a Kalman filter.
    """
    from symobs.render.figure import supply_fonts

    if isinstance(run, MonteCarlo):
        figure = _ensemble(run)
    elif isinstance(run, Runs):
        figure = _side_by_side(run)
    elif isinstance(run, Comparison):
        figure = _transients(run)
    else:
        is_noisy = require_run(run).seed is not None and run.estimate is not None
        figure = _measured(run) if run.is_measured else _noisy(run, run.estimate) if is_noisy else _smooth(run)
        _add_parameters(figure, run)
    supply_fonts(figure)
    if path is not None:
        write_files({as_path(path): picture(figure, as_path(path))})
    return figure


def _as_text(name: str) -> str:
    """matplotlib reads dollar signs as mathematics, and leaves a label that starts with _ out of the legend."""
    return " " * name.startswith("_") + name.replace("$", r"\$")


def _label(name: str) -> str:
    """matplotlib's mathematics cannot borrow letters from another font, but its text can."""
    return _as_text(name) if fonts_for(name) else f"${name_latex(name)}$"


def _labels(system: System, most: int = _MOST_STATES) -> list[str]:
    return [_label(state.name) for state in system.states[:most]]


def _figure(title: str, heights: Sequence[float], columns: int) -> tuple[Figure, Any]:
    from symobs.render.figure import InlineFigure

    figure = InlineFigure(figsize=(5 + 2.5 * columns, 1 + 1.6 * sum(heights)), layout="constrained")
    figure.suptitle(title, fontsize="medium", parse_math=False)
    return figure, figure.add_gridspec(len(heights), columns, height_ratios=heights)


def _columns(count: int) -> int:
    return 1 if count <= 3 else 2 if count <= 8 else 3


def _shown(run: Run) -> slice:
    """The last point of a run that ended early may be near infinity, and would flatten the rest."""
    return slice(None) if run.status == "completed" or run.t.size < 3 else slice(-1)


def _style(system: System) -> dict[str, Any]:
    return {"drawstyle": "steps-post"} if system.is_discrete else {}


def _legend_above(axes: Any) -> None:
    """Signals that fill their axes leave no room for it inside."""
    axes.legend(ncols=6, loc="lower right", bbox_to_anchor=(1, 1), frameon=False, borderaxespad=0, fontsize="small")


def _draw_state(axes: Any, run: Run, place: int) -> None:
    shown, style = _shown(run), _style(run.system)
    is_dense = run.system.is_discrete and run.t.size > _MOST_DASHED_STEPS
    axes.plot(run.t[shown], _drawable(run.x[place, shown]), color="black", label="plant", **style)
    if run.estimate is not None:
        style |= {"linewidth": 0.7} if is_dense else {"linestyle": "--"}
        axes.plot(run.t[shown], _drawable(run.estimate[place, shown]), color="tab:red", label="estimate", **style)
        if place == 0:
            _legend_above(axes)
    if run.status == "blow-up":
        _spare_the_start(axes, run.x[place, shown])


def _smooth(run: Run) -> Figure:
    labels, shown = _labels(run.system), _shown(run)
    columns = _columns(len(labels))
    rows = math.ceil(len(labels) / columns)
    figure, grid = _figure(_title(run, len(labels)), [1.0] * rows + ([] if run.estimate is None else [1.6]), columns)
    for place, label in enumerate(labels):
        axes = figure.add_subplot(grid[divmod(place, columns)])
        _draw_state(axes, run, place)
        _finish(axes, label, is_lowest=run.estimate is None and place + columns >= len(labels))
    if run.estimate is not None:
        axes = figure.add_subplot(grid[rows, :])
        with np.errstate(all="ignore"):
            errors = _drawable(np.abs(run.estimate - run.x)[:, shown])
        for error, label in zip(errors, labels, strict=False):
            axes.plot(run.t[shown], np.where(error > 0, error, np.nan), label=label, linewidth=1.2)
        if (errors > 0).any():
            axes.set_yscale("log")
        axes.legend(ncols=min(len(labels), 6))
        _finish(axes, "absolute error", is_lowest=True)
    return figure


def _noisy(run: Run, estimate: Any) -> Figure:
    labels, shown = _labels(run.system, _MOST_STATES // 2), _shown(run)
    figure, grid = _figure(_title(run, len(labels)), [1.2] * len(labels), 2)
    with np.errstate(all="ignore"):
        errors = _drawable(estimate - run.x)[:, shown]
    for place, label in enumerate(labels):
        left, right = (figure.add_subplot(grid[place, side]) for side in (0, 1))
        _draw_state(left, run, place)
        right.plot(run.t[shown], errors[place], color="tab:blue", linewidth=0.9, label="error", **_style(run.system))
        sizes = np.abs(errors[place])
        if run.covariance is not None:
            band = 3 * _drawable(deviations(run.covariance)[place, shown])
            step: Any = "post" if run.system.is_discrete else None
            right.fill_between(run.t[shown], -band, band, step=step, color="tab:blue", alpha=0.15, label="±3σ")
            sizes = np.fmax(sizes, band)
        _fit_the_rest(right, sizes)
        if place == 0:
            right.legend(ncols=2, loc="upper right")
        for axes, name in ((left, label), (right, f"error in {label}")):
            _finish(axes, name, is_lowest=place + 1 == len(labels))
    return figure


def _measured(run: Run) -> Figure:
    """The outputs as they were read, and each estimate with its band."""
    outputs, states = run.system.outputs[: _MOST_STATES // 4], _labels(run.system, _MOST_STATES - _MOST_STATES // 4)
    count = len(outputs) + len(states)
    columns = _columns(count)
    figure, grid = _figure(_title(run, len(states)), [1.0] * math.ceil(count / columns), columns)
    for place, label in enumerate([*(_label(y.name) for y in outputs), *states]):
        axes = figure.add_subplot(grid[divmod(place, columns)], sharex=figure.axes[0] if place else None)
        if place < len(outputs):
            _draw_readings(axes, run.t, run.y[place], color="gray", label="measured")
        elif run.estimate is not None:
            _draw_estimate(axes, run, run.estimate, place - len(outputs))
        if place in (0, len(outputs)) and axes.lines:
            _legend_above(axes)
        _finish(axes, label, is_lowest=place + columns >= count)
    return figure


def _thinned(count: int) -> slice:
    return slice(None, None, 1 + count // _MOST_POINTS)


def _draw_readings(axes: Any, t: Any, values: Any, **style: Any) -> None:
    """As dots. They are thinned after the empty cells are gone, or a slow sensor might have none left."""
    known = np.flatnonzero(~np.isnan(values))
    if (shown := known[_thinned(known.size)]).size:
        axes.plot(t[shown], _drawable(values[shown]), ".", markersize=2, **style)


def _draw_estimate(axes: Any, run: Run, estimates: Any, place: int) -> None:
    shown = _thinned(run.t.size)
    t, estimate = run.t[shown], _drawable(estimates[place, shown])
    _draw_readings(axes, run.t, run.x[place], color="black", label="in the log")
    axes.plot(t, estimate, color="tab:red", linewidth=1, label="estimate")
    if run.covariance is not None:
        band = 3 * _drawable(deviations(run.covariance[:, :, shown])[place])
        # A wide band at the start leaves the picture.
        (low, high), usual = axes.get_ylim(), np.median(np.nan_to_num(band))
        axes.fill_between(t, estimate - band, estimate + band, color="tab:red", alpha=0.15, linewidth=0, label="±3σ")
        axes.set_ylim(low - usual, high + usual)


def _add_parameters(figure: Figure, run: Run) -> None:
    """One more row, with the estimates of the parameters and the values that a simulated plant has."""
    if not run.parameters:
        return
    from matplotlib.gridspec import GridSpec

    places = [axes.get_subplotspec() for axes in figure.axes]
    old: Any = places[0] and places[0].get_gridspec()
    grid = GridSpec(old.nrows + 1, old.ncols, figure, height_ratios=[*old.get_height_ratios(), 1.6])
    for axes, place in zip(figure.axes, places, strict=True):
        if place is not None:
            axes.set_subplotspec(grid[place.rowspan.start, place.colspan.start : place.colspan.stop])
    figure.set_figheight(figure.get_figheight() + 2.5)
    for axes in figure.axes:
        axes.set_xlabel("")
    axes, truth, shown = figure.add_subplot(grid[-1, :]), true_parameters(run), _thinned(run.t.size)
    for name, values in run.parameters.items():
        (line,) = axes.plot(run.t[shown], _drawable(values[shown]), label=_label(name), linewidth=1.2)
        if name in truth:
            axes.axhline(truth[name], color=line.get_color(), linestyle=":", linewidth=1)
    if truth:
        axes.plot([], [], ":", color="black", linewidth=1, label="true")
    _legend_above(axes)
    _finish(axes, "parameters", is_lowest=True)


def _fit_the_rest(axes: Any, sizes: Any) -> None:
    """A first error that is far above the noise leaves the picture."""
    late, whole = (np.fmax.reduce(part, initial=0) for part in (sizes[sizes.size // 4 :], sizes))
    if late > 0:
        axes.set_ylim(-(top := 1.35 * min(whole, 3 * late)), top)


def _ensemble(result: MonteCarlo) -> Figure:
    labels = _labels(result.system)
    columns = _columns(len(labels))
    title = "\n".join(
        [
            f"{result.system.name}: the error's standard deviation ({result.observer.method})",
            *textwrap.wrap(str(result), 80),
        ]
    )
    figure, grid = _figure(title, [1.3] * math.ceil(len(labels) / columns), columns)
    for place, label in enumerate(labels):
        axes = figure.add_subplot(grid[divmod(place, columns)])
        axes.plot(
            result.t,
            _drawable(deviations(result.covariance)[place]),
            ".",
            color="tab:blue",
            label=f"{result.runs} runs",
        )
        if result.predicted is not None:
            sigma, share = _drawable(deviations(result.predicted)[place]), 3 / math.sqrt(2 * result.runs)
            axes.plot(result.t, sigma, color="black", label="from $P(t)$")
            axes.fill_between(
                result.t,
                sigma * (1 - share),
                sigma * (1 + share),
                color="black",
                alpha=0.1,
                label="sampling error, ±3σ",
            )
        axes.set_ylim(bottom=0)
        if place == 0:
            axes.legend(ncols=3 if columns == 1 else 1, loc="lower right")
        _finish(axes, label, is_lowest=place + columns >= len(labels))
    return figure


def _side_by_side(runs: Runs) -> Figure:
    longest = max(runs.values(), key=lambda run: run.t[-1])
    labels, style = _labels(longest.system, min(runs.size, _MOST_STATES)), _style(longest.system)
    columns = _columns(len(labels))
    rows, noise = math.ceil(len(labels) / columns), f", with the noise of seed {longest.seed}"
    title = f"{longest.system.name}: the plant and its observers{noise * (longest.seed is not None)}"
    figure, grid = _figure(title, [1.0] * rows + [1.6], columns)
    states = [figure.add_subplot(grid[divmod(place, columns)]) for place in range(len(labels))]
    errors = figure.add_subplot(grid[rows, :])
    for axes, label, values in zip(states, labels, longest.x, strict=False):
        axes.plot(longest.t[_shown(longest)], _drawable(values[_shown(longest)]), color="black", zorder=3, **style)
        axes.margins(y=0.4)
        axes.set_ylim(axes.get_ylim())  # an observer's first peak leaves the picture
        _finish(axes, label, is_lowest=False)
    for number, (name, run) in enumerate(runs.items()):
        shown, line = _shown(run), {"color": f"C{number}", "linewidth": 1.1, **style}
        for axes, values in zip(states, np.asarray(run.estimate), strict=False):
            axes.plot(run.t[shown], _drawable(values[shown]), **line)
        largest = _drawable(runs.errors(name).max(axis=0)[shown])
        label = _as_text(runs.label(name))
        errors.plot(run.t[shown], np.where(largest > 0, largest, np.nan), label=label, **line)
    if any((runs.errors(name) > 0).any() for name in runs):
        errors.set_yscale("log")
    errors.legend(ncols=min(len(runs), 4))
    _finish(errors, "largest error", is_lowest=True)
    return figure


def _transients(comparison: Comparison) -> Figure:
    plant = next(iter(comparison.values())).observer.plant
    labels = _labels(plant)
    columns = _columns(len(labels))
    figure, grid = _figure(
        f"{plant.name}: the error from a wrong first estimate", [1.3] * math.ceil(len(labels) / columns), columns
    )
    sizes = (np.abs(result.error).max(axis=0) for result in comparison.values())
    end = max(r.t[size >= 0.01 * size.max()][-1] for r, size in zip(comparison.values(), sizes, strict=True))
    for place, label in enumerate(labels):
        axes = figure.add_subplot(grid[divmod(place, columns)])
        for (name, result), dashes in zip(comparison.items(), itertools.cycle(("-", "--", "-.", ":")), strict=False):
            shown = slice(np.searchsorted(result.t, end) + 2)
            axes.plot(
                result.t[shown],
                _drawable(result.error[place, shown]),
                dashes,
                label=_as_text(name),
                **_style(plant),
            )
        if place == 0:
            axes.legend()
        _finish(axes, f"error in {label}", is_lowest=place + columns >= len(labels))
    return figure


def picture_format(path: Path) -> str:
    kind = path.suffix.lower().lstrip(".")
    if kind not in FORMATS:
        raise InputError(f"Cannot tell how to write the plot {path}. End its name in .png, .pdf or .svg.")
    return kind


def picture(figure: Figure, path: Path) -> bytes:
    from symobs.render.figure import saved

    return saved(figure, picture_format(path), dpi=130)


def _drawable(values: Any) -> Any:
    return np.where(np.abs(values) < _LARGEST_DRAWN, values, np.nan)


def _spare_the_start(axes: Any, values: Any) -> None:
    """Fit the axis to the first nine tenths of a run that blows up, and let the rest leave the picture."""
    early = values[: max(1, 9 * values.size // 10)]
    if 0 < 10 * np.ptp(early) < np.ptp(values) < math.inf and np.abs(early).max() < _LARGEST_DRAWN:
        axes.set_ylim(early.min() - np.ptp(early) / 2, early.max() + np.ptp(early) / 2)


def _finish(axes: Any, label: str, is_lowest: bool) -> None:
    axes.set_ylabel(label)
    axes.grid(alpha=0.3)
    axes.margins(x=0)
    if is_lowest:
        axes.set_xlabel("$t$")


def _title(run: Run, shown: int) -> str:
    subject = "log and estimate" if run.is_measured else "plant and observer"
    lines = [run.system.name + (f": {subject} ({run.observer.method})" if run.observer else "")]
    lines[0] += "" if run.seed is None else f", with the noise of seed {run.seed}"
    if len(run.system.states) > shown:
        lines[0] += f", the first {shown} of {len(run.system.states)} states"
    return "\n".join(lines + ([] if run.status == "completed" else textwrap.wrap(run.message, 90)))
