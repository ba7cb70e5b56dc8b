"""An observer that is driven by recorded signals, a part of the log at a time."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np
import sympy as sp

from symobs.algebra.domain import Point, matrix_at, value_at
from symobs.analysis.linear.noise import noise_of
from symobs.analysis.riccati.periodic import square_roots
from symobs.compile.arrays import Array
from symobs.compile.functions import NumericFunction
from symobs.core.observer import Observer
from symobs.errors import InputError
from symobs.limits import Deadline
from symobs.model.functions import substitute
from symobs.model.validation import symbols_in
from symobs.solvers.integration import Problem, Schedule, Status, follow, integrate, iterate
from symobs.solvers.kernels.shape import Shape
from symobs.synthesis.linear import LinearObserver

# Few enough to stay in the processor's cache.
_CELLS_AT_ONCE = 1 << 16
_RTOL, _ATOL = 1e-9, 1e-12


@dataclasses.dataclass
class Followed:
    """What an observer made of the first `count` samples."""

    estimate: Array
    count: int
    status: Status = "completed"
    own: Array | None = None
    covariance: Array | None = None
    parameters: dict[str, Array] = dataclasses.field(default_factory=dict)


def predicted_outputs(observer: Observer) -> list[sp.Expr] | None:
    """The outputs that the observer's state stands for. With these in place of a reading, it is not corrected."""
    own, plant = observer.dynamics, observer.plant
    if isinstance(observer, LinearObserver):
        is_full = observer.tracked == sp.eye(len(plant.states))
        estimates, plant = own.states if is_full else own.h, observer.model.system
    else:
        estimates = own.h
    if not symbols_in(list(estimates)).isdisjoint(plant.outputs):
        return None
    return [substitute(reading, dict(zip(plant.states, estimates, strict=True))) for reading in plant.h]


class Follower:
    """The observer alone. Its held signals are each input and output; in continuous time also their slopes, and the
    interval's start; and for an output that has gaps, whether it reports."""

    def __init__(self, observer: Observer, values: Point, has_gaps: list[bool], hold: bool, step: float | None) -> None:
        plant, own, recursion = observer.plant, observer.dynamics, observer.recursion
        self._observer, self._values, self._inputs, self._step = observer, values, len(plant.inputs), step
        names, time = [*plant.inputs, *plant.outputs], plant.time
        is_sampled = recursion is not None and plant.sampling is not None
        self._sloped = (
            [] if plant.is_discrete else list(range(self._inputs * hold, self._inputs if is_sampled else len(names)))
        )
        self._gapped = [self._inputs + place for place, gaps in enumerate(has_gaps) if gaps and recursion is None]
        slopes, flags, since = [sp.Dummy() for _ in self._sloped], [sp.Dummy() for _ in self._gapped], sp.Dummy()
        held = [*names, *slopes, *flags, *[since] * bool(slopes)]
        levels: dict[sp.Expr, sp.Expr] = {name: name for name in names} | dict.fromkeys(
            recursion.gains if recursion else (), sp.S.Zero
        )
        moving = levels | {
            names[place]: names[place] + slope * (time - since)
            for place, slope in zip(self._sloped, slopes, strict=True)
        }
        for signals in (levels, moving):
            for place, flag in zip(self._gapped, flags, strict=True):
                stand_in = (predicted_outputs(observer) or [])[place - self._inputs].xreplace(signals)
                signals[names[place]] = signals[names[place]] + (1 - flag) * stand_in

        def driven(formulas: Any, signals: Point) -> list[sp.Expr]:
            return [item if item.is_Rational else substitute(item, signals | {own.time: time}) for item in formulas]

        n = len(own.states) if recursion else 0
        rates = [*driven(own.f, moving), *[sp.S.Zero] * n**2, *driven(recursion.parts if recursion else (), moving)]
        self._rhs = NumericFunction(rates, time, own.states, values, held)
        self._estimates = NumericFunction(driven(own.h, levels), time, own.states, values, held)
        self._is_timed = time in symbols_in(
            [driven(own.f, levels), driven(own.h, levels), recursion.parts if recursion else ()]
        )
        is_constant = (
            recursion is not None
            and not any(recursion.Z)
            and symbols_in(recursion.parts[len(plant.outputs) :]) <= values.keys()
        )
        self._shape = Shape(
            len(own.states) + n**2, 0, 0, len(held), n, len(plant.outputs) * bool(n), is_sampled, is_constant
        )
        if recursion is not None and "R" in plant.noise:
            noise_of(plant, needs_definite_r=True)

    def _held(self, t: Array, columns: list[Array]) -> tuple[Array, Array]:
        """The rows for the intervals that begin at these times, and those for the times themselves."""
        levels = np.array(columns).T
        if not self._sloped and not self._gapped:
            return (levels := np.ascontiguousarray(levels)), levels
        slopes = np.vstack(
            [np.diff(levels[:, self._sloped], axis=0) / np.diff(t)[:, None], np.zeros(len(self._sloped))]
        )
        since = [t[:, None]] if self._sloped else []

        def table(values: Array) -> Array:
            reports = ~np.isnan(values[:, self._gapped])
            values[:, self._gapped] = np.nan_to_num(values[:, self._gapped])
            return np.ascontiguousarray(np.hstack([values, np.nan_to_num(slopes), reports, *since]))

        # An interval needs a reading at both of its ends.
        over_intervals = levels.copy()
        over_intervals[:, self._sloped] = np.where(np.isnan(slopes), np.nan, levels[:, self._sloped])
        return table(over_intervals), table(levels)

    def run(self, t: Array, columns: list[Array], setting: Point, deadline: Deadline) -> Followed:
        observer, shape, is_discrete = self._observer, self._shape, self._observer.plant.is_discrete
        state, n = np.array([value_at(item, setting) for item in observer.start]), shape.n
        if observer.recursion is not None:
            prior = matrix_at(observer.recursion.start, self._values)
            state = np.append(state, square_roots(prior) if is_discrete else prior)
        if not np.isfinite(state).all():
            raise InputError(
                "The observer cannot start from this estimate, where its equations have no value. Change 'estimate'."
            )
        steady = observer.steady_covariance if not n and not self._gapped else None
        found = Followed(
            np.empty((len(observer.dynamics.h), t.size)), 0, own=None if n else np.empty((shape.plain, t.size))
        )
        covariances = np.empty((t.size, n, n))
        origin, length, first = 0.0 if self._is_timed else t[0], 2 + _CELLS_AT_ONCE // shape.size, 0
        while found.status == "completed" and found.count < t.size:
            part = slice(first, min(first + length, t.size))
            times, signals = t[part] - origin, [column[part] for column in columns]
            rows, at_times = self._held(times, signals)
            if first and shape.is_sampled:
                rows[0, self._inputs : len(columns)] = np.nan  # these readings ended the last part
            problem, schedule = Problem(self._rhs, shape, state, np.empty(0), _RTOL, _ATOL), Schedule(times, rows)
            path = (
                iterate(problem, np.arange(times.size), deadline, schedule)
                if is_discrete
                else integrate(problem, times, deadline, schedule)
                if self._step is None
                else follow(problem, self._step, deadline, schedule)
            )
            count = max(1, path.t.size - (path.status != "completed" and not is_discrete))
            done, states = slice(first, first + count), path.states[:, :count]
            found.estimate[:, done] = self._estimates(
                times[:count], states[-n:] if n and is_discrete else states, at_times[:count].T
            )
            covariances[done] = states[shape.plain : shape.size].T.reshape(count, n, n)
            if found.own is not None:
                found.own[:, done] = states
            state = states[:, -1].copy() if path.following is None else path.following
            found.count, found.status, first = done.stop, path.status, done.stop - (not is_discrete)
        if n or steady is not None:
            found.covariance = (
                covariances.transpose(1, 2, 0)
                if steady is None
                else np.broadcast_to(matrix_at(steady, self._values)[:, :, None], (*steady.shape, t.size))
            )
        return found
