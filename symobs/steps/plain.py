"""A covariance as it is, in the conventional filter. The array `factor` has its upper triangle.

These kernels take the same arguments as those of `factored`.
"""

from __future__ import annotations

import math

import numpy as np

from symobs.compile.arrays import Array
from symobs.compile.native.maths import if_positive, product
from symobs.compile.native.records import Known
from symobs.steps.factored import LEAST_VARIANCE


def keep(model: Known, covariance: Array, factor: Array) -> None:
    """Copies the upper triangle."""
    for i in range(model.n):
        factor[i, :i] = 0.0
        factor[i, i:] = covariance[i, i:]


def show(model: Known, factor: Array, covariance: Array) -> None:
    """Writes both triangles."""
    for i in range(model.n):
        covariance[i, i:] = factor[i, i:]
        covariance[i:, i] = factor[i, i:]


def times_covariance(model: Known, factor: Array, row: Array, found: Array) -> None:
    """Writes P * row."""
    found[:] = 0.0
    for j in range(model.n):
        if row[j] != 0:
            found[:j] += row[j] * factor[:j, j]
            found[j:] += row[j] * factor[j, j:]


def expect(model: Known, factor: Array, c: Array, expected: Array) -> None:
    """Adds C P C' to the upper triangle."""
    row, seen = np.zeros(model.n), np.zeros(model.n)
    for k in range(model.m):
        row[:] = c[k, :]
        times_covariance(model, factor, row, seen)
        expected[k, k:] += product(c[k:, :], seen)


def absorb(model: Known, factor: Array, row: Array, noise: float, taken: float, gain: Array) -> float:
    """The update by one reading, if it is taken (1) and not missing (0). Returns the innovation's variance."""
    seen = np.zeros(model.n)
    times_covariance(model, factor, row, seen)
    total = noise + LEAST_VARIANCE + product(row, seen)
    # Where rounding has made P indefinite, the filter is lost.
    share = taken / if_positive(total, total, math.nan)
    gain[:] = share * seen
    for i in range(model.n):
        factor[i, i:] -= gain[i] * seen[i:]
    return total


def spread(model: Known, a: Array, noise: Array, factor: Array) -> None:
    """P becomes A P A' + W."""
    n = model.n
    row, found, moved = np.zeros(n), np.zeros(n), np.zeros((n, n))
    for i in range(n):
        row[:] = a[i, :]
        times_covariance(model, factor, row, found)
        moved[i, :] = found
    for i in range(n):
        factor[i, i:] = noise[i, i:] + product(a[i:, :], moved[i, :])
