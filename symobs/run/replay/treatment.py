"""The gate and the smoother: which filter runs for them, and what is said of the readings that were skipped."""

from __future__ import annotations

import dataclasses
import numbers
from collections.abc import Iterator
from typing import Any

import numpy as np

from symobs.compile.arrays import Array
from symobs.core.note import Note
from symobs.core.observer import Observer
from symobs.core.plain_filter import plain_filter, reading_by_reading
from symobs.errors import InputError
from symobs.logs.log import Log
from symobs.model.names import counted
from symobs.model.system import System
from symobs.run.consistency import Place
from symobs.run.replay.alignment import stride
from symobs.run.result import Run
from symobs.steps.readings import MOST_SKIPPED


def require_treatable(observer: Observer, gate: Any, smooth: bool) -> None:
    if gate is not None and (
        isinstance(gate, bool) or not isinstance(gate, numbers.Real) or not 0 < float(gate) < np.inf
    ):
        raise InputError(f"The gate is a positive number of standard deviations, such as 5, not {gate!r}.")
    has_covariance = observer.recursion is not None or observer._settled_covariance() is not None
    is_smoothable = has_covariance and (observer.recursion is None or observer._projects_its_state())
    if (gate is not None and not has_covariance) or (smooth and not is_smoothable):
        raise InputError(
            f"{'The smoother' if smooth else 'The gate'} needs the covariance of a Kalman filter, which the method "
            f"'{observer.method}' does not give. Use the method 'kalman' or 'ekf'."
        )
    if gate is not None and observer.recursion is not None and observer._needs_every_reading():
        raise InputError("This observer cannot go without a reading, so it has no gate. Use the method 'ekf'.")


def with_varying_gain(observer: Observer) -> Observer:
    """The filter itself, or for Kalman gains that are fixed, the filter of the same noise whose gain varies."""
    start = None if observer.recursion is not None else observer._settled_covariance()
    return observer if start is None else plain_filter(observer.plant, start)


def sensor_spacings(plant: System, log: Log) -> list[float]:
    return [log.usual_step() * stride(log.columns[y.name]) for y in plant.outputs]


def treated(observer: Observer, log: Log, gate: float | None, smooth: bool) -> tuple[Observer, list[str]]:
    """The filter that serves for the gate and the smoother, and notes on how it differs from the observer."""
    if gate is None and not smooth:
        return observer, []
    notes = ["For this the filter's gain varies, and is not the steady one."] * (observer.recursion is None)
    found, plant = with_varying_gain(observer), observer.plant
    if gate is None:
        return found, notes
    if not plant.is_discrete and plant.sampling is None:
        found = reading_by_reading(found, sensor_spacings(plant, log))
        notes.append("For the gate the filter takes each reading by itself, with R over that sensor's spacing.")
    assert found.recursion is not None
    return dataclasses.replace(found, recursion=dataclasses.replace(found.recursion, gate=float(gate))), notes


def skipped_readings(innovation: Array, misses: Array) -> Any:
    return ~np.isnan(innovation) & (misses > 0) & (misses <= MOST_SKIPPED)


def on_the_gate(run: Run, misses: Array, place: Place) -> Iterator[str]:
    for name, is_skipped, counts in zip(run.system.outputs, run.skipped, misses, strict=True):
        if count := int(is_skipped.sum()):
            yield (
                f"The gate skipped {counted(count, 'reading')} of {name}, the first {place(int(is_skipped.argmax()))}."
            )
        if (is_open := counts > MOST_SKIPPED).any():
            statement = (
                f"Warning: {name} was beyond the gate {MOST_SKIPPED:g} times in a row, "
                "so its readings were taken again "
                f"{place(int(is_open.argmax()))}."
            )
            yield Note("inconsistent", statement, "The plant has likely jumped, or the gate is too narrow for this R.")
    if not run.skipped.any():
        yield "The gate skipped no reading."
