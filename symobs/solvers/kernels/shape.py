"""What the steppers share: the sizes that are built into them, and how they end.

The state vector holds the plant's states, then the observer's, and then the n × n covariance if the gain varies. The
right-hand side `rhs(t, state, parameters, out)` writes a rate for each of those. Then it writes the guards, whose
change of sign ends the run. Last come the filter's matrices: the innovation, A, C and the joint covariance of the
measurement and the process noise, and after those what `solvers.events` has it watch. The first parameters are the
signals that are held over an interval, and then the memory of the switches.

The state vector may go on with the `memory` of a filter's readings and constraints, which is not integrated.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from symobs.compile.arrays import Array

PAUSED, FINISHED, CROSSED, COLLAPSED, SWITCH, SUSPECT = range(6)
# The places in the `progress` array, which carries a run from one call to the next.
TIME, STEP, SAMPLE, GUARD, INTERVAL, SHRUNK, SUSPICION = range(7)
HIGHEST_ORDER = 24
# A smooth solution allows steps so long that a few samples would miss a double crossing of a guard.
FEWEST_STEPS = 100
# From about this argument on, exp, tanh and erf are so flat that a step cannot see what is coming.
FLAT_FROM = 6.0
EPSILON = float(np.finfo(float).eps)


class Shape(NamedTuple):
    """The sizes of a problem.

    The state vector has `size` entries, of which the first `plant` are the plant's. There are `guards` conditions, and
    `slots` held signals. `filter` is what the covariance kernels know of the model, or None for a constant gain.
    `events` is what the kernels know of the switches and the sharp functions, or None if there are none.
    """

    size: int
    plant: int
    guards: int = 0
    slots: int = 0
    filter: Any = None
    is_implicit: bool = False
    events: Any = None

    @property
    def switches(self) -> int:
        return self.events.count if self.events else 0

    @property
    def n(self) -> int:
        """The order of the covariance, or 0 without one."""
        return self.filter.n if self.filter else 0

    @property
    def is_sampled(self) -> bool:
        """Whether a filter is corrected at the ends of the intervals alone."""
        return bool(self.filter and self.filter.is_sampled)

    @property
    def needs_differences(self) -> bool:
        """Whether the rates hold more than the formulas do: a filter's correction, or the mean of a sliding run."""
        return bool(self.filter or (self.events and self.events.jumps))

    @property
    def plain(self) -> int:
        """The number of states before the covariance."""
        return self.size - self.n**2

    @property
    def whole(self) -> int:
        """The length of the state vector with a filter's memory."""
        return self.size + (self.filter.memory.size if self.filter else 0)

    @property
    def unwatched(self) -> int:
        """The number of values that the right-hand side writes before those for the `events`."""
        return self.size + self.guards + (self.filter.matrices.size if self.filter else 0)

    @property
    def width(self) -> int:
        """The number of values that the right-hand side writes."""
        return self.unwatched + (self.events.rows.size if self.events else 0)


def crossed_guard(shape: Shape, values: Array, sides: Array) -> int:
    for guard in range(shape.guards):
        if values[shape.size + guard] * sides[guard] < 0:
            return guard
    return -1


def copy(count: int, source: Array, target: Array) -> None:
    for i in range(count):
        target[i] = source[i]
