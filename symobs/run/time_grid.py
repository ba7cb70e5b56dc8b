"""The steps of a run: those of a discrete system, or those over which noise is held."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from symobs.compile.arrays import Array
from symobs.errors import InputError

MOST_STEPS = 20_000_000


@dataclass(frozen=True)
class TimeGrid:
    """The run is sampled at `steps[kept]`. `draw` gives the held signals at each step, for a number of runs."""

    steps: Array
    kept: NDArray[np.int64]
    draw: Callable[[np.random.Generator, int], Array] | None
    is_smooth: bool = False


def discrete_steps(grid: Array, is_chosen: bool, period: float) -> tuple[Array, NDArray[np.int64]]:
    """Every step up to the end of the grid; and of those all, or the grid's own where the user has chosen it."""
    require_few(grid[-1] / period, f"at the sample time {period:g}")
    kept = np.rint(grid / period).astype(np.int64)
    if not is_chosen:
        kept = np.arange(math.floor(grid[-1] / period * (1 + 1e-12)) + 1)
    elif np.abs(kept * period - grid).max() > 1e-6 * period or (np.diff(kept) == 0).any():
        raise InputError(
            f"The system is discrete, so the times must be distinct multiples of its sample time, {period:g}."
        )
    return np.arange(kept[-1] + 1) * period, kept


def noise_steps(grid: Array, moments: Array, rates: Array) -> tuple[Array, NDArray[np.int64]]:
    """Each interval of the grid in steps, of which there are at least `rates[k]` in unit time after `moments[k]`."""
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


def with_moments(
    steps: Array, kept: NDArray[np.int64], moments: Array, is_chosen: bool
) -> tuple[Array, NDArray[np.int64]]:
    """The steps with these moments among them, which are recorded too unless the user has chosen the times."""
    slack = 1e-10 * steps[-1] / max(steps.size, moments.size)
    moments = moments[moments <= steps[-1] + slack]
    whole = np.sort(np.concatenate([[0.0], steps, moments]))
    whole = whole[np.diff(whole, prepend=-np.inf) > slack]
    places = np.searchsorted(whole, steps[kept] - slack)
    whole[places] = steps[kept]
    return whole, places if is_chosen else np.union1d(places, np.searchsorted(whole, moments - slack))
