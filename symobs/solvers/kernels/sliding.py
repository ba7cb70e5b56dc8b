"""The rates of equations with switches: those of the present branches, or Filippov's mean where the run slides.

With f₀ below all the switches that it slides along, and d_k the change across switch k, the run follows
f₀ + Σ μ_k d_k + d Π μ_k. The shares μ hold each switch's level at zero. The last term is for switches that act on one
another: it makes the sum right above all of them too.
"""

from __future__ import annotations

import numpy as np

from symobs.compile.arrays import Array, Function
from symobs.compile.native.maths import isfinite, sign, unrolled
from symobs.solvers.kernels.shape import Shape, copy
from symobs.solvers.kernels.stepper import branch_rates

_MOST_ITERATIONS, _CONVERGED, _SINGULAR = 20, 1e-10, 1e-11


def rates_at(rhs: Function, shape: Shape, t: float, state: Array, parameters: Array, row: Array) -> None:
    """A step runs a little beyond a switch on the old branch. Where that has no value, the true branch stands in."""
    if shape.switches:
        switched_rates(rhs, shape, t, state, parameters, row)
        total = 0.0
        for i in range(shape.size):
            total += row[i] * 0.0
        if total != 0:
            _on_the_true_branches(rhs, shape, t, state, parameters, row)
    else:
        branch_rates(rhs, shape, t, state, parameters, row)


def _on_the_true_branches(rhs: Function, shape: Shape, t: float, state: Array, parameters: Array, row: Array) -> None:
    events, kept = shape.events, np.zeros(shape.events.memory.size)
    own, at = events.memory(parameters[shape.slots :]), events.rows(row[shape.unwatched :])
    copy(events.memory.size, parameters[shape.slots :], kept)
    for _ in range(events.count):
        has_changed = False
        for i in range(events.count):
            if own.side[i] * at.level[i] < 0:
                set_side(shape, parameters, i, sign(at.level[i]))
                has_changed = True
        if not has_changed:
            break
        switched_rates(rhs, shape, t, state, parameters, row)
    copy(events.memory.size, kept, parameters[shape.slots :])


def set_side(shape: Shape, parameters: Array, switch: int, side: float) -> None:
    own = shape.events.memory(parameters[shape.slots :])
    own.side[switch], own.slides[switch], own.follows[switch] = side, 0.0, 0.0
    if switch < shape.events.jumps:
        own.jump[switch], own.at_corner[switch] = side, 0.0


def try_side(shape: Shape, parameters: Array, jump: int, side: float) -> None:
    """Puts a switch that the run is held on to a side, together with those that lie on the same surface."""
    own = shape.events.memory(parameters[shape.slots :])
    own.jump[jump] = side
    for twin in range(shape.events.jumps):
        if abs(own.follows[twin]) == jump + 1:
            own.jump[twin] = side * sign(own.follows[twin])


def find_drift(shape: Shape, row: Array, drift: Array) -> None:
    """How fast each level changes at the rates in the row."""
    events = shape.events
    at = events.rows(row[shape.unwatched :])
    drift[:] = 0.0
    for entry in unrolled(len(events.entries)):
        if events.entries[entry][1] < 0:
            drift[events.entries[entry][0]] += at.normal[entry]
        else:
            drift[events.entries[entry][0]] += at.normal[entry] * row[events.entries[entry][1]]


def switched_rates(rhs: Function, shape: Shape, t: float, state: Array, parameters: Array, row: Array) -> bool:
    """Says whether the switches that it slides along can be held each by itself. Their shares go into the row."""
    if shape.events.jumps:
        own = shape.events.memory(parameters[shape.slots :])
        for jump in range(shape.events.jumps):
            if own.slides[jump]:
                return _sliding_rates(rhs, shape, t, state, parameters, row)
    branch_rates(rhs, shape, t, state, parameters, row)
    return True


def _sliding_rates(rhs: Function, shape: Shape, t: float, state: Array, parameters: Array, row: Array) -> bool:
    events, jumps = shape.events, shape.events.jumps
    own, at = events.memory(parameters[shape.slots :]), events.rows(row[shape.unwatched :])
    # Row 0 is for f₀, then come the d_k, and last d. Each has the rates, and then the drift of the sliding levels.
    fields, drifts = np.zeros((jumps + 2, shape.size)), np.zeros((jumps + 2, jumps))
    places, shares, drift = np.zeros(jumps), np.zeros(jumps), np.zeros(events.count + jumps)
    count = 0
    for jump in range(jumps):
        if own.slides[jump]:
            places[count] = jump
            count += 1
    corners = count + 2 if count > 1 else 2
    for corner in range(corners):
        for k in range(count):
            try_side(shape, parameters, int(places[k]), 1.0 if corner == k + 1 or corner > count else -1.0)
        branch_rates(rhs, shape, t, state, parameters, row)
        find_drift(shape, row, drift)
        copy(shape.size, row, fields[corner])
        for k in range(count):
            drifts[corner, k] = drift[events.count + int(places[k])]
        for earlier in range(corner if corner > count else min(corner, 1)):
            fields[corner, :] -= fields[earlier, :]
            drifts[corner, :] -= drifts[earlier, :]
    is_regular = _find_shares(jumps, count, drifts, shares)
    copy(shape.size, fields[0], row)
    for corner in range(1, corners):
        weight = shares[corner - 1] if corner <= count else _product_without(count, shares, -1)
        for i in range(shape.size):
            row[i] += weight * fields[corner, i]
    for k in range(count):
        try_side(shape, parameters, int(places[k]), 0.0)
        at.share[int(places[k])] = shares[k]
    for i in range(shape.size if count > 2 else 0):
        size = abs(fields[0, i])
        for corner in range(1, count + 1):
            size += abs(fields[corner, i])
        if abs(fields[count + 1, i]) > 1e-9 * size:
            own.doubt = 2.0
    # A state that sticks keeps its value exactly.
    for pair in unrolled(len(events.lone)):
        if own.slides[events.lone[pair][0]] and is_regular:
            row[events.lone[pair][1]] = 0.0
    return is_regular


def _product_without(count: int, shares: Array, left_out: int) -> float:
    product = 1.0
    for k in range(count):
        product *= 1.0 if k == left_out else shares[k]
    return product


def _find_shares(most: int, count: int, drifts: Array, shares: Array) -> bool:
    """Newton's method, from the middle. Where it fails, the shares are such that the sliding ends."""
    table = np.zeros((most, most + 1))
    shares[:] = 0.5
    for _ in range(_MOST_ITERATIONS if count > 1 else 1):
        for level in range(count):
            table[level, count] = drifts[0, level] + drifts[count + 1, level] * _product_without(count, shares, -1)
            for k in range(count):
                table[level, count] += drifts[k + 1, level] * shares[k]
                table[level, k] = drifts[k + 1, level] + drifts[count + 1, level] * _product_without(count, shares, k)
        if not _eliminate(count, table):
            break
        change = 0.0
        for k in range(count):
            shares[k] -= table[k, count]
            change += abs(table[k, count]) / (1 + abs(shares[k]))
        if count == 1 or change < _CONVERGED:
            return True
    shares[:] = 0.5
    shares[count - 1] = 1.5
    return False


def _eliminate(count: int, table: Array) -> bool:
    """Gauss and Jordan's method. The last column is the right side, and then the solution."""
    for i in range(count):
        size = 1e-300
        for j in range(count):
            size = max(size, abs(table[i, j]))
        table[i, : count + 1] /= size
    for k in range(count):
        best = k
        for i in range(k + 1, count):
            best = i if abs(table[i, k]) > abs(table[best, k]) else best
        pivot = table[best, k]
        if not (abs(pivot) > _SINGULAR and isfinite(table[best, count])):
            return False
        for j in range(count + 1):
            table[best, j], table[k, j] = table[k, j], table[best, j]
            table[k, j] /= pivot
        for i in range(count):
            factor = 0.0 if i == k else table[i, k]
            for j in range(count + 1):
                table[i, j] -= factor * table[k, j]
    return True
