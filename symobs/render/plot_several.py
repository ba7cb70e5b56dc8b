"""Figures of several runs: an ensemble, observers on one plant, and their transients."""

from __future__ import annotations

import itertools
import math
import textwrap
from typing import TYPE_CHECKING

import numpy as np

from symobs.render.panels import (
    MOST_STATES,
    as_text,
    column_count,
    drawable,
    finish,
    line_style,
    new_figure,
    shown_points,
    state_labels,
)
from symobs.run.result import deviations
from symobs.run.simulation.comparison import Runs
from symobs.run.simulation.ensemble import MonteCarlo
from symobs.synthesis.robustness.results import Comparison

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def ensemble_figure(result: MonteCarlo) -> Figure:
    labels = state_labels(result.system)
    columns = column_count(len(labels))
    title = "\n".join(
        [
            f"{result.system.name}: the error's standard deviation ({result.observer.method})",
            *textwrap.wrap(str(result), 80),
        ]
    )
    figure, grid = new_figure(title, [1.3] * math.ceil(len(labels) / columns), columns)
    for place, label in enumerate(labels):
        axes = figure.add_subplot(grid[divmod(place, columns)])
        axes.plot(
            result.t,
            drawable(deviations(result.covariance)[place]),
            ".",
            color="tab:blue",
            label=f"{result.runs} runs",
        )
        if result.predicted is not None:
            sigma, share = drawable(deviations(result.predicted)[place]), 3 / math.sqrt(2 * result.runs)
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
        finish(axes, label, is_lowest=place + columns >= len(labels))
    return figure


def side_by_side_figure(runs: Runs) -> Figure:
    longest = max(runs.values(), key=lambda run: run.t[-1])
    labels, style = state_labels(longest.system, min(runs.size, MOST_STATES)), line_style(longest.system)
    columns = column_count(len(labels))
    rows, noise = math.ceil(len(labels) / columns), f", with the noise of seed {longest.seed}"
    title = f"{longest.system.name}: the plant and its observers{noise * (longest.seed is not None)}"
    figure, grid = new_figure(title, [1.0] * rows + [1.6], columns)
    states = [figure.add_subplot(grid[divmod(place, columns)]) for place in range(len(labels))]
    errors = figure.add_subplot(grid[rows, :])
    for axes, label, values in zip(states, labels, longest.x, strict=False):
        axes.plot(
            longest.t[shown_points(longest)], drawable(values[shown_points(longest)]), color="black", zorder=3, **style
        )
        axes.margins(y=0.4)
        axes.set_ylim(axes.get_ylim())  # an observer's first peak leaves the picture
        finish(axes, label, is_lowest=False)
    for number, (name, run) in enumerate(runs.items()):
        shown, line = shown_points(run), {"color": f"C{number}", "linewidth": 1.1, **style}
        for axes, values in zip(states, np.asarray(run.estimate), strict=False):
            axes.plot(run.t[shown], drawable(values[shown]), **line)
        largest = drawable(runs.errors(name).max(axis=0)[shown])
        label = as_text(runs.label(name))
        errors.plot(run.t[shown], np.where(largest > 0, largest, np.nan), label=label, **line)
    if any((runs.errors(name) > 0).any() for name in runs):
        errors.set_yscale("log")
    errors.legend(ncols=min(len(runs), 4))
    finish(errors, "largest error", is_lowest=True)
    return figure


def transients_figure(comparison: Comparison) -> Figure:
    plant = next(iter(comparison.values())).observer.plant
    labels = state_labels(plant)
    columns = column_count(len(labels))
    figure, grid = new_figure(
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
                drawable(result.error[place, shown]),
                dashes,
                label=as_text(name),
                **line_style(plant),
            )
        if place == 0:
            axes.legend()
        finish(axes, f"error in {label}", is_lowest=place + columns >= len(labels))
    return figure
