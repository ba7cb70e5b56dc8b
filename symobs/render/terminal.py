"""Analyses as terminal text: the verdict first, then the evidence."""

from __future__ import annotations

from collections.abc import Sequence

import sympy as sp

from symobs.analysis.derivation import numbers, plain
from symobs.analysis.extension import Extension
from symobs.analysis.given_values import for_given_values
from symobs.analysis.normal_form.decision import NormalForm
from symobs.analysis.normal_form.ledger import cause
from symobs.analysis.observability.decomposition import Decomposition
from symobs.analysis.observability.explanation import certainty
from symobs.analysis.observability.result import Observability
from symobs.analysis.observability.sensors import Sensors
from symobs.analysis.output_transformation.search import OutputTransformation
from symobs.analysis.verdict import Condition
from symobs.core.check import Check
from symobs.model.names import counted, listed
from symobs.model.system import System
from symobs.model.writer import bindings_text, text
from symobs.render.lines import LARGEST_MATRIX, OUTCOMES, Lines, formula, section, sentences, wrapped

_MOST_ATTEMPTS = 4


def _system(system: System) -> Lines:
    kinds = {
        "states": system.states,
        "inputs": system.inputs,
        "outputs": system.outputs,
        "parameters": system.parameters,
    }
    read = "; ".join(f"{kind} {', '.join(map(str, names))}" for kind, names in kinds.items() if names)
    return section(f"Read as {'discrete ' if system.is_discrete else ''}system {system.name}", sentences([read]))


def _observability(result: Observability) -> Lines:
    verdict, *rest = result.derivation.summary
    ranks = f"The derivatives of order 0, 1, … add the ranks s = {numbers(result.increments)}."
    lines = sentences([verdict, ranks, *rest])
    if not result.is_observable:
        count = f"{len(result.directions)} of {result.dimension - result.rank}"
        lines.append(f"  Directions that no output sees, with ∂_x for ∂/∂x ({count} in closed form):")
        for direction in result.directions:
            moves = text(sp.Add(*(value * sp.Symbol(f"∂_{name}") for name, value in direction.components.items())))
            lines += wrapped(moves, f"    {direction.kind:<13}")
        lines += sentences(["To see which measurements would help, run: symobs sensors"])
    return lines + sentences([certainty(result.route, result.error_probability, result.seed)])


def _decomposition(found: Decomposition | None) -> Lines:
    if found is None or found.A.rows > LARGEST_MATRIX:
        return []
    matrices = {"T": found.transformation, "T A T^-1": found.A, "T B": found.B, "C T^-1": found.C}
    rows = (wrapped(text(matrix), f"    {name} = ") for name, matrix in matrices.items() if matrix.rows and matrix.cols)
    return section(f"Kalman decomposition: the first {found.rank} of z = T x are observable", *rows)


def _observable(result: Observability) -> str:
    if result.is_observable:
        return "observable"
    return "not observable" if result.is_conclusive else "not observable between its switches"


def observability_lines(system: System, result: Observability) -> Lines:
    figures = f"rank {result.rank} of {result.dimension}"
    headline = f"{system.name}: {_observable(result)}, {figures}"
    special = ", but the given values differ" if result.at_given_values else ""
    evidence = section("Observability", _observability(result))
    return [headline + special, *evidence, *_decomposition(result.decomposition), *_system(system)]


def sensors_lines(system: System, result: Sensors) -> Lines:
    size = counted(len(result.sets[0]), "measurement") if result.sets else ""
    headline = (
        "no set of the candidates will do" if not size else f"{size} to add" if result.sets[0] else "nothing to add"
    )
    headline += "" if result.minimal else ", perhaps fewer"
    verdict, *rest = result.derivation.summary
    sets = [f"    {', '.join(names)}" for names in result.sets] if len(result.sets) > 1 else []
    lines = ["  Any one of these sets will do:", *sets] if sets else sentences([verdict])
    lines += sentences([*rest, certainty(result.route, result.error_probability, result.seed)])
    return [f"{system.name}: {headline}", *section("Sensors", lines), *_system(system)]


def _conditions(conditions: Sequence[Condition]) -> Lines:
    lines = []
    for number, condition in enumerate(conditions, start=1):
        lines += wrapped(condition.reason, f"  {number} {condition.name:<9}{OUTCOMES[condition.verdict]:<7}")
        if (
            (condition.name == "brackets" or condition.point)
            and condition.witness is not None
            and plain(condition.witness) not in condition.reason
        ):
            lines += formula("witness", condition.witness)
        if condition.point:
            lines += wrapped(bindings_text(condition.point), "    at ")
    return lines


def _change(name: object, system: System) -> str:
    return f"{name}[k+1]" if system.is_discrete else f"{name}'"


def form_lines(form: NormalForm) -> Lines:
    if form.verdict != "yes":
        return []
    region = f"wherever {listed(map(text, form.region))}" if form.region else "everywhere"
    state = f"x[k-{form._memory.past}]" if form._memory is not None and form._memory.past else "x"
    lines = wrapped(f"z = T({state}) has the chains {numbers(form.chains)}, and is regular {region}:", "  ")
    for name, value in zip(form.coordinates, form.transformation, strict=True):
        lines += formula(name.name, value)
    lines.append(f"  Then {_change('z', form.system)} = A z + γ, checked by substitution, with")
    for number, value in enumerate(form.injection, start=1):
        lines += formula(f"γ{number}", value)
    return lines


def _normal_form(title: str, form: NormalForm) -> Lines:
    is_explained = form.verdict != "undecided" or any(condition.verdict != "yes" for condition in form.conditions)
    lines = section(f"{title}: {form.verdict}", _conditions(form.conditions), form_lines(form))
    lines += [] if is_explained else sentences([form.reason])
    special = form.at_given_values
    return lines if special is None else lines + _normal_form(f"{title} at the given values", special)


def _filter_conditions(extension: Extension) -> Lines:
    found = extension.filter_conditions
    if found is None:
        return []
    lines = ["  In the original coordinates (Jo 2004):"]
    for number, (psi, tau, zetas) in enumerate(zip(found.psi, found.tau, found.zeta, strict=True), start=1):
        lines += formula(f"ψ_{number}", sp.ImmutableMatrix(len(psi), 1, psi)) + formula(f"τ_{number}", tau)
        lines += wrapped(", ".join(map(plain, zetas)), f"    ζ_{number} = ")
    for condition in (found.condition_22, found.condition_23):
        lines += wrapped(condition.reason, f"    {condition.name} {OUTCOMES[condition.verdict]}: ")
    return lines


def _extension(title: str, extension: Extension) -> Lines:
    lines, form = section(f"{title}: {extension.verdict}", sentences([extension.reason])), extension.form
    failures = [(orders, answer) for orders, answer in extension.attempts.items() if orders != extension.orders]
    for orders, answer in failures[:_MOST_ATTEMPTS]:
        lines += wrapped(str(cause(answer)).strip(), f"  not {numbers(orders)}: ")
    if failures[_MOST_ATTEMPTS:]:
        lines.append(f"  and {counted(len(failures) - _MOST_ATTEMPTS, 'other choice')} of orders")
    if form is not None and extension.filters:
        lines.append(
            "  The past signals, and the outputs:"
            if form.system.is_discrete
            else "  The filters, and the virtual outputs:"
        )
        for name, value in extension.filters.items():
            lines += formula(_change(name, form.system), value)
        for name, value in zip(form.system.outputs, form.system.h, strict=True):
            lines += formula(name.name, value)
        lines += form_lines(form) + _filter_conditions(extension)
    special = extension.at_given_values
    return lines if special is None else lines + _extension(f"{title} at the given values", special)


def _transformation(title: str, found: OutputTransformation) -> Lines:
    lines, form = section(f"{title}: {found.verdict}", sentences([found.reason])), found.form
    lines += formula("witness", found.witness) if found.witness is not None and found.derivation.steps[1:] else []
    if form is not None and found.psi is not None and found.psi != tuple(found.system.outputs):
        lines += [line for name, rate in found.filters.items() for line in formula(_change(name, found.system), rate)]
        lines += [
            line for y, value in zip(form.system.outputs, found.psi, strict=True) for line in formula(y.name, value)
        ]
        lines += form_lines(form)
    special = found.at_given_values
    return lines if special is None else lines + _transformation(f"{title} at the given values", special)


def _headline(check: Check) -> str:
    observed = check.observability and (check.observability.at_given_values or check.observability)
    form, extension = for_given_values(check.normal_form), for_given_values(check.dynamic_extension)
    parts = ["observability undecided" if observed is None else _observable(observed)]
    parts.append(
        {"yes": "has a normal form", "no": "no plain normal form", "undecided": "normal form undecided"}[form.verdict]
    )
    if form.verdict != "yes" and extension.verdict == "yes" and extension.orders:
        past = f"the signals of {counted(max(extension.orders), 'past step')} give one"
        parts.append(
            past if check.system.is_discrete else f"the dynamic extension {numbers(extension.orders)} gives one"
        )
    if form.verdict != "yes" and (changed := for_given_values(check.output_transformation)).verdict == "yes":
        filters = f" with {counted(len(changed.filters), 'filter')}" * bool(changed.filters)
        parts.append(f"an output transformation gives one{filters}")
    if form.verdict != "yes" and len(parts) == 2 and for_given_values(check.time_scaling).verdict == "yes":
        parts.append("a scaling of time gives one")
    is_special = form is not check.normal_form or observed is not check.observability
    return f"{check.system.name}{', at its given values' if is_special else ''}: {'; '.join(parts)}"


def _forms(check: Check) -> Lines:
    width = max(map(len, check.forms)) + 2
    rows = ((f"  {name:<{width}}{answer.verdict:<11}", answer.reason) for name, answer in check.forms.items())
    return [line for lead, reason in rows for line in wrapped(reason, lead)]


def check_lines(check: Check) -> Lines:
    observed = check.observability
    return [
        _headline(check),
        *section("Forms", _forms(check)),
        *section(
            "Observability",
            _observability(observed) if observed else sentences(check.derivation.summary[:1]),
        ),
        *_normal_form("Normal form", check.normal_form),
        *_extension("Dynamic extension", check.dynamic_extension),
        *_transformation("Output transformation", check.output_transformation),
        *section(f"Methods that apply: {', '.join(check.methods) or 'none'}"),
        *_system(check.system),
    ]
