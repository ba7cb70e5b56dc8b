"""Expressions as numeric functions of (t, state, parameters): lambdified, and compiled on request."""

from __future__ import annotations

import functools
import math
import types
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from symobs.algebra.domain import Point, value_at
from symobs.numeric.printer import as_float, python_source

Array = NDArray[np.float64]
# The row and the variable of each linear term.
Table = tuple[tuple[int, int], ...]

_MATH_ON_ARRAYS = types.SimpleNamespace(erf=np.vectorize(math.erf, otypes=[float]))
# The compiler's time grows faster than the code, so beyond this many terms the linear ones are read from a table.
_MOST_TERMS_COMPILED = 150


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
        self._table: Table = tuple(terms)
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
        """In safe names, with a parameter for each constant."""
        if expression not in self._safe:
            if self._is_constant(expression):
                self._safe[expression] = sp.Symbol(f"p{len(self._constants)}")
                self._constants.append(self._number(expression))
            elif expression.is_Pow and expression.exp.is_Rational:
                self._safe[expression] = sp.Pow(self._hoisted(expression.base), expression.exp)
            elif expression.is_Add or expression.is_Mul:
                constant, varying = sp.sift(expression.args, self._is_constant, binary=True)
                merged = expression.func(*constant)
                is_plain = merged is expression.identity or (expression.is_Mul and merged == -1)
                parts = [merged if is_plain else self._hoisted(merged), *map(self._hoisted, varying)]
                self._safe[expression] = expression.func(*parts)
            else:
                self._safe[expression] = expression.func(*map(self._hoisted, expression.args))
        return self._safe[expression]

    def __call__(self, t: float | Array, state: Array, held: Array | None = None) -> Array:
        """One row for each expression. With an array of times, `state` and `held` have one row for each variable."""
        rows, states, slots = self._sizes
        given = [*(self.parameters[:slots] if held is None else held), *self.parameters[slots : self._count]]
        found = np.zeros((rows, *np.shape(t)))
        with np.errstate(all="ignore"):
            function = _lambdified(self._rest, states, self._count, on_arrays=True)
            for (row, _), value in zip(self._rest, function(np.float64(t), state[:states], given), strict=True):
                found[row] = value
            for (row, column), coefficient in zip(self._table, self.parameters[self._count :], strict=True):
                found[row] += coefficient * (state[column] if column < states else given[column - states])
        return found

    def compiled(self) -> Any:
        """A native function (t, state, parameters, out) that the steppers can call."""
        return _compiled(self._rest, self._table, self._sizes[0], self._sizes[1], self._count)


@functools.lru_cache(maxsize=64)
def _lambdified(
    expressions: tuple[tuple[int, sp.Expr], ...], states: int, parameters: int, on_arrays: bool
) -> Callable[..., Any]:
    arguments = [sp.Symbol("t"), list(sp.symbols(f"s:{states}")) or sp.Symbol("s"), list(sp.symbols(f"p:{parameters}"))]
    namespace = {"np": np, "math": _MATH_ON_ARRAYS if on_arrays else math}
    formulas = tuple(expression for _, expression in expressions)
    if not formulas:
        return lambda *_: ()
    return sp.lambdify(arguments, formulas, [namespace], printer=python_source, cse=True, docstring_limit=0)


@functools.lru_cache(maxsize=64)
def _compiled(expressions: tuple[tuple[int, sp.Expr], ...], table: Table, rows: int, states: int, count: int) -> Any:
    import numba

    from symobs.numeric.native import RIGHT_HAND_SIDE

    expressions = expressions or ((0, sp.S.Zero),)
    values = numba.njit(_lambdified(expressions, states, count, on_arrays=False), error_model="numpy")
    places, terms = tuple(row for row, _ in expressions), np.array(table, dtype=np.int64).reshape(-1, 2)

    def fill(t: float, state: Array, given: Array, out: Array) -> None:
        for row in range(rows):
            out[row] = 0.0
        for place, value in enumerate(values(t, state[:states], given[:count])):
            out[places[place]] = value
        for term in range(len(terms)):
            column = terms[term, 1]
            out[terms[term, 0]] += given[count + term] * (state[column] if column < states else given[column - states])

    return numba.cfunc(RIGHT_HAND_SIDE, error_model="numpy")(fill)
