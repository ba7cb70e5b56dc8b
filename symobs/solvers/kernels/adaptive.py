"""The two-stage adaptive observer, one sample after another.

Each fit keeps the triangular factor [R z] of its least-squares problem and turns new rows into it by rotations. So it
never forms a covariance, and stays sound over any number of samples.
"""

from __future__ import annotations

from symobs.compile.arrays import Array
from symobs.compile.native.maths import isnan, sqrt


def _rotate_in(factor: Array, size: int, row: Array, first: int) -> None:
    for j in range(first, size):
        if row[j] != 0:
            length = sqrt(factor[j, j] ** 2 + row[j] ** 2)
            cosine, sine = factor[j, j] / length, row[j] / length
            factor[j, j] = length
            for k in range(j + 1, size + 1):
                factor[j, k], row[k] = cosine * factor[j, k] + sine * row[k], cosine * row[k] - sine * factor[j, k]


def _fit(factor: Array, size: int, row: Array, solution: Array, forgetting: float, prior: float, turn: int) -> None:
    """`row` holds the regressors and then the target."""
    if forgetting < 1:
        root = sqrt(forgetting)
        for j in range(size):
            for k in range(j, size + 1):
                factor[j, k] *= root
    _rotate_in(factor, size, row, 0)
    if forgetting < 1:
        # What is forgotten of the first covariance is given back, so that it cannot wind up while the input rests.
        place = turn % size
        for k in range(size):
            row[k] = 0.0
        row[place] = prior * sqrt(size * (1 - forgetting))
        row[size] = row[place] * solution[place]
        _rotate_in(factor, size, row, place)
    for j in range(size - 1, -1, -1):
        total = factor[j, size]
        for k in range(j + 1, size):
            total -= factor[j, k] * solution[k]
        solution[j] = total / factor[j, j]


def adapt(
    n: int,
    taps: int,
    f: Array,
    filters: Array,
    past: Array,
    first: Array,
    response: Array,
    second: Array,
    p: Array,
    row: Array,
    u: Array,
    y: Array,
    out: Array,
    forgetting: float,
    prior: float,
    count: int,
) -> int:
    """`filters` is [S, Fᵏ x̂(0)], and `count` the samples so far. Each row of `out` gets x̂, â and b̂."""
    for k in range(u.size):
        target = y[k]
        if taps:
            if not isnan(target):
                for j in range(taps):
                    row[j] = past[j]
                row[taps] = target
                _fit(first, taps, row, response, forgetting, prior, count + k)
            target = 0.0
            for j in range(taps - 1, -1, -1):
                target += response[j] * past[j]
                past[j] = past[j - 1] if j else u[k]
        if not isnan(target):
            for j in range(2 * n):
                row[j] = filters[0, j]
            row[2 * n] = target - filters[0, 2 * n]
            _fit(second, 2 * n, row, p, forgetting, prior, count + k)
        for i in range(n):
            total = filters[i, 2 * n]
            for j in range(2 * n):
                total += filters[i, j] * p[j]
            out[k, i], out[k, n + i], out[k, 2 * n + i] = total, p[i] + f[i], p[n + i]
        for j in range(2 * n + 1):
            top = filters[0, j]
            for i in range(n):
                filters[i, j] = f[i] * top + (filters[i + 1, j] if i + 1 < n else 0.0)
        for i in range(n):
            filters[i, i] += out[k, 0] if isnan(target) else target
            filters[i, n + i] += u[k]
    return 0
