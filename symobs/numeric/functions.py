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

from symobs.numeric.printer import python_source

Array = NDArray[np.float64]

_MATH_ON_ARRAYS = types.SimpleNamespace(erf=np.vectorize(math.erf, otypes=[float]))


class NumericFunction:
    """The expressions, with shared subexpressions computed once."""

    def __init__(
        self,
        expressions: Sequence[sp.Expr],
        time: sp.Symbol,
        states: Sequence[sp.Symbol],
        parameters: Sequence[sp.Symbol],
    ) -> None:
        safe = {time: sp.Symbol("t")}
        safe |= {symbol: sp.Symbol(f"s{place}") for place, symbol in enumerate(states)}
        safe |= {symbol: sp.Symbol(f"p{place}") for place, symbol in enumerate(parameters)}
        self._expressions = tuple(expression.xreplace(safe) for expression in expressions)
        self._sizes = len(states), len(parameters)

    def __call__(self, t: float | Array, state: Array, parameters: Array) -> Array:
        """One row for each expression. With an array of times, `state` has one row for each state."""
        with np.errstate(all="ignore"):
            rows = _lambdified(self._expressions, *self._sizes, on_arrays=True)(np.float64(t), state, parameters)
        return np.array([np.broadcast_to(row, np.shape(t)) for row in rows], dtype=float).reshape(-1, *np.shape(t))

    def compiled(self) -> Any:
        """A native function (t, state, parameters, out) that the stepper can call."""
        return _compiled(self._expressions, *self._sizes)


@functools.lru_cache(maxsize=64)
def _lambdified(expressions: tuple[sp.Expr, ...], states: int, parameters: int, on_arrays: bool) -> Callable[..., Any]:
    arguments = [
        sp.Symbol("t"),
        list(sp.symbols(f"s:{states}")),
        list(sp.symbols(f"p:{parameters}")) or sp.Symbol("p"),
    ]
    namespace = {"np": np, "math": _MATH_ON_ARRAYS if on_arrays else math}
    return sp.lambdify(arguments, expressions, [namespace], printer=python_source, cse=True, docstring_limit=0)


@functools.lru_cache(maxsize=64)
def _compiled(expressions: tuple[sp.Expr, ...], states: int, parameters: int) -> Any:
    import numba

    from symobs.numeric.stepper import RIGHT_HAND_SIDE

    values = numba.njit(_lambdified(expressions, states, parameters, on_arrays=False), error_model="numpy")

    def fill(t: float, state: Array, given: Array, out: Array) -> None:
        for place, value in enumerate(values(t, state, given)):
            out[place] = value

    return numba.cfunc(RIGHT_HAND_SIDE, error_model="numpy")(fill)
