"""Observers and their comparisons as terminal text."""

from __future__ import annotations

from typing import Any

import sympy as sp

from symobs.analysis.derivation import Equation, Notation, Text, plain, rounded
from symobs.analysis.linear.model import values_of
from symobs.analysis.linear.poles import pole_text
from symobs.analysis.linear.sampling import SampledModel, timing
from symobs.analysis.normal_form.decision import NormalForm
from symobs.core.fact import Evaluated, Fact, Shown
from symobs.core.observer import Observer
from symobs.model.names import counted, listed
from symobs.model.system import System
from symobs.model.writer import number_text
from symobs.render.lines import LARGEST_MATRIX, Lines, formula, matrix_lines, section, sentences, table, wrapped
from symobs.render.terminal import form_lines
from symobs.synthesis.eigenvectors.family import GainFamily
from symobs.synthesis.linear import is_legible
from symobs.synthesis.robustness.results import Comparison

_LONGEST_EXACT = 300


def observer_section(observer: Observer) -> Lines:
    facts = (line for item in observer._facts() for line in _fact_lines(item))
    lines = section("Observer", sentences([observer.guarantee]), facts, sentences(observer.notes))
    reasons = (wrapped(reason, f"  not {method}: ") for method, reason in observer.passed_over)
    return (section(f"The method: {observer.method}", *reasons) if observer.passed_over else []) + lines


def _fact_lines(item: Shown) -> Lines:
    if isinstance(item, Fact) and item.label is not None:
        if isinstance(item.value, Evaluated):
            return _with_values(plain(Notation(item.label)), *item.value)
        item = item.as_equation()
    if isinstance(item, Equation):
        if isinstance(item.right, sp.MatrixBase):
            return matrix_lines(plain(item.left), item.right, item.relation)
        return formula(plain(item.left), item.right)
    return sentences([item]) if isinstance(item, Text) else []


def _with_values(name: str, matrix: sp.MatrixBase, values: Any) -> Lines:
    is_exact, is_rounded = matrix_views(matrix, values, _LONGEST_EXACT)
    exact = matrix_lines(name, matrix) if is_exact else []
    return exact + (matrix_lines(name, rounded(values), "≈") if is_rounded else [])


def matrix_views(matrix: sp.MatrixBase, values: object, longest: int) -> tuple[bool, bool]:
    """Whether to show the exact matrix, and whether its values. `longest` bounds an entry that can be read."""
    if values is None:
        return True, False
    is_readable = not matrix.has(sp.Float, sp.CRootOf) and is_legible(matrix, longest)
    return is_readable, not (all(entry.is_Rational for entry in matrix) and is_legible(matrix, 10))


def sampled_lines(model: SampledModel) -> Lines:
    lines = [
        f"{model.system.name}: {counted(len(model.A), 'group')} of readings in a frame",
        *sentences(model.derivation.summary),
    ]

    def shown(name: str, matrix: sp.MatrixBase) -> Lines:
        return _with_values(name, matrix, values_of(matrix, model.system)) if matrix.cols else []

    for i, group in enumerate(timing(model.system).groups):
        title = (
            f"Step {i + 1}: from {number_text(model.starts[i])} for {number_text(model.lengths[i])}, "
            f"reading {listed(group)} after {number_text(model.delays[i])}"
        )
        new = [
            name for name in "ABcd" if not i or name in "cd" or getattr(model, name)[i] != getattr(model, name)[i - 1]
        ]
        lines += section(title, *(shown(name, getattr(model, name)[i]) for name in new))
    return lines + section("Over a frame", shown("A", model.lifted_A), shown("G", model.lifted_C))


def observer_lines(observer: Observer) -> Lines:
    size = counted(len(observer.dynamics.states), "state")
    lines = [
        f"{observer.plant.name}: an observer with {size}, by the method {observer.method}",
        *observer_section(observer),
    ]
    for form in (item for item in observer._facts() if isinstance(item, NormalForm)):
        extended = form.system
        virtual = (
            zip(extended.outputs, extended.h, strict=True) if extended.states[len(observer.plant.states) :] else ()
        )
        lines += section("Normal form", form_lines(form), *(formula(name.name, value) for name, value in virtual))
    return lines


def family_lines(system: System, family: GainFamily) -> Lines:
    bases = (matrix_lines(f"U({number_text(item.pole)})", item.basis) for item in family.subspaces)
    lines = [*sentences(family.derivation.summary), *section("The achievable left eigenvectors of each pole", *bases)]
    for member in (family, *family.others):
        chains = ", ".join(f"{length} at {number_text(pole)}" for pole, length in member.chains)
        title = f"The gains with the Jordan chains {chains}" if family.others else "The gains"
        lines += section(
            title, matrix_lines("Ψ", member.vectors) if member.parameters else [], matrix_lines("L", member.gain)
        )
    return [f"{system.name}: all the gains for the poles {', '.join(map(number_text, family.poles))}", *lines]


def comparison_lines(comparison: Comparison) -> Lines:
    first = next(iter(comparison.values()))
    start = ", ".join(f"{value:g}" for value in first.initial_error)
    remarks = [
        f"Peaks and integrals are of the error's size, from the first error ({start}).",
        "The error obeys |e(t)| ≤ κ₂ exp(-rate t) |e(0)|, and the worst peak is the most that any first error grows.",
        *["A steady error is under a constant input, for one fault. Gains are 2 % high unless given."]
        * bool(first.steady_errors),
    ]
    lines = [
        f"{first.observer.plant.name}: {counted(len(comparison), 'observer')}",
        "",
        *table(comparison.rows(), labelled=True),
    ]
    for name, result in comparison.items():
        if result.rho is not None and result.g is not None and len(result.g) <= LARGEST_MATRIX:
            titles = ["pole", *(f"ρ {output}" for output in result.observer.plant.outputs), "g"]
            rows = (
                [pole_text(pole), *(f"{x:.4f}" for x in (*rho, g))]
                for pole, rho, g in zip(result.poles, result.rho.T, result.g, strict=True)
            )
            lines += section(f"Measures of observability: {name}", table([titles, *rows], labelled=True))
    return [*lines, "", *sentences(remarks)]
