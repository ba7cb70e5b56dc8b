"""Driving the stepper in short bursts, and naming the cause when a run ends early."""

from __future__ import annotations

import time
from dataclasses import dataclass
from typing import Literal

import numpy as np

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
    """`rhs` gives the rates, then the guards. The states from number `followers` on are the observer's."""

    rhs: NumericFunction
    parameters: Array
    start: Array
    sides: Array
    followers: int
    rtol: float
    atol: float


def integrate(problem: Problem, times: Array, deadline: Deadline) -> Trajectory:
    """The solution at `times`. One that ends early holds the times reached, and the moment that it ended."""
    progress("compiling the simulator")
    from symobs.numeric import stepper

    rhs, state = problem.rhs.compiled(), problem.start.copy()
    samples, done = np.empty((times.size, state.size)), int(times[0] == 0)
    samples[0] = state
    position = np.array([0.0, 1e-6 * times[-1], done, 0.0])
    status, attempts = stepper.PAUSED if times[-1] > 0 else stepper.FINISHED, 100
    while status == stepper.PAUSED and deadline.remaining > 0:
        began = time.monotonic()
        status = stepper.advance(
            *(rhs, problem.parameters, state, position, problem.sides, times, samples),
            *(problem.rtol, problem.atol, times[-1] / _FEWEST_STEPS, problem.followers, attempts),
        )
        attempts *= 4 if time.monotonic() - began < _SECONDS_PER_BURST else 1
        progress(f"simulating, at t = {position[stepper.TIME]:.4g} of {times[-1]:g}")
    if status == stepper.FINISHED:
        return Trajectory(times, samples.T, "completed")

    end, count = position[stepper.TIME], int(position[stepper.SAMPLE])
    count -= int(count > 0 and times[count - 1] >= end)
    t, states = np.append(times[:count], end), np.vstack([samples[:count], state]).T
    if status == stepper.PAUSED:
        return Trajectory(t, states, "time-limit")
    if status == stepper.CROSSED:
        return Trajectory(t, states, "singular", int(position[stepper.GUARD]))
    return Trajectory(t, states, *_cause_of_collapse(problem, end, state))


def _cause_of_collapse(problem: Problem, t: float, state: Array) -> tuple[Status, int]:
    """Look for what changes by a good part of itself within an instant: a guard that shrinks, or a state."""
    instant, size = 1e-10 * t + 1e-300, state.size
    with np.errstate(all="ignore"):
        now = problem.rhs(t, state, problem.parameters)
        before = problem.rhs(t - instant, state - instant * now[:size], problem.parameters)
        shrinking = np.nan_to_num(1 - now[size:] / before[size:], nan=0.0)
        growth = np.nan_to_num(instant * now[:size] * np.sign(state) / (1 + np.abs(state)), nan=np.inf)
    growth[np.abs(state) > 1e100] = np.inf
    is_shrinking = (shrinking > 0.01) & (shrinking <= 1)
    if is_shrinking.any():
        return "singular", int(np.argmax(is_shrinking))
    for part in (growth[: problem.followers], growth):
        if part.max() > 1e-3:
            return "blow-up", int(np.argmax(np.where(part > 1e-3, np.abs(state[: part.size]), -1)))
    return "stalled", 0
