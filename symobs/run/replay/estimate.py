"""Any observer over measured data."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple, Unpack

import numpy as np
import sympy as sp

from symobs.algebra.domain import Point, value_at
from symobs.compile.arrays import Array
from symobs.compile.functions import NumericFunction
from symobs.core.note import Note
from symobs.core.observer import Observer, require_observer
from symobs.core.running import is_filter, reported
from symobs.errors import InputError
from symobs.limits import DEFAULT_TIME_LIMIT, Deadline, TimeLimit
from symobs.logs.log import Log, Reading, Source
from symobs.model.coercion import decimal
from symobs.model.geometry import output_periods
from symobs.model.names import counted
from symobs.model.options import overridden
from symobs.model.system import FrozenMapping, System
from symobs.model.values import require_values
from symobs.run.assessment import assessed
from symobs.run.drivers import Driver, EquationDriver, StepDriver
from symobs.run.fixed_step import step_warnings
from symobs.run.guards import Guards, notes_on
from symobs.run.replay.alignment import bridged, stride
from symobs.run.replay.feed import LogFeed, Replay, replayed
from symobs.run.replay.frames import replayed_by_frames
from symobs.run.replay.signals import Signals, read_for, signals_of
from symobs.run.replay.smoother import Smoother, with_copy
from symobs.run.replay.treatment import on_the_gate, require_treatable, skipped_readings, treated, with_varying_gain
from symobs.run.result import Run
from symobs.run.start import first_estimate_note, usual_estimate, with_plant
from symobs.solvers.problem import Status


def estimate(
    observer: Observer,
    log: Source,
    *,
    estimate: Mapping[Any, Any] | None = None,
    values: Mapping[Any, Any] | None = None,
    hold: bool = False,
    step: float | None = None,
    gate: float | None = None,
    smooth: bool = False,
    new_only: Any = None,
    time_limit: TimeLimit = DEFAULT_TIME_LIMIT,
    **reading: Unpack[Reading],
) -> Run:
    """Run the observer over a log's file, or over a mapping from names to arrays, with one estimate for each row.

    `columns` maps the model's names to the log's, where they differ. A cell that is empty or NaN did not report, nor
    did one that repeats the last value of an output named in `new_only`. A continuous observer takes the signals as
    straight between the rows, or with `hold` the inputs as constant. `Run.x` has the true states that the log has, and
    NaN for the others. With `step`, it takes the fixed Runge–Kutta steps of generated code.

    A Kalman filter skips each reading that is more than `gate` standard deviations from its prediction, but no more
    than five of one output in a row. With `smooth`, each estimate rests on the later readings too.
    """
    deadline = Deadline.of(time_limit)
    plant = overridden(require_observer(observer).plant, {"values": values, "estimate": estimate})
    observer, way = with_plant(observer, plant), Way(hold, step, gate, bool(smooth))
    require_treatable(observer, gate, way.smooth)
    cautions = deadline.run("checking the step", lambda: step_warnings(observer, step)) if step is not None else []
    found = deadline.run("reading the log", lambda: read_for(plant, log, reading, new_only))
    with np.errstate(all="ignore"):
        run = deadline.run("estimating", lambda: _judged(observer, found, way, deadline))
    return dataclasses.replace(run, notes=(*run.notes, *(f"Warning: {caution}" for caution in cautions)))


class Way(NamedTuple):
    """The arguments of `estimate` that say how the observer is run."""

    hold: bool = False
    step: float | None = None
    gate: float | None = None
    smooth: bool = False


def _judged(observer: Observer, log: Log, way: Way, deadline: Deadline) -> Run:
    runner, notes = treated(observer, log, way.gate, way.smooth)
    run, misses = estimated(runner, log, way, deadline)
    if runner._frames() and (twin := with_varying_gain(runner)) is not runner and run.status == "completed":
        # Periodic gains keep no covariance from which to tell what they expect of a reading.
        other = estimated(twin, log, Way(hold=True), deadline)[0]
        if other.status == "completed":
            run = dataclasses.replace(
                run, innovation=other.innovation, innovation_covariance=other.innovation_covariance
            )
    notes += [] if misses is None else on_the_gate(run, misses, log.place)
    run = assessed(dataclasses.replace(run, notes=(*run.notes, *notes)), log.place)
    return dataclasses.replace(run, system=observer.plant, observer=observer)


def estimated(observer: Observer, log: Log, way: Way, deadline: Deadline) -> tuple[Run, Array | None]:
    """The run, and with a gate how many readings in a row were beyond it."""
    plant, own, recursion = observer.plant, observer.dynamics, observer.recursion
    guards = Guards(plant, observer)
    needed = [own.f, own.h, observer.start, plant.estimate, recursion and [recursion.parts, recursion.start]]
    values = require_values(plant, [needed, plant.sample_time, guards.constant, plant.angles])
    guards.require(values)
    signals = signals_of(plant, log, values, way.hold or observer._frames() is not None)
    first = zip((plant.time, *plant.inputs), (signals.t, *signals.u), strict=True)
    setting = values | {name: decimal(float(row[0])) for name, row in first}
    guess = usual_estimate(observer, setting)
    replay, remarks = _replay(observer, signals.without_turns(plant), way, setting | guess, deadline)
    log, kept, found = signals.log, signals.kept, replay.found
    count = replay.reached if kept is None else int(np.searchsorted(kept, replay.reached))

    def at_rows(table: Array | None) -> Any:
        return None if table is None else table[..., slice(count) if kept is None else kept[:count]]

    if found.innovation is not None and not plant.is_discrete:
        # What is interpolated is no reading.
        found.innovation[np.isnan(signals.y)] = np.nan
    run = Run(
        system=plant,
        observer=observer,
        t=log.t[:count],
        x=_true_states(plant, log)[:, :count],
        u=at_rows(signals.u),
        y=at_rows(signals.y),
        estimate=at_rows(found.estimate),
        observer_state=at_rows(found.state),
        status=replay.status,
        message=_message(replay.status, log, count),
        notes=(*signals.notes, *first_estimate_note(plant, guess), *remarks, *notes_on(replay.remarks)),
        covariance=at_rows(found.covariance),
        parameters=FrozenMapping({name: at_rows(row) for name, row in found.learned.items()}),
        is_measured=True,
        innovation=at_rows(found.innovation),
        innovation_covariance=at_rows(found.innovation_covariance),
        skipped=None if found.misses is None else skipped_readings(at_rows(found.innovation), at_rows(found.misses)),
        is_smoothed=way.smooth,
    )
    return run, at_rows(found.misses)


def _replay(
    observer: Observer, signals: Signals, way: Way, setting: Point, deadline: Deadline
) -> tuple[Replay, list[str]]:
    plant, t = observer.plant, signals.t
    if observer._frames():
        first = np.array([value_at(setting[state], {}) for state in plant.states])
        replay, remarks = replayed_by_frames(observer, signals.log, signals.u, signals.y, first, deadline)
        return _as_reported(observer, replay), remarks
    readings, remarks = _with_gaps(observer, t, list(signals.y))
    gaps = [name for name, column in zip(plant.outputs, readings, strict=True) if np.isnan(column).any()]
    source = LogFeed(plant, gaps, way.hold, signals.inputs_before(plant))
    runner, feed = with_copy(observer) if way.smooth else observer, source.feed
    if not plant.is_discrete and plant.sampling is None:
        feed = dataclasses.replace(feed, strides=list(map(stride, signals.y)))
    if plant.is_discrete or way.step is not None:
        driver: Driver = StepDriver(runner.plant, runner, feed, way.step)
    else:
        driver = EquationDriver(runner.plant, runner, feed)
    if not way.smooth:
        return replayed(driver, source, t, [*signals.u, *readings], setting, deadline), remarks
    smoother, copies = (
        Smoother(len(plant.states), t.size),
        dict.fromkeys(runner.plant.states[len(plant.states) :], sp.S.Zero),
    )
    replay = replayed(driver, source, t, [*signals.u, *readings], setting | copies, deadline, smoother.take)
    estimates, covariance = smoother.result()
    return _as_reported(
        observer, replay._replace(found=replay.found._replace(estimate=estimates, covariance=covariance))
    ), remarks


def _as_reported(observer: Observer, replay: Replay) -> Replay:
    """With the angles wrapped and the constraints kept, for estimates that no driver has reported."""
    plant, estimates = observer.plant, np.asarray(replay.found.estimate)
    if (formulas := reported(plant, plant.states, is_filter(observer))) == list(plant.states):
        return replay
    function = NumericFunction(formulas, plant.time, plant.states, require_values(plant, formulas))
    return replay._replace(found=replay.found._replace(estimate=function(np.zeros(estimates.shape[1]), estimates)))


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
    periods = {} if may_skip else output_periods(plant)
    notes += [
        f"Warning: the angle {name} is taken the short way round over a long gap, which may lose whole turns. "
        "The methods 'luenberger' and 'kalman' follow the model there."
        for name, column in zip(plant.outputs, y, strict=True)
        if name in periods and np.isnan(bridged(t, column, False)).any()
    ]
    return found, notes
