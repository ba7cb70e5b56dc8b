"""What the integrators take and what they return."""

from __future__ import annotations

import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

from symobs.compile.arrays import Array
from symobs.compile.functions import NumericFunction
from symobs.compile.native.records import Known
from symobs.limits import Deadline
from symobs.solvers.events import Events, Remark
from symobs.solvers.kernels.shape import Shape
from symobs.solvers.series import Series

Status = Literal["completed", "blow-up", "singular", "stalled", "time-limit"]
# It gives the `parameters` of a NumericFunction or of a Series, for the values that a run has.
Binding = Callable[[Any], Array]
OWN_VALUES: Binding = operator.attrgetter("parameters")


class Trajectory(NamedTuple):
    """The state vector at the times `t`, one column each.

    `culprit` numbers the guard that ended the run, or the entry of the state vector that blew up.
    """

    t: Array
    states: Array
    status: Status
    culprit: int = 0
    # For a problem that goes sample by sample, the whole state vector after the last step.
    following: Array | None = None
    remarks: tuple[Remark, ...] = ()


class Problem(NamedTuple):
    """A right-hand side with its state vector at the `start`. Each guard must keep the sign that it has in `sides`."""

    rhs: NumericFunction
    shape: Shape
    start: Array
    sides: Array
    rtol: float
    atol: float
    # For differential equations, their form for the Runge–Kutta methods, which is made when it is first needed.
    events: Callable[[Deadline], Events] | None = None
    # The same equations as Taylor recurrences, and their order.
    series: tuple[Series, int] | None = None
    # For a problem that goes sample by sample, the known argument of the observer's step.
    step: Known | None = None
    bind: Binding = OWN_VALUES

    @property
    def sample_width(self) -> int:
        """How many entries of the state vector a sample records."""
        return self.shape.whole + (0 if self.step is None else self.step.size + self.step.recorded)

    def values_at(self, t: float | Array, state: Array, held: Array) -> Array:
        """What the right-hand side writes."""
        return self.rhs(t, state, held, self.bind(self.rhs))


@dataclass(frozen=True)
class Schedule:
    """The signals that are held: row k from `times[k]` to the next time. A discrete system steps through these."""

    times: Array
    rows: Array
