"""The modules that sympy.lambdify takes, as the functions that the model language needs from them."""

from __future__ import annotations

import functools
import importlib
import math
import re
import types
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import sympy as sp

from symobs.compile.printer import NUMPY_NAMES, Printer
from symobs.errors import InputError
from symobs.model.functions import KEPT
from symobs.model.names import listed

# Where a library keeps its functions, if not at its top.
_HOMES = {"scipy": ("scipy.special", "numpy"), "jax": ("jax.numpy", "jax.scipy.special")}
_KNOWN = ("numpy", "math", "mpmath", "sympy", "cupy", *_HOMES)
_SPELLINGS: dict[str, tuple[str, ...]] = {
    name: (NUMPY_NAMES.get(name, name), name) for name in (*KEPT.values(), "sqrt", "isnan", "where")
}
_SPELLINGS |= {"power": ("power", "pow"), "min": ("minimum", "Min"), "max": ("maximum", "Max"), "abs": ("abs",)}


def _sign(x: Any) -> Any:
    return 1.0 if x > 0 else -1.0 if x < 0 else x


# For the modules of single numbers that lack them. Unlike min and max, these pass a NaN on.
_FOR_ONE_NUMBER = {
    "abs": abs,
    "sign": _sign,
    "min": lambda x, y: x if x < y or x != x else y,
    "max": lambda x, y: x if x > y or x != x else y,
    "isnan": lambda x: x != x,
    "power": pow,
}


class Modules:
    """A name, a module, a mapping from names to functions, or a list of those. The first that has a function gives it.

    `arrays` is the module that makes arrays, or None if they work on single numbers. Those of mpmath and sympy have any
    number of digits, and so get each constant as the formula that it is: there `is_exact` holds.
    """

    def __init__(self, given: Any) -> None:
        items = list(given) if isinstance(given, list | tuple) else [given]
        self._items = [item.__name__ if isinstance(item, types.ModuleType) else item for item in items]
        for item in items:
            if not (item in _KNOWN if isinstance(item, str) else isinstance(item, types.ModuleType | Mapping)):
                raise InputError(
                    f"The modules are {listed(_KNOWN)}, a module itself, a dictionary of functions, or a list of "
                    f"those. {item!r} is none of them."
                )
        self.is_numpy, self._sources = self._items == ["numpy"], list[Any]()
        for item in self._items:
            self._sources += map(_imported, _HOMES.get(item, [item])) if isinstance(item, str) else [item]
        libraries = [source for source in self._sources if hasattr(source, "sqrt")]
        self.arrays: Any = libraries[0] if libraries and hasattr(libraries[0], "broadcast_to") else None
        self._number = next((getattr(s, n) for s in libraries[:1] for n in ("mpf", "Integer") if hasattr(s, n)), None)
        # The package's own arithmetics name their type of number.
        self._number = self._number or next((s.get("number") for s in self._sources if isinstance(s, Mapping)), None)
        self.is_exact = self._number is not None

    def __reduce__(self) -> tuple[Any, ...]:
        return Modules, (self._items,)

    @functools.cached_property
    def _functions(self) -> dict[str, Any]:
        found: dict[str, Any] = {"erf": np.vectorize(math.erf, otypes=[float])} if self.arrays is np else {}
        found |= {"number": self._number, "nan": math.nan} | (_FOR_ONE_NUMBER if self.arrays is None else {})
        for source in reversed(self._sources):
            look_up = source.get if isinstance(source, Mapping) else functools.partial(_attribute, source)
            for name, spellings in _SPELLINGS.items():
                for function in filter(None, map(look_up, spellings[::-1])):
                    found[name] = function
        return found

    def checked(self, write: Callable[[Printer, dict[str, Any]], Any]) -> Any:
        """The function that is written with this printer and these names, unless it calls one that they lack."""
        function = write(_Printer(self), self._functions)
        if missing := sorted(set(re.findall(r"(\w+)\(", function.source)) & _SPELLINGS.keys() - self._functions.keys()):
            raise InputError(f"The modules have no function {listed(missing)}. Add a dictionary that gives it.")
        return function


def _attribute(module: Any, name: str) -> Any:
    return getattr(module, name, None)


def _imported(name: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError:
        package = name.partition(".")[0]
        raise InputError(f"The module {package} is not installed. Install it with 'pip install {package}'.") from None


class _Printer(Printer):
    def __init__(self, modules: Modules) -> None:
        super().__init__({"order": "none"})
        self._modules = modules

    def call(self, name: str, *arguments: str) -> str:
        return f"{name}({', '.join(arguments)})"

    def is_fraction(self, number: sp.Rational) -> bool:
        return abs(number) == 1 if self._modules.is_exact else super().is_fraction(number)

    def _print_Rational(self, number: sp.Rational) -> str:
        if not self._modules.is_exact:
            return super()._print_Rational(number)
        return f"number({number.p})" if number.q == 1 else f"(number({number.p})/{number.q})"

    _print_Integer = _print_Zero = _print_Rational

    def _print_Exp1(self, constant: sp.Expr) -> str:
        return "exp(number(1))"

    def _print_Pi(self, constant: sp.Expr) -> str:
        return "acos(number(-1))"

    def if_positive(self, gap: str, taken: str, otherwise: str) -> str:
        if self._modules.arrays is None:
            return f"({taken} if (gap := {gap}) > 0 else {otherwise} if gap <= 0 else gap*nan)"
        return f"where({gap} > 0, {taken}, where({gap} <= 0, {otherwise}, nan))"

    def if_missing(self, reading: str, stand_in: str, otherwise: str) -> str:
        if self._modules.arrays is None:
            return super().if_missing(reading, stand_in, otherwise)
        return f"where(isnan({reading}), {stand_in}, {otherwise})"
