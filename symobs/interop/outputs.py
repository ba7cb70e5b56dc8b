"""The outputs that a caller chooses for an imported model."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import Any

import sympy as sp

from symobs.errors import InputError
from symobs.model.coercion import as_sequence, exact, select
from symobs.model.options import read_expressions


def chosen_outputs(outputs: Any, known: Sequence[sp.Symbol]) -> tuple[list[Any], list[sp.Expr]]:
    """Their names, if a mapping gives some, and their formulas. Text may use the names in `known`."""
    names = list(outputs) if isinstance(outputs, Mapping) else []
    formulas = []
    for item in outputs.values() if isinstance(outputs, Mapping) else as_sequence(outputs):
        if isinstance(item, str):
            formulas += _read(item, known)
        else:
            formulas.append(item if isinstance(item, sp.Expr) and not item.is_Matrix else exact(item, "the outputs"))
    if not formulas:
        raise InputError("There are no outputs. List what is measured, or give a dictionary from names to formulas.")
    return names, formulas


def _read(text: str, known: Sequence[sp.Symbol]) -> list[sp.Expr]:
    try:
        return read_expressions(text, known, "outputs")
    except InputError:
        # The reader would advise declaring an unknown name, which cannot be done here.
        for name in re.findall(r"(?<![\w.])[^\W\d]\w*\b(?!\s*\()", text):
            if name != "pi":
                select(name, known, "quantity")
        raise


def in_symbols(formula: sp.Expr, known: Sequence[sp.Symbol]) -> sp.Expr:
    """With each symbol replaced by the one of its name, so that a misspelt one cannot pass as a new parameter."""
    return formula.xreplace({symbol: select(symbol, known, "quantity") for symbol in formula.free_symbols})
