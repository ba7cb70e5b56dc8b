"""One output: the ψ that could give a normal form, and whether it does. Nothing is integrated to decide that.

In a normal form for ψ(y), the derivative ψ(y)⁽ⁿ⁾ has no term in y′ y⁽ⁿ⁻¹⁾. That fixes κ = ψ″/ψ′, and so ψ up to
a ψ + b. The fields of the new output are V_k / ψ′, where V_0 = τ and V_(k+1) = ad_(−f) V_k + κ y′ V_k.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import sympy as sp

from symobs.algebra.domain import nonzero, restrictions, switches
from symobs.algebra.integration import antiderivative
from symobs.algebra.lie import VectorField
from symobs.algebra.linear import Echelon, combination, dual_vectors
from symobs.algebra.ring import Fraction
from symobs.analysis.derivation import Text, say
from symobs.analysis.flag import Flag
from symobs.analysis.normal_form.brackets import deciding_pairs, following
from symobs.analysis.normal_form.explanation import whole_region
from symobs.analysis.normal_form.plant import Plant
from symobs.errors import UndecidedError
from symobs.limits import attempt

_SECONDS_TO_INTEGRATE = 2.5


@dataclass(frozen=True)
class Quadrature:
    """The form where ψ or γ has no closed formula. `fields` are the columns V_k, and `slopes` the ∂γ_s/∂ψ.

    `kappa`, its integral `log_slope` and the `slopes` are written in the output, which stands for y − `feedthrough`.
    """

    kappa: sp.Expr
    log_slope: sp.Expr | None
    fields: sp.ImmutableMatrix
    slopes: tuple[sp.Expr, ...]
    feedthrough: sp.Expr
    region: tuple[sp.Rel, ...]


def closed_form(plant: Plant, logarithm: Fraction | None, output: sp.Symbol) -> Fraction | None:
    """ψ from log ψ′."""
    if logarithm is None:
        return None
    with contextlib.suppress(UndecidedError, ZeroDivisionError):
        slope = plant.field.convert(sp.expand_power_exp(sp.exp(sp.expand(plant.field.expression(logarithm)))))
        if plant.field.is_zero(plant.field.partial(slope, output) - slope * plant.field.partial(logarithm, output)):
            return integral(plant, slope, output)
    return None


def integral(plant: Plant, integrand: Fraction, output: sp.Symbol) -> Fraction | None:
    with contextlib.suppress(UndecidedError, ZeroDivisionError):
        return attempt(_SECONDS_TO_INTEGRATE, lambda: antiderivative(plant.field, integrand, output, plant.near))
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
        return _plus(vector.bracket(flow), self.kappa * flow.derivative(self._h), vector)

    def _bracket(self, left: VectorField, right: VectorField, is_left_scaled: bool = True) -> VectorField:
        """Of the fields divided by ψ′, with that factor taken out again."""
        found = _plus(left.bracket(right), -self.kappa * left.derivative(self._h), right)
        return _plus(found, self.kappa * right.derivative(self._h), left) if is_left_scaled else found

    def obstacle(self) -> tuple[Text, sp.Basic] | None:
        """Why no ψ gives a form, with the expression or the field that would have to vanish."""
        field = self.plant.field
        for statement, value in self._changes_of_kappa():
            if not field.is_zero(value):
                return statement, field.expression(value)
        for statement, vector in self._brackets():
            if not vector.is_zero():
                return statement, vector.matrix()
        return None

    def _changes_of_kappa(self) -> Iterator[tuple[Text, Fraction]]:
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
        if switches([*system.f, *system.h]):
            raise UndecidedError(
                "The conditions hold between the switches of abs, sign, min or max, which they do not see."
            )
        columns = [vector.components for vector in self.fields]
        beyond = self._following(self.fields[-1], plant.full_flow).components
        slopes = [plant.readout.in_outputs(slope) for slope in combination(field, columns, beyond)]
        if self.formula is None or any(slope is None for slope in slopes):
            return None
        formulas, matrix = (
            field.expressions(s for s in slopes if s is not None),
            [field.expressions(c) for c in columns],
        )
        readings = dict(zip(plant.outputs, field.expressions(plant.h), strict=True))
        parts = [item.xreplace(readings) for item in (field.expression(self.formula), *formulas)]
        conditions = restrictions([*parts, *(entry for column in matrix for entry in column)], smooth=True)
        conditions += map(nonzero, field.factors(Echelon(field, self._size, columns).minor))
        return Quadrature(
            field.expression(self.formula),
            None if logarithm is None else field.expression(logarithm),
            sp.ImmutableMatrix(matrix).T,
            formulas,
            field.expression(plant.feedthrough[0]),
            whole_region(field.open_conditions([*conditions, *restrictions([*system.f, *system.h])]), system),
        )


def _plus(vector: VectorField, factor: Fraction, other: VectorField) -> VectorField:
    return vector.beside([a + factor * b for a, b in zip(vector.components, other.components, strict=True)])
