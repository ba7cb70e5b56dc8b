"""Several runs from one call of native code."""

from __future__ import annotations

import contextlib
import math

import numpy as np

from symobs.compile.arrays import Array, Flags, Integers
from symobs.compile.native.maths import NotCompiledError
from symobs.compile.native.program import program, runs_natively
from symobs.limits import Deadline
from symobs.solvers.integration import (
    constant_schedule,
    first_position,
    stepping,
    taylor_plan,
)
from symobs.solvers.kernels import recurrence, taylor
from symobs.solvers.kernels.shape import FEWEST_STEPS, FINISHED
from symobs.solvers.problem import Problem, Schedule

# It must be a power of two. A processor with shorter vectors takes these in several parts.
LANES = 8
# Native code cannot be interrupted, so a run that needs more steps than these is left to be run alone.
_MOST_STEPS, _MOST_STEPS_IN_AN_INTERVAL = 3200, 30


def run_each(
    problem: Problem, starts: Array, kept: Integers, schedule: Schedule, is_smooth: bool, deadline: Deadline
) -> tuple[Array, Flags]:
    """The samples by state, time and run, and whether each run has finished.

    `starts` and the schedule's rows have the runs along their first axis. A run that takes long, turns stiff or has a
    warning is left unfinished.
    """
    times = schedule.times[kept]
    if is_smooth and problem.step is None:
        schedule = constant_schedule(times, schedule.rows[:, 0])
    if problem.series is not None and times[-1] > 0:
        with contextlib.suppress(NotCompiledError):
            return _in_lanes(problem, starts, times, schedule, is_smooth, LANES if runs_natively() else 1)
        return _in_lanes(problem, starts, times, schedule, is_smooth, 1)
    count, shape = len(starts), problem.shape
    samples, statuses = np.empty((count, times.size, problem.sample_width)), np.zeros(count, np.int64)
    positions = np.tile(first_position(*schedule.times[[0, -1]]), (count, 1))
    given = starts.copy(), positions, problem.sides, schedule.times, schedule.rows
    if problem.events is None:
        kernel = program(recurrence.iterate_each, problem.rhs.kernel, shape, problem.step)
        kernel.compile_soon()
        kernel(problem.bind(problem.rhs).copy(), *given, kept, samples, statuses)
        return samples.T, statuses == FINISHED
    events, longest = problem.events(deadline), float(times[-1]) / FEWEST_STEPS if is_smooth else math.inf
    parameters, attempts = np.tile(problem.bind(events.rhs), (count, 1)), 5 * schedule.times.size + _MOST_STEPS
    kernel = program(stepping().advance_each, events.rhs.kernel, events.shape)
    kernel.compile_soon()
    kernel(parameters, *given, times, samples, statuses, problem.rtol, problem.atol, longest, attempts)
    return samples.T, (statuses == FINISHED) & ~events.have_warnings(parameters)


def _in_lanes(
    problem: Problem, starts: Array, times: Array, schedule: Schedule, is_smooth: bool, lanes: int
) -> tuple[Array, Flags]:
    """The last run is repeated to fill the last vector."""
    assert problem.series is not None
    (series, order), count = problem.series, len(starts)
    runs = np.minimum(np.arange(lanes * math.ceil(count / lanes)), count - 1) if count % lanes else slice(None)
    starts, rows = np.ascontiguousarray(starts[runs]), np.ascontiguousarray(schedule.rows[runs])
    samples, statuses = np.empty((times.size, problem.shape.size * len(starts))), np.zeros(len(starts), np.int64)
    steps = _MOST_STEPS if is_smooth else _MOST_STEPS_IN_AN_INTERVAL
    kernel = program(taylor.expand_each, series.kernel, taylor_plan(series, problem.shape, lanes))
    kernel.compile_soon()
    given = problem.bind(series), starts, problem.sides, schedule.times, rows, times, samples, statuses
    kernel(*given, problem.rtol, problem.atol, order, steps)
    by_state = samples.reshape(times.size, problem.shape.size, -1).transpose(1, 0, 2)
    return by_state[..., :count], statuses[:count] == FINISHED
