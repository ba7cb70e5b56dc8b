"""The Dormand–Prince method of order 8 (DOP853) with its dense output, compiled by numba.

The right-hand side is passed as a native function pointer, so the stepper is compiled once and kept on disk.
It writes the n rates and, after them, the guards: functions whose change of sign ends the run.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba import float64, int64, void
from scipy.integrate import DOP853

from symobs.numeric.functions import Array

PAUSED, FINISHED, CROSSED, COLLAPSED = range(4)
# The places in the `progress` array, which carries a run from one call to the next.
TIME, STEP, SAMPLE, GUARD = range(4)

RIGHT_HAND_SIDE = void(float64, float64[::1], float64[::1], float64[::1])

# Rows 0 to 11 are the stages, row 12 is the new state, and rows 13 to 15 serve the dense output.
_A = np.zeros((16, 16))
_A[:12, :12], _A[12, :12], _A[13:] = DOP853.A, DOP853.B, DOP853.A_EXTRA
_C = np.concatenate([DOP853.C, [1.0], DOP853.C_EXTRA])
_E3, _E5, _D = (np.array(table) for table in (DOP853.E3, DOP853.E5, DOP853.D))

_EPSILON = float(np.finfo(float).eps)
_GUARD_SAMPLES = 8


def _native(signature: Any = None) -> Callable[[Any], Any]:
    def compiled(function: Any) -> Any:
        try:
            return numba.njit(signature, cache=True, error_model="numpy")(function)
        except (RuntimeError, OSError):  # there is no place to keep the cache
            return numba.njit(signature, error_model="numpy")(function)

    return compiled


@_native()
def _stages(
    rhs: Any,
    parameters: Array,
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
        rhs(t + _C[stage] * h, work, parameters, rates[stage])


@_native()
def _error(h: float, state: Array, new: Array, rates: Array, rtol: float, atol: float, followers: int) -> float:
    largest = fifth = third = 0.0
    for i in range(state.size):
        if not (np.isfinite(new[i]) and np.isfinite(rates[12, i])):
            return np.inf
        largest = max(largest, abs(new[i]))
    for i in range(state.size):
        scale = atol + rtol * max(abs(state[i]), abs(new[i]))
        if i >= followers:
            # An observer subtracts signals from each other, and cannot be more exact than they are stored.
            scale += 100 * _EPSILON * largest
        error5 = error3 = 0.0
        for stage in range(13):
            error5 += _E5[stage] * rates[stage, i]
            error3 += _E3[stage] * rates[stage, i]
        fifth += (error5 / scale) ** 2
        third += (error3 / scale) ** 2
    return h * fifth / np.sqrt((fifth + 0.01 * third) * state.size) if fifth != 0 else 0.0


@_native()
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


@_native()
def _crossed_guard(values: Array, sides: Array) -> int:
    for guard in range(sides.size):
        if values[values.size - sides.size + guard] * sides[guard] < 0:
            return guard
    return -1


_VECTOR = float64[::1]


@_native(
    int64(
        numba.types.FunctionType(RIGHT_HAND_SIDE),
        *(_VECTOR, _VECTOR, _VECTOR, _VECTOR, _VECTOR, float64[:, ::1]),
        *(float64, float64, float64, int64, int64),
    )
)
def advance(
    rhs: Any,
    parameters: Array,
    state: Array,
    progress: Array,
    sides: Array,
    times: Array,
    samples: Array,
    rtol: float,
    atol: float,
    longest_step: float,
    followers: int,
    attempts: int,
) -> int:
    """Try up to `attempts` steps towards times[-1], filling in `samples`. Updates `state` and `progress`.

    Each guard must keep the sign that it has in `sides`. The states from number `followers` on are the observer's.
    """
    size = state.size
    rates, values = np.empty((16, size + sides.size)), np.empty(size + sides.size)
    new, work = np.empty(size), np.empty(size)
    t, h, sample = progress[TIME], progress[STEP], int(progress[SAMPLE])
    status, may_grow = PAUSED, True
    rhs(t, state, parameters, rates[0])
    for _ in range(attempts):
        if h < 16 * _EPSILON * t or h < 1e-200:
            status = COLLAPSED
            break
        is_last = h >= times[-1] - t
        h = times[-1] - t if is_last else h
        _stages(rhs, parameters, t, h, state, rates, new, 1, 13)
        error = _error(h, state, new, rates, rtol, atol, followers)
        if not error <= 1:
            h *= max(0.2, 0.9 * error**-0.125) if np.isfinite(error) else 0.2
            may_grow = False
            continue

        end = times[-1] if is_last else t + h
        if sides.size or times[sample] <= end:
            _stages(rhs, parameters, t, h, state, rates, work, 13, 16)
        # Walk along the step, and bisect once a guard has crossed.
        inside, outside = 0.0, np.inf
        while sides.size and inside < 1 and outside - inside > 1e-13:
            share = inside + 1 / _GUARD_SAMPLES if outside > 1 else (inside + outside) / 2
            _interpolate(share, h, state, new, rates, work)
            rhs(t + share * h, work, parameters, values)
            guard = _crossed_guard(values, sides)
            if guard < 0:
                inside = share
            else:
                outside, progress[GUARD], status = share, guard, CROSSED
        if status == CROSSED:
            end = t + inside * h
        while sample < times.size and times[sample] <= end:
            _interpolate((times[sample] - t) / h, h, state, new, rates, samples[sample])
            sample += 1
        if status == CROSSED:
            _interpolate(inside, h, state, new, rates, new)

        t = end
        for i in range(size):
            state[i], rates[0, i] = new[i], rates[12, i]
        if status == CROSSED or is_last:
            status = CROSSED if status == CROSSED else FINISHED
            break
        h = min(h * min(10.0 if may_grow else 1.0, 0.9 * error**-0.125), longest_step)
        may_grow = True
    progress[TIME], progress[STEP], progress[SAMPLE] = t, h, sample
    return status
