"""The serial-sampling observer: z⁺ = A_i z + B_i u + h_i (c_i z + d_i u − y_i) after each group of readings."""

from __future__ import annotations

import copy
import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import sympy as sp

from symobs.analysis.derivation import Notation, about, named, say
from symobs.analysis.linear.model import Matrix, linear_model, values_of
from symobs.analysis.linear.poles import pole_text, pole_values
from symobs.analysis.linear.sampling import SampledModel, timing
from symobs.compile.printer import IfMissing
from symobs.core.fact import Fact, Shown, evaluated, keyed
from symobs.core.observer import Observer, Proof
from symobs.errors import InputError
from symobs.methods.serial.step import serial_step
from symobs.model.cases import Case
from symobs.model.coercion import decimal
from symobs.model.geometry import output_periods, wrapped
from symobs.model.names import Names
from symobs.model.system import all_symbols
from symobs.run.duration import duration_of_poles
from symobs.steps.step import ObserverStep, Style
from symobs.synthesis.poles import linear_error_proof


@dataclass(frozen=True, repr=False)
class SerialObserver(Observer):
    """`gains` are h_1 … h_r, and `gain` has them side by side. `poles` are per frame. `sampled` has the matrices.

    Between the steps the estimate follows `dynamics`, the plant's own equations. With `feedback`, the input is
    −F z plus its signal, for each step's F, and `feedback_poles` are the frame poles that this adds. `covariances`
    are those at the start of each step, for the Kalman gains. `start_up` has the maps of the first frame.
    `gains_values` are the gains as arrays, and `achieved_poles` the frame poles that they give in doubles.
    """

    sampled: SampledModel
    gains: tuple[Matrix, ...]
    achieved_poles: tuple[complex, ...] | None
    covariances: tuple[Any, ...] | None = dataclasses.field(compare=False)
    feedback: tuple[Any, ...] | None = dataclasses.field(compare=False)
    feedback_poles: tuple[complex, ...] | None
    start_up: tuple[Any, ...] | None = dataclasses.field(compare=False)

    @property
    def proof(self) -> Proof:
        return linear_error_proof(self, linear_model(self.plant) is None)

    @property
    def gains_values(self) -> tuple[Any, ...] | None:
        found = tuple(values_of(gain, self.plant) for gain in self.gains)
        return None if any(gain is None for gain in found) else found

    def _facts(self) -> Iterator[Shown]:
        yield named("z[k+1]", Notation("A z + B u + h_i (c_i z + d_i u - y_i)"))
        yield from (Fact(None, evaluated(gain, self.plant), f"h_{{{i}}}") for i, gain in enumerate(self.gains, start=1))
        if self.feedback and len(set(self.sampled.lengths)) == 1:
            yield about("F", self.feedback[0])
        else:
            yield from (about(f"F_{{{i}}}", f) for i, f in enumerate(self.feedback or (), start=1))
        if self.feedback_poles:
            yield say(f"The loop has these frame poles too: {', '.join(map(pole_text, self.feedback_poles))}.")
        yield from self.sampled.derivation.summary[1:]
        yield from keyed(
            gains=None if self.gain.has(sp.Float) else self.gains,
            gains_values=self.gains_values,
            achieved_poles=self.achieved_poles,
            covariances_values=self.covariances,
            feedback_values=self.feedback,
            feedback_poles=self.feedback_poles,
            start_up=self.start_up is not None,
            sampled=self.sampled,
        )

    def _step(self, style: Style) -> ObserverStep:
        return serial_step(self.sampled, self.gains, self.feedback, self.start_up, style.is_single)

    def _as_equations(self) -> Observer:
        """A discrete system whose last state numbers the step of the frame, from 0. A NaN is no reading."""
        if self.start_up is not None:
            raise InputError("The rule for the first frame is no equation of the state. Design without the start-up.")
        plant, own, model = self.plant, self.dynamics, self.sampled
        z, step, periods = sp.Matrix(own.states), Names(all_symbols(own)).one("step"), output_periods(plant)
        u = sp.Matrix(len(plant.inputs) + model.has_offset, 1, [*plant.inputs, *[1] * model.has_offset])
        following = None
        for i, group in reversed(list(enumerate(timing(plant).groups))):
            errors = zip(group, model.c[i] * z + model.d[i] * u, strict=True)
            residuals = [IfMissing(y, 0, wrapped(e - y, periods[y]) if y in periods else e - y) for y, e in errors]
            moved = [*(model.A[i] * z + model.B[i] * u + self.gains[i] * sp.Matrix(residuals)), (i + 1) % len(model.A)]
            pairs = zip(following or moved, moved, strict=True)
            following = [Case(step - i - sp.S.Half, later, now) for later, now in pairs]
        # The model language has no word for a missing reading, so the system is not checked against it.
        dynamics = copy.copy(own)
        vars(dynamics).update(states=(*own.states, step), f=tuple(following or ()))
        return dataclasses.replace(self, dynamics=dynamics, start=(*self.start, sp.S.Zero))

    def _settled_covariance(self) -> Matrix | None:
        return self.covariances and sp.ImmutableMatrix(self.covariances[0]).applyfunc(
            lambda entry: decimal(float(entry))
        )

    def _frames(self) -> SampledModel:
        return self.sampled

    def _duration(self) -> float:
        return duration_of_poles(self.plant, [*pole_values(self.poles, self.plant), *(self.feedback_poles or ())])
