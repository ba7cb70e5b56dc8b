"""The observer that a certificate is about, and what its proof says of a run."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import sympy as sp

from symobs.algebra.domain import positive_side
from symobs.analysis.derivation import named
from symobs.analysis.measured import replacements
from symobs.compile.arrays import Array
from symobs.compile.functions import NumericFunction
from symobs.core.fact import Fact, Shown
from symobs.core.note import Note
from symobs.core.observer import Observer, Proof
from symobs.errors import InputError
from symobs.methods.lmi.certificate import Certificate, certified_equations
from symobs.methods.lmi.explanation import decimals, in_states, overshoot
from symobs.methods.lmi.regions import assume_lines
from symobs.model.values import known_values
from symobs.model.writer import number_text, text
from symobs.run.duration import FEWEST_SAMPLES, cycle_time, duration_of_rates
from symobs.run.result import Run
from symobs.run.simulation.simulate import simulate
from symobs.synthesis.linear import written_out

# On a log, the estimate stands in for an unmeasured state after this many time constants.
_SETTLING = 3.0
# Of the size of a signal, how far it may pass a bound by rounding.
_SLACK = 1e-7


@dataclass(frozen=True, repr=False)
class CertifiedObserver(Observer):
    """A copy of the model with the constant `gain` L. Its `certificate` proves that the error decays at its `rate`."""

    certificate: Certificate = field(kw_only=True)

    @property
    def proof(self) -> Proof:
        return "certificate"

    @property
    def rate(self) -> sp.Rational:
        return self.certificate.rate

    def _facts(self) -> Iterator[Shown]:
        certificate, splitting = self.certificate, self.certificate.splitting
        yield from written_out(self.dynamics)
        yield named("L", decimals(certificate.L))
        yield from [named("K", decimals(certificate.K))] * any(certificate.K)
        yield named("P", decimals(certificate.P))
        slopes = [
            {"function": in_states(self.plant, splitting, slope.function)}
            | {
                key: number_text(end) if end.is_finite else None
                for key, end in (("low", slope.low), ("high", slope.high))
            }
            for slope in splitting.slopes
        ]
        record = {
            name: getattr(certificate, name) for name in ("P", "region", "scope", "K", "contraction", "multipliers")
        }
        record |= {"rate": number_text(self.rate), "assume": assume_lines(certificate.region), "slopes": slopes}
        yield from (Fact("rate", number_text(self.rate)), Fact("certificate", record))

    def _duration(self) -> float:
        return duration_of_rates([float(self.rate)], FEWEST_SAMPLES * (cycle_time(self.plant) or 0))

    def _predicted_outputs(self) -> list[sp.Expr] | None:
        """The model's outputs at the estimate may have no value, where the terms that stand for them have one."""
        splitting, outputs = self.certificate.splitting, self.plant.outputs
        if splitting.readings != tuple(outputs) or any(term.has(*outputs) for term in splitting.rest[-len(outputs) :]):
            return super()._predicted_outputs()
        errors = certified_equations(self.plant, self.certificate, self.dynamics.states)[1]
        return [y - error for y, error in zip(outputs, errors, strict=True)]

    def _expected_angles(self) -> Sequence[sp.Expr | None]:
        """A certificate for an atan2 holds on one side of its cut, from any estimate. Wrapping would spoil that."""
        pairs = zip(self.plant.h, super()._expected_angles(), strict=True)
        return [None if formula.has(sp.atan2) else expected for formula, expected in pairs]

    def _assessed(self, run: Any) -> Any:
        bound = overshoot(self.certificate) * np.exp(-float(self.rate) * (run.t - run.t[0]))
        notes = []
        if (lapse := _lapse(self.certificate, run, self._first_exit(run))) is not None:
            bound[lapse[0] :], notes = np.nan, [lapse[1]]
        return dataclasses.replace(run, error_bound=bound, notes=(*run.notes, *notes))

    def _first_exit(self, run: Run) -> float:
        """When a simulated plant leaves the box. It may be back by the next sample, so it is run again, with guards."""
        box = self.certificate.region
        if run.is_measured or run.seed is not None or self.certificate.scope != "box" or not box or run.t.size < 2:
            return math.inf
        plant = dataclasses.replace(run.system, assumptions=(*run.system.assumptions, *box), at={})
        guarded = dataclasses.replace(
            self, plant=plant, region=box, certificate=dataclasses.replace(self.certificate, region=())
        )
        try:
            again = simulate(
                guarded, run.t[-1], initial=dict(zip(plant.states, run.x[:, 0], strict=True)) if run.t[0] == 0 else None
            )
        except InputError:  # It starts outside.
            return 0.0
        return float(again.t[-1]) if again.status == "singular" else math.inf


def _lapse(certificate: Certificate, run: Run, first_exit: float) -> tuple[int, Note] | None:
    """The first sample at which the proof does not hold, and why."""
    plant, found, wider = run.system, [], "Design it for a wider region, with 'assume'."
    if (gaps := np.isnan(run.y).any(axis=0)).any() and run.is_measured:
        found.append((int(gaps.argmax()), "a reading is missing", ""))
    if certificate.region:
        states, is_guessed = _states_of(certificate, run)
        signals = [*plant.states, *plant.inputs]
        sides = NumericFunction(
            [positive_side(r) for r in certificate.region], plant.time, signals, known_values(plant)
        )
        for relation, room in zip(certificate.region, sides(run.t, np.vstack([states, run.u])), strict=True):
            is_outside = room < -_SLACK * np.fmax.accumulate(np.abs(room))
            # Where the model assumes it, a simulation ends there and says so.
            if is_outside.any() and (run.is_measured or certificate.scope == "box"):
                subject = "the estimate, and so probably the plant," if relation.has(*is_guessed) else "the plant"
                cause = f"{subject} breaks {text(relation.lhs)} {relation.rel_op} {number_text(relation.rhs)}"
                found.append((int(is_outside.argmax()), cause, wider))
    if (place := int(np.searchsorted(run.t, first_exit, side="right"))) < min(
        [run.t.size, *(item[0] for item in found)]
    ):
        found.append((place, f"the plant has been outside the box, from t = {first_exit:.6g}", wider))
    if not found:
        return None
    place, cause, remedy = min(found)
    statement = f"Warning: the proof has lapsed at t = {run.t[place]:.6g}, where {cause}."
    return place, Note("proof-lapsed", f"{statement} From there on, the error has no bound.", remedy)


def _states_of(certificate: Certificate, run: Run) -> tuple[Array, list[sp.Symbol]]:
    """The plant's states as far as they are known, and those for which the estimate stands in."""
    if not run.is_measured:
        return run.x, []
    plant, states, is_guessed = run.system, np.array(run.x), list[sp.Symbol]()
    measured = replacements(plant)[0].states
    is_settled = float(certificate.rate) * (run.t - run.t[0]) >= _SETTLING
    for place, state in enumerate(plant.states):
        if state in measured:
            formula = NumericFunction(
                [measured[state]], plant.time, [*plant.inputs, *plant.outputs], known_values(plant)
            )
            states[place] = np.where(
                np.isnan(states[place]), formula(run.t, np.vstack([run.u, run.y]))[0], states[place]
            )
        elif np.isnan(states[place]).all():
            states[place], is_guessed = (
                np.where(is_settled, np.asarray(run.estimate)[place], np.nan),
                [*is_guessed, state],
            )
    return states, is_guessed
