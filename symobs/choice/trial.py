"""Trying an observer on the model's own run: its initial state and its signals, without noise."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np

from symobs.errors import InputError, TimeLimitError
from symobs.limits import Deadline
from symobs.model.system import System
from symobs.numeric.guards import LEFT_THE_REGION, NO_START
from symobs.numeric.horizon import horizon
from symobs.numeric.run import Run
from symobs.numeric.simulation import simulate
from symobs.observers.observer import Observer

_SECONDS, _SAMPLES = 5.0, 201
_HORIZONS, _SETTLED = 2, 1e-3


@dataclass(frozen=True)
class Trial:
    """A run is "untried" where it says nothing, as without a value. No tuning mends one that is "outside"."""

    outcome: Literal["converges", "untried", "fails", "outside"]
    reason: str = ""

    @property
    def has_failed(self) -> bool:
        return self.outcome in ("fails", "outside")


def trial_length(observer: Observer) -> float:
    """It covers the default of `simulate`, unless the observer is far faster than that."""
    usual = _HORIZONS * horizon(observer)
    return usual if usual < 1 else max(usual, 10.0)


def tried(observer: Observer, length: float, deadline: Deadline) -> Trial:
    def run(subject: Observer | System) -> Run:
        seconds = max(1e-3, min(_SECONDS, deadline.remaining))
        return simulate(subject, times=np.linspace(0, length, _SAMPLES), rtol=1e-7, time_limit=seconds)

    try:
        both = run(observer)
        if LEFT_THE_REGION in both.message:
            return Trial("outside", both.message)
        if both.status != "completed":
            alone = run(observer.plant)
            is_of_the_plant = alone.status != "completed" and both.t[-1] > 0.8 * alone.t[-1]
            return (
                Trial("untried")
                if is_of_the_plant
                else Trial("fails", both.message.partition(". ")[0].rstrip(".") + ".")
            )
    except InputError as error:
        return Trial("outside", str(error).partition(" Change")[0]) if NO_START in str(error) else Trial("untried")
    except TimeLimitError:
        return Trial("untried")
    errors = np.nan_to_num(np.abs(both.x - np.asarray(both.estimate)), nan=np.inf, posinf=np.inf)
    scales = np.abs(both.x).max(axis=1) + errors[:, 0] + 1e-9 * np.abs(both.x).max()
    if (errors[:, -_SAMPLES // 10 :] <= _SETTLED * scales[:, None]).all():
        return Trial("converges")
    return Trial("fails", f"The error is still {errors[:, -1].max():.2g} at t = {length:g}.")
