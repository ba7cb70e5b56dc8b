"""Formulas in safe names, with their constant parts taken out."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence

import sympy as sp

from symobs.algebra.domain import Point, value_at
from symobs.compile.printer import as_float
from symobs.model.cases import Table

_BY_STRUCTURE = functools.cmp_to_key(sp.Basic.compare)


class Constants:
    """Each constant part is worked out beforehand in full precision, so a closed form loses no digits to cancellation
    and new values need no new code. `formulas` lists those parts.

    `safe` has the name that each variable gets. `spelling` is that of a constant's name, with its place in `formulas`,
    which begin with those given as `first`.
    """

    def __init__(self, safe: Mapping[sp.Symbol, sp.Symbol], spelling: str, first: Sequence[sp.Expr] = ()) -> None:
        self.formulas, self._spelling = list(first), spelling
        self._safe: dict[sp.Expr, sp.Expr] = dict(safe)
        self._variables = set(safe)

    def is_constant(self, expression: sp.Expr) -> bool:
        return bool(expression.is_Rational or self._variables.isdisjoint(expression.free_symbols))

    def hoisted(self, expression: sp.Expr) -> sp.Expr:
        """Equal numbers may part later, so they get a name each."""
        if expression not in self._safe or expression.is_Rational:
            if self.is_constant(expression):
                self._safe[expression] = sp.Symbol(self._spelling.format(len(self.formulas)))
                self.formulas.append(expression)
            elif isinstance(expression, Table):
                self._safe[expression] = self.hoisted(expression.as_cases())
            elif expression.is_Pow and expression.exp.is_Rational:
                self._safe[expression] = sp.Pow(self.hoisted(expression.base), expression.exp)
            elif expression.is_Add or expression.is_Mul:
                constant, varying = sp.sift(expression.args, self.is_constant, binary=True)
                merged = expression.func(*constant)
                is_plain = merged is expression.identity or (expression.is_Mul and merged == -1)
                parts = [
                    merged if is_plain else self.hoisted(merged),
                    *map(self.hoisted, in_order(varying) if expression.is_Add else varying),
                ]
                self._safe[expression] = expression.func(*parts)
            else:
                self._safe[expression] = expression.func(*map(self.hoisted, expression.args))
        return self._safe[expression]


def numbers(formulas: Sequence[sp.Expr], values: Point) -> list[float]:
    return [as_float(formula) if formula.is_Rational else value_at(formula, values) for formula in formulas]


def in_order(terms: Sequence[sp.Expr]) -> list[sp.Expr]:
    """Whatever their coefficients, so that other gains give the same code."""
    return sorted(terms, key=lambda term: _BY_STRUCTURE(term.as_coeff_Mul()[1]))
