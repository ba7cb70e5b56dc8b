"""Why there is no observer, and what would help."""

from __future__ import annotations

import contextlib
import dataclasses
from dataclasses import dataclass

import sympy as sp

from symobs.analysis.derivation import Derivation, Step, Text
from symobs.analysis.model_step import model_step, titled
from symobs.analysis.observability.explanation import proviso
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
    initial = system.initial
    try:
        # A filter starts from its own estimate, and makes no use of the plant's initial state.
        system = dataclasses.replace(system, initial={})
        seen = observability(system, unknown, time_limit=Deadline(max(1e-3, deadline.remaining / 2)))
        seen = seen.at_given_values or seen
    except UndecidedError as error:
        if unknown:
            raise
        return [f"Observability is undecided. {error}"]
    if hidden := [p for p in unknown if p.name in seen.unobservable]:
        names, them = listed(hidden), "them" if hidden[1:] else "it"
        reason = f"The outputs do not determine {names}, so no filter can estimate {them}."
        if any(value.has(*hidden) for value in initial.values()):
            reason = (
                f"This filter makes no use of 'initial', and without it the outputs miss {names}. Try 'symobs fit'."
            )
        elif not seen.is_conclusive:
            reason = f"Between the switches the outputs miss {names}, so this filter's slopes do not show {them}."
        raise DesignError(f"{reason} {remedy(system, seen, unknown, deadline)}", seen)
    notes = [f"The outputs determine {listed(unknown)}{proviso(system, seen)}."] * bool(unknown)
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
