"""Trying an observer on the model's own run: its initial state and its signals, without noise."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np

from symobs.algebra.domain import value_at
from symobs.compile.arrays import Array
from symobs.core.note import note_of
from symobs.core.observer import Observer, with_notes
from symobs.errors import DesignError, InputError, TimeLimitError
from symobs.limits import Deadline
from symobs.model.coercion import decimal
from symobs.model.system import System
from symobs.run.duration import usual_duration
from symobs.run.result import Run
from symobs.run.simulation.simulate import simulate
from symobs.run.start import is_regular, starting_point

# In steps times the size of the equations.
_MOST_STEPS = 1e7
_SAMPLES = 201
_USUAL_DURATIONS, _SETTLED = 2, 1e-3
_NEARER = (0.2, 0.05)


@dataclass(frozen=True)
class Trial:
    """How a trial run went, and the `reason` where it did not converge.

    A run that "fails" reaches its end with too large an error, and one that "breaks" does not reach it. One that is
    "outside" has left the observer's region, which no tuning mends. A "slow" one takes too long to show anything, and
    an "untried" one could not be made, as without a parameter's value.
    """

    outcome: Literal["converges", "untried", "slow", "fails", "breaks", "outside"]
    reason: str = ""

    @property
    def may_be_mended(self) -> bool:
        return self.outcome in ("fails", "breaks")

    @property
    def has_failed(self) -> bool:
        return self.may_be_mended or self.outcome == "outside"

    def refusal(self) -> DesignError:
        """The error with which "auto" passes the observer over."""
        fault = "fails" if self.has_failed else "is not confirmed"
        return DesignError(f"It exists, but {fault} on the model's own run. {self.reason}")


_SLOW = Trial("slow", "The run takes too long to show whether the error decays.")


def trial_length(observer: Observer) -> float:
    """A trial lasts at least as long as `simulate` does by default, unless the observer is far faster than that."""
    usual = _USUAL_DURATIONS * usual_duration(observer)
    return usual if usual < 1 else max(usual, 10.0)


def tried(observer: Observer, length: float, deadline: Deadline) -> Trial:
    if deadline.remaining <= 0:
        return _SLOW
    try:
        both = _run(observer, length, deadline)
        stop = note_of(both.message)
        assert stop is not None
        if stop.code == "left-region":
            return Trial("outside", stop.statement)
        if stop.code == "time-limit":
            return Trial("converges") if _has_settled(both) else _SLOW
        if stop.code != "completed":
            alone = _run(observer.plant, length, deadline)
            if alone.status != "completed" and both.t[-1] > 0.8 * alone.t[-1]:
                return Trial("untried")
            return Trial("breaks", stop.statement)
    except InputError as error:
        if (refusal := note_of(error)) is None or refusal.code != "no-start":
            return Trial("untried")
        is_inside = is_regular(observer.plant, observer, starting_point(observer.plant))
        return Trial("breaks" if is_inside else "outside", refusal.statement)
    except TimeLimitError:
        return _SLOW
    if _has_settled(both):
        return Trial("converges")
    return Trial("fails", f"The error is still {_errors(both)[:, -1].max():.2g} at t = {length:g}.")


def started_nearer(observer: Observer) -> Iterator[Observer]:
    """The observer with first estimates ever nearer to the initial state, for the states that the model gives none for.

    The usual first estimate is zero or a small number, which may be nowhere near a plant in physical units.
    """
    plant, point = observer.plant, starting_point(observer.plant)
    truth = {x: value_at(point[x], {}) for x in plant.states if x not in plant.estimate}
    if not any(truth.values()) or not np.isfinite(list(truth.values())).all():
        return
    for gap in _NEARER:
        guess = {x: decimal(float(f"{(1 - gap) * value:.3g}")) for x, value in truth.items()}
        if is_regular(plant, observer, point | guess):
            values = ", ".join(f"{x} = {float(value):g}" for x, value in guess.items())
            yield with_notes(
                dataclasses.replace(observer, plant=dataclasses.replace(plant, estimate={**plant.estimate, **guess})),
                f"It does not converge from the usual first estimate, so that is put {100 * gap:g} % from the initial "
                f"state: {values}. Give your own with 'estimate'.",
            )


def _run(subject: Observer | System, length: float, deadline: Deadline) -> Run:
    """It is cut short by its steps, so that a busy machine comes to the same choice."""
    times = np.linspace(0, length, _SAMPLES)
    return simulate(subject, times=times, rtol=1e-7, time_limit=deadline.with_steps(_MOST_STEPS))


def _errors(run: Run) -> Array:
    return np.nan_to_num(np.abs(np.asarray(run.error)), nan=np.inf, posinf=np.inf)


def _has_settled(run: Run) -> bool:
    errors = _errors(run)
    scales = np.abs(run.x).max(axis=1) + errors[:, 0] + 1e-9 * np.abs(run.x).max()
    return bool((errors[:, -max(2, run.t.size // 10) :] <= _SETTLED * scales[:, None]).all())


def started_like(observer: Observer, start: Observer, usual: Observer) -> Observer:
    """The observer with the first estimate of `start`, and its notes on how that differs from the usual one."""
    return with_notes(dataclasses.replace(observer, plant=start.plant), *start.notes[len(usual.notes) :])
