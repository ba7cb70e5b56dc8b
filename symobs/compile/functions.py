"""Expressions as numeric functions of (t, state, parameters), on arrays and for the steppers."""

from __future__ import annotations

import functools
import math
import re
import types
from collections.abc import Sequence
from typing import Any

import numpy as np
import sympy as sp

from symobs.algebra.domain import Point, value_at
from symobs.algebra.jacobian import jacobian
from symobs.compile.arrays import Array, Function
from symobs.compile.native import maths
from symobs.compile.printer import as_float, kernel_source
from symobs.limits import Deadline
from symobs.model.cases import Table

# The row and the variable of each linear term.
Terms = tuple[tuple[int, int], ...]

_MATH_ON_ARRAYS = types.SimpleNamespace(
    erf=np.vectorize(math.erf, otypes=[float]),
    if_missing=lambda reading, stand_in, otherwise: np.where(np.isnan(reading), stand_in, otherwise),
    if_positive=lambda gap, taken, otherwise: np.where(gap > 0, taken, np.where(gap <= 0, otherwise, np.nan)),
)
# The compiler's time grows faster than the code, so beyond this many terms the linear ones are read from a table.
_MOST_TERMS_COMPILED = 600
_MOST_TERMS_IN_A_LINE = 100
_BY_STRUCTURE = functools.cmp_to_key(sp.Basic.compare)


class NumericFunction:
    """The expressions, with shared subexpressions computed once.

    Their constants are worked out beforehand in full precision, so that a closed form loses no digits to
    cancellation and new values need no new code. `parameters` holds the `held` signals, and then those constants.
    """

    def __init__(
        self,
        expressions: Sequence[sp.Expr],
        time: sp.Symbol,
        states: Sequence[sp.Symbol],
        values: Point,
        held: Sequence[sp.Symbol] = (),
    ) -> None:
        self._given, self._slopes = (expressions, time, states, values, held), list[NumericFunction]()
        self._values, self._constants = values, [0.0] * len(held) + [1.0]
        self._safe: dict[sp.Expr, sp.Expr] = {time: sp.Symbol("t")}
        self._safe |= {symbol: sp.Symbol(f"s{place}") for place, symbol in enumerate(states)}
        self._safe |= {symbol: sp.Symbol(f"p{place}") for place, symbol in enumerate(held)}
        self._variables = set(self._safe)
        self._sizes = len(expressions), len(states), len(held)
        terms: dict[tuple[int, int], float] = {}
        if sum(len(sp.Add.make_args(expression)) for expression in expressions) > _MOST_TERMS_COMPILED:
            columns = {symbol: place for place, symbol in enumerate((*states, *held, sp.S.One))}
            expressions = [self._less_linear_terms(row, item, columns, terms) for row, item in enumerate(expressions)]
        self._rest = tuple((row, self._hoisted(item)) for row, item in enumerate(expressions) if item != 0)
        self._table: Terms = tuple(terms)
        self._count = len(self._constants)
        self.parameters = np.array([*self._constants, *terms.values()])

    def _less_linear_terms(
        self, row: int, expression: sp.Expr, columns: dict[sp.Expr, int], terms: dict[tuple[int, int], float]
    ) -> sp.Expr:
        rest = []
        for term in sp.Add.make_args(expression) if expression != 0 else ():
            coefficient, part = (
                self._split(term) if term.is_Mul else (term, sp.S.One) if self._is_constant(term) else (sp.S.One, term)
            )
            if part in columns:
                terms[row, columns[part]] = terms.get((row, columns[part]), 0.0) + self._number(coefficient)
            else:
                rest.append(term)
        return sp.Add(*rest)

    def _is_constant(self, expression: sp.Expr) -> bool:
        return bool(expression.is_Rational or self._variables.isdisjoint(expression.free_symbols))

    def _split(self, expression: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
        """The constant part of a sum or a product, and the rest."""
        constant, varying = sp.sift(expression.args, self._is_constant, binary=True)
        return expression.func(*constant), expression.func(*varying)

    def _number(self, constant: sp.Expr) -> float:
        return as_float(constant) if constant.is_Rational else value_at(constant, self._values)

    def _hoisted(self, expression: sp.Expr) -> sp.Expr:
        """The expression in safe names, with a parameter for each constant.

        Equal numbers may part later, so get one each.
        """
        if expression not in self._safe or expression.is_Rational:
            if self._is_constant(expression):
                self._safe[expression] = sp.Symbol(f"p{len(self._constants)}")
                self._constants.append(self._number(expression))
            elif isinstance(expression, Table):
                self._safe[expression] = self._hoisted(expression.as_cases())
            elif expression.is_Pow and expression.exp.is_Rational:
                self._safe[expression] = sp.Pow(self._hoisted(expression.base), expression.exp)
            elif expression.is_Add or expression.is_Mul:
                constant, varying = sp.sift(expression.args, self._is_constant, binary=True)
                merged = expression.func(*constant)
                is_plain = merged is expression.identity or (expression.is_Mul and merged == -1)
                parts = [
                    merged if is_plain else self._hoisted(merged),
                    *map(self._hoisted, in_order(varying) if expression.is_Add else varying),
                ]
                self._safe[expression] = expression.func(*parts)
            else:
                self._safe[expression] = expression.func(*map(self._hoisted, expression.args))
        return self._safe[expression]

    def slopes_within(self, deadline: Deadline) -> NumericFunction:
        """The Jacobian by the states of the first rows, one for each state."""
        expressions, time, states, values, held = self._given

        def found() -> NumericFunction:
            return NumericFunction(jacobian(expressions[: len(states)], states).flat(), time, states, values, held)

        self._slopes = self._slopes or [deadline.run("finding the Jacobian of a stiff system", found)]
        return self._slopes[0]

    def __call__(self, t: float | Array, state: Array, held: Array | None = None) -> Array:
        """One row for each expression. With an array of times, `state` and `held` have one row for each variable."""
        rows, _, slots = self._sizes
        found = np.empty((rows, *np.shape(t)))
        with np.errstate(all="ignore"):
            self._on_arrays(
                np.float64(t),
                state,
                self.parameters if held is None or not slots else [*held, *self.parameters[slots:]],
                found,
            )
        return found

    @functools.cached_property
    def _on_arrays(self) -> Any:
        return _function(self._rest, self._table, *self._sizes[:2], self._count, on_arrays=True)

    @functools.cached_property
    def kernel(self) -> Function:
        """The function (t, state, parameters, out) for the steppers."""
        return _function(self._rest, self._table, *self._sizes[:2], self._count, on_arrays=False)


def in_order(terms: Sequence[sp.Expr]) -> list[sp.Expr]:
    """Whatever their coefficients, so that other gains give the same code."""
    return sorted(terms, key=lambda term: _BY_STRUCTURE(term.as_coeff_Mul()[1]))


@functools.lru_cache(maxsize=256)
def _source(expressions: tuple[tuple[int, sp.Expr], ...], has_table: bool, rows: int, states: int, count: int) -> str:
    """The kernel's source. It holds the safe names and numbers alone, and nothing that a user wrote."""
    shared, reduced = sp.cse([expression for _, expression in expressions], sp.numbered_symbols("x"), order="none")
    lines = [f"{name} = {kernel_source(value)}" for name, value in shared]
    if len(expressions) < rows:
        lines += [f"for row in range({rows}):", "    out[row] = 0.0"]
    for (row, _), value in zip(expressions, reduced, strict=True):
        terms = sp.Add.make_args(value)
        for start in range(0, len(terms), _MOST_TERMS_IN_A_LINE):
            part = sp.Add(*terms[start : start + _MOST_TERMS_IN_A_LINE], evaluate=False)
            lines.append(f"out[{row}] {'+=' if start else '='} {kernel_source(part)}")
    if has_table:
        lines += ["for term in range(len(TERMS)):", "    column = TERMS[term, 1]"]
        lines += [
            f"    out[TERMS[term, 0]] += p[{count} + term] * (s[column] if column < {states} else p[column - {states}])"
        ]
    body = re.sub(r"\b([sp])(\d+)\b", r"\1[\2]", "\n    ".join(lines or ["return"]))
    return f"def formulas(t, s, p, out):\n    {body}\n"


@functools.lru_cache(maxsize=256)
def _function(
    expressions: tuple[tuple[int, sp.Expr], ...], table: Terms, rows: int, states: int, count: int, on_arrays: bool
) -> Any:
    source = _source(expressions, bool(table), rows, states, count)
    return as_kernel(source, "formulas", table, on_arrays)


def as_kernel(source: str, name: str, table: Terms = (), on_arrays: bool = False) -> Any:
    namespace: dict[str, Any] = {"np": np, "math": _MATH_ON_ARRAYS} if on_arrays else {"np": maths, "math": maths}
    namespace["TERMS"] = np.array(table, dtype=np.int64)
    exec(compile(source, f"<{name}>", "exec"), namespace)
    function = namespace[name]
    function.source, function.fingerprint = source, (source, table)
    return function
