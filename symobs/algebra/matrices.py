"""Exact matrices over a field of functions. Those that hold rational numbers alone stay inside flint."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from decimal import Context, Decimal
from typing import Any

import flint
import numpy as np
import sympy as sp
from numpy.typing import NDArray

from symobs.algebra.field import Field, Vector
from symobs.algebra.linear import Echelon
from symobs.algebra.precision import DOUBLE_BITS, working_precision
from symobs.algebra.ring import Fraction, rational
from symobs.threads import cached_property

Index = slice | Sequence[int]

# Rows that are independent modulo a prime are independent.
PRIME = 2**61 - 1
_EXACT = Context(prec=20)


class ExactMatrix:
    """`numbers` is the flint matrix where every entry is rational, and otherwise None."""

    def __init__(self, field: Field, rows: Sequence[Sequence[Fraction]], width: int) -> None:
        self.field, self.height, self.width = field, len(rows), width
        self.rows = [list(row) for row in rows]
        entries = list(itertools.chain(*rows))
        self.numbers: Any = None
        if all(entry.is_number for entry in entries):
            self.numbers = flint.fmpq_mat(self.height, width, [number_of(entry) for entry in entries])

    @staticmethod
    def of_numbers(field: Field, numbers: Any) -> ExactMatrix:
        matrix = ExactMatrix.__new__(ExactMatrix)
        matrix.field, matrix.height, matrix.width, matrix.numbers = field, numbers.nrows(), numbers.ncols(), numbers
        return matrix

    @staticmethod
    def of(field: Field, matrix: sp.MatrixBase) -> ExactMatrix:
        entries = matrix.flat()
        if all(entry.is_Rational for entry in entries):
            numbers = [flint.fmpq(entry.p, entry.q) for entry in entries]
            return ExactMatrix.of_numbers(field, flint.fmpq_mat(*matrix.shape, numbers))
        return ExactMatrix(field, [field.vector(row) for row in matrix.tolist()], matrix.cols)

    @staticmethod
    def zeros(field: Field, height: int, width: int) -> ExactMatrix:
        return ExactMatrix.of_numbers(field, flint.fmpq_mat(height, width))

    @staticmethod
    def identity(field: Field, size: int) -> ExactMatrix:
        numbers = flint.fmpq_mat(size, size)
        for place in range(size):
            numbers[place, place] = 1
        return ExactMatrix.of_numbers(field, numbers)

    @cached_property
    def rows(self) -> list[Vector]:
        return [[self.field.ring.constant(entry.p, entry.q) for entry in row] for row in self.numbers.tolist()]

    @property
    def entries(self) -> Vector:
        return list(itertools.chain(*self.rows))

    def as_sympy(self, expression: Callable[[Fraction], sp.Expr] | None = None) -> sp.ImmutableMatrix:
        if self.numbers is not None:
            entries = list(map(rational, self.numbers.entries()))
        else:
            entries = list(map(expression or self.field.expression, self.entries))
        return sp.ImmutableMatrix(self.height, self.width, entries)

    def as_floats(self) -> NDArray[np.float64]:
        """Of a matrix of rational numbers."""
        with working_precision(DOUBLE_BITS):
            return floats(flint.arb_mat(self.numbers))

    def mapped(self, change: Callable[[Fraction], Fraction]) -> ExactMatrix:
        return ExactMatrix(self.field, [list(map(change, row)) for row in self.rows], self.width)

    @property
    def T(self) -> ExactMatrix:
        if self.numbers is not None:
            return ExactMatrix.of_numbers(self.field, self.numbers.transpose())
        return ExactMatrix(self.field, list(zip(*self.rows, strict=True)), self.height)

    def __getitem__(self, places: tuple[Index, Index]) -> ExactMatrix:
        down, across = (
            range(size)[index] if isinstance(index, slice) else index
            for index, size in zip(places, (self.height, self.width), strict=True)
        )
        if self.numbers is not None:
            chosen = [self.numbers[i, j] for i in down for j in across]
            return ExactMatrix.of_numbers(self.field, flint.fmpq_mat(len(down), len(across), chosen))
        return ExactMatrix(self.field, [[self.rows[i][j] for j in across] for i in down], len(across))

    def __add__(self, other: ExactMatrix) -> ExactMatrix:
        if self.numbers is not None and other.numbers is not None:
            return ExactMatrix.of_numbers(self.field, self.numbers + other.numbers)
        pairs = zip(self.rows, other.rows, strict=True)
        return ExactMatrix(self.field, [[a + b for a, b in zip(*pair, strict=True)] for pair in pairs], self.width)

    def __neg__(self) -> ExactMatrix:
        return self * -self.field.one

    def __sub__(self, other: ExactMatrix) -> ExactMatrix:
        return self + -other

    def __mul__(self, factor: Fraction) -> ExactMatrix:
        if self.numbers is not None and factor.is_number:
            return ExactMatrix.of_numbers(self.field, self.numbers * number_of(factor))
        return self.mapped(lambda entry: entry and entry * factor)

    def __matmul__(self, other: ExactMatrix) -> ExactMatrix:
        if self.numbers is not None and other.numbers is not None:
            return ExactMatrix.of_numbers(self.field, self.numbers * other.numbers)
        columns, dot = other.T.rows, self.field.ring.dot
        return ExactMatrix(self.field, [[dot(row, column) for column in columns] for row in self.rows], other.width)

    def is_zero(self) -> bool:
        if self.numbers is not None:
            return bool(self.numbers == flint.fmpq_mat(self.height, self.width))
        return self.field.all_zero(self.entries)

    def modulo_prime(self) -> Any:
        """A multiple of a matrix of rational numbers, in the prime field."""
        return flint.nmod_mat(self.numbers.numer_denom()[0], PRIME)

    def independent_rows(self) -> list[int]:
        """The rows that do not lie in the span of those above them."""
        if self.numbers is None:
            span = Echelon(self.field, self.width)
            return [place for place, row in enumerate(self.rows) if len(span) < self.width and span.add(row)]
        most = min(self.height, self.width)
        if not most or self[:most, :].modulo_prime().rank() == most:
            return list(range(most))
        return _pivots(*self.numbers.transpose().rref())

    def null_space(self) -> ExactMatrix:
        """A basis, in columns. Each has a 1 in a row where the others have 0."""
        if self.numbers is None:
            vectors = Echelon(self.field, self.width, self.rows).null_vectors()
            return ExactMatrix(self.field, list(vectors), self.width).T
        reduced, rank = self.numbers.rref()
        pivots = _pivots(reduced, rank)
        basis = flint.fmpq_mat(self.width, self.width - rank)
        for column, free in enumerate(place for place in range(self.width) if place not in pivots):
            basis[free, column] = 1
            for row, pivot in enumerate(pivots):
                basis[pivot, column] = -reduced[row, free]
        return ExactMatrix.of_numbers(self.field, basis)

    def solve(self, right: ExactMatrix) -> ExactMatrix:
        """The X with self X = right, for a square matrix. Raises ZeroDivisionError if that is singular."""
        if not self.height:
            return right
        if self.numbers is not None and right.numbers is not None:
            return ExactMatrix.of_numbers(self.field, self.numbers.solve(right.numbers))
        if self.numbers is not None:
            return self.inverse() @ right
        span = Echelon(self.field, self.width, beside([self, right]).rows)
        if len(span) < self.width:
            raise ZeroDivisionError
        return ExactMatrix(self.field, [span.solution(self.width + j) for j in range(right.width)], self.width).T

    def inverse(self) -> ExactMatrix:
        return self.solve(ExactMatrix.identity(self.field, self.height))

    def determinant(self) -> Fraction:
        span = Echelon(self.field, self.width, self.rows)
        return span.determinant() if len(span) == self.width else self.field.zero

    def characteristic(self) -> Vector:
        """The coefficients of det(sI − self), from the highest power down."""
        ring = self.field.ring
        if self.numbers is not None:
            return [ring.constant(c.p, c.q) for c in reversed(self.numbers.charpoly().coeffs())]
        coefficients, identity = [self.field.one], ExactMatrix.identity(self.field, self.height)
        power = ExactMatrix.zeros(self.field, self.height, self.height)
        for order in range(1, self.height + 1):
            power = self @ (power + identity * coefficients[-1])
            coefficients.append(ring.total(row[i] for i, row in enumerate(power.rows)) * ring.constant(-1, order))
        return coefficients

    def in_polynomial(self, coefficients: Sequence[Fraction]) -> ExactMatrix:
        """The polynomial, given from the highest power down, at this matrix."""
        identity = ExactMatrix.identity(self.field, self.height)
        total = identity * coefficients[0]
        for coefficient in coefficients[1:]:
            total = self @ total + identity * coefficient
        return total


def stacked(blocks: Iterable[ExactMatrix]) -> ExactMatrix:
    blocks = list(blocks)
    field, width = blocks[0].field, blocks[0].width
    if all(block.numbers is not None for block in blocks):
        entries = [entry for block in blocks for entry in block.numbers.entries()]
        return ExactMatrix.of_numbers(field, flint.fmpq_mat(sum(block.height for block in blocks), width, entries))
    return ExactMatrix(field, [row for block in blocks for row in block.rows], width)


def beside(blocks: Iterable[ExactMatrix]) -> ExactMatrix:
    return stacked(block.T for block in blocks).T


def in_blocks(*rows: Sequence[ExactMatrix]) -> ExactMatrix:
    return stacked(map(beside, rows))


def in_one_field(domain: Any, *matrices: sp.MatrixBase, also: Iterable[sp.Expr] = ()) -> list[ExactMatrix]:
    """The matrices over a new field, which also expects the expressions `also`."""
    entries = {entry for matrix in matrices for entry in matrix.flat() if not entry.is_Rational}
    field = Field([*entries, *also], domain)
    return [ExactMatrix.of(field, matrix) for matrix in matrices]


def solve_sylvester(right: ExactMatrix, left: ExactMatrix, target: ExactMatrix) -> ExactMatrix:
    """The X with X right − left X = target. Raises ZeroDivisionError if `left` and `right` share an eigenvalue.

    With χ the characteristic polynomial of `left`, X χ(right) is a known sum, since χ(left) = 0.
    """
    coefficients = left.characteristic()
    partial = total = target
    for coefficient in coefficients[1:-1]:
        partial = left @ partial + target * coefficient
        total = total @ right + partial
    return right.in_polynomial(coefficients).T.solve(total.T).T


def number_of(fraction: Fraction) -> Any:
    return fraction.numerator.leading_coefficient() if fraction else flint.fmpq(0)


def is_plain_array(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.ndim == 2 and value.dtype == float and bool(np.isfinite(value).all())


def decimals(array: NDArray[np.float64]) -> Any:
    """The decimals that the floats print as, in a flint matrix. That is ten times quicker than through sympy."""
    distinct, places = np.unique(array.ravel(), return_inverse=True)
    digits = max(0, 17 - math.floor(math.log10(np.abs(distinct[distinct != 0]).min(initial=1))))
    whole = np.array([int(Decimal(repr(number)).scaleb(digits, _EXACT)) for number in distinct.tolist()], dtype=object)
    return flint.fmpq_mat(flint.fmpz_mat(*array.shape, whole[places].tolist())) / flint.fmpz(10) ** digits


def floats(balls: Any) -> NDArray[np.float64]:
    return np.array(list(map(float, balls.entries())), dtype=float).reshape(balls.nrows(), balls.ncols())


def _pivots(reduced: Any, rank: int) -> list[int]:
    return [next(j for j in range(i, reduced.ncols()) if reduced[i, j] != 0) for i in range(rank)]
