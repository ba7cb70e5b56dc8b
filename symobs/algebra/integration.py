"""Antiderivatives and potentials in closed form, each checked by differentiating it."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import sympy as sp
from sympy.integrals.manualintegrate import manualintegrate

from symobs.algebra.domain import Point, value_at
from symobs.algebra.field import Field, Vector
from symobs.algebra.ring import Fraction
from symobs.errors import UndecidedError
from symobs.model.functions import is_undefined
from symobs.model.writer import text
from symobs.work import within_calls

_SECONDS_PER_METHOD = 4.0


def potential(field: Field, form: Vector, symbols: Sequence[sp.Symbol], near: Point) -> Fraction:
    """A function whose gradient is the closed one-form. It is real at the point `near`, where that is given."""
    total = field.zero
    for entry, symbol in zip(form, symbols, strict=True):
        total += antiderivative(field, entry - field.partial(total, symbol), symbol, near)
    if not field.all_zero(a - b for a, b in zip(field.gradient(total, symbols), form, strict=True)):
        raise UndecidedError("The integrals of a closed one-form could not be joined into one function.")
    return total


def antiderivative(field: Field, integrand: Fraction, symbol: sp.Symbol, near: Point) -> Fraction:
    if not integrand:
        return field.zero
    index, ring = field.index(symbol), field.ring
    varying = [i for i in integrand.generators if i != index and symbol in field.generators[i].symbols]
    signs = [i for i in varying if isinstance(field.generators[i].expression, sp.sign)]
    if len(signs) == len(varying) and index not in ring.degrees(integrand.denominator):
        coefficients = enumerate(ring.coefficients(integrand.numerator, index), start=1)
        above = ring.total(c * ring.generator(index) ** k * ring.constant(1, k) for k, c in coefficients)
        found = above / ring.polynomial(integrand.denominator)
    else:
        found = _by_sympy(field, integrand, symbol, near)
    for sign in signs:
        found = _without_jump(field, found, sign, symbol)
    return found


def jump(field: Field, function: Fraction, sign: int, symbol: sp.Symbol) -> Fraction | None:
    """The step in the function where the generator `sign` switches, if that place can be solved for `symbol`."""
    argument = field.generators[sign].slopes[0][0]
    slope = field.partial(argument, symbol)
    if not slope or symbol in field.symbols(slope):
        return None
    ring, place = field.ring, {symbol: field.convert(symbol) - argument / slope}
    try:
        above, below = (
            ring.compose(function.numerator, {sign: side}) / ring.compose(function.denominator, {sign: side})
            for side in (field.one, -field.one)
        )
        return field.substitute(above - below, place)
    except ZeroDivisionError:
        return None


def _without_jump(field: Field, function: Fraction, sign: int, symbol: sp.Symbol) -> Fraction:
    step = jump(field, function, sign, symbol)
    return function - step * field.ring.generator(sign) * field.ring.constant(1, 2) if step else function


def _by_sympy(field: Field, integrand: Fraction, symbol: sp.Symbol, near: Point) -> Fraction:
    domain, expression = field.domain, field.expression(integrand)
    constants = {sign: sp.Dummy(real=True) for sign in expression.atoms(sp.sign)}
    problem, variable = domain.for_sympy(expression.xreplace(constants)), domain.for_sympy(symbol)
    # sympy drops the arctangent of ∫ dx/(x² + a) for an a of unknown sign, so try with the signs at the point.
    signed = {
        s: sp.Dummy(positive=True) * (-1 if near.get(domain.from_sympy(s), sp.S.One).is_negative else 1)
        for s in problem.free_symbols - {variable}
    }
    unsigned = {abs(value): key * sp.sign(value) for key, value in signed.items()}
    methods: tuple[Callable[[], sp.Expr], ...] = (
        lambda: sp.integrate(problem, variable, conds="none", meijerg=False),
        lambda: sp.integrate(problem.xreplace(signed), variable, conds="none").xreplace(unsigned),
        lambda: manualintegrate(problem, variable),
    )
    for method in methods:
        try:
            answer = within_calls(_SECONDS_PER_METHOD, method)
        except Exception:  # sympy's integrators give up with errors of many kinds
            continue
        if answer is None:
            continue
        # A floor only joins the branches of an arctangent, and the region will stop at their ends.
        answer = answer.replace(sp.Piecewise, lambda *pieces: pieces[0][0]).replace(sp.floor, lambda _: 0)
        answer = domain.from_sympy(answer).xreplace({dummy: sign for sign, dummy in constants.items()})
        answer = _with_real_logarithms(field, answer, near)
        try:
            if not is_undefined(answer):
                found = field.convert(answer)
                if field.is_zero(field.partial(found, symbol) - integrand):
                    return found
        except (UndecidedError, ZeroDivisionError):
            continue
    raise UndecidedError(f"No closed form was found for the integral of {text(expression)} over {symbol}.")


def _with_real_logarithms(field: Field, expression: sp.Expr, near: Point) -> sp.Expr:
    """log(a) and log(-a) have one derivative. Take the one that is real on the domain, or at the point."""
    point = next(field.domain.points(sorted(expression.free_symbols, key=str), given=near), near)

    def real(argument: sp.Expr) -> sp.Expr:
        if isinstance(argument - 1, sp.tanh):  # 1 + tanh(a) rounds to zero for a below -19
            return (argument - 1).args[0] - sp.log(sp.cosh(*(argument - 1).args))
        sign = field.domain.sign(argument) or (-1 if value_at(argument, point) < 0 else 1)
        return sp.log(sign * argument)

    return expression.replace(sp.log, real)
