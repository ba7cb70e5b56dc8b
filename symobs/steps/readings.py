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


def pass_the_gate(model: Known, observer: Memory, y: Array, variances: Array, used: Array) -> None:
    """Copies the readings, with NaN for those that the gate skips."""
    used[:] = y
    for k in range(model.m):
        if observer.innovation[k] * observer.innovation[k] > observer.gate * observer.gate * variances[k]:
            observer.misses[k] += 1
            if observer.misses[k] <= MOST_SKIPPED:
                used[k] = math.nan
        elif not isnan(y[k]):
            observer.misses[k] = 0.0


def correct_covariance(
    model: Known, observer: Memory, y: Array, innovation: Array, c: Array, joint: Array, state: Array, p: Array
) -> None:
    """For a filter whose covariance is integrated to a tolerance. It is factored for the readings alone."""
    n, m = model.n, model.m
    factor, seen, before = np.zeros((n, n)), np.zeros((m, n)), np.zeros(n)
    used, variances = np.zeros(m), np.zeros(m)
    factor[:, :] = p
    cholesky(factor, 0, n)
    seen[:, :] = product(c, factor, model.c_pattern)
    observer.innovation[:] = innovation
    observer.innovation_covariance[:, :] = product(seen, seen.T) + joint[:m, :m]
    used[:] = y
    if model.has_gate:
        for k in range(m):
            variances[k] = observer.innovation_covariance[k, k]
        pass_the_gate(model, observer, y, variances, used)
    before[:] = state
    measurement_update(model, used, innovation, seen, joint, state, factor)
    if model.spheres:
        keep_lengths(model, observer, state, factor)
    if model.bounds:
        keep_bounds(model, observer, before, state, 1.0)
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
