"""The stepper of discrete systems, compiled by numba."""

from __future__ import annotations

from typing import Any

import numpy as np
from numba import int64

from symobs.numeric.covariance import correct, predict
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
    TABLE,
    TIME,
    VECTOR,
    crossed_guard,
    native,
    row_width,
)


@native(int64(FUNCTION, VECTOR, VECTOR, VECTOR, VECTOR, INTEGERS, VECTOR, TABLE, INTEGERS, TABLE, int64))
def iterate(
    rhs: Any,
    parameters: Array,
    state: Array,
    progress: Array,
    sides: Array,
    layout: Any,
    times: Array,
    held: Array,
    kept: Any,
    samples: Array,
    steps: int,
) -> int:
    """Take up to `steps` steps through `times`, with a row of `held` at each, and record those numbered `kept`.

    Where the gain varies, a sample holds the predicted estimate, the corrected factor of P, and then the corrected
    estimate.
    """
    size, first, n, m = state.size, layout[PLANT], layout[STATES], layout[OUTPUTS]
    values, table = np.empty(row_width(size, sides.size, n, m)), np.empty((m + n, 2 * (m + n)))
    parts, estimate, factor = values[size + sides.size :], state[first : first + n], state[first + n :]
    sample, start = int(progress[SAMPLE]), int(progress[INTERVAL])
    for step in range(start, min(start + steps, times.size)):
        progress[TIME], progress[INTERVAL] = times[step], step + 1
        for slot in range(held.shape[1]):
            parameters[slot] = held[step, slot]
        rhs(times[step], state, parameters, values)
        for i in range(size):
            samples[sample, i] = state[i]
        guard = crossed_guard(values, size, sides)
        if n:
            correct(estimate, factor, parts, n, m, table)
            for i in range(n * n):
                samples[sample, first + n + i] = factor[i]
            for i in range(n):
                samples[sample, size + i] = estimate[i]
            rhs(times[step], state, parameters, values)
            predict(values[first:], factor, parts, n, m, table)
        total = 0.0
        for i in range(size):
            state[i] = values[i] if i < size - n * n else state[i]
            total += state[i] * 0.0
        if guard >= 0 or (total != 0 and step + 1 < times.size):
            progress[SAMPLE], progress[GUARD] = sample + 1, guard
            return CROSSED if guard >= 0 else COLLAPSED
        sample += kept[sample] == step
        progress[SAMPLE] = sample
    return FINISHED if progress[INTERVAL] == times.size else PAUSED
