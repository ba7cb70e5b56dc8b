"""The Taylor method, for the smooth part of a run. Whatever else it meets, it leaves to the Runge–Kutta methods."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from symobs.compile.arrays import Array
from symobs.compile.native.maths import checks_itself, power
from symobs.solvers.kernels.shape import (
    FINISHED,
    HIGHEST_ORDER,
    PAUSED,
    SAMPLE,
    STEP,
    SUSPECT,
    SUSPICION,
    SWITCH,
    TIME,
    Shape,
    copy,
)
from symobs.solvers.kernels.stepper import greatest, mend_filter, tolerance

Expansion = Callable[[float, Array, Array, int, Array], None]

_SAFETY, _MOST_GROWTH, _GUARD_SAMPLES = 0.8, 100.0, 8
# A series that ends this many tolerances off the next one's slope has passed a corner, as sqrt(x²) has one.
_LARGEST_DEFECT = 100.0
# Far from zero, exp, tanh and erf are so flat that their series do not show what is coming. So a step takes their
# argument this far at most, or halfway to zero.
_FLAT_FROM = 6.0
# After so many steps, and each multiple of them, a run with far more to go is tested for stiffness.
_STEPS_TO_SUSPECT, _STEPS_LEFT = 200, 3000


def _sum_at(size: int, table: Array, order: int, h: float, out: Array) -> None:
    """Horner's rule on pairs of terms, which halves the chain of operations that wait for each other."""
    for i in range(size):
        out[i] = 0.0 if order % 2 else table[order, i]
    for k in range(order - 1 + order % 2, 0, -2):
        for i in range(size):
            out[i] = out[i] * (h * h) + (table[k, i] * h + table[k - 1, i])


def _slope_at(size: int, table: Array, order: int, h: float, out: Array) -> None:
    for i in range(size):
        out[i] = order * table[order, i] if order % 2 else 0.0
    for k in range(order - order % 2, 0, -2):
        for i in range(size):
            out[i] = out[i] * (h * h) + (table[k, i] * (k * h) + table[k - 1, i] * (k - 1))


def _reach(table: Array, order: int, column: int, h: float) -> float:
    """A bound on the change within a step."""
    reach = 0.0
    for k in range(order, 0, -1):
        reach = (reach + abs(table[k, column])) * h
    return reach


def _is_inside(table: Array, order: int, column: int, h: float, side: float) -> bool:
    reach = _reach(table, order, column, h)
    for sample in range(0 if reach < side * table[0, column] else _GUARD_SAMPLES):
        value = 0.0
        for k in range(order, -1, -1):
            value = value * (h * (sample + 1) / _GUARD_SAMPLES) + table[k, column]
        if not side * value >= 0:
            return False
    return True


@checks_itself
def expand(
    series: Expansion,
    shape: Shape,
    width: int,
    flat: int,
    parameters: Array,
    state: Array,
    progress: Array,
    sides: Array,
    times: Array,
    samples: Array,
    rtol: float,
    atol: float,
    longest_step: float,
    order: int,
    steps: int,
) -> int:
    """Take up to `steps` steps towards the last of `times`. SWITCH leaves `state` before the trouble."""
    size, last = shape.size, times[times.size - 1]
    table, new, slope, weights = np.zeros((HIGHEST_ORDER + 1, width)), np.zeros(size), np.zeros(size), np.zeros(size)
    t, sample, work = progress[TIME], int(progress[SAMPLE]), np.zeros(size)
    series(t, state, parameters, order, table)
    for _ in range(steps):
        largest, widest = greatest(state, 0, shape.plain), greatest(state, shape.plain, size)
        below = top = 1e-300
        for i in range(size):
            weights[i] = 1 / tolerance(
                shape, i, state, state, progress[STEP] * table[1, i], rtol, atol, largest, widest
            )
            below, top = max(below, abs(table[order - 1, i]) * weights[i]), max(top, abs(table[order, i]) * weights[i])
        h = power(top, -1 / order)
        h = _SAFETY * (h if below <= top * h else power(below, -1 / (order - 1)))
        h = min(h, longest_step, _MOST_GROWTH * progress[STEP])
        for column in range(width - shape.guards - flat, width - shape.guards):
            while h > 1e-200 and _reach(table, order, column, h) > max(_FLAT_FROM, abs(table[0, column]) / 2):
                h *= 0.7
        if not h > 1e-7 * t + 1e-200:
            return SWITCH
        end = min(t + h, last)
        h = end - t
        for guard in range(shape.guards):
            if not _is_inside(table, order, width - shape.guards + guard, h, sides[guard]):
                return SWITCH
        _sum_at(size, table, order, h, new)
        _slope_at(size, table, order, h, slope)
        while sample < times.size and times[sample] <= end:
            _sum_at(size, table, order, times[sample] - t, work)
            copy(size, work, samples[sample])
            mend_filter(shape, samples[sample], state)
            sample += 1
        mend_filter(shape, new, state)
        series(end, new, parameters, order, table)
        defect = 0.0
        for i in range(size):
            defect += abs(table[1, i] - slope[i]) * weights[i] + new[i] * 0.0
        if not h * defect <= _LARGEST_DEFECT * size:
            return SWITCH
        copy(size, new, state)
        t = end
        progress[TIME], progress[STEP], progress[SAMPLE], progress[SUSPICION] = t, h, sample, progress[SUSPICION] + 1
        if t == last:
            return FINISHED
        if int(progress[SUSPICION]) % _STEPS_TO_SUSPECT == 0 and last - t > _STEPS_LEFT * h:
            return SUSPECT
    return PAUSED
