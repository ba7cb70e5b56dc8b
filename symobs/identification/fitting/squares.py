"""Least squares on the model's response, with a search that a rough first guess does not lead astray.

Over many periods of an oscillation, a wrong frequency has a minimum of its own. So the fit is also made on a short
first part of the logs, and carried to ever longer ones. If it is still poor, that is done from scattered guesses.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy
import sympy as sp

from symobs.algebra.domain import matrix_at, value_at
from symobs.algebra.jacobian import jacobian
from symobs.compile.arrays import Array, Integers
from symobs.compile.functions import NumericFunction
from symobs.errors import InputError
from symobs.identification.fitting.jumps import FIRST_WIDTH, JUMP_SHARE
from symobs.identification.fitting.response import Response, Traced
from symobs.identification.fitting.unknowns import Unknowns
from symobs.limits import Deadline, progress
from symobs.model.geometry import normalised
from symobs.model.values import known_values
from symobs.run.replay.signals import Signals
from symobs.run.start import starting_point

# A fit is poor while it leaves this share of the outputs' deviation.
POOR = 0.4
_GROWTH, _STEPS_IN_A_STAGE, _MOST_STEPS = 1.5, 6, 300
_MOST_SCATTERED, _WIDEST_SCATTER, _MOST_ROWS_SCATTERED = 16, 30.0, 2000
_SINGULAR = 1e-9


class Solution(NamedTuple):
    """The `vector` of the parameters and then each log's free first states. `cost` is the sum of the squares."""

    vector: Array
    cost: float
    has_converged: bool = False


class Squares:
    """Each output is weighted by 1 over its deviation in R, if the model has one. `firsts` are the states' first
    values.
    """

    def __init__(
        self,
        unknowns: Unknowns,
        response: Response,
        logs: Sequence[Signals],
        firsts: Sequence[Array],
        deadline: Deadline,
    ) -> None:
        system, self._response, self._logs, self._deadline = unknowns.system, response, logs, deadline
        self._schedules, self._firsts, self._count = (
            list(map(response.schedule, logs)),
            firsts,
            len(unknowns.parameters),
        )
        self._counts_turns = False
        self._free = [system.states.index(x) for x in unknowns.states]
        tied = {x: system.initial[x] if x not in (*unknowns.states, *unknowns.held) else x for x in system.states}
        start, names = list(normalised(system, tied).values()), [*unknowns.parameters, *system.states]
        slopes = jacobian(start, [*unknowns.parameters, *unknowns.states])
        self._start = NumericFunction([*start, *slopes], system.time, names, known_values(system))
        variances = (
            matrix_at(system.noise["R"], known_values(system)).diagonal() if "R" in system.noise else np.zeros(1)
        )
        self.is_weighted = bool((variances > 0).all())
        self._weights = (1 / np.sqrt(variances) if self.is_weighted else np.ones(len(system.outputs)))[:, None]
        self.limits = np.hstack([unknowns.limits(unknowns.parameters), *[unknowns.limits(unknowns.states)] * len(logs)])
        self.guess = np.concatenate([unknowns.guesses, *(first[self._free] for first in firsts)]).clip(*self.limits)
        self._widths, self._rows = np.full(len(response.jumps), FIRST_WIDTH), max(log.t.size for log in logs)
        deviations = [log.y - np.nanmean(log.y, axis=1, keepdims=True) for log in logs]
        self._total = sum(float(np.nansum((self._weights * table) ** 2)) for table in deviations)

    def first_state(self, vector: Array, number: int) -> tuple[Array, Array]:
        """That of the log with this number, and its slopes by the parameters and by the log's free states."""
        given, size = self._firsts[number].copy(), len(self._firsts[number])
        given[self._free] = vector[self._places(number)[self._count :]]
        found = self._start(0.0, np.concatenate([vector[: self._count], given]))
        return found[:size], found[size:].reshape(size, -1)

    def _places(self, number: int) -> Integers:
        return np.r_[: self._count, self._count + number * len(self._free) + np.arange(len(self._free))].astype(int)

    def traces(self, vector: Array, rows: int) -> list[Traced] | None:
        """For the first rows of each log. The slopes are by the parameters and that log's free states."""
        found = []
        for number, (log, schedule) in enumerate(zip(self._logs, self._schedules, strict=True)):
            state, moved = self.first_state(vector, number)
            start = np.concatenate([state, vector[: self._count], self._widths])
            if (
                trace := self._response.traced(schedule, log.y[:, :rows], start, self._deadline, self._counts_turns)
            ) is None:
                return None
            slopes = moved.T @ trace.slopes[:, self._count :]
            slopes[:, : self._count] += trace.slopes[:, : self._count]
            found.append(trace._replace(slopes=slopes))
        return found

    def _stacked(self, traces: Sequence[Traced]) -> tuple[Array, Array]:
        """The weighted residuals of all the readings, and their slopes by the vector."""
        masks = [~np.isnan(trace.residuals) for trace in traces]
        residuals = [(self._weights * trace.residuals)[mask] for trace, mask in zip(traces, masks, strict=True)]
        table, first = np.zeros((sum(map(len, residuals)), self.guess.size)), 0
        for number, (trace, mask) in enumerate(zip(traces, masks, strict=True)):
            rows = slice(first, first := first + int(mask.sum()))
            table[rows, self._places(number)] = -(self._weights[..., None] * trace.slopes).transpose(0, 2, 1)[mask]
        return np.concatenate(residuals), table

    def solved(self, vector: Array, rows: int, anchor: Array | None = None) -> Solution | None:
        """From this vector, on the first rows. On a part of the logs, a weak pull to an `anchor` keeps it sound."""
        progress(f"fitting {min(rows, self._rows)} rows")
        if (traces := self.traces(vector, rows)) is None:
            return None
        last = {vector.tobytes(): self._stacked(traces)}
        count, sizes = len(last[vector.tobytes()][0]), np.where(self.guess != 0, np.abs(self.guess), 1)
        pull = 0.02 * math.sqrt(self._total / sum(np.isfinite(log.y).sum() for log in self._logs))

        def both(point: Array) -> tuple[Array, Array]:
            if point.tobytes() not in last:
                last.clear()
                found = self.traces(point, rows)
                last[point.tobytes()] = (
                    (np.full(count, np.inf), np.zeros((count, point.size))) if found is None else self._stacked(found)
                )
            residuals, slopes = last[point.tobytes()]
            if anchor is None:
                return residuals, slopes
            shift = (point - anchor) / sizes
            return np.append(residuals, pull * np.arcsinh(shift)), np.vstack(
                [slopes, np.diag(pull / sizes / np.hypot(1, shift))]
            )

        if not vector.size:
            return Solution(vector, float(np.sum(both(vector)[0] ** 2)), True)
        tolerance, steps = (1e-10, _MOST_STEPS) if anchor is None else (1e-3, _STEPS_IN_A_STAGE)
        try:
            found = scipy.optimize.least_squares(
                lambda point: both(point)[0],
                vector,
                lambda point: both(point)[1],
                tuple(self.limits),
                x_scale="jac",
                ftol=tolerance,
                xtol=tolerance,
                gtol=None,
                max_nfev=steps,
            )
        except (ValueError, np.linalg.LinAlgError):  # The squares overflow.
            return None
        return Solution(found.x, 2 * float(found.cost), found.status > 0)

    def _grown(self, vector: Array, most: int) -> Solution | None:
        rows, anchor = 2.0 * (self._count + len(self._free)) + 2, vector
        while rows < most:
            found = self.solved(vector, round(rows), anchor)
            vector, rows = vector if found is None else found.vector, rows * _GROWTH
        return self.solved(vector, most)

    def _by_whole_turns(self) -> Solution | None:
        """A wrapped residual does not tell a model that it turns too slowly. So the search first counts the turns."""
        self._counts_turns = True
        found = _better(self.solved(self.guess, self._rows), self._grown(self.guess, self._rows))
        self._counts_turns = False
        return found and self.solved(found.vector, self._rows)

    def _scattered(self) -> Iterator[Array]:
        """Guesses whose parameters are up to some times larger or smaller, the nearer ones first."""
        generator = np.random.default_rng(0)
        for number in range(_MOST_SCATTERED if self._count else 0):
            factors = np.ones(self.guess.size)
            factors[: self._count] = _WIDEST_SCATTER ** (
                (0.3 + 0.7 * number / _MOST_SCATTERED) * generator.uniform(-1, 1, self._count)
            )
            yield (self.guess * factors).clip(*self.limits)

    def unexplained(self, solution: Solution | None) -> float:
        """The share of the outputs' deviation that is left."""
        return math.inf if solution is None else math.sqrt(solution.cost / self._total) if self._total else 0.0

    def best(self) -> Solution:
        self._fit_widths(self.guess)
        best = self.solved(self.guess, self._rows)
        if best is None or self.unexplained(best) > POOR or max(self.correlations(best)) > 0.3:
            best = _better(best, self._grown(self.guess, self._rows))
        if self._response.periods and (best is None or max(self.correlations(best)) > 0.3):
            best = _better(best, self._by_whole_turns())
        part = min(self._rows, _MOST_ROWS_SCATTERED)
        for guess in self._scattered():
            # A sensor's noise is no reason to search on.
            if self.unexplained(best) <= POOR or (
                best and self.unexplained(best) < 0.9 and max(self.correlations(best)) == 0
            ):
                break
            if (found := self._grown(guess, part)) is not None:
                best = _better(best, found if part == self._rows else self.solved(found.vector, self._rows))
        if best is None:
            raise InputError(
                "The model does not get through the log from these values: it blows up, "
                "reaches a singularity, or needs "
                "too many steps. Give nearer ones, with --set and --initial. For an unstable plant, add --likelihood."
            )
        return (self.solved(best.vector, self._rows) or best) if self._fit_widths(best.vector) else best

    def _fit_widths(self, vector: Array) -> bool:
        """Sets the width of each jump by the reach of its argument, and says whether that changed one much."""
        traces = self.traces(vector, self._rows) if self._widths.size else None
        if traces is None:
            return False
        wanted = JUMP_SHARE * np.max([trace.reach for trace in traces], axis=0)
        is_off = (wanted > 0) & ((wanted > 2 * self._widths) | (2 * wanted < self._widths))
        earlier, self._widths = self._widths, np.where(is_off, wanted, self._widths)
        if is_off.any() and self.traces(vector, self._rows) is None:
            self._widths = earlier
        return self._widths is not earlier and bool(is_off.any())

    def at(self, solution: Solution) -> list[Traced]:
        traces = self.traces(solution.vector, self._rows)
        assert traces is not None
        return traces

    def correlations(self, solution: Solution) -> list[float]:
        """For each output, that of neighbouring residuals. It is 0 where chance or rounding explains it."""
        found = []
        for j, residuals in enumerate(np.hstack([trace.residuals for trace in self.at(solution)])):
            values = residuals[~np.isnan(residuals)]
            is_exact = not values.size or np.abs(values).max() <= 1e-6 * max(
                np.nanmax(np.abs(log.y[j]), initial=0) for log in self._logs
            )
            size = 0.0 if is_exact else abs(float(values[1:] @ values[:-1] / (values @ values)))
            found.append(size if size * math.sqrt(values.size) > 3.5 else 0.0)
        return found

    def errors(self, solution: Solution) -> Array:
        """The standard errors of the parameters, for white noise whose variance each output's residuals show."""
        traces = self.at(solution)
        residuals, slopes = self._stacked(traces)
        outputs = np.concatenate([np.nonzero(~np.isnan(trace.residuals))[0] for trace in traces])
        variances = np.bincount(outputs, residuals**2) / np.maximum(np.bincount(outputs), 1)
        variances *= len(residuals) / max(1, len(residuals) - self.guess.size)
        scales = np.linalg.norm(slopes, axis=0).clip(1e-300)
        left, sizes, right = np.linalg.svd(slopes / scales, full_matrices=False)
        is_seen = sizes > _SINGULAR * max(sizes.max(initial=0), 1)
        inverse = right[is_seen].T / sizes[is_seen] / scales[:, None]
        middle = left[:, is_seen].T @ (left[:, is_seen] * variances[outputs, None])
        errors = np.sqrt(np.einsum("ij,jk,ik->i", inverse, middle, inverse))
        return np.where(np.linalg.norm(right[~is_seen], axis=0) > 1e-4, np.inf, errors)[: self._count]


def _better(first: Solution | None, second: Solution | None) -> Solution | None:
    """The first, unless the second is better by more than rounding."""
    return second if second is not None and (first is None or second.cost < first.cost * (1 - 1e-7)) else first


def first_guess(unknowns: Unknowns, log: Signals) -> Array:
    """The model's `initial`, or else its `estimate`. A state that an output shows by itself starts at its reading."""
    system = unknowns.system
    values, given = known_values(system), {**system.estimate, **system.initial}
    usual = starting_point(system) if system.assumptions or not given else {}
    found = {x: value_at(given.get(x, usual.get(x, sp.S.Zero)), values) for x in system.states}
    for formula, readings in zip(system.h, log.y, strict=True):
        if formula in unknowns.states and not np.isnan(readings[0]):
            found[formula] = readings[0]
    return np.nan_to_num(np.array(list(found.values())))
