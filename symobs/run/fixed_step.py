"""The fixed step of a continuous observer: how long it may be."""

from __future__ import annotations

import math
import numbers

import numpy as np
import sympy as sp

from symobs.algebra.domain import Point, value_at
from symobs.analysis.linear.poles import pole_values
from symobs.compile.functions import NumericFunction
from symobs.core.observer import Observer
from symobs.errors import InputError
from symobs.model.coercion import decimal
from symobs.model.validation import symbols_in
from symobs.model.values import known_values
from symobs.run.start import default_estimate
from symobs.steps.runge_kutta import STEP_SHARE
from symobs.steps.step import Style

# The classical Runge–Kutta method is stable for |h λ| up to this, in every direction of the left half-plane.
_STABLE, _ACCURATE = 2.6, 1.0


def usual_step(observer: Observer) -> float:
    return float(f"{STEP_SHARE / max(1.0, _speed(observer)):.3g}")


def step_warnings(observer: Observer, step: float | None) -> list[str]:
    """Check the user's step. What is returned follows the word "Warning"."""
    if step is None:
        return []
    if isinstance(step, bool) or not isinstance(step, numbers.Real) or not 0 < step < math.inf:
        raise InputError(f"The step must be a positive number, not {step!r}.")
    if observer.plant.is_discrete or observer._frames():
        raise InputError("This observer takes one step for each sample. Leave the step out.")
    step = float(step)
    if step * (speed := _speed(observer)) <= _ACCURATE:
        return []
    if observer._step(Style()).known.get("is_exact"):  # It takes no Runge–Kutta steps.
        return []
    effect = "may diverge" if step * speed > _STABLE else "is inaccurate"
    return [
        f"the step {step:g} is too long for a pole of size {speed:.3g}, and the observer {effect}. "
        f"Take at most {_ACCURATE / speed:.2g}, or better {STEP_SHARE / speed:.2g}."
    ]


def _speed(observer: Observer) -> float:
    """The size of the fastest pole, or of the fastest mode of the equations where that is clearly more."""
    poles = pole_values(observer._modes(), observer.plant)
    designed, found = max(map(abs, poles), default=0.0), _speed_at_the_start(observer)
    # Differences blur a repeated pole, so they count only where they tell something new.
    return found if found > 1.5 * designed else designed


def _speed_at_the_start(observer: Observer) -> float:
    plant, own, guess = observer.plant, observer.dynamics, default_estimate(observer)
    setting: Point = known_values(plant) | {plant.time: sp.S.Zero, own.time: sp.S.Zero}
    setting |= dict.fromkeys((*own.inputs, *(observer.recursion.gains if observer.recursion else ())), sp.S.Zero)
    if guess is None or not symbols_in(own.f) <= {*setting, *own.states}:
        return 0.0
    point = setting | guess
    state, readings = (np.array([_value_or_zero(item, point) for item in items]) for items in (observer.start, plant.h))
    setting |= {output: decimal(float(value)) for output, value in zip(plant.outputs, readings, strict=True)}
    shifts = 1e-6 * (1 + np.abs(state))
    nearby = state[:, None] + np.diag(shifts)
    rates = NumericFunction(own.f, sp.Dummy(), own.states, setting)
    with np.errstate(all="ignore"):
        slopes = (rates(np.zeros(state.size), nearby) - rates(0.0, state)[:, None]) / shifts
    speed = float(np.abs(np.linalg.eigvals(np.nan_to_num(slopes, posinf=0, neginf=0))).max())
    # A covariance has the sums of two modes as its own.
    return 2 * speed if observer.recursion else speed


def _value_or_zero(expression: sp.Expr, point: Point) -> float:
    value = value_at(expression, point) if expression.free_symbols <= point.keys() else 0.0
    return value if math.isfinite(value) else 0.0
