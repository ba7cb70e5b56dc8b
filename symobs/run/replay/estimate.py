"""Any observer over measured data."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any, Unpack

import numpy as np

from symobs.algebra.domain import value_at
from symobs.compile.arrays import Array
from symobs.core.observer import Observer, require_observer
from symobs.errors import InputError
from symobs.identification.online import OnlineIdentifier
from symobs.limits import DEFAULT_TIME_LIMIT, Deadline, TimeLimit
from symobs.logs.log import Log, Reading, Source, log_of
from symobs.methods.adaptive.design import AdaptiveObserver
from symobs.methods.serial.design import SerialObserver
from symobs.model.coercion import decimal
from symobs.model.names import counted
from symobs.model.options import overridden
from symobs.model.system import FrozenMapping, System
from symobs.model.validation import symbols_in
from symobs.model.values import require_values
from symobs.model.writer import bindings_text
from symobs.run.fixed_step import step_warnings
from symobs.run.guards import Guards
from symobs.run.replay import frames as serial
from symobs.run.replay.alignment import at_steps, bridged, filled_inputs
from symobs.run.replay.feed import Followed, Follower, predicted_outputs
from symobs.run.result import Run
from symobs.run.start import usual_estimate, with_plant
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
        run = deadline.run("estimating", lambda: _estimated(observer, found, hold, step, deadline))
    return dataclasses.replace(run, notes=(*run.notes, *cautions))


def adapted(observer: AdaptiveObserver, first: Array, u: Array, y: Array) -> Followed:
    tuning = observer.tuning
    online = OnlineIdentifier(
        first.size,
        tuning.taps,
        tuning.filter,
        forgetting=tuning.forgetting,
        covariance=tuning.covariance,
        estimate=first,
    )
    x, a, b = online.run(u, y)
    return Followed(
        x,
        u.size,
        parameters={f"{stem}{i + 1}": row for stem, rows in (("a", a), ("b", b)) for i, row in enumerate(rows)},
    )


def _estimated(observer: Observer, log: Log, hold: bool, step: float | None, deadline: Deadline) -> Run:
    plant, own, recursion = observer.plant, observer.dynamics, observer.recursion
    inputs, outputs = ([name.name for name in names] for names in (plant.inputs, plant.outputs))
    guards = Guards(plant, observer)
    needed = [
        own.f,
        own.h,
        observer.start,
        plant.estimate,
        plant.sample_time,
        guards.constant,
        recursion and [recursion.parts, recursion.start],
    ]
    values, notes, kept = require_values(plant, needed), list(log.notes), None
    guards.require(values)
    t, columns = log.t, [log.columns[name] for name in (*inputs, *outputs)]
    if plant.sample_time is not None:
        log, period, remarks = _timed(plant, log, value_at(plant.sample_time, values))
        notes += remarks
        t, columns, kept, remarks = at_steps(log, period, [*inputs, *outputs])
        notes += remarks
    is_held = hold or plant.is_discrete or isinstance(observer, SerialObserver)
    u, remarks = filled_inputs(t, columns[: len(inputs)], inputs, is_held)
    y, notes = columns[len(inputs) :], notes + remarks
    if all(np.isnan(column).all() for column in y):
        raise InputError(f"{log.source}: the columns of the outputs are empty, so there is nothing to estimate from.")
    setting = (
        values
        | {plant.time: decimal(float(t[0]))}
        | {name: decimal(float(c[0])) for name, c in zip(plant.inputs, u, strict=True)}
    )
    guess = usual_estimate(observer, setting)
    notes += [f"The estimate starts at {bindings_text(guess) if any(guess.values()) else 'zero'}."] * (
        len(plant.estimate) < len(guess)
    )
    first, table = np.array([value_at(value, {}) for value in guess.values()]), _stacked([*u, *y], t.size)
    u_rows, y_rows = table[: len(u)], table[len(u) :]
    if isinstance(observer, SerialObserver):
        found, remarks = serial.over_log(observer, values, log, u_rows, y_rows, first)
        followed = Followed(found, t.size)
    else:
        y, remarks = _with_gaps(observer, t, y, outputs)
        if isinstance(observer, AdaptiveObserver):
            followed = adapted(observer, first, u[0], y[0])
        else:
            followed = Follower(observer, values, [bool(np.isnan(column).any()) for column in y], hold, step).run(
                t, [*u, *y], setting | guess, deadline
            )
    count = followed.count if kept is None else int(np.searchsorted(kept, followed.count))
    rows: Any = slice(count) if kept is None else kept[:count]
    return Run(
        system=plant,
        observer=observer,
        t=log.t[:count],
        x=_true_states(plant, log)[:, :count],
        u=u_rows[:, rows],
        y=y_rows[:, rows],
        estimate=followed.estimate[:, rows],
        observer_state=None if followed.own is None else followed.own[:, rows],
        status=followed.status,
        message=_message(followed.status, log, count),
        notes=(*notes, *remarks),
        covariance=None if followed.covariance is None else followed.covariance[:, :, rows],
        parameters=FrozenMapping({name: row[rows] for name, row in followed.parameters.items()}),
        is_measured=True,
    )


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


def _message(status: Status, log: Log, count: int) -> str:
    if status == "completed":
        return f"The observer ran over {counted(count, 'row')}, up to t = {log.t[count - 1]:g}."
    cause = "its state stopped being finite. Check the signals there, or start the estimate nearer"
    cause = "the time limit ran out" if status == "time-limit" else cause
    return f"The observer ended after row {log.rows[count - 1]}, at t = {log.t[count - 1]:g}: {cause}."


def _stacked(columns: list[Array], length: int) -> Array:
    return np.array(columns) if columns else np.empty((0, length))


def _with_gaps(observer: Observer, t: Array, y: list[Array], names: list[str]) -> tuple[list[Array], list[str]]:
    counts = [int(np.isnan(column).sum()) for column in y]
    if not any(counts):
        return y, []
    may_skip = (
        observer.recursion is not None
        or isinstance(observer, AdaptiveObserver)
        or predicted_outputs(observer) is not None
    )
    is_by_samples = observer.plant.is_discrete or (
        observer.recursion is not None and observer.plant.sampling is not None
    )
    found, notes = [column if is_by_samples and may_skip else bridged(t, column, not may_skip) for column in y], []
    for name, count, column in zip(names, counts, found, strict=True):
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
