"""The opening step of every derivation: the system as symobs read it."""

from __future__ import annotations

import sympy as sp

from symobs.analysis.derivation import Equation, Item, Next, Rate, Step, Text, Verbatim, at_values, say, series
from symobs.model.geometry import squared_length
from symobs.model.system import System

_MOST_EQUATIONS = 30


def titled(subject: str, system: System) -> Text:
    return say(f"{subject} ", Verbatim(system.name))


def equations(system: System) -> list[Equation]:
    side = Next if system.is_discrete else Rate
    dynamics = [Equation(side(state), rate) for state, rate in zip(system.states, system.f, strict=True)]
    return dynamics + [Equation(name, value) for name, value in zip(system.outputs, system.h, strict=True)]


def model_step(system: System) -> Step:
    opening = say("The states are ", series(system.states), ".")
    if system.inputs:
        opening = say(opening, " The known inputs are " if system.inputs[1:] else " The known input is ")
        opening = say(opening, series(system.inputs), ".")
    names, opening = (
        opening,
        say(opening, " The right-hand sides below make up $f$, and the outputs $h$, in this order."),
    )
    items: list[Item] = [opening, *equations(system)]
    if len(items) > _MOST_EQUATIONS or sum(len(item.args) for item in (*system.f, *system.h)) > 4 * _MOST_EQUATIONS:
        counts = f"{len(system.f)} equations and {len(system.h)} outputs"
        items = [say(names, f" The model's {counts} make up $f$ and $h$, and are not repeated here.")]
    if system.parameters:
        values = say(" The values given are ", at_values(system.values.items()), ".") if system.values else say()
        items.append(say("Parameters stay symbols (", series(system.parameters, ", "), ").", values))
    if system.assumptions:
        items.append(say("It is assumed that ", series(system.assumptions), "."))
    for name, period in system.angles.items():
        items.append(say("The angle ", name, " has the period ", period, "."))
    for vector in system.unit_vectors:
        items.append(say("It is known that ", sp.Eq(squared_length(vector), 1), "."))
    if system.at:
        rest = " Whatever it leaves out is generic." if set(system.states) - system.at.keys() else ""
        items.append(say("Local conditions are tested at the point ", at_values(system.at.items()), ".", rest))
    return Step("The system", tuple(items), is_model=True)
