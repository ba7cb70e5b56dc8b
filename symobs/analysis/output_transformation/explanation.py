"""The words of an output transformation's derivation."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import sympy as sp

from symobs.algebra.ring import Fraction
from symobs.analysis.derivation import (
    Equation,
    Item,
    Notation,
    Rate,
    Text,
    ad_name,
    at_values,
    named,
    numbers,
    say,
    series,
    shown,
    shown_column,
)
from symobs.analysis.normal_form.decision import NormalForm
from symobs.analysis.normal_form.explanation import region_statement
from symobs.analysis.normal_form.screening import Witness
from symobs.analysis.output_transformation.connection import Connection, FrameQuadrature, symbol_name
from symobs.analysis.output_transformation.sensors import Bare
from symobs.analysis.output_transformation.single import OneOutput, Quadrature
from symobs.analysis.output_transformation.unequal import ChainEnds
from symobs.model.names import counted
from symobs.model.system import System
from symobs.model.writer import is_short

_LONGEST_IN_A_SENTENCE, _MOST_ENTRIES = 70, 12


def curves(view: Bare) -> list[Item]:
    """Nothing where the view has the real outputs."""
    pairs = zip(view.readings.items(), view.system.h, strict=True)
    inverted = [(y, reading, core) for (y, reading), core in pairs if reading != y]
    if not inverted:
        return []
    return [
        say("A sensor's curve can be inverted:"),
        *(Equation(core, reading) for _, reading, core in inverted),
        say("The inverted signal takes the place of ", series(y for y, _, _ in inverted), " in the search. "),
    ]


def one_output(found: OneOutput, formula: Fraction | None) -> list[Item]:
    field, size = found.plant.field, len(found.plant.system.states)
    top, below = _derivative(size), _derivative(size - 1)
    term = "(y')^2" if size == 2 else rf"y' \, {below}"
    return [
        say(
            rf"Allow the form to measure $\psi(y)$ in place of $y$. In a normal form, the derivative of order {size} ",
            rf"of $\psi(y)$ has no term in ${term}$. Here the derivative of ${top}$ by ${below}$ is",
        ),
        named("a", shown(field, found.coefficient)),
        say(rf"so that $\kappa = \psi''/\psi'$ must be $-(\partial a/\partial y')/{size}$, which is"),
        named(r"\kappa", shown(field, found.kappa if formula is None else formula)),
        say(
            r"That fixes $\psi$ up to a factor and a constant, which change nothing. The fields of the new output are ",
            r"$V_k/\psi'$, with $V_0 = \tau$ and $V_{k+1} = \operatorname{ad}_{-f} V_k + \kappa \, y' \, V_k$. ",
        ),
    ]


def _derivative(order: int) -> str:
    return "y" + "'" * order if order < 3 else f"y^{{({order})}}"


def refutation(kappa: sp.Expr, cause: Text, witness: sp.Basic) -> tuple[Text, list[Item]]:
    value = say(" ", kappa) if is_short(kappa, _LONGEST_IN_A_SENTENCE) else say(" a function $\\kappa$ of the state")
    statement = say(r"No function of the output gives a normal form: $\psi''/\psi'$ would have to be", value, ", and ")
    return say(statement, cause, "."), [say("But ", cause, ". The witness is"), named("w", witness)]


def early_bracket(a: int, b: int, witness: Witness) -> tuple[Text, list[Item]]:
    name = f"[{ad_name(0, a)}, {ad_name(0, b)}]"
    return say(f"No function of the output gives a normal form: none can mend ${name}$, which is not zero."), [
        say(
            r"Allow the form to measure $\psi(y)$ in place of $y$. That scales each ",
            r"$\operatorname{ad}_{-f}^k \tau$, and adds earlier ones to it, with factors that depend on $y$ and its ",
            "derivatives up to the order $k$. Two fields whose orders add up to $n - 2$ or less do not move each ",
            "other's factors, so their bracket must vanish as before. But ball arithmetic shows that at ",
            at_values(witness.point.items(), whole=True),
            ",",
        ),
        named(name, witness.vector, "≈"),
    ]


def commuting(found: OneOutput) -> list[Item]:
    inputs = r", and all but the last commute with the input's $g$" if found.plant.system.inputs else ""
    return [
        say("They are"),
        *(named(f"V_{{{k}}}", shown_column(found.plant.field, v.components)) for k, v in enumerate(found.fields)),
        say(rf"Divided by $\psi'$, they commute{inputs}. So the form exists. "),
    ]


def several_outputs() -> list[Item]:
    return [
        say(
            r"Allow the form to measure $\psi(y)$ in place of $y$. A chain of length $k$ needs ",
            r"$L_f^k \psi = \sum_s L_f^{s-1} \gamma_s$, which is linear in $\psi$ and $\gamma$. It is solved for ",
            r"$\psi_j = \varphi(y_j) + \chi$, where $\chi$ depends on the other outputs, from the shortest chain on. ",
        )
    ]


def chain_ends() -> list[Item]:
    return [
        say(
            r"Allow the form to measure $\psi(y)$ in place of $y$. A function $\varphi(y)$ ends a chain of length $k$ ",
            r"exactly when $L_f^k \varphi = \sum_s L_f^{s-1} \gamma_s$ has a solution. Write $\xi_{j,l}$ for the ",
            r"derivative of order $l$ of $y_j$. Comparing the powers of the $\xi$ gives linear differential equations ",
            r"for $\varphi$ and $\gamma$, from which $\gamma$ is eliminated. ",
        )
    ]


def connection(test: Connection, is_flat: bool) -> list[Item]:
    field, length = test.plant.field, test.length
    symbols = (test.formulas if is_flat else None) or test.symbols
    entries = [named(symbol_name(*key), shown(field, value)) for key, value in symbols.items() if value]
    items: list[Item] = [
        say(
            rf"Allow the form to measure $\psi(y)$ in place of $y$. All indices are {length}, and in a normal form ",
            rf"the derivative of order {length} of $\psi(y)$ has no term in a first derivative of one output times ",
            f"the derivative of order {length - 1} of another, or of the same. So ",
            r"$\partial_i \partial_j \psi = \sum_a \Gamma^a_{ij} \partial_a \psi$, where ",
            rf"$-{length} \Gamma^a_{{ij}}$ is the coefficient of that term in $y_a^{{({length})}}$. ",
            r"The entries of $\Gamma$ that are not zero are" if entries else r"Here $\Gamma$ is zero. ",
        ),
        *entries[:_MOST_ENTRIES],
        say(
            f"There are {len(entries) - _MOST_ENTRIES} more. " * (len(entries) > _MOST_ENTRIES),
            r"Such a $\psi$ exists exactly when $\Gamma$ depends on $y$ alone, is symmetric in $i$ and $j$, and is ",
            r"flat. It is then fixed up to an affine map. With its Jacobian $J$, the new outputs' fields are the ",
            r"columns of $V_l J^{-1}$, where $V_{j,0} = \tau_j$ and $V_{j,l+1} = \operatorname{ad}_{-f} V_{j,l} + "
            r"\sum \Gamma^a_{ij} y_i' V_{a,l}$. ",
        ),
    ]
    return [*items, *[say(r"Here $\Gamma$ is flat, and those fields meet the conditions. ")] * is_flat]


def several_refuted(test: Connection | ChainEnds, cause: Text, witness: sp.Basic) -> tuple[Text, list[Item]]:
    items = connection(test, is_flat=False) if isinstance(test, Connection) else chain_ends()
    lead = r"$\psi$ would have to follow the connection $\Gamma$, and " if isinstance(test, Connection) else ""
    statement = say(
        r"Without filters, no change $\psi(y)$ of the outputs gives a normal form with a chain for each: ",
        lead,
        cause,
        ".",
    )
    return statement, [*items, say("But ", cause, ". The witness is"), named("w", witness)]


def several_undecided(is_tested: bool, is_cut: bool) -> Text:
    ending = "was cut short" if is_cut else "found none in closed form"
    if is_tested:
        return say(rf"The differential equations for $\psi$ do not contradict one another, but the search {ending}.")
    return say(f"The search among functions of each output and triangular changes {ending}.")


def by_frame(test: Connection, quadrature: FrameQuadrature | None) -> tuple[Text, list[Item]]:
    items, field, outputs = connection(test, is_flat=True), test.plant.field, test.plant.outputs
    if quadrature is None:
        statement = (
            r"A change $\psi(y)$ gives a normal form, but its Jacobian has no closed formula, so no observer follows."
        )
        return say(statement), items
    parts = [
        say(part) if part is not None else _line_integral(field.expressions(row), outputs)
        for part, row in zip(test.parts_of_psi, test.jacobian or (), strict=True)
    ]
    region = region_statement(quadrature.region, test.plant.system)
    return say("With the outputs ", series(parts), " there is a normal form, in quadratures, valid ", region, "."), [
        *items,
        say(r"Not all of its integrals have a closed form. The Jacobian of $\psi$ is"),
        named("J", quadrature.jacobian),
        say(r"and $\partial \gamma_l/\partial y = J R_l$, where $V_k = \sum_l V_l R_l$. By substitution,"),
        *(named(f"V_{{{order}}}", matrix) for order, matrix in enumerate(quadrature.fields)),
        *(named(f"R_{{{order}}}", matrix) for order, matrix in enumerate(quadrature.slopes)),
    ]


def _line_integral(form: Sequence[sp.Expr], outputs: Sequence[sp.Symbol]) -> Text:
    terms = [say("(", entry, ") $d$", y) for entry, y in zip(form, outputs, strict=True) if entry != 0]
    return say(r"$\int$ ", terms[0], *(say(" + ", term) for term in terms[1:]))


def found(form: NormalForm, psi: Sequence[sp.Expr], filters: Mapping[sp.Symbol, sp.Expr]) -> tuple[Text, list[Item]]:
    statement = say(
        f"With {counted(len(filters), 'filter')} and the " if filters else "With the ",
        "outputs " if psi[1:] else "output ",
        series(psi) if all(is_short(item, _LONGEST_IN_A_SENTENCE) for item in psi) else r"$\psi$",
        f" there is a normal form, with chains {numbers(form.chains)}, valid ",
        region_statement(form.region, form.system),
        ".",
    )
    return statement, [
        say(
            "In the measured signals, the ",
            "filters and the " * bool(filters),
            f"new output{'s are' if psi[1:] else ' is'}",
        ),
        *(Equation(Rate(state), rate) for state, rate in filters.items()),
        *(Equation(name, value) for name, value in zip(form.system.outputs, psi, strict=True)),
        say("Below, $x$, $f$ and $h$ belong to the system with these outputs."),
    ]


def by_quadrature(
    system: System, kappa: sp.Expr, psi: Sequence[sp.Expr] | None, quadrature: Quadrature | None
) -> tuple[Text, list[Item]]:
    name = say(psi[0]) if psi else say(r"$\psi(y)$ that has $\psi''/\psi'$ = ", kappa)
    statement = say("With the output ", name, " there is a normal form")
    if quadrature is None:
        return say(statement, ", but it has no formula in the measured output, and so gives no observer."), []
    integrand = r"\exp \int \kappa \, dy" if quadrature.log_slope is None else "p"
    return say(statement, ", in quadratures, valid ", region_statement(quadrature.region, system), "."), [
        say("Not all of its integrals have a closed form. They are"),
        named(r"\psi", Notation(rf"\int {integrand} \, dy")),
        *([] if quadrature.log_slope is None else [named("p", sp.exp(quadrature.log_slope))]),
        named(r"\gamma_s", Notation(r"\int r_s \, \psi' \, dy,")),
        say(
            r"where $V_n = \sum_s r_s V_{s-1}$",
            ", with the input on" * bool(system.inputs),
            ". These were checked by substitution:",
        ),
        *(named(f"r_{{{s}}}", slope) for s, slope in enumerate(quadrature.slopes, start=1)),
    ]
