"""Gaussian elimination over a field of functions."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from symobs.algebra.field import Field, Vector
from symobs.algebra.ring import Fraction
from symobs.errors import UndecidedError


class Echelon:
    """Independent rows, each zero at the pivots of those before it and 1 at its own.

    Pivots lie in the first `width` columns. Any further columns are carried along.
    """

    def __init__(self, field: Field, width: int, rows: Sequence[Vector] = ()) -> None:
        self._field = field
        self._width = width
        self.rows: list[Vector] = []
        self.pivots: list[int] = []
        # The minor of the rows as they were added, at the pivot columns in their order.
        self.minor = field.one
        for row in rows:
            self.add(row)

    def __len__(self) -> int:
        return len(self.rows)

    def reduce(self, row: Vector, start: int = 0) -> Vector:
        """The row less its part in the span of the rows from number `start` on."""
        for known, pivot in zip(self.rows[start:], self.pivots[start:], strict=True):
            if factor := row[pivot]:
                row = [entry - factor * other if other else entry for entry, other in zip(row, known, strict=True)]
        return row

    def add(self, row: Vector, start: int = 0) -> bool:
        """Add the row unless it lies in the span. Rows before number `start` are already taken out of it."""
        row = self.reduce(row, start)
        pivot = self._pivot(row)
        if pivot is None:
            return False
        self.minor *= row[pivot]
        self.rows.append(row if row[pivot].is_one else [entry / row[pivot] if entry else entry for entry in row])
        self.pivots.append(pivot)
        return True

    def _pivot(self, row: Vector) -> int | None:
        """The simplest entry that is proved nonzero."""
        doubt = None
        columns = [column for column in range(self._width) if row[column]]
        for column in sorted(columns, key=lambda column: (not row[column].is_number, row[column].size)):
            try:
                if not self._field.is_zero(row[column]):
                    return column
            except UndecidedError as error:
                doubt = error
        if doubt is not None:
            raise doubt
        return None

    def spans(self, row: Vector) -> bool:
        return self._pivot(self.reduce(row)) is None

    def determinant(self) -> Fraction:
        """Of the rows as they were added, which must make a regular square matrix."""
        swaps = sum(a > b for place, a in enumerate(self.pivots) for b in self.pivots[place + 1 :])
        return -self.minor if swaps % 2 else self.minor

    def solution(self, column: int) -> Vector:
        """An x for which each row's first `width` entries times x give its entry in `column`."""
        return self._back_substituted([self._field.zero] * self._width, [row[column] for row in self.rows])

    def null_vectors(self) -> Iterator[Vector]:
        """A basis of the x that every row annihilates."""
        for free in (column for column in range(self._width) if column not in self.pivots):
            yield self._back_substituted(unit(self._field, self._width, free), [self._field.zero] * len(self))

    def _back_substituted(self, unknowns: Vector, targets: Vector) -> Vector:
        for row, pivot, target in reversed(list(zip(self.rows, self.pivots, targets, strict=True))):
            unknowns[pivot] = target - self._field.ring.dot(row[: self._width], unknowns)
        return unknowns


def unit(field: Field, size: int, place: int) -> Vector:
    return [field.one if index == place else field.zero for index in range(size)]


def dual_vectors(field: Field, rows: Sequence[Vector], places: Sequence[int]) -> list[Vector]:
    """The columns numbered `places` of the inverse of a regular matrix."""
    width = len(rows[0])
    augmented = [[*row, *(field.one if i == place else field.zero for place in places)] for i, row in enumerate(rows)]
    echelon = Echelon(field, width, augmented)
    return [echelon.solution(width + number) for number in range(len(places))]


def combination(field: Field, rows: Sequence[Vector], target: Vector) -> Vector:
    """Coefficients c with Σ c_i rows_i = target, for a target in the span of independent rows."""
    count, width = len(rows), len(target)
    echelon = Echelon(field, width, [[*row, *unit(field, count, place)] for place, row in enumerate(rows)])
    return [-entry for entry in echelon.reduce([*target, *[field.zero] * count])[width:]]
