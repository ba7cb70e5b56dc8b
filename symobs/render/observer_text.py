"""Observers and their comparisons as terminal text."""

from __future__ import annotations

from typing import Any

import numpy as np
import sympy as sp

from symobs.analysis.derivation import plain, rounded
from symobs.analysis.linear.sampling import SampledModel, timing
from symobs.analysis.model_step import equations
from symobs.core.observer import Observer
from symobs.methods.adaptive.design import AdaptiveObserver
from symobs.methods.eigenstructure.design import EigenstructureObserver
from symobs.methods.ekf.filter import ExtendedKalmanFilter
from symobs.methods.high_gain.observer import HighGainObserver
from symobs.methods.kalman.design import KalmanFilter
from symobs.methods.normal_form.observer import NormalFormObserver
from symobs.methods.output_transformation.quadrature import QuadratureObserver
from symobs.methods.serial.design import SerialObserver
from symobs.model.names import counted, listed
from symobs.model.system import System
from symobs.model.writer import number_text, text
from symobs.render.lines import (
    LARGEST_MATRIX,
    Lines,
    formula,
    matrix_lines,
    pole_text,
    section,
    sentences,
    table,
    wrapped,
)
from symobs.render.terminal import form_lines
from symobs.synthesis.eigenvectors.family import GainFamily
from symobs.synthesis.linear import LinearObserver, is_legible, values_of, written_out
from symobs.synthesis.robustness.analysis import Comparison

_LONGEST_EXACT = 300


def observer_section(observer: Observer) -> Lines:
    if isinstance(observer, LinearObserver):
        shown, matrices = written_out(observer.dynamics), _linear(observer)
    elif isinstance(observer, SerialObserver | AdaptiveObserver):
        shown, matrices = [], _serial(observer) if isinstance(observer, SerialObserver) else _adaptive(observer)
    elif isinstance(observer, ExtendedKalmanFilter):
        shown, matrices = [], _extended(observer)
    elif isinstance(observer, QuadratureObserver):
        shown, matrices = [], [*formula("ψ''/ψ'", observer.kappa), *wrapped(text(observer.gain), "    K = ")]
    else:
        shown, matrices = equations(observer.dynamics), wrapped(text(observer.gain), "    K = ")
    if isinstance(observer, HighGainObserver):
        matrices += formula("Φ", sp.ImmutableMatrix(observer.transformation))
    formulas = (line for equation in shown for line in formula(plain(equation.left), equation.right))
    lines = section("Observer", sentences([observer.guarantee]), formulas, matrices, sentences(observer.notes))
    reasons = (wrapped(reason, f"  not {method}: ") for method, reason in observer.passed_over)
    return (section(f"The method: {observer.method}", *reasons) if observer.passed_over else []) + lines


def _extended(observer: ExtendedKalmanFilter) -> Lines:
    lines = sentences([f"It is the {observer.form} filter, with these Jacobians at the estimate:"])
    return lines + matrix_lines("A", observer.A) + matrix_lines("C", observer.C)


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


def _linear(observer: LinearObserver) -> Lines:
    if isinstance(observer, KalmanFilter):
        return _kalman(observer)
    is_full = observer.tracked == sp.eye(observer.tracked.cols)
    matrices = {"L": observer.gain} | ({} if is_full else {"F": observer.error_matrix, "T": observer.tracked})
    lines = [line for name, m in matrices.items() for line in _with_values(name, m, values_of(m, observer.plant))]
    if isinstance(observer, EigenstructureObserver) and observer.achieved_poles:
        figures = f"κ₂ = {observer.condition_number:.5g} and ‖L‖₂ = {np.linalg.norm(observer.gain_values, 2):.5g}"
        achieved = f"In doubles the gain gives the poles {', '.join(map(pole_text, observer.achieved_poles))}."
        lines += sentences([f"With the vectors '{observer.vectors}', {figures}.", achieved])
    return lines


def _kalman(observer: KalmanFilter) -> Lines:
    steady, mark, lines = observer.steady_state, "[k+1]" if observer.plant.is_discrete else "'", []
    if observer.recursion is not None and observer.riccati and is_legible(observer.riccati.values(), _LONGEST_EXACT):
        lines += ["  The Riccati equation:"]
        lines += [line for entry, rate in observer.riccati.items() for line in formula(f"{entry}{mark}", rate)]
    if steady is None:
        return lines + (matrix_lines("L", observer.gain) if observer.riccati else [])
    titles = {"gain": ("The steady gain", "L"), "covariance": ("The steady covariance of the error", "P")}
    if observer.plant.is_discrete:
        titles = {
            "gain": ("The predictor gain, for x[k+1] from y[k]", "L"),
            "filter_gain": ("The filter gain, for x[k] from y[k]", "M"),
            "covariance": ("The covariance of the prediction's error", "P"),
        }
    for name, (title, letter) in titles.items():
        lines += [f"  {title}:", *_with_values(letter, getattr(steady, name), getattr(steady, f"{name}_values"))]
    return lines


def _serial(observer: SerialObserver) -> Lines:
    lines = ["    z[k+1] = A z + B u + h_i (c_i z + d_i u - y_i)"]
    for number, gain in enumerate(observer.gains, start=1):
        lines += _with_values(f"h_{number}", gain, values_of(gain, observer.plant))
    for number, f in enumerate(
        observer.feedback[: 1 if len(set(observer.sampled.lengths)) == 1 else None] if observer.feedback else (),
        start=1,
    ):
        lines += matrix_lines("F" if len(set(observer.sampled.lengths)) == 1 else f"F_{number}", rounded(f), "≈")
    if observer.feedback_poles:
        lines += sentences(
            [f"The loop has these frame poles too: {', '.join(map(pole_text, observer.feedback_poles))}."]
        )
    return lines + sentences(observer.sampled.derivation.summary[1:])


def _adaptive(observer: AdaptiveObserver) -> Lines:
    tuning = observer.tuning
    lines = [line for i, regressor in enumerate(observer.regressors, start=1) for line in formula(f"φ{i}", regressor)]
    lines += [
        *matrix_lines("a", sp.Matrix(observer.a)),
        *matrix_lines("b", sp.Matrix(observer.b)),
        *matrix_lines("f", rounded(observer.gain)),
    ]
    kind = f"two stages with {counted(tuning.taps, 'tap')}" if tuning.taps else "Suzuki's one stage"
    return lines + sentences([f"It has {kind}, and the forgetting factor {tuning.forgetting:g}."])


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
    if isinstance(observer, NormalFormObserver):
        extended = observer.form.system
        virtual = zip(extended.outputs, extended.h, strict=True) if observer.filters else ()
        lines += section(
            "Normal form", form_lines(observer.form), *(formula(name.name, value) for name, value in virtual)
        )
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
