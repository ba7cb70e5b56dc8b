"""A log's signals as a model takes them: at its steps, without repeated readings, and with angles unwrapped."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from symobs.algebra.domain import Point, value_at
from symobs.compile.arrays import Array, Integers
from symobs.errors import InputError
from symobs.logs.log import Log, Source, log_of
from symobs.model.coercion import as_sequence, select
from symobs.model.geometry import output_periods
from symobs.model.names import counted
from symobs.model.system import System
from symobs.model.validation import symbols_in
from symobs.run.angles import periods_in, unwrapped
from symobs.run.replay.alignment import at_steps, filled_inputs

# A log whose rows are this many times further apart than the model's readings probably has another unit of time.
_OTHER_UNIT = 50


class Signals(NamedTuple):
    """The inputs `u` and the outputs `y` at the times `t`, as they were read. `kept` has the sample of each of the
    log's rows, unless each sample is a row.
    """

    log: Log
    t: Array
    u: Array
    y: Array
    kept: Integers | None
    notes: list[str]

    def inputs_before(self, plant: System) -> dict[int, Array]:
        """For each input that steps at a row, by its place: its values just before the rows."""
        before = self.log.before
        return {
            i: np.where(np.isnan(before[u.name]), self.u[i], before[u.name])
            for i, u in enumerate(plant.inputs)
            if u.name in before and self.kept is None
        }

    def without_turns(self, plant: System) -> Signals:
        """With each angle going the short way round from row to row, as a line between the rows must."""
        periods, tables = {**plant.angles, **output_periods(plant)}, []
        for table, names in ((self.u, plant.inputs), (self.y, plant.outputs)):
            turning = periods_in(plant, periods, names)
            tables.append(
                np.array([unwrapped(row, turning[i]) if i in turning else row for i, row in enumerate(table)])
                if turning
                else table
            )
        return self._replace(u=tables[0], y=tables[1])


def read_for(plant: System, source: Source, reading: Mapping[str, Any], new_only: Any) -> Log:
    """`new_only` names the outputs whose repeated values are no readings."""
    inputs, outputs, states = ([name.name for name in names] for names in (plant.inputs, plant.outputs, plant.states))
    given = new_only.replace(",", " ").split() if isinstance(new_only, str) else as_sequence(new_only or ())
    slow = [select(name, plant.outputs, "output").name for name in given]
    log = log_of(source, [*inputs, *outputs], states, reading, not plant.is_discrete, plant.time.name, inputs)
    columns, notes = dict(log.columns), list(log.notes)
    for name in dict.fromkeys(slow):
        known = np.flatnonzero(~np.isnan(values := columns[name].copy()))
        repeated = known[1:][np.diff(values[known]) == 0]
        values[repeated], columns[name] = np.nan, values
        notes.append(f"{name} repeats its value in {counted(repeated.size, 'row')}, which count as empty.")
    return dataclasses.replace(log, columns=columns, notes=tuple(notes))


def signals_of(plant: System, log: Log, values: Point, is_held: bool) -> Signals:
    notes, kept = list(log.notes), None
    inputs, names = [u.name for u in plant.inputs], [name.name for name in (*plant.inputs, *plant.outputs)]
    t, columns = log.t, [log.columns[name] for name in names]
    if plant.sample_time is not None:
        log, period, on_period = _timed(plant, log, value_at(plant.sample_time, values))
        t, columns, kept, on_steps = at_steps(log, period, names)
        notes += on_period + on_steps
    elif plant.sampling is not None and t.size > 1:
        spacing, frame = float(np.median(np.diff(t[:1000]))), value_at(plant.sampling.frame, values)
        if spacing > _OTHER_UNIT * frame:
            notes.append(
                f"Warning: the rows are {spacing:g} apart, but the model reads its outputs every {frame:g}. "
                "If its unit of time is not the log's, give --time-unit."
            )
    for place, period in periods_in(plant, plant.angles, plant.inputs).items():
        if np.isnan(columns[place]).any():
            columns[place] = unwrapped(columns[place], period)
    u, on_inputs = filled_inputs(t, columns[: len(inputs)], inputs, is_held or plant.is_discrete)
    if all(np.isnan(column).all() for column in columns[len(inputs) :]):
        raise InputError(f"{log.source}: the columns of the outputs are empty, so there is nothing to estimate from.")
    return Signals(log, t, np.array(u).reshape(-1, t.size), np.array(columns[len(inputs) :]), kept, notes + on_inputs)


def _timed(plant: System, log: Log, period: float) -> tuple[Log, float, list[str]]:
    """The log of a discrete plant and its sample time, where one of the two takes its times from the other."""
    if not log.has_time:
        return dataclasses.replace(log, t=log.t * period), period, []
    is_free = period == 1 and plant.time not in symbols_in([plant.f, plant.h, plant.noise])
    if is_free and (usual := log.usual_step()) != 1:
        return log, usual, [f"The model has no sample time of its own, so it takes the log's, {usual:g}."]
    return log, period, []
