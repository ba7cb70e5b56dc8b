"""Driving the stepper in short bursts, and naming the cause when a run ends early."""

from __future__ import annotations

import functools
import math
import time
from collections.abc import Sequence
from typing import Any

import numpy as np

from symobs.compile.arrays import Array, Integers
from symobs.compile.native.program import Program, program
from symobs.compile.native.records import Known
from symobs.errors import TimeLimitError
from symobs.limits import Deadline, progress
from symobs.solvers.events import Remark
from symobs.solvers.kernels import recurrence, taylor
from symobs.solvers.kernels.shape import (
    CROSSED,
    FEWEST_STEPS,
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
from symobs.solvers.problem import Problem, Schedule, Status, Trajectory
from symobs.solvers.series import Series

_SECONDS_PER_BURST = 0.03
# Steps times the work of one.
_FIRST_BURST = 2_000_000


def _in_bursts(
    stepper: Program, given: Sequence[Any], position: Array, end: float, deadline: Deadline, work: int
) -> int:
    """Native code cannot be interrupted, so it returns often. Where it returns does not change the results."""
    status, steps, was_compiled = PAUSED, 0, None
    left = deadline.most_steps / work
    while status == PAUSED and deadline.remaining > 0 and left >= 1:
        if was_compiled != stepper.is_compiled:
            was_compiled = stepper.is_compiled
            steps = 1 + _FIRST_BURST // work if was_compiled else 1
        began, steps = time.monotonic(), int(min(steps, left))
        status, left = stepper(*given, steps), left - steps
        if time.monotonic() - began < _SECONDS_PER_BURST:
            steps *= 2
        else:
            progress(f"simulating, at t = {position[TIME]:.4g} of {end:g}")
    return status


@functools.cache
def stepping() -> Any:
    """The Runge–Kutta kernels, imported late because they need scipy.integrate, which takes a while."""
    from symobs.solvers.kernels import advance

    return advance


def constant_schedule(times: Array, held: Array) -> Schedule:
    """`held` has the signals along its last axis."""
    rows = np.empty((*held.shape[:-1], 2, held.shape[-1]))
    rows[...] = held[..., None, :]
    return Schedule(np.array([0.0, times[-1]] if times[-1] else [0.0]), rows)


def first_position(start: float, end: float) -> Array:
    position = np.zeros(7)
    position[TIME], position[STEP] = start, 1e-6 * (end - start)
    return position


@functools.lru_cache(maxsize=256)
def taylor_plan(series: Series, shape: Shape, lanes: int) -> Known:
    return Known(shape=shape, width=series.width, sharps=series.sharps, constants=len(series.constants), lanes=lanes)


def _expanded(problem: Problem, held: Array, given: tuple[Array, ...], deadline: Deadline) -> bool:
    """Whether Taylor steps have finished the run."""
    if problem.series is None:
        return False
    (series, order), (state, position, _, times, _) = problem.series, given
    parameters, end, status = problem.bind(series), float(times[-1]), SUSPECT
    if held.size:
        parameters = np.concatenate([held, parameters[held.size :]])
    arguments = parameters, *given, problem.rtol, problem.atol, order
    stepper, tested = program(taylor.expand, series.kernel, taylor_plan(series, problem.shape, 1)), 0.0
    while status == SUSPECT:
        status = _in_bursts(stepper, arguments, position, end, deadline, parameters.size + order * series.width)
        if status == SUSPECT and position[SUSPICION] > 2 * tested:
            # The series of a mode that decays is unstable from about h |λ| = order / 3.
            tested = position[SUSPICION]
            if 4 * position[STEP] * _fastest_decay(series, parameters, state, position[TIME]) > order:
                status = SWITCH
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
    state, last = problem.start.copy(), float(times[-1])
    samples = np.empty((times.size, state.size))
    position = first_position(0.0, last) if schedule is None else first_position(*schedule.times[[0, -1]])
    held, longest = np.zeros(problem.shape.slots) if held is None else held, math.inf
    if schedule is None:
        if last > 0 and _expanded(problem, held, (state, position, problem.sides, times, samples), deadline):
            return Trajectory(times, samples.T, "completed")
        schedule, longest = constant_schedule(times, held), last / FEWEST_STEPS
    given = state, position, problem.sides, schedule.times, schedule.rows, times, samples
    status, remarks = _stepped(problem, given, longest, deadline)
    if status == FINISHED:
        return Trajectory(times, samples.T, "completed", remarks=remarks)

    end, count = position[TIME], int(position[SAMPLE])
    count -= int(count > 0 and times[count - 1] >= end)
    t, states = np.append(times[:count], end), np.vstack([samples[:count], state]).T
    if status == PAUSED:
        return Trajectory(t, states, "time-limit", remarks=remarks)
    if status == CROSSED:
        return Trajectory(t, states, "singular", int(position[GUARD]), remarks=remarks)
    cause = _cause_of_collapse(problem, end, state, schedule.rows[int(position[INTERVAL])])
    return Trajectory(t, states, *cause, remarks=remarks)


def _stepped(
    problem: Problem, given: tuple[Array, ...], longest: float, deadline: Deadline
) -> tuple[int, tuple[Remark, ...]]:
    """Runge–Kutta steps, explicit and implicit in turn. Returns the stepper's status."""
    assert problem.events is not None
    try:
        events = problem.events(deadline)
    except TimeLimitError:
        return PAUSED, ()
    (state, position, *_, times, _), rhs, shape = given, events.rhs, events.shape
    parameters, slopes, memory, status = problem.bind(rhs).copy(), rhs, np.empty((0, 0)), SWITCH
    while status == SWITCH:
        stepper = program(stepping().advance, rhs.kernel, slopes.kernel, shape)
        arguments = parameters, problem.bind(slopes).copy(), memory, *given, problem.rtol, problem.atol, longest
        work = problem.rhs.parameters.size + (shape.size**3 if shape.is_implicit else shape.size)
        status = _in_bursts(stepper, arguments, position, times[-1], deadline, work)
        if status == SWITCH:
            shape, memory = shape._replace(is_implicit=not shape.is_implicit), np.zeros((8, state.size))
            try:
                slopes = rhs.slopes_within(deadline) if shape.is_implicit and not shape.needs_differences else rhs
            except TimeLimitError:
                status = PAUSED
    return status, tuple(events.remarks(parameters))


def iterate(problem: Problem, kept: Integers, deadline: Deadline, schedule: Schedule) -> Trajectory:
    """A problem that goes sample by sample, at the steps numbered `kept`. The last of them is the schedule's last."""
    state, position, shape = problem.start.copy(), np.zeros(7), problem.shape
    samples, parameters = np.empty((kept.size, problem.sample_width)), problem.bind(problem.rhs).copy()
    samples[0] = state[: samples.shape[1]]
    given = parameters, state, position, problem.sides, schedule.times, schedule.rows, kept, samples
    stepper = program(recurrence.iterate, problem.rhs.kernel, shape, problem.step)
    status = _in_bursts(stepper, given, position, schedule.times[-1], deadline, parameters.size + 10 * state.size)
    count = max(1, int(position[SAMPLE]))
    t, states = schedule.times[kept[:count]], samples[:count].T
    if status in (FINISHED, PAUSED):
        return Trajectory(t, states, "completed" if status == FINISHED else "time-limit", following=state)
    t[-1] = position[TIME]
    edges = problem.values_at(t[-1], states[:, -1], schedule.rows[int(position[INTERVAL]) - 1])[
        shape.size : shape.width
    ]
    if status == CROSSED or (edges == 0).any():
        return Trajectory(t, states, "singular", int(position[GUARD] if status == CROSSED else np.argmax(edges == 0)))
    return Trajectory(t, states, "blow-up", int(np.argmax(~np.isfinite(state))))


def _cause_of_collapse(problem: Problem, t: float, state: Array, held: Array) -> tuple[Status, int]:
    """Look for what changes by a good part of itself within an instant: a guard that shrinks, or a state."""
    instant, size = 1e-10 * abs(t) + 1e-300, problem.shape.size
    state = state[:size]
    with np.errstate(all="ignore"):
        now = problem.values_at(t, state, held)[: size + problem.sides.size]
        before = problem.values_at(t - instant, state - instant * now[:size], held)[: now.size]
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
