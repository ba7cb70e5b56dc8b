"""Angles in the arrays of a run."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import sympy as sp

from symobs.algebra.domain import value_at
from symobs.compile.arrays import Array
from symobs.model.system import System
from symobs.model.values import known_values


def periods_in(system: System, periods: Mapping[sp.Symbol, sp.Expr], names: Sequence[sp.Symbol]) -> dict[int, float]:
    """The period of each of the names that has one, by its place."""
    if not periods:
        return {}
    values = known_values(system)
    return {place: value_at(periods[name], values) for place, name in enumerate(names) if name in periods}


def wrapped_rows(table: Array, periods: Mapping[int, float]) -> Array:
    """The table with each row of angles within half a turn of zero."""
    found = np.array(table) if periods else table
    for place, period in periods.items():
        found[place] -= period * np.rint(found[place] / period)
    return found


def errors_of(system: System, estimate: Array, x: Array) -> Array:
    """x̂ − x, the short way round for an angle."""
    with np.errstate(all="ignore"):
        return wrapped_rows(estimate - x, periods_in(system, system.angles, system.states))


def unwrapped(angle: Array, period: float) -> Array:
    """The angle with whole turns added, so that it goes the short way round from each value to the next."""
    found, is_known = angle.copy(), ~np.isnan(angle)
    found[is_known] = np.unwrap(angle[is_known], period=period)
    return found
