"""Expressions as numeric functions of (t, state, parameters), on arrays and for the steppers."""

from __future__ import annotations

import functools
import math
import types
from collections.abc import Sequence
from typing import Any

import numpy as np
import sympy as sp

from symobs.algebra.domain import Point
from symobs.algebra.jacobian import jacobian
from symobs.algebra.removable import with_limits
from symobs.compile.arrays import Array, Function
from symobs.compile.constants import Constants, numbers
from symobs.compile.lambdified import Assignment, lambdified
from symobs.compile.native import maths
from symobs.compile.printer import KernelPrinter
from symobs.limits import Deadline
from symobs.model.groups import regrouping
from symobs.threads import cached_property

# The row and the variable of each linear term.
Terms = tuple[tuple[int, int], ...]
Rows = tuple[tuple[int, sp.Expr], ...]

_MATH_ON_ARRAYS = types.SimpleNamespace(
    erf=np.vectorize(math.erf, otypes=[float]),
    if_missing=lambda reading, stand_in, otherwise: np.where(np.isnan(reading), stand_in, otherwise),
    if_positive=lambda gap, taken, otherwise: np.where(gap > 0, taken, np.where(gap <= 0, otherwise, np.nan)),
)
# The compiler's time grows faster than the code, so beyond this many terms the linear ones are read from a table.
_MOST_TERMS_COMPILED = 600
_MOST_TERMS_IN_A_LINE, _MOST_ZEROS_WRITTEN_OUT = 100, 64
_ARGUMENTS = sp.symbols("t s p out")
_WITH_LOOPS = """def formulas(t, s, p, out):
    for row in range({rows}):
        out[row] = 0.0
    written_out(t, s, p, out)
    for term in range(len(TERMS)):
        column = TERMS[term, 1]
        out[TERMS[term, 0]] += p[{count} + term] * (s[column] if column < {states} else p[column - {states}])
"""


class NumericFunction:
    """The expressions, with their limits where floats would give 0/0, and with shared subexpressions computed once.

    `parameters` holds the `held` signals and then the constant parts, whose formulas are in `constants`. Each of the
    sums in `groups` is worked out by itself wherever it occurs.
    """

    def __init__(
        self,
        expressions: Sequence[sp.Expr],
        time: sp.Symbol,
        states: Sequence[sp.Symbol],
        values: Point,
        held: Sequence[sp.Symbol] = (),
        groups: Sequence[sp.Expr] = (),
    ) -> None:
        self._given, self._slopes = (expressions, time, states, values, held), list[NumericFunction]()
        self._sizes = len(expressions), len(states), len(held)
        safe = {time: sp.Symbol("t")} | {symbol: sp.Symbol(f"s[{place}]") for place, symbol in enumerate(states)}
        safe |= {symbol: sp.Symbol(f"p[{place}]") for place, symbol in enumerate(held)}
        constants = Constants(safe, "p[{}]", [*[sp.S.Zero] * len(held), sp.S.One])
        regrouped = regrouping(total for total in groups if not constants.is_constant(total))
        expressions = [regrouped(with_limits(item)) for item in expressions]
        terms: dict[tuple[int, int], sp.Expr] = {}
        if sum(len(sp.Add.make_args(expression)) for expression in expressions) > _MOST_TERMS_COMPILED:
            columns = {symbol: place for place, symbol in enumerate((*states, *held, sp.S.One))}
            expressions = [_less_linear_terms(*item, constants, columns, terms) for item in enumerate(expressions)]
        rest = tuple((row, constants.hoisted(item)) for row, item in enumerate(expressions) if item != 0)
        self._code = _Code(rest, tuple(terms), *self._sizes[:2], len(constants.formulas))
        self.constants = [*constants.formulas, *terms.values()]
        self.parameters = np.array(numbers(self.constants, values))

    def slopes_within(self, deadline: Deadline) -> NumericFunction:
        """The Jacobian by the states of the first rows, one for each state."""
        expressions, time, states, values, held = self._given

        def found() -> NumericFunction:
            return NumericFunction(jacobian(expressions[: len(states)], states).flat(), time, states, values, held)

        self._slopes = self._slopes or [deadline.run("finding the Jacobian of a stiff system", found)]
        return self._slopes[0]

    def __call__(
        self, t: float | Array, state: Array, held: Array | None = None, parameters: Array | None = None
    ) -> Array:
        """One row for each expression. With an array of times, `state` and `held` have one row for each variable."""
        rows, _, slots = self._sizes
        found, own = np.empty((rows, *np.shape(t))), self.parameters if parameters is None else parameters
        with np.errstate(all="ignore"):
            self._code.on_arrays(
                np.asarray(t, float)[()], state, own if held is None or not slots else [*held, *own[slots:]], found
            )
        return found

    @property
    def kernel(self) -> Function:
        """The function (t, state, parameters, out) for the steppers."""
        return self._code.kernel


def _less_linear_terms(
    row: int,
    expression: sp.Expr,
    constants: Constants,
    columns: dict[sp.Expr, int],
    terms: dict[tuple[int, int], sp.Expr],
) -> sp.Expr:
    """The expression without the terms that are a constant times one of the `columns`. Those go into `terms`."""
    rest = []
    for term in sp.Add.make_args(expression) if expression != 0 else ():
        constant, varying = sp.sift(sp.Mul.make_args(term), constants.is_constant, binary=True)
        if (part := sp.Mul(*varying)) in columns:
            terms[row, columns[part]] = terms.get((row, columns[part]), 0) + sp.Mul(*constant)
        else:
            rest.append(term)
    return sp.Add(*rest)


class _Code:
    """The rows in safe names, as functions that are made when they are first needed."""

    def __init__(self, *description: Any) -> None:
        self._description = description

    @cached_property
    def on_arrays(self) -> Any:
        return _function(*self._description, on_arrays=True)

    @cached_property
    def kernel(self) -> Function:
        return _function(*self._description, on_arrays=False)


@functools.lru_cache(maxsize=256)
def _steps(expressions: Rows) -> list[Assignment]:
    steps, reduced = sp.cse([expression for _, expression in expressions], sp.numbered_symbols("x"), order="none")
    for (row, _), value in zip(expressions, reduced, strict=True):
        terms, place = sp.Add.make_args(value), sp.Symbol(f"out[{row}]")
        # Python's compiler cannot take a very long sum.
        for start in range(0, len(terms), _MOST_TERMS_IN_A_LINE):
            part = [place] * bool(start) + [*terms[start : start + _MOST_TERMS_IN_A_LINE]]
            steps.append((place, sp.Add(*part, evaluate=False)))
    return steps


@functools.lru_cache(maxsize=256)
def _function(expressions: Rows, table: Terms, rows: int, states: int, count: int, on_arrays: bool) -> Any:
    zeros = sorted(set(range(rows)) - {row for row, _ in expressions})
    has_loops = bool(table) or len(zeros) > _MOST_ZEROS_WRITTEN_OUT
    steps = _steps(expressions) + [(sp.Symbol(f"out[{row}]"), sp.S.Zero) for row in zeros if not has_loops]
    names = {"np": np, "math": _MATH_ON_ARRAYS} if on_arrays else {"np": maths, "math": maths}
    function = lambdified(_ARGUMENTS, steps, None, KernelPrinter(), names)
    function.fingerprint = function.source
    if not has_loops:
        return function
    whole = as_kernel(_WITH_LOOPS.format(rows=rows, count=count, states=states), "formulas")
    whole.__globals__.update(written_out=function, TERMS=np.array(table, dtype=np.int64))
    whole.fingerprint = whole.source, function.source, table
    return whole


def as_kernel(source: str, name: str) -> Any:
    """A kernel from text that the package has written itself."""
    namespace: dict[str, Any] = {"np": maths, "math": maths}
    exec(compile(source, f"<{name}>", "exec"), namespace)
    function = namespace[name]
    function.source = function.fingerprint = source
    return function
