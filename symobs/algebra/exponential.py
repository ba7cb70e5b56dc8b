"""The matrix exponential in closed form, with real functions."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import sympy as sp

from symobs.algebra import polynomials
from symobs.algebra.domain import Domain
from symobs.algebra.field import Vector
from symobs.algebra.matrices import ExactMatrix, in_one_field
from symobs.algebra.ring import Fraction
from symobs.algebra.tower import Tower
from symobs.errors import UndecidedError


class NoClosedForm(UndecidedError):
    """The message completes "There is no closed form here, because …"."""


@dataclass(frozen=True)
class _Function:
    """t^power e^(rate t) times cos(frequency t), or times the sine."""

    rate: Fraction
    frequency: Fraction
    power: int
    is_sine: bool


def exponential(matrix: sp.MatrixBase, time: sp.Expr, domain: Domain) -> sp.ImmutableMatrix:
    """exp(matrix · time) for generic symbols. Raises NoClosedForm unless square roots give the eigenvalues.

    It is Σ b_i(t) M_i over the solutions b_i of the characteristic equation, and is checked by substitution.
    """
    (exact,) = in_one_field(domain, matrix)
    field, size = exact.field, exact.height
    tower = Tower(field)
    functions = [
        _Function(rate, frequency, power, is_sine)
        for factor, count in polynomials.factors(field, exact.characteristic())
        for rate, frequency in _roots(tower, factor)
        for power in range(count)
        for is_sine in ((False, True) if frequency else (False,))
    ]
    slopes = ExactMatrix(field, [[_slope(b, other) for other in functions] for b in functions], size)
    start = ExactMatrix(field, [[field.zero if b.power or b.is_sine else field.one] for b in functions], 1)
    # The k-th derivative at 0 is matrix^k. Each row holds one matrix, entry by entry.
    derivatives, powers, column, power = [], [], start, ExactMatrix.identity(field, size)
    for _ in range(size):
        derivatives.append(column.entries)
        powers.append(power.entries)
        column, power = slopes @ column, exact @ power
    try:
        weights = ExactMatrix(field, derivatives, size).inverse().mapped(tower.rationalised)
    except ZeroDivisionError:
        raise NoClosedForm("two eigenvalues could not be told apart") from None
    flat = weights @ ExactMatrix(field, powers, size * size)
    terms = [ExactMatrix(field, [row[i : i + size] for i in range(0, len(row), size)], size) for row in flat.rows]
    rates = ExactMatrix(field, [(exact @ term).entries for term in terms], size * size)
    if (
        not (slopes.T @ flat - rates).is_zero()
        or not (start.T @ flat - ExactMatrix(field, powers[:1], size**2)).is_zero()
    ):
        raise NoClosedForm("the formula that was found failed its check")
    formulas = [_formula(tower, b, time) for b in functions]
    entries = (sp.Add(*(tower.formula(c) * b for c, b in zip(cs, formulas, strict=True) if c)) for cs in flat.T.rows)
    return sp.ImmutableMatrix(size, size, list(entries))


def eigenvalues(matrix: sp.MatrixBase, domain: Domain) -> list[tuple[sp.Expr, sp.Expr]]:
    """The real and the imaginary part of each distinct one. Raises NoClosedForm."""
    (exact,) = in_one_field(domain, matrix)
    tower = Tower(exact.field)
    found = [
        root for factor, _ in polynomials.factors(exact.field, exact.characteristic()) for root in _roots(tower, factor)
    ]
    return [
        (tower.formula(rate), side * tower.formula(turn))
        for rate, turn in found
        for side in ((1, -1) if turn else (1,))
    ]


def _roots(tower: Tower, factor: Vector) -> Iterator[tuple[Fraction, Fraction]]:
    """The real and the imaginary part of each root, with one for a conjugate pair."""
    field = tower.field
    half = field.ring.constant(1, 2)
    if len(factor) == 2:
        yield -factor[1], field.zero
    elif len(factor) == 3:
        middle = -factor[1] * half
        gap = middle * middle - factor[2]
        frequency = tower.square_root(-gap)
        if frequency is None and _sign(tower, gap) > 0:
            spread = tower.square_root(gap) or tower.sqrt(gap)
            yield from ((middle + spread, field.zero), (middle - spread, field.zero))
        else:
            yield middle, frequency or tower.sqrt(-gap)
    elif len(factor) == 5:
        yield from _roots_of_quartic(tower, factor)
    else:
        raise NoClosedForm(f"the characteristic polynomial has an irreducible factor of degree {len(factor) - 1}")


def _roots_of_quartic(tower: Tower, factor: Vector) -> Iterator[tuple[Fraction, Fraction]]:
    """Of one that is even about its centre, as those of a Hamiltonian and of two coupled masses are."""
    field, number = tower.field, tower.field.ring.constant
    centre = -factor[1] * number(1, 4)
    b = factor[2] - number(6) * centre * centre
    c = polynomials.value(field, factor, centre)
    if not field.is_zero(factor[3] + number(2) * centre * factor[2] - number(8) * centre**3):
        raise NoClosedForm("the characteristic polynomial has an irreducible factor of degree 4")
    gap = b * b - number(4) * c
    if _sign(tower, gap) > 0:
        spread = tower.sqrt(gap)
        halves = [[field.one, field.zero, (b + side) * number(1, 2)] for side in (spread, -spread)]
    else:
        size = tower.sqrt(c)
        damping = tower.sqrt(size + size - b)
        halves = [[field.one, side, size] for side in (damping, -damping)]
    yield from ((centre + rate, frequency) for half in halves for rate, frequency in _roots(tower, half))


def _sign(tower: Tower, discriminant: Fraction) -> int:
    sign = tower.sign(discriminant)
    if not sign:
        raise NoClosedForm("whether the eigenvalues are real depends on the parameters")
    return sign


def _slope(function: _Function, other: _Function) -> Fraction:
    """The coefficient of `other` in the derivative of `function`."""
    ring = function.rate.ring
    if function.rate - other.rate or function.frequency - other.frequency:
        return ring.constant(0)
    if other.power == function.power:
        turn = function.frequency if function.is_sine else -function.frequency
        return function.rate if other.is_sine == function.is_sine else turn
    return ring.constant(function.power * (other.power == function.power - 1 and other.is_sine == function.is_sine))


def _formula(tower: Tower, function: _Function, time: sp.Expr) -> sp.Expr:
    wave = (sp.sin if function.is_sine else sp.cos)(tower.formula(function.frequency) * time)
    return time**function.power * sp.exp(tower.formula(function.rate) * time) * wave
