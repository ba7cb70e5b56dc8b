"""The fixed step of a continuous observer: how long it may be."""

from __future__ import annotations

import math
import numbers

import numpy as np
import sympy as sp

from symobs.algebra.domain import Point, value_at
from symobs.errors import InputError
from symobs.model.functions import substitute
from symobs.model.validation import symbols_in
from symobs.numeric.functions import NumericFunction
from symobs.numeric.start import default_estimate, known_values
from symobs.observers.observer import Observer
from symobs.observers.poles import pole_values
from symobs.observers.serial.observer import SerialObserver

# The share of the fastest time constant that one step takes unless it is told otherwise.
STEP_SHARE = 0.1
# The classical Runge–Kutta method is stable for |h λ| up to this, in every direction of the left half-plane.
_STABLE, _ACCURATE = 2.6, 1.0


def usual_step(observer: Observer) -> float:
    return float(f"{STEP_SHARE / max(1.0, _speed(observer)):.3g}")


def step_warnings(observer: Observer, step: float | None) -> list[str]:
    if step is None:
        return []
    if not isinstance(step, numbers.Real) or not 0 < step < math.inf:
        raise InputError(f"The step must be a positive number, not {step!r}.")
    if observer.plant.is_discrete or isinstance(observer, SerialObserver):
        raise InputError("This observer takes one step for each sample. Leave the step out.")
    if step * (speed := _speed(observer)) <= _ACCURATE:
        return []
    effect = "may diverge" if step * speed > _STABLE else "is inaccurate"
    return [
        f"Warning: the step {step:g} is too long for a pole of size {speed:.3g}, and the observer {effect}. "
        f"Take at most {_ACCURATE / speed:.2g}, or better {STEP_SHARE / speed:.2g}."
    ]


def _speed(observer: Observer) -> float:
    """The size of the fastest pole. Without poles, it is that of the equations at the first estimate."""
    plant, own = observer.plant, observer.dynamics
    poles = pole_values((*observer.poles, *getattr(observer, "fixed_modes", ())), plant)
    guess = default_estimate(observer)
    if poles or guess is None:
        return max(map(abs, poles), default=0.0)
    setting: Point = known_values(plant) | {plant.time: sp.S.Zero, own.time: sp.S.Zero}
    setting |= dict.fromkeys(own.inputs, sp.S.Zero)
    if not symbols_in(own.f) <= {*setting, *own.states}:
        return 0.0
    state = np.array([value_at(substitute(item, guess), setting) for item in observer.start])
    shifts = 1e-6 * (1 + np.abs(state))
    nearby = state[:, None] + np.diag(shifts)
    rates = NumericFunction(own.f, sp.Dummy(), own.states, setting)
    slopes = (rates(np.zeros(state.size), nearby) - rates(0.0, state)[:, None]) / shifts
    return float(np.abs(np.linalg.eigvals(np.nan_to_num(slopes, posinf=0, neginf=0))).max())
