"""Algebraic numbers and functions, adjoined to a field one at a time, each with its formula."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import sympy as sp
from flint.utils.flint_exceptions import DomainError

from symobs.algebra import polynomials
from symobs.algebra.domain import Point, value_at
from symobs.algebra.field import Field, Vector
from symobs.algebra.matrices import ExactMatrix
from symobs.algebra.ring import Fraction
from symobs.model.functions import real_power


@dataclass(frozen=True)
class _Level:
    """`square` is the generator's square, where it is a plain square root."""

    index: int
    degree: int
    square: Fraction | None


class Tower:
    """Each root becomes a generator of the field's ring with its relation, so arithmetic needs no `simplify`.

    A polynomial that is adjoined may be reducible, as s² − a² is for |a|. Identities that the ring proves hold all
    the same, but a division can then raise ZeroDivisionError. `radicands` are those that were taken as positive.
    A sign that the assumptions leave open is taken from the `point`, as a radicand, or else is in `open_signs`.
    """

    def __init__(self, field: Field, point: Point | None = None) -> None:
        self.field, self._point = field, point or {}
        self.open_signs: list[sp.Expr] = []
        self.radicands: list[sp.Expr] = []
        self._levels: list[_Level] = []
        self._formulas: dict[sp.Symbol, sp.Expr] = {}

    def adjoin(self, coefficients: Sequence[Fraction], formula: sp.Expr) -> Fraction:
        """The root `formula` of a monic polynomial, given from the highest power down."""
        if formula.is_Rational:
            return self.field.convert(formula)
        field, ring, symbol = self.field, self.field.ring, sp.Dummy("root")
        lower = [self.rationalised(coefficient) for coefficient in coefficients[1:]]
        # The ring's relations are polynomials, so the generator is the root times a common denominator.
        scale, degree = ring.common_denominator(lower), len(lower)
        generator = field.convert(symbol)
        power = -ring.total(c * scale**k * generator ** (degree - k) for k, c in enumerate(lower, start=1))
        ring.add_relation(field.index(symbol), degree, power, may_split=True)
        self._levels.append(_Level(field.index(symbol), degree, power if degree == 2 and not lower[0] else None))
        self._formulas[symbol] = field.expression(scale) * formula
        return generator / scale

    def sqrt(self, radicand: Fraction) -> Fraction:
        """The root that is not negative."""
        radicand = self.rationalised(radicand)
        self.radicands.append(self.formula(radicand))
        if (root := self.square_root(radicand)) is not None and (sign := self.sign(root)) is not None:
            return root if sign >= 0 else -root
        if root is not None and abs(value := value_at(self.formula(root), self._point)) > 0:
            self.radicands[-1] = self.formula(root if value > 0 else -root)
            return root if value > 0 else -root
        if root is not None:
            self.open_signs.append(self.formula(root))
            return self.adjoin([self.field.one, self.field.zero, -radicand], _size(self.formula(root)))
        outside = self._part_outside(radicand)
        inside = radicand / (outside * outside)
        formula = real_power(self.formula(inside), sp.S.Half)
        return outside * self.adjoin([self.field.one, self.field.zero, -inside], formula)

    def _part_outside(self, radicand: Fraction) -> Fraction:
        """A positive factor of the root, that leaves no square under the sign, and no sum below the line."""
        outside = self.field.one
        for polynomial, side in ((radicand.numerator, 1), (radicand.denominator, -1)):
            for factor, count in polynomial.factor()[1]:
                power = -((count + 1) // 2) if side < 0 and len(factor) > 1 else side * (count // 2)
                part = self.field.ring.polynomial(factor) ** int(power)
                if power and (sign := 1 if power % 2 == 0 else self.sign(part)):
                    outside *= part if sign > 0 else -part
        return outside

    def sign(self, element: Fraction) -> int | None:
        """1, 0 or −1 where that is seen to be the sign wherever the element is defined and nonzero."""
        if not element:
            return 0
        sign, domain = 1, self.field.domain
        for polynomial in (element.numerator, element.denominator):
            scale, factors = polynomial.factor()
            sign *= 1 if scale > 0 else -1
            for factor in (factor for factor, count in factors if count % 2):
                side = domain.weak_sign(self.formula(self.field.ring.polynomial(factor)))
                if side is None:
                    return domain.weak_sign(self.formula(element))
                sign *= side
        return sign

    def square_root(self, square: Fraction, depth: int | None = None) -> Fraction | None:
        """A root of either sign that the tower holds already."""
        depth, ring = len(self._levels) if depth is None else depth, self.field.ring
        square = self.rationalised(square)
        if not depth or not square:
            try:
                return ring.polynomial(square.numerator.sqrt()) / ring.polynomial(square.denominator.sqrt())
            except DomainError:
                return None
        level = self._levels[depth - 1]
        plain, *mixed = self._parts(square, level)
        generator = ring.generator(level.index)
        if not any(mixed):
            root = self.square_root(plain, depth - 1)
            if root is None and level.square is not None:
                root = self.square_root(plain / level.square, depth - 1)
                return root and root * generator
            return root
        norm = level.square and self.square_root(plain * plain - mixed[0] * mixed[0] * level.square, depth - 1)
        for shift in (norm, -norm) if norm else ():
            if root := self.square_root((plain + shift) * ring.constant(1, 2), depth - 1):
                return root + mixed[0] / (root + root) * generator
        return None

    def rationalised(self, element: Fraction) -> Fraction:
        """The same element with no root below the line."""
        ring = self.field.ring
        for level in reversed(self._levels):
            if level.index in ring.degrees(element.denominator):
                factor = self._cofactor(ring.polynomial(element.denominator), level)
                above, below = (ring.multiply(p, factor.numerator) for p in (element.numerator, element.denominator))
                element = ring.cancelled(above, below)
        return element

    def _cofactor(self, element: Fraction, level: _Level) -> Fraction:
        """A polynomial whose product with the element is free of this level's generator."""
        ring = self.field.ring
        generator = ring.generator(level.index)
        if level.square is not None:
            plain, mixed = self._parts(element, level)
            return plain - mixed * generator
        multiples = [self._parts(element * generator**power, level) for power in range(level.degree)]
        # The element is a root of the characteristic polynomial of multiplying by it, whose last coefficient is free.
        return polynomials.value(
            self.field, ExactMatrix(self.field, multiples, level.degree).characteristic()[:-1], element
        )

    def _parts(self, element: Fraction, level: _Level) -> Vector:
        ring = self.field.ring
        parts = [c / ring.polynomial(element.denominator) for c in ring.coefficients(element.numerator, level.index)]
        return parts + [self.field.zero] * (level.degree - len(parts))

    def parts(self, element: Fraction) -> Vector:
        """The coefficients of the powers of the last root that was adjoined."""
        return self._parts(self.rationalised(element), self._levels[-1])

    def formula(self, element: Fraction) -> sp.Expr:
        return self.field.expression(self.rationalised(element)).xreplace(self._formulas)


def _size(value: sp.Expr) -> sp.Expr:
    coefficient, rest = value.as_coeff_Mul()
    return abs(coefficient) * sp.Abs(rest, evaluate=False)
