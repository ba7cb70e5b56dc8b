"""The steps of a run: those of a discrete system, or those over which noise is held."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from symobs.compile.arrays import Array, Integers
from symobs.errors import InputError

MOST_STEPS, DEFAULT_SAMPLES = 20_000_000, 1001


@dataclass(frozen=True)
class TimeGrid:
    """The times of a run's `steps`, of which those numbered `kept` are recorded.

    `draw` gives the noise at each step, for a number of runs. Where a run `is_smooth`, nothing changes from one step to
    the next, and the integrator need not stop at them. `notes` say how the steps were chosen.
    """

    steps: Array
    kept: Integers
    draw: Callable[[np.random.Generator, int], Array] | None = None
    is_smooth: bool = False
    notes: tuple[str, ...] = ()


def discrete_steps(grid: Array, is_chosen: bool, period: float) -> tuple[Array, Integers]:
    """The times of all steps up to the grid's end, and which to keep: the grid's own if it `is_chosen`, or all."""
    require_few(grid[-1] / period, f"at the sample time {period:g}")
    kept = np.rint(grid / period).astype(np.int64)
    if not is_chosen:
        kept = np.arange(math.floor(grid[-1] / period * (1 + 1e-12)) + 1)
    elif np.abs(kept * period - grid).max() > 1e-6 * period or (np.diff(kept) == 0).any():
        raise InputError(
            f"The system is discrete, so the times must be distinct multiples of its sample time, {period:g}."
        )
    return np.arange(kept[-1] + 1) * period, kept


def noise_steps(grid: Array, moments: Array, rates: Array) -> tuple[Array, Integers]:
    """Split the grid's intervals, so that there are at least `rates[k]` steps in unit time after `moments[k]`."""
    due = np.concatenate([[0], np.cumsum(rates * np.diff(moments))])
    require_few(due[-1], f"with noise that changes every {1 / rates.max():.3g}")
    marks = np.concatenate([[0.0], grid]) if grid[0] > 0 else grid
    due_at_marks = np.interp(marks, moments, due)
    counts = np.maximum(1, np.ceil(np.diff(due_at_marks) * (1 - 1e-9))).astype(np.int64)
    kept = np.concatenate([[0], np.cumsum(counts)])
    steps = np.interp(np.interp(np.arange(kept[-1] + 1), kept, due_at_marks), due, moments)
    steps[kept] = marks
    return steps, kept[-grid.size :]


def require_few(steps: float, reason: str) -> None:
    if not steps <= MOST_STEPS:
        raise InputError(f"The run would take {steps:.3g} steps {reason}, and {MOST_STEPS:,} is the most. Shorten it.")


def with_moments(steps: Array, kept: Integers, moments: Array, is_chosen: bool) -> tuple[Array, Integers]:
    """Add these moments to the steps. They are recorded too, unless the user has chosen the times."""
    slack = 1e-10 * steps[-1] / max(steps.size, moments.size)
    moments = moments[moments <= steps[-1] + slack]
    whole = np.sort(np.concatenate([[0.0], steps, moments]))
    whole = whole[np.diff(whole, prepend=-np.inf) > slack]
    places = np.searchsorted(whole, steps[kept] - slack)
    whole[places] = steps[kept]
    return whole, places if is_chosen else np.union1d(places, np.searchsorted(whole, moments - slack))


def sample_times(t_end: float, times: Sequence[float] | Array | None, samples: int = DEFAULT_SAMPLES) -> Array:
    """The user's `times`, checked, or else even ones up to `t_end`."""
    if times is None:
        if not is_positive(t_end):
            raise InputError(f"The end time must be a positive number, not {t_end!r}.")
        grid: Array = np.arange(samples, dtype=np.float64) * (float(t_end) / (samples - 1))
        grid[-1] = t_end
        return grid
    try:
        grid = np.array(times, dtype=float)
    except (TypeError, ValueError):
        grid = np.array([])
    if grid.ndim != 1 or not grid.size or not (0 <= grid[0] <= grid[-1] < math.inf and (grid[1:] > grid[:-1]).all()):
        raise InputError("The times must be a list of finite numbers that rise, from 0 or later.")
    return grid


def is_positive(number: Any) -> bool:
    try:
        return not isinstance(number, str) and 0 < float(number) < math.inf
    except (TypeError, ValueError):
        return False
