"""What the steppers share: the sizes that are built into them, and how they end.

The state holds the plant's, the observer's, and then the n × n covariance if the gain varies. The right-hand side
`rhs(t, state, parameters, out)` writes a rate or a next value for each of those; then the guards, whose change of sign
ends the run; and then the parts of the covariance recursion: the innovation, A, C and the joint covariance of the
measurement and the process noise. The first parameters are the signals that are held over an interval.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from symobs.compile.arrays import Array

PAUSED, FINISHED, CROSSED, COLLAPSED, SWITCH, SUSPECT = range(6)
# The places in the `progress` array, which carries a run from one call to the next.
TIME, STEP, SAMPLE, GUARD, INTERVAL, SHRUNK, SUSPICION = range(7)
HIGHEST_ORDER = 24
EPSILON = float(np.finfo(float).eps)
# A large covariance makes a filter fast for a while. A fixed step is halved until h tr(L C) is this small.
FILTER_SHARE, MOST_TRIES = 0.05, 100_000


class Shape(NamedTuple):
    """`n` and `m` are the states and the outputs of the covariance recursion, and `slots` the held signals.

    A recursion that `is_sampled` is corrected at the ends of the intervals alone. One that `is_constant` has constant
    matrices, and no cross term in its noise.
    """

    size: int
    plant: int
    guards: int = 0
    slots: int = 0
    n: int = 0
    m: int = 0
    is_sampled: bool = False
    is_constant: bool = False
    is_implicit: bool = False

    @property
    def plain(self) -> int:
        """The states before the covariance."""
        return self.size - self.n**2

    @property
    def width(self) -> int:
        """Of what the right-hand side writes."""
        n, m = self.n, self.m
        return self.size + self.guards + (m + n * n + m * n + (m + n) ** 2 if n else 0)


def crossed_guard(shape: Shape, values: Array, sides: Array) -> int:
    for guard in range(shape.guards):
        if values[shape.size + guard] * sides[guard] < 0:
            return guard
    return -1


def copy(count: int, source: Array, target: Array) -> None:
    for i in range(count):
        target[i] = source[i]
