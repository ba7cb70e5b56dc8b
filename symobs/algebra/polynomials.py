"""Polynomials in one variable over a field of functions, as coefficients from the highest power down."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import sympy as sp

from symobs.algebra.field import Field, Vector
from symobs.algebra.ring import Fraction

_VARIABLE = sp.Dummy("s")


def value(field: Field, coefficients: Sequence[Fraction], point: Fraction) -> Fraction:
    total = field.zero
    for coefficient in coefficients:
        total = total * point + coefficient
    return total


def expression(field: Field, coefficients: Sequence[Fraction], variable: sp.Symbol) -> sp.Expr:
    return sp.Add(*(field.expression(c) * variable**power for power, c in enumerate(reversed(coefficients))))


def product(field: Field, factors: Sequence[Sequence[Fraction]]) -> Vector:
    total = field.one
    for factor in factors:
        total *= _element(field, factor)
    return _monic(field, total)


def factors(field: Field, coefficients: Sequence[Fraction]) -> list[tuple[Vector, int]]:
    """The monic factors with their multiplicities. A tie among the generators can hide a further split."""
    found = _element(field, coefficients).numerator.factor()[1]
    monic = ((_monic(field, field.ring.polynomial(factor)), int(count)) for factor, count in found)
    return sorted(((factor, count) for factor, count in monic if len(factor) > 1), key=lambda pair: len(pair[0]))


def common_factor(field: Field, first: Sequence[Fraction], second: Sequence[Fraction]) -> Vector:
    left, right = _element(field, first), _element(field, second)
    return _monic(field, field.ring.polynomial(left.numerator.gcd(right.numerator)))


def mirrored(coefficients: Sequence[Fraction]) -> Vector:
    """±p(−s), with the same leading coefficient."""
    return [-c if place % 2 else c for place, c in enumerate(coefficients)]


def from_the_disc(field: Field, coefficients: Sequence[Fraction]) -> Vector:
    """(1 − s)ⁿ p((1 + s)/(1 − s)), which has a root in the left half-plane for each one of p in the unit disc.

    A root of p at −1 leaves a leading zero.
    """
    s, degree = field.convert(_VARIABLE), len(coefficients) - 1
    terms = (c * (field.one + s) ** (degree - k) * (field.one - s) ** k for k, c in enumerate(coefficients))
    found = _coefficients(field, field.ring.total(terms))
    return [field.zero] * (degree + 1 - len(found)) + found


def negative_root_count(field: Field, coefficients: Sequence[Fraction]) -> int | None:
    """By Sturm's theorem, for a polynomial that is nonzero at 0. None where the symbols decide."""
    degree = len(coefficients) - 1
    chain = [list(coefficients), [c * field.ring.constant(degree - k) for k, c in enumerate(coefficients[:-1])]]
    while chain[-1]:
        chain.append([-c for c in _remainder(field, chain[-2], chain[-1])])
    changes = []
    for ends in ([p[0] if len(p) % 2 else -p[0] for p in chain[:-1]], [p[-1] for p in chain[:-1]]):
        signs = [field.domain.weak_sign(field.expression(end)) for end in ends if not field.is_zero(end)]
        if None in signs:
            return None
        changes.append(sum(a != b for a, b in itertools.pairwise(signs)))
    return changes[0] - changes[1]


def _remainder(field: Field, dividend: Vector, divisor: Vector) -> Vector:
    rest = dividend
    while rest and (len(rest) >= len(divisor) or field.is_zero(rest[0])):
        share = rest[0] / divisor[0]
        rest = [a - share * b for a, b in zip(rest, [*divisor, *[field.zero] * len(rest)], strict=False)][1:]
    return rest


def _element(field: Field, coefficients: Sequence[Fraction]) -> Fraction:
    return value(field, coefficients, field.convert(_VARIABLE))


def _coefficients(field: Field, element: Fraction) -> Vector:
    below = field.ring.polynomial(element.denominator)
    return [c / below for c in reversed(field.ring.coefficients(element.numerator, field.index(_VARIABLE)))]


def _monic(field: Field, element: Fraction) -> Vector:
    found = _coefficients(field, element)
    return [c / found[0] for c in found]
