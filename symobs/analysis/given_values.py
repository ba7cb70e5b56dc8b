"""Whether a generic answer carries over to the values that the model gives its parameters."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any, TypeVar

import sympy as sp

from symobs.algebra.domain import Domain
from symobs.algebra.field import Field
from symobs.analysis.derivation import Derivation, Text, at_values, say
from symobs.analysis.verdict import Answer
from symobs.errors import InputError, UndecidedError
from symobs.limits import Deadline
from symobs.model.functions import substitute
from symobs.model.system import System
from symobs.model.validation import is_false, resolved_values, symbols_in

Result = TypeVar("Result", bound=Answer)


def given_values(system: System) -> dict[sp.Symbol, sp.Expr]:
    """The values of the parameters that the equations or the point use."""
    used = symbols_in([system.f, system.h, system.at]) if system.values else set()
    return {parameter: value for parameter, value in system.values.items() if parameter in used}


def warning(system: System, special: Text, verb: str = "fails") -> Text:
    values = at_values(given_values(system).items())
    return say(
        f"The generic answer {verb} for the given values ",
        values,
        ". For them: ",
        special,
    )


def carries_over(system: System, region: Sequence[sp.Rel] | None, deadline: Deadline) -> bool:
    """Whether the generic answer is known to hold for the values. `region` is that of a "yes", else None."""
    if not given_values(system):
        return True
    if region is None:
        return False
    try:
        return deadline.run("testing the given values", lambda: _region_survives(system, region))
    except (UndecidedError, InputError):
        return False


def _region_survives(system: System, region: Sequence[sp.Rel]) -> bool:
    values = resolved_values(system)
    point = values | {symbol: substitute(value, values) for symbol, value in system.at.items()}
    touched = [relation for relation in region if relation.has(*values, *system.at)]
    if any(is_false(relation, point) for relation in touched):
        return False
    gaps = [
        substitute(relation.lhs - relation.rhs, point) for relation in touched if relation.rel_op not in (">=", "<=")
    ]
    field = Field(gaps, Domain())
    return not any(map(field.is_zero, field.vector(gaps)))


def beside(generic: Any, special: Any, verb: str = "fails") -> Any:
    """A generic NormalForm or Extension, with the one for the given values attached if that says more."""
    if special.verdict == generic.verdict != "yes":
        return generic
    remark = warning(generic.system, special.statement, "may fail" if special.verdict == "undecided" else verb)
    later = tuple(
        dataclasses.replace(step, title=f"{step.title}, at the given values") for step in special.derivation.steps
    )
    known = generic.derivation
    return dataclasses.replace(
        generic,
        statement=say(generic.statement, " ", remark),
        derivation=Derivation(known.title, (*known.summary, remark), known.steps + later),
        at_given_values=special,
        timed_out=generic.timed_out or special.timed_out,
    )


def for_given_values(result: Result) -> Result:
    """The result that applies to the model as it stands."""
    special = getattr(result, "at_given_values", None)
    return result if special is None else special
