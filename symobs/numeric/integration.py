"""Driving the stepper in short bursts, and naming the cause when a run ends early."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from symobs.limits import Deadline, progress
from symobs.numeric.functions import Array, NumericFunction

Status = Literal["completed", "blow-up", "singular", "stalled", "time-limit"]

# A smooth solution allows steps that would jump over a pulse in the input, or a double crossing of a guard.
_FEWEST_STEPS = 100
_SECONDS_PER_BURST = 0.05


@dataclass(frozen=True)
class Trajectory:
    """`states` has one row a state. `culprit` numbers the guard that ended the run, or the state that blew up."""

    t: Array
    states: Array
    status: Status
    culprit: int = 0


@dataclass(frozen=True)
class Problem:
    """`layout` counts the plant's states, and the states and the outputs of the covariance recursion."""

    rhs: NumericFunction
    start: Array
    sides: Array
    layout: tuple[int, int, int]
    rtol: float
    atol: float

    def arguments(self, state: Array, position: Array) -> tuple[object, ...]:
        """Those that every stepper takes first."""
        progress("compiling the simulator")
        return self.rhs.compiled(), self.rhs.parameters.copy(), state, position, self.sides, np.array(self.layout)


@dataclass(frozen=True)
class Schedule:
    """The signals that are held: row k from `times[k]` to the next time. A discrete system steps through these."""

    times: Array
    rows: Array


def _in_bursts(burst: Callable[[int], int], position: Array, end: float, deadline: Deadline) -> int:
    """Native code cannot be interrupted, so it returns often."""
    from symobs.numeric import native

    status, steps = native.PAUSED, 100
    while status == native.PAUSED and deadline.remaining > 0:
        began = time.monotonic()
        status = burst(steps)
        if time.monotonic() - began < _SECONDS_PER_BURST:
            steps *= 4
        else:
            progress(f"simulating, at t = {position[native.TIME]:.4g} of {end:g}")
    return status


def integrate(problem: Problem, times: Array, deadline: Deadline, schedule: Schedule | None = None) -> Trajectory:
    """The solution at `times`. One that ends early holds the times reached, and the moment that it ended."""
    from symobs.numeric import native, stepper

    schedule = schedule or Schedule(np.array([0.0, times[-1]]), np.empty((2, 0)))
    state, start, span = problem.start.copy(), schedule.times[0], times[-1] - schedule.times[0]
    samples = np.empty((times.size, state.size))
    samples[0] = state
    position = np.array([start, 1e-6 * span, times[0] == start, 0, 0])
    given = (*problem.arguments(state, position), schedule.times[1:], schedule.rows, times, samples)
    limits = problem.rtol, problem.atol, span / _FEWEST_STEPS
    status = native.FINISHED
    if span > 0:
        status = _in_bursts(lambda steps: stepper.advance(*given, *limits, steps), position, times[-1], deadline)
    if status == native.FINISHED:
        return Trajectory(times, samples.T, "completed")

    end, count = position[native.TIME], int(position[native.SAMPLE])
    count -= int(count > 0 and times[count - 1] >= end)
    t, states = np.append(times[:count], end), np.vstack([samples[:count], state]).T
    if status == native.PAUSED:
        return Trajectory(t, states, "time-limit")
    if status == native.CROSSED:
        return Trajectory(t, states, "singular", int(position[native.GUARD]))
    return Trajectory(
        t, states, *_cause_of_collapse(problem, end, state, schedule.rows[int(position[native.INTERVAL])])
    )


def iterate(problem: Problem, kept: NDArray[np.int64], deadline: Deadline, schedule: Schedule) -> Trajectory:
    """A discrete system at the steps numbered `kept`, the last of which is the schedule's last."""
    from symobs.numeric import native, recurrence

    state, position = problem.start.copy(), np.zeros(5)
    samples = np.zeros((kept.size, state.size + problem.layout[1]))
    samples[0, : state.size] = state
    given = (*problem.arguments(state, position), schedule.times, schedule.rows, kept, samples)
    status = _in_bursts(lambda steps: recurrence.iterate(*given, steps), position, schedule.times[-1], deadline)
    count = max(1, int(position[native.SAMPLE]))
    t, states = schedule.times[kept[:count]], samples[:count].T
    if status in (native.FINISHED, native.PAUSED):
        return Trajectory(t, states, "completed" if status == native.FINISHED else "time-limit")
    t[-1] = position[native.TIME]
    edges = problem.rhs(t[-1], states[:, -1], schedule.rows[int(position[native.INTERVAL]) - 1])[state.size :]
    if status == native.CROSSED or (edges[: problem.sides.size] == 0).any():
        return Trajectory(
            t, states, "singular", int(position[native.GUARD] if status == native.CROSSED else np.argmax(edges == 0))
        )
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
    for part in (growth[: problem.layout[0]], growth):
        if part.max() > 1e-3:
            return "blow-up", int(np.argmax(np.where(part > 1e-3, np.abs(state[: part.size]), -1)))
    return "stalled", 0
