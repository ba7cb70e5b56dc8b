"""The one call of sympy.lambdify, by which formulas become functions of Python."""

from __future__ import annotations

import inspect
import threading
from collections.abc import Mapping, Sequence
from typing import Any

import sympy as sp

from symobs.compile.printer import Printer

# A name or a place in an array, and the value that it gets.
Assignment = tuple[sp.Symbol, sp.Expr]
# lambdify files each source under a number that it counts up without a lock.
_NUMBERING = threading.Lock()


def lambdified(
    arguments: Sequence[Any], steps: Sequence[Assignment], result: Any, printer: Printer, names: Mapping[str, Any]
) -> Any:
    """A function that takes the `steps` and returns the `result`. It keeps its text as `source`.

    The symbols must have safe names, so that nothing that a user wrote is run. `names` are its global names.
    """
    with _NUMBERING:
        function = sp.lambdify(
            arguments,
            result,
            [dict(names)],
            printer,
            use_imps=False,
            cse=lambda kept: (steps, kept),
            docstring_limit=0,
        )
        function.source = inspect.getsource(function)
    return function
