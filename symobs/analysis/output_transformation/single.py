"""One output: the ψ that could give a normal form, and whether it does. Nothing is integrated to decide that.

In a normal form for ψ(y), the derivative ψ(y)⁽ⁿ⁾ has no term in y′ y⁽ⁿ⁻¹⁾. That fixes κ = ψ″/ψ′, and so ψ up to
a ψ + b. The fields of the new output are V_k / ψ′, where V_0 = τ and V_(k+1) = ad_(−f) V_k + κ y′ V_k.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass

import sympy as sp

from symobs.algebra.domain import nonzero, restrictions, switches
from symobs.algebra.lie import VectorField
from symobs.algebra.linear import Echelon, combination, dual_vectors
from symobs.algebra.ring import Fraction
from symobs.analysis.derivation import Text, say
from symobs.analysis.flag import Flag
from symobs.analysis.normal_form.brackets import deciding_pairs, following
from symobs.analysis.normal_form.explanation import whole_region
from symobs.analysis.normal_form.plant import Plant
from symobs.analysis.normal_form.screening import Screen, Witness
from symobs.errors import UndecidedError
from symobs.threads import cached_property


@dataclass(frozen=True)
class Quadrature:
    """The form where ψ or γ has no closed formula. `fields` are the columns V_k, and `slopes` the ∂γ_s/∂ψ.

    `kappa`, its integral `log_slope` and the `slopes` are written in the output, which stands for the `reading`.
    That is a formula in the measured signals, and equals `prediction`, a formula in the state.
    The form holds wherever all of `region` does. `output` is that output's symbol, where the model has several.
    """

    kappa: sp.Expr
    log_slope: sp.Expr | None
    fields: sp.ImmutableMatrix
    slopes: tuple[sp.Expr, ...]
    reading: sp.Expr
    prediction: sp.Expr
    region: tuple[sp.Rel, ...]
    output: sp.Symbol | None = None


def early_bracket(plant: Plant) -> tuple[int, int, Witness] | None:
    """A bracket [ad^a τ, ad^b τ] that is not zero at a point, and that no ψ can mend.

    V_b − ad^b τ combines the earlier fields, with factors in y … y⁽ᵇ⁾. For a + b ≤ n − 2, ad^a τ moves none of these.
    """
    with contextlib.suppress(UndecidedError):
        if (found := Screen(plant).bracket()) is not None:
            (_, a), (_, b), witness = found
            return (a, b, witness) if a + b <= len(plant.system.states) - 2 else None
    return None


class OneOutput:
    def __init__(self, plant: Plant) -> None:
        self.plant, self._size = plant, len(plant.system.states)
        (self._h,), rows = plant.h, Flag(plant.h, plant.flow).rows
        self._plain = [plant.flow.beside(*dual_vectors(plant.field, [row.form for row in rows], [self._size - 1]))]
        for _ in range(self._size):
            self._plain.append(following(plant, self._plain[-1]))
        self.coefficient = self._plain[-1].derivative(self._h)
        self.kappa = self._plain[-3].derivative(self.coefficient) * plant.field.ring.constant(-1, self._size)

    @cached_property
    def formula(self) -> Fraction | None:
        """κ in the output."""
        return self.plant.readout.in_outputs(self.kappa)

    @cached_property
    def fields(self) -> list[VectorField]:
        found = self._plain[:1]
        for _ in range(self._size - 1):
            found.append(self._following(found[-1], self.plant.flow))
        return found

    def _following(self, vector: VectorField, flow: VectorField) -> VectorField:
        return plus(vector.bracket(flow), self.kappa * flow.derivative(self._h), vector)

    def _bracket(self, left: VectorField, right: VectorField, is_left_scaled: bool = True) -> VectorField:
        """Of the fields divided by ψ′, with that factor taken out again."""
        found = plus(left.bracket(right), -self.kappa * left.derivative(self._h), right)
        return plus(found, self.kappa * right.derivative(self._h), left) if is_left_scaled else found

    def obstacle(self) -> tuple[Text, sp.Basic] | None:
        """Why no ψ gives a form, with the expression or the field that would have to vanish."""
        field = self.plant.field
        for statement, value in self.changes_of_kappa():
            if not field.is_zero(value):
                return statement, field.expression(value)
        for statement, vector in self._brackets():
            if not vector.is_zero():
                return statement, vector.matrix()
        return None

    def changes_of_kappa(self) -> Iterator[tuple[Text, Fraction]]:
        field, time = self.plant.field, self.plant.system.time
        for order, vector in enumerate(self._plain[: self._size - 1]):
            along = rf"\operatorname{{ad}}_{{-f}}^{{{order}}} \tau" if order else r"\tau"
            yield say(f"it changes along ${along}$, where $y$ does not"), vector.derivative(self.kappa)
        through_y = self._plain[-2].derivative(self.kappa) * field.partial(self._h, time)
        yield say("it changes with time at a fixed $y$"), field.partial(self.kappa, time) - through_y

    def _brackets(self) -> Iterator[tuple[Text, VectorField]]:
        for (_, a), (_, b) in deciding_pairs([0], self._size):
            name = rf"[V_{{{a}}}/\psi', V_{{{b}}}/\psi']"
            yield say(f"with it ${name}$ is not zero"), self._bracket(self.fields[a], self.fields[b])
        for order, vector in enumerate(self.fields[:-1]):
            statement = say(rf"with it the input's $[g, V_{{{order}}}/\psi']$ is not zero")
            yield statement, self._bracket(self.plant.forcing, vector, is_left_scaled=False)

    def quadrature(self, logarithm: Fraction | None) -> Quadrature | None:
        """None where κ or a slope has no formula in the output."""
        plant, field, system = self.plant, self.plant.field, self.plant.system
        columns = [vector.components for vector in self.fields]
        matrix = sp.ImmutableMatrix([field.expressions(column) for column in columns]).T
        if switches(matrix) or any(switch.has(*system.states) for switch in switches([*system.f, *system.h])):
            raise UndecidedError(
                "The conditions hold between the model's switches, which they do not see. Choose a side with 'assume'."
            )
        beyond = self._following(self.fields[-1], plant.full_flow).components
        slopes = [plant.readout.in_outputs(slope) for slope in combination(field, columns, beyond)]
        if self.formula is None or any(slope is None for slope in slopes):
            return None
        kappa, *formulas = field.expressions(item for item in (self.formula, *slopes) if item is not None)
        log_slope = None if logarithm is None else field.expression(logarithm)
        (y,), prediction = plant.outputs, field.expression(self._h)
        parts = [item.xreplace({y: prediction}) for item in (kappa, *formulas, log_slope) if item is not None]
        conditions = restrictions([*parts, *matrix], smooth=True)
        conditions += map(nonzero, field.factors(Echelon(field, self._size, columns).minor))
        return Quadrature(
            kappa,
            log_slope,
            matrix,
            tuple(formulas),
            y - field.expression(plant.feedthrough[0]),
            prediction,
            whole_region(field.open_conditions([*conditions, *restrictions([*system.f, *system.h])]), system),
        )


def plus(vector: VectorField, factor: Fraction, other: VectorField) -> VectorField:
    return vector.beside([a + factor * b for a, b in zip(vector.components, other.components, strict=True)])
