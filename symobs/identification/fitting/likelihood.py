"""The parameters with the greatest likelihood, as the model's own Kalman filter gives it.

The slopes of the innovations and of their covariances are central differences. They give the gradient and Fisher's
information, which stands in for the Hessian.
"""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy
import sympy as sp

from symobs.compile.arrays import Array
from symobs.compile.functions import NumericFunction
from symobs.core.observer import Observer
from symobs.core.plain_filter import plain_filter, reading_by_reading
from symobs.errors import InputError
from symobs.identification.fitting.jumps import FIRST_WIDTH, JUMP_SHARE, rounded_jumps
from symobs.identification.fitting.unknowns import Unknowns
from symobs.limits import Deadline, progress
from symobs.model.coercion import decimal
from symobs.model.validation import symbols_in
from symobs.model.values import known_values
from symobs.run.replay.estimate import Way, estimated
from symobs.run.replay.signals import Signals
from symobs.run.replay.treatment import sensor_spacings
from symobs.run.result import Run

_STEP, _MOST_STEPS, _SINGULAR = 1e-4, 100, 1e-7
# What is left to gain when the search ends, in the log-likelihood.
_GAIN_LEFT = 1e-9
_ROWS_AT_ONCE = 1 << 14


class Likelihood:
    """The search is in coordinates without bounds: the logarithm of the distance from one, or the logit between two."""

    def __init__(self, unknowns: Unknowns, start: sp.ImmutableMatrix, hold: bool, deadline: Deadline) -> None:
        self._parameters, self._way, self._deadline = unknowns.parameters, Way(hold=hold), deadline
        system, (self._low, self._high) = unknowns.system, unknowns.limits(unknowns.parameters)
        self._system, self._start, self._guesses = system, start, unknowns.guesses
        self._formulas, self.jumps = rounded_jumps([*system.f, *system.h], [*system.states, *self._parameters])
        self._filter = self._filter_with([FIRST_WIDTH] * len(self.jumps))
        variances = symbols_in([list(system.noise[key].diagonal()) for key in ("Q", "R", "P0") if key in system.noise])
        variances -= symbols_in([system.f, system.h])
        is_variance = np.array([p in variances for p in self._parameters], dtype=bool) & (self._guesses > 0)
        self._low = np.where(is_variance, np.maximum(self._low, 0), self._low)
        if (on_edge := (self._guesses <= self._low) | (self._guesses >= self._high)).any():
            raise InputError(
                f"The first guess of {self._parameters[on_edge.argmax()]} is on its bound. Give one inside."
            )

    def _filter_with(self, widths: Sequence[float]) -> Observer:
        """The filter of the model whose `jumps` are rounded off over these widths."""
        numbers = {symbol: decimal(float(f"{w:.2g}")) for symbol, w in zip(self.jumps.values(), widths, strict=True)}
        formulas, size = [item.xreplace(numbers) for item in self._formulas], len(self._system.states)
        return plain_filter(dataclasses.replace(self._system, f=formulas[:size], h=formulas[size:]), self._start)

    def _fit_widths(self, runs: Sequence[Run]) -> None:
        system = self._system
        gaps = NumericFunction(list(self.jumps), system.time, [*system.states, *system.inputs], known_values(system))
        reach = np.abs(np.hstack([gaps(run.t, np.vstack([np.asarray(run.estimate), run.u])) for run in runs])).max(1)
        self._filter = self._filter_with(np.where(reach > 0, JUMP_SHARE * reach, FIRST_WIDTH).tolist())

    def values(self, point: Array) -> Array:
        low, high, guess = self._low, self._high, self._guesses
        odds = (guess - low) / (high - guess) * np.exp(point)
        return np.select(
            [np.isfinite(high - low), np.isfinite(low), np.isfinite(high)],
            [
                low + (high - low) * odds / (1 + odds),
                low + (guess - low) * np.exp(point),
                high - (high - guess) * np.exp(-point),
            ],
            guess + np.where(guess != 0, np.abs(guess), 1) * point,
        )

    def _observer(self, values: Array, log: Signals) -> Observer:
        plant = self._filter.plant.with_values(dict(zip(self._parameters, values.tolist(), strict=True)))
        observer = dataclasses.replace(self._filter, plant=plant)
        is_by_readings = plant.is_discrete or plant.sampling is not None
        return observer if is_by_readings else reading_by_reading(observer, sensor_spacings(plant, log.log))

    def run(self, values: Array, log: Signals, smooth: bool = False) -> Run:
        run = estimated(self._observer(values, log), log.log, self._way._replace(smooth=smooth), self._deadline)[0]
        if self._deadline.remaining <= 0:
            raise self._deadline.error("fitting")
        return run

    def _runs(self, point: Array, logs: Sequence[Signals]) -> list[Run] | None:
        with contextlib.suppress(InputError):
            runs = [self.run(self.values(point), log) for log in logs]
            return (
                runs
                if all(run.status == "completed" and np.isfinite(run.log_likelihood or 0) for run in runs)
                else None
            )
        return None

    def best(self, logs: Sequence[Signals]) -> tuple[Array, Array, bool]:
        """The values, their standard errors, and whether the search has converged."""
        size, scores = len(self._parameters), dict[bytes, tuple[float, Array, Array]]()
        first_runs = [self.run(self._guesses, log) for log in logs]
        for run in first_runs:
            if run.status != "completed":
                raise InputError(f"The filter does not get through the log from these values. {run.message}")
        if self.jumps:
            self._fit_widths(first_runs)

        def score(point: Array) -> tuple[float, Array, Array]:
            if point.tobytes() not in scores:
                progress(f"maximising the likelihood, at step {len(scores) + 1}")
                scores[point.tobytes()] = self._score(point, logs)
            return scores[point.tobytes()]

        def gain_left(point: Array) -> float:
            _, gradient, information = score(point)
            return float(gradient @ np.linalg.lstsq(information + 1e-3 * np.eye(size), gradient, rcond=None)[0]) / 2

        def stop_when_done(intermediate_result: Any) -> None:
            if gain_left(intermediate_result.x) < _GAIN_LEFT:
                raise StopIteration

        point = np.zeros(size)
        if size:
            point = scipy.optimize.minimize(
                lambda at: score(at)[0],
                point,
                method="trust-exact",
                jac=lambda at: score(at)[1],
                hess=lambda at: score(at)[2],
                callback=stop_when_done,
                options={"maxiter": _MOST_STEPS, "gtol": 1e-7, "max_trust_radius": 4.0},
            ).x
        stretch = (self.values(point + _STEP) - self.values(point - _STEP)) / (2 * _STEP)
        return self.values(point), stretch * _deviations(score(point)[2]), gain_left(point) < 1e-2

    def _score(self, point: Array, logs: Sequence[Signals]) -> tuple[float, Array, Array]:
        """Minus the log-likelihood, its gradient, and the information."""
        size = point.size
        gradient, information = np.zeros(size), np.zeros((size, size))
        shifts = [np.zeros(size), *(_STEP * np.eye(size)), *(-_STEP * np.eye(size))]
        runs = [self._runs(point + shift, logs) for shift in shifts]
        if any(item is None for item in runs):
            return 1e300, gradient, np.eye(size)
        for family in zip(*filter(None, runs), strict=True):
            for first in range(0, family[0].t.size, _ROWS_AT_ONCE):
                errors, covariances = zip(
                    *(_readings(run, slice(first, first + _ROWS_AT_ONCE)) for run in family), strict=True
                )
                inverse = np.linalg.inv(covariances[0])
                by_errors, by_covariances = (
                    (np.array(item[1 : size + 1]) - item[size + 1 :]).reshape(size, *item[0].shape) / (2 * _STEP)
                    for item in (errors, covariances)
                )
                weighted, shares = np.einsum("kij,kj->ki", inverse, errors[0]), inverse @ by_covariances
                gradient += np.einsum("pki,ki->p", by_errors, weighted) + np.einsum("pkii->p", shares) / 2
                gradient -= np.einsum("ki,pkij,kj->p", weighted, by_covariances, weighted) / 2
                information += np.einsum("pki,kij,qkj->pq", by_errors, inverse, by_errors)
                information += np.einsum("pkij,qkji->pq", shares, shares) / 2
        return -sum(run.log_likelihood or 0 for run in runs[0] or ()), gradient, information


def _readings(run: Run, rows: slice) -> tuple[Array, Array]:
    """The innovations and their covariances, with time first. An output that is not read gets 0 and the variance 1."""
    errors, covariances = (
        np.asarray(run.innovation)[:, rows].T,
        np.moveaxis(np.asarray(run.innovation_covariance)[..., rows], -1, 0),
    )
    is_read = ~np.isnan(errors)
    return np.where(is_read, errors, 0), np.where(
        is_read[:, :, None] & is_read[:, None], covariances, np.eye(errors.shape[1])
    )


def _deviations(information: Array) -> Array:
    scales = np.sqrt(information.diagonal()).clip(1e-150)
    sizes, directions = np.linalg.eigh(information / np.outer(scales, scales))
    is_seen = sizes > _SINGULAR
    found = np.sqrt(directions[:, is_seen] ** 2 @ (1 / sizes[is_seen])) / scales
    return np.where(np.linalg.norm(directions[:, ~is_seen], axis=1) > 1e-3, np.inf, found)
