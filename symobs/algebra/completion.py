"""All consequences of linear homogeneous partial differential equations, by Buchberger's method for operators.

Each step takes a derivative or a combination of known equations, so whatever is found on the way is true.
"""

from __future__ import annotations

import heapq
import itertools
from collections.abc import Iterable, Sequence
from typing import Any

import sympy as sp

from symobs.algebra.field import Field, Vector
from symobs.algebra.linear_pde import Jet, Linear, Unknown, added, by_variables


class Completion:
    """The other unknowns are eliminated in favour of the `wanted` one. The equations hold for all the `variables`."""

    def __init__(
        self, field: Field, equations: Iterable[Linear], wanted: Unknown, variables: Sequence[sp.Symbol]
    ) -> None:
        self._field, self._wanted, self._variables = field, wanted, variables
        self._basis: dict[Jet, Linear] = {}
        self._pending: list[tuple[Any, int, Linear]] = []
        self._numbers = itertools.count()
        for equation in equations:
            self._offer(equation)

    def run(self, most_directions: int) -> None:
        """It stops early once there are more `directions` than that."""
        while self._pending and len(self.directions) <= most_directions:
            if equation := self.reduced(heapq.heappop(self._pending)[-1]):
                self._adopt(equation)

    @property
    def directions(self) -> list[Vector]:
        """Independent fields in the wanted unknown's variables, along which it is constant."""
        slopes = [Jet.of(self._wanted).raised(variable) for variable in self._wanted.variables]
        found = (self._basis[slope] for slope in slopes if slope in self._basis)
        return [[equation.get(slope, self._field.zero) for slope in slopes] for equation in found]

    def reduced(self, linear: Linear) -> Linear:
        """The same for every solution, in the lowest derivatives that it can have."""
        done: Linear = {}
        while linear:
            jet = self._leader(linear)
            leader = next((leader for leader in self._basis if _leads_to(leader, jet)), None)
            if leader is not None:
                linear = added(
                    linear, by_variables(self._field, self._basis[leader], jet.steps_from(leader.orders)), -linear[jet]
                )
                continue
            done |= {} if self._field.is_zero(linear[jet]) else {jet: linear[jet]}
            linear = {key: value for key, value in linear.items() if key != jet}
        return done

    def _rank(self, jet: Jet) -> tuple[object, ...]:
        return jet.unknown != self._wanted, sum(jet.orders), jet.unknown.number, jet.orders

    def _leader(self, linear: Linear) -> Jet:
        return max((jet for jet in linear if jet is not None), key=self._rank)

    def _offer(self, equation: Linear) -> None:
        if equation:
            order = max(sum(jet.orders) for jet in equation if jet is not None)
            heapq.heappush(self._pending, ((order, len(equation)), next(self._numbers), equation))

    def _adopt(self, equation: Linear) -> None:
        jet = self._leader(equation)
        equation = added({}, equation, self._field.one / equation[jet])
        for leader in [leader for leader in self._basis if _leads_to(jet, leader)]:
            self._offer(self._basis.pop(leader))
        for leader, other in self._basis.items():
            if leader.unknown == jet.unknown:
                common = Jet(jet.unknown, tuple(map(max, jet.orders, leader.orders)))
                own = by_variables(self._field, equation, common.steps_from(jet.orders))
                self._offer(
                    added(own, by_variables(self._field, other, common.steps_from(leader.orders)), -self._field.one)
                )
        for variable in self._variables:
            if variable not in jet.unknown.variables:
                self._offer(by_variables(self._field, equation, [variable]))
        self._basis[jet] = equation


def _leads_to(leader: Jet, jet: Jet) -> bool:
    return leader.unknown == jet.unknown and all(a <= b for a, b in zip(leader.orders, jet.orders, strict=True))
