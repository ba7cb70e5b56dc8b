"""The Kalman-like observer of a state-affine form, and what a run shows of its excitation."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy as sp

from symobs.algebra.domain import matrix_at
from symobs.algebra.jacobian import jacobian
from symobs.analysis.derivation import say
from symobs.compile.arrays import Array
from symobs.compile.functions import NumericFunction
from symobs.core.fact import Fact, Shown, keyed
from symobs.core.note import Note
from symobs.core.observer import Observer, Proof
from symobs.methods.state_affine.form import AffineForm
from symobs.model.functions import substitute
from symobs.model.names import listed
from symobs.model.validation import symbols_in
from symobs.model.values import known_values
from symobs.model.writer import number_text, text
from symobs.run.duration import FEWEST_SAMPLES, cycle_time, duration_of_rates, plant_speed
from symobs.run.result import Run

# A run shows enough excitation once each state's bound has fallen to this share, or once it is lower and P has levelled
# off over a few time constants.
_FALLEN, _LOWER, _TIME_CONSTANTS, _LEVEL = 0.1, 0.5, 3.0, 5.0


@dataclass(frozen=True, repr=False)
class StateAffineObserver(Observer):
    """The Kalman filter of a state-affine `form`, which forgets old readings at the `rate` λ.

    Its states are the form's coordinates, and then a copy of each of the form's angles. `gain` holds the symbols of the
    gain's entries, and `recursion` has the weights.
    """

    form: AffineForm
    rate: sp.Rational

    @property
    def proof(self) -> Proof:
        return "excitation"

    @property
    def _is_immersed(self) -> bool:
        return self.form.transformation != tuple(self.plant.states)

    def _facts(self) -> Iterator[Shown]:
        form, recursion, left = self.form, self.recursion, "z[k+1]" if self.plant.is_discrete else r"\dot z"
        assert recursion is not None
        yield say(rf"It is the Kalman filter of ${left} = A z + b$ and $\psi = C z$, with")
        yield Fact(None, sp.ImmutableMatrix(form.transformation), "z")
        yield from (Fact("A", form.A, "A"), Fact(None, form.b, "b"), Fact("C", form.C, "C"))
        yield Fact(None, form.readings, r"\psi")
        yield from keyed(b=list(form.b), psi=list(form.readings), transformation=form.transformation)
        yield from keyed(coordinates=form.coordinates, inverse=form.inverse)
        yield from keyed(rate=number_text(self.rate), W=recursion.W, R=recursion.R, P0=recursion.start)

    def _duration(self) -> float:
        rate = float(self.rate) or plant_speed(self.plant) / 5
        return duration_of_rates([rate], FEWEST_SAMPLES * (cycle_time(self.plant) or 0))

    def _needs_every_reading(self) -> bool:
        """It can do without an output only if that enters nothing but its own residual."""
        form, outputs = self.form, self.plant.outputs
        return form._combines(outputs) or not symbols_in([form.A, form.b, form.angles]).isdisjoint(outputs)

    def _projects_its_state(self) -> bool:
        """Its bound is for the filter as it is. Clipping what it reports can only bring that nearer to the plant."""
        return False

    def _assessed(self, run: Any) -> Any:
        assert self.recursion is not None
        size, rate = len(self.form.coordinates), float(self.rate)
        p = np.nan_to_num(np.moveaxis(run.covariance[:size, :size], -1, 0), nan=1e300, posinf=1e300, neginf=-1e300)
        ceilings = matrix_at(sp.Matrix(self.recursion.forgetting[1 : size + 1] or [0] * size), {})[:, 0]
        loads = np.einsum("kii->ki", p) * ceilings
        exponent = _forgotten(run.t, loads.sum(axis=1), rate)
        with np.errstate(all="ignore"):
            bound = np.sqrt(np.linalg.eigvalsh(p)[:, -1] / _least_eigenvalue(p[0])) * np.exp(-exponent)
        notes = [self._on_excitation(run.t, p, loads, exponent)]
        if self._is_immersed:
            factor, remarks = self._from_coordinates(run)
            bound, notes = factor * bound, notes + remarks
            run = dataclasses.replace(run, covariance=self._covariance_of_states(run))
        return dataclasses.replace(run, error_bound=bound, notes=(*run.notes, *notes))

    def _on_excitation(self, t: Array, p: Array, loads: Array, exponent: Array) -> str:
        first, variances = p[0], np.einsum("kii->ki", p)

        def names(are_weak: Array) -> str:
            return listed(text(z) for z, is_weak in zip(self.form.transformation, are_weak, strict=True) if is_weak)

        if not self.rate:
            return "With the rate 0 the error's bound does not decay, however well the signals excite the observer."
        if (is_full := loads.sum(axis=1) > 1).any():
            since, last = t[is_full][[0, -1]]
            span = f"From t = {since:.4g} {'on' if is_full[-1] else f'to t = {last:.4g}'}"
            weak = names(loads.max(axis=0) > 0.5 / loads.shape[1])
            return Note(
                "not-excited",
                f"Warning: the signals did not excite the observer enough. {span}, P was at its ceiling for {weak}, "
                "and the error need not decay.",
                "Use signals that vary more, or a lower rate.",
            )
        with np.errstate(all="ignore"):
            has_fallen = variances[-1] * math.exp(-2 * exponent[-1]) <= _FALLEN**2 * variances[0]
        earlier = variances[: max(1, np.searchsorted(t, (t[0] + t[-1]) / 2, side="right"))].max(axis=0)
        is_long = exponent[-1] >= _TIME_CONSTANTS
        # Over the second half, a variance that no reading holds down grows by exp(exponent).
        is_level = variances[-1] <= math.exp(min(exponent[-1] / 3, _LEVEL)) * earlier
        if not _least_eigenvalue(first):
            return Note(
                "not-excited",
                "Warning: P0 is singular, so the error has no bound, and need not decay.",
                "Give each state a first variance.",
            )
        # A variance that has levelled off may still be too large for the bound to have fallen.
        is_lower = variances[-1] * math.exp(-2 * exponent[-1]) <= _LOWER**2 * variances[0]
        if not (are_weak := ~(has_fallen | is_long & is_level & is_lower)).any():
            return Note(
                "excited", "The signals excited the observer enough: P stayed bounded, and the error's bound fell."
            )
        if is_long and not is_level[are_weak].all():
            statement = (
                f"Warning: the signals did not excite the observer enough. P keeps growing for {names(are_weak)}."
            )
            return Note("not-excited", statement, "Use signals that vary more, or a lower rate.")
        statement = f"The signals have not yet excited the observer enough to bound the error in {names(are_weak)}."
        enough = t[0] + max(_TIME_CONSTANTS / float(self.rate), 2 * (t[-1] - t[0]))
        return Note("not-excited", statement, f"A run to t = {enough:.3g} would tell more.")

    def _from_coordinates(self, run: Run) -> tuple[float, list[str]]:
        """The factor that makes the bound in z one in x too. That needs the true first error, and x inside z."""
        form, angles = self.form, dict(self.form.angles)
        is_inside = all(x in form.transformation or x in angles for x in self.plant.states)
        if run.is_measured or not is_inside or run.observer_state is None or run.estimate is None:
            return 1.0, ["The bound is that of the error in the observer's larger state z."]
        true = self._at(form.transformation, run.t[:1], run.x[:, :1])[:, 0]
        larger, own = (
            np.linalg.norm(run.observer_state[: true.size, 0] - true),
            np.linalg.norm(np.asarray(run.error)[:, 0]),
        )
        # A chord of the unit circle is at least 1/π of the angle that it stands for.
        multiples = (
            call.args[0] / x for x in angles for call in form.transformation if isinstance(call, sp.cos) and call.has(x)
        )
        arc = max([1.0, *(math.pi / abs(self._at([item], run.t[:1], run.x[:, :1])[0, 0]) for item in multiples)])
        remarks = [f"The outputs show {listed(angles)} up to whole turns only, and so does the bound."] * bool(angles)
        return arc * max(1.0, float(larger / own) if own else 1.0), remarks

    def _at(self, expressions: Any, t: Array, x: Array) -> Array:
        return NumericFunction(list(expressions), self.plant.time, self.plant.states, known_values(self.plant))(t, x)

    def _covariance_of_states(self, run: Run) -> Array:
        """P carried to the plant's states, by the slopes of the estimates."""
        own = self.dynamics
        slopes = jacobian(own.h, own.states).applyfunc(
            lambda e: substitute(e, dict(zip(own.states, self.start, strict=True)))
        )
        values = self._at(slopes.flat(), run.t, np.asarray(run.estimate)).reshape(*slopes.shape, -1)
        return np.einsum("iak,abk,jbk->ijk", values, np.asarray(run.covariance), values, optimize=True)


def _least_eigenvalue(p: Array) -> float:
    """By the inverse of the correlations, since the states' units may differ widely. It is 0 for a singular P."""
    scale = np.sqrt(p.diagonal())
    if not scale.all() or np.linalg.eigvalsh(correlations := p / np.outer(scale, scale))[0] < 1e-13:
        return 0.0
    return 1 / float(np.linalg.eigvalsh(np.linalg.inv(correlations) / np.outer(scale, scale))[-1])


def _forgotten(t: Array, load: Array, rate: float) -> Array:
    """λ times the time for which the forgetting was whole, up to each sample.

    An interval counts only if P is below its ceiling at both ends, and no longer than P would need to reach that.
    """
    with np.errstate(all="ignore"):
        room = np.maximum(0, -np.log(np.maximum(load[:-1], load[1:])) / 2)
    return np.append(0, np.cumsum(np.minimum(rate * np.diff(t), room)))
