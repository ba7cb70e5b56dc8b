"""The verdict on an output transformation."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import sympy as sp

from symobs.analysis.derivation import Derivation, Item, Step, Text
from symobs.analysis.extension import Orders
from symobs.analysis.model_step import model_step, titled
from symobs.analysis.normal_form.decision import NormalForm
from symobs.analysis.output_transformation.connection import FrameQuadrature
from symobs.analysis.output_transformation.several import Psi
from symobs.analysis.output_transformation.single import Quadrature
from symobs.analysis.verdict import Answer, Verdict
from symobs.model.system import FrozenMapping, System


@dataclass(frozen=True)
class OutputTransformation(Answer):
    """Whether `system` has a normal form in which `psi` is measured in place of the outputs.

    `psi` is written in the outputs, the inputs, and the states of the `filters`, of which each output has its number of
    `orders`. `form` is the normal form for those new outputs. Its γ is written in them, or in the real outputs where ψ
    cannot be inverted. For one output, `kappa` is ψ″/ψ′. Where an integral has no closed form, `form` is None, perhaps
    `psi` too, and the observer uses the `quadrature`. ψ has fewer entries than there are outputs where it does without
    some. In discrete time, the filters hold past signals.

    "No" has a `witness`, and `derivation` proves either answer. `timed_out` says that the time limit ended the search.
    `at_given_values` is the answer for the parameters' values, where the generic one does not carry over.
    """

    system: System
    derivation: Derivation = dataclasses.field(repr=False)
    psi: Psi | None = None
    kappa: sp.Expr | None = None
    orders: Orders | None = None
    filters: Mapping[sp.Symbol, sp.Expr] = dataclasses.field(default_factory=lambda: FrozenMapping({}))
    form: NormalForm | None = None
    witness: sp.Basic | None = None
    timed_out: bool = False
    at_given_values: OutputTransformation | None = None
    quadrature: Quadrature | FrameQuadrature | None = dataclasses.field(default=None, repr=False)
    # The answer for ψ alone, where this one is for ψ with filters.
    _alone: OutputTransformation | None = dataclasses.field(default=None, repr=False, compare=False)
    # Each atan2 of a sine and a cosine sensor in ψ: those two signals, and the angle as a formula in the state.
    _angles: tuple[tuple[sp.Expr, sp.Expr, sp.Expr], ...] = dataclasses.field(default=(), repr=False, compare=False)

    @property
    def without_filters(self) -> OutputTransformation:
        """The answer for ψ alone."""
        return self if self._alone is None else self._alone

    @property
    def _gives_observer(self) -> bool:
        states = self.system.states if self.form is None else self.form.system.states
        return self.region is not None and not (
            self.form is not None and any(x.has(*states) for x in self.form.injection)
        )

    @property
    def region(self) -> tuple[sp.Rel, ...] | None:
        """Where the form is regular, or None if no observer follows from this result."""
        found = self.quadrature if self.form is None else self.form
        return None if found is None else found.region


def transformation_result(
    system: System,
    verdict: Verdict,
    statement: Text,
    items: Sequence[Item] = (),
    later: Sequence[Step] = (),
    **fields: Any,
) -> OutputTransformation:
    own = [Step("Output transformation", tuple(items)), *later] if items else []
    derivation = Derivation(titled("An output transformation for", system), (statement,), (model_step(system), *own))
    return OutputTransformation(verdict, statement, system, derivation, **fields)
