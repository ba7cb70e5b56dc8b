"""The Dormand–Prince method of order 8 (DOP853) with its dense output, compiled by numba."""

from __future__ import annotations

from typing import Any

import numpy as np
from numba import float64, int64
from scipy.integrate import DOP853

from symobs.numeric.covariance import add_riccati, keep_positive
from symobs.numeric.functions import Array
from symobs.numeric.native import (
    COLLAPSED,
    CROSSED,
    FINISHED,
    FUNCTION,
    GUARD,
    INTEGERS,
    INTERVAL,
    OUTPUTS,
    PAUSED,
    PLANT,
    SAMPLE,
    STATES,
    STEP,
    TABLE,
    TIME,
    VECTOR,
    crossed_guard,
    native,
    row_width,
)

# Rows 0 to 11 are the stages, row 12 is the new state, and rows 13 to 15 serve the dense output.
_A = np.zeros((16, 16))
_A[:12, :12], _A[12, :12], _A[13:] = DOP853.A, DOP853.B, DOP853.A_EXTRA
_C = np.concatenate([DOP853.C, [1.0], DOP853.C_EXTRA])
_E3, _E5, _D = (np.array(table) for table in (DOP853.E3, DOP853.E5, DOP853.D))

_EPSILON = float(np.finfo(float).eps)
_GUARD_SAMPLES = 8


@native()
def _rates(rhs: Any, parameters: Array, t: float, state: Array, layout: Any, guards: int, row: Array) -> None:
    rhs(t, state, parameters, row)
    first, n = layout[PLANT], layout[STATES]
    if n:
        add_riccati(state[first + n :], row[state.size + guards :], n, layout[OUTPUTS], row[first:])


@native()
def _stages(
    rhs: Any,
    parameters: Array,
    layout: Any,
    guards: int,
    t: float,
    h: float,
    state: Array,
    rates: Array,
    work: Array,
    first: int,
    last: int,
) -> None:
    for stage in range(first, last):
        for i in range(state.size):
            total = 0.0
            for earlier in range(stage):
                total += _A[stage, earlier] * rates[earlier, i]
            work[i] = state[i] + h * total
        _rates(rhs, parameters, t + _C[stage] * h, work, layout, guards, rates[stage])


@native()
def _error(h: float, state: Array, new: Array, rates: Array, rtol: float, atol: float, layout: Any) -> float:
    n, largest, widest, fifth, third = layout[STATES], 0.0, 1e-280, 0.0, 0.0
    plain = state.size - n * n
    for i in range(state.size):
        if not (np.isfinite(new[i]) and np.isfinite(rates[12, i])):
            return np.inf
        largest, widest = (max(largest, abs(new[i])), widest) if i < plain else (largest, max(widest, abs(new[i])))
    for i in range(state.size):
        scale = atol + rtol * max(abs(state[i]), abs(new[i]))
        if i >= plain:
            # A covariance has squared units, and an entry matters beside the deviations of its row and column.
            row, column = divmod(i - plain, n)
            scale = rtol * (atol * widest + np.sqrt(abs(new[plain + row * (n + 1)] * new[plain + column * (n + 1)])))
            scale += 100 * _EPSILON * h * abs(rates[0, i])
        elif i >= layout[PLANT]:
            # An observer subtracts signals from each other, and cannot be more exact than they are stored.
            scale += 100 * _EPSILON * largest
        error5 = error3 = 0.0
        for stage in range(13):
            error5 += _E5[stage] * rates[stage, i]
            error3 += _E3[stage] * rates[stage, i]
        fifth += (error5 / scale) ** 2
        third += (error3 / scale) ** 2
    return h * fifth / np.sqrt((fifth + 0.01 * third) * state.size) if fifth != 0 else 0.0


@native()
def _interpolate(share: float, h: float, state: Array, new: Array, rates: Array, out: Array) -> None:
    for i in range(state.size):
        change, total = new[i] - state[i], 0.0
        for row in range(3, -1, -1):
            term = 0.0
            for stage in range(16):
                term += _D[row, stage] * rates[stage, i]
            total = (total + h * term) * (share if row % 2 else 1 - share)
        total = (total + 2 * change - h * (rates[12, i] + rates[0, i])) * share
        total = (total + h * rates[0, i] - change) * (1 - share)
        out[i] = state[i] + (total + change) * share


@native(
    int64(
        FUNCTION,
        VECTOR,
        VECTOR,
        VECTOR,
        VECTOR,
        INTEGERS,
        VECTOR,
        TABLE,
        VECTOR,
        TABLE,
        float64,
        float64,
        float64,
        int64,
    )
)
def advance(
    rhs: Any,
    parameters: Array,
    state: Array,
    progress: Array,
    sides: Array,
    layout: Any,
    ends: Array,
    held: Array,
    times: Array,
    samples: Array,
    rtol: float,
    atol: float,
    longest_step: float,
    attempts: int,
) -> int:
    """Try up to `attempts` steps, filling in `samples` at `times`. Updates `state` and `progress`.

    Up to each of the `ends`, the first parameters are that row of `held`. Each guard must keep its sign in `sides`.
    """
    size, guards, n = state.size, sides.size, layout[STATES]
    width = row_width(size, guards, n, layout[OUTPUTS])
    rates, values, new, work = np.empty((16, width)), np.empty(width), np.empty(size), np.empty(size)
    t, wanted, sample, interval = progress[TIME], progress[STEP], int(progress[SAMPLE]), int(progress[INTERVAL])
    status, may_grow, is_fresh = PAUSED, True, True
    for _ in range(attempts):
        if wanted < 16 * _EPSILON * abs(t) or wanted < 1e-200:
            status = COLLAPSED
            break
        if is_fresh:
            for slot in range(held.shape[1]):
                parameters[slot] = held[interval, slot]
            _rates(rhs, parameters, t, state, layout, guards, rates[0])
            is_fresh = False
        is_last = 1.001 * wanted >= ends[interval] - t
        h = ends[interval] - t if is_last else wanted
        _stages(rhs, parameters, layout, guards, t, h, state, rates, new, 1, 13)
        error = _error(h, state, new, rates, rtol, atol, layout)
        if not error <= 1:
            wanted, may_grow = h * (max(0.2, 0.9 * error**-0.125) if np.isfinite(error) else 0.2), False
            continue

        end = ends[interval] if is_last else t + h
        if guards or times[sample] < end:
            _stages(rhs, parameters, layout, guards, t, h, state, rates, work, 13, 16)
        # Walk along the step, and bisect once a guard has crossed.
        inside, outside = 0.0, np.inf
        while guards and inside < 1 and outside - inside > 1e-13:
            share = inside + 1 / _GUARD_SAMPLES if outside > 1 else (inside + outside) / 2
            _interpolate(share, h, state, new, rates, work)
            rhs(t + share * h, work, parameters, values)
            guard = crossed_guard(values, size, sides)
            if guard < 0:
                inside = share
            else:
                outside, progress[GUARD], status = share, guard, CROSSED
        if status == CROSSED:
            end = t + inside * h
        while sample < times.size and times[sample] < end:
            _interpolate((times[sample] - t) / h, h, state, new, rates, samples[sample])
            keep_positive(samples[sample, size - n * n :], n, work)
            sample += 1
        if status == CROSSED:
            _interpolate(inside, h, state, new, rates, new)

        t = end
        keep_positive(new[size - n * n :], n, work)
        for i in range(size):
            state[i], rates[0, i], samples[sample, i] = new[i], rates[12, i], new[i]
        sample += times[sample] == end
        grown = min(h * min(10.0 if may_grow else 1.0, 0.9 * error**-0.125), longest_step)
        wanted, may_grow = max(grown, wanted) if is_last and grown > h else grown, True
        interval, is_fresh = interval + is_last, is_last
        if status == CROSSED or interval == ends.size:
            status = CROSSED if status == CROSSED else FINISHED
            break
    progress[TIME], progress[STEP], progress[SAMPLE], progress[INTERVAL] = t, wanted, sample, interval
    return status
