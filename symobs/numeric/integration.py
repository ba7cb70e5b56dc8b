"""Driving the stepper in short bursts, and naming the cause when a run ends early."""

from __future__ import annotations

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from symobs.limits import Deadline, progress
from symobs.numeric.functions import Array, NumericFunction
from symobs.numeric.kernels import recurrence
from symobs.numeric.kernels.shape import CROSSED, FINISHED, GUARD, INTERVAL, PAUSED, SAMPLE, TIME, Integers, Shape
from symobs.numeric.native.program import Program, program

Status = Literal["completed", "blow-up", "singular", "stalled", "time-limit"]

# A smooth solution allows steps that would jump over a pulse in the input, or a double crossing of a guard.
_FEWEST_STEPS = 100
_SECONDS_PER_BURST = 0.03
# Steps times parameters.
_FIRST_BURST = 2_000_000


@dataclass(frozen=True)
class Trajectory:
    """`states` has one row a state. `culprit` numbers the guard that ended the run, or the state that blew up."""

    t: Array
    states: Array
    status: Status
    culprit: int = 0
    # The state of a discrete system one step after the end.
    following: Array | None = None


@dataclass(frozen=True)
class Problem:
    """Each guard must keep the sign that it has in `sides`."""

    rhs: NumericFunction
    shape: Shape
    start: Array
    sides: Array
    rtol: float
    atol: float


@dataclass(frozen=True)
class Schedule:
    """The signals that are held: row k from `times[k]` to the next time. A discrete system steps through these."""

    times: Array
    rows: Array


def _in_bursts(stepper: Program, given: Sequence[Any], position: Array, end: float, deadline: Deadline) -> int:
    """Native code cannot be interrupted, so it returns often. Where it returns does not change the results."""
    status, steps, was_compiled = PAUSED, 0, None
    while status == PAUSED and deadline.remaining > 0:
        if was_compiled != stepper.is_compiled:
            was_compiled, steps = (
                stepper.is_compiled,
                1 + _FIRST_BURST // (given[0].size + given[1].size) * stepper.is_compiled,
            )
        began = time.monotonic()
        status = stepper(*given, steps)
        if time.monotonic() - began < _SECONDS_PER_BURST:
            steps *= 2
        else:
            progress(f"simulating, at t = {position[TIME]:.4g} of {end:g}")
    return status


def integrate(problem: Problem, times: Array, deadline: Deadline, schedule: Schedule | None = None) -> Trajectory:
    """The solution at `times`. One that ends early holds the times reached, and the moment that it ended."""
    from symobs.numeric.kernels.stepper import advance  # it imports scipy.integrate, which takes a while

    longest = float(times[-1]) / _FEWEST_STEPS if schedule is None else math.inf
    schedule = schedule or Schedule(
        np.array([0.0, times[-1]][: 1 + bool(times[-1])]), np.zeros((2, problem.shape.slots))
    )
    state, start, span = problem.start.copy(), schedule.times[0], float(schedule.times[-1] - schedule.times[0])
    samples, position = np.empty((times.size, state.size)), np.array([start, 1e-6 * span, 0, 0, 0, 0, 0])
    given = (
        problem.rhs.parameters.copy(),
        state,
        position,
        problem.sides,
        schedule.times,
        schedule.rows,
        times,
        samples,
    )
    limits = problem.rtol, problem.atol, longest
    status = _in_bursts(
        program(advance, problem.rhs.kernel, problem.shape), (*given, *limits), position, times[-1], deadline
    )
    if status == FINISHED:
        return Trajectory(times, samples.T, "completed")

    end, count = position[TIME], int(position[SAMPLE])
    count -= int(count > 0 and times[count - 1] >= end)
    t, states = np.append(times[:count], end), np.vstack([samples[:count], state]).T
    if status == PAUSED:
        return Trajectory(t, states, "time-limit")
    if status == CROSSED:
        return Trajectory(t, states, "singular", int(position[GUARD]))
    return Trajectory(t, states, *_cause_of_collapse(problem, end, state, schedule.rows[int(position[INTERVAL])]))


def follow(problem: Problem, step: float, deadline: Deadline, schedule: Schedule) -> Trajectory:
    """By the classical Runge–Kutta method, with equal steps of at most `step` between the schedule's times."""
    from symobs.numeric.kernels import fixed

    times, position = schedule.times, np.zeros(7)
    counts, samples = np.ceil(np.diff(times) / step - 1e-9).clip(1), np.empty((times.size, problem.start.size))
    given = problem.rhs.parameters.copy(), problem.start.copy(), position, times, schedule.rows, counts, samples
    status = _in_bursts(program(fixed.follow, problem.rhs.kernel, problem.shape), given, position, times[-1], deadline)
    if status == FINISHED:
        return Trajectory(times, samples.T, "completed")
    reached = np.append(np.arange(int(position[INTERVAL])), max(0, int(position[INTERVAL]) - 1))
    return Trajectory(times[reached], samples[reached].T, "time-limit" if status == PAUSED else "blow-up")


def iterate(problem: Problem, kept: Integers, deadline: Deadline, schedule: Schedule) -> Trajectory:
    """A discrete system at the steps numbered `kept`, the last of which is the schedule's last."""
    state, position, shape = problem.start.copy(), np.zeros(7), problem.shape
    samples = np.empty((kept.size, state.size + shape.n))
    samples[0] = np.append(state, state[shape.plant : shape.plant + shape.n])
    given = (
        problem.rhs.parameters.copy(),
        state,
        position,
        problem.sides,
        schedule.times,
        schedule.rows,
        kept,
        samples,
        np.zeros(1 + shape.n * (shape.n + shape.m)),
    )
    status = _in_bursts(
        program(recurrence.iterate, problem.rhs.kernel, shape), given, position, schedule.times[-1], deadline
    )
    count = max(1, int(position[SAMPLE]))
    t, states = schedule.times[kept[:count]], samples[:count].T
    if status in (FINISHED, PAUSED):
        return Trajectory(t, states, "completed" if status == FINISHED else "time-limit", following=state)
    t[-1] = position[TIME]
    edges = problem.rhs(t[-1], states[:, -1], schedule.rows[int(position[INTERVAL]) - 1])[state.size :][: shape.guards]
    if status == CROSSED or (edges == 0).any():
        return Trajectory(t, states, "singular", int(position[GUARD] if status == CROSSED else np.argmax(edges == 0)))
    return Trajectory(t, states, "blow-up", int(np.argmax(~np.isfinite(state))))


def _cause_of_collapse(problem: Problem, t: float, state: Array, held: Array) -> tuple[Status, int]:
    """Look for what changes by a good part of itself within an instant: a guard that shrinks, or a state."""
    instant, size = 1e-10 * abs(t) + 1e-300, state.size
    with np.errstate(all="ignore"):
        now = problem.rhs(t, state, held)[: size + problem.sides.size]
        before = problem.rhs(t - instant, state - instant * now[:size], held)[: now.size]
        shrinking = np.nan_to_num(1 - now[size:] / before[size:], nan=0.0)
        growth = np.nan_to_num(instant * now[:size] * np.sign(state) / (1 + np.abs(state)), nan=np.inf)
    growth[np.abs(state) > 1e100] = np.inf
    is_shrinking = (shrinking > 0.01) & (shrinking <= 1)
    if is_shrinking.any():
        return "singular", int(np.argmax(is_shrinking))
    for part in (growth[: problem.shape.plant or None], growth):
        if part.max() > 1e-3:
            return "blow-up", int(np.argmax(np.where(part > 1e-3, np.abs(state[: part.size]), -1)))
    return "stalled", 0
