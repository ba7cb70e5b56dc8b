"""The stepper of discrete systems."""

from __future__ import annotations

import numpy as np

from symobs.compile.arrays import Array, Function, Integers
from symobs.compile.native.maths import isnan
from symobs.solvers.kernels.covariance import cholesky, correct, predict, spread, square, whiten
from symobs.solvers.kernels.shape import (
    COLLAPSED,
    CROSSED,
    EPSILON,
    FINISHED,
    GUARD,
    INTERVAL,
    PAUSED,
    SAMPLE,
    TIME,
    Shape,
    copy,
    crossed_guard,
)


def iterate(
    rhs: Function,
    shape: Shape,
    parameters: Array,
    state: Array,
    progress: Array,
    sides: Array,
    times: Array,
    held: Array,
    kept: Integers,
    samples: Array,
    memory: Array,
    steps: int,
) -> int:
    """Take up to `steps` steps through `times`, with a row of `held` at each, and record those numbered `kept`.

    Where the gain varies, the state holds a factor of P. A sample then holds the predicted estimate, the corrected
    P, and then the corrected estimate. `memory` has room for a flag, P and the gain.
    """
    size, first, n, m = shape.size, shape.plant, shape.n, shape.m
    values, table = np.zeros(shape.width), np.zeros((m + n, 2 * (m + n)))
    before, p, gain = np.zeros(n * n), memory[1:], memory[1 + n * n :]
    parts, estimate, factor = values[size + shape.guards :], state[first:], state[shape.plain :]
    sample, start, is_settled = int(progress[SAMPLE]), int(progress[INTERVAL]), memory[0] != 0
    root = np.zeros(n * n)
    if shape.is_constant:
        rhs(times[start], state, parameters, values)
        for i in range(n):
            copy(n, parts[m + n * n + m * n + (m + i) * (m + n) + m :], root[i * n :])
        cholesky(root, n, n)
    for step in range(start, min(start + steps, times.size)):
        progress[TIME], progress[INTERVAL] = times[step], step + 1
        copy(shape.slots, held[step], parameters)
        rhs(times[step], state, parameters, values)
        copy(shape.plain, state, samples[sample])
        guard = crossed_guard(shape, values, sides)
        if n:
            is_complete = _is_complete(parts, m)
            is_settled = is_settled and is_complete
            if is_settled:
                for i in range(n):
                    for k in range(m):
                        estimate[i] += gain[i * m + k] * parts[k]
            else:
                copy(n * n, factor, before)
                correct(estimate, factor, parts, n, m, table)
                square(factor, n, p)
            copy(n * n, p, samples[sample][shape.plain :])
            copy(n, estimate, samples[sample][size:])
            rhs(times[step], state, parameters, values)
            if not is_settled:
                if shape.is_constant:
                    spread(factor, parts[m:], root, n, n, table)
                else:
                    predict(values[first:], factor, parts, n, m, table)
                # A recursion that has come to rest is not repeated, for as long as every output reports.
                is_settled = shape.is_constant and is_complete and _is_same(before, factor, n)
                if is_settled:
                    whiten(parts, n, m, m)
                    _filter_gain(p, parts, n, m, gain)
        copy(shape.plain, values, state)
        total = 0.0
        for i in range(size):
            total += state[i] * 0.0
        if guard >= 0 or (total != 0 and step + 1 < times.size):
            progress[SAMPLE], progress[GUARD] = sample + 1, guard
            return CROSSED if guard >= 0 else COLLAPSED
        sample += int(kept[sample] == step)
        progress[SAMPLE] = sample
    memory[0] = is_settled
    return FINISHED if progress[INTERVAL] == times.size else PAUSED


def _is_complete(innovation: Array, m: int) -> bool:
    total = 0.0
    for k in range(m):
        total += innovation[k]
    return not isnan(total)


def _is_same(before: Array, after: Array, n: int) -> bool:
    for i in range(n):
        size = change = 0.0
        for j in range(i + 1):
            size, change = size + abs(after[i * n + j]), change + abs(after[i * n + j] - before[i * n + j])
        if not change <= 2 * EPSILON * size:
            return False
    return True


def _filter_gain(p: Array, parts: Array, n: int, m: int, gain: Array) -> None:
    """P⁺ Cᵀ R⁻¹, from the parts as `whiten` leaves them: C is scaled by R's factor, which is in the joint noise."""
    c, joint = parts[m + n * n :], parts[m + n * n + m * n :]
    for i in range(n):
        for k in range(m - 1, -1, -1):
            total = 0.0
            for j in range(n):
                total += p[i * n + j] * c[k * n + j]
            for later in range(k + 1, m):
                total -= gain[i * m + later] * joint[later * (m + n) + k]
            gain[i * m + k] = total / joint[k * (m + n) + k]


def iterate_each(
    rhs: Function,
    shape: Shape,
    parameters: Array,
    states: Array,
    progress: Array,
    sides: Array,
    times: Array,
    held: Array,
    kept: Integers,
    samples: Array,
    memory: Array,
    statuses: Integers,
) -> int:
    """All the steps of each run of an ensemble. The runs lie along the first axis."""
    for run in range(statuses.size):
        statuses[run] = iterate(
            rhs,
            shape,
            parameters,
            states[run],
            progress[run],
            sides,
            times,
            held[run],
            kept,
            samples[run],
            memory[run],
            times.size,
        )
    return 0
