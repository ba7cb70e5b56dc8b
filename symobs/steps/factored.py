"""A covariance as P = U D U', so that it cannot turn indefinite. U is upper triangular, with ones on its diagonal.

The array `factor` has U above its diagonal, and D on it. No entry of D is zero, so no step needs a branch.
"""

from __future__ import annotations

import numpy as np

from symobs.compile.arrays import Array
from symobs.compile.native.maths import ByPrecision, if_positive, outer, product, sqrt
from symobs.compile.native.records import Known

LEAST_VARIANCE = ByPrecision(1e-200, 1e-30)
# For each row of a covariance, by how much of its variances rounding may have made it indefinite.
ROUNDING = ByPrecision(1.5e-14, 2.5e-7)
# It is added to a pivot that has no unit and may be zero. A pivot near 1 rounds it away. The square of so small a pivot
# scales a variance, so that needs a lower floor than the others.
_NUDGE, _LEAST_SCALED = ByPrecision(3e-18, 2e-8), ByPrecision(1e-290, 1e-37)


def factorise(model: Known, matrix: Array) -> None:
    """Turns the upper triangle of a covariance into its U and D.

    The variances of correlated rows are first raised by their rounding. Otherwise a singular matrix would have pivots
    that are nothing but rounding, and dividing by those can magnify it without bound.
    """
    n = model.n
    floors, column = np.zeros(n), np.zeros(n)
    for j in range(n):
        is_correlated = False
        for i in range(n):
            if (i < j and matrix[i, j] != 0) or (i > j and matrix[j, i] != 0):
                is_correlated = True
        if is_correlated:
            floors[j] = ROUNDING * abs(matrix[j, j])
            matrix[j, j] += (n + 2) * floors[j]
    for j in range(n - 1, -1, -1):
        inverse = 0.0
        if matrix[j, j] != 0:
            matrix[j, j] = max(matrix[j, j], 0.0) + LEAST_VARIANCE
            inverse = if_positive(matrix[j, j] - floors[j], 1 / matrix[j, j], 0.0)
        column[:j] = inverse * matrix[:j, j]
        for i in range(j):
            matrix[i, i:j] -= column[i] * matrix[i:j, j]
        matrix[:j, j] = column[:j]


def keep(model: Known, covariance: Array, factor: Array) -> None:
    """Writes the factors of the covariance."""
    factor[:, :] = covariance
    factorise(model, factor)
    for j in range(model.n):
        factor[j, j] = max(factor[j, j], LEAST_VARIANCE)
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


def write_root(model: Known, factor: Array, root: Array) -> None:
    """Writes the upper triangle of U times the square root of D."""
    for j in range(model.n):
        root[j, j] = sqrt(factor[j, j])
        root[:j, j] = root[j, j] * factor[:j, j]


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
        weights[j], weights[n + j] = factor[j, j], max(noise[j, j], LEAST_VARIANCE)
        table[:j, n + j] = noise[:j, j]
        table[j, n + j] = 1.0
    for j in range(n - 1, -1, -1):
        for k in range(2 * n):
            scaled[k] = weights[k] * table[j, k]
        factor[j, j] = product(table[j, :], scaled)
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
            factor[:j, j], factor[j, j] = moved[:j, j] * (1 / pivot), weights[j] * pivot * pivot + _LEAST_SCALED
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
