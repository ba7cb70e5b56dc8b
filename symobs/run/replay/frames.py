"""The serial-sampling observer at work: beside the true continuous plant, and over a log."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy

from symobs.algebra.domain import Point, matrix_at, value_at
from symobs.analysis.linear.model import linear_model
from symobs.analysis.linear.sampling import group_places, input_matrices, timing
from symobs.compile.arrays import Array
from symobs.compile.functions import NumericFunction
from symobs.limits import Deadline, progress
from symobs.logs.log import Log
from symobs.methods.serial.design import SerialObserver
from symobs.model.names import counted
from symobs.model.values import require_values
from symobs.run.simulation.simulator import Loop
from symobs.run.time_grid import TimeGrid, require_few
from symobs.solvers.integration import Schedule, Trajectory, integrate

# As shares of the shortest step: how far a reading may be from its time, and what counts as on time.
_LATE, _ROUNDING = 0.1, 1e-6


class Steps:
    """The observer in floats. `z` estimates the state at the start of the step numbered `count`."""

    def __init__(self, observer: SerialObserver, values: Point, estimate: Array, count: int = 0) -> None:
        model, self._observer = observer.sampled, observer
        self._a, self._b, self._c, self._d, self._h = (
            [matrix_at(m, values) for m in ms] for ms in (model.A, model.B, model.c, model.d, observer.gains)
        )
        self._starts, self._delays = (
            np.array([value_at(time, values) for time in times]) for times in (model.starts, model.delays)
        )
        self.frame, self.groups = value_at(timing(observer.plant).frame, values), group_places(observer.plant)
        self.shortest = min(value_at(length, values) for length in model.lengths)
        self.z, self.count = estimate, count
        # In the first frame: the response to the inputs alone, and what the readings leave of it.
        self._open_loop, self._residuals = (
            estimate,
            list[Array]() if observer.start_up and not count % len(self.groups) else None,
        )

    def start(self, step: Any) -> Any:
        return step // len(self.groups) * self.frame + self._starts[step % len(self.groups)]

    def reading(self, step: Any) -> Any:
        return self.start(step) + self._delays[step % len(self.groups)]

    def step_at(self, t: Any) -> Any:
        frames, rest = np.divmod(t + 1e-9 * self.shortest, self.frame)
        return frames.astype(np.int64) * len(self.groups) + np.searchsorted(self._starts, rest, side="right") - 1

    def control(self) -> Any:
        feedback = self._observer.feedback
        return 0.0 if feedback is None else -feedback[self.count % len(self.groups)] @ self.z

    def with_offset(self, u: Array) -> Array:
        return np.append(u, 1.0) if self._observer.sampled.has_offset else u

    def update(self, y: Array, u: Array) -> None:
        """`y` has all the outputs, of which this step's group is used.

        One that is NaN gives no correction, and ends the start-up rule, whose maps count on every reading.
        """
        i, u = self.count % len(self.groups), self.with_offset(u)
        if np.isnan(y[self.groups[i]]).any():
            self._residuals = None
        state = self.z if self._residuals is None else self._open_loop
        residual = np.nan_to_num(y[self.groups[i]] - self._c[i] @ state - self._d[i] @ u, posinf=np.inf, neginf=-np.inf)
        moved = self._a[i] @ state + self._b[i] @ u
        if self._residuals is None or self._observer.start_up is None:
            self.z = moved - self._h[i] @ residual
        else:
            self._residuals.append(residual)
            self.z, self._open_loop = moved + self._observer.start_up[i] @ np.concatenate(self._residuals), moved
            self._residuals = self._residuals if i + 1 < len(self.groups) else None
        self.count += 1


class SerialLoop(Loop):
    """The plant is integrated step by step, with its input held. The observer sees the readings alone."""

    observer: SerialObserver

    def moments(self, end: float) -> Array:
        steps = Steps(self.observer, self.values, np.empty(0))
        require_few(2 * end / steps.shortest, f"with a reading every {steps.shortest:g}")
        numbers = np.arange(steps.step_at(np.float64(end)) + 1)
        return np.sort(np.concatenate([steps.start(numbers), steps.reading(numbers)]))

    def path(
        self, course: TimeGrid, deadline: Deadline, rows: Array | None = None, start: Array | None = None
    ) -> tuple[Trajectory, Array]:
        plant, size, inputs, edges = self.plant, len(self.plant.states), len(self.plant.inputs), course.steps
        state, rows = (
            (self.problem.start if start is None else start).copy(),
            self.rows(course)[0] if rows is None else rows,
        )
        steps, tolerance = Steps(self.observer, self.values, state[size:]), 1e-9 * course.steps[-1] / edges.size
        numbers = np.arange(steps.step_at(edges[-1]) + 1)
        firsts, readings = (
            np.searchsorted(edges, moments(numbers) - tolerance) for moments in (steps.start, steps.reading)
        )
        wanted = [plant.signals.get(name, 0 * name) for name in plant.inputs]
        signals = NumericFunction(wanted, plant.time, [], self.values)(edges[firsts], np.empty(0)).T
        states = np.empty((state.size, edges.size))
        for first, last, reading, signal in zip(firsts, [*firsts[1:], edges.size - 1], readings, signals, strict=True):
            span = slice(first, last + 1)
            rows[span, :inputs] = u = signal + steps.control()
            state[size:] = steps.z
            part = integrate(
                dataclasses.replace(self.problem, start=state), edges[span], deadline, Schedule(edges[span], rows[span])
            )
            states[:, first : first + part.t.size] = part.states
            if part.status != "completed":
                kept = course.kept[course.kept < first + part.t.size - 1]
                path = dataclasses.replace(
                    part, t=np.append(edges[kept], part.t[-1]), states=np.hstack([states[:, kept], part.states[:, -1:]])
                )
                return path, rows[np.append(kept, first)].T
            state = part.states[:, -1].copy()
            if reading < edges.size:
                steps.update(
                    self.readings(edges[reading], states[:, reading], rows[reading])[inputs:][: len(plant.outputs)], u
                )
        return Trajectory(edges[course.kept], states[:, course.kept], "completed"), rows[course.kept].T


def over_log(
    observer: SerialObserver, values: Point, log: Log, u: Array, y: Array, first: Array
) -> tuple[Array, list[str]]:
    """The estimate at each row: that of its step's start, carried forward by the model."""
    sampling = timing(observer.plant)
    require_values(observer.plant, [sampling.times, sampling.frame, observer.gain])
    plan = Steps(observer, values, first)
    shift, places = _alignment(plan, log, y)
    t = log.t - shift
    owners = _owners(plan, log.t, shift)
    numbers = np.arange(owners[0], owners[-1] + 1)
    held = _input_rows(plan, t, numbers)
    steps, z, used = Steps(observer, values, first, int(numbers[0])), np.empty((numbers.size, first.size)), 0
    for k, (rows, row) in enumerate(zip(places, held, strict=True)):
        z[k] = steps.z
        steps.update(np.where(rows >= 0, y[np.arange(len(y)), rows], np.nan), u[:, row])
        used += int((rows[steps.groups[numbers[k] % len(steps.groups)]] >= 0).sum())
        progress(f"estimating, at step {k} of {numbers.size}" * (k % 20_000 == 0))
    model = linear_model(observer.dynamics)
    assert model is not None
    b = matrix_at(input_matrices(model)[0], values)
    b = np.delete(b, np.s_[len(u) : len(u) + len(y)], axis=1)[:, : len(u) + observer.sampled.has_offset]
    generator = np.block([[matrix_at(model.A, values), b], [np.zeros((b.shape[1], first.size + b.shape[1]))]])
    inputs = np.vstack([u[:, held], np.ones((b.shape[1] - len(u), held.size))]).T
    starts, estimate = np.hstack([z, inputs])[owners - numbers[0]], np.empty((first.size, t.size))
    for since, rows in _grouped(np.round((t - plan.start(owners)) / plan.shortest, 10).clip(0)):
        estimate[:, rows] = scipy.linalg.expm(generator * since * plan.shortest)[: first.size] @ starts[rows].T
    notes = [f"The frames are taken to begin at t = {shift:.13g}, where the log's readings fit them."] if shift else []
    if unused := int(np.isfinite(y).sum()) - used:
        notes.append(
            f"{counted(unused, 'cell')} of the outputs {'is' if unused == 1 else 'are'} not at a time when "
            "the model reads that output, and not used."
        )
    return estimate, notes


def _owners(plan: Steps, t: Array, shift: float) -> Any:
    """The step of each row. A row at a step's start may have been rounded down, the more so for a large time stamp."""
    return plan.step_at(t - shift + max(_ROUNDING * plan.shortest, 4 * np.spacing(np.abs(t).max())))


def _input_rows(plan: Steps, t: Array, numbers: Any) -> Any:
    """A row with each step's held input. One near the step's end may be the next step's, stamped a little early."""
    starts, ends, slack = plan.start(numbers), plan.start(numbers + 1), _LATE * plan.shortest
    rows = (np.searchsorted(t, (plan.reading(numbers) + ends) / 2) - 1).clip(0)
    following = (rows + 1).clip(max=t.size - 1)
    return np.where((t[rows] < starts - slack) & (t[following] < ends - slack), following, rows)


def _grouped(values: Array) -> Iterator[tuple[float, Any]]:
    order = np.argsort(values, kind="stable")
    distinct, starts = np.unique(values[order], return_index=True)
    return zip(distinct, np.split(order, starts[1:]), strict=True)


class _Fit(NamedTuple):
    """With frames that begin at `shift`, the log has this share of the readings, on average `gap` off their times."""

    shift: float
    places: Any
    share: float
    gap: float


def _alignment(plan: Steps, log: Log, y: Array) -> tuple[float, Any]:
    """When the frames begin; and for each step and output, the row of its reading or −1."""
    require_few((log.t[-1] - log.t[0]) / plan.shortest, f"with a reading every {plan.shortest:g}")
    best = _Fit(0.0, None, -1.0, np.inf)
    # The frames begin at zero; or else some group's first cell, or the first row, is one of its readings.
    firsts = np.array([log.t[np.argmax(~np.isnan(y[group]).all(axis=0))] for group in plan.groups])
    readings = plan.reading(np.arange(len(plan.groups)))
    for shift in [0.0, *(firsts - readings), *(log.t[0] - readings)]:
        first, last = _owners(plan, log.t[[0, -1]], shift)
        numbers = np.arange(first, last + 1)
        moments, places = plan.reading(numbers) + shift, np.full((numbers.size, len(y)), -1)
        for output, values in enumerate(y):
            if (known := np.flatnonzero(~np.isnan(values))).size:
                nearest = known[np.searchsorted((log.t[known[1:]] + log.t[known[:-1]]) / 2, moments)]
                places[:, output] = np.where(np.abs(log.t[nearest] - moments) <= _LATE * plan.shortest, nearest, -1)
        is_due = np.array([[output in group for output in range(len(y))] for group in plan.groups])[
            numbers % len(plan.groups)
        ]
        is_due &= (np.abs(moments - moments.clip(log.t[0], log.t[-1])) <= _LATE * plan.shortest)[:, None]
        gaps = np.abs(log.t[places] - moments[:, None])[is_due & (places >= 0)]
        fit = _Fit(float(shift), places, gaps.size / max(1, is_due.sum()), gaps.mean() if gaps.size else np.inf)
        # A candidate with as many readings may only fine-tune an earlier one, and by more than jitter would.
        is_near = abs(math.remainder(fit.shift - best.shift, plan.frame)) <= _LATE * plan.shortest
        is_finer = is_near and fit.share > best.share - 0.05 and fit.gap < best.gap / 4 - _ROUNDING * plan.shortest
        if fit.share > best.share + 0.05 or is_finer:
            best = fit
        if best.share > 0.75 and best.gap <= _ROUNDING * plan.shortest:
            break
    if best.share < 0.25:
        message = (
            "the log has few readings at the times of the model's 'sample' line, "
            f"the first of which is {plan.reading(0):g}."
        )
        raise log.error(
            0, f"{message} Correct that line, or use the method 'kalman' with --time-varying, which takes any times."
        )
    return best.shift, best.places
