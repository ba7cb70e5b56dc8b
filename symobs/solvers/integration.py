"""Driving the stepper in short bursts, and naming the cause when a run ends early."""

from __future__ import annotations

import functools
import math
import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from symobs.compile.arrays import Array, Integers
from symobs.compile.functions import NumericFunction
from symobs.compile.native.program import Program, program
from symobs.compile.native.records import Known
from symobs.errors import TimeLimitError
from symobs.limits import Deadline, progress
from symobs.solvers.breakpoints import Breakpoints
from symobs.solvers.kernels import recurrence, taylor
from symobs.solvers.kernels.shape import (
    CROSSED,
    FINISHED,
    GUARD,
    INTERVAL,
    PAUSED,
    SAMPLE,
    STEP,
    SUSPECT,
    SUSPICION,
    SWITCH,
    TIME,
    Shape,
)
from symobs.solvers.series import Series

Status = Literal["completed", "blow-up", "singular", "stalled", "time-limit"]

# A smooth solution allows steps that would jump over a pulse in the input, or a double crossing of a guard.
_FEWEST_STEPS = 100
_SECONDS_PER_BURST = 0.03
# Steps times parameters.
_FIRST_BURST = 2_000_000


@dataclass(frozen=True)
class Trajectory:
    """The state vector at the times `t`, one column each.

    `culprit` numbers the guard that ended the run, or the entry of the state vector that blew up.
    """

    t: Array
    states: Array
    status: Status
    culprit: int = 0
    # For a problem that goes sample by sample, the whole state vector after the last step.
    following: Array | None = None


@dataclass(frozen=True)
class Problem:
    """A right-hand side with its state vector at the `start`. Each guard must keep the sign that it has in `sides`."""

    rhs: NumericFunction
    shape: Shape
    start: Array
    sides: Array
    rtol: float
    atol: float
    # For a run without a schedule, the same equations as Taylor recurrences, and their order.
    series: tuple[Series, int] | None = None
    breakpoints: Breakpoints | None = None
    # For a problem that goes sample by sample, the known argument of the observer's step.
    step: Known | None = None

    @property
    def sample_width(self) -> int:
        """How many entries of the state vector a sample records."""
        return self.shape.whole + (0 if self.step is None else self.step.size + self.step.recorded)


@dataclass(frozen=True)
class Schedule:
    """The signals that are held: row k from `times[k]` to the next time. A discrete system steps through these."""

    times: Array
    rows: Array


def _in_bursts(
    stepper: Program, given: Sequence[Any], position: Array, end: float, deadline: Deadline, size: int
) -> int:
    """Native code cannot be interrupted, so it returns often. Where it returns does not change the results."""
    status, steps, was_compiled = PAUSED, 0, None
    left = deadline.most_steps / (given[0].size + size)
    while status == PAUSED and deadline.remaining > 0 and left >= 1:
        if was_compiled != stepper.is_compiled:
            was_compiled, steps = (
                stepper.is_compiled,
                1 + _FIRST_BURST // (given[0].size + size) * stepper.is_compiled,
            )
        began, steps = time.monotonic(), int(min(steps, left))
        status, left = stepper(*given, steps), left - steps
        if time.monotonic() - began < _SECONDS_PER_BURST:
            steps *= 2
        else:
            progress(f"simulating, at t = {position[TIME]:.4g} of {end:g}")
    return status


@functools.cache
def _stepping() -> Any:
    """The Runge–Kutta kernels, imported late because they need scipy.integrate, which takes a while."""
    from symobs.solvers.kernels import advance

    return advance


def _constant(times: Array, held: Array) -> Schedule:
    """`held` has the signals along its last axis."""
    rows = np.empty((*held.shape[:-1], 2, held.shape[-1]))
    rows[...] = held[..., None, :]
    return Schedule(np.array([0.0, times[-1]] if times[-1] else [0.0]), rows)


def _with_breakpoints(problem: Problem, schedule: Schedule, is_smooth: bool) -> tuple[Schedule, float]:
    """The schedule split at the signals' jumps, and the longest step. Its rows may have the runs along a first axis."""
    edges, shape = schedule.times, problem.shape
    longest = float(edges[-1]) / _FEWEST_STEPS if is_smooth else math.inf
    if problem.breakpoints is None or edges.size < 2:
        return schedule, longest
    marks, limit = problem.breakpoints.between(edges[0], edges[-1], schedule.rows[(0,) * (schedule.rows.ndim - 1)])
    if not marks.size:
        return schedule, min(longest, limit)
    times = np.union1d(edges, marks)
    before = np.searchsorted(edges, times, side="right") - 1
    rows = np.take(schedule.rows, before, axis=-2)
    if shape.is_sampled:
        rows[..., times != edges[before], shape.slots - shape.filter.m :] = np.nan  # nothing is read there
    return Schedule(times, rows), longest


def _first_position(start: float, end: float) -> Array:
    position = np.zeros(7)
    position[TIME], position[STEP] = start, 1e-6 * (end - start)
    return position


def _expanded(problem: Problem, held: Array, given: tuple[Array, ...], deadline: Deadline) -> bool:
    """Whether Taylor steps have finished the run."""
    if problem.series is None:
        return False
    (series, order), (state, position, _, times, _) = problem.series, given
    parameters, end, status = series.parameters, float(times[-1]), SUSPECT
    if held.size:
        parameters = np.concatenate([held, parameters[held.size :]])
    arguments = parameters, *given, problem.rtol, problem.atol, end / _FEWEST_STEPS, order
    stepper, tested = program(taylor.expand, series.kernel, problem.shape, series.width, series.flat), 0.0
    while status == SUSPECT:
        status = _in_bursts(stepper, arguments, position, end, deadline, order * series.width)
        if status == SUSPECT and position[SUSPICION] > 2 * tested:
            # The series of a mode that decays is unstable from about h |λ| = order / 3.
            tested = position[SUSPICION]
            status = (
                SWITCH
                if 4 * position[STEP] * _fastest_decay(series, parameters, state, position[TIME]) > order
                else status
            )
    position[SUSPICION] = 0
    return status == FINISHED


def _fastest_decay(series: Series, parameters: Array, state: Array, t: float) -> float:
    shifts, table, rates = 1e-7 * (np.abs(state) + 1e-3), np.zeros((2, series.width)), []
    with np.errstate(all="ignore"):
        for point in (state, *(state + np.diag(shifts))):
            series.kernel(np.float64(t), point, parameters, 1, table)
            rates.append(table[1, : state.size].copy())
        slopes = np.nan_to_num((np.array(rates[1:]) - rates[0]) / shifts[:, None], posinf=0, neginf=0)
    modes = np.linalg.eigvals(slopes)
    return float(np.abs(modes[modes.real < 0]).max(initial=0))


def integrate(
    problem: Problem, times: Array, deadline: Deadline, schedule: Schedule | None = None, held: Array | None = None
) -> Trajectory:
    """The solution at `times`. One that ends early holds the times reached, and the moment that it ended.

    Without a schedule, the signals `held` are constant, and Taylor steps go as far as they can. Runge–Kutta steps take
    the rest, and turn implicit while the system is stiff.
    """
    state, shape, rhs, last = problem.start.copy(), problem.shape, problem.rhs, float(times[-1])
    samples = np.empty((times.size, state.size))
    position = _first_position(0.0, last) if schedule is None else _first_position(*schedule.times[[0, -1]])
    held, is_smooth = np.zeros(shape.slots) if held is None else held, schedule is None
    is_plain = is_smooth and last > 0 and (problem.breakpoints is None or problem.breakpoints.are_absent(last, held))
    if is_plain and _expanded(problem, held, (state, position, problem.sides, times, samples), deadline):
        return Trajectory(times, samples.T, "completed")
    schedule, longest = _with_breakpoints(problem, schedule or _constant(times, held), is_smooth)
    given = state, position, problem.sides, schedule.times, schedule.rows, times, samples
    slopes, memory, status = rhs, np.empty((0, 0)), SWITCH
    while status == SWITCH:
        stepper = program(_stepping().advance, rhs.kernel, slopes.kernel, shape)
        arguments = rhs.parameters.copy(), slopes.parameters.copy(), memory, *given, problem.rtol, problem.atol, longest
        size = shape.size**3 if shape.is_implicit else shape.size
        status = _in_bursts(stepper, arguments, position, times[-1], deadline, size)
        if status == SWITCH:
            shape, memory = shape._replace(is_implicit=not shape.is_implicit), np.zeros((8, state.size))
            try:
                slopes = rhs.slopes_within(deadline) if shape.is_implicit and not shape.n else rhs
            except TimeLimitError:
                status = PAUSED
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


def iterate(problem: Problem, kept: Integers, deadline: Deadline, schedule: Schedule) -> Trajectory:
    """A problem that goes sample by sample, at the steps numbered `kept`. The last of them is the schedule's last."""
    state, position, shape = problem.start.copy(), np.zeros(7), problem.shape
    samples, parameters = np.empty((kept.size, problem.sample_width)), problem.rhs.parameters.copy()
    samples[0] = state[: samples.shape[1]]
    given = parameters, state, position, problem.sides, schedule.times, schedule.rows, kept, samples
    stepper = program(recurrence.iterate, problem.rhs.kernel, shape, problem.step)
    status = _in_bursts(stepper, given, position, schedule.times[-1], deadline, 10 * state.size)
    count = max(1, int(position[SAMPLE]))
    t, states = schedule.times[kept[:count]], samples[:count].T
    if status in (FINISHED, PAUSED):
        return Trajectory(t, states, "completed" if status == FINISHED else "time-limit", following=state)
    t[-1] = position[TIME]
    edges = problem.rhs(t[-1], states[:, -1], schedule.rows[int(position[INTERVAL]) - 1])[shape.size : shape.width]
    if status == CROSSED or (edges == 0).any():
        return Trajectory(t, states, "singular", int(position[GUARD] if status == CROSSED else np.argmax(edges == 0)))
    return Trajectory(t, states, "blow-up", int(np.argmax(~np.isfinite(state))))


def run_each(
    problem: Problem, starts: Array, kept: Integers, schedule: Schedule, is_smooth: bool
) -> tuple[Array, Array]:
    """The samples of several runs from one call of native code, and whether each has finished.

    `starts`, the schedule's rows and the results have the runs along their first axis. A run that takes long, or turns
    stiff, is left unfinished.
    """
    count, shape, rhs = len(starts), problem.shape, problem.rhs
    times, statuses = schedule.times[kept], np.zeros(count, np.int64)
    if is_smooth and problem.step is None:
        schedule = _constant(times, schedule.rows[:, 0])
    schedule, longest = _with_breakpoints(problem, schedule, is_smooth)
    samples = np.empty((count, times.size, problem.sample_width))
    positions = np.tile(_first_position(*schedule.times[[0, -1]]), (count, 1))
    given = rhs.parameters.copy(), starts.copy(), positions, problem.sides, schedule.times, schedule.rows
    rest: list[Any]
    if problem.step is not None:
        kernel, rest = program(recurrence.iterate_each, rhs.kernel, shape, problem.step), [kept, samples, statuses]
    else:
        attempts = 3 * schedule.times.size + 20 * _FEWEST_STEPS
        kernel = program(_stepping().advance_each, rhs.kernel, shape)
        rest = [times, samples, statuses, problem.rtol, problem.atol, longest, attempts]
    kernel.compile_soon()
    kernel(*given, *rest)
    return samples, statuses == FINISHED


def _cause_of_collapse(problem: Problem, t: float, state: Array, held: Array) -> tuple[Status, int]:
    """Look for what changes by a good part of itself within an instant: a guard that shrinks, or a state."""
    instant, size = 1e-10 * abs(t) + 1e-300, problem.shape.size
    state = state[:size]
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
