"""The pieces that figures are made of."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from symobs.model.system import System
from symobs.render.fonts import fonts_for
from symobs.render.latex_math import name_latex
from symobs.run.result import Run

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_STATES = 24
# matplotlib overflows on the limits of larger values.
_LARGEST_DRAWN = 1e100


def as_text(name: str) -> str:
    """matplotlib reads dollar signs as mathematics, and leaves a label that starts with _ out of the legend."""
    return " " * name.startswith("_") + name.replace("$", r"\$")


def name_label(name: str) -> str:
    """matplotlib's mathematics cannot borrow letters from another font, but its text can."""
    return as_text(name) if fonts_for(name) else f"${name_latex(name)}$"


def state_labels(system: System, most: int = MOST_STATES) -> list[str]:
    return [name_label(state.name) for state in system.states[:most]]


def new_figure(title: str, heights: Sequence[float], columns: int) -> tuple[Figure, Any]:
    from symobs.render.figure import InlineFigure

    figure = InlineFigure(figsize=(5 + 2.5 * columns, 1 + 1.6 * sum(heights)), layout="constrained")
    figure.suptitle(title, fontsize="medium", parse_math=False)
    return figure, figure.add_gridspec(len(heights), columns, height_ratios=heights)


def column_count(count: int) -> int:
    return 1 if count <= 3 else 2 if count <= 8 else 3


def shown_points(run: Run) -> slice:
    """The last point of a run that ended early may be near infinity, and would flatten the rest."""
    return slice(None) if run.status == "completed" or run.t.size < 3 else slice(-1)


def line_style(system: System) -> dict[str, Any]:
    return {"drawstyle": "steps-post"} if system.is_discrete else {}


def legend_above(axes: Any) -> None:
    """Signals that fill their axes leave no room for it inside."""
    axes.legend(ncols=6, loc="lower right", bbox_to_anchor=(1, 1), frameon=False, borderaxespad=0, fontsize="small")


def drawable(values: Any) -> Any:
    return np.where(np.abs(values) < _LARGEST_DRAWN, values, np.nan)


def spare_the_start(axes: Any, values: Any) -> None:
    """Fit the axis to the first nine tenths of a run that blows up, and let the rest leave the picture."""
    early = values[: max(1, 9 * values.size // 10)]
    if 0 < 10 * np.ptp(early) < np.ptp(values) < math.inf and np.abs(early).max() < _LARGEST_DRAWN:
        axes.set_ylim(early.min() - np.ptp(early) / 2, early.max() + np.ptp(early) / 2)


def fit_the_rest(axes: Any, sizes: Any) -> None:
    """A first error that is far above the noise leaves the picture."""
    late, whole = (np.fmax.reduce(part, initial=0) for part in (sizes[sizes.size // 4 :], sizes))
    if late > 0:
        axes.set_ylim(-(top := 1.35 * min(whole, 3 * late)), top)


def finish(axes: Any, label: str, is_lowest: bool) -> None:
    axes.set_ylabel(label)
    axes.grid(alpha=0.3)
    axes.margins(x=0)
    if is_lowest:
        axes.set_xlabel("$t$")


def without_wraps(angles: Any, period: float | None) -> Any:
    """With a gap in the line wherever an angle wraps."""
    return (
        angles if period is None else np.where(np.abs(np.diff(angles, prepend=angles[:1])) > period / 2, np.nan, angles)
    )


def run_title(run: Run, shown: int) -> str:
    subject = "log and estimate" if run.is_measured else "plant and observer"
    lines = [run.system.name + (f": {subject} ({run.observer.method})" if run.observer else "")]
    lines[0] += "" if run.seed is None else f", with the noise of seed {run.seed}"
    if len(run.system.states) > shown:
        lines[0] += f", the first {shown} of {len(run.system.states)} states"
    return "\n".join(lines + ([] if run.status == "completed" else textwrap.wrap(run.message, 90)))
