"""Why there is no observer, and what would help."""

from __future__ import annotations

import contextlib
from dataclasses import dataclass

import sympy as sp

from symobs.analysis.derivation import Derivation, Step, Text
from symobs.analysis.model_step import model_step, titled
from symobs.analysis.observability.result import Observability, observability
from symobs.analysis.observability.sensors import sensors
from symobs.errors import DesignError, UndecidedError
from symobs.limits import Deadline
from symobs.model.names import listed
from symobs.model.system import System

_SECONDS_FOR_ADVICE, _SETS_NAMED = 5.0, 4


@dataclass(frozen=True)
class Refusal:
    """The evidence of a DesignError: a `derivation` that ends in its reason."""

    derivation: Derivation


def refusal(system: System, statement: Text, *steps: Step) -> DesignError:
    derivation = Derivation(titled("An observer for", system), (statement,), (model_step(system), *steps))
    return DesignError(str(statement), Refusal(derivation))


def observability_notes(system: System, unknown: list[sp.Symbol], deadline: Deadline) -> list[str]:
    """Notes for a filter's user. Unknown parameters that the outputs do not determine are refused."""
    try:
        seen = observability(system, unknown, time_limit=Deadline(max(1e-3, deadline.remaining / 2)))
        seen = seen.at_given_values or seen
    except UndecidedError as error:
        if unknown:
            raise
        return [f"Observability is undecided. {error}"]
    if hidden := [p for p in unknown if p.name in seen.unobservable]:
        reason = f"The outputs do not determine {listed(hidden)}, so no filter can estimate"
        raise DesignError(f"{reason} {'them' if hidden[1:] else 'it'}. {remedy(system, seen, unknown, deadline)}", seen)
    proviso = ", given inputs that vary enough" if system.inputs else ""
    notes = [f"The outputs determine {listed(unknown)}{proviso}."] * bool(unknown)
    if not seen.is_observable:
        notes.append(f"Warning: the system is not observable. {remedy(system, seen, unknown, deadline)}")
    return notes


def remedy(system: System, seen: Observability, unknown: list[sp.Symbol], deadline: Deadline) -> str:
    """What the outputs miss, and which sensor would show it."""
    missing = f"The rank is {seen.rank} of {seen.dimension}, and the outputs miss {listed(seen.unobservable)}."
    with contextlib.suppress(UndecidedError):
        seconds = max(1e-3, min(_SECONDS_FOR_ADVICE, deadline.remaining))
        found = sensors(system, unknown, max_sets=_SETS_NAMED, time_limit=seconds)
        found = found.at_given_values or found
        if found.sets and found.sets[0]:
            return f"{missing} A sensor for {', or for '.join(map(listed, found.sets))} would mend that."
        if unknown and not found.timed_out:
            return f"{missing} No sensor on a state mends that. Estimate fewer of them, and give the others a value."
    return f"{missing} Ask 'symobs sensors' what would help."
