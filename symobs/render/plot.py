"""A run as a figure: each state with its estimate, and the errors on a log scale."""

from __future__ import annotations

import io
import math
import os
import textwrap
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from symobs.errors import InputError
from symobs.files import as_path, write_files
from symobs.numeric.simulation import Run, require_run
from symobs.render.latex_math import name_latex

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMATS = ("png", "pdf", "svg")
_MOST_STATES = 24
# matplotlib overflows on the limits of larger values.
_LARGEST_DRAWN = 1e100


def plot(run: Run, path: str | os.PathLike[str] | None = None) -> Figure:
    """The figure, also saved to `path` (.png, .pdf or .svg) if that is given. It opens no window."""
    from matplotlib.figure import Figure

    states = require_run(run).system.states[:_MOST_STATES]
    columns = 1 if len(states) <= 3 else 2 if len(states) <= 8 else 3
    rows = math.ceil(len(states) / columns)
    heights = [1.0] * rows + ([] if run.estimate is None else [1.6])
    figure = Figure(figsize=(5 + 2.5 * columns, 1 + 1.6 * sum(heights)), layout="constrained")
    grid = figure.add_gridspec(len(heights), columns, height_ratios=heights)
    # The last point of a run that ended early may be near infinity, and would flatten the rest.
    shown = slice(None) if run.status == "completed" or run.t.size < 3 else slice(-1)
    labels = [f"${name_latex(state.name)}$" for state in states]
    for place, label in enumerate(labels):
        axes = figure.add_subplot(grid[divmod(place, columns)])
        axes.plot(run.t[shown], _drawable(run.x[place, shown]), color="black", label="plant")
        if run.estimate is not None:
            axes.plot(run.t[shown], _drawable(run.estimate[place, shown]), "--", color="tab:red", label="estimate")
            if place == 0:
                axes.legend(ncols=2)
        if run.status == "blow-up":
            _spare_the_start(axes, run.x[place, shown])
        _finish(axes, label, is_lowest=run.estimate is None and place + columns >= len(states))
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
    figure.suptitle(_title(run), fontsize="medium", parse_math=False)
    if path is not None:
        write_files({as_path(path): picture(figure, as_path(path))})
    return figure


def picture_format(path: Path) -> str:
    kind = path.suffix.lower().lstrip(".")
    if kind not in FORMATS:
        raise InputError(f"Cannot tell how to write the plot {path}. End its name in .png, .pdf or .svg.")
    return kind


def picture(figure: Figure, path: Path) -> bytes:
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # a name in a script that the font lacks
        figure.savefig(buffer, format=picture_format(path), dpi=130)
    return buffer.getvalue()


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


def _title(run: Run) -> str:
    lines = [run.system.name + (f": plant and observer ({run.observer.method})" if run.observer else "")]
    if len(run.system.states) > _MOST_STATES:
        lines[0] += f", the first {_MOST_STATES} of {len(run.system.states)} states"
    return "\n".join(lines + ([] if run.status == "completed" else textwrap.wrap(run.message, 90)))
