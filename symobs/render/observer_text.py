"""Observers and their runs as terminal text."""

from __future__ import annotations

from typing import Any

import numpy as np
import sympy as sp

from symobs.analysis.derivation import plain, rounded
from symobs.analysis.linear.sampling import SampledModel, timing
from symobs.analysis.model_step import equations
from symobs.model.names import counted, listed
from symobs.model.system import System
from symobs.model.writer import number_text, text
from symobs.numeric.contest import Runs
from symobs.numeric.ensemble import MonteCarlo
from symobs.numeric.identification import Identification
from symobs.numeric.noise import deviations
from symobs.numeric.robustness import Comparison
from symobs.numeric.run import Run
from symobs.observers.adaptive import AdaptiveObserver
from symobs.observers.eigenstructure.family import GainFamily
from symobs.observers.eigenstructure.observer import EigenstructureObserver
from symobs.observers.ekf import ExtendedKalmanFilter
from symobs.observers.high_gain import HighGainObserver
from symobs.observers.kalman import KalmanFilter
from symobs.observers.linear import LinearObserver, is_legible, values_of, written_out
from symobs.observers.normal_form import NormalFormObserver
from symobs.observers.observer import Observer
from symobs.observers.quadrature import QuadratureObserver
from symobs.observers.serial.observer import SerialObserver
from symobs.render.lines import LARGEST_MATRIX, Lines, formula, matrix_lines, section, sentences, table, wrapped
from symobs.render.terminal import form_lines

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
    """The exact matrix where it can be read, and its values where that hides them."""
    is_shown = values is None or (is_legible(matrix, _LONGEST_EXACT) and not matrix.has(sp.Float, sp.CRootOf))
    is_plain = values is None or (is_shown and all(entry.is_Rational for entry in matrix) and is_legible(matrix, 10))
    return (matrix_lines(name, matrix) if is_shown else []) + (
        [] if is_plain else matrix_lines(name, rounded(values), "≈")
    )


def _linear(observer: LinearObserver) -> Lines:
    if isinstance(observer, KalmanFilter):
        return _kalman(observer)
    is_full = observer.tracked == sp.eye(observer.tracked.cols)
    matrices = {"L": observer.gain} | ({} if is_full else {"F": observer.error_matrix, "T": observer.tracked})
    lines = [line for name, m in matrices.items() for line in _with_values(name, m, values_of(m, observer.plant))]
    if isinstance(observer, EigenstructureObserver) and observer.achieved_poles:
        figures = f"κ₂ = {observer.condition_number:.5g} and ‖L‖₂ = {np.linalg.norm(observer.gain_values, 2):.5g}"
        achieved = f"In doubles the gain gives the poles {', '.join(map(_pole, observer.achieved_poles))}."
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
        lines += sentences([f"The loop has these frame poles too: {', '.join(map(_pole, observer.feedback_poles))}."])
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


def identification_lines(found: Identification) -> Lines:
    order = found.a.size
    names = [f"{stem}{i + 1}" for stem in "ab" for i in range(order)]
    rows = [
        [name, f"{value:.6g}", f"{error:.2g}"]
        for name, value, error in zip(names, (*found.a, *found.b), found.errors, strict=True)
    ]
    taps, filter = counted(found.taps, "tap"), ", ".join(f"{x:.4g}" for x in found.filter)
    how = {
        "suzuki": f"by Suzuki's one stage, with the filter ({filter})",
        "two-stage": f"in two stages, with {taps} and the filter ({filter})",
        "output error": f"to the least output error, after a first stage with {taps}",
    }
    remarks = [
        f"The poles are {', '.join(map(_pole, np.roots([1, *-found.a])))}, "
        f"at the sample time {number_text(found.system.sample_time)}.",
        f"It was fitted {how[found.method]}.",
        f"What the model leaves of the output has the deviation {found.noise:.3g}.",
        *[f"The input {found.input_offset:.6g} goes with the output {found.output_offset:.6g}."]
        * bool(found.input_offset or found.output_offset),
        *found.notes,
        *(f"Warning: {warning}" for warning in found.warnings),
    ]
    headline = f"A model of order {order} from {found.t.size} samples, with a fit of {100 * found.fit:.2f} %"
    return [headline, *table([["", "estimate", "±"], *rows], labelled=True), *sentences(remarks)]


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


def run_lines(run: Run) -> Lines:
    lines = [run.message]
    if run.is_measured and run.estimate is not None:
        last = ", ".join(f"{x} = {value:.6g}" for x, value in zip(run.system.states, run.estimate[:, -1], strict=True))
        lines.append(f"The last estimate is {last}.")
    elif run.estimate is not None and run.t.size > 2:
        with np.errstate(all="ignore"):
            errors = np.abs(run.estimate - run.x)
        lines += _convergence(run, errors.max(axis=0)) if run.seed is None else _under_noise(run, errors)
    if isinstance(run.observer, ExtendedKalmanFilter) and run.observer.unknown:
        lines.append(_unknown_parameters(run, run.observer.unknown))
    if run.parameters:
        lines.append(
            f"The parameters end at {', '.join(f'{name} = {row[-1]:.6g}' for name, row in run.parameters.items())}."
        )
    return sentences([*lines, *run.notes])


def _unknown_parameters(run: Run, unknown: tuple[sp.Symbol, ...]) -> str:
    assert run.estimate is not None and run.covariance is not None
    last = zip(unknown, run.estimate[-len(unknown) :, -1], deviations(run.covariance)[-len(unknown) :, -1], strict=True)
    return f"The parameters end at {listed(f'{p} = {value:.6g} (σ = {sigma:.2g})' for p, value, sigma in last)}."


def runs_lines(runs: Runs) -> Lines:
    first = next(iter(runs.values()))
    noise = "" if first.seed is None else f", under the noise of seed {first.seed}"
    rows = [
        [runs.label(name), *("-" if np.isnan(value) else f"{value:.3g}" for value in figures.values())]
        for name, figures in runs.figures.items()
    ]
    lines = table([["largest error", "peak", "settles at", "RMS, second half", "final"], *rows], labelled=True)
    for name, run in runs.items():
        remarks = [*[run.message] * (run.status != "completed"), *(run.observer.notes if run.observer else ())]
        lines += wrapped(" ".join(remarks), f"  {runs.label(name)}: ") if remarks else []
    return [f"{first.system.name}: {counted(len(runs), 'observer')} on the same plant{noise}", *lines]


def _convergence(run: Run, errors: Any) -> list[str]:
    # At a blow-up or a singularity the last error says nothing about the observer.
    place = run.t.size - 1 if run.status == "completed" else int(0.9 * (run.t.size - 1))
    highest = np.fmax.reduce(errors[: place + 1])
    peak = f" through a peak of {highest:.3g}" if highest > 2 * max(errors[0], errors[place]) else ""
    return [f"The largest error went from {errors[0]:.3g}{peak} to {errors[place]:.3g} at t = {run.t[place]:.4g}."]


def _under_noise(run: Run, errors: Any) -> list[str]:
    with np.errstate(all="ignore"):
        late = np.sqrt(np.mean(errors[:, run.t.size // 2 :] ** 2, axis=1)).max()
    lines = [f"With the noise of seed {run.seed}, the largest RMS error over the second half is {late:.3g}."]
    if run.covariance is not None:
        inside = np.mean(errors <= 3 * deviations(run.covariance) + 1e-9 * np.abs(run.x))
        lines.append(f"The errors are inside their ±3σ band {100 * inside:.1f} % of the time.")
    return lines


def monte_carlo_lines(result: MonteCarlo) -> Lines:
    columns = {"mean": result.mean[:, -1], "deviation": deviations(result.covariance)[:, -1]}
    columns |= {} if result.predicted is None else {"from P": deviations(result.predicted)[:, -1]}
    rows = [[state.name, *(f"{c[i]:.4g}" for c in columns.values())] for i, state in enumerate(result.system.states)]
    errors = table([[f"error at t = {result.t[-1]:g}", *columns], *rows], labelled=True)
    return [
        f"{result.system.name}: {result.runs} runs from seed {result.seed}",
        *sentences([result]),
        *errors,
        *sentences(result.notes),
    ]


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
                [_pole(pole), *(f"{x:.4f}" for x in (*rho, g))]
                for pole, rho, g in zip(result.poles, result.rho.T, result.g, strict=True)
            )
            lines += section(f"Measures of observability: {name}", table([titles, *rows], labelled=True))
    return [*lines, "", *sentences(remarks)]


def _pole(value: complex) -> str:
    return f"{value.real:.6g}" + (f"{value.imag:+.6g}j" if value.imag else "")
