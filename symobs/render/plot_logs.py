"""Figures of measured data: a log with its estimates and innovations, and a fit with its residuals."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from symobs.identification.fitting.result import Fit
from symobs.model.geometry import output_periods
from symobs.render.panels import (
    MOST_STATES,
    column_count,
    drawable,
    finish,
    legend_above,
    name_label,
    new_figure,
    run_title,
    state_labels,
    without_wraps,
)
from symobs.run.angles import periods_in, wrapped_rows
from symobs.run.innovations import normalised
from symobs.run.result import Run, deviations

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_POINTS, _MOST_OUTPUTS, _MOST_LOGS = 20_000, MOST_STATES // 4, 4
# In deviations. A normalised innovation beyond this is drawn at the edge.
_WIDEST = 8.0


def measured_figure(run: Run) -> Figure:
    """The outputs as they were read, and each estimate with its band."""
    outputs, states = run.system.outputs[:_MOST_OUTPUTS], state_labels(run.system, MOST_STATES - _MOST_OUTPUTS)
    count = len(outputs) + len(states)
    columns = column_count(count)
    figure, grid = new_figure(run_title(run, len(states)), [1.0] * math.ceil(count / columns), columns)
    for place, label in enumerate([*(name_label(y.name) for y in outputs), *states]):
        axes = figure.add_subplot(grid[divmod(place, columns)], sharex=figure.axes[0] if place else None)
        if place < len(outputs):
            _draw_readings(axes, run.t, run.y[place], color="gray", label="measured")
        elif run.estimate is not None:
            _draw_estimate(axes, run, run.estimate, place - len(outputs))
        if place in (0, len(outputs)) and axes.lines:
            legend_above(axes)
        finish(axes, label, is_lowest=place + columns >= count)
    return figure


def draw_innovations(axes: Any, run: Run) -> None:
    """A right filter's lie between the dotted lines, but for 3 in 1,000."""
    sizes = normalised(np.asarray(run.innovation), np.asarray(run.innovation_covariance)).clip(-_WIDEST, _WIDEST)
    for place, output in enumerate(run.system.outputs[:_MOST_OUTPUTS]):
        _draw_readings(axes, run.t, sizes[place], color=f"C{place}", label=name_label(output.name))
        # Thinning must not hide an outlier.
        _draw_readings(axes, run.t, np.where(np.abs(sizes[place]) > 5, sizes[place], np.nan), color=f"C{place}")
    if run.skipped is not None and run.skipped.any():
        outputs, rows = (places[thinned(places.size)] for places in np.nonzero(run.skipped))
        axes.plot(run.t[rows], sizes[outputs, rows], "x", color="black", markersize=5, label="skipped")
    for level in (-3, 3):
        axes.axhline(level, color="black", linestyle=":", linewidth=1)
    axes.set_xlim(*np.sort(run.t[[0, -1]] + [0, run.t.size == 1]))
    if axes.get_legend_handles_labels()[0]:
        legend_above(axes)
    finish(axes, "innovation / σ", is_lowest=True)


def fit_figure(fit: Fit) -> Figure:
    """A column for each log. Each output has the readings with the model's values, and the residuals below."""
    logs, outputs = [*fit.logs[:_MOST_LOGS], *filter(None, [fit.validation])], fit.system.outputs[:_MOST_OUTPUTS]
    title = f"{fit.system.name}: fitted by {fit.method}, with the RMS {fit.rms:.4g}"
    figure, grid = new_figure(title, [1.3, 0.7] * len(outputs), len(logs))
    periods = periods_in(fit.system, output_periods(fit.system), fit.system.outputs)
    for column, log in enumerate(logs):
        for place, output in enumerate(outputs):
            upper, lower = (figure.add_subplot(grid[2 * place + row, column]) for row in (0, 1))
            known = np.flatnonzero(~np.isnan(log.residuals[place]))
            shown = known[thinned(known.size)]
            own = without_wraps(drawable((log.y - log.residuals)[place, shown]), periods.get(place))
            _draw_readings(
                upper, log.t, log.y[place], color="gray", label="validation" if log is fit.validation else "measured"
            )
            upper.plot(
                log.t[shown],
                own,
                color="tab:red",
                linewidth=1,
                label="model" if fit.log_likelihood is None else "predicted",
            )
            _draw_readings(lower, log.t, log.residuals[place], color="tab:blue")
            lower.axhline(0, color="black", linewidth=0.6)
            lower.sharex(upper)
            if place == 0:
                legend_above(upper)
            finish(upper, name_label(output.name), is_lowest=False)
            finish(lower, "residual", is_lowest=place + 1 == len(outputs))
    return figure


def thinned(count: int) -> slice:
    return slice(None, None, 1 + count // _MOST_POINTS)


def _draw_readings(axes: Any, t: Any, values: Any, **style: Any) -> None:
    """As dots. They are thinned after the empty cells are gone, or a slow sensor might have none left."""
    known = np.flatnonzero(~np.isnan(values))
    if (shown := known[thinned(known.size)]).size:
        axes.plot(t[shown], drawable(values[shown]), ".", markersize=2 if t.size > 200 else 5, **style)


def _draw_estimate(axes: Any, run: Run, estimates: Any, place: int) -> None:
    shown, periods = thinned(run.t.size), periods_in(run.system, run.system.angles, run.system.states)
    t, estimate = run.t[shown], without_wraps(drawable(estimates[place, shown]), periods.get(place))
    truth = wrapped_rows(run.x[[place]], {0: periods[place]} if place in periods else {})[0]
    _draw_readings(axes, run.t, truth, color="black", label="in the log")
    axes.plot(t, estimate, color="tab:red", linewidth=1, label="smoothed" if run.is_smoothed else "estimate")
    if run.covariance is not None:
        band = 3 * drawable(deviations(run.covariance[:, :, shown])[place])
        # A wide band at the start leaves the picture.
        (low, high), usual = axes.get_ylim(), np.median(np.nan_to_num(band))
        axes.fill_between(t, estimate - band, estimate + band, color="tab:red", alpha=0.15, linewidth=0, label="±3σ")
        axes.set_ylim(low - usual, high + usual)
