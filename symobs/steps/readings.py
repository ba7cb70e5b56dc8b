"""What a filter does with the readings of one time: it tests them, is corrected by them, and keeps its constraints.

Its memory has the `innovation` and the `innovation_covariance` C P Cᵀ + R of the last readings. With a gate, `misses`
counts for each output how many of its readings in a row were more than `gate` deviations off.
"""

from __future__ import annotations

import math

import numpy as np

from symobs.compile.arrays import Array
from symobs.compile.native.maths import isnan, product
from symobs.compile.native.records import Known, Memory
from symobs.steps.constraints import keep_bounds, keep_lengths
from symobs.steps.covariance import cholesky, measurement_update, square

# So many readings in a row may be skipped. After that the filter is more likely to be wrong than the sensor.
MOST_SKIPPED = 5.0


def pass_the_gate(model: Known, observer: Memory, y: Array, used: Array) -> None:
    """Copies the readings, with NaN for those that the gate skips."""
    used[:] = y
    if model.has_gate:
        for k in range(model.m):
            if observer.misses[k] > 0 and observer.misses[k] <= MOST_SKIPPED:
                used[k] = math.nan


def take_readings(
    model: Known, observer: Memory, y: Array, innovation: Array, c: Array, joint: Array, state: Array, factor: Array
) -> None:
    """Corrects the state, and the factor S of its covariance."""
    n, m = model.n, model.m
    seen, used, before = np.zeros((m, n)), np.zeros(m), np.zeros(n)
    seen[:, :] = product(c, factor, model.c_pattern)
    observer.innovation[:] = innovation
    observer.innovation_covariance[:, :] = product(seen, seen.T) + joint[:m, :m]
    if model.has_gate:
        for k in range(m):
            if innovation[k] * innovation[k] > observer.gate * observer.gate * observer.innovation_covariance[k, k]:
                observer.misses[k] += 1
            elif not isnan(y[k]):
                observer.misses[k] = 0.0
    pass_the_gate(model, observer, y, used)
    if model.bounds:
        before[:] = state
    measurement_update(model, used, innovation, seen, joint, state, factor)
    if model.spheres:
        keep_lengths(model, observer, state, factor)
    if model.bounds:
        keep_bounds(model, observer, before, state, 1.0)


def correct_covariance(
    model: Known, observer: Memory, y: Array, innovation: Array, c: Array, joint: Array, state: Array, p: Array
) -> None:
    """The same for a filter that keeps the covariance itself."""
    factor = np.zeros((model.n, model.n))
    factor[:, :] = p
    cholesky(factor, 0, model.n)
    take_readings(model, observer, y, innovation, c, joint, state, factor)
    square(model, factor, p)


def renew_copy(model: Known, state: Array, p: Array) -> None:
    """The second half of a smoother's state is a copy of the first, which stays at the time of the last row."""
    half = model.copies
    for i in range(half):
        state[half + i] = state[i]
        for j in range(half):
            p[half + i, j] = p[i, j]
            p[i, half + j] = p[i, j]
            p[half + i, half + j] = p[i, j]
