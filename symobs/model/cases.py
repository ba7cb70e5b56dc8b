"""Functions that are given piece by piece: cases, and tables with straight lines between their points."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from typing import Any, ClassVar

import sympy as sp
from sympy.logic.boolalg import Boolean


class Case(sp.Function):
    """Case(gap, a, b) is a where the gap is positive, and b elsewhere. The branch that is not taken needs no value."""

    relation: ClassVar = sp.StrictGreaterThan

    @classmethod
    def eval(cls, gap: sp.Expr, taken: sp.Expr, otherwise: sp.Expr) -> sp.Expr | None:
        if gap.is_number and not gap.is_real:
            return sp.nan
        if taken == otherwise:
            return taken
        holds = cls.relation(gap, 0) if gap.is_number or gap.is_real else None
        return taken if holds is sp.true else otherwise if holds is sp.false else None

    def _eval_is_extended_real(self) -> bool | None:
        return all(part.is_extended_real for part in self.args) or None

    def _eval_derivative(self, symbol: sp.Symbol) -> sp.Expr:
        gap, taken, otherwise = self.args
        jump = (taken - otherwise) * sp.DiracDelta(gap) * gap.diff(symbol)
        return self.func(gap, taken.diff(symbol), otherwise.diff(symbol)) + jump

    def _eval_rewrite_as_Piecewise(self, *_: Any, **__: Any) -> sp.Expr:
        return sp.Piecewise((self.args[1], self.relation(self.args[0], 0)), (self.args[2], True))

    def branches(self) -> Iterator[tuple[sp.Expr, sp.Rel | None]]:
        """Each value with its condition, in the order of the tests. The last has none."""
        gap, taken, otherwise = self.args
        below, above = sp.sift(sp.Add.make_args(gap), lambda term: term.could_extract_minus_sign(), binary=True)
        condition = self.relation(sp.Add(*above), sp.Add(*(-term for term in below)), evaluate=False)
        yield taken, condition.reversed if condition.lhs.is_number else condition
        yield from otherwise.branches() if isinstance(otherwise, Case) else [(otherwise, None)]


class ClosedCase(Case):
    """It takes its first branch where the gap is zero too."""

    relation: ClassVar = sp.GreaterThan


class Patched(Case):
    """For numeric code: its second branch stands in for the first where that has no value. It is no switch."""


class Side(sp.sign):
    """1 where the argument is positive, and −1 elsewhere, zero included. The exact algebra writes cases with it."""

    @classmethod
    def eval(cls, gap: sp.Expr) -> sp.Expr | None:
        return None if isinstance(found := Case(gap, 1, -1), Case) else found

    def as_case(self) -> sp.Expr:
        return Case(self.args[0], 1, -1)


def chosen(condition: Boolean, taken: sp.Expr, otherwise: sp.Expr) -> sp.Expr:
    """One of two values, by comparisons that may be joined with And, Or and Not."""
    if condition in (sp.true, sp.false):
        return taken if condition else otherwise
    if isinstance(condition, sp.Not):
        return chosen(condition.args[0], otherwise, taken)
    if isinstance(condition, sp.And | sp.Or):
        first, rest = condition.args[0], condition.func(*condition.args[1:])
        if isinstance(condition, sp.And):
            return chosen(first, chosen(rest, taken, otherwise), otherwise)
        return chosen(first, taken, chosen(rest, taken, otherwise))
    if not isinstance(condition, sp.Rel):
        raise TypeError(f"{condition} is no comparison.")
    if condition.rel_op in ("==", "!="):
        apart, equal = (taken, otherwise) if condition.rel_op == "!=" else (otherwise, taken)
        return Case(condition.lhs - condition.rhs, apart, Case(condition.rhs - condition.lhs, apart, equal))
    return (Case if condition.rel_op in "<>" else ClosedCase)(condition.gts - condition.lts, taken, otherwise)


def piecewise(branches: Sequence[tuple[sp.Expr, Boolean]], otherwise: sp.Expr) -> sp.Expr:
    """The value whose condition is the first to hold."""
    for value, condition in reversed(branches):
        otherwise = chosen(condition, value, otherwise)
    return otherwise


class Table(sp.Function):
    """Table(s, x₁, …, x_n, v₁, …, v_n) runs straight from point to point, and goes on straight beyond the ends.

    The knots x are numbers that rise.
    """

    @classmethod
    def eval(cls, argument: sp.Expr, *entries: sp.Expr) -> sp.Expr | None:
        return cls(argument, *entries, evaluate=False).as_cases() if argument.is_number or len(entries) == 4 else None

    @property
    def points(self) -> list[tuple[sp.Expr, sp.Expr]]:
        count = len(self.args) // 2
        return list(zip(self.args[1 : count + 1], self.args[count + 1 :], strict=True))

    @property
    def slopes(self) -> list[sp.Expr]:
        return [(v2 - v1) / (x2 - x1) for (x1, v1), (x2, v2) in itertools.pairwise(self.points)]

    def pieces(self) -> list[sp.Expr]:
        """Its formula from each knot to the next."""
        return [v + slope * (self.args[0] - x) for (x, v), slope in zip(self.points, self.slopes, strict=False)]

    def gaps(self) -> list[sp.Expr]:
        """The argument's distance from each knot at which two pieces meet."""
        return [self.args[0] - x for x, _ in self.points[1:-1]]

    def as_cases(self) -> sp.Expr:
        """The same as a search by halves. A knot belongs to the piece that it begins."""
        pieces, gaps = self.pieces(), self.gaps()

        def between(first: int, last: int) -> sp.Expr:
            middle = (first + last + 1) // 2
            if first == last:
                return pieces[first]
            return ClosedCase(gaps[middle - 1], between(middle, last), between(first, middle - 1))

        return between(0, len(pieces) - 1)

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        count = len(self.args) // 2
        if argindex == 1:
            return self._slope()
        return self.func(*self.args[: count + 1], *(int(count + 2 + place == argindex) for place in range(count)))

    def _slope(self) -> sp.Expr:
        return TableSlope(*self.args)

    def _eval_is_extended_real(self) -> bool | None:
        return all(part.is_extended_real for part in self.args) or None


class TableSlope(Table):
    """The derivative of the table with these arguments. Its own slope is taken as zero, at its steps too."""

    def pieces(self) -> list[sp.Expr]:
        return self.slopes

    def _slope(self) -> sp.Expr:
        return sp.S.Zero

    def _eval_derivative(self, symbol: sp.Symbol) -> sp.Expr:
        return self.as_cases().diff(symbol)


def without_tables(expression: sp.Expr) -> sp.Expr:
    """The expression with each table as cases."""
    if not expression.args or not expression.has(Table):
        return expression
    return expression.replace(lambda part: isinstance(part, Table), lambda table: table.as_cases())


def has_jumps(expression: sp.Expr) -> bool:
    """Whether it may jump: it holds a sign or a case."""
    return bool(expression.has(sp.sign, Case, TableSlope))
