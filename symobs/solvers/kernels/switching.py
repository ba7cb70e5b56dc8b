"""The choice of each switch's side between two steps, and of the switches along which the run slides.

A run slides along a switch that pushes it back as soon as it has crossed. One that overshoots, as a mass under a relay
does, crosses ever more often instead. It is held on the switch once it keeps within the tolerance of it.

Two gaps may vanish on one surface, as T − T₀ and T − 20 do for T₀ = 20. While the run slides along one of them, the
other `follows` it: that entry is the leader's place from 1 on, with a minus sign if their sides are opposite.
"""

from __future__ import annotations

import numpy as np

from symobs.compile.arrays import Array, Function
from symobs.compile.native.maths import isfinite, sign, unrolled
from symobs.solvers.kernels.shape import EPSILON, Shape
from symobs.solvers.kernels.sliding import find_drift, set_side, switched_rates, try_side
from symobs.solvers.kernels.stepper import branch_rates, interpolate
from symobs.solvers.kernels.watching import find_bands, margin_of

# The `stage` of the switches: their sides are to be found anew, they hold, or one of them has just been crossed.
UNSETTLED, SETTLED, JUST_CROSSED = 0.0, 1.0, 2.0
# In bands of tolerance, how far a sliding run may stray from its switch. A higher order strays ten times as far.
_MOST_BANDS = 10.0
_CROSSINGS_TO_HOLD = 20
# In bands, how far a run may move before it leaves the branch that the model gives for the switch itself.
_RESTING_BANDS = 1e-4


def settle(rhs: Function, shape: Shape, t: float, state: Array, parameters: Array, rtol: float, atol: float) -> None:
    """Sets the sides for the next step. Where a sliding begins, the state is moved onto its switch."""
    events, row = shape.events, np.zeros(shape.width)
    own, at = events.memory(parameters[shape.slots :]), events.rows(row[shape.unwatched :])
    bands, is_new = np.zeros(events.count + events.jumps), np.zeros(events.count)
    # A gap may hold the sides of other switches, so this goes on until nothing changes.
    for turn in range(events.count + 2):
        rhs(t, state, parameters, row)
        find_bands(shape, t, state, row, rtol, atol, bands)
        has_changed = False
        for i in range(events.count):
            side = sign(at.level[i]) if isfinite(at.level[i]) else own.side[i]
            if own.slides[i]:
                is_off = _has_strayed(shape, row, bands, i)
            else:
                is_off = side != own.side[i] and margin_of(own.side[i], at.level[i]) + own.slack[i] <= 0
                is_new[i] = is_new[i] + is_off if turn == 0 and own.stage == JUST_CROSSED else is_new[i]
            if is_off:
                set_side(shape, parameters, i, side)
                own.slack[i], has_changed = 0.0, True
        if not has_changed:
            break
    own.stage = SETTLED
    if events.jumps:
        _pair_twins(shape, parameters, row, bands)
        _begin_sliding(rhs, shape, t, state, parameters, row, bands, is_new)
        _end_sliding(rhs, shape, t, state, parameters, row, bands)
        for jump in range(events.jumps):
            if own.slides[jump] and is_new[jump]:
                _move_onto(rhs, shape, t, state, parameters, row, jump)
                own.has_slid[jump] = 1.0


def _pair_twins(shape: Shape, parameters: Array, row: Array, bands: Array) -> None:
    """A switch follows one that slides while the run lies on both, and their normals are parallel."""
    if shape.events.jumps > 1:
        own, at = shape.events.memory(parameters[shape.slots :]), shape.events.rows(row[shape.unwatched :])
        for twin in range(shape.events.jumps):
            leader = int(abs(own.follows[twin])) - 1
            if leader >= 0 and not own.slides[leader]:
                _release(shape, parameters, row, bands, twin, own.side[leader] * sign(own.follows[twin]))
            if own.slides[twin] or not abs(at.level[twin]) <= 2 * _MOST_BANDS * bands[twin]:
                continue
            for leader in range(shape.events.jumps):
                direction = _direction(shape, row, twin, leader) if own.slides[leader] else 0.0
                if direction:
                    set_side(shape, parameters, twin, 0.0)
                    own.follows[twin], own.slack[twin] = direction * (leader + 1), 2 * _MOST_BANDS * bands[twin]


def _direction(shape: Shape, row: Array, first: int, second: int) -> float:
    """It is 1 or −1 if the normals of these two gaps are parallel, and else 0."""
    events, normals = shape.events, np.zeros((2, shape.size + 1))
    at = events.rows(row[shape.unwatched :])
    for entry in unrolled(len(events.entries)):
        if events.entries[entry][0] == first or events.entries[entry][0] == second:
            normals[int(events.entries[entry][0] == second), events.entries[entry][1] + 1] = at.normal[entry]
    product = one = other = 0.0
    for i in range(shape.size + 1):
        product += normals[0, i] * normals[1, i]
        one, other = one + normals[0, i] * normals[0, i], other + normals[1, i] * normals[1, i]
    return sign(product) if product * product > (1 - 1e-12) * one * other else 0.0


def _has_strayed(shape: Shape, row: Array, bands: Array, jump: int) -> bool:
    at, level = shape.events.rows(row[shape.unwatched :]), shape.events.count + jump
    most = _MOST_BANDS * (1.0 if at.order[jump] == 1 else 10.0)
    return not (abs(at.level[jump]) <= most * bands[jump] and abs(at.level[level]) <= most * bands[level])


def _begin_sliding(
    rhs: Function, shape: Shape, t: float, state: Array, parameters: Array, row: Array, bands: Array, is_new: Array
) -> None:
    """`is_new` marks the switches that have been crossed, and then those along which the run begins to slide."""
    events, drift, is_chattering = shape.events, np.zeros(shape.events.count + shape.events.jumps), False
    own, at = events.memory(parameters[shape.slots :]), events.rows(row[shape.unwatched :])
    for jump in range(events.jumps):
        is_new[jump] = 0.0 if own.follows[jump] else is_new[jump]
        if not is_new[jump]:
            continue
        own.crossings[jump] = own.crossings[jump] + 1 if own.peak[jump] <= bands[jump] else 0.0
        own.peak[jump], is_chattering = 0.0, is_chattering or own.crossings[jump] >= _CROSSINGS_TO_HOLD
        switched_rates(rhs, shape, t, state, parameters, row)
        find_drift(shape, row, drift)
        # A gap that has jumped over zero, as an angle may, is not on the switch.
        is_on = abs(at.level[jump]) <= _MOST_BANDS * bands[jump] + 100 * EPSILON * abs(t * drift[jump])
        is_new[jump] = is_on and at.order[jump] == 1 and own.side[jump] * drift[jump] < 0
        if is_on and at.has_own_branch[jump] and _rests(rhs, shape, t, state, parameters, row, bands, jump):
            is_new[jump] = 0.0
        if is_new[jump]:
            _admit(shape, parameters, row, bands, jump)
            _drop_the_needless(rhs, shape, t, state, parameters, row, bands, is_new)
    if is_chattering or own.idle >= _CROSSINGS_TO_HOLD:
        for jump in range(events.jumps):
            is_near = abs(at.level[jump]) <= bands[jump] and not own.follows[jump]
            if 2 * own.crossings[jump] >= _CROSSINGS_TO_HOLD and is_near:
                _admit(shape, parameters, row, bands, jump)
                is_new[jump], own.crossings[jump] = 1.0, 0.0
            if own.slides[jump] and (is_new[jump] or own.idle >= _CROSSINGS_TO_HOLD):
                is_new[jump], own.at_corner[jump] = 1.0, 1.0
                rhs(t, state, parameters, row)
                own.at_corner[jump] = abs(at.level[jump]) <= _MOST_BANDS * bands[jump]
        _drop_the_needless(rhs, shape, t, state, parameters, row, bands, is_new)


def _rests(
    rhs: Function, shape: Shape, t: float, state: Array, parameters: Array, row: Array, bands: Array, jump: int
) -> bool:
    """Puts the run on the model's own branch for the switch, if that keeps it there, as static friction does."""
    events, drifts = shape.events, np.zeros((2, shape.events.count + shape.events.jumps))
    own, at = events.memory(parameters[shape.slots :]), events.rows(row[shape.unwatched :])
    side = own.side[jump]
    find_drift(shape, row, drifts[0])
    set_side(shape, parameters, jump, 0.0)
    switched_rates(rhs, shape, t, state, parameters, row)
    find_drift(shape, row, drifts[1])
    if not (at.order[jump] == 1 and abs(drifts[1, jump]) <= 1e-11 * abs(drifts[0, jump])):
        set_side(shape, parameters, jump, side)
        return False
    _move_onto(rhs, shape, t, state, parameters, row, jump)
    rhs(t, state, parameters, row)
    own.slack[jump] = _RESTING_BANDS * bands[jump] + abs(at.level[jump])
    return True


def _admit(shape: Shape, parameters: Array, row: Array, bands: Array, jump: int) -> None:
    set_side(shape, parameters, jump, 0.0)
    own = shape.events.memory(parameters[shape.slots :])
    own.slides[jump] = 1.0
    _pair_twins(shape, parameters, row, bands)


def _release(shape: Shape, parameters: Array, row: Array, bands: Array, jump: int, side: float) -> None:
    """The gap is then zero but for the integrator's error, so it must pass a slack before it counts as crossing."""
    own, at = shape.events.memory(parameters[shape.slots :]), shape.events.rows(row[shape.unwatched :])
    set_side(shape, parameters, jump, side)
    own.slack[jump] = bands[jump] + abs(at.level[jump])


def _drop_the_needless(
    rhs: Function, shape: Shape, t: float, state: Array, parameters: Array, row: Array, bands: Array, is_new: Array
) -> None:
    """A switch that has no force of its own, or that the others hold already, rests at its middle value."""
    own, at = shape.events.memory(parameters[shape.slots :]), shape.events.rows(row[shape.unwatched :])
    for _ in range(shape.events.jumps):
        if switched_rates(rhs, shape, t, state, parameters, row):
            return
        chosen, lowest = 0, 1e3
        for jump in range(shape.events.jumps):
            rank = at.order[jump] + (0.0 if is_new[jump] else 100.0)
            if own.slides[jump] and rank <= lowest:
                chosen, lowest = jump, rank
        _release(shape, parameters, row, bands, chosen, 0.0)
        _pair_twins(shape, parameters, row, bands)


def _end_sliding(
    rhs: Function, shape: Shape, t: float, state: Array, parameters: Array, row: Array, bands: Array
) -> None:
    """The run leaves a switch whose share lies beyond 0 or 1, and first the one that lies furthest."""
    own, at = shape.events.memory(parameters[shape.slots :]), shape.events.rows(row[shape.unwatched :])
    for _ in range(shape.events.jumps):
        is_regular, chosen, furthest = switched_rates(rhs, shape, t, state, parameters, row), -1, 0.5
        for jump in range(shape.events.jumps):
            if own.slides[jump] and abs(at.share[jump] - 0.5) > furthest:
                chosen, furthest = jump, abs(at.share[jump] - 0.5)
        if chosen < 0:
            return
        _release(shape, parameters, row, bands, chosen, sign(at.share[chosen] - 0.5) if is_regular else 0.0)
        _pair_twins(shape, parameters, row, bands)


def _move_onto(rhs: Function, shape: Shape, t: float, state: Array, parameters: Array, row: Array, jump: int) -> None:
    """The level goes to zero along the switch's own force, so that only what the switch drives is moved."""
    events, above, level = shape.events, np.zeros(shape.width), shape.events.count + jump
    own, at = events.memory(parameters[shape.slots :]), events.rows(row[shape.unwatched :])
    drifts = np.zeros((2, events.count + events.jumps))
    try_side(shape, parameters, jump, 1.0)
    branch_rates(rhs, shape, t, state, parameters, above)
    try_side(shape, parameters, jump, -1.0)
    branch_rates(rhs, shape, t, state, parameters, row)
    try_side(shape, parameters, jump, 0.0)
    find_drift(shape, above, drifts[0])
    find_drift(shape, row, drifts[1])
    if at.order[jump] > 1:
        own.ripple = max(own.ripple, abs(at.level[level]))
    for i in range(shape.size):
        change = at.level[level] * ((above[i] - row[i]) / (drifts[0, level] - drifts[1, level]))
        state[i] -= change if isfinite(change) else 0.0


def note_the_step(
    rhs: Function,
    shape: Shape,
    t: float,
    h: float,
    share: float,
    state: Array,
    fit: Array,
    parameters: Array,
    rtol: float,
    atol: float,
) -> None:
    """Keeps how far each gap has come from zero in this share of a step, and sees whether a sliding run has strayed."""
    events, point, row = shape.events, np.zeros(shape.size), np.zeros(shape.width)
    own, at = events.memory(parameters[shape.slots :]), events.rows(row[shape.unwatched :])
    bands = np.zeros(events.count + events.jumps)
    for half in range(1, 3):
        interpolate(shape, share * half / 2, state, fit, point)
        rhs(t + share * half / 2 * h, point, parameters, row)
        for jump in range(events.jumps):
            own.peak[jump] = max(own.peak[jump], abs(at.level[jump]))
    find_bands(shape, t + share * h, point, row, rtol, atol, bands)
    for jump in range(events.jumps):
        if own.side[jump] * at.level[jump] > own.slack[jump]:
            own.slack[jump] = 0.0
        if own.slides[jump] and own.stage == SETTLED and _has_strayed(shape, row, bands, jump):
            own.stage = UNSETTLED
