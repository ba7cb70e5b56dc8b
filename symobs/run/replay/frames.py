"""A log for an observer that takes one step for each group of readings: which rows each step takes."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy

from symobs.algebra.domain import Point, matrix_at
from symobs.analysis.linear.model import linear_model
from symobs.analysis.linear.sampling import input_matrices
from symobs.compile.arrays import Array
from symobs.core.observer import Observer
from symobs.limits import Deadline
from symobs.logs.log import Log
from symobs.model.names import counted
from symobs.run.drivers import Readout
from symobs.run.frames import Frames, frame_driver
from symobs.run.replay.feed import Replay
from symobs.run.time_grid import require_few
from symobs.solvers.problem import Schedule

# As shares of the shortest step: how far a reading may be from its time, and what counts as on time.
_LATE, _ROUNDING = 0.1, 1e-6


def replayed_by_frames(
    observer: Observer, log: Log, u: Array, y: Array, first: Array, deadline: Deadline
) -> tuple[Replay, list[str]]:
    """The estimate at each row is that of its step's start, carried forward by the observer's equations."""
    driver, frames = frame_driver(observer)
    shift, places = _alignment(frames, log, y)
    t, owners = log.t - shift, _owners(frames, log.t, shift)
    numbers, groups = np.arange(owners[0], owners[-1] + 1), len(frames.groups)
    inputs = u[:, _input_rows(frames, t, numbers)].T
    rows = np.hstack([inputs, np.where(places >= 0, y[np.arange(len(y)), places], np.nan)])
    # Counted from the first frame, a late time stamp loses no digits.
    schedule = Schedule(frames.start(numbers - numbers[0] // groups * groups), np.ascontiguousarray(rows))
    problem = driver.problem(driver.step.started(schedule.times[0], first), np.empty(0))
    path = driver.trajectory(problem, schedule, np.arange(numbers.size), deadline)
    at_starts = np.hstack([np.asarray(driver.read(path, rows[: path.t.size].T).estimate).T, inputs[: path.t.size]])
    count = int(np.searchsorted(owners, numbers[0] + path.t.size))
    since = np.round((t - frames.start(owners))[:count] / frames.shortest, 10).clip(0) * frames.shortest
    estimate = _carried_forward(observer, driver.values, at_starts[owners[:count] - numbers[0]], since)
    notes = [f"The frames are taken to begin at t = {shift:.13g}, where the log's readings fit them."] if shift else []
    if unused := int(np.isfinite(y).sum() - (_is_due(frames, numbers, len(y)) & (places >= 0)).sum()):
        notes.append(
            f"{counted(unused, 'cell')} of the outputs {'is' if unused == 1 else 'are'} not at a time when "
            "the model reads that output, and not used."
        )
    return Replay(Readout(np.empty(0), estimate), count, path.status), notes


def _carried_forward(observer: Observer, values: Point, starts: Array, since: Array) -> Array:
    """The estimates between the steps, by the exact flow. Each row of `starts` has an estimate and the held inputs."""
    model, plant = linear_model(observer.dynamics), observer.plant
    assert model is not None
    size, inputs = len(plant.states), len(plant.inputs)
    b = np.delete(matrix_at(input_matrices(model)[0], values), np.s_[inputs : inputs + len(plant.outputs)], axis=1)
    generator = np.block([[matrix_at(model.A, values), b], [np.zeros((b.shape[1], size + b.shape[1]))]])
    starts, estimate = np.hstack([starts, np.ones((len(starts), b.shape[1] - inputs))]), np.empty((size, since.size))
    for time, rows in _grouped(since):
        estimate[:, rows] = scipy.linalg.expm(generator * time)[:size] @ starts[rows].T
    return estimate


def _is_due(frames: Frames, numbers: Any, outputs: int) -> Any:
    """For each of these steps and each output, whether the step reads it."""
    return np.array([[output in group for output in range(outputs)] for group in frames.groups])[
        numbers % len(frames.groups)
    ]


def _owners(frames: Frames, t: Array, shift: float) -> Any:
    """The step of each row. A row at a step's start may have been rounded down, the more so for a large time stamp."""
    return frames.step_at(t - shift + max(_ROUNDING * frames.shortest, 4 * np.spacing(np.abs(t).max())))


def _input_rows(frames: Frames, t: Array, numbers: Any) -> Any:
    """A row with each step's held input. One near the step's end may be the next step's, stamped a little early."""
    starts, ends, slack = frames.start(numbers), frames.start(numbers + 1), _LATE * frames.shortest
    rows = (np.searchsorted(t, (frames.reading(numbers) + ends) / 2) - 1).clip(0)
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


def _alignment(frames: Frames, log: Log, y: Array) -> tuple[float, Any]:
    """When the frames begin; and for each step and output, the row of its reading or −1."""
    require_few((log.t[-1] - log.t[0]) / frames.shortest, f"with a reading every {frames.shortest:g}")
    best = _Fit(0.0, None, -1.0, np.inf)
    # The frames begin at zero; or else some group's first cell, or the first row, is one of its readings.
    firsts = np.array([log.t[np.argmax(~np.isnan(y[group]).all(axis=0))] for group in frames.groups])
    readings = frames.reading(np.arange(len(frames.groups)))
    for shift in [0.0, *(firsts - readings), *(log.t[0] - readings)]:
        first, last = _owners(frames, log.t[[0, -1]], shift)
        numbers = np.arange(first, last + 1)
        moments, places = frames.reading(numbers) + shift, np.full((numbers.size, len(y)), -1)
        for output, values in enumerate(y):
            if (known := np.flatnonzero(~np.isnan(values))).size:
                nearest = known[np.searchsorted((log.t[known[1:]] + log.t[known[:-1]]) / 2, moments)]
                places[:, output] = np.where(np.abs(log.t[nearest] - moments) <= _LATE * frames.shortest, nearest, -1)
        is_due = _is_due(frames, numbers, len(y))
        is_due &= (np.abs(moments - moments.clip(log.t[0], log.t[-1])) <= _LATE * frames.shortest)[:, None]
        gaps = np.abs(log.t[places] - moments[:, None])[is_due & (places >= 0)]
        fit = _Fit(float(shift), places, gaps.size / max(1, is_due.sum()), gaps.mean() if gaps.size else np.inf)
        # A candidate with as many readings may only fine-tune an earlier one, and by more than jitter would.
        is_near = abs(math.remainder(fit.shift - best.shift, frames.frame)) <= _LATE * frames.shortest
        is_finer = is_near and fit.share > best.share - 0.05 and fit.gap < best.gap / 4 - _ROUNDING * frames.shortest
        if fit.share > best.share + 0.05 or is_finer:
            best = fit
        if best.share > 0.75 and best.gap <= _ROUNDING * frames.shortest:
            break
    if best.share < 0.25:
        message = (
            "the log has few readings at the times of the model's 'sample' line, "
            f"the first of which is {frames.reading(0):g}."
        )
        raise log.error(
            0, f"{message} Correct that line, or use the method 'kalman' with --time-varying, which takes any times."
        )
    return best.shift, best.places
