"""Results as terminal text: the verdict first, then the evidence."""

from __future__ import annotations

import shutil
import textwrap
from collections.abc import Iterable, Sequence

import numpy as np
import sympy as sp

from symobs.analysis.check import Check
from symobs.analysis.derivation import numbers, plain
from symobs.analysis.extension import Extension
from symobs.analysis.given_values import for_given_values
from symobs.analysis.model_step import equations
from symobs.analysis.normal_form.decision import NormalForm
from symobs.analysis.normal_form.ledger import cause
from symobs.analysis.observability.decomposition import Decomposition
from symobs.analysis.observability.explanation import certainty
from symobs.analysis.observability.result import Observability
from symobs.analysis.observability.sensors import Sensors
from symobs.analysis.verdict import Condition
from symobs.model.names import counted, listed
from symobs.model.system import System
from symobs.model.writer import bindings_text, number_text, text
from symobs.numeric.simulation import Run
from symobs.observers.normal_form import NormalFormObserver
from symobs.observers.observer import Observer

Lines = list[str]

_WIDEST = 110
_LONGEST_FORMULA = 600
_MOST_ATTEMPTS = 4
_LARGEST_MATRIX = 12
_OUTCOMES = {"yes": "holds", "no": "fails", "undecided": "open"}


def wrapped(prose: str, lead: str = "") -> Lines:
    columns = max(min(shutil.get_terminal_size((_WIDEST, 0)).columns, _WIDEST), len(lead) + 30)
    return textwrap.wrap(
        prose,
        columns,
        initial_indent=lead,
        subsequent_indent=" " * len(lead),
        break_long_words=False,
        break_on_hyphens=False,
    )


def _formula(name: str, value: sp.Basic) -> Lines:
    formula = plain(value)
    if len(formula) > _LONGEST_FORMULA:
        formula = f"{formula[:_LONGEST_FORMULA].rpartition(' ')[0]} … (whole with --json)"
    return wrapped(formula, f"    {name} = ")


def _section(title: str, *blocks: Iterable[str]) -> Lines:
    return ["", title, *(line for block in blocks for line in block)]


def _sentences(sentences: Iterable[object]) -> Lines:
    return [line for sentence in sentences for line in wrapped(str(sentence), "  ")]


def _system(system: System) -> Lines:
    kinds = {
        "states": system.states,
        "inputs": system.inputs,
        "outputs": system.outputs,
        "parameters": system.parameters,
    }
    read = "; ".join(f"{kind} {', '.join(map(str, names))}" for kind, names in kinds.items() if names)
    return _section(f"Read as {'discrete ' if system.is_discrete else ''}system {system.name}", _sentences([read]))


def _observability(result: Observability) -> Lines:
    verdict, *rest = result.derivation.summary
    ranks = f"The derivatives of order 0, 1, … add the ranks s = {numbers(result.increments)}."
    lines = _sentences([verdict, ranks, *rest])
    if not result.is_observable:
        count = f"{len(result.directions)} of {result.dimension - result.rank}"
        lines.append(f"  Directions that no output sees, with ∂_x for ∂/∂x ({count} in closed form):")
        for direction in result.directions:
            moves = text(sp.Add(*(value * sp.Symbol(f"∂_{name}") for name, value in direction.components.items())))
            lines += wrapped(moves, f"    {direction.kind:<13}")
        lines += _sentences(["To see which measurements would help, run: symobs sensors"])
    return lines + _sentences([certainty(result.route, result.error_probability, result.seed)])


def _decomposition(found: Decomposition | None) -> Lines:
    if found is None or found.A.rows > _LARGEST_MATRIX:
        return []
    matrices = {"T": found.transformation, "T A T^-1": found.A, "T B": found.B, "C T^-1": found.C}
    rows = (wrapped(text(matrix), f"    {name} = ") for name, matrix in matrices.items() if matrix.rows and matrix.cols)
    return _section(f"Kalman decomposition: the first {found.rank} of z = T x are observable", *rows)


def observability_lines(system: System, result: Observability) -> Lines:
    figures = f"rank {result.rank} of {result.dimension}"
    headline = f"{system.name}: {'observable' if result.is_observable else 'not observable'}, {figures}"
    special = ", but the given values differ" if result.at_given_values else ""
    evidence = _section("Observability", _observability(result))
    return [headline + special, *evidence, *_decomposition(result.decomposition), *_system(system)]


def sensors_lines(system: System, result: Sensors) -> Lines:
    size = counted(len(result.sets[0]), "measurement") if result.sets else ""
    headline = (
        "no set of the candidates will do" if not size else f"{size} to add" if result.sets[0] else "nothing to add"
    )
    headline += "" if result.minimal else ", perhaps fewer"
    verdict, *rest = result.derivation.summary
    sets = [f"    {', '.join(names)}" for names in result.sets] if len(result.sets) > 1 else []
    lines = ["  Any one of these sets will do:", *sets] if sets else _sentences([verdict])
    lines += _sentences([*rest, certainty(result.route, result.error_probability, result.seed)])
    return [f"{system.name}: {headline}", *_section("Sensors", lines), *_system(system)]


def _conditions(conditions: Sequence[Condition]) -> Lines:
    lines = []
    for number, condition in enumerate(conditions, start=1):
        lines += wrapped(condition.reason, f"  {number} {condition.name:<9}{_OUTCOMES[condition.verdict]:<7}")
        if (
            (condition.name == "brackets" or condition.point)
            and condition.witness is not None
            and plain(condition.witness) not in condition.reason
        ):
            lines += _formula("witness", condition.witness)
        if condition.point:
            lines += wrapped(bindings_text(condition.point), "    at ")
    return lines


def _form(form: NormalForm) -> Lines:
    if form.verdict != "yes":
        return []
    region = f"wherever {listed(map(text, form.region))}" if form.region else "everywhere"
    lines = wrapped(f"z = T(x) has the chains {numbers(form.chains)}, and is regular {region}:", "  ")
    for name, value in zip(form.coordinates, form.transformation, strict=True):
        lines += _formula(name.name, value)
    lines.append("  Then z' = A z + γ, checked by substitution, with")
    for number, value in enumerate(form.injection, start=1):
        lines += _formula(f"γ{number}", value)
    return lines


def _normal_form(title: str, form: NormalForm) -> Lines:
    is_explained = form.verdict != "undecided" or any(condition.verdict != "yes" for condition in form.conditions)
    lines = _section(f"{title}: {form.verdict}", _conditions(form.conditions), _form(form))
    lines += [] if is_explained else _sentences([form.reason])
    special = form.at_given_values
    return lines if special is None else lines + _normal_form(f"{title} at the given values", special)


def _filter_conditions(extension: Extension) -> Lines:
    found = extension.filter_conditions
    if found is None:
        return []
    lines = ["  In the original coordinates (Jo 2004):"]
    for number, (psi, tau, zetas) in enumerate(zip(found.psi, found.tau, found.zeta, strict=True), start=1):
        lines += _formula(f"ψ_{number}", sp.ImmutableMatrix(len(psi), 1, psi)) + _formula(f"τ_{number}", tau)
        lines += wrapped(", ".join(map(plain, zetas)), f"    ζ_{number} = ")
    for condition in (found.condition_22, found.condition_23):
        lines += wrapped(condition.reason, f"    {condition.name} {_OUTCOMES[condition.verdict]}: ")
    return lines


def _extension(title: str, extension: Extension) -> Lines:
    lines, form = _section(f"{title}: {extension.verdict}", _sentences([extension.reason])), extension.form
    failures = [(orders, answer) for orders, answer in extension.attempts.items() if orders != extension.orders]
    for orders, answer in failures[:_MOST_ATTEMPTS]:
        lines += wrapped(str(cause(answer)).strip(), f"  not {numbers(orders)}: ")
    if failures[_MOST_ATTEMPTS:]:
        lines.append(f"  and {counted(len(failures) - _MOST_ATTEMPTS, 'other choice')} of orders")
    if form is not None and extension.filters:
        lines.append("  The filters, and the virtual outputs:")
        for name, value in extension.filters.items():
            lines += _formula(f"{name}'", value)
        for name, value in zip(form.system.outputs, form.system.h, strict=True):
            lines += _formula(name.name, value)
        lines += _form(form) + _filter_conditions(extension)
    special = extension.at_given_values
    return lines if special is None else lines + _extension(f"{title} at the given values", special)


def _headline(check: Check) -> str:
    observed = check.observability and (check.observability.at_given_values or check.observability)
    form, extension = for_given_values(check.normal_form), for_given_values(check.dynamic_extension)
    parts = [
        "observability undecided" if observed is None else "observable" if observed.is_observable else "not observable"
    ]
    parts.append(
        {"yes": "has a normal form", "no": "no plain normal form", "undecided": "normal form undecided"}[form.verdict]
    )
    if form.verdict != "yes" and extension.verdict == "yes" and extension.orders:
        parts.append(f"the dynamic extension {numbers(extension.orders)} gives one")
    is_special = form is not check.normal_form or observed is not check.observability
    return f"{check.system.name}{', at its given values' if is_special else ''}: {'; '.join(parts)}"


def check_lines(check: Check) -> Lines:
    observed = check.observability
    return [
        _headline(check),
        *_section(
            "Observability",
            _observability(observed) if observed else _sentences(check.derivation.summary[:1]),
        ),
        *_normal_form("Normal form", check.normal_form),
        *_extension("Dynamic extension", check.dynamic_extension),
        *_section(
            f"Output transformation: {check.output_transformation.verdict}",
            _sentences([check.output_transformation.reason]),
        ),
        *_section(f"Methods that apply: {', '.join(check.methods) or 'none'}"),
        *_system(check.system),
    ]


def observer_section(observer: Observer) -> Lines:
    poles = ", ".join(map(number_text, observer.poles))
    lines = _sentences([f"Its error in z obeys e' = (A - K C) e exactly, with the poles {poles}."])
    for equation in equations(observer.dynamics):
        lines += _formula(plain(equation.left), equation.right)
    return _section("Observer", lines, wrapped(text(observer.gain), "    K = "), _sentences(observer.notes))


def observer_lines(observer: Observer) -> Lines:
    size = counted(len(observer.dynamics.states), "state")
    lines = [
        f"{observer.plant.name}: an observer with {size}, by the method {observer.method}",
        *observer_section(observer),
    ]
    if isinstance(observer, NormalFormObserver):
        extended = observer.form.system
        virtual = zip(extended.outputs, extended.h, strict=True) if observer.filters else ()
        lines += _section("Normal form", _form(observer.form), *(_formula(name.name, value) for name, value in virtual))
    return lines


def run_lines(run: Run) -> Lines:
    lines = wrapped(run.message, "  ")
    if run.estimate is not None and run.t.size > 2:
        # At a blow-up or a singularity the last error says nothing about the observer.
        place = run.t.size - 1 if run.status == "completed" else int(0.9 * (run.t.size - 1))
        with np.errstate(all="ignore"):
            errors = np.abs(run.estimate - run.x).max(axis=0)
        highest = np.fmax.reduce(errors[: place + 1])
        peak = f" through a peak of {highest:.3g}" if highest > 2 * max(errors[0], errors[place]) else ""
        lines += wrapped(
            f"The largest error went from {errors[0]:.3g}{peak} to {errors[place]:.3g} at t = {run.t[place]:.4g}.",
            "  ",
        )
    return lines + _sentences(run.notes)
