"""Designing the serial observer: its gains, the loop that it closes, and its first frame."""

from __future__ import annotations

import dataclasses
import functools
import itertools
from collections.abc import Sequence
from typing import Any

import flint
import numpy as np
import scipy
import sympy as sp

from symobs.algebra.balls import enclosed
from symobs.algebra.domain import Domain, Point, matrix_at, value_at
from symobs.algebra.matrices import ExactMatrix, in_one_field
from symobs.analysis.derivation import Derivation, Step, Verbatim, say, series
from symobs.analysis.linear.aliasing import Aliasing
from symobs.analysis.linear.model import Matrix, affine
from symobs.analysis.linear.modes import as_pole
from symobs.analysis.linear.poles import pole_values
from symobs.analysis.linear.robustness import eigenvalues_of, in_order, pole_shift
from symobs.analysis.linear.sampling import SampledModel, group_places, sampled, timing
from symobs.analysis.model_step import titled
from symobs.core.request import Task
from symobs.errors import InputError, UndecidedError
from symobs.methods.serial import explanation, optimal
from symobs.methods.serial.gains import frame_gains, frame_matrix
from symobs.methods.serial.observer import SerialObserver
from symobs.model.names import listed
from symobs.model.system import FrozenMapping
from symobs.model.validation import resolved_values, symbols_in
from symobs.model.writer import bindings_text, number_text
from symobs.synthesis.linear import Setting, divisors, filled
from symobs.synthesis.placement import Detectable, detectable, placed, require_poles, wanted_polynomial
from symobs.synthesis.poles import chosen_poles

_NEAR, _NOTICEABLE = 1e-3, 1e-6
_LARGEST_IN_SYMBOLS = 4
# Many gains can be equally robust. Without a small weight on their size, rounding would pick among them.
_TIE_BREAKER = 0.01


def design(task: Task) -> SerialObserver:
    """The gains place the frame poles. A model that has none, but has Q and R, gets the periodic Kalman gains."""
    system = task.system
    by_noise = not system.poles and "gain" not in task.options and {"Q", "R"} <= system.noise.keys()
    return serial_observer(Setting.for_task(task), task, by_noise)


def serial_observer(setting: Setting, task: Task, is_kalman: bool) -> SerialObserver:
    options, method = task.options, task.method
    system, frame = setting.model.system, timing(setting.model.system).frame
    if not setting.model.is_constant:
        raise setting.refusal(
            "A or C depends on time or on an input, so there are no frame poles. Use the method 'ekf'."
        )
    model, aliasing = sampled(setting.model)
    setting = dataclasses.replace(setting, steps=(*setting.steps, *model.derivation.steps[2:]))
    kind = options.get("feedback") or ("continuous" if system.cost else "none")
    used = symbols_in(
        [model.A, model.c, setting.model.A, frame, options.get("gain"), () if is_kalman else system.poles]
    )
    used |= symbols_in(
        [system.noise if is_kalman else (), (system.cost, model.B) if kind != "none" else (), *model.fixed_values]
    )
    values = {p: value for p, value in resolved_values(system).items() if p in used and value.is_number}
    places = [place for group in group_places(system) for place in group]
    read = setting.model.C.extract(places, list(range(len(system.states))))
    pair = detectable(setting, *in_one_field(Domain.of(system), filled(setting.model.A, values), filled(read, values)))
    is_placed = not is_kalman and "gain" not in options
    notes = [*map(str, setting.remarks), *pair.notes]
    notes += _require_observable(setting, aliasing, value_at(frame, values), is_placed)
    notes += [
        f"No group reads {listed(unread)}."
        for unread in [[y for i, y in enumerate(system.outputs) if i not in places]]
        if unread
    ]
    per_frame = dataclasses.replace(system, sampling=None, sample_time=frame)
    poles: Sequence[sp.Expr] = ()
    if is_placed:
        poles, remarks = chosen_poles(per_frame, system.poles, [pair.split.rank], ())
        notes += remarks
    unvalued = sorted((used & set(system.parameters)) - values.keys(), key=str)
    if unvalued and (
        not poles or kind != "none" or options.get("start_up") or pair.modes or len(system.states) > _LARGEST_IN_SYMBOLS
    ):
        raise setting.refusal(Verbatim(f"These gains are found in numbers. Give a value to {listed(unvalued)}."))

    a, c = ([filled(matrix, values) for matrix in matrices] for matrices in (model.A, model.c))
    covariances, achieved, steps = None, None, list[Step]()
    if unvalued:
        route, gains = "lifted", _in_symbols(setting, a, c, [pole.xreplace(values) for pole in poles])
    elif "gain" in options:
        route, gains = "given", _split(filled(options["gain"], values), c)
    elif is_kalman:
        numbers, covariances = optimal.kalman_gains(setting, model, values)
        route, gains = "kalman", list(map(explanation.in_floats, numbers))
    else:
        route, gains = _in_numbers(
            setting, pair, a, c, [pole.xreplace(values) for pole in poles], options.get("gain_weight", _TIE_BREAKER)
        )
    if not unvalued:
        achieved, warnings = _achieved(a, c, gains, pole_values(poles, system))
        poles, notes = poles or [as_pole(pole, 8) for pole in achieved], [*notes, *warnings]
    steps.append(explanation.observer_step(route, gains, achieved, covariances))
    feedback, loop_poles, cost, maps = None, None, None, None
    if kind != "none":
        feedback, cost = optimal.feedback(setting, model, kind, values)
        loop_poles = _separated(model, gains, feedback, values)
        steps.append(explanation.loop_step(kind, feedback, loop_poles))
        notes.append(f"The loop is closed by the {kind} cost: the input is its signal minus F z.")
    if options.get("start_up", kind != "none"):
        maps = optimal.start_up([matrix_at(m, {}) for m in a], [matrix_at(m, {}) for m in c], cost)
        steps.append(explanation.start_up_step(cost is not None))
        least = "length" if cost is None else "cost"
        notes.append(f"In the first frame the estimate is the state of least {least} that agrees with the readings.")
    notes += [f"This observer holds for {bindings_text(values)} alone."] if values else []

    shown = series(poles, ", ") if is_placed else say("about ", explanation.poles_text(achieved or ()))
    if is_placed and pair.modes:
        unseen = explanation.poles_text((achieved or ())[pair.split.rank :])
        shown = say(*[shown, " and "] * bool(pair.split.rank), "about ", unseen)
    guarantee = say(r"Over each frame the error is multiplied by $\Phi$, which has the poles ", shown, ".")
    guarantee = say("No other gains give a smaller steady covariance. ", guarantee) if is_kalman else guarantee
    guarantee = say("For the linearised model: ", guarantee) if setting.is_linearised else guarantee
    summary = (guarantee, *model.derivation.summary, *(say(Verbatim(note)) for note in notes))
    return SerialObserver(
        method=method,
        plant=setting.plant,
        dynamics=setting.dynamics(
            setting.states, affine(setting.model.A, setting.states, list(setting.model.drive)), setting.states
        ),
        start=tuple(system.states),
        region=(*model.conditions, *divisors(system, gains), *pair.conditions),
        fixed_values=FrozenMapping(values),
        gain=sp.ImmutableMatrix.hstack(*gains),
        poles=tuple(poles),
        notes=tuple(notes),
        derivation=Derivation(titled("An observer for", setting.plant), summary, (*setting.steps, *steps)),
        guarantee=str(guarantee),
        sampled=model,
        gains=tuple(gains),
        achieved_poles=achieved,
        covariances=None if covariances is None else tuple(covariances),
        feedback=None if feedback is None else tuple(feedback),
        feedback_poles=loop_poles,
        start_up=None if maps is None else tuple(maps),
    )


def _require_observable(setting: Setting, aliasing: Aliasing, frame: float, is_placed: bool) -> list[str]:
    """Gains that place no poles can do without modes that decay."""
    if lost := aliasing.lost_modes(frame):
        loss = say(
            *("This sampling loses observability: at the readings, the modes at ", explanation.poles_text(lost)),
            " look alike, and a combination of them is never seen.",
        )
        if is_placed or lost[0].real >= -_NOTICEABLE / frame:
            raise setting.refusal(loss, " Change the period.")
        return [f"{loss} Its error decays at their own rate."]
    near = aliasing.lost_modes(frame, _NEAR)
    effect = "the gains are large" if is_placed else "some mode is hardly seen"
    return [f"Warning: the period is within 0.1 % of one that loses observability, so {effect}."] if near else []


def _split(gain: Matrix, c: Sequence[Matrix]) -> list[Matrix]:
    ends = [0, *itertools.accumulate(reading.rows for reading in c)]
    if gain.shape != (c[0].cols, ends[-1]):
        shapes = f"{c[0].cols}×{ends[-1]}, but is {gain.rows}×{gain.cols}"
        raise InputError(f"The gain is h_1 … h_r side by side, with a column for each reading: it must be {shapes}.")
    return [gain[:, start:end] for start, end in itertools.pairwise(ends)]


def _in_numbers(
    setting: Setting,
    pair: Detectable,
    a: Sequence[Matrix],
    c: Sequence[Matrix],
    poles: Sequence[sp.Expr],
    weight: float,
) -> tuple[str, list[Matrix]]:
    if not poles:
        return "lifted", [sp.ImmutableMatrix.zeros(*reading.T.shape) for reading in c]
    hidden = matrix_at(pair.split.hidden.as_sympy(), {})
    onto = scipy.linalg.null_space(hidden.T) if hidden.size else np.eye(len(hidden))
    seen = [onto.T @ matrix_at(m, {}) @ onto for m in a], [matrix_at(m, {}) @ onto for m in c]
    found = frame_gains(*seen, poles, weight)
    if found is None or found.miss > _NOTICEABLE:
        raise setting.refusal(
            "No gains were found that give these frame poles in floats: the readings see some mode too faintly. "
            "That happens where a mode dies out within a frame, or hardly moves in one. Change the period, "
            "or give Q and R."
        )
    return found.route, [explanation.in_floats(onto @ gain) for gain in found.gains]


def _in_symbols(setting: Setting, a: Sequence[Matrix], c: Sequence[Matrix], poles: Sequence[sp.Expr]) -> list[Matrix]:
    """Where the paper's back-substitution is singular, the later gains are small whole numbers."""
    exact = in_one_field(Domain.of(setting.plant), *a, *c)
    steps, readings, field = exact[: len(a)], exact[len(a) :], exact[0].field
    moved = list(
        itertools.accumulate(steps, lambda total, step: step @ total, initial=ExactMatrix.identity(field, a[0].rows))
    )
    rows = sp.Matrix.vstack(*((reading @ before).as_sympy() for reading, before in zip(readings, moved, strict=False)))
    discrete = dataclasses.replace(
        setting, plant=dataclasses.replace(setting.plant, sampling=None, sample_time=sp.S.One)
    )
    whole = (-placed(detectable(discrete, moved[-1], ExactMatrix.of(field, rows)), poles)[0]).as_sympy()
    gains, later = list[ExactMatrix](), moved[0]
    try:
        for k, step, reading in reversed(list(zip(_split(whole, c), steps, readings, strict=True))):
            gains.insert(0, later.solve(ExactMatrix.of(field, k)))
            later = later @ (step + gains[0] @ reading)
    except ZeroDivisionError:
        gains = [ExactMatrix.of(field, sp.Matrix(*reading.T.shape, lambda i, j: 1 + i * (j + 1))) for reading in c[1:]]
        later = frame_matrix(steps[1:], readings[1:], gains)
        first = detectable(discrete, later @ steps[0], readings[0])
        if first.modes or not later.determinant():
            raise setting.refusal("No gains were found in symbols. Give the parameters values.") from None
        gains.insert(0, later.solve(-placed(first, poles)[0]))
    require_poles(frame_matrix(steps, readings, gains), [wanted_polynomial(field, poles)])
    return [gain.as_sympy() for gain in gains]


def _achieved(
    a: Sequence[Matrix], c: Sequence[Matrix], gains: Sequence[Matrix], wanted: Sequence[complex]
) -> tuple[tuple[complex, ...], list[str]]:
    with flint.ctx.workprec(400):
        steps = (
            enclosed(step) + enclosed(gain) * enclosed(reading) for step, reading, gain in zip(a, c, gains, strict=True)
        )
        found = eigenvalues_of(functools.reduce(lambda total, step: step * total, steps))
    found = found[in_order(wanted, found)] if wanted else found[np.argsort(-np.abs(found), kind="stable")]
    warnings = []
    if wanted and (shift := pole_shift(wanted, found, True)) > _NOTICEABLE:
        warnings.append(
            f"Warning: with the gains in doubles, a frame pole moves by {shift:.1g}. Repeated poles are that sensitive."
        )
    if not wanted and np.abs(found[0]) >= 1:
        warnings.append(
            f"Warning: the estimate will not converge, with a frame pole at {number_text(as_pole(found[0], 5))}."
        )
    return tuple(found.tolist()), warnings


def _separated(
    model: SampledModel, gains: Sequence[Matrix], feedback: Sequence[Any], values: Point
) -> tuple[complex, ...]:
    """The frame poles of the feedback. The loop in (x, z) must be the triangular one in (x, z − x)."""
    size = model.lifted_A.rows
    loop, one = np.eye(2 * size), np.eye(size)
    control, error = one, one
    for step, f in enumerate(feedback):
        a, b, c, h = (matrix_at(matrices[step], values) for matrices in (model.A, model.B, model.c, gains))
        loop = np.block([[a, -b @ f], [-h @ c, a - b @ f + h @ c]]) @ loop
        control, error = (a - b @ f) @ control, (a + h @ c) @ error
    moved = np.block([[one, 0 * one], [-one, one]]) @ loop @ np.block([[one, 0 * one], [one, one]])
    gaps = moved[size:, :size], moved[:size, :size] - control, moved[size:, size:] - error
    poles = np.linalg.eigvals(control).astype(complex)
    if max(np.abs(gap).max() for gap in gaps) > 1e-7 * np.abs(loop).max() or np.abs(poles).max() >= 1:
        raise UndecidedError(
            "The closed loop failed its check: its poles do not separate in floats. Rescale the states."
        )
    return tuple(poles[np.argsort(-np.abs(poles), kind="stable")].tolist())
