"""One output: the ψ that could give a normal form, and whether it does. Nothing is integrated to decide that.

In a normal form for ψ(y), the derivative ψ(y)⁽ⁿ⁾ has no term in y′ y⁽ⁿ⁻¹⁾. That fixes κ = ψ″/ψ′, and so ψ up to
a ψ + b. The fields of the new output are V_k / ψ′, where V_0 = τ and V_(k+1) = ad_(−f) V_k + κ y′ V_k.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass

import sympy as sp

from symobs.algebra.domain import Point, nonzero, restrictions, switches, value_at
from symobs.algebra.integration import antiderivative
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
from symobs.model.functions import substitute
from symobs.model.validation import is_false
from symobs.threads import cached_property
from symobs.work import within

_SECONDS_TO_INTEGRATE = 4.0


@dataclass(frozen=True)
class Quadrature:
    """The form where ψ or γ has no closed formula. `fields` are the columns V_k, and `slopes` the ∂γ_s/∂ψ.

    `kappa`, its integral `log_slope` and the `slopes` are written in the output, which stands for the `reading`.
    That is a formula in the measured signals, and equals `prediction`, a formula in the state.
    The form holds wherever all of `region` does.
    """

    kappa: sp.Expr
    log_slope: sp.Expr | None
    fields: sp.ImmutableMatrix
    slopes: tuple[sp.Expr, ...]
    reading: sp.Expr
    prediction: sp.Expr
    region: tuple[sp.Rel, ...]


def integrals(plant: Plant, kappa: Fraction, output: sp.Symbol) -> tuple[Fraction | None, sp.Expr | None]:
    """log ψ′ and ψ, as far as they have closed forms."""
    field = plant.field
    logarithm = _logarithm(plant, kappa, output) or _integral(plant, kappa, output)
    if logarithm is None:
        return None, None
    with contextlib.suppress(UndecidedError, ZeroDivisionError):
        if (psi := _elementary(plant, kappa, output)) is not None:
            return logarithm, psi
        formula = sp.expand_power_exp(sp.exp(sp.expand(field.expression(logarithm))))
        slope = field.convert(formula)
        is_right = field.is_zero(field.partial(slope, output) - slope * kappa)
        if is_right and not _is_hopeless(formula, output) and (found := _integral(plant, slope, output)) is not None:
            return logarithm, field.expression(found)
    return logarithm, None


def _near(plant: Plant) -> Point:
    """It picks the branches. A model that names no point is taken to live beside the origin, if it is defined there."""
    system = plant.system
    point = plant.near | dict.fromkeys(system.states, sp.Rational(1, 1000))
    is_undefined = any(is_false(relation, point) for relation in restrictions([*system.f, *system.h]))
    if system.at or system.initial or system.assumptions or is_undefined:
        return plant.near
    readings = (substitute(reading, point) for reading in plant.field.expressions(plant.h))
    return point | dict(zip(plant.outputs, readings, strict=True))


def _positive(plant: Plant, expression: sp.Expr) -> sp.Expr:
    return -expression if value_at(expression, _near(plant)) < 0 else expression


def _logarithm(plant: Plant, kappa: Fraction, output: sp.Symbol) -> Fraction | None:
    """The integral of c D′/D, which is the usual κ."""
    field = plant.field
    with contextlib.suppress(UndecidedError, ZeroDivisionError):
        below = field.ring.polynomial(kappa.denominator)
        factor = kappa * below / field.partial(below, output)
        if output not in field.symbols(factor):
            _, varying = sp.factor_terms(field.expression(below)).as_independent(output, as_Add=False)
            return factor * field.convert(sp.log(_positive(plant, varying)))
    return None


def _elementary(plant: Plant, kappa: Fraction, output: sp.Symbol) -> sp.Expr | None:
    """Where 1/κ is linear in y, ψ is an exponential, a logarithm or a power."""
    field = plant.field
    slope = field.partial(field.one / kappa, output)
    if output in field.symbols(slope):
        return None
    if not slope:
        return sp.exp(field.expression(kappa) * output)
    base, power = field.expression(field.one / (kappa * slope)), field.expression(field.one + field.one / slope)
    if power.is_Integer and power:
        return base**power
    return _positive(plant, base) ** power if power else sp.log(_positive(plant, base))


def _is_hopeless(slope: sp.Expr, output: sp.Symbol) -> bool:
    """Elliptic and exponential integrals, on which sympy would spend all the time that it is given."""
    roots = (part.base for part in slope.atoms(sp.Pow) if not part.exp.is_Integer)
    exponents = (part.args[0] for part in slope.atoms(sp.exp))
    is_elliptic = any(call.has(output) for base in roots for call in base.atoms(sp.sin, sp.cos))
    return is_elliptic or (isinstance(slope, sp.exp) and not all(item.is_polynomial(output) for item in exponents))


def _integral(plant: Plant, integrand: Fraction, output: sp.Symbol) -> Fraction | None:
    with contextlib.suppress(UndecidedError, ZeroDivisionError):
        return within(_SECONDS_TO_INTEGRATE, lambda: antiderivative(plant.field, integrand, output, _near(plant)))
    return None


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


def _plus(vector: VectorField, factor: Fraction, other: VectorField) -> VectorField:
    return vector.beside([a + factor * b for a, b in zip(vector.components, other.components, strict=True)])
