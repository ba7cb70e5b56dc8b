"""A covariance as P = U D U', so that it cannot turn indefinite. U is upper triangular, with ones on its diagonal.

The array `factor` has U above its diagonal, and D on it. No entry of D is zero, so no step needs a branch.
"""

from __future__ import annotations

import numpy as np

from symobs.compile.arrays import Array
from symobs.compile.native.maths import ByPrecision, outer, product
from symobs.compile.native.records import Known

LEAST_VARIANCE = ByPrecision(1e-200, 1e-30)
_ROUNDING = ByPrecision(2e-16, 1e-7)
# It is added to a pivot that has no unit and may be zero. Any other pivot rounds it away.
_NUDGE = ByPrecision(3e-18, 3e-9)


def factorise(model: Known, matrix: Array) -> None:
    """Turns the upper triangle of a covariance into its U and D. A variance that rounding has eaten stays positive."""
    floors, column = np.zeros(model.n), np.zeros(model.n)
    for j in range(model.n):
        floors[j] = _ROUNDING * abs(matrix[j, j])
    for j in range(model.n - 1, -1, -1):
        if floors[j] != 0:
            matrix[j, j] = max(matrix[j, j], floors[j])
            column[:j] = matrix[:j, j] / (matrix[j, j] + LEAST_VARIANCE)
            for i in range(j):
                matrix[i, i:j] -= column[i] * matrix[i:j, j]
            matrix[:j, j] = column[:j]


def keep(model: Known, covariance: Array, factor: Array) -> None:
    """Writes the factors of the covariance."""
    factor[:, :] = covariance
    factorise(model, factor)
    for j in range(model.n):
        factor[j, j] += LEAST_VARIANCE
        factor[j, :j] = 0.0


def show(model: Known, factor: Array, covariance: Array) -> None:
    """Writes U D U'."""
    scaled = np.zeros(model.n)
    for j in range(model.n):
        for k in range(j + 1, model.n):
            scaled[k] = factor[j, k] * factor[k, k]
        covariance[j, j] = factor[j, j] + product(factor[j, j + 1 :], scaled[j + 1 :])
        covariance[:j, j] = factor[:j, j] * factor[j, j] + product(factor[:j, j + 1 :], scaled[j + 1 :])
        covariance[j, :j] = covariance[:j, j]


def expect(model: Known, factor: Array, c: Array, expected: Array) -> None:
    """Adds C P C' to the upper triangle."""
    seen, scaled = np.zeros((model.m, model.n)), np.zeros(model.n)
    for j in range(model.n):
        seen[:, j] = c[:, j] + product(c[:, :j], factor[:j, j])
    for k in range(model.m):
        for j in range(model.n):
            scaled[j] = factor[j, j] * seen[k, j]
        expected[k, k:] += product(seen[k:, :], scaled)


def absorb(model: Known, factor: Array, row: Array, noise: float, taken: float, gain: Array) -> float:
    """Bierman's update by one reading, if it is taken (1) and not missing (0). Returns the innovation's variance."""
    total = noise + LEAST_VARIANCE
    gain[:] = 0.0
    for j in range(model.n):
        seen = row[j] + product(row[:j], factor[:j, j])
        if seen != 0:
            part, earlier = taken * (factor[j, j] * seen), total
            total = earlier + part * seen
            pull = seen / earlier
            factor[j, j] *= earlier / total
            factor[:j, j], gain[:j] = factor[:j, j] - pull * gain[:j], gain[:j] + part * factor[:j, j]
            gain[j] = part
    gain[:] *= 1 / total
    return total


def move(model: Known, a: Array, factor: Array, moved: Array) -> None:
    """Adds A U to the first columns of moved."""
    for i in range(model.n):
        for k in range(model.n):
            if a[i, k] != 0:
                moved[i, k] += a[i, k]
                moved[i, k + 1 : model.n] += a[i, k] * factor[k, k + 1 :]


def spread(model: Known, a: Array, noise: Array, factor: Array) -> None:
    """P becomes A P A' + W, by Thornton's weighted Gram-Schmidt method. The noise has the factors of W."""
    n = model.n
    table, weights, scaled = np.zeros((n, 2 * n)), np.zeros(2 * n), np.zeros(2 * n)
    move(model, a, factor, table)
    for j in range(n):
        weights[j], weights[n + j] = factor[j, j], noise[j, j]
        table[:j, n + j] = noise[:j, j]
        table[j, n + j] = 1.0
    for j in range(n - 1, -1, -1):
        for k in range(2 * n):
            scaled[k] = weights[k] * table[j, k]
        factor[j, j] = product(table[j, :], scaled) + LEAST_VARIANCE
        factor[:j, j] = product(table[:j, :], scaled) / factor[j, j]
        table[:j, :] -= outer(factor[:j, j], table[j, :])


def spread_sparsely(model: Known, a: Array, noise: Array, factor: Array) -> None:
    """The same for code that is written out. A column of A U that is still triangular needs no work but a scaling."""
    n = model.n
    moved, weights, others = np.zeros((n, n)), factor.diagonal().copy(), []
    move(model, a, factor, moved)
    for j in range(n):
        if moved[j, j] != 0 and not (moved[j + 1 :, j] != 0).any():
            pivot = moved[j, j] + _NUDGE
            factor[:j, j], factor[j, j] = moved[:j, j] * (1 / pivot), weights[j] * pivot * pivot + LEAST_VARIANCE
        else:
            factor[:j, j], factor[j, j] = 0.0, LEAST_VARIANCE
            others.append(j)
    for j in others:
        add_column(factor, moved[:, j], weights[j])
    for j in range(n):
        add_column(factor, np.append(noise[:j, j], 1.0), noise[j, j])


def add_column(factor: Array, column: Array, weight: float) -> None:
    """Adds weight * column * column' to P, by Gentleman's rotations without square roots."""
    for j in range(len(column) - 1, -1, -1):
        if column[j] != 0 and weight != 0:
            scaled, old = weight * column[j], factor[:j, j].copy()
            total = factor[j, j] + scaled * column[j]
            kept = factor[j, j] / total
            factor[:j, j], factor[j, j] = kept * old + scaled / total * column[:j], total
            column[:j] -= column[j] * old
            weight *= kept
