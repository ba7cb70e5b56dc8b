"""The Riccati equation of the Kalman filter.

The innovation is y − h(x̂). A and C are the Jacobians of f and h. `joint` is the covariance [R, Zᵀ; Z, W] of the
measurement noise and the process noise. An output whose entry in `y` is NaN did not report. These kernels serve the
filters that integrate P itself. Their measurement update works on a factor S of P = S Sᵀ.

A filter that forgets has the array `forgetting`: how much P or its factor grows, and then 1 over each variance's
ceiling.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import sympy as sp

from symobs.compile.arrays import Array
from symobs.compile.native.maths import ByPrecision, Pattern, isnan, outer, product, sqrt
from symobs.compile.native.records import Known

_ROUNDING: float = ByPrecision(1e-15, 5e-7)
# Beyond this many terms, a product is a loop and not written out.
_MOST_TERMS_WRITTEN_OUT = 200


def structure(a: sp.MatrixBase, c: sp.MatrixBase, joint: sp.MatrixBase, is_sampled: bool) -> dict[str, Any]:
    """What the kernels here know of the model. A filter that `is_sampled` has no readings between its samples."""
    return {
        "n": a.rows,
        "m": c.rows,
        "a_pattern": _pattern(a),
        "c_pattern": _pattern(c),
        "has_cross": any(joint[c.rows :, : c.rows]),
        "is_diagonal": all(i == j for i, j in joint.todok()),
        "is_sampled": is_sampled,
    }


def _pattern(matrix: sp.MatrixBase) -> Pattern:
    if len(matrix.todok()) > _MOST_TERMS_WRITTEN_OUT:
        return None
    return tuple("".join("0" if e == 0 else "1" if e == 1 else "*" for e in row) for row in matrix.tolist())


def cholesky(matrix: Array, first: int, last: int) -> bool:
    """Factors the columns from first up to last in place. Says whether it is a covariance, singular or not."""
    order = len(matrix)
    is_covariance = True
    for j in range(first, last):
        slack = _ROUNDING * order * abs(matrix[j, j])
        matrix[j:, j] -= product(matrix[j:, :j], matrix[j, :j])
        matrix[j, j + 1 :] = 0.0
        if matrix[j, j] < -slack:
            is_covariance = False
        if matrix[j, j] <= slack:
            matrix[j:, j] = 0.0
        else:
            matrix[j, j] = sqrt(matrix[j, j])
            matrix[j + 1 :, j] /= matrix[j, j]
    return is_covariance


def factor_sensor_noise(model: Known, y: Array, joint: Array) -> None:
    """Turns the outputs' columns of the joint covariance of the noises into those of its triangular factor.

    An output that did not report gets unit noise of its own.
    """
    for k in range(model.m):
        if isnan(y[k]):
            if not model.is_diagonal:
                joint[k, :] = 0.0
                joint[:, k] = 0.0
            joint[k, k] = 1.0
    if model.is_diagonal:
        for k in range(model.m):
            if joint[k, k] < 0:
                joint[k, k] = 0.0
            joint[k, k] = sqrt(joint[k, k])
    else:
        cholesky(joint, 0, model.m)


def whiten(model: Known, y: Array, joint: Array, rows: Array) -> None:
    """Scales and mixes the outputs' rows so that their noise is the identity. A missing output's row becomes zero."""
    _, width = rows.shape
    for k in range(model.m):
        if isnan(y[k]):
            rows[k, :] = 0.0
        else:
            if not model.is_diagonal:
                rows[k, :] -= product(joint[k, :k], rows[:k, :width])
            rows[k, :] /= joint[k, k]


def observe(model: Known, y: Array, innovation: Array, c: Array, joint: Array, matrix: Array, seen: Array) -> None:
    """Writes [C * matrix, innovation] for outputs that are scaled to unit noise."""
    seen[:, : model.n] = product(c, matrix, model.c_pattern)
    seen[:, model.n] = innovation
    factor_sensor_noise(model, y, joint)
    whiten(model, y, joint, seen)


def propagate(model: Known, a: Array, joint: Array, p: Array, slope: Array) -> None:
    """Writes A P + P A' + W into slope. That is dP/dt while nothing is measured."""
    m = model.m
    slope[:, :] = product(a, p, model.a_pattern)
    for i in range(model.n):
        slope[i, : i + 1] += slope[: i + 1, i] + joint[m + i, m : m + i + 1]
        slope[:i, i] = slope[i, :i]


def add_riccati(
    model: Known,
    y: Array,
    innovation: Array,
    a: Array,
    c: Array,
    joint: Array,
    p: Array,
    seen: Array,
    rates: Array,
    slope: Array,
) -> None:
    """Adds L * innovation to the estimate's rates, and writes dP/dt = A P + P A' + W - L R L' into slope."""
    n, m = model.n, model.m
    # With the outputs scaled to unit noise, the first columns of seen are the transpose of L = P C' + Z.
    observe(model, y, innovation, c, joint, p, seen)
    if model.has_cross:
        seen[:, :n] += joint[m:, :m].T
    rates[:] += product(seen[:, n], seen[:, :n])
    propagate(model, a, joint, p, slope)
    for i in range(n):
        slope[i, : i + 1] -= product(seen[:, i], seen[:, : i + 1])
        slope[:i, i] = slope[i, :i]


def forgetting_share(model: Known, forgetting: Array, p: Array) -> float:
    """1 while the variances are below their ceilings, and 0 at twice those. So P cannot overflow by forgetting."""
    load = 0.0
    for i in range(model.n):
        load += forgetting[i + 1] * p[i, i]
    return max(0.0, min(1.0, 2 - load))


def add_forgetting(model: Known, forgetting: Array, p: Array, slope: Array) -> None:
    """Adds 2 lambda P to dP/dt."""
    share = forgetting_share(model, forgetting, p)
    slope[:, :] += share * forgetting[0] * p


def keep_positive(model: Known, p: Array) -> None:
    """Where the integrator's error has made the covariance indefinite, raises its variances by just enough."""
    trial = np.zeros((model.n, model.n))
    for i in range(model.n):
        if p[i, i] <= 0:
            p[i, :] = 0.0
            p[:, i] = 0.0
    share = _ROUNDING
    while share < 1:
        trial[:, :] = p
        is_covariance = cholesky(trial, 0, model.n)
        if is_covariance:
            return
        for i in range(model.n):
            p[i, i] *= 1 + share
        share *= 4


def reflect(table: Array, i: int, first: int, last: int, weights: Array) -> None:
    """A Householder reflection that keeps table * table', and clears row i in the columns from first up to last."""
    height, _ = table.shape
    length = table[i, i] * table[i, i] + product(table[i, first:last], table[i, first:last])
    if length == 0:
        return
    side = 1.0
    if table[i, i] > 0:
        side = -1.0
    top = side * sqrt(length)
    lead, scale = table[i, i] - top, 1 / (length - top * table[i, i])
    weights[i + 1 : height] = scale * (
        lead * table[i + 1 :, i] + product(table[i + 1 :, first:last], table[i, first:last])
    )
    table[i + 1 :, i] = side * (table[i + 1 :, i] - lead * weights[i + 1 : height])
    table[i + 1 :, first:last] -= outer(weights[i + 1 : height], table[i, first:last])
    table[i, first:last] = 0.0
    table[i, i] = side * top


def measurement_update(
    model: Known, y: Array, innovation: Array, seen: Array, joint: Array, state: Array, factor: Array
) -> None:
    """[root of R, C S; 0, S] is reflected into [E, 0; K, S+]. The state moves by K inv(E) times the innovation."""
    n, m = model.n, model.m
    table, weights, scaled = np.zeros((m + n, m + n)), np.zeros(m + n), np.zeros(m)
    factor_sensor_noise(model, y, joint)
    table[:m, :m] = joint[:m, :m]
    table[m:, m:] = factor
    for k in range(m):
        if not isnan(y[k]):
            table[k, m:] = seen[k, :]
    for k in range(m):
        reflect(table, k, m, m + n, weights)
        # A reading without noise, of something that is known exactly, tells nothing.
        if not isnan(y[k]) and table[k, k] != 0:
            scaled[k] = (innovation[k] - product(table[k, :k], scaled[:k])) / table[k, k]
    state[:] += product(table[m:, :m], scaled)
    factor[:, :] = table[m:, m:]


def square(model: Known, factor: Array, p: Array) -> None:
    """The covariance P = S S' of the factor S."""
    for i in range(model.n):
        p[i, : i + 1] = product(factor[: i + 1, :], factor[i, :])
        p[:i, i] = p[i, :i]
