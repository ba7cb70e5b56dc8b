"""A log as the source of an observer's signals. It is fed to the driver a part at a time."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from symobs.algebra.domain import Point
from symobs.compile.arrays import Array
from symobs.errors import InputError
from symobs.limits import Deadline
from symobs.model.system import System
from symobs.model.validation import symbols_in
from symobs.run.drivers import Driver, Feed, Readout
from symobs.solvers.events import Remark
from symobs.solvers.problem import Schedule, Status, Trajectory
from symobs.steps.compiled import READINGS

# Few enough to stay in the processor's cache.
_CELLS_AT_ONCE = 1 << 16
_RTOL, _ATOL = 1e-9, 1e-12


class Replay(NamedTuple):
    """What an observer made of the first samples, of which there are `reached`."""

    found: Readout
    reached: int
    status: Status
    remarks: Sequence[Remark] = ()


class LogFeed:
    """The held signals are the inputs and the outputs, then the slopes of those that move, and the interval's start.

    In continuous time the signals move along straight lines, except for inputs that are held and sampled outputs.
    """

    def __init__(self, plant: System, gaps: Sequence[sp.Symbol], hold: bool, before: Mapping[int, Array]) -> None:
        """`before` has, for each input that steps at a row, its values just before the rows."""
        names, inputs = [*plant.inputs, *plant.outputs], len(plant.inputs)
        moving = [*([] if hold else plant.inputs), *([] if plant.sampling else plant.outputs)]
        slopes, since = {} if plant.is_discrete else {name: sp.Dummy() for name in moving}, sp.Dummy()
        self._sloped, self._outputs = [names.index(name) for name in slopes], slice(inputs, len(names))
        self._before = before if slopes and not hold else {}
        signals = {name: name + slopes.get(name, 0) * (plant.time - since) for name in names}
        self.feed = Feed(signals, [*names, *slopes.values(), since] if slopes else names, gaps=gaps)

    def schedule(self, t: Array, columns: Sequence[Array], part: slice, is_sampled_again: bool = False) -> Schedule:
        """That part of the columns, at the times `t`. An output is NaN over an interval that lacks it at either end."""
        rows = np.column_stack([column[part] for column in columns])
        if self._sloped:
            ends = rows[1:, self._sloped]
            for place, values in self._before.items():
                ends[:, place] = values[part][1:]
            slopes = (ends - rows[:-1, self._sloped]) / np.diff(t)[:, None]
            rows = np.column_stack([rows, np.vstack([slopes, np.zeros(len(self._sloped))]), t])
        if is_sampled_again:
            rows[0, self._outputs] = np.nan
        return Schedule(t, rows)


def replayed(
    driver: Driver,
    log: LogFeed,
    t: Array,
    columns: Sequence[Array],
    setting: Point,
    deadline: Deadline,
    taker: Callable[[Readout, slice], Readout] | None = None,
) -> Replay:
    """`setting` has the values, the time and the first estimate. The parts of a continuous run share their end rows.

    `taker` sees each part's new rows, and returns what is to be stored of them.
    """
    plant, state = driver.plant, driver.start(float(t[0]), setting)
    if not np.isfinite(state[: len(driver.states)]).all():
        raise InputError(
            "The observer cannot start from this estimate, where its equations have no value. Change 'estimate'."
        )
    problem = driver.problem(state, np.empty(0), _RTOL, _ATOL)
    origin, length = 0.0 if _is_timed(driver) else t[0], 2 + _CELLS_AT_ONCE // problem.sample_width
    whole, first, count, status, remarks = None, 0, 0, "completed", list[Remark]()
    while status == "completed" and count < t.size:
        part = slice(first, first + length)
        schedule = log.schedule(t[part] - origin, columns, part, first < count and plant.sampling is not None)
        path = driver.trajectory(problem, schedule, np.arange(schedule.times.size), deadline)
        # An integration that ends early has its last sample between two rows.
        rows = max(1, path.t.size - (path.status != "completed" and problem.step is None))
        found = driver.read(
            Trajectory(schedule.times[:rows], path.states[:, :rows], path.status), schedule.rows[:rows].T
        )
        new = slice(count, first + rows)
        found = _from_sample(found, count - first)
        whole = _stored(whole, taker(found, new) if taker else found, new, t.size)
        state = path.states[:, -1].copy() if path.following is None else path.following
        problem, count, status = problem._replace(start=state), first + rows, path.status
        remarks += path.remarks
        first = count if plant.is_discrete else count - 1
    assert whole is not None
    steady = driver.steady_covariance(t.shape)
    return Replay(whole if steady is None else whole._replace(covariance=steady), count, path.status, remarks)


def _is_timed(driver: Driver) -> bool:
    """Whether the observer's equations hold the time. If not, a run counts from its first row, and keeps its digits."""
    own, recursion = (driver.observer.dynamics, driver.observer.recursion) if driver.observer else (driver.plant, None)
    times = {driver.plant.time, own.time}
    return not times.isdisjoint(
        symbols_in([own.f, own.h, recursion and recursion.parts, driver.feed.gaps and driver.plant.h])
    )


def _from_sample(found: Readout, first: int) -> Readout:
    tables: dict[str, Any] = {
        name: item[..., first:] for name, item in found._asdict().items() if isinstance(item, np.ndarray)
    }
    return found._replace(**tables, learned={name: row[first:] for name, row in found.learned.items()})


def _stored(whole: Readout | None, part: Readout, rows: slice, length: int) -> Readout:
    """`whole`, made if need be, with the part in these rows. A filter's own state is not kept, to save memory."""

    def kept(table: Array | None, values: Array | None) -> Any:
        if values is None:
            return None
        if table is None:
            table = np.moveaxis(np.empty((length, *values.shape[:-1])), 0, -1)
        table[..., rows] = values
        return table

    whole, state = whole or Readout(part.shown), part.state if part.covariance is None else None
    learned = {name: kept(whole.learned.get(name), values) for name, values in part.learned.items()}
    return Readout(
        part.shown,
        kept(whole.estimate, part.estimate),
        kept(whole.state, state),
        kept(whole.covariance, part.covariance),
        learned,
        *(kept(getattr(whole, name), getattr(part, name)) for name in READINGS),
    )
