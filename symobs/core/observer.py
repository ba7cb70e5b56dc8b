"""What every design method returns."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import sympy as sp

from symobs.algebra.domain import Point
from symobs.analysis.derivation import Derivation, Step, Text, Verbatim, say
from symobs.analysis.given_values import given_values
from symobs.analysis.linear.model import values_of
from symobs.analysis.linear.sampling import SampledModel
from symobs.analysis.model_step import equations, titled
from symobs.core.constraints import Constraints
from symobs.core.equations_step import equations_step
from symobs.core.fact import Fact, Shown
from symobs.display import Displayed
from symobs.errors import InputError
from symobs.model.functions import substitute
from symobs.model.system import FrozenMapping, System
from symobs.model.validation import symbols_in
from symobs.model.writer import bindings_text
from symobs.steps.covariance import structure
from symobs.steps.step import ObserverStep, Style

Proof = Literal["linear-error", "certificate", "excitation"] | None


@dataclass(frozen=True)
class CovarianceRecursion:
    """A gain that follows from the error's covariance P, which obeys the Riccati equation from P = `start`.

    `A` and `C` are the Jacobians of f and h. `W` = G Q Gᵀ is the noise on the states, `R` that on the outputs, and
    `Z` = G N their cross term. These may hold time, the inputs and the observer's state. The entries of the gain are
    the last inputs of the observer's dynamics, `gains`, where they multiply the `innovation` y − h(x̂).

    A filter that discounts old readings has `forgetting`. Its first entry is 2 λ, and 2 λ P is added to P'. In discrete
    time it is exp(λ T) − 1, and P is multiplied by exp(2 λ T) at each step. The others are 1 over a ceiling on each
    variance, at which the forgetting fades out.

    The rest is set for a run: the `constraints` that the estimate keeps, the `gate` in deviations beyond which a
    reading is skipped, and the number of states that are a smoother's `copies` of the others.
    """

    gains: tuple[sp.Symbol, ...]
    innovation: tuple[sp.Expr, ...]
    A: sp.ImmutableMatrix
    C: sp.ImmutableMatrix
    W: sp.ImmutableMatrix
    R: sp.ImmutableMatrix
    Z: sp.ImmutableMatrix
    start: sp.ImmutableMatrix
    forgetting: tuple[sp.Expr, ...] = ()
    constraints: Constraints | None = None
    gate: float | None = None
    copies: int = 0

    @property
    @sp.cacheit
    def joint_noise(self) -> sp.ImmutableMatrix:
        """The covariance of the measurement noise and then the process noise."""
        return self.R.row_join(self.Z.T).col_join(self.Z.row_join(self.W))

    @property
    def parts(self) -> list[sp.Expr]:
        """The entries of the innovation, A, C and the joint noise, row by row, and then the forgetting."""
        return [*self.innovation, *self.A.flat(), *self.C.flat(), *self.joint_noise.flat(), *self.forgetting]

    @sp.cacheit
    def _structure(self, is_sampled: bool) -> Mapping[str, Any]:
        limits = self.constraints
        return structure(self.A, self.C, self.joint_noise, is_sampled) | {
            "forgets": bool(self.forgetting),
            "has_gate": self.gate is not None,
            "is_constrained": limits is not None,
            "bounds": limits.normals.rows if limits else 0,
            "spheres": limits.spheres.rows if limits else 0,
            "copies": self.copies,
        }

    def _mapped(self, change: Callable[[sp.Basic], Any]) -> CovarianceRecursion:
        """With the change made to the innovation and to each matrix that may vary."""
        matrices = {name: change(getattr(self, name)) for name in "ACWRZ"}
        return replace(self, innovation=tuple(map(change, self.innovation)), **matrices)


@dataclass(frozen=True, repr=False)
class Observer(Displayed):
    """An observer for `plant`, designed by `method`.

    `dynamics` is the observer as a system. It has the plant's inputs and then its outputs as inputs, and the estimates
    NAME_hat as outputs. `start` is its initial state, written in the plant's state symbols, which stand for the first
    estimate. `gain` multiplies the output error, and `poles` are those of the estimation error. Where the gain varies,
    its entries are further inputs of `dynamics`, and `recursion` computes them.

    `guarantee` says what is known of the error while the plant stays in `region`, and `derivation` shows why.
    `fixed_values` are the parameter values that are built in, where the design does not hold for others. `notes` say
    what was chosen for the user. `passed_over` has each method that "auto" tried before this one, with the reason.

    `proof` names the kind of proof that the error decays. `certificate` is that proof, where it is a certificate.
    """

    method: str
    plant: System
    dynamics: System
    start: tuple[sp.Expr, ...]
    region: tuple[sp.Rel, ...]
    fixed_values: Mapping[sp.Symbol, sp.Expr]
    gain: sp.ImmutableMatrix
    poles: tuple[sp.Expr, ...]
    notes: tuple[str, ...]
    derivation: Derivation = field(compare=False)
    guarantee: str = field(kw_only=True)
    recursion: CovarianceRecursion | None = field(default=None, kw_only=True)
    passed_over: tuple[tuple[str, str], ...] = field(default=(), kw_only=True)
    certificate: Any = field(default=None, kw_only=True)

    @property
    def proof(self) -> Proof:
        """It is "linear-error" where the error obeys a linear equation exactly, and "certificate" where a Lyapunov
        function was checked in exact numbers. With "excitation" the error has a bound on every run, which decays if the
        signals vary enough. It is None where nothing is proved for the model as it stands.
        """
        return None

    @property
    def steady_covariance(self) -> sp.ImmutableMatrix | None:
        """The covariance of the estimate's error under the model's noise, where the design fixes one."""
        return None

    @property
    def steady_prior(self) -> sp.ImmutableMatrix | None:
        """The same before the present sample is used."""
        return None

    def __repr__(self) -> str:
        return f"<Observer of {self.plant.name} by {self.method}, with {len(self.dynamics.states)} states>"

    def __str__(self) -> str:
        return str(self.dynamics)

    # The runners and the renderers ask an observer what follows, and a method overrides what differs for its own.

    def _facts(self) -> Iterator[Shown]:
        """What it shows besides the fields of every observer."""
        yield from equations(self.dynamics)
        yield Fact(None, self.gain, "K")

    def _gain_values(self) -> Any:
        return values_of(self.gain, self.plant)

    def _step(self, style: Style) -> ObserverStep:
        """What runs once a sample, in the library and in generated code."""
        return equations_step(self, style)

    def _as_equations(self) -> Observer:
        """The observer with `dynamics` that hold its whole step, if they do not already."""
        return self

    def _frames(self) -> SampledModel | None:
        """The steps of a frame, if it takes one for each group of readings. Between them it follows `dynamics`."""
        return None

    def _modes(self) -> tuple[sp.Expr, ...]:
        """All the poles of the error, those too that were not placed."""
        return self.poles

    def _duration(self) -> float | None:
        """The length of a run that shows it at work, where its modes do not say that."""
        return None

    def _learned(self) -> tuple[sp.Expr, ...]:
        """The true values of the parameters that its step learns from the signals."""
        return ()

    def _unknown_states(self) -> tuple[sp.Symbol, ...]:
        """The parameters that it estimates as the last states of its plant."""
        return ()

    def _predicted_outputs(self) -> list[sp.Expr] | None:
        """The outputs that its state stands for. With these in place of a reading, it is not corrected."""
        return outputs_at(self.plant, self.dynamics.h)

    def _expected_angles(self) -> Sequence[sp.Expr | None]:
        """For each output, the value near which a reading that is an angle is taken, or None to take it as it is."""
        return self._predicted_outputs() or [None] * len(self.plant.outputs)

    def _projects_its_state(self) -> bool:
        """Whether a filter's own state keeps the model's constraints, and not just the estimate that it reports."""
        return self.recursion is not None

    def _settled_covariance(self) -> sp.ImmutableMatrix | None:
        """For Kalman gains that do not follow from a recursion: the covariance before a reading that they are for."""
        return self.steady_prior

    def _needs_every_reading(self) -> bool:
        """Whether it cannot follow the model alone where a reading is missing."""
        return self.recursion is None and self._predicted_outputs() is None

    def _assessed(self, run: Any) -> Any:
        """The `Run` with what the proof says of it: the bound on its error, and notes."""
        return run


def explained(
    plant: System,
    guarantee: Text,
    steps: Sequence[Step],
    notes: Sequence[str | Text] = (),
    region: Sequence[sp.Rel] = (),
    *,
    fixed_values: Point | None = None,
    known: Sequence[Text] = (),
    title: str = "An observer for",
) -> dict[str, Any]:
    """The fields of an Observer that say what holds for it, and why. Its summary opens with what was `known` before."""
    summary = (*known, guarantee, *(say(Verbatim(note)) if isinstance(note, str) else note for note in notes))
    return {
        "plant": plant,
        "region": tuple(region),
        "fixed_values": FrozenMapping(fixed_values or {}),
        "notes": tuple(map(str, notes)),
        "guarantee": str(guarantee),
        "derivation": Derivation(titled(title, plant), summary, tuple(steps)),
    }


def outputs_at(system: System, estimates: Sequence[sp.Expr]) -> list[sp.Expr] | None:
    """The system's outputs at the estimates, or None if those depend on the readings."""
    if not symbols_in(list(estimates)).isdisjoint(system.outputs):
        return None
    return [substitute(reading, dict(zip(system.states, estimates, strict=True))) for reading in system.h]


def with_notes(observer: Observer, *notes: str) -> Observer:
    summary = (*observer.derivation.summary, *(say(Verbatim(note)) for note in notes))
    return replace(observer, notes=(*observer.notes, *notes), derivation=replace(observer.derivation, summary=summary))


def require_observer(observer: object) -> Observer:
    if not isinstance(observer, Observer):
        raise InputError(f"Expected an Observer, but got a {type(observer).__name__}. Make one with symobs.design.")
    return observer


def for_the_values_alone(observer: Observer, system: System) -> Observer:
    """An observer that was designed with the system's values filled in, marked as such."""
    fixed = given_values(system)
    notes = (*observer.notes, f"This observer holds for {bindings_text(fixed)} alone.")
    return replace(observer, fixed_values=FrozenMapping(fixed), notes=notes)
