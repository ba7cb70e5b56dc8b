"""What every design method returns."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

import sympy as sp

from symobs.analysis.derivation import Derivation
from symobs.model.system import System


@dataclass(frozen=True, repr=False)
class Observer:
    """An observer for `plant`. It is itself a system, so one simulator and one code generator serve all.

    `dynamics` has the plant's inputs and then its outputs as inputs, and the estimates NAME_hat as outputs.
    `start` is its initial state, written in the plant's state symbols, which stand for the initial estimate.
    The design's guarantee holds while the plant stays in `region`. `fixed_values` are the parameter values
    that are built into it, where the design does not hold for others. `notes` say what was chosen for the user.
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

    def __repr__(self) -> str:
        return f"<Observer of {self.plant.name} by {self.method}, with {len(self.dynamics.states)} states>"

    def __str__(self) -> str:
        return str(self.dynamics)
