"""A run as a figure: each state with its estimate, and the errors."""

from __future__ import annotations

import math
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from symobs.errors import InputError
from symobs.files import as_path, write_files
from symobs.identification.fitting.result import Fit
from symobs.render.panels import (
    MOST_STATES,
    column_count,
    drawable,
    finish,
    fit_the_rest,
    legend_above,
    line_style,
    name_label,
    new_figure,
    run_title,
    shown_points,
    spare_the_start,
    state_labels,
    without_wraps,
)
from symobs.render.plot_logs import draw_innovations, fit_figure, measured_figure, thinned
from symobs.render.plot_several import ensemble_figure, side_by_side_figure, transients_figure
from symobs.run.angles import periods_in
from symobs.run.result import Run, deviations, require_run, true_parameters
from symobs.run.simulation.comparison import Runs
from symobs.run.simulation.ensemble import MonteCarlo
from symobs.synthesis.robustness.results import Comparison

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMATS = ("png", "pdf", "svg")
# Beyond this many steps, dashes run together.
_MOST_DASHED_STEPS = 200


def plot(run: Run | Runs | MonteCarlo | Comparison | Fit, path: str | os.PathLike[str] | None = None) -> Figure:
    """The figure, also saved to `path` (.png, .pdf or .svg) if that is given. It opens no window.

    The errors are drawn with the run's `error_bound`, if it has one. Under noise each error has its own axes, with the
    ±3σ band of a Kalman filter. Its normalised innovations are below those, and below a log.
    """
    from symobs.render.figure import supply_fonts

    if isinstance(run, MonteCarlo):
        figure = ensemble_figure(run)
    elif isinstance(run, Runs):
        figure = side_by_side_figure(run)
    elif isinstance(run, Fit):
        figure = fit_figure(run)
    elif isinstance(run, Comparison):
        figure = transients_figure(run)
    else:
        is_noisy = require_run(run).seed is not None and run.estimate is not None
        figure = measured_figure(run) if run.is_measured else _noisy(run) if is_noisy else _smooth(run)
        if run.parameters:
            _draw_parameters(_further_row(figure), run)
        if run.innovation is not None and (run.is_measured or is_noisy):
            draw_innovations(_further_row(figure), run)
    supply_fonts(figure)
    if path is not None:
        write_files({as_path(path): picture(figure, as_path(path))})
    return figure


def _draw_state(axes: Any, run: Run, place: int) -> None:
    shown, style = shown_points(run), line_style(run.system)
    is_dense = run.system.is_discrete and run.t.size > _MOST_DASHED_STEPS
    period = periods_in(run.system, run.system.angles, run.system.states).get(place)
    axes.plot(run.t[shown], without_wraps(drawable(run.x[place, shown]), period), color="black", label="plant", **style)
    if run.estimate is not None:
        style |= {"linewidth": 0.7} if is_dense else {"linestyle": "--"}
        axes.plot(
            run.t[shown],
            without_wraps(drawable(run.estimate[place, shown]), period),
            color="tab:red",
            label="estimate",
            **style,
        )
        if place == 0:
            legend_above(axes)
    if run.status == "blow-up":
        spare_the_start(axes, run.x[place, shown])


def _smooth(run: Run) -> Figure:
    labels, shown = state_labels(run.system), shown_points(run)
    columns = column_count(len(labels))
    rows = math.ceil(len(labels) / columns)
    figure, grid = new_figure(
        run_title(run, len(labels)), [1.0] * rows + ([] if run.estimate is None else [1.6]), columns
    )
    for place, label in enumerate(labels):
        axes = figure.add_subplot(grid[divmod(place, columns)])
        _draw_state(axes, run, place)
        finish(axes, label, is_lowest=run.estimate is None and place + columns >= len(labels))
    if run.estimate is not None:
        axes = figure.add_subplot(grid[rows, :])
        with np.errstate(all="ignore"):
            errors = drawable(np.abs(np.asarray(run.error))[:, shown])
        for error, label in zip(errors, labels, strict=False):
            axes.plot(run.t[shown], np.where(error > 0, error, np.nan), label=label, linewidth=1.2)
        if (errors > 0).any():
            axes.set_yscale("log")
            _draw_bound(axes, run, shown)
        axes.legend(ncols=min(len(labels), 6))
        finish(axes, "absolute error", is_lowest=True)
    return figure


def _draw_bound(axes: Any, run: Run, shown: slice) -> None:
    """The proved bound on the error's length. Where it falls below the errors' rounding, it leaves the picture."""
    if run.error_bound is not None and run.estimate is not None:
        lowest, bound = axes.get_ylim()[0], run.error_bound * np.linalg.norm(np.asarray(run.error)[:, 0])
        axes.plot(run.t[shown], drawable(bound[shown]), "k--", linewidth=1, label="proved bound")
        axes.set_ylim(lowest, max(3 * np.nanmax(drawable(bound), initial=0), axes.dataLim.y1))


def _noisy(run: Run) -> Figure:
    labels, shown = state_labels(run.system, MOST_STATES // 2), shown_points(run)
    figure, grid = new_figure(run_title(run, len(labels)), [1.2] * len(labels), 2)
    with np.errstate(all="ignore"):
        errors = drawable(run.error)[:, shown]
    for place, label in enumerate(labels):
        left, right = (figure.add_subplot(grid[place, side]) for side in (0, 1))
        _draw_state(left, run, place)
        right.plot(
            run.t[shown], errors[place], color="tab:blue", linewidth=0.9, label="error", **line_style(run.system)
        )
        sizes = np.abs(errors[place])
        if run.covariance is not None:
            band = 3 * drawable(deviations(run.covariance)[place, shown])
            step: Any = "post" if run.system.is_discrete else None
            right.fill_between(run.t[shown], -band, band, step=step, color="tab:blue", alpha=0.15, label="±3σ")
            sizes = np.fmax(sizes, band)
        fit_the_rest(right, sizes)
        if place == 0:
            right.legend(ncols=2, loc="upper right")
        for axes, name in ((left, label), (right, f"error in {label}")):
            finish(axes, name, is_lowest=place + 1 == len(labels))
    return figure


def _further_row(figure: Figure) -> Any:
    """Axes across the whole figure, below the others."""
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
    return figure.add_subplot(grid[-1, :])


def _draw_parameters(axes: Any, run: Run) -> None:
    """Their estimates, and the values that a simulated plant has."""
    truth, shown = true_parameters(run), thinned(run.t.size)
    for name, values in run.parameters.items():
        (line,) = axes.plot(run.t[shown], drawable(values[shown]), label=name_label(name), linewidth=1.2)
        if name in truth:
            axes.axhline(truth[name], color=line.get_color(), linestyle=":", linewidth=1)
    if truth:
        axes.plot([], [], ":", color="black", linewidth=1, label="true")
    legend_above(axes)
    finish(axes, "parameters", is_lowest=True)


def picture_format(path: Path) -> str:
    kind = path.suffix.lower().lstrip(".")
    if kind not in FORMATS:
        raise InputError(f"Cannot tell how to write the plot {path}. End its name in .png, .pdf or .svg.")
    return kind


def picture(figure: Figure, path: Path) -> bytes:
    from symobs.render.figure import saved

    return saved(figure, picture_format(path), dpi=130)
