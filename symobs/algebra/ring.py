"""Quotients of polynomials in a growing list of generators, on python-flint."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from typing import Any

import sympy as sp
from flint import fmpq, fmpq_mpoly_ctx

from symobs.errors import UndecidedError
from symobs.work import count

Polynomial = Any  # flint.fmpq_mpoly
# Pairs (generator, exponent).
Monomial = tuple[tuple[int, int], ...]

# flint cannot be interrupted, so these bound the time and the memory of any one call into it.
MOST_TERMS = 200_000
_PRODUCTS_PER_TERM = 150
_SPARE_GENERATORS = 4
# The work of one operation, and that for each term, in nominal seconds.
_CALL, _TERM, _TERM_OF_A_GCD, _TERM_IN_PYTHON = 1.5e-5, 4e-9, 1e-6, 3e-5


class TooLarge(UndecidedError):
    def __init__(self, most_terms: int) -> None:
        super().__init__(f"An intermediate expression grew past the limit of {most_terms:,} terms.")


def rational(number: Any) -> sp.Rational:
    """A flint rational as a sympy one."""
    return sp.Rational(int(number.p), int(number.q))


class Ring:
    """Q[g_0, g_1, …] modulo relations g_i^d = (a polynomial in earlier generators).

    Later generators rank higher in the lexicographic order, so a remainder by the relations is canonical.
    """

    def __init__(self, expected: int, most_terms: int) -> None:
        self._most_terms = most_terms
        self.is_proved_nonzero: Callable[[Polynomial], bool] = lambda polynomial: False
        self.size = 0
        self._relations: dict[int, Polynomial] = {}
        self._quadratic: set[int] = set()
        self._cleared: list[int] = []
        self._resize(expected)

    def _resize(self, capacity: int) -> None:
        self._last = capacity + _SPARE_GENERATORS - 1
        self.context = fmpq_mpoly_ctx.get(tuple(f"g{i}" for i in range(self._last, -1, -1)), "lex")
        self.one = self.context.constant(1)
        self._relations = {i: r.project_to_context(self.context) for i, r in self._relations.items()}

    @contextlib.contextmanager
    def limited(self, most_terms: int) -> Iterator[None]:
        usual, self._most_terms = self._most_terms, most_terms
        try:
            yield
        finally:
            self._most_terms = usual

    def add_generator(self) -> Fraction:
        if self.size > self._last:
            self._resize(self.size + 1)
        self.size += 1
        return self.generator(self.size - 1)

    def add_relation(self, index: int, degree: int, value: Fraction, may_split: bool = False) -> None:
        """Declare that generator `index` to the power `degree` equals the polynomial `value`.

        If the relation `may_split` into factors, a conjugate can divide zero. Then it serves only to clear a square
        root from a denominator, where the product shows that it does not.
        """
        self._relations[index] = self.generator(index).numerator ** degree - value.numerator
        if degree == 2 and not value.is_one and not may_split:
            self._quadratic.add(index)
        if degree == 2 and may_split and index not in value.generators:
            self._cleared.insert(0, index)

    def generator(self, index: int) -> Fraction:
        return Fraction(self, self.context.gen(self._last - index), self.one)

    def constant(self, numerator: int, denominator: int = 1) -> Fraction:
        return Fraction(self, self.context.constant(fmpq(numerator, denominator)), self.one)

    def polynomial(self, polynomial: Polynomial) -> Fraction:
        return Fraction(self, self.current(polynomial), self.one)

    def current(self, polynomial: Polynomial) -> Polynomial:
        return polynomial if polynomial.context() is self.context else polynomial.project_to_context(self.context)

    def degrees(self, polynomial: Polynomial) -> dict[int, int]:
        """The degree in each generator that occurs."""
        return {i: int(d) for i, d in enumerate(reversed(polynomial.degrees())) if d > 0}

    def terms(self, polynomial: Polynomial) -> list[tuple[dict[int, int], Any]]:
        """Each term as ({generator: exponent}, coefficient)."""
        count(_CALL + _TERM_IN_PYTHON * len(polynomial))
        used = [(index, -1 - index) for index in self.degrees(polynomial)]
        return [({i: int(m[place]) for i, place in used if m[place]}, c) for m, c in polynomial.terms()]

    def partial(self, polynomial: Polynomial, index: int) -> Fraction:
        return Fraction(self, self.current(polynomial).derivative(self._last - index), self.one)

    def coefficients(self, polynomial: Polynomial, index: int) -> list[Fraction]:
        """The coefficients of the powers of one generator, from the constant up."""
        rest, generator, found = self.current(polynomial), self.generator(index).numerator, []
        while not rest.is_zero():
            rest, remainder = divmod(rest, generator)
            found.append(Fraction(self, remainder, self.one))
        return found

    def collected(self, polynomial: Polynomial, varying: Collection[int]) -> dict[Monomial, Fraction]:
        """The coefficient of each monomial in the generators `varying`."""
        table: dict[Monomial, Fraction] = {}
        for powers, number in self.terms(polynomial):
            term = self.constant(int(number.p), int(number.q))
            for index in (index for index in powers if index not in varying):
                term *= self.generator(index) ** powers[index]
            key = tuple((index, power) for index, power in powers.items() if index in varying)
            table[key] = table[key] + term if key in table else term
        return table

    def common_denominator(self, fractions: Iterable[Fraction]) -> Fraction:
        common = self.constant(1)
        for fraction in filter(None, fractions):
            common *= self.polynomial((fraction * common).denominator)
        return common

    def compose(self, polynomial: Polynomial, images: dict[int, Fraction]) -> Fraction:
        """The polynomial with some generators replaced, all at once."""
        present = sorted(images.keys() & self.degrees(polynomial).keys())
        if not present:
            return self.polynomial(polynomial)
        total, others = self.constant(0), {index: images[index] for index in present[1:]}
        for coefficient in reversed(self.coefficients(polynomial, present[0])):
            total = total * images[present[0]] + self.compose(coefficient.numerator, others)
        return total

    def multiply(self, left: Polynomial, right: Polynomial) -> Polynomial:
        if len(left) * len(right) > _PRODUCTS_PER_TERM * self._most_terms:
            raise TooLarge(self._most_terms)
        count(_CALL + _TERM * len(left) * len(right))
        product = left * right
        if len(product) > self._most_terms:
            raise TooLarge(self._most_terms)
        if self._relations:
            for index in sorted(self._relations, reverse=True):
                product %= self._relations[index]
        return product

    def quotient(self, top: Polynomial, bottom: Polynomial) -> Fraction:
        """top / bottom in lowest terms."""
        best = self.cancelled(*self._without_roots_below(top, bottom))
        if not self._quadratic or best.denominator.is_one():
            return best
        # A common factor can hide behind a relation, as in (1 - sin²)/cos. Clearing the root from one side
        # shows it. That may also add factors, which would look like singularities, so the smaller form wins.
        for index in sorted(self._quadratic, reverse=True):
            for side in (best.denominator, best.numerator):
                if index in self.degrees(side) and best.size < 2000:
                    conjugate = self._conjugate(side, index)
                    scaled = (
                        self.multiply(best.numerator, conjugate),
                        self.multiply(best.denominator, conjugate),
                    )
                    other = best if scaled[1].is_zero() else self.cancelled(*scaled)
                    # With tied roots, as in √6 − √2·√3, the conjugate can be the zero function.
                    if _complexity(other) < _complexity(best) and self.is_proved_nonzero(conjugate):
                        best = other
        return best

    def _conjugate(self, polynomial: Polynomial, index: int) -> Polynomial:
        even, odd = (part.numerator for part in self.coefficients(polynomial, index))
        return even - odd * self.generator(index).numerator

    def _without_roots_below(self, top: Polynomial, bottom: Polynomial) -> tuple[Polynomial, Polynomial]:
        above, below = top, bottom
        # Beside a root of higher degree, the conjugates would bring factors that no later step cancels.
        is_worthwhile = self._cleared and self._relations.keys() & self.degrees(bottom) <= set(self._cleared)
        for index in self._cleared if is_worthwhile else ():
            if index in self.degrees(below):
                conjugate = self._conjugate(below, index)
                above, below = self.multiply(above, conjugate), self.multiply(below, conjugate)
        return (top, bottom) if below.is_zero() else (above, below)

    def cancelled(self, top: Polynomial, bottom: Polynomial) -> Fraction:
        if bottom.is_zero():
            raise ZeroDivisionError
        if not bottom.is_constant():
            count(_CALL + _TERM_OF_A_GCD * (len(top) + len(bottom)) * (1 + self.size / 10))
            common = top.gcd(bottom)
            if not common.is_one():
                top, bottom = top / common, bottom / common
        scale = bottom.leading_coefficient()
        return Fraction(self, top, bottom) if scale == 1 else Fraction(self, top / scale, bottom / scale)

    def total(self, parts: Iterable[Fraction]) -> Fraction:
        return sum(parts, self.constant(0))

    def dot(self, left: Sequence[Fraction], right: Sequence[Fraction]) -> Fraction:
        return self.total(a * b for a, b in zip(left, right, strict=True) if a and b)


def _complexity(fraction: Fraction) -> tuple[int, int]:
    return int(fraction.denominator.total_degree()), fraction.size


class Fraction:
    """An element of the ring's field of fractions, with a monic denominator.

    It is false when its numerator is the zero polynomial. A true one may still be zero as a function:
    `Field.is_zero` decides that.
    """

    __slots__ = ("_bottom", "_context", "_generators", "_top", "ring")

    def __init__(self, ring: Ring, top: Polynomial, bottom: Polynomial) -> None:
        self.ring = ring
        self._context = ring.context
        self._top = top
        self._bottom = bottom
        self._generators: frozenset[int] | None = None

    def _parts(self) -> tuple[Polynomial, Polynomial]:
        if self._context is not self.ring.context:
            self._top, self._bottom = self.ring.current(self._top), self.ring.current(self._bottom)
            self._context = self.ring.context
        return self._top, self._bottom

    @property
    def numerator(self) -> Polynomial:
        return self._parts()[0]

    @property
    def denominator(self) -> Polynomial:
        return self._parts()[1]

    @property
    def generators(self) -> frozenset[int]:
        if self._generators is None:
            below = {} if self._bottom.is_one() else self.ring.degrees(self._bottom)
            self._generators = frozenset((*self.ring.degrees(self._top), *below))
        return self._generators

    @property
    def size(self) -> int:
        return len(self._top) + len(self._bottom) - 1

    @property
    def is_number(self) -> bool:
        return self._top.is_constant() and self._bottom.is_one()

    @property
    def is_one(self) -> bool:
        return self._top.is_one() and self._bottom.is_one()

    def __bool__(self) -> bool:
        return not self._top.is_zero()

    def __neg__(self) -> Fraction:
        top, bottom = self._parts()
        return Fraction(self.ring, -top, bottom)

    def __add__(self, other: Fraction) -> Fraction:
        (a, b), (c, d), ring = self._parts(), other._parts(), self.ring
        if b == d:
            return Fraction(ring, a + c, b) if b.is_one() else ring.quotient(a + c, b)
        if not self or not other:
            return self or other
        common = b.gcd(d)
        b_rest, d_rest = b / common, d / common
        return ring.quotient(ring.multiply(a, d_rest) + ring.multiply(c, b_rest), ring.multiply(b, d_rest))

    def __sub__(self, other: Fraction) -> Fraction:
        return self + -other

    def __mul__(self, other: Fraction) -> Fraction:
        (a, b), (c, d), ring = self._parts(), other._parts(), self.ring
        if b.is_one() and d.is_one():
            return Fraction(ring, ring.multiply(a, c), b)
        first, second = a.gcd(d), c.gcd(b)
        return ring.quotient(ring.multiply(a / first, c / second), ring.multiply(b / second, d / first))

    def __truediv__(self, other: Fraction) -> Fraction:
        top, bottom = other._parts()
        if top.is_zero():
            raise ZeroDivisionError
        scale = top.leading_coefficient()
        return self * Fraction(self.ring, bottom / scale, top / scale)

    def __pow__(self, exponent: int) -> Fraction:
        if exponent <= 0:
            return self.ring.constant(1) / self**-exponent if exponent else self.ring.constant(1)
        if exponent == 1:
            return self
        half = self ** (exponent // 2)
        return half * half * self if exponent % 2 else half * half
