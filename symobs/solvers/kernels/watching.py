"""What is watched along a step: the first crossing of a switch, and the arguments that tell of a pulse."""

from __future__ import annotations

import numpy as np

from symobs.compile.arrays import Array, Function
from symobs.compile.native.maths import unrolled
from symobs.solvers.kernels.shape import EPSILON, FLAT_FROM, Shape, copy
from symobs.solvers.kernels.sliding import rates_at
from symobs.solvers.kernels.stepper import interpolate

# What `first_crossing` returns for a step without one.
NO_CROSSING = 2.0
# A gap must pass zero by this share of its terms, or rounding alone could make it cross at every instant.
ROUNDING = 16 * EPSILON
_MOST_WINDOWS, _NARROWEST_WINDOW, _MOST_ITERATIONS = 500, 1e-12, 200
_LARGEST_TURN = 2.0


def find_bands(shape: Shape, t: float, state: Array, row: Array, rtol: float, atol: float, bands: Array) -> None:
    """How far each level moves if the states move by their tolerance, and by their rounding."""
    events = shape.events
    at = events.rows(row[shape.unwatched :])
    bands[:] = 0.0
    for entry in unrolled(len(events.entries)):
        if events.entries[entry][1] < 0:
            spread = ROUNDING * abs(t)
        else:
            spread = atol + (rtol + ROUNDING) * abs(state[events.entries[entry][1]])
        # A root's slope has no value at its zero.
        bands[events.entries[entry][0]] += abs(at.normal[entry]) * spread if abs(at.normal[entry]) < 1e300 else 0.0


def margin_of(side: float, gap: float) -> float:
    """It is negative where the gap is not on this side. The side 0 is the switch itself."""
    return -abs(gap) if side == 0 else side * gap


def _measure(
    rhs: Function,
    shape: Shape,
    t: float,
    share: float,
    state: Array,
    fit: Array,
    parameters: Array,
    margins: Array,
    rounding: Array,
) -> None:
    """How far each switch is from ending the step, at this share of it and this time."""
    events, point, row = shape.events, np.zeros(shape.size), np.zeros(shape.width)
    own, at = events.memory(parameters[shape.slots :]), events.rows(row[shape.unwatched :])
    interpolate(shape, share, state, fit, point)
    is_sliding = False
    for jump in range(events.jumps):
        is_sliding = is_sliding or own.slides[jump] != 0
    if is_sliding:
        rates_at(rhs, shape, t, point, parameters, row)
    else:
        rhs(t, point, parameters, row)
    find_bands(shape, t, point, row, 0.0, 0.0, rounding)
    for i in range(events.count):
        if own.slides[i]:
            rounding[i] = 100 * ROUNDING
            margins[i] = at.share[i] * (1 - at.share[i]) + rounding[i]
        else:
            margins[i] = margin_of(own.side[i], at.level[i]) + own.slack[i] + rounding[i]


def first_crossing(
    rhs: Function, shape: Shape, t: float, h: float, state: Array, fit: Array, parameters: Array
) -> float:
    """The share of the step just past the first place where a switch changes, or a sliding ends.

    It walks along the step in windows of five samples. A window is narrowed until each margin is either steep or far
    from zero beside its bend there, since then no crossing can hide between the samples.
    """
    count = shape.events.count
    margins, rounding = np.zeros((5, count)), np.zeros(count + shape.events.jumps)
    start, width, first = 0.0, 1.0, 0
    for _ in range(_MOST_WINDOWS):
        for k in range(first, 5):
            share = start + k * width / 4
            _measure(rhs, shape, t + share * h, share, state, fit, parameters, margins[k], rounding)
        first = 1
        if width > _NARROWEST_WINDOW and not _is_resolved(count, margins, rounding):
            width /= 4
            continue
        for k in range(1, 5):
            if _has_crossed(count, margins[k]):
                inside, outside = start + (k - 1) * width / 4, start + k * width / 4
                return _located(rhs, shape, t, h, state, fit, parameters, inside, outside, margins[k - 1], margins[k])
        start += width
        if start >= 1:
            return NO_CROSSING
        copy(count, margins[4], margins[0])
        width = min(2 * width, 1 - start)
    own = shape.events.memory(parameters[shape.slots :])
    own.doubt = max(own.doubt, 1.0)
    return 1.0


def _is_resolved(count: int, margins: Array, rounding: Array) -> bool:
    for i in range(count):
        bend, least, rise, fall = 0.0, margins[4, i], margins[4, i] - margins[3, i], margins[3, i] - margins[4, i]
        for k in range(3):
            change = margins[k + 1, i] - margins[k, i]
            bend = max(bend, abs(margins[k + 2, i] - margins[k + 1, i] - change))
            least, rise, fall = min(least, margins[k, i], margins[3, i]), min(rise, change), min(fall, -change)
        if bend > max(least, rise, fall, rounding[i]):
            return False
    return True


def _has_crossed(count: int, margins: Array) -> bool:
    least = 0.0
    for i in range(count):
        least = min(least, margins[i])
    return least < 0


def _located(
    rhs: Function,
    shape: Shape,
    t: float,
    h: float,
    state: Array,
    fit: Array,
    parameters: Array,
    inside: float,
    outside: float,
    before: Array,
    after: Array,
) -> float:
    """The Illinois method on all the margins at once, with a bisection now and then. It ends on the far side."""
    count = shape.events.count
    margins, rounding, last = np.zeros(count), np.zeros(count + shape.events.jumps), 0
    for iteration in range(_MOST_ITERATIONS):
        resolution = 2 * EPSILON * max(abs(t) / h, outside, 1e-3)
        if outside - inside <= 2 * resolution:
            break
        part = 1.0
        for i in range(count):
            if after[i] < 0:
                part = min(part, before[i] / (before[i] - after[i]))
        share = inside + (outside - inside) * (0.5 if iteration % 4 == 3 else part)
        share = min(outside - resolution, max(inside + resolution, share))
        _measure(rhs, shape, t + share * h, share, state, fit, parameters, margins, rounding)
        if _has_crossed(count, margins):
            after[:] = margins
            before[:] *= 0.5 if last > 0 else 1.0
            outside, last = share, 1
        else:
            before[:] = margins
            after[:] *= 0.5 if last < 0 else 1.0
            inside, last = share, -1
    return outside


def pulse_load(shape: Shape, rows: Array) -> float:
    """How far the sharp arguments have moved over the 13 rows of a step. It is 1 at the most that they may.

    One may shrink to a quarter or grow to four times itself, and move by a few units besides. A phase in one of them,
    or in a gap, may turn by two radians.
    """
    events, load = shape.events, 0.0
    first = shape.width - events.phases - events.sharps
    for column in range(first, shape.width):
        start = rows[0, column]
        inward = outward = 0.0
        for k in range(1, 13):
            change = rows[k, column] - start if start >= 0 else start - rows[k, column]
            inward, outward = max(inward, -change), max(outward, change)
        if column < first + events.sharps:
            load = max(load, inward / (0.75 * abs(start) + FLAT_FROM), outward / (3 * abs(start) + FLAT_FROM))
        else:
            load = max(load, (inward + outward) / _LARGEST_TURN)
    return load
