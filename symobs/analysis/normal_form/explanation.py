"""The words and equations that report each normal-form condition."""

from __future__ import annotations

from collections.abc import Sequence

import sympy as sp

from symobs.algebra.field import Vector
from symobs.algebra.linear_pde import Jet, Linear
from symobs.analysis.derivation import (
    Equation,
    Item,
    Notation,
    Rate,
    Step,
    Text,
    ad_name,
    at_values,
    lie_name,
    named,
    numbers,
    say,
    series,
    shown,
    shown_column,
)
from symobs.analysis.flag import Row
from symobs.analysis.normal_form.brackets import Bracket, Frame
from symobs.analysis.normal_form.jets import Jets, Monomial, TooHeavy, Unsolvable
from symobs.analysis.normal_form.plant import Plant
from symobs.analysis.normal_form.verification import Form
from symobs.model.system import System

Items = list[Item]

_MOST_EQUATIONS_SHOWN = 20
_LONGEST_INLINE = 40


def aim(plant: Plant) -> Items:
    system = plant.system
    items: Items = [
        say(
            "We look for coordinates $z = T(x)$ that split into one chain for each output. In a chain of length ",
            r"$k_j$ the output $y_j$ is the last coordinate, and $\dot z_1 = \gamma_1$, ",
            r"$\dot z_s = z_{s-1} + \gamma_s$, where each $\gamma_s$ depends on measured signals alone. In short,",
        ),
        named(r"\dot z", Notation(rf"A z + \gamma({'y, u' if system.inputs else 'y'}), \qquad y = C z.")),
        say(
            "The conditions below are necessary and sufficient (Krener and Isidori, 1983; Xia and Gao, 1989). ",
            "Brackets are ",
            r"$[a, b] = (\partial b/\partial x) a - (\partial a/\partial x) b$, and $\operatorname{ad}_a b = [a, b]$.",
        ),
    ]
    if system.inputs:
        constants = at_values(plant.rest_input.items())
        items.append(say("From here on $f$ is taken at the constant input ", constants, ", and the rest is"))
        items.append(named("g", shown_column(plant.field, plant.forcing.components)))
    for output, part in zip(system.outputs, plant.feedthrough, strict=True):
        if part:
            items.append(say("The known term ", shown(plant.field, part), " is taken off ", output, "."))
    if plant.is_time_varying:
        items.append(
            say(r"As time appears, $\partial/\partial t + f$ takes the place of $f$ in derivatives and brackets.")
        )
    if unused := [output for output in system.outputs if output not in plant.outputs]:
        items.append(say("These outputs are functions of the others, and get no chain: ", series(unused), "."))
    return items


def low_rank(plant: Plant, increments: Sequence[int]) -> Text:
    system = plant.system
    at_rest = say(" at the input ", at_values(plant.rest_input.items())) if system.inputs else say()
    why = " A normal form is observable for every input." if system.inputs else ""
    return say(
        f"the rank is {sum(increments)} of {len(system.states)}", at_rest, f", with $s$ = {numbers(increments)}.{why}"
    )


def tie_statement(row: Text, others: Text) -> Text:
    return say(
        *(row, " depends on ", others, ", but not on the differentials of lower order alone. "),
        "That rules out every assignment of the indices to the outputs.",
    )


def tie(plant: Plant, row: Row, others: Sequence[Row], factors: Vector) -> tuple[Text, Items]:
    def differential(item: Row) -> Notation:
        return Notation(f"d {lie_name(plant.used[item.output], item.order)}")

    field = plant.field
    tied = [(other, factor) for other, factor in zip(others, factors, strict=True) if not field.is_zero(factor)]
    combination = sp.Add(*(shown(field, factor) * differential(other) for other, factor in tied))
    names = series(differential(other) for other, _ in tied)
    statement = tie_statement(say(differential(row)), names)
    return statement, [
        say("Modulo the differentials of lower order,"),
        Equation(differential(row), combination, "≡"),
        say(
            f"and neither side vanishes. In a normal form, the differential of order {row.order} of an output whose ",
            "chain has ended lies in the span of those of lower order, and the others are independent modulo that ",
            "span. So no such relation can hold there, whichever output has which chain.",
        ),
    ]


def frame(plant: Plant, fields: Frame) -> Items:
    return [
        named(ad_name(plant.used[chain], order), shown_column(plant.field, vector.components))
        for chain, vectors in fields.items()
        for order, vector in enumerate(vectors)
    ]


def bracket(plant: Plant, found: Bracket) -> tuple[Text, Items]:
    sides = (found.first, found.second)
    name = "[{}, {}]".format(*("g" if side is None else ad_name(plant.used[side[0]], side[1]) for side in sides))
    value = shown_column(plant.field, found.value.components)
    is_short = sum(entry.size for entry in found.value.components if entry) <= 6
    detail = say(" = ", value) if is_short and value.rows <= 8 else say()
    return say(f"${name}$", detail, " is not zero."), [named(name, value)]


def jet_setting(plant: Plant, lengths: Sequence[int], jets: Jets) -> Items:
    items: Items = [
        say(
            r"The $\tau_i$ of the shorter chains are not unique, so the failure of one choice would prove nothing. ",
            r"We use an equivalent test: the form exists exactly when there are functions $\gamma_{j,s}(y)$ with",
        ),
        named("L_f^{k_j} h_j", Notation(r"\sum_{s=1}^{k_j} L_f^{s-1} \gamma_{j,s}.")),
        say(
            r"Take as coordinates $\xi_{j,0} = h_j$, and for $\xi_{j,l}$ the derivative $L_f \xi_{j,l-1}$, less a ",
            "function of the outputs where that shortens it:",
        ),
        *(Equation(jets.symbols[key], shown(plant.field, value)) for key, value in jets.functions.items() if key[1]),
        say(
            r"Give $\xi_{j,l}$ the weight $l$. In a normal form, the derivative of the last coordinate of chain $j$ ",
            r"is a polynomial in those of positive weight, with coefficients in $y$ and a weight below $k_j$.",
            " Here" if jets.last_derivatives else "",
        ),
    ]
    for chain, derivative in enumerate(jets.last_derivatives):
        items.append(named(f"L_f {_monomial(plant, ((chain, lengths[chain] - 1),))}", shown(plant.field, derivative)))
    return items


def _monomial(plant: Plant, monomial: Monomial, prefix: str = "") -> str:
    powers = {coordinate: monomial.count(coordinate) for coordinate in monomial}
    return r"\,".join(
        rf"{prefix}\xi_{{{plant.used[chain] + 1},{order}}}" + (f"^{{{power}}}" if power > 1 else "")
        for (chain, order), power in powers.items()
    )


def too_heavy(plant: Plant, found: TooHeavy) -> tuple[Text, Items]:
    order = found.coordinate[1]
    function = f"L_{'g' if found.by_input else 'f'} {_monomial(plant, (found.coordinate,))}"
    count = f"^{{{len(found.monomial)}}}" if found.monomial[1:] else ""
    below = _monomial(plant, found.monomial, r"\partial ")
    name, value = rf"\partial{count} {function} / {below}", shown(plant.field, found.value)
    statement = say(
        r"in coordinates $\xi_{j,l}$ that stand for the derivatives $L_f^l h_j$, ",
        f"${name}$",
        say(" = ", value) if len(str(value)) < _LONGEST_INLINE else say(),
        r" is not zero. In a normal form it would be, whichever $\tau$ is chosen.",
    )
    allowed = max(order - found.by_input, 0)
    return statement, [
        say(f"In a normal form ${function}$ has no term of weight above {allowed}. But"),
        named(name, value),
    ]


def unsolvable(plant: Plant, found: Unsolvable) -> tuple[Text, Items]:
    output, value = plant.used[found.chain], shown(plant.field, found.value)

    def unknown(jet: Jet | None) -> sp.Expr:
        if jet is None:
            return sp.S.One
        marks = [str(plant.used[plant.outputs.index(v)] + 1) if v in plant.outputs else "t" for v in jet.steps_from()]
        derivatives = "".join(rf"\partial_{{{mark}}} " for mark in marks)
        return Notation(rf"{derivatives}\gamma_{{{output + 1},{jet.unknown.number}}}")

    def equation(linear: Linear) -> Equation:
        return Equation(sp.S.Zero, sp.Add(*(shown(plant.field, c) * unknown(jet) for jet, c in linear.items())))

    listed = found.equations[:_MOST_EQUATIONS_SHOWN]
    left_out = len(found.equations) - len(listed)
    statement = say(
        *(
            r"the linear equations for $\gamma$ in the chain of ",
            plant.outputs[found.chain],
            " have no solution",
        ),
        say(": they imply that ", value, " is zero") if len(str(value)) < _LONGEST_INLINE else say(),
        r". That covers every choice of $\tau$.",
    )
    return statement, [
        say(
            r"Write $\partial_i$ for $\partial/\partial y_i$. Comparing the coefficients of ",
            series(f"${_monomial(plant, monomial)}$" for monomial, _ in listed),
            " gives, in this order,",
        ),
        *(equation(linear) for _, linear in listed),
        say(
            f"and {left_out} more equations. " if left_out else "",
            r"Eliminating $\gamma$ leaves a contradiction:",
        ),
        Equation(sp.S.Zero, value),
    ]


def whole_region(region: Sequence[sp.Rel], system: System) -> tuple[sp.Rel, ...]:
    """With the assumptions that a run could break, on which the analysis may have relied."""
    moving = (item for item in system.assumptions if item.has(*system.states, *system.inputs, system.time))
    return tuple(dict.fromkeys((*moving, *region)))


def region_statement(region: Sequence[sp.Rel], system: System) -> Text:
    whole = whole_region(region, system)
    return say("wherever ", series(whole)) if whole else say("everywhere")


def form_step(system: System, form: Form, coordinates: Sequence[sp.Symbol]) -> Step:
    items: Items = [
        say(
            rf"The chains have the lengths {numbers(form.chains)}. The fields $\operatorname{{ad}}_{{-f}}^k \tau_i$ ",
            r"are the columns of $(\partial T/\partial x)^{-1}$. Each chain ends in its output, and the coordinates ",
            r"before it follow from $z_{s-1} = L_f z_s - \gamma_s$. This gives",
        ),
        *(Equation(name, value) for name, value in zip(coordinates, form.transformation, strict=True)),
        say(r"The functions $\gamma$, numbered like the coordinates, are"),
        *(named(rf"\gamma_{{{place + 1}}}", value) for place, value in enumerate(form.injection)),
    ]
    if any(value.has(*system.states) for value in form.injection):
        items.append(say("Those written in the states depend on them through the outputs alone, by no closed formula."))
    items.append(say("In the new coordinates the system reads"))
    place, readings = 0, []
    for output, length, part in zip(system.outputs, form.chains, form.feedthrough, strict=True):
        for step in range(length):
            before = coordinates[place - 1] if step else 0
            items.append(Equation(Rate(coordinates[place]), before + Notation(rf"\gamma_{{{place + 1}}}")))
            place += 1
        readings += [Equation(output, coordinates[place - 1] + part)] if length else []
    items += [
        *readings,
        say("These equations were checked by substituting $T$ into them. As"),
        named(r"\det \partial T/\partial x", form.determinant),
        say("the map $T$ is a local change of coordinates ", region_statement(form.region, system), "."),
    ]
    return Step("The transformation", tuple(items), is_part=True)
