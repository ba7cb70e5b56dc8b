"""Unequal chains, where τ is not unique: the linear equations for γ decide for every τ at once.

In the coordinates ξ_(j,l) = L_f^l h_j, give ξ_(j,l) the weight l. The form exists exactly when

    L_f^(k_j) h_j = Σ_s L_f^(s−1) γ_(j,s)(y)

has a solution. The right side is a polynomial of weight below k_j in the ξ of positive weight, with coefficients
that depend on y. So the left side must be one too, and comparing coefficients gives linear PDEs for γ.
"""

from __future__ import annotations

import contextlib
import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import sympy as sp

from symobs.algebra.completion import Completion
from symobs.algebra.field import Derivative
from symobs.algebra.linear import dual_vectors
from symobs.algebra.linear_pde import (
    Contradiction,
    Jet,
    Linear,
    Unknown,
    added,
    differentiated,
    solve_linear_pdes,
)
from symobs.algebra.ring import Fraction
from symobs.analysis.derivation import Notation
from symobs.analysis.normal_form.plant import Plant
from symobs.errors import UndecidedError
from symobs.threads import cached_property

# ξ_(j,l) as (chain, l), and a product of them in rising order.
Coordinate = tuple[int, int]
Monomial = tuple[Coordinate, ...]


@dataclass
class TooHeavy(Exception):
    """The derivative by `monomial` of L_f ξ or L_g ξ is `value`, but in a normal form it would be zero."""

    coordinate: Coordinate
    by_input: bool
    monomial: Monomial
    value: Fraction


@dataclass
class Unsolvable(Exception):
    """These equations for the γ of `chain`, each the coefficient of its monomial, imply `value` = 0."""

    chain: int
    equations: list[tuple[Monomial, Linear]]
    value: Fraction


class Jets:
    """A function of the outputs can take off terms that are heavier by 1. A `slack` of 1 admits them."""

    def __init__(self, plant: Plant, lengths: Sequence[int], slack: int = 0) -> None:
        self._plant, self._lengths, self._slack = plant, lengths, slack
        field, states = plant.field, plant.system.states
        self.functions: dict[Coordinate, Fraction] = {}
        self._offsets: dict[Coordinate, Fraction] = {}
        for order in range(max(lengths)):
            for chain in (chain for chain, length in enumerate(lengths) if order < length):
                self._add_coordinate(chain, order)
        self._positive = [coordinate for coordinate in self.functions if coordinate[1]]
        rows = [field.gradient(function, states) for function in self.functions.values()]
        places = [list(self.functions).index(coordinate) for coordinate in self._positive]
        self._partials = [plant.flow.beside(vector).derivative for vector in dual_vectors(field, rows, places)]
        self.symbols = {
            (chain, order): Notation(rf"\xi_{{{plant.used[chain] + 1},{order}}}") if order else plant.outputs[chain]
            for chain, order in self.functions
        }
        self._variables = (*plant.outputs, *([plant.system.time] if plant.is_time_varying else []))
        self.last_derivatives: list[Fraction] = []

    @cached_property
    def _flow(self) -> dict[sp.Symbol, Fraction]:
        """The system in these coordinates."""
        field, lengths = self._plant.field, self._lengths
        self.last_derivatives = [self._rate((chain, length - 1), False) for chain, length in enumerate(lengths)]
        rates = {self._plant.system.time: field.one}
        for (chain, order), symbol in self.symbols.items():
            if order + 1 < lengths[chain]:
                offset = self._offsets.get((chain, order + 1), field.zero)
                rates[symbol] = field.convert(self.symbols[chain, order + 1]) + offset
            else:
                rates[symbol] = self.last_derivatives[chain]
        return rates

    def _add_coordinate(self, chain: int, order: int) -> None:
        """A function of y may be taken off a coordinate without changing the weights, and keeps it short."""
        plant = self._plant
        function = plant.flow.derivative(self.functions[chain, order - 1]) if order else plant.h[chain]
        offset = next(plant.readout.on_sections(function), None) if order else None
        if offset and plant.field.symbols(offset).isdisjoint(plant.system.states):
            with contextlib.suppress(ZeroDivisionError, UndecidedError):
                shorter = function - plant.readout.in_states(offset)
                if shorter.size < function.size and (function.denominator % shorter.denominator).is_zero():
                    function, self._offsets[chain, order] = shorter, offset
        self.functions[chain, order] = function

    def _rate(self, coordinate: Coordinate, by_input: bool) -> Fraction:
        """L_f ξ or L_g ξ, as a polynomial in the ξ of positive weight with coefficients in y."""
        plant, field = self._plant, self._plant.field
        heaviest = max(coordinate[1] - by_input + self._slack, 0)
        function = (plant.forcing if by_input else plant.flow).derivative(self.functions[coordinate])
        derivatives: dict[Monomial, Fraction] = {(): function}
        pending: list[tuple[Monomial, int]] = [((), 0)]
        for monomial, start in pending:
            for place in range(start, len(self._positive)):
                value, longer = (
                    self._partials[place](derivatives[monomial]),
                    (*monomial, self._positive[place]),
                )
                if not field.is_zero(value):
                    if sum(order for _, order in longer) > heaviest:
                        raise TooHeavy(coordinate, by_input, longer, value)
                    derivatives[longer] = value
                    pending.append((longer, place))
        coefficients: dict[Monomial, Fraction] = {}
        for monomial in sorted(derivatives, key=len, reverse=True):
            coefficients[monomial] = self._coefficient(monomial, derivatives[monomial], coefficients)
        return field.ring.total(self._term(monomial, coefficient) for monomial, coefficient in coefficients.items())

    def _coefficient(self, monomial: Monomial, derivative: Fraction, higher: dict[Monomial, Fraction]) -> Fraction:
        """What is left of the derivative by `monomial`, once the share of the higher terms is taken off."""
        ring, wanted = self._plant.field.ring, Counter(monomial)
        for other, term in higher.items():
            if term and (powers := Counter(other)) > wanted:
                for coordinate in (powers - wanted).elements():
                    term *= self.functions[coordinate]
                derivative -= term * ring.constant(math.prod(math.perm(powers[c], wanted[c]) for c in wanted))
        return derivative * ring.constant(1, math.prod(map(math.factorial, wanted.values())))

    def _term(self, monomial: Monomial, coefficient: Fraction) -> Fraction:
        formula = self._plant.readout.in_outputs(coefficient)
        if formula is None:
            raise UndecidedError("A coefficient of the outputs' derivatives could not be written as a formula in y.")
        return formula * self._plant.field.convert(sp.Mul(*(self.symbols[coordinate] for coordinate in monomial)))

    def injections(self, with_inputs: bool) -> list[list[Fraction]]:
        """For each chain, γ_2 … γ_k as formulas in y. With inputs, L_g z must depend on y and u alone too."""
        forcing = self._forcing if with_inputs else {}
        return [self._chain(chain, length, forcing) for chain, length in enumerate(self._lengths)]

    def shift(self, output: int, length: int, most_terms: int) -> Fraction:
        """A function χ of the other outputs, such that this output plus χ ends a chain of this length.

        `most_terms` bounds the expressions in the equations for it, and not those in the plant's states.
        """
        others = Unknown(1, tuple(y for place, y in enumerate(self._plant.outputs) if place != output))
        forcing, _ = self._forcing if any(self._plant.forcing.components) else {}, self._flow
        with self._plant.field.ring.limited(most_terms):
            return self._chain(output, length, forcing, others)[-1]

    def kappa(self, chain: int) -> Fraction:
        """ψ″/ψ′ for the function of this output whose last derivative has no term in ξ_1 ξ_(k−1)."""
        field, length = self._plant.field, self._lengths[chain]
        first, last = self.symbols[chain, 1], self.symbols[chain, length - 1]
        return field.partial(field.partial(self._flow[last], last), first) * field.ring.constant(-1, length)

    @cached_property
    def _forcing(self) -> dict[sp.Symbol, Fraction]:
        return {symbol: self._rate(key, True) for key, symbol in self.symbols.items()}

    def chain_ends(self, length: int) -> Completion:
        """The equations, yet to be completed, for a function of all the outputs that ends a chain of this length."""
        plant, end = self._plant, Unknown(1, tuple(self._plant.outputs))
        forcing = self._forcing if any(plant.forcing.components) else {}
        _, equations = self._equations({Jet.of(end): plant.field.one}, length, forcing)
        return Completion(plant.field, [linear for _, linear in equations], end, self._all_variables)

    @property
    def _all_variables(self) -> list[sp.Symbol]:
        return list(dict.fromkeys([*self._variables, *self._plant.system.inputs, self._plant.system.time]))

    def _equations(
        self, end: Linear, length: int, forcing: dict[sp.Symbol, Fraction]
    ) -> tuple[list[Unknown], list[tuple[Monomial, Linear]]]:
        """γ_2 … γ_k, and the equations under which a chain with this last coordinate has the form."""
        field = self._plant.field

        def along(rates: dict[sp.Symbol, Fraction], linear: Linear) -> Linear:
            moving = {variable: rates[variable] for variable in self._variables if variable in rates}
            return differentiated(linear, Derivative(field, rates), moving)

        unknowns, coordinates = [Unknown(number, self._variables) for number in range(2, length + 1)], [end]
        for unknown in reversed(unknowns):
            coordinates.append(added(along(self._flow, coordinates[-1]), {Jet.of(unknown): field.one}, -field.one))
        # These must be functions of y and u alone.
        injections = [
            along(self._flow, coordinates[-1]),
            *(along(forcing, item) for item in coordinates if forcing),
        ]
        return unknowns, [pair for linear in injections for pair in self._by_monomial(linear).items() if pair[0]]

    def _chain(self, chain: int, length: int, forcing: dict[sp.Symbol, Fraction], *shifts: Unknown) -> list[Fraction]:
        plant, field = self._plant, self._plant.field
        end: Linear = {None: field.convert(plant.outputs[chain]), **{Jet.of(u): field.one for u in shifts}}
        unknowns, equations = self._equations(end, length, forcing)
        try:
            return solve_linear_pdes(
                field, [linear for _, linear in equations], [*unknowns, *shifts], self._all_variables, plant.near
            )
        except Contradiction as found:
            raise Unsolvable(chain, [equations[number] for number in sorted(found.origins)], found.value) from None

    def _by_monomial(self, linear: Linear) -> dict[Monomial, Linear]:
        field, ring = self._plant.field, self._plant.field.ring
        table: dict[Monomial, Linear] = {}
        for key, coefficient in linear.items():
            parts: dict[Monomial, Fraction] = {(): ring.polynomial(coefficient.numerator)}
            for coordinate in self._positive:
                index = field.index(self.symbols[coordinate])
                parts = {
                    (*monomial, *[coordinate] * power): piece
                    for monomial, part in parts.items()
                    for power, piece in enumerate(ring.coefficients(part.numerator, index))
                    if piece
                }
            for monomial, part in parts.items():
                table.setdefault(monomial, {})[key] = part / ring.polynomial(coefficient.denominator)
        return table
