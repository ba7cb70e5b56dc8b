"""What the compiled steppers share: how they are compiled, what they are passed, and how they end.

The right-hand side is a native function pointer, so each stepper is compiled once and kept on disk. The state holds
the plant's, the observer's, and then the n × n covariance if the gain varies. The right-hand side writes a rate or
a next value for each of those, then the guards (functions whose change of sign ends the run), and then the parts of
the covariance recursion: the innovation, A, C and the joint covariance of the measurement and the process noise.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numba
from numba import float64, int64, void

from symobs.numeric.functions import Array

PAUSED, FINISHED, CROSSED, COLLAPSED = range(4)
# The places in the `progress` array, which carries a run from one call to the next.
TIME, STEP, SAMPLE, GUARD, INTERVAL = range(5)
# The places in the `layout` array: the plant's states, and the states and outputs of the covariance recursion.
PLANT, STATES, OUTPUTS = range(3)

VECTOR, TABLE, INTEGERS = float64[::1], float64[:, ::1], int64[::1]
RIGHT_HAND_SIDE = void(float64, VECTOR, VECTOR, VECTOR)
FUNCTION = numba.types.FunctionType(RIGHT_HAND_SIDE)


def native(signature: Any = None) -> Callable[[Any], Any]:
    def compiled(function: Any) -> Any:
        try:
            return numba.njit(signature, cache=True, error_model="numpy")(function)
        except (RuntimeError, OSError):  # there is no place to keep the cache
            return numba.njit(signature, error_model="numpy")(function)

    return compiled


@native()
def row_width(size: int, guards: int, n: int, m: int) -> int:
    """Of what the right-hand side writes."""
    return size + guards + (m + n * n + m * n + (m + n) ** 2 if n else 0)


@native()
def crossed_guard(values: Array, first: int, sides: Array) -> int:
    for guard in range(sides.size):
        if values[first + guard] * sides[guard] < 0:
            return guard
    return -1
