"""Functions of one float, for kernels. They are the C library's, so that compiled code gives the same bits.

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

# The name of each in the C library.
LIBRARY: dict[Any, str] = {}


def _from_library(name: str, at_the_edges: Any = None) -> Callable[..., Any]:
    def function(*arguments: float) -> Any:
        try:
            return np.float64(getattr(math, name)(*arguments))
        except (ValueError, OverflowError):
            return (at_the_edges or getattr(np, name))(*arguments)

    LIBRARY[function] = name
    return function


sqrt, exp, log, erf, abs = map(_from_library, ("sqrt", "exp", "log", "erf", "fabs"))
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
