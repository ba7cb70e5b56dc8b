"""The parameters' values as numbers, and the parameters that are defined by others."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping

import sympy as sp

from symobs.errors import InputError
from symobs.model.names import listed
from symobs.model.system import System
from symobs.model.validation import resolved_values, symbols_in


def known_values(system: System) -> dict[sp.Symbol, sp.Expr]:
    return {parameter: value for parameter, value in resolved_values(system).items() if value.is_number}


def dependents(system: System, changed: Mapping[sp.Symbol, sp.Expr]) -> dict[sp.Symbol, sp.Expr]:
    """The formulas of the parameters that are defined by the `changed` ones, with those replaced as given."""
    if not changed:
        return {}
    others = dataclasses.replace(system, values={p: value for p, value in system.values.items() if p not in changed})
    return {p: value.xreplace(changed) for p, value in resolved_values(others).items() if value.has(*changed)}


def require_values(system: System, needed: object) -> dict[sp.Symbol, sp.Expr]:
    """The parameters' values. Each parameter in the expressions `needed` must have one."""
    values, used = known_values(system), symbols_in(needed)
    used |= symbols_in([value for parameter, value in resolved_values(system).items() if parameter in used])
    missing = [p for p in system.parameters if p in used and p not in system.values]
    if missing:
        example = f"'params {missing[0]} = 1' in the model, or --set {missing[0]}=1"
        raise InputError(f"A simulation needs a value for {listed(missing)}. Give it as {example}.")
    return values
