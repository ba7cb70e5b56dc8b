"""Numbers, truncated power series and linear algebra: in a prime field, in real balls, and in dual numbers."""

from __future__ import annotations

import abc
import contextlib
import fractions
import math
import random
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import flint
import sympy as sp

from symobs.algebra.precision import working_precision
from symobs.errors import UndecidedError

Scalar = Any  # flint.nmod or flint.arb
Series = Any  # flint.nmod_poly, flint.arb_poly or Dual; they add, and have derivative() and integral()
Row = list[Scalar]

# A random residue passes for a fraction this small about once in ten million times.
_LARGEST_RECOGNISED = 10**5


class LostPrecision(UndecidedError):
    def __init__(self, bits: int) -> None:
        super().__init__(f"Ball arithmetic with {bits} bits lost too much precision. Rescale the model.")


class SeriesArithmetic(Protocol):
    def constant(self, number: sp.Rational) -> Series: ...

    def multiply(self, left: Series, right: Series, length: int) -> Series: ...

    def inverse(self, series: Series, length: int) -> Series:
        """Raises ZeroDivisionError unless the constant term is known to be nonzero."""


class Arithmetic(abc.ABC):
    """Use it inside `with arithmetic.active()`, which sets the precision of balls."""

    def active(self) -> contextlib.AbstractContextManager[Any]:
        return contextlib.nullcontext()

    @abc.abstractmethod
    def number(self, value: sp.Rational | int) -> Scalar: ...

    @abc.abstractmethod
    def random(self, generator: random.Random) -> Scalar: ...

    @abc.abstractmethod
    def is_zero(self, scalar: Scalar) -> bool:
        """For a ball: whether it may be zero."""

    @abc.abstractmethod
    def recognised(self, scalar: Scalar) -> sp.Rational | None:
        """The small rational that has this value, if there is one."""

    @abc.abstractmethod
    def series(self, coefficients: Sequence[Scalar]) -> Series: ...

    @abc.abstractmethod
    def multiply(self, left: Series, right: Series, length: int) -> Series: ...

    @abc.abstractmethod
    def inverse(self, series: Series, length: int) -> Series: ...

    @abc.abstractmethod
    def matrix(self, rows: Sequence[Sequence[Scalar]]) -> Any: ...

    @abc.abstractmethod
    def reduced(self, rows: Sequence[Sequence[Scalar]]) -> dict[int, Row]:
        """The nonzero rows of the reduced echelon form, by their pivot columns."""

    def constant(self, number: sp.Rational) -> Series:
        return self.series([self.number(number)])

    def independent(self, rows: Sequence[Row]) -> list[int]:
        """The numbers of the rows that are independent of those before them."""
        return list(self.reduced(list(zip(*rows, strict=True))))

    def null_space(self, rows: Sequence[Sequence[Scalar]], width: int) -> dict[int, Row]:
        """For each column without a pivot, the null vector that is 1 there and 0 at the other such columns."""
        reduced, zero, one = self.reduced(rows), self.number(0), self.number(1)
        return {
            free: [
                -reduced[column][free] if column in reduced else one if column == free else zero
                for column in range(width)
            ]
            for free in range(width)
            if free not in reduced
        }

    def dot(self, left: Sequence[Scalar], right: Sequence[Scalar]) -> Scalar:
        return sum((a * b for a, b in zip(left, right, strict=True)), self.number(0))


class PrimeField(Arithmetic):
    def __init__(self, prime: int) -> None:
        self.prime = prime

    def number(self, value: sp.Rational | int) -> Scalar:
        return flint.nmod(value.numerator, self.prime) / value.denominator

    def random(self, generator: random.Random) -> Scalar:
        return flint.nmod(generator.randrange(1, self.prime), self.prime)

    def is_zero(self, scalar: Scalar) -> bool:
        return not scalar

    def recognised(self, scalar: Scalar) -> sp.Rational | None:
        """Rational reconstruction: Euclid's algorithm, stopped halfway."""
        (previous, above), (older, below) = (self.prime, int(scalar)), (0, 1)
        while above > math.isqrt(self.prime // 2):
            quotient = previous // above
            previous, above, older, below = above, previous - quotient * above, below, older - quotient * below
        return sp.Rational(above, below) if abs(above * below) < _LARGEST_RECOGNISED**2 else None

    def series(self, coefficients: Sequence[Scalar]) -> Series:
        return flint.nmod_poly(list(coefficients), self.prime)

    multiply = staticmethod(flint.nmod_poly.mul_low)

    def inverse(self, series: Series, length: int) -> Series:
        if not series[0]:
            raise ZeroDivisionError
        return series.inverse_series_trunc(length)

    def matrix(self, rows: Sequence[Sequence[Scalar]]) -> Any:
        return flint.nmod_mat(len(rows), len(rows[0]), [entry for row in rows for entry in row], self.prime)

    def reduced(self, rows: Sequence[Sequence[Scalar]]) -> dict[int, Row]:
        if not rows:
            return {}
        form, rank = self.matrix(rows).rref()
        return dict(zip(self._pivots(form, rank), form.tolist(), strict=False))

    def independent(self, rows: Sequence[Row]) -> list[int]:
        return self._pivots(*self.matrix(rows).transpose().rref()) if rows else []

    @staticmethod
    def _pivots(form: Any, rank: int) -> list[int]:
        pivots, column = [], 0
        for row in range(rank):
            while not form[row, column]:
                column += 1
            pivots.append(column)
        return pivots


class Balls(Arithmetic):
    """A ball that excludes zero is a proof. One that holds zero counts as zero, which is not."""

    def __init__(self, bits: int) -> None:
        self.bits = bits

    def active(self) -> contextlib.AbstractContextManager[Any]:
        return working_precision(self.bits)

    def number(self, value: sp.Rational | int) -> Scalar:
        return flint.arb(flint.fmpq(value.numerator, value.denominator))

    def random(self, generator: random.Random) -> Scalar:
        return flint.arb(generator.random())

    def is_zero(self, scalar: Scalar) -> bool:
        return 0 in scalar

    def recognised(self, scalar: Scalar) -> sp.Rational | None:
        if not abs(scalar) < _LARGEST_RECOGNISED:
            return None
        guess = sp.Rational(fractions.Fraction(float(scalar)).limit_denominator(_LARGEST_RECOGNISED))
        return guess if self.is_zero(scalar - self.number(guess)) else None

    def series(self, coefficients: Sequence[Scalar]) -> Series:
        return flint.arb_poly(list(coefficients))

    def multiply(self, left: Series, right: Series, length: int) -> Series:
        return (left * right).truncate(length)

    def inverse(self, series: Series, length: int) -> Series:
        if 0 in series[0]:
            raise ZeroDivisionError
        found = self.series([1 / series[0]])
        for _ in range((length - 1).bit_length()):
            found = self.multiply(found, 2 - self.multiply(series, found, length), length)
        return found

    def matrix(self, rows: Sequence[Sequence[Scalar]]) -> Any:
        return flint.arb_mat([list(row) for row in rows])

    def reduced(self, rows: Sequence[Sequence[Scalar]]) -> dict[int, Row]:
        pending = [list(row) for row in rows]
        done: dict[int, Row] = {}
        for column in range(len(pending[0]) if pending else 0):
            usable = [place for place, row in enumerate(pending) if 0 not in row[column]]
            if not usable:
                # Only a narrow ball may stand for zero.
                if not all(row[column].rad() < flint.arb(2) ** -(self.bits // 4) for row in pending):
                    raise LostPrecision(self.bits)
                continue
            chosen = pending.pop(max(usable, key=lambda place: pending[place][column].rel_accuracy_bits()))
            if chosen[column].rel_accuracy_bits() < self.bits // 4:
                raise LostPrecision(self.bits)
            chosen = [entry / chosen[column] for entry in chosen]
            for row in (*pending, *done.values()):
                if not (factor := row[column]).is_zero():
                    row[:] = [entry - factor * other for entry, other in zip(row, chosen, strict=True)]
            done[column] = chosen
        return done


@dataclass(frozen=True)
class Dual:
    """value + ε slope, with ε² = 0: a series, and its derivative along one direction."""

    value: Series
    slope: Series

    def __add__(self, other: Dual) -> Dual:
        return Dual(self.value + other.value, self.slope + other.slope)

    def __neg__(self) -> Dual:
        return Dual(-self.value, -self.slope)

    def derivative(self) -> Dual:
        return Dual(self.value.derivative(), self.slope.derivative())

    def integral(self) -> Dual:
        return Dual(self.value.integral(), self.slope.integral())


class Duals:
    def __init__(self, base: Arithmetic) -> None:
        self._base = base

    def constant(self, number: sp.Rational) -> Dual:
        return Dual(self._base.constant(number), self._base.series([]))

    def multiply(self, left: Dual, right: Dual, length: int) -> Dual:
        times = self._base.multiply
        slope = times(left.value, right.slope, length) + times(left.slope, right.value, length)
        return Dual(times(left.value, right.value, length), slope)

    def inverse(self, series: Dual, length: int) -> Dual:
        value, times = self._base.inverse(series.value, length), self._base.multiply
        return Dual(value, -times(times(value, value, length), series.slope, length))
