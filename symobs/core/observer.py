"""What every design method returns."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import sympy as sp

from symobs.analysis.derivation import Derivation, Verbatim, say
from symobs.display import Displayed
from symobs.errors import InputError
from symobs.model.system import System


@dataclass(frozen=True)
class CovarianceRecursion:
    """A gain that follows from the error's covariance P, which obeys the Riccati equation from `start`.

    The matrices may hold time, the inputs and the observer's state. W = G Q Gᵀ and Z = G N. The entries of the gain
    are the last inputs of the observer's dynamics, `gains`, where they multiply the `innovation`.
    """

    gains: tuple[sp.Symbol, ...]
    innovation: tuple[sp.Expr, ...]
    A: sp.ImmutableMatrix
    C: sp.ImmutableMatrix
    W: sp.ImmutableMatrix
    R: sp.ImmutableMatrix
    Z: sp.ImmutableMatrix
    start: sp.ImmutableMatrix

    @property
    def joint_noise(self) -> sp.ImmutableMatrix:
        """The covariance of the measurement noise and then the process noise."""
        return self.R.row_join(self.Z.T).col_join(self.Z.row_join(self.W))

    @property
    def parts(self) -> list[sp.Expr]:
        return [*self.innovation, *self.A.flat(), *self.C.flat(), *self.joint_noise.flat()]


@dataclass(frozen=True, repr=False)
class Observer(Displayed):
    """An observer for `plant`. It is itself a system, so one simulator and one code generator serve all.

    `dynamics` has the plant's inputs and then its outputs as inputs, and the estimates NAME_hat as outputs.
    `start` is its initial state, written in the plant's state symbols, which stand for the initial estimate.
    The design's guarantee holds while the plant stays in `region`. `fixed_values` are the parameter values
    that are built into it, where the design does not hold for others. `notes` say what was chosen for the user.

    Where the gain varies, its entries are further inputs of `dynamics`, and `recursion` computes them.
    `passed_over` has each method that "auto" tried before this one, with the reason.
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


def with_notes(observer: Observer, *notes: str) -> Observer:
    summary = (*observer.derivation.summary, *(say(Verbatim(note)) for note in notes))
    return replace(observer, notes=(*observer.notes, *notes), derivation=replace(observer.derivation, summary=summary))


def require_observer(observer: object) -> Observer:
    if not isinstance(observer, Observer):
        raise InputError(f"Expected an Observer, but got a {type(observer).__name__}. Make one with symobs.design.")
    return observer
