"""Designing the serial observer: its gains, the loop that it closes, and its first frame."""

from __future__ import annotations

import dataclasses
import functools
import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import scipy
import sympy as sp

from symobs.algebra.balls import enclosed
from symobs.algebra.domain import Domain, Point, matrix_at, value_at
from symobs.algebra.matrices import ExactMatrix, in_one_field
from symobs.algebra.precision import working_precision
from symobs.analysis.derivation import Text, Verbatim, say, series
from symobs.analysis.linear.aliasing import Aliasing
from symobs.analysis.linear.model import Matrix, affine
from symobs.analysis.linear.modes import as_pole
from symobs.analysis.linear.poles import pole_values
from symobs.analysis.linear.robustness import eigenvalues_of, in_order, pole_shift
from symobs.analysis.linear.sampling import SampledModel, group_places, sampled, timing
from symobs.core.observer import explained
from symobs.core.request import Task
from symobs.errors import InputError, UndecidedError
from symobs.methods.serial import explanation, optimal
from symobs.methods.serial.gains import frame_gains, frame_matrix
from symobs.methods.serial.observer import SerialObserver
from symobs.model.names import listed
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


def require_detectable_readings(setting: Setting) -> None:
    """Refuses a constant model with a mode that does not decay, and that the readings at their times never show."""
    if setting.model.is_constant:
        _Design(setting, {}, is_kalman=True)


def serial_observer(setting: Setting, task: Task, is_kalman: bool) -> SerialObserver:
    design = _Design(setting, task.options, is_kalman)
    setting, model, pair, values = design.setting, design.model, design.pair, design.values
    gains, poles, achieved, covariances = design.gains()
    feedback, loop_poles, cost = design.closed_loop(gains)
    maps, guarantee = design.start_up(cost), design.guarantee(poles, achieved or ())
    notes = [*design.notes, *([f"This observer holds for {bindings_text(values)} alone."] if values else [])]
    region = (*model.conditions, *divisors(setting.model.system, gains), *pair.conditions)
    remarks: list[str | Text] = [*model.derivation.summary, *notes]
    fields = explained(setting.plant, guarantee, design.steps, remarks, region, fixed_values=values)
    fields["notes"] = tuple(notes)
    rates = affine(setting.model.A, setting.states, list(setting.model.drive))
    return SerialObserver(
        **fields,
        method=task.method,
        dynamics=setting.dynamics(setting.states, rates, setting.states),
        start=tuple(setting.model.system.states),
        gain=sp.ImmutableMatrix.hstack(*gains),
        poles=tuple(poles),
        sampled=model,
        gains=tuple(gains),
        achieved_poles=achieved,
        covariances=None if covariances is None else tuple(covariances),
        feedback=None if feedback is None else tuple(feedback),
        feedback_poles=loop_poles,
        start_up=None if maps is None else tuple(maps),
    )


class _Design:
    """The sampled `model` with the `values` that its gains depend on. Each stage adds `steps` and `notes`."""

    def __init__(self, setting: Setting, options: Mapping[str, Any], is_kalman: bool) -> None:
        self._system = system = setting.model.system
        if not setting.model.is_constant:
            raise setting.refusal(
                "A or C depends on time or on an input, so there are no frame poles. Use the method 'ekf'."
            )
        self.model, aliasing = sampled(setting.model)
        self.steps = [*setting.steps, *self.model.derivation.steps[2:]]
        self.setting = setting = dataclasses.replace(setting, steps=tuple(self.steps))
        self._options, self._is_kalman, self._is_placed = options, is_kalman, not is_kalman and "gain" not in options
        self._feedback = options.get("feedback") or ("continuous" if system.cost else "none")
        used = self._used_symbols()
        self.values = values = {p: v for p, v in resolved_values(system).items() if p in used and v.is_number}
        self._unvalued = sorted((used & set(system.parameters)) - values.keys(), key=str)
        self._a, self._c = (
            [filled(matrix, values) for matrix in matrices] for matrices in (self.model.A, self.model.c)
        )
        places = [place for group in group_places(system) for place in group]
        a, read = setting.model.A, setting.model.C.extract(places, list(range(len(system.states))))
        self.pair = detectable(setting, *in_one_field(Domain.of(system), filled(a, values), filled(read, values)))
        self.notes = [*map(str, setting.remarks), *self.pair.notes]
        self.notes += _require_observable(setting, aliasing, value_at(timing(system).frame, values), self._is_placed)
        if unread := [y for place, y in enumerate(system.outputs) if place not in places]:
            self.notes.append(f"No group reads {listed(unread)}.")

    def _used_symbols(self) -> set[sp.Symbol]:
        system, model = self._system, self.model
        used = [model.A, model.c, self.setting.model.A, timing(system).frame, self._options.get("gain")]
        used += [system.noise if self._is_kalman else system.poles, *model.fixed_values]
        return symbols_in([used, () if self._feedback == "none" else (system.cost, model.B)])

    def gains(self) -> tuple[list[Matrix], Sequence[sp.Expr], tuple[complex, ...] | None, Any]:
        """The gains h_i, the frame poles, those that the gains achieve in doubles, and any steady covariances."""
        setting, options, a, c, poles = self.setting, self._options, self._a, self._c, self._wanted_poles()
        numbers, covariances, achieved = [pole.xreplace(self.values) for pole in poles], None, None
        if self._unvalued:
            route, gains = "lifted", _in_symbols(setting, a, c, numbers)
        elif "gain" in options:
            route, gains = "given", _split(filled(options["gain"], self.values), c)
        elif self._is_kalman:
            found, covariances = optimal.kalman_gains(setting, self.model, self.values)
            route, gains = "kalman", list(map(explanation.in_floats, found))
        else:
            route, gains = _in_numbers(setting, self.pair, a, c, numbers, options.get("gain_weight", _TIE_BREAKER))
        if not self._unvalued:
            achieved, warnings = _achieved(a, c, gains, pole_values(poles, self._system))
            poles = poles or [as_pole(pole, 8) for pole in achieved]
            self.notes += warnings
        self.steps.append(explanation.observer_step(route, gains, achieved, covariances))
        return gains, poles, achieved, covariances

    def _wanted_poles(self) -> Sequence[sp.Expr]:
        """The frame poles to place. It refuses what needs numbers, if a parameter has no value."""
        system, poles = self._system, list[sp.Expr]()
        if self._is_placed:
            per_frame = dataclasses.replace(system, sampling=None, sample_time=timing(system).frame)
            poles, remarks = chosen_poles(per_frame, system.poles, [self.pair.split.rank], ())
            self.notes += remarks
        is_plain = poles and self._feedback == "none" and not self._options.get("start_up") and not self.pair.modes
        if self._unvalued and not (is_plain and len(system.states) <= _LARGEST_IN_SYMBOLS):
            remedy = f"Give a value to {listed(self._unvalued)}."
            raise self.setting.refusal(Verbatim(f"These gains are found in numbers. {remedy}"))
        return poles

    def closed_loop(self, gains: Sequence[Matrix]) -> tuple[Any, tuple[complex, ...] | None, Any]:
        """The feedback of each step, its frame poles, and the cost to go. All are None in an open loop."""
        if self._feedback == "none":
            return None, None, None
        feedback, cost = optimal.feedback(self.setting, self.model, self._feedback, self.values)
        poles = _separated(self.model, gains, feedback, self.values)
        self.steps.append(explanation.loop_step(self._feedback, feedback, poles))
        self.notes.append(f"The loop is closed by the {self._feedback} cost: the input is its signal minus F z.")
        return feedback, poles, cost

    def start_up(self, cost: Any) -> Sequence[Any] | None:
        if not self._options.get("start_up", self._feedback != "none"):
            return None
        maps = optimal.start_up([matrix_at(m, {}) for m in self._a], [matrix_at(m, {}) for m in self._c], cost)
        self.steps.append(explanation.start_up_step(cost is not None))
        least = "length" if cost is None else "cost"
        self.notes.append(
            f"In the first frame the estimate is the state of least {least} that agrees with the readings."
        )
        return maps

    def guarantee(self, poles: Sequence[sp.Expr], achieved: Sequence[complex]) -> Text:
        placed = self.pair.split.rank if self._is_placed else 0
        shown = series(poles, ", ") if placed else say()
        if not self._is_placed or self.pair.modes:
            shown = say(shown, " and about " if placed else "about ", explanation.poles_text(achieved[placed:]))
        found = say(r"Over each frame the error is multiplied by $\Phi$, which has the poles ", shown, ".")
        found = say("No other gains give a smaller steady covariance. ", found) if self._is_kalman else found
        return say("For the linearised model: ", found) if self.setting.is_linearised else found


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
    """The gains as formulas.

    Where the paper's back-substitution is singular, the later ones are small whole numbers.
    """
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
    with working_precision(400):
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
