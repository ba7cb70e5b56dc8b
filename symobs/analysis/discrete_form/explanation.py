"""The words of the derivation in discrete time."""

from __future__ import annotations

from collections.abc import Sequence

import sympy as sp

from symobs.analysis.derivation import Equation, Item, Next, Notation, Text, named, numbers, say, series, shown
from symobs.analysis.discrete_form.construction import Memory
from symobs.analysis.discrete_form.window import Window
from symobs.analysis.normal_form.explanation import region_statement
from symobs.analysis.normal_form.verification import Form
from symobs.model.names import counted
from symobs.model.system import System

NO_FUNCTION_OF_F = say(r"the $\psi''/\psi'$ that it would take changes where $F$ does not.")


def _with_past(past: int) -> str:
    return f"with the signals of {counted(past, 'past step')}" if past else "without past outputs"


def refusal(past: int, with_psi: bool) -> str:
    if with_psi:
        return f"No function of the output gives the observer form {_with_past(past)}: "
    return f"With the outputs as they are, there is no observer form {_with_past(past)}: "


def recursion(window: Window, past: int, with_psi: bool) -> list[Item]:
    plant, end = window.plant, r"\psi(y)" if with_psi else "y"
    reach = (
        f"the outputs and inputs of this step and of the {past} before it" if past else "this step's outputs and inputs"
    )
    condition = r"$F_{ab} + F_a F_b \, \psi''(F)/\psi'(F)$" if with_psi else "$F_{ab}$"
    return [
        say(
            rf"In each chain of the form, $z_s[k+1] = z_{{s-1}} + \gamma_s$ with $z_0 = 0$, and the last is ${end}$. ",
            rf"The $\gamma_s$ take {reach}. Write $\xi_{{j,l}}$ for the output number $j$ among ",
            series(plant.outputs),
            *([r", and $u_{i,l}$ for an input,"] if plant.system.inputs else [","]),
            f" $l$ steps from now. The chains have the lengths {numbers(window.lengths)}, and the output after each is",
        ),
        *(
            named(f"F_{{{j + 1}}}", shown(plant.field, item))
            for j, item in sorted(window.ends.items())
            if window.lengths[j]
        ),
        say(
            rf"In the form, ${end}$ at that step is the sum of the $\gamma_s$. So {condition} must vanish for all ",
            f"variables $a$ and $b$ that are more than {counted(past, 'step')} apart (Huijberts, 1999). ",
        ),
    ]


def coupled(first: sp.Symbol, second: sp.Symbol, with_psi: bool) -> Text:
    lead = r"the $\psi$ that one pair needs does not separate " if with_psi else "the outputs' recursion couples "
    return say(lead, first, " and ", second, ".")


def splits(past: int) -> Text:
    return say(f"the outputs' recursion is a sum of terms that each span {counted(past + 1, 'step')}.")


def failure(cause: Text, witness: sp.Basic) -> list[Item]:
    return [say("But ", cause, " The witness is"), named("w", witness)]


def found(form: Form, memory: Memory, psi: sp.Expr | None, system: System) -> Text:
    lead = say("The system has") if psi is None else say("With the output ", psi, " there is")
    past = f" {_with_past(memory.past)}" * bool(memory.past)
    where = region_statement(form.region, system)
    return say(lead, f" an observer form{past}, with chains {numbers(form.chains)}, valid ", where, ".")


def form_items(
    form: Form, coordinates: Sequence[sp.Symbol], memory: Memory, psi: sp.Expr | None, system: System
) -> list[Item]:
    items: list[Item] = [say("That holds. ")] if psi is None else [say("That holds for"), named(r"\psi", psi)]
    if memory.past:
        items += [say("The past signals are kept by"), *(Equation(Next(a), b) for a, b in memory.registers.items())]
        items.append(say(f"In $T$, the state is that of {counted(memory.past, 'step')} ago. "))
    return [
        *items,
        say(r"From the end of each chain, $z_{s-1} = z_s[k+1] - \gamma_s$. This gives"),
        *map(Equation, coordinates, form.transformation),
        *(Equation(Notation(rf"\gamma_{{{place + 1}}}"), value) for place, value in enumerate(form.injection)),
        say("These were checked by substitution, and determine the state ", region_statement(form.region, system), "."),
    ]
