"""Any observer over measured data."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any, Unpack

import numpy as np
import sympy as sp

from symobs.algebra.domain import Point, matrix_at, value_at
from symobs.analysis.linear.noise import noise_of
from symobs.analysis.riccati.periodic import square_roots
from symobs.errors import InputError
from symobs.limits import DEFAULT_TIME_LIMIT, Deadline, TimeLimit
from symobs.logs.log import Log, Reading, Source, log_of
from symobs.model.coercion import decimal
from symobs.model.functions import substitute
from symobs.model.names import counted
from symobs.model.options import overridden
from symobs.model.system import FrozenMapping
from symobs.model.validation import symbols_in
from symobs.model.writer import bindings_text
from symobs.numeric import serial
from symobs.numeric.alignment import at_steps, bridged, filled_inputs
from symobs.numeric.functions import Array, NumericFunction
from symobs.numeric.guards import Guards
from symobs.numeric.integration import Problem, Schedule, Status, integrate, iterate
from symobs.numeric.kernels.shape import Shape
from symobs.numeric.online import OnlineIdentifier
from symobs.numeric.run import Run
from symobs.numeric.start import initial_estimate, require_values, with_plant
from symobs.observers.adaptive import AdaptiveObserver
from symobs.observers.linear import LinearObserver
from symobs.observers.observer import Observer, require_observer
from symobs.observers.serial.observer import SerialObserver

_CELLS_AT_ONCE = 1 << 18
_RTOL, _ATOL = 1e-9, 1e-12


def estimate(
    observer: Observer,
    log: Source,
    *,
    estimate: Mapping[Any, Any] | None = None,
    values: Mapping[Any, Any] | None = None,
    hold: bool = False,
    time_limit: TimeLimit = DEFAULT_TIME_LIMIT,
    **reading: Unpack[Reading],
) -> Run:
    """Run the observer over a log's file, or over a mapping from names to arrays, with one estimate for each row.

    `columns` maps the model's names to the log's, where they differ. A cell that is empty or NaN did not report. A
    continuous observer takes the signals as straight between the rows, or with `hold` the inputs as constant. `Run.x`
    has the true states that the log has, and NaN for the others.
    """
    deadline = Deadline.of(time_limit)
    plant = overridden(require_observer(observer).plant, {"values": values, "estimate": estimate})
    observer, signals = with_plant(observer, plant), [name.name for name in (*plant.inputs, *plant.outputs)]
    states = [state.name for state in plant.states]
    found = deadline.run(
        "reading the log", lambda: log_of(log, signals, states, reading, not plant.is_discrete, plant.time.name)
    )
    with np.errstate(all="ignore"):
        return deadline.run("estimating", lambda: _estimated(observer, found, hold, deadline))


@dataclasses.dataclass
class Followed:
    """What an observer made of the first `count` samples."""

    estimate: Array
    count: int
    status: Status = "completed"
    own: Array | None = None
    covariance: Array | None = None
    parameters: dict[str, Array] = dataclasses.field(default_factory=dict)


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


def _estimated(observer: Observer, log: Log, hold: bool, deadline: Deadline) -> Run:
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
        period, usual = value_at(plant.sample_time, values), log.usual_step()
        if not log.has_time:
            t = log.t * period
            log = dataclasses.replace(log, t=t)
        elif plant.sample_time == 1 and usual != 1 and plant.time not in symbols_in([plant.f, plant.h, plant.noise]):
            period = usual
            notes.append(f"The model has no sample time of its own, so it takes the log's, {usual:g}.")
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
    guess = initial_estimate(observer, setting, None)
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
            followed = _Follower(observer, values, [bool(np.isnan(column).any()) for column in y], hold).run(
                t, [*u, *y], setting | guess, deadline
            )
    count = followed.count if kept is None else int(np.searchsorted(kept, followed.count))
    rows: Any = slice(count) if kept is None else kept[:count]
    known = [log.columns.get(state.name) for state in plant.states]
    x = (
        _stacked([np.full(log.t.size, np.nan) if c is None else c for c in known], 0)
        if any(c is not None for c in known)
        else np.broadcast_to(np.nan, (len(known), log.t.size))
    )
    message = f"The observer ran over {counted(count, 'row')}, up to t = {log.t[count - 1]:g}."
    if followed.status != "completed":
        cause = (
            "the time limit ran out"
            if followed.status == "time-limit"
            else "its state stopped being finite. Check the signals there, or start the estimate nearer"
        )
        message = f"The observer ended after row {log.rows[count - 1]}, at t = {log.t[count - 1]:g}: {cause}."
    return Run(
        system=plant,
        observer=observer,
        t=log.t[:count],
        x=x[:, :count],
        u=u_rows[:, rows],
        y=y_rows[:, rows],
        estimate=followed.estimate[:, rows],
        observer_state=None if followed.own is None else followed.own[:, rows],
        status=followed.status,
        message=message,
        notes=(*notes, *remarks),
        covariance=None if followed.covariance is None else followed.covariance[:, :, rows],
        parameters=FrozenMapping({name: row[rows] for name, row in followed.parameters.items()}),
        is_measured=True,
    )


def _stacked(columns: list[Array], length: int) -> Array:
    return np.array(columns) if columns else np.empty((0, length))


def _prediction(observer: Observer) -> list[sp.Expr] | None:
    """The outputs that the observer's state stands for. With these in place of a reading, it is not corrected."""
    own, plant = observer.dynamics, observer.plant
    if isinstance(observer, LinearObserver):
        is_full = observer.tracked == sp.eye(len(plant.states))
        estimates, plant = own.states if is_full else own.h, observer.model.system
    else:
        estimates = own.h
    if not symbols_in(list(estimates)).isdisjoint(plant.outputs):
        return None
    return [substitute(reading, dict(zip(plant.states, estimates, strict=True))) for reading in plant.h]


def _with_gaps(observer: Observer, t: Array, y: list[Array], names: list[str]) -> tuple[list[Array], list[str]]:
    counts = [int(np.isnan(column).sum()) for column in y]
    if not any(counts):
        return y, []
    may_skip = (
        observer.recursion is not None or isinstance(observer, AdaptiveObserver) or _prediction(observer) is not None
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


class _Follower:
    """The observer alone. Its held signals are each input and output; in continuous time also their slopes, and the
    interval's start; and for an output that has gaps, whether it reports."""

    def __init__(self, observer: Observer, values: Point, has_gaps: list[bool], hold: bool) -> None:
        plant, own, recursion = observer.plant, observer.dynamics, observer.recursion
        self._observer, self._values, self._inputs = observer, values, len(plant.inputs)
        names, time = [*plant.inputs, *plant.outputs], plant.time
        is_sampled = recursion is not None and plant.sampling is not None
        self._sloped = (
            [] if plant.is_discrete else list(range(self._inputs * hold, self._inputs if is_sampled else len(names)))
        )
        self._gapped = [self._inputs + place for place, gaps in enumerate(has_gaps) if gaps and recursion is None]
        slopes, flags, since = [sp.Dummy() for _ in self._sloped], [sp.Dummy() for _ in self._gapped], sp.Dummy()
        held = [*names, *slopes, *flags, *[since] * bool(slopes)]
        levels: dict[sp.Expr, sp.Expr] = {name: name for name in names} | dict.fromkeys(
            recursion.gains if recursion else (), sp.S.Zero
        )
        moving = levels | {
            names[place]: names[place] + slope * (time - since)
            for place, slope in zip(self._sloped, slopes, strict=True)
        }
        for signals in (levels, moving):
            for place, flag in zip(self._gapped, flags, strict=True):
                stand_in = (_prediction(observer) or [])[place - self._inputs].xreplace(signals)
                signals[names[place]] = signals[names[place]] + (1 - flag) * stand_in

        def driven(formulas: Any, signals: Point) -> list[sp.Expr]:
            return [item if item.is_Rational else substitute(item, signals | {own.time: time}) for item in formulas]

        n = len(own.states) if recursion else 0
        rates = [*driven(own.f, moving), *[sp.S.Zero] * n**2, *driven(recursion.parts if recursion else (), moving)]
        self._rhs = NumericFunction(rates, time, own.states, values, held)
        self._estimates = NumericFunction(driven(own.h, levels), time, own.states, values, held)
        self._is_timed = time in symbols_in(
            [driven(own.f, levels), driven(own.h, levels), recursion.parts if recursion else ()]
        )
        is_constant = (
            recursion is not None
            and not any(recursion.Z)
            and symbols_in(recursion.parts[len(plant.outputs) :]) <= values.keys()
        )
        self._shape = Shape(
            len(own.states) + n**2, 0, 0, len(held), n, len(plant.outputs) * bool(n), is_sampled, is_constant
        )
        if recursion is not None:
            noise_of(plant, needs_definite_r=True)

    def _held(self, t: Array, columns: list[Array]) -> tuple[Array, Array]:
        """The rows for the intervals that begin at these times, and those for the times themselves."""
        levels = np.array(columns).T
        if not self._sloped and not self._gapped:
            return (levels := np.ascontiguousarray(levels)), levels
        slopes = np.vstack(
            [np.diff(levels[:, self._sloped], axis=0) / np.diff(t)[:, None], np.zeros(len(self._sloped))]
        )
        tables: list[Array] = []
        for lost in (levels.copy(), levels):
            if not tables:
                lost[:, self._sloped] += 0 * slopes
            flags = ~np.isnan(lost[:, self._gapped])
            lost[:, self._gapped] = np.nan_to_num(lost[:, self._gapped])
            tables.append(
                np.ascontiguousarray(
                    np.hstack([lost, np.nan_to_num(slopes), flags, t[:, None][:, : bool(self._sloped)]])
                )
            )
        return tables[0], tables[1]

    def run(self, t: Array, columns: list[Array], setting: Point, deadline: Deadline) -> Followed:
        observer, shape, is_discrete = self._observer, self._shape, self._observer.plant.is_discrete
        state, n = np.array([value_at(item, setting) for item in observer.start]), shape.n
        if observer.recursion is not None:
            prior = matrix_at(observer.recursion.start, self._values)
            state = np.append(state, square_roots(prior) if is_discrete else prior)
        if not np.isfinite(state).all():
            raise InputError(
                "The observer cannot start from this estimate, where its equations have no value. Change 'estimate'."
            )
        steady = observer.steady_covariance if not n and not self._gapped else None
        found = Followed(
            np.empty((len(observer.dynamics.h), t.size)), 0, own=None if n else np.empty((shape.plain, t.size))
        )
        covariances = np.empty((t.size, n, n))
        origin, length, first = 0.0 if self._is_timed else t[0], 2 + _CELLS_AT_ONCE // shape.size, 0
        while found.status == "completed" and found.count < t.size:
            part = slice(first, min(first + length, t.size))
            times, signals = t[part] - origin, [column[part] for column in columns]
            rows, at_times = self._held(times, signals)
            if first and shape.is_sampled:
                rows[0, self._inputs : len(columns)] = np.nan  # these readings ended the last part
            problem, schedule = Problem(self._rhs, shape, state, np.empty(0), _RTOL, _ATOL), Schedule(times, rows)
            path = (
                iterate(problem, np.arange(times.size), deadline, schedule)
                if is_discrete
                else integrate(problem, times, deadline, schedule)
            )
            count = max(1, path.t.size - (path.status != "completed" and not is_discrete))
            done, states = slice(first, first + count), path.states[:, :count]
            found.estimate[:, done] = self._estimates(
                times[:count], states[-n:] if n and is_discrete else states, at_times[:count].T
            )
            covariances[done] = states[shape.plain : shape.size].T.reshape(count, n, n)
            if found.own is not None:
                found.own[:, done] = states
            state = states[:, -1].copy() if path.following is None else path.following
            found.count, found.status, first = done.stop, path.status, done.stop - (not is_discrete)
        if n or steady is not None:
            found.covariance = (
                covariances.transpose(1, 2, 0)
                if steady is None
                else np.broadcast_to(matrix_at(steady, self._values)[:, :, None], (*steady.shape, t.size))
            )
        return found
