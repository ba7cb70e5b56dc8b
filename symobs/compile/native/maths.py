"""The functions that kernels may call. Those of floats are the C library's, so that compiled code gives the same bits.

Like C, and unlike Python, they answer NaN or infinity where there is no finite value.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

e, pi = math.e, math.pi
# A loop over this is written out when it is compiled, and its variable is a constant in each copy.
unrolled = type("unrolled", (), {"__call__": staticmethod(range)})()

# For each row of a matrix, a letter for each entry: "0" and "1" where it is known to be that, and "*" elsewhere.
Pattern = tuple[str, ...] | None
# The name of each function in the C library.
LIBRARY: dict[Any, str] = {}


def _from_library(name: str, at_the_edges: Any = None) -> Callable[..., Any]:
    def function(*arguments: float) -> Any:
        try:
            return np.float64(getattr(math, name)(*arguments))
        except (ValueError, OverflowError):
            return (at_the_edges or getattr(np, name))(*arguments)

    LIBRARY[function] = name
    return function


sqrt, exp, log, erf, abs, ceil, floor = map(_from_library, ("sqrt", "exp", "log", "erf", "fabs", "ceil", "floor"))
sin, cos, tan, sinh, cosh, tanh = map(_from_library, ("sin", "cos", "tan", "sinh", "cosh", "tanh"))
arcsin, arccos, arctan, arctan2, arcsinh, arccosh, arctanh = (
    _from_library(f"a{name}", getattr(np, f"arc{name}"))
    for name in ("sin", "cos", "tan", "tan2", "sinh", "cosh", "tanh")
)
power = _from_library("pow", np.power)


def isnan(x: float) -> bool:
    return x != x


def isfinite(x: float) -> bool:
    return x - x == 0


def sign(x: float) -> float:
    return x * 0.0 if x == 0 or x != x else 1.0 if x > 0 else -1.0


def minimum(x: float, y: float) -> float:
    return x if x < y or x != x else y


def maximum(x: float, y: float) -> float:
    return x if x > y or x != x else y


def if_missing(reading: float, stand_in: float, otherwise: float) -> float:
    return stand_in if reading != reading else otherwise


def if_positive(gap: float, taken: float, otherwise: float) -> float:
    return taken if gap > 0 else otherwise if gap <= 0 else gap


def binary_exponent(x: float) -> float:
    """The whole part of log₂ x, for a positive x of full precision."""
    return float(math.frexp(x)[1] - 1) if x < math.inf else 1024.0


def power_of_two(whole: float) -> float:
    """2 to a whole number, which is first brought within ±1022."""
    return math.ldexp(1.0, int(min(1022.0, whole) if whole > -1022 else -1022.0))


class NotCompiledError(Exception):
    """Python was to run a kernel that has vectors."""


def in_lanes(array: Any, lanes: int) -> Any:
    """The array with each `lanes` numbers in a row as one vector, on which all arithmetic acts lane by lane.

    In a kernel that is given vectors, all floats are vectors. Only compiled code can have more lanes than one.
    """
    if lanes > 1:
        raise NotCompiledError
    return array


def product(left: Any, right: Any, pattern: Pattern = None) -> Any:
    """left @ right, with the terms added in the order in which compiled code adds them.

    Compiled code also leaves out what the `pattern` of `left` shows to be zero, and does not multiply by its ones.
    """
    if right.ndim == 1 and right.size:
        return np.add.accumulate(left * right, axis=-1).T[-1]
    return sum(np.multiply.outer(left[..., k], right[k]) for k in range(len(right)))


outer = np.outer


class ByPrecision(float):
    """A constant for doubles, which has the value `single` in code that is generated for floats."""

    def __new__(cls, double: float, single: float) -> ByPrecision:
        return super().__new__(cls, double)

    def __init__(self, double: float, single: float) -> None:
        self.single = single


def checks_itself(kernel: Any) -> Any:
    """Marks a kernel that tests each of its steps, so that it may be optimised more boldly."""
    kernel.checks_itself = True
    return kernel
