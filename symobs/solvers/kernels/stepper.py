"""What the steppers of continuous systems share: the rates with the covariance, the tolerance, and dense output."""

from __future__ import annotations

import math

import numpy as np

from symobs.compile.arrays import Array, Function
from symobs.compile.native.maths import sqrt, unrolled
from symobs.solvers.kernels.shape import EPSILON, Shape
from symobs.steps.constraints import keep_constraints
from symobs.steps.covariance import add_forgetting, add_riccati, keep_positive, propagate
from symobs.steps.readings import correct_covariance, renew_copy


def branch_rates(rhs: Function, shape: Shape, t: float, state: Array, parameters: Array, row: Array) -> None:
    """The right-hand side on the present branches, with a filter's correction and its Riccati equation."""
    rhs(t, state, parameters, row)
    if shape.n:
        model, n = shape.filter, shape.n
        at, seen = model.matrices(row[shape.size + shape.guards :]), np.zeros((model.m, n + 1))
        p, slope = state[shape.plain : shape.size].reshape(n, n), row[shape.plain : shape.size].reshape(n, n)
        if model.is_sampled:
            propagate(model, at.a, at.joint, p, slope)
        else:
            rates = row[shape.plant : shape.plain]
            add_riccati(model, at.innovation, at.innovation, at.a, at.c, at.joint, p, seen, rates, slope)
        if model.forgets:
            add_forgetting(model, at.forgetting, p, slope)


def take_readings(rhs: Function, shape: Shape, t: float, state: Array, parameters: Array, row: Array) -> None:
    """The correction of a sampled filter, by the outputs that the held signals give."""
    rhs(t, state, parameters, row)
    at, memory = shape.filter.matrices(row[shape.size + shape.guards :]), shape.filter.memory(state[shape.size :])
    own, p = state[shape.plant : shape.plain], state[shape.plain : shape.size].reshape(shape.n, shape.n)
    correct_covariance(shape.filter, memory, at.innovation, at.innovation, at.c, at.joint, own, p)


def leave_the_edge(shape: Shape, state: Array, is_at_the_edge: bool) -> None:
    """Once the samples of this time are taken, its innovations belong to no later one."""
    if shape.is_sampled:
        memory = shape.filter.memory(state[shape.size :])
        memory.innovation[:] = math.nan
    if shape.n and shape.filter.copies and is_at_the_edge:
        p = state[shape.plain : shape.size].reshape(shape.n, shape.n)
        renew_copy(shape.filter, state[shape.plant : shape.plain], p)


def mend_filter(shape: Shape, point: Array, state: Array) -> None:
    """Keeps the covariance at a point positive, and the estimate to its constraints. `state` has the memory."""
    if shape.n:
        p = point[shape.plain : shape.size].reshape(shape.n, shape.n)
        if shape.filter.is_constrained:
            keep_constraints(
                shape.filter, shape.filter.memory(state[shape.size :]), point[shape.plant : shape.plain], p
            )
        keep_positive(shape.filter, p)


def tolerance(
    shape: Shape,
    i: int,
    state: Array,
    new: Array,
    change: float,
    rtol: float,
    atol: float,
    largest: float,
    widest: float,
) -> float:
    if i >= shape.plain:
        # A covariance has squared units, and an entry matters beside the deviations of its row and column.
        row, column = (i - shape.plain) // max(shape.n, 1), (i - shape.plain) % max(shape.n, 1)
        product = new[shape.plain + row * (shape.n + 1)] * new[shape.plain + column * (shape.n + 1)]
        return rtol * (atol * widest + sqrt(abs(product))) + 100 * EPSILON * abs(change)
    # An observer subtracts signals from each other, and cannot be more exact than they are stored.
    return atol + rtol * max(abs(state[i]), abs(new[i])) + (100 * EPSILON * largest if i >= shape.plant else 0.0)


def greatest(values: Array, first: int, last: int) -> float:
    found = 1e-280
    for i in range(first, last):
        found = max(found, abs(values[i]))
    return found


def interpolate(shape: Shape, share: float, state: Array, fit: Array, out: Array) -> None:
    """The dense output: `fit` has the coefficients of s, s (1 − s), s² (1 − s), s² (1 − s)², and so on."""
    for i in range(shape.size):
        total = 0.0
        for row in unrolled(6, -1, -1):
            total = (total + fit[row, i]) * (1 - share if row % 2 else share)
        out[i] = state[i] + total
