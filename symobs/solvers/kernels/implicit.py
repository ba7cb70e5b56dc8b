"""One step of the Radau IIA method of order 9, for stiff systems.

The stages Z solve A⁻¹ Z / h = f(t + c h, x + Z). In the eigenvectors of A⁻¹, Newton's matrix falls into one block
λ / h − J for each eigenvalue, and a conjugate pair needs one of them. Complex numbers lie in two rows.
"""

from __future__ import annotations

import math

import numpy as np

from symobs.compile.arrays import Array, Function
from symobs.compile.native.maths import isfinite, sqrt
from symobs.solvers.kernels.shape import Shape, copy
from symobs.solvers.kernels.sliding import rates_at
from symobs.solvers.kernels.stepper import greatest, interpolate, tolerance
from symobs.solvers.kernels.tableau import BACK, FIT, FORTH, INVERSE, MODES, POINTS, PROBES, SLOPES_AT_PROBES

_STAGES, _BLOCKS = len(POINTS), len(MODES)
_MOST_ITERATIONS, _CONVERGED = 10, 0.01


def find_jacobian(
    rhs: Function,
    slopes: Function,
    shape: Shape,
    t: float,
    state: Array,
    parameters: Array,
    own: Array,
    jacobian: Array,
) -> float:
    """Returns its largest row sum. It is exact, but taken by differences beside a covariance or a jump."""
    size, norm = shape.size, 0.0
    if shape.needs_differences:
        moved, row, rates = np.zeros(size), np.zeros(shape.width), np.zeros(shape.width)
        rates_at(rhs, shape, t, state, parameters, rates)
        copy(size, state, moved)
        for j in range(size):
            shift = 1e-8 * (abs(state[j]) + 1e-4 * (1.0 if j < shape.plain else greatest(state, shape.plain, size)))
            moved[j] += shift
            rates_at(rhs, shape, t, moved, parameters, row)
            moved[j] = state[j]
            for i in range(size):
                jacobian[i * size + j] = (row[i] - rates[i]) / shift
    else:
        copy(shape.slots + shape.switches, parameters, own)
        slopes(t, state, own, jacobian)
    for i in range(size):
        total = 0.0
        for j in range(i * size, i * size + size):
            jacobian[j] = jacobian[j] if isfinite(jacobian[j]) else 0.0
            total += abs(jacobian[j])
        norm = max(norm, total)
    return norm


def _factor(size: int, real: Array, imaginary: Array, pivots: Array) -> None:
    """L U in place, with the inverse of each pivot on the diagonal."""
    for k in range(size):
        best, top = k, -1.0
        for i in range(k, size):
            weight = abs(real[i * size + k]) + abs(imaginary[i * size + k])
            if weight > top:
                best, top = i, weight
        pivots[k] = best
        for j in range(k, size if best != k else k):
            real[k * size + j], real[best * size + j] = real[best * size + j], real[k * size + j]
            imaginary[k * size + j], imaginary[best * size + j] = imaginary[best * size + j], imaginary[k * size + j]
        square = real[k * size + k] ** 2 + imaginary[k * size + k] ** 2
        a, b = real[k * size + k] / square, -imaginary[k * size + k] / square
        real[k * size + k], imaginary[k * size + k] = a, b
        for i in range(k + 1, size):
            c, d = real[i * size + k], imaginary[i * size + k]
            if c != 0 or d != 0:
                c, d = c * a - d * b, c * b + d * a
                real[i * size + k], imaginary[i * size + k] = c, d
                for j in range(k + 1, size):
                    real[i * size + j] -= c * real[k * size + j] - d * imaginary[k * size + j]
                    imaginary[i * size + j] -= c * imaginary[k * size + j] + d * real[k * size + j]


def _solve(size: int, real: Array, imaginary: Array, pivots: Array, x: Array, y: Array) -> None:
    """Solve the factored complex system for the right side x + i y, in place."""
    for k in range(size):
        best = int(pivots[k])
        a, b = x[best], y[best]
        x[best], y[best] = x[k], y[k]
        x[k], y[k] = a, b
        for i in range(k + 1, size):
            x[i] -= real[i * size + k] * a - imaginary[i * size + k] * b
            y[i] -= real[i * size + k] * b + imaginary[i * size + k] * a
    for k in range(size - 1, -1, -1):
        a, b = x[k], y[k]
        for j in range(k + 1, size):
            a -= real[k * size + j] * x[j] - imaginary[k * size + j] * y[j]
            b -= real[k * size + j] * y[j] + imaginary[k * size + j] * x[j]
        x[k], y[k] = (
            a * real[k * size + k] - b * imaginary[k * size + k],
            a * imaginary[k * size + k] + b * real[k * size + k],
        )


def _newton(
    rhs: Function,
    shape: Shape,
    t: float,
    h: float,
    state: Array,
    parameters: Array,
    blocks: Array,
    pivots: Array,
    weights: Array,
    z: Array,
) -> bool:
    size, before = shape.size, 0.0
    residuals, point, changes = np.zeros((_STAGES, shape.width)), np.zeros(size), np.zeros((2 * _BLOCKS, size))
    for iteration in range(_MOST_ITERATIONS):
        for stage in range(_STAGES):
            for i in range(size):
                point[i] = state[i] + z[stage, i]
            rates_at(rhs, shape, t + POINTS[stage] * h, point, parameters, residuals[stage])
            for other in range(_STAGES):
                share = INVERSE[stage, other] / h
                for i in range(size):
                    residuals[stage, i] -= share * z[other, i]
        for row in range(2 * _BLOCKS):
            for i in range(size):
                total = 0.0
                for stage in range(_STAGES):
                    total += FORTH[row, stage] * residuals[stage, i]
                changes[row, i] = total
        for k in range(_BLOCKS):
            _solve(size, blocks[2 * k], blocks[2 * k + 1], pivots[k], changes[2 * k], changes[2 * k + 1])
        squares = 0.0
        for stage in range(_STAGES):
            for i in range(size):
                total = 0.0
                for row in range(2 * _BLOCKS):
                    total += BACK[stage, row] * changes[row, i]
                z[stage, i] += total
                squares += (total * weights[i]) ** 2
        norm = sqrt(squares / (_STAGES * size))
        rate = norm / before if iteration else 0.9
        if not isfinite(norm) or (rate >= 1 and norm > 1):
            return False
        if rate >= 1 or norm * rate < _CONVERGED * (1 - rate):
            return True  # a change within the tolerance that no longer shrinks is rounding
        before = norm
    return False


def radau_step(
    rhs: Function,
    shape: Shape,
    t: float,
    h: float,
    state: Array,
    parameters: Array,
    jacobian: Array,
    memory: Array,
    rtol: float,
    atol: float,
    new: Array,
    fit: Array,
) -> float:
    """Returns the error over its tolerance. `memory` has the last step's fit, and then its length, or 0."""
    size = shape.size
    blocks, pivots = np.zeros((2 * _BLOCKS, size * size)), np.zeros((_BLOCKS, size))
    z, weights, defect, spare = np.zeros((_STAGES, size)), np.zeros(size), np.zeros(shape.width), np.zeros(size)
    for k in range(_BLOCKS):
        for i in range(size * size):
            blocks[2 * k, i] = -jacobian[i]
        for i in range(size):
            blocks[2 * k, i * size + i] += MODES[k, 0] / h
            blocks[2 * k + 1, i * size + i] = MODES[k, 1] / h
        _factor(size, blocks[2 * k], blocks[2 * k + 1], pivots[k])
    for stage in range(_STAGES if memory[7, 0] > 0 else 0):
        interpolate(shape, 1 + POINTS[stage] * h / memory[7, 0], spare, memory, z[stage])
        for i in range(size):
            z[stage, i] -= memory[0, i]
    for i in range(size):
        new[i] = state[i] + z[_STAGES - 1, i]
    _weigh(shape, state, new, rtol, atol, weights)
    if not _newton(rhs, shape, t, h, state, parameters, blocks, pivots, weights, z):
        return math.inf
    for i in range(size):
        new[i] = state[i] + z[_STAGES - 1, i]
        for row in range(_STAGES):
            fit[row, i] = 0.0
            for stage in range(_STAGES):
                fit[row, i] += FIT[row, stage] * z[stage, i]
    _weigh(shape, state, new, rtol, atol, weights)
    # The defect at the start bounds the step's error. That between two stages bounds a stiff state's dense output.
    error = 0.0
    for probe in range(len(PROBES)):
        interpolate(shape, PROBES[probe], state, fit, spare)
        rates_at(rhs, shape, t + PROBES[probe] * h, spare, parameters, defect)
        for i in range(size):
            spare[i] = 0.0
            for stage in range(_STAGES):
                defect[i] -= SLOPES_AT_PROBES[probe, stage] * z[stage, i] / h
        _solve(size, blocks[0], blocks[1], pivots[0], defect, spare)
        for i in range(size):
            error += (defect[i] * weights[i]) ** 2
    return sqrt(error / size)


def _weigh(shape: Shape, state: Array, new: Array, rtol: float, atol: float, weights: Array) -> None:
    largest, widest = greatest(new, 0, shape.plain), greatest(new, shape.plain, shape.size)
    for i in range(shape.size):
        weights[i] = 1 / tolerance(shape, i, state, new, new[i] - state[i], rtol, atol, largest, widest)
