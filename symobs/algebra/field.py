"""The field of functions in which all symbolic work is done: arithmetic, derivatives and a zero test."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence

import sympy as sp

from symobs.algebra.domain import Domain, nonzero
from symobs.algebra.generators import Generators
from symobs.algebra.ring import MOST_TERMS, Fraction, Polynomial
from symobs.algebra.zero_test import ZeroTest
from symobs.errors import InputError
from symobs.model.functions import substitute
from symobs.model.writer import text

Vector = list[Fraction]


class Field(Generators):
    """Real functions of some symbols, on the domain that the assumptions give.

    `expressions` are those that the work will start from. Others can be converted later. A product of more than
    `most_terms` terms raises TooLarge.
    """

    def __init__(self, expressions: Iterable[sp.Expr], domain: Domain, most_terms: int = MOST_TERMS) -> None:
        super().__init__(expressions, domain, most_terms)
        self._zero_test = ZeroTest(self)
        self.ring.is_proved_nonzero = self._zero_test.is_proved_nonzero
        self._partials: dict[sp.Symbol, Derivative] = {}
        self.zero, self.one = self.ring.constant(0), self.ring.constant(1)

    def vector(self, expressions: Iterable[sp.Expr]) -> Vector:
        """Convert what the user gave."""
        converted = []
        for expression in expressions:
            try:
                converted.append(self.convert(expression))
            except ZeroDivisionError:
                message = f"{text(expression)} is nowhere defined: it divides by zero, or is not real."
                raise InputError(f"{message} Correct it.") from None
        return converted

    def expressions(self, vector: Iterable[Fraction]) -> tuple[sp.Expr, ...]:
        return tuple(map(self.expression, vector))

    def is_zero(self, fraction: Fraction) -> bool:
        """Whether it is the zero function. Raises UndecidedError rather than guess."""
        return not fraction or self._zero_test.is_zero(fraction.numerator)

    def all_zero(self, vector: Iterable[Fraction]) -> bool:
        return all(map(self.is_zero, sorted(vector, key=lambda fraction: fraction.size)))

    def partial(self, fraction: Fraction, symbol: sp.Symbol) -> Fraction:
        if symbol not in self._partials:
            self._partials[symbol] = Derivative(self, {symbol: self.one})
        return self._partials[symbol](fraction)

    def gradient(self, fraction: Fraction, symbols: Sequence[sp.Symbol]) -> Vector:
        present = self.symbols(fraction)
        return [self.partial(fraction, symbol) if symbol in present else self.zero for symbol in symbols]

    def substitute(self, fraction: Fraction, values: Mapping[sp.Symbol, Fraction]) -> Fraction:
        """Replace symbols all at once. Raises ZeroDivisionError where the result is undefined."""
        images = {}
        for index in fraction.generators:
            generator = self.generators[index]
            if generator.expression in values:
                images[index] = values[generator.expression]
            elif touched := generator.symbols & values.keys():
                inside = {symbol: self.expression(values[symbol]) for symbol in touched}
                images[index] = self.convert(substitute(generator.expression, inside))
        if not images:
            return fraction
        bottom = self.ring.compose(fraction.denominator, images)
        if self.is_zero(bottom):
            raise ZeroDivisionError
        return self.ring.compose(fraction.numerator, images) / bottom

    def factors(self, fraction: Fraction) -> list[sp.Expr]:
        """The distinct irreducible factors above and below the line, less those that cannot vanish."""
        sides = (fraction.numerator, fraction.denominator)
        found = [_vanishing_part(factor) for side in sides for factor, _ in self.factored(side)[1]]
        kept = set()
        for part in (part for part in found if part.free_symbols and not self.domain.implies(nonzero(part))):
            # A factor can jump over zero at a switch, as 1 + 2 sign(x) does.
            signs = part.atoms(sp.sign)
            kept |= {sign.args[0] for sign in signs}
            kept |= {part} if part.xreplace(dict.fromkeys(signs, sp.pi)).free_symbols else set()
        return sorted({-part if part.could_extract_minus_sign() else part for part in kept}, key=sp.default_sort_key)

    def open_conditions(self, relations: Iterable[sp.Rel]) -> tuple[sp.Rel, ...]:
        """The conditions, with each `a != 0` split into its factors, less those that hold anyway."""
        kept: dict[sp.Rel, None] = {}
        for relation in relations:
            if relation.rel_op == "!=":
                kept |= dict.fromkeys(map(nonzero, self.factors(self.convert(relation.lhs - relation.rhs))))
            elif not self.domain.implies(relation):
                kept[relation] = None
        signed = {side * (r.lhs - r.rhs) for r in kept if r.rel_op != "!=" for side in (1, -1)}
        return tuple(relation for relation in kept if relation.rel_op != "!=" or relation.lhs not in signed)


def _vanishing_part(factor: sp.Expr) -> sp.Expr:
    """What has the same zeros: a for sqrt(a) and for sign(a)."""
    while factor.is_Pow or isinstance(factor, sp.sign):
        factor = factor.args[0]
    return factor


class Derivative:
    """The derivative along a direction: Σ direction[s] ∂/∂s."""

    def __init__(self, field: Field, direction: Mapping[sp.Symbol, Fraction]) -> None:
        self._field = field
        self._direction = direction
        self._rates: dict[int, Fraction] = {}

    def __call__(self, fraction: Fraction) -> Fraction:
        above = self._of_polynomial(fraction.numerator, fraction.generators)
        if fraction.denominator.is_one():
            return above
        below = self._of_polynomial(fraction.denominator, fraction.generators)
        return (above - fraction * below) / self._field.ring.polynomial(fraction.denominator)

    def _of_polynomial(self, polynomial: Polynomial, generators: Iterable[int]) -> Fraction:
        ring = self._field.ring
        return ring.total(ring.partial(polynomial, i) * rate for i in generators if (rate := self._rate(i)))

    def _rate(self, index: int) -> Fraction:
        if index not in self._rates:
            field = self._field
            generator = field.generators[index]
            chain = (rate * field.convert(slope) for inner, slope in generator.slopes if (rate := self(inner)))
            self._rates[index] = self._direction.get(generator.expression) or field.ring.total(chain)
        return self._rates[index]
