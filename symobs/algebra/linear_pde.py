"""Overdetermined systems of linear partial differential equations, solved by exact steps.

Each step replaces the system by an equivalent one, so a contradiction proves that there is no solution:

- Separation. An equation that holds a variable on which none of its unknowns depends is differentiated by it.
- Integration. An equation ∂^α a = r is integrated, with new unknowns in fewer variables as its constants.
- Elimination. A derivative of one equation removes a term from another.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import sympy as sp

from symobs.algebra.domain import Point
from symobs.algebra.field import Field
from symobs.algebra.integration import antiderivative
from symobs.algebra.ring import Fraction
from symobs.errors import UndecidedError

_ANSATZ_DEGREE = 4


class Unknown(NamedTuple):
    number: int
    variables: tuple[sp.Symbol, ...]


class Jet(NamedTuple):
    """A partial derivative of an unknown, with an order for each of its variables."""

    unknown: Unknown
    orders: tuple[int, ...]

    @staticmethod
    def of(unknown: Unknown) -> Jet:
        return Jet(unknown, (0,) * len(unknown.variables))

    def raised(self, variable: sp.Symbol) -> Jet:
        pairs = zip(self.unknown.variables, self.orders, strict=True)
        return Jet(self.unknown, tuple(order + (symbol == variable) for symbol, order in pairs))

    def steps_from(self, orders: Sequence[int] | None = None) -> list[sp.Symbol]:
        """The variables to differentiate by, with repeats, to get here from `orders` or from the unknown."""
        triples = zip(self.unknown.variables, self.orders, orders or [0] * len(self.orders), strict=True)
        return [symbol for symbol, order, start in triples for _ in range(order - start)]

    @property
    def rank(self) -> tuple[object, ...]:
        return len(self.unknown.variables), sum(self.orders), self.unknown.number, self.orders


# Σ coefficient · jet. The key None holds the part without unknowns.
Linear = dict[Jet | None, Fraction]


class Contradiction(Exception):
    """The equations numbered `origins` imply that `value`, which is not zero, is zero."""

    def __init__(self, value: Fraction, origins: frozenset[int]) -> None:
        self.value = value
        self.origins = origins


def added(left: Linear, right: Linear, factor: Fraction) -> Linear:
    """left + factor · right."""
    total = dict(left)
    for key, coefficient in right.items():
        total[key] = total[key] + factor * coefficient if key in total else factor * coefficient
    return {key: coefficient for key, coefficient in total.items() if coefficient}


def differentiated(
    linear: Linear, derivative: Callable[[Fraction], Fraction], rates: Mapping[sp.Symbol, Fraction]
) -> Linear:
    """The derivative along a direction, in which the unknowns' variables change at `rates`."""
    total: Linear = {key: rate for key, coefficient in linear.items() if (rate := derivative(coefficient))}
    for variable, rate in rates.items():
        raised: Linear = {j.raised(variable): c for j, c in linear.items() if j and variable in j.unknown.variables}
        total = added(total, raised, rate)
    return total


def by_variables(field: Field, linear: Linear, steps: Iterable[sp.Symbol]) -> Linear:
    """The partial derivative by each of these in turn."""
    for variable in steps:
        linear = differentiated(linear, functools.partial(field.partial, symbol=variable), {variable: field.one})
    return linear


@dataclass
class _Equation:
    terms: Linear
    origins: frozenset[int]

    @property
    def jets(self) -> list[Jet]:
        return sorted((key for key in self.terms if key is not None), key=lambda jet: jet.rank, reverse=True)


def solve_linear_pdes(
    field: Field,
    equations: Sequence[Linear],
    unknowns: Sequence[Unknown],
    variables: Sequence[sp.Symbol],
    near: Point,
) -> list[Fraction]:
    """One solution, or Contradiction, or UndecidedError. `variables` are all that the equations must hold for."""
    solver = _Solver(field, equations, unknowns, variables, near)
    solver.simplify()
    if not solver.is_homogeneous:
        # What is left are ordinary differential equations. A polynomial may solve them; failing proves nothing.
        for unknown in sorted(
            {jet.unknown for equation in solver.equations for jet in equation.jets}, key=lambda u: u.number
        ):
            solver.replace(unknown, solver.polynomial(unknown.variables), frozenset())
        try:
            solver.simplify()
        except Contradiction:
            raise UndecidedError("A linear differential equation is left that has no polynomial solution.") from None
    return [value.get(None, field.zero) for value in solver.values]


class _Solver:
    def __init__(
        self,
        field: Field,
        equations: Sequence[Linear],
        unknowns: Sequence[Unknown],
        variables: Sequence[sp.Symbol],
        near: Point,
    ) -> None:
        self._field = field
        self._variables = variables
        self._near = near
        self._numbers = itertools.count(max((unknown.number for unknown in unknowns), default=0) + 1)
        self.equations = [_Equation(terms, frozenset([number])) for number, terms in enumerate(equations)]
        self.values: list[Linear] = [{Jet.of(unknown): field.one} for unknown in unknowns]

    @property
    def is_homogeneous(self) -> bool:
        return all(None not in equation.terms for equation in self.equations)

    def simplify(self) -> None:
        while True:
            self._tidy()
            if self.is_homogeneous:
                return
            doubts: list[UndecidedError] = []
            if not (any(map(self._separate, self.equations)) or self._integrate(doubts) or self._eliminate()):
                if doubts:
                    raise doubts[0]
                return

    def _tidy(self) -> None:
        for equation in self.equations:
            equation.terms = {key: c for key, c in equation.terms.items() if not self._field.is_zero(c)}
        self.equations = [equation for equation in self.equations if equation.terms]
        self.equations.sort(key=lambda equation: (len(equation.jets), len(equation.origins)))
        if self.equations and not self.equations[0].jets:
            raise Contradiction(self.equations[0].terms[None], self.equations[0].origins)

    def _scaled(self, linear: Linear, jet: Jet) -> Linear:
        return added({}, linear, self._field.one / linear[jet])

    def _separate(self, equation: _Equation) -> bool:
        inside = {variable for jet in equation.jets for variable in jet.unknown.variables}
        seen = set().union(*map(self._field.symbols, equation.terms.values()))
        for variable in (symbol for symbol in self._variables if symbol in seen - inside):
            scaled = self._scaled(equation.terms, equation.jets[0])
            rate = {
                key: c for key, c in by_variables(self._field, scaled, [variable]).items() if not self._field.is_zero(c)
            }
            if rate:
                self.equations.append(_Equation(rate, equation.origins))
                for jet in self.equations[-1].jets[:1]:
                    equation.terms = added(scaled, self._scaled(rate, jet), -scaled[jet])
                return True
        return False

    def _integrate(self, doubts: list[UndecidedError]) -> bool:
        choices = [(e, jet) for e in self.equations for jet in e.jets if self._is_integrable(e, jet)]

        def cost(choice: tuple[_Equation, Jet]) -> tuple[int, ...]:
            equation, jet = choice
            return (
                len(set(jet.steps_from())) > 1,
                len(equation.jets),
                not equation.terms[jet].is_number,
                sum(jet.orders),
            )

        for equation, jet in sorted(choices, key=cost):
            value = {key: -c for key, c in self._scaled(equation.terms, jet).items() if key != jet}
            try:
                for variable in jet.steps_from():
                    value = {key: antiderivative(self._field, c, variable, self._near) for key, c in value.items()}
            except UndecidedError as doubt:
                doubts.append(doubt)
                continue
            for variable, order in zip(jet.unknown.variables, jet.orders, strict=True):
                others = tuple(symbol for symbol in jet.unknown.variables if symbol != variable)
                for power in range(order):
                    value[Jet.of(Unknown(next(self._numbers), others))] = self._field.convert(variable**power)
            self.equations.remove(equation)
            self.replace(jet.unknown, value, equation.origins)
            return True
        return False

    def _is_integrable(self, equation: _Equation, jet: Jet) -> bool:
        allowed = set(jet.unknown.variables) - set(jet.steps_from())
        others = (other for other in equation.jets if other != jet)
        return all(other.unknown != jet.unknown and allowed.issuperset(other.unknown.variables) for other in others)

    def _eliminate(self) -> bool:
        for tool, equation in itertools.permutations(self.equations, 2):
            leader = tool.jets[0]
            for jet in equation.jets:
                if jet.unknown == leader.unknown and min(map(int.__sub__, jet.orders, leader.orders), default=0) >= 0:
                    raised = by_variables(self._field, self._scaled(tool.terms, leader), jet.steps_from(leader.orders))
                    equation.terms = added(equation.terms, raised, -equation.terms[jet])
                    equation.origins |= tool.origins
                    return True
        return False

    def replace(self, unknown: Unknown, value: Linear, origins: frozenset[int]) -> None:
        derivatives: dict[Jet, Linear] = {}

        def replaced(linear: Linear) -> Linear:
            jets = [jet for jet in linear if jet is not None and jet.unknown == unknown]
            total = {key: coefficient for key, coefficient in linear.items() if key not in jets}
            for jet in jets:
                if jet not in derivatives:
                    derivatives[jet] = by_variables(self._field, value, jet.steps_from())
                total = added(total, derivatives[jet], linear[jet])
            return total

        self.values = [replaced(linear) for linear in self.values]
        for equation in self.equations:
            if any(jet.unknown == unknown for jet in equation.jets):
                equation.terms, equation.origins = replaced(equation.terms), equation.origins | origins

    def polynomial(self, variables: Sequence[sp.Symbol]) -> Linear:
        monomials = itertools.combinations_with_replacement((sp.S.One, *variables), _ANSATZ_DEGREE)
        return {Jet.of(Unknown(next(self._numbers), ())): self._field.convert(math.prod(m)) for m in monomials}
