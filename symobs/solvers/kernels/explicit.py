"""One step of the Dormand–Prince method of order 8 (DOP853), with its dense output."""

from __future__ import annotations

from symobs.compile.arrays import Array, Function
from symobs.compile.native.maths import sqrt, unrolled
from symobs.solvers.kernels.shape import Shape
from symobs.solvers.kernels.sliding import rates_at
from symobs.solvers.kernels.stepper import greatest, tolerance
from symobs.solvers.kernels.tableau import DENSE, ERROR_3, ERROR_5, NODES, STAGES

# The method is stable up to h |λ| = 6. At a tight tolerance, a fast mode holds it back from about here.
_HELD_BACK = 2.5


def stages(
    rhs: Function,
    shape: Shape,
    first: int,
    last: int,
    t: float,
    h: float,
    state: Array,
    parameters: Array,
    rates: Array,
    work: Array,
) -> None:
    for stage in unrolled(first, last):
        for i in range(shape.size):
            total = STAGES[stage, 0] * rates[0, i]
            for earlier in unrolled(1, stage):
                if STAGES[stage, earlier] != 0:
                    total += STAGES[stage, earlier] * rates[earlier, i]
            work[i] = state[i] + h * total
        rates_at(rhs, shape, t + NODES[stage] * h, work, parameters, rates[stage])


def error_of(shape: Shape, h: float, state: Array, new: Array, rates: Array, rtol: float, atol: float) -> float:
    largest, widest = greatest(new, 0, shape.plain), greatest(new, shape.plain, shape.size)
    fifth = third = 0.0
    for i in range(shape.size):
        error5 = error3 = new[i] * 0.0 + rates[12, i] * 0.0
        for stage in unrolled(12):
            if ERROR_5[stage] != 0:
                error5 += ERROR_5[stage] * rates[stage, i]
                error3 += ERROR_3[stage] * rates[stage, i]
        weight = 1 / tolerance(shape, i, state, new, h * rates[0, i], rtol, atol, largest, widest)
        fifth += (error5 * weight) ** 2
        third += (error3 * weight) ** 2
    return h * fifth / sqrt((fifth + 0.01 * third) * shape.size) if fifth != 0 else 0.0


def fit_step(shape: Shape, h: float, state: Array, new: Array, rates: Array, fit: Array) -> None:
    """The coefficients of the dense output."""
    for i in range(shape.size):
        change = new[i] - state[i]
        fit[0, i], fit[1, i], fit[2, i] = (
            change,
            h * rates[0, i] - change,
            2 * change - h * (rates[12, i] + rates[0, i]),
        )
        for row in unrolled(4):
            term = DENSE[row, 0] * rates[0, i]
            for stage in unrolled(5, 16):
                term += DENSE[row, stage] * rates[stage, i]
            fit[3 + row, i] = h * term


def is_held_back(shape: Shape, h: float, last_stage: Array, new: Array, rates: Array) -> bool:
    """The last stage and the new state have the same time, so their rates show the size of the fastest mode."""
    above = below = 0.0
    for i in range(shape.size):
        above += (rates[12, i] - rates[11, i]) ** 2
        below += (new[i] - last_stage[i]) ** 2
    return h * h * above > _HELD_BACK**2 * below
