"""Rigorous enclosures of values, in Arb's ball arithmetic."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import sympy as sp
from flint import arb, arb_mat, fmpq

from symobs.model.cases import Case, ClosedCase, Side, Table
from symobs.model.groups import Group

Ball = Any  # flint.arb; it is not finite where the value is undefined


class Enclosure:
    """Values at one point. `known` gives the symbols' values, and may force those of other parts."""

    def __init__(self, known: Mapping[sp.Expr, sp.Expr | Ball]) -> None:
        self._values: dict[sp.Expr, Ball] = {}
        self._values.update({part: v if isinstance(v, arb) else self.value(v) for part, v in known.items()})

    def value(self, expression: sp.Expr) -> Ball:
        if expression not in self._values:
            self._values[expression] = self._computed(expression)
        return self._values[expression]

    def _computed(self, expression: sp.Expr) -> Ball:
        if expression.is_Rational:
            return arb(fmpq(expression.p, expression.q))
        if expression is sp.pi or expression is sp.E:
            return arb.pi() if expression is sp.pi else arb(1).exp()
        if isinstance(expression, Table):
            return self.value(expression.as_cases())
        if isinstance(expression, Group):
            return self.value(expression.args[0])
        if isinstance(expression, Side):
            return self.value(expression.as_case())
        if isinstance(expression, Case):
            return self._of_case(expression)
        arguments = [self.value(argument) for argument in expression.args]
        if not arguments or not all(argument.is_finite() for argument in arguments):
            return arb.nan()
        if expression.is_Add:
            return sum(arguments)
        if expression.is_Mul:
            return math.prod(arguments)
        if expression.is_Pow:
            return _power(arguments[0], arguments[1], expression.exp)
        if isinstance(expression, sp.Min | sp.Max):
            best, *others = arguments
            for other in others:
                best = best.min(other) if isinstance(expression, sp.Min) else best.max(other)
            return best
        if isinstance(expression, sp.atan2):
            return arb.atan2(*arguments)
        if isinstance(expression, sp.Abs):
            return abs(arguments[0])
        return getattr(arguments[0], "sgn" if isinstance(expression, sp.sign) else expression.func.__name__)()

    def _of_case(self, case: Case) -> Ball:
        gap = self.value(case.args[0])
        if gap > 0 or gap < 0 or gap.is_zero():
            return self.value(case.args[1 if gap > 0 or (gap.is_zero() and isinstance(case, ClosedCase)) else 2])
        return self.value(case.args[1]).union(self.value(case.args[2])) if gap.is_finite() else arb.nan()


def _power(base: Ball, value: Ball, exponent: sp.Expr) -> Ball:
    if exponent.is_Integer:
        return whole_power(base, int(exponent))
    if exponent.is_Rational and exponent.q % 2 == 1 and base < 0:
        return (-1) ** (exponent.p % 2) * (-base) ** value
    return base**value if base > 0 else arb.nan()


def whole_power(base: Ball, exponent: int) -> Ball:
    """Arb's own power is not finite for a ball around zero."""
    return math.prod([base] * exponent, start=arb(1)) if exponent >= 0 and 0 in base else base**exponent


def enclosed(matrix: sp.MatrixBase) -> Any:
    """A matrix of numbers as flint's matrix of balls. A float is taken as the double that it is."""
    enclosure = Enclosure({})
    return arb_mat(
        *matrix.shape, [arb(float(entry)) if entry.is_Float else enclosure.value(entry) for entry in matrix.flat()]
    )
