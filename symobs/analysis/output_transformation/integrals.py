"""The integrals that lead from κ = ψ″/ψ′ to ψ, in closed form where they have one."""

from __future__ import annotations

import contextlib

import sympy as sp

from symobs.algebra.domain import Point, restrictions, value_at
from symobs.algebra.integration import antiderivative
from symobs.algebra.ring import Fraction
from symobs.analysis.normal_form.plant import Plant
from symobs.errors import UndecidedError
from symobs.model.functions import substitute
from symobs.model.validation import is_false
from symobs.model.writer import text
from symobs.work import within

_SECONDS_TO_INTEGRATE = 4.0


def integrals(plant: Plant, kappa: Fraction, output: sp.Symbol) -> tuple[Fraction | None, sp.Expr | None]:
    """log ψ′ and ψ, as far as they have closed forms."""
    field = plant.field
    logarithm = _logarithm(plant, kappa, output) or integral(plant, kappa, output)
    if logarithm is None:
        return None, None
    with contextlib.suppress(UndecidedError, ZeroDivisionError):
        if (psi := _elementary(plant, kappa, output)) is not None:
            return logarithm, psi
        formula = sp.expand_power_exp(sp.exp(sp.expand(field.expression(logarithm))))
        slope = field.convert(formula)
        is_right = field.is_zero(field.partial(slope, output) - slope * kappa)
        if is_right and not is_hopeless(formula, output) and (found := integral(plant, slope, output)) is not None:
            return logarithm, field.expression(found)
    return logarithm, None


def point_of_interest(plant: Plant) -> Point:
    """It picks the branches. A model that names no point is taken to live beside the origin, if it is defined there."""
    system = plant.system
    point = plant.near | dict.fromkeys(system.states, sp.Rational(1, 1000))
    is_undefined = any(is_false(relation, point) for relation in restrictions([*system.f, *system.h]))
    if system.at or system.initial or system.assumptions or is_undefined:
        return plant.near
    readings = (substitute(reading, point) for reading in plant.field.expressions(plant.h))
    return point | dict(zip(plant.outputs, readings, strict=True))


def _positive(plant: Plant, expression: sp.Expr) -> sp.Expr:
    return -expression if value_at(expression, point_of_interest(plant)) < 0 else expression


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


def is_hopeless(slope: sp.Expr, output: sp.Symbol) -> bool:
    """Elliptic and exponential integrals, on which sympy would spend all the time that it is given."""
    roots = (part.base for part in slope.atoms(sp.Pow) if not part.exp.is_Integer)
    exponents = (part.args[0] for part in slope.atoms(sp.exp))
    is_elliptic = any(call.has(output) for base in roots for call in base.atoms(sp.sin, sp.cos))
    return is_elliptic or (isinstance(slope, sp.exp) and not all(item.is_polynomial(output) for item in exponents))


def integral(plant: Plant, integrand: Fraction, output: sp.Symbol) -> Fraction | None:
    with contextlib.suppress(UndecidedError, ZeroDivisionError):
        return within(
            _SECONDS_TO_INTEGRATE, lambda: antiderivative(plant.field, integrand, output, point_of_interest(plant))
        )
    return None


def exponential_of_integral(plant: Plant, rate: Fraction, output: sp.Symbol) -> Fraction:
    """A function p with p′ = rate · p. Raises UndecidedError where it has no closed form."""
    field = plant.field
    if field.is_zero(rate):
        return field.one
    logarithm = _logarithm(plant, rate, output) or integral(plant, rate, output)
    if logarithm is not None:
        found = field.convert(sp.expand_power_exp(sp.exp(sp.expand(field.expression(logarithm)))))
        if field.is_zero(field.partial(found, output) - found * rate):
            return found
    raise UndecidedError(f"No closed form was found for the integral of {text(field.expression(rate))}.")
