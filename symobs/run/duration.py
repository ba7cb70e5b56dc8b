"""How fast a plant is, and how long a run must be to show its observer at work."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import scipy
from numpy.typing import NDArray

from symobs.algebra.domain import matrix_at, value_at
from symobs.algebra.jacobian import jacobian
from symobs.analysis.linear.poles import pole_values
from symobs.compile.arrays import Array
from symobs.core.observer import Observer
from symobs.model.system import System
from symobs.model.values import known_values
from symobs.run.start import starting_point

TIME_CONSTANTS_SHOWN = 20
FEWEST_SAMPLES, _FEWEST_FRAMES = 50, 10


def plant_speed(plant: System) -> float:
    """The size of the fastest mode at the start, or 1 where that is zero or not known."""
    tangent = matrix_at(jacobian(plant.f, plant.states), starting_point(plant))
    return float(np.abs(nonzero_modes(tangent)).max(initial=0)) or 1.0


def nonzero_modes(tangent: Array) -> NDArray[np.complex128]:
    """The eigenvalues that are more than rounding. There are none if an entry is not finite."""
    if not np.isfinite(tangent).all():
        return np.empty(0, complex)
    # Balanced, so that the states' units do not decide what counts as zero.
    balanced = scipy.linalg.matrix_balance(tangent, permute=False)[0]
    modes = np.linalg.eigvals(balanced).astype(complex)
    is_triangular = not np.tril(tangent, -1).any() or not np.triu(tangent, 1).any()
    return modes[np.abs(modes) > 1e-7 * np.abs(balanced).max() * (not is_triangular)]


def cycle_time(plant: System) -> float | None:
    """The sample time or the frame's length, or None for outputs that are known at all times."""
    cycle = plant.sampling.frame if plant.sampling else plant.sample_time
    return None if cycle is None else value_at(cycle, known_values(plant))


def usual_duration(observer: Observer) -> float:
    """The length of a run that shows the observer at work."""
    return observer._duration() or duration_of_poles(observer.plant, pole_values(observer._modes(), observer.plant))


def duration_of_poles(plant: System, poles: Sequence[complex]) -> float:
    """The poles of a discrete or sampled plant are those of one cycle."""
    if (period := cycle_time(plant)) is None:
        return duration_of_rates([-pole.real for pole in poles])
    least = (FEWEST_SAMPLES if plant.is_discrete else _FEWEST_FRAMES) * period
    return duration_of_rates([-math.log(max(abs(pole), 1e-9)) / period for pole in poles], least)


def duration_of_rates(decay_rates: Sequence[float], least: float = 0.0) -> float:
    """20 time constants of the slowest decay, and no less than `least`."""
    slowest = min(decay_rates, default=0.0)
    usual = TIME_CONSTANTS_SHOWN / slowest if 0 < slowest < math.inf else 4 * least or 10.0
    return float(f"{max(usual, least):.1g}") if math.isfinite(least) else 10.0
