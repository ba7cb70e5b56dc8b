"""Many noisy runs, of which only the statistics are kept."""

from __future__ import annotations

import math
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.special
import sympy as sp

from symobs.analysis.riccati.periodic import square_roots
from symobs.errors import InputError, TimeLimitError, UndecidedError
from symobs.limits import DEFAULT_TIME_LIMIT, Deadline, TimeLimit, progress
from symobs.model.system import System
from symobs.numeric.functions import Array, NumericFunction
from symobs.numeric.noise import deviations
from symobs.numeric.simulation import prepared, time_grid
from symobs.numeric.start import known_values
from symobs.observers.observer import Observer, require_observer

_SAMPLES = 101
# An error below this share of the state may be rounding.
_RESOLUTION = 1e-11
# The chance that a filter which is right is said to disagree.
_FALSE_ALARM = 1e-3


@dataclass(frozen=True, eq=False, repr=False)
class MonteCarlo:
    """The error x̂ − x over `runs` runs: its `mean[:, k]` and its sample `covariance[:, :, k]` at the time `t[k]`.

    `predicted` is the P that a Kalman filter expects. `deviation` is the largest gap between the two, in standard
    deviations of the sampling error, and they agree if it is within `allowed_deviation`. Without a P these are None.
    """

    system: System
    observer: Observer
    runs: int
    seed: int
    t: Array
    mean: Array
    covariance: Array
    predicted: Array | None
    deviation: float | None
    allowed_deviation: float | None
    notes: tuple[str, ...]

    @property
    def agrees(self) -> bool | None:
        return (
            None
            if self.deviation is None or self.allowed_deviation is None
            else self.deviation <= self.allowed_deviation
        )

    def __repr__(self) -> str:
        return f"<MonteCarlo of {self.system.name}: {self}>"

    def __str__(self) -> str:
        if self.deviation is None:
            trace = self.covariance[:, :, -1].trace()
            return f"Over {self.runs} runs, the error's covariance ends with the trace {trace:.3g}."
        gap = (
            f"the largest gap is {self.deviation:.2g} standard deviations, "
            f"and chance allows {self.allowed_deviation:.2g}"
        )
        return f"The covariance over {self.runs} runs {'agrees' if self.agrees else 'does not agree'} with P(t): {gap}."


def monte_carlo(
    observer: Observer,
    runs: int = 1000,
    t_end: float = 10,
    times: Sequence[float] | Array | None = None,
    *,
    seed: int = 0,
    noise: bool | str = True,
    noise_step: float | None = None,
    initial: Mapping[Any, Any] | None = None,
    signals: Mapping[Any, Any] | None = None,
    values: Mapping[Any, Any] | None = None,
    rtol: float = 1e-6,
    atol: float = 1e-10,
    time_limit: TimeLimit = DEFAULT_TIME_LIMIT,
) -> MonteCarlo:
    """Simulate with new noise each time, sampled at `times` or else at 101 even times. See `simulate` for the rest.

    A Kalman filter's first error is drawn from the covariance that it expects. Other observers start as usual.
    """
    require_observer(observer)
    if not isinstance(runs, numbers.Integral) or runs < 2:
        raise InputError(f"A covariance needs at least 2 runs, not {runs!r}.")
    deadline, grid = Deadline.of(time_limit), time_grid(t_end, times, _SAMPLES)
    request = {"noise": noise or "none", "seed": seed, "step": noise_step}
    loop = prepared(observer, {"values": values, "initial": initial, "signals": signals}, request, rtol, atol, deadline)
    course, plant = loop.course(grid, times is not None, deadline), loop.plant
    size, at_zero = len(plant.states), known_values(plant)
    own_start = NumericFunction(
        [item.xreplace({plant.time: sp.S.Zero}) for item in observer.start], plant.time, plant.states, at_zero
    )
    spread = None if loop.prior is None else square_roots(loop.prior)
    mean, squares = np.zeros((size, course.kept.size)), np.zeros((size, size, course.kept.size))
    reach = np.zeros(course.kept.size)
    for number in range(runs):
        progress(f"simulating run {number + 1} of {runs}")
        generator, start = loop.generator(number), loop.problem.start.copy()
        if spread is not None:
            start[size : size + len(observer.start)] = own_start(
                0.0, start[:size] + spread @ generator.standard_normal(size)
            )
        path, held = loop.path(course, deadline, generator, start)
        if path.status == "time-limit":
            raise TimeLimitError(f"{deadline.error(f'simulating run {number + 1} of {runs}')}")
        if path.status != "completed":
            raise UndecidedError(f"Run {number + 1} ended early, so there are no statistics. {loop.message(path)}")
        error = loop.signals(path, held)[2] - path.states[:size]
        before, reach = error - mean, np.maximum(reach, np.abs(path.states[:size]).max(axis=0))
        mean += before / (number + 1)
        squares += before[:, None] * (error - mean)
    predicted, notes = loop.covariance(path), list(loop.notes)
    if spread is not None:
        notes = [note for note in notes if not note.startswith("The estimate starts")]
        notes.append("In each run, the first estimate is the state plus a draw from the filter's first covariance.")
    moments = squares / runs + mean[:, None] * mean
    gap = (None, None) if predicted is None else _largest_gap(moments, predicted, runs, _RESOLUTION * reach)
    if (
        predicted is not None
        and (lost := (deviations(predicted) < _RESOLUTION * reach).any(axis=0) & (reach > 1e4)).any()
    ):
        notes.append(
            f"From t = {path.t[lost][0]:g} the state is so large that floats lose the error, so it is not compared."
        )
    return MonteCarlo(
        plant, observer, int(runs), int(seed), path.t, mean, squares / (runs - 1), predicted, *gap, tuple(notes)
    )


def _largest_gap(moments: Array, predicted: Array, runs: int, resolution: Array) -> tuple[float, float]:
    """Each error, and each sum and difference of two, has a mean square that is χ² if P is right.

    Those that P says are next to nothing are compared with the least that a run can resolve.
    """
    size = len(moments)
    spreads = deviations(predicted)
    scales = np.maximum(spreads, 1e-6 * spreads.max(axis=1, keepdims=True) + resolution + 1e-150)
    rows, columns = np.triu_indices(size, 1)

    def variances(matrices: Array) -> Array:
        scaled = matrices / scales / scales[:, None]
        own = np.einsum("iik->ik", scaled)
        return np.vstack([own, *(own[rows] + own[columns] + sign * 2 * scaled[rows, columns] for sign in (1, -1))])

    found, expected = variances(moments), variances(predicted)
    is_resolved = expected > 1e-3
    statistics = runs * found[is_resolved] / expected[is_resolved]
    tails = np.minimum(scipy.special.chdtr(runs, statistics), scipy.special.chdtrc(runs, statistics))
    gaps = -scipy.special.ndtri(np.maximum(tails, 1e-300))
    allowed = -scipy.special.ndtri(_FALSE_ALARM / (2 * max(1, gaps.size)))
    is_wild = not np.isfinite(found).all() or (found[~is_resolved] > 0.1).any()
    return (math.inf if is_wild else float(gaps.max(initial=0))), float(allowed)
