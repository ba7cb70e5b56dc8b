"""How fast a plant is, and how long a run must be to show its observer at work."""

from __future__ import annotations

import math

import numpy as np
import scipy
import sympy as sp

from symobs.algebra.domain import Point, matrix_at, value_at
from symobs.algebra.jacobian import jacobian
from symobs.analysis.linear.modes import pole_values
from symobs.core.observer import Observer
from symobs.errors import InputError
from symobs.methods.adaptive.design import AdaptiveObserver
from symobs.methods.ekf.filter import ExtendedKalmanFilter
from symobs.methods.high_gain.observer import HighGainObserver
from symobs.methods.serial.design import SerialObserver
from symobs.model.functions import substitute
from symobs.model.system import System
from symobs.model.values import known_values
from symobs.run.start import initial_state

_TIME_CONSTANTS_SHOWN = 20
_FEWEST_SAMPLES, _SAMPLES_TO_ADAPT = 50, 1000
_MOST_PLANT_TIMES = 500


def starting_point(plant: System) -> Point:
    """The parameters, the time, the inputs and the state at which a run starts."""
    setting = known_values(plant) | {plant.time: sp.S.Zero}
    setting |= {u: substitute(plant.signals.get(u, sp.S.Zero), setting) for u in plant.inputs}
    try:
        return setting | initial_state(plant, None, setting)
    except InputError:
        return setting | dict.fromkeys(plant.states, sp.S.One)


def plant_speed(plant: System) -> float:
    """The size of the fastest mode at the start, or 1 where that is zero or not known."""
    tangent = matrix_at(jacobian(plant.f, plant.states), starting_point(plant))
    if not np.isfinite(tangent).all():
        return 1.0
    # Balanced, so that the states' units do not decide what counts as zero.
    balanced = scipy.linalg.matrix_balance(tangent, permute=False)[0]
    speed = float(np.abs(np.linalg.eigvals(balanced)).max())
    is_triangular = not np.tril(tangent, -1).any() or not np.triu(tangent, 1).any()
    return speed if speed > 1e-7 * np.abs(balanced).max() * (not is_triangular) else 1.0


def usual_duration(observer: Observer) -> float:
    """20 of the slowest time constants."""
    plant = observer.plant
    poles, least = pole_values((*observer.poles, *getattr(observer, "fixed_modes", ())), plant), 0.0
    cycle = plant.sampling.frame if plant.sampling else plant.sample_time
    period = None if cycle is None else value_at(cycle, known_values(plant))
    if isinstance(observer, AdaptiveObserver) and period:
        return _SAMPLES_TO_ADAPT * period
    rates = [-pole.real for pole in poles]
    if isinstance(observer, ExtendedKalmanFilter):
        rates, least = [_filter_rate(observer, period)], _FEWEST_SAMPLES * (period or 0)
    elif isinstance(observer, HighGainObserver):
        rates = [rate / 2 for rate in rates]  # its poles repeat, and the plant's terms slow them
    elif period is not None:
        poles += observer.feedback_poles or () if isinstance(observer, SerialObserver) else ()
        rates = [-math.log(max(abs(pole), 1e-9)) / period for pole in poles]
        least = (_FEWEST_SAMPLES if plant.is_discrete else 10) * period
    slowest = min(rates, default=0.0)
    usual = _TIME_CONSTANTS_SHOWN / slowest if 0 < slowest < math.inf else 4 * least or 10.0
    return float(f"{max(usual, least):.1g}") if math.isfinite(least) else 10.0


def _filter_rate(observer: ExtendedKalmanFilter, period: float | None) -> float:
    """Of the slowest mode of the steady filter for the tangent at the start, and no faster than the plant."""
    plant, recursion = observer.plant, observer.recursion
    assert recursion is not None
    point = starting_point(plant)
    point |= {own: point[state] for own, state in zip(observer.dynamics.states, plant.states, strict=True)}
    a, c, w, r = (matrix_at(matrix, point) for matrix in (recursion.A, recursion.C, recursion.W, recursion.R))
    speed = plant_speed(plant)
    if plant.is_discrete and period:
        a, w, speed = (a - np.eye(len(a))) / period, w / period, 0.1 / period
    r = r * (period or 1)
    try:
        gain = scipy.linalg.solve_continuous_are(a.T, c.T, w, r) @ c.T @ np.linalg.inv(r)
        slowest = -float(np.linalg.eigvals(a - gain @ c).real.max())
    except (ValueError, np.linalg.LinAlgError):
        slowest = speed / 5
    return min(speed, max(slowest, speed * _TIME_CONSTANTS_SHOWN / _MOST_PLANT_TIMES))
