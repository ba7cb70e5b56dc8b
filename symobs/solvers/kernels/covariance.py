"""The covariance recursions of the Kalman filter. Matrices lie row by row in flat arrays.

`parts` is what the right-hand side wrote: the innovation, A, C and the joint covariance of the noises. An output whose
innovation is NaN did not report. The discrete filter keeps a factor S of P = S Sᵀ, so P cannot turn indefinite.
"""

from __future__ import annotations

import numpy as np

from symobs.compile.arrays import Array
from symobs.compile.native.maths import isnan, sqrt
from symobs.solvers.kernels.shape import copy

_ROUNDING = 1e-15


def cholesky(matrix: Array, size: int, columns: int) -> bool:
    """Factor the first columns in place, below the diagonal. False if a pivot was negative; that column is zero."""
    is_sound = True
    for j in range(columns):
        pivot = matrix[j * size + j]
        slack = _ROUNDING * size * abs(pivot)
        for k in range(j):
            pivot -= matrix[j * size + k] ** 2
        is_sound = is_sound and not pivot < -slack
        root = sqrt(pivot) if pivot > slack else 0.0
        matrix[j * size + j] = root
        for i in range(j + 1, size):
            total = matrix[i * size + j]
            for k in range(j):
                total -= matrix[i * size + k] * matrix[j * size + k]
            matrix[i * size + j] = total / root if total != 0 and root != 0 else 0.0
            matrix[j * size + i] = 0.0
    return is_sound


def whiten(parts: Array, n: int, m: int, columns: int) -> None:
    """Factor the joint noise, and scale the innovation and C so that the measurement noise is the identity."""
    c, joint, size = parts[m + n * n :], parts[m + n * n + m * n :], m + n
    for i in range(m):
        if isnan(parts[i]):
            for j in range(size):
                joint[i * size + j] = joint[j * size + i] = 0.0
            for j in range(n):
                c[i * n + j] = 0.0
            parts[i], joint[i * size + i] = 0.0, 1.0
    cholesky(joint, size, columns)
    for i in range(m):
        for k in range(i):
            parts[i] -= joint[i * size + k] * parts[k]
            for j in range(n):
                c[i * n + j] -= joint[i * size + k] * c[k * n + j]
        parts[i] /= joint[i * size + i]
        for j in range(n):
            c[i * n + j] /= joint[i * size + i]


def add_riccati(p: Array, parts: Array, n: int, m: int, rates: Array) -> None:
    """Add L e to the estimate's n rates, and write P' = A P + P Aᵀ + W − L R Lᵀ after them."""
    whiten(parts, n, m, m)
    a, c, joint, size = parts[m:], parts[m + n * n :], parts[m + n * n + m * n :], m + n
    for i in range(n):
        for k in range(m):
            for j in range(n):
                joint[(m + i) * size + k] += p[i * n + j] * c[k * n + j]
            rates[i] += joint[(m + i) * size + k] * parts[k]
        for j in range(i + 1):
            total = joint[(m + i) * size + m + j]
            for k in range(n):
                total += a[i * n + k] * p[j * n + k] + a[j * n + k] * p[i * n + k]
            for k in range(m):
                total -= joint[(m + i) * size + k] * joint[(m + j) * size + k]
            rates[n + i * n + j] = rates[n + j * n + i] = total


def keep_positive(p: Array, n: int, work: Array) -> None:
    """Where the integrator's error has made P indefinite, raise its variances by just enough."""
    for i in range(n):
        if p[i * n + i] <= 0:
            for j in range(n):
                p[i * n + j] = p[j * n + i] = 0.0
    share = _ROUNDING
    while share < 1:
        copy(n * n, p, work)
        if cholesky(work, n, n):
            return
        for i in range(n):
            p[i * n + i] *= 1 + share
        share *= 4


def _triangularise(table: Array, rows: int, height: int, first: int, last: int, growth: int) -> None:
    """Reflect the columns until the first rows are zero above the diagonal. That keeps table · tableᵀ.

    Right of its diagonal, row i has entries in the columns from `first` up to `last` + `growth` · i alone.
    """
    for i in range(rows):
        start, stop, length = max(first, i + 1), last + growth * i, table[i, i] ** 2
        for j in range(start, stop):
            length += table[i, j] ** 2
        if length == 0:
            continue
        top = -sqrt(length) if table[i, i] > 0 else sqrt(length)
        scale, lead, side = 1 / (length - top * table[i, i]), table[i, i] - top, -1.0 if top < 0 else 1.0
        for k in range(i + 1, height):
            total = table[k, i] * lead
            for j in range(start, stop):
                total += table[k, j] * table[i, j]
            total *= scale
            table[k, i] = side * (table[k, i] - total * lead)
            for j in range(start, stop):
                table[k, j] -= total * table[i, j]
        for j in range(start, stop):
            table[i, j] = 0.0
        table[i, i] = abs(top)


def correct(estimate: Array, s: Array, parts: Array, n: int, m: int, table: Array) -> None:
    """The measurement update: [I, C S; 0, S] is reflected into [E, 0; K, S⁺], and the estimate moves by K E⁻¹ e."""
    whiten(parts, n, m, m)
    c = parts[m + n * n :]
    for i in range(m + n):
        for j in range(m):
            table[i, j] = 1.0 if i == j else 0.0
        for j in range(n):
            total = 0.0 if i < m else s[(i - m) * n + j]
            for k in range(n if i < m else 0):
                total += c[i * n + k] * s[k * n + j]
            table[i, m + j] = total
    _triangularise(table, m, m + n, m, m + n, 0)
    for i in range(m):
        for k in range(i):
            parts[i] -= table[i, k] * parts[k]
        parts[i] /= table[i, i]
    for i in range(n):
        for k in range(m):
            estimate[i] += table[m + i, k] * parts[k]
        for j in range(n):
            s[i * n + j] = table[m + i, m + j]


def predict(following: Array, s: Array, parts: Array, n: int, m: int, table: Array) -> None:
    """The time update, with `parts` taken at the corrected estimate. What the sensor shows of the noise is added."""
    whiten(parts, n, m, m + n)
    a, c, joint, size = parts[m:], parts[m + n * n :], parts[m + n * n + m * n :], m + n
    for i in range(n):
        for k in range(m):
            share = joint[(m + i) * size + k]
            if share != 0:
                following[i] += share * parts[k]
                for j in range(n):
                    a[i * n + j] -= share * c[k * n + j]
    spread(s, a, joint[m * size + m :], size, n, table)


def spread(s: Array, a: Array, root: Array, stride: int, n: int, table: Array) -> None:
    """S becomes the factor of A S Sᵀ Aᵀ + W, where W has the triangular factor `root`, with rows `stride` apart."""
    for i in range(n):
        for j in range(n):
            total = 0.0
            for k in range(n):
                total += a[i * n + k] * s[k * n + j]
            table[i, j], table[i, n + j] = total, root[i * stride + j]
    _triangularise(table, n, n, 0, n + 1, 1)
    for i in range(n):
        for j in range(n):
            s[i * n + j] = table[i, j]


def correct_covariance(estimate: Array, p: Array, parts: Array, n: int, m: int) -> None:
    """The measurement update of a filter that keeps P itself."""
    s, table = np.zeros(n * n), np.zeros((m + n, m + n))
    copy(n * n, p, s)
    cholesky(s, n, n)
    correct(estimate, s, parts, n, m, table)
    square(s, n, p)


def square(s: Array, n: int, p: Array) -> None:
    """P = S Sᵀ."""
    for i in range(n):
        for j in range(i + 1):
            total = 0.0
            for k in range(n):
                total += s[i * n + k] * s[j * n + k]
            p[i * n + j] = p[j * n + i] = total
