"""Any observer over measured data."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any, Unpack

import numpy as np

from symobs.algebra.domain import Point, value_at
from symobs.compile.arrays import Array, Integers
from symobs.core.note import Note
from symobs.core.observer import Observer, require_observer
from symobs.errors import InputError
from symobs.limits import DEFAULT_TIME_LIMIT, Deadline, TimeLimit
from symobs.logs.log import Log, Reading, Source, log_of
from symobs.model.coercion import decimal
from symobs.model.names import counted
from symobs.model.options import overridden
from symobs.model.system import FrozenMapping, System
from symobs.model.validation import symbols_in
from symobs.model.values import require_values
from symobs.run.drivers import EquationDriver, StepDriver
from symobs.run.fixed_step import step_warnings
from symobs.run.guards import Guards
from symobs.run.replay.alignment import at_steps, bridged, filled_inputs
from symobs.run.replay.feed import LogFeed, replayed
from symobs.run.replay.frames import replayed_by_frames
from symobs.run.result import Run
from symobs.run.start import first_estimate_note, usual_estimate, with_plant
from symobs.solvers.integration import Status


def estimate(
    observer: Observer,
    log: Source,
    *,
    estimate: Mapping[Any, Any] | None = None,
    values: Mapping[Any, Any] | None = None,
    hold: bool = False,
    step: float | None = None,
    time_limit: TimeLimit = DEFAULT_TIME_LIMIT,
    **reading: Unpack[Reading],
) -> Run:
    """Run the observer over a log's file, or over a mapping from names to arrays, with one estimate for each row.

    `columns` maps the model's names to the log's, where they differ. A cell that is empty or NaN did not report. A
    continuous observer takes the signals as straight between the rows, or with `hold` the inputs as constant. `Run.x`
    has the true states that the log has, and NaN for the others. With `step`, it takes the fixed Runge–Kutta steps
    of generated code.
    """
    deadline = Deadline.of(time_limit)
    plant = overridden(require_observer(observer).plant, {"values": values, "estimate": estimate})
    observer, signals = with_plant(observer, plant), [name.name for name in (*plant.inputs, *plant.outputs)]
    states = [state.name for state in plant.states]
    cautions = step_warnings(observer, step)
    found = deadline.run(
        "reading the log", lambda: log_of(log, signals, states, reading, not plant.is_discrete, plant.time.name)
    )
    with np.errstate(all="ignore"):
        run = deadline.run("estimating", lambda: observer._assessed(_estimated(observer, found, hold, step, deadline)))
    return dataclasses.replace(run, notes=(*run.notes, *(f"Warning: {caution}" for caution in cautions)))


def _estimated(observer: Observer, log: Log, hold: bool, step: float | None, deadline: Deadline) -> Run:
    plant, own, recursion, guards = (
        observer.plant,
        observer.dynamics,
        observer.recursion,
        Guards(observer.plant, observer),
    )
    needed = [own.f, own.h, observer.start, plant.estimate, recursion and [recursion.parts, recursion.start]]
    values = require_values(plant, [needed, plant.sample_time, guards.constant])
    guards.require(values)
    log, t, table, kept, notes = _samples(observer, log, values, hold)
    u, y = table[: len(plant.inputs)], table[len(plant.inputs) :]
    setting = values | {
        name: decimal(float(row[0])) for name, row in zip((plant.time, *plant.inputs), (t, *u), strict=True)
    }
    guess = usual_estimate(observer, setting)
    notes += first_estimate_note(plant, guess)
    if observer._frames():
        first = np.array([value_at(value, {}) for value in guess.values()])
        replay, remarks = replayed_by_frames(observer, log, u, y, first, deadline)
    else:
        readings, remarks = _with_gaps(observer, t, list(y))
        gaps = [name for name, column in zip(plant.outputs, readings, strict=True) if np.isnan(column).any()]
        source = LogFeed(plant, gaps, hold)
        is_stepped = plant.is_discrete or step is not None
        driver = (
            StepDriver(plant, observer, source.feed, step)
            if is_stepped
            else EquationDriver(plant, observer, source.feed)
        )
        replay = replayed(driver, source, t, [*u, *readings], setting | guess, deadline)
    count = replay.reached if kept is None else int(np.searchsorted(kept, replay.reached))
    rows: Any = slice(count) if kept is None else kept[:count]
    _, estimate, state, covariance, learned = replay.found
    return Run(
        system=plant,
        observer=observer,
        t=log.t[:count],
        x=_true_states(plant, log)[:, :count],
        u=u[:, rows],
        y=y[:, rows],
        estimate=np.asarray(estimate)[:, rows],
        observer_state=None if state is None else state[:, rows],
        status=replay.status,
        message=_message(replay.status, log, count),
        notes=(*notes, *remarks),
        covariance=None if covariance is None else covariance[:, :, rows],
        parameters=FrozenMapping({name: row[rows] for name, row in learned.items()}),
        is_measured=True,
    )


def _samples(
    observer: Observer, log: Log, values: Point, hold: bool
) -> tuple[Log, Array, Array, Integers | None, list[str]]:
    """The log with its times; the observer's times; the inputs and outputs there; each row's sample; and notes."""
    plant, notes, kept = observer.plant, list(log.notes), None
    inputs, names = [u.name for u in plant.inputs], [name.name for name in (*plant.inputs, *plant.outputs)]
    t, columns = log.t, [log.columns[name] for name in names]
    if plant.sample_time is not None:
        log, period, on_period = _timed(plant, log, value_at(plant.sample_time, values))
        t, columns, kept, on_steps = at_steps(log, period, names)
        notes += on_period + on_steps
    is_held = hold or plant.is_discrete or observer._frames() is not None
    (u, on_inputs), y = filled_inputs(t, columns[: len(inputs)], inputs, is_held), columns[len(inputs) :]
    if all(np.isnan(column).all() for column in y):
        raise InputError(f"{log.source}: the columns of the outputs are empty, so there is nothing to estimate from.")
    return log, t, np.array([*u, *y]), kept, notes + on_inputs


def _timed(plant: System, log: Log, period: float) -> tuple[Log, float, list[str]]:
    """The log of a discrete plant and its sample time, where one of the two takes its times from the other."""
    if not log.has_time:
        return dataclasses.replace(log, t=log.t * period), period, []
    if (
        period == 1
        and plant.time not in symbols_in([plant.f, plant.h, plant.noise])
        and (usual := log.usual_step()) != 1
    ):
        return log, usual, [f"The model has no sample time of its own, so it takes the log's, {usual:g}."]
    return log, period, []


def _true_states(plant: System, log: Log) -> Array:
    unknown = np.broadcast_to(np.nan, (len(plant.states), log.t.size))
    if not any(state.name in log.columns for state in plant.states):
        return unknown
    return np.array([log.columns.get(state.name, unknown[0]) for state in plant.states])


def _message(status: Status, log: Log, count: int) -> Note:
    if status == "completed":
        return Note(status, f"The observer ran over {counted(count, 'row')}, up to t = {log.t[count - 1]:g}.")
    ending = f"The observer ended after row {log.rows[count - 1]}, at t = {log.t[count - 1]:g}:"
    if status == "time-limit":
        return Note(status, f"{ending} the time limit ran out.")
    return Note(
        "blow-up", f"{ending} its state stopped being finite.", "Check the signals there, or start the estimate nearer."
    )


def _with_gaps(observer: Observer, t: Array, y: list[Array]) -> tuple[list[Array], list[str]]:
    """The outputs with their short gaps bridged, or all of them for an observer that cannot go without a reading."""
    plant, counts = observer.plant, [int(np.isnan(column).sum()) for column in y]
    if not any(counts):
        return y, []
    may_skip = not observer._needs_every_reading()
    is_by_samples = plant.is_discrete or plant.sampling is not None
    found, notes = [column if is_by_samples and may_skip else bridged(t, column, not may_skip) for column in y], []
    for name, count, column in zip(plant.outputs, counts, found, strict=True):
        left = int(np.isnan(column).sum())
        if left and not may_skip:
            raise InputError(
                f"The column of {name} is empty, and this observer needs it. Use the method 'luenberger' or 'kalman'."
            )
        parts = [f"{count - left} are interpolated"] * (count > left) + [
            f"at {left} the observer follows the model alone"
        ] * bool(left)
        notes += [f"{name} has {counted(count, 'empty cell')}: {', and '.join(parts)}."] * bool(count)
    return found, notes
