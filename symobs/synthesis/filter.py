"""A Kalman filter in the plant's own coordinates, whose gain follows from a Riccati equation as it runs."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np
import scipy
import sympy as sp

from symobs.algebra.domain import matrix_at
from symobs.analysis.derivation import say
from symobs.analysis.linear.model import Matrix, linear_model
from symobs.compile.arrays import Array
from symobs.core.fact import Fact, Shown, keyed
from symobs.core.observer import Observer, Proof
from symobs.model.coercion import decimal
from symobs.run.duration import FEWEST_SAMPLES, TIME_CONSTANTS_SHOWN, cycle_time, duration_of_rates, plant_speed
from symobs.run.start import starting_point

Form = Literal["continuous", "discrete", "continuous-discrete"]

# The longest run that is chosen for a filter, in the plant's time constants.
_MOST_PLANT_TIMES = 500


@dataclass(frozen=True, repr=False)
class RunningFilter(Observer):
    """`form` says whether the plant and its outputs are continuous or discrete.

    `A` and `C` are the Jacobians of f and h, in the plant's symbols. `unknown` are the parameters that it estimates,
    which are the last states of `plant`. `gain` holds the symbols of the gain's entries, and `recursion` has the noise
    that the filter assumes.
    """

    form: Form
    A: Matrix
    C: Matrix
    unknown: tuple[sp.Symbol, ...]

    @property
    def proof(self) -> Proof:
        """The filter of a linear model has a linear error, whatever its gain."""
        return "linear-error" if linear_model(self.plant) is not None else None

    def _facts(self) -> Iterator[Shown]:
        assert self.recursion is not None
        yield say(f"It is the {self.form} filter, with these Jacobians at the estimate:")
        yield from (Fact("A", self.A, "A"), Fact("C", self.C, "C"))
        yield from keyed(
            form=self.form, unknown=self.unknown, W=self.recursion.W, R=self.recursion.R, P0=self.recursion.start
        )

    def _unknown_states(self) -> tuple[sp.Symbol, ...]:
        return self.unknown

    def _duration(self) -> float:
        period = cycle_time(self.plant)
        return duration_of_rates([self._decay_rate(period)], FEWEST_SAMPLES * (period or 0))

    def _decay_rate(self, period: float | None) -> float:
        """The slowest rate of the steady filter for the tangent at the start, and no faster than the plant."""
        plant, recursion = self.plant, self.recursion
        assert recursion is not None
        point = starting_point(plant)
        point |= {own: point[state] for own, state in zip(self.dynamics.states, plant.states, strict=True)}
        a, c, w, r = (matrix_at(matrix, point) for matrix in (recursion.A, recursion.C, recursion.W, recursion.R))
        speed = plant_speed(plant)
        if plant.is_discrete and period:
            a, w, speed = (a - np.eye(len(a))) / period, w / period, 0.1 / period
        r = r * (period or 1)
        try:
            gain = scipy.linalg.solve_continuous_are(a.T, c.T, w, r) @ c.T @ np.linalg.inv(r)
            slowest = -float(np.linalg.eigvals(a - gain @ c).real.max())
        except (ValueError, np.linalg.LinAlgError):
            slowest = speed / 5
        return min(speed, max(slowest, speed * TIME_CONSTANTS_SHOWN / _MOST_PLANT_TIMES))


def round_diagonal(entries: Array) -> Matrix:
    """A diagonal matrix of these entries, each to one digit."""
    return sp.ImmutableMatrix(sp.diag(*(decimal(float(f"{entry:.1g}")) for entry in entries)))


def diagonal_text(matrix: Matrix) -> str:
    entries = ", ".join(f"{float(entry):g}" for entry in matrix.diagonal())
    return f"diag({entries})" if matrix.rows > 1 else entries
