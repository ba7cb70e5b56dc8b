"""The roots of a characteristic polynomial, and whether they decay."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import flint
import sympy as sp

from symobs.algebra import polynomials
from symobs.algebra.domain import Domain
from symobs.algebra.field import Field, Vector
from symobs.algebra.precision import DOUBLE_BITS, working_precision
from symobs.analysis.derivation import Text, say, series
from symobs.analysis.verdict import Answer, Verdict
from symobs.model.functions import substitute
from symobs.model.names import Names
from symobs.model.system import System, all_symbols
from symobs.model.validation import resolved_values

_DIGITS_SHOWN = 6


def pole_variable(system: System) -> sp.Symbol:
    return Names(all_symbols(system)).one("z" if system.is_discrete else "s")


def _masked(work: Callable[[Any], sp.Basic], value: sp.Basic) -> Any:
    """The work on the value with its calls as plain symbols, which sympy's polynomial tools need."""
    calls = (part for part in value.atoms(sp.Function, sp.Pow) if not (part.is_Pow and part.exp.is_Integer))
    masks = {call: sp.Dummy() for call in calls}
    return work(value.xreplace(masks)).xreplace({mask: call for call, mask in masks.items()})


def characteristic(matrix: sp.ImmutableMatrix, variable: sp.Symbol) -> sp.Expr:
    """det(variable I − matrix), in factors."""

    def factored(block: sp.ImmutableMatrix) -> sp.Expr:
        entries = block.to_DM().to_field()
        return sp.factor(sp.Poly(map(entries.domain.to_sympy, entries.charpoly()), variable).as_expr())

    return _masked(factored, matrix) if matrix.rows else sp.S.One


def _factors(polynomial: sp.Expr, variable: sp.Symbol) -> list[tuple[list[sp.Expr], int]]:
    """The coefficients of each monic factor, from the highest down, and its multiplicity."""

    def listed(masked: sp.Expr) -> sp.Tuple:
        powers = (factor.as_base_exp() for factor in sp.Mul.make_args(sp.factor(masked)) if factor.has(variable))
        return sp.Tuple(*((tuple(sp.Poly(base, variable).monic().all_coeffs()), count) for base, count in powers))

    return [(list(coefficients), int(count)) for coefficients, count in _masked(listed, polynomial)]


def roots(polynomial: sp.Expr, variable: sp.Symbol) -> tuple[sp.Expr, ...]:
    """With repeats, as far as they can be written: those of a rational factor above degree 2 as CRootOf."""
    modes = []
    for coefficients, count in _factors(polynomial, variable):
        if len(coefficients) == 2:
            modes += [-coefficients[1]] * count
        elif len(coefficients) == 3:
            root = _either_root(sp.expand(coefficients[1] ** 2 - 4 * coefficients[2]))
            modes += [(side * root - coefficients[1]) / 2 for side in (-1, 1)] * count
        elif all(coefficient.is_Rational for coefficient in coefficients):
            modes += sp.Poly(coefficients, variable).all_roots(radicals=False) * count
    return tuple(modes)


def _either_root(square: sp.Expr) -> sp.Expr:
    """j w rather than sqrt(−w²)."""
    scale, rest = (square if square.is_number else _masked(sp.factor, square)).as_coeff_Mul()
    powers = [factor.as_base_exp() for factor in sp.Mul.make_args(rest)]
    is_square = all(exponent.is_even for _, exponent in powers)
    return (
        sp.sqrt(scale) * sp.Mul(*(base ** (exponent / 2) for base, exponent in powers))
        if is_square
        else sp.sqrt(square)
    )


def root_values(coefficients: Sequence[sp.Expr]) -> list[complex]:
    """With repeats, and right to the last digit for rational coefficients."""
    with working_precision(DOUBLE_BITS):
        exact = [c if c.is_Rational else sp.Rational(c.evalf(60)) for c in reversed(coefficients)]
        found = flint.fmpq_poly([flint.fmpq(c.p, c.q) for c in exact]).complex_roots()
        return [complex(*(0 if 0 in x else float(x) for x in (z.real, z.imag))) for z, n in found for _ in range(n)]


def as_pole(value: complex, digits: int = 15) -> sp.Expr:
    real, imaginary = (sp.Rational(f"{part:.{digits}g}") for part in (value.real, value.imag))
    return real + imaginary * sp.I


def modes_text(polynomial: sp.Expr, variable: sp.Symbol) -> Text:
    """ "the mode at 1", "the modes at -1 and -2", or "the roots of" a factor that cannot be solved."""
    modes: list[sp.Expr | Text] = []
    for coefficients, count in _factors(polynomial, variable):
        factor = _assembled(coefficients, variable)
        if len(coefficients) <= 3:
            modes += roots(factor, variable) * count
        elif all(coefficient.is_number for coefficient in coefficients):
            modes += [say("about ", as_pole(value, _DIGITS_SHOWN)) for value in root_values(coefficients)] * count
        else:
            modes += [say("the roots of ", factor)] * count
    return say("the mode at " if sp.degree(polynomial, variable) == 1 else "the modes at ", series(modes))


def detectability(system: System, polynomial: sp.Expr, variable: sp.Symbol) -> Answer:
    """Whether the unobservable modes, which are the roots of the polynomial, all decay."""
    generic, values = _decay(system, polynomial, variable), resolved_values(system)
    if generic.verdict != "undecided" or not polynomial.has(*values):
        return generic
    special = _decay(system, substitute(polynomial, values), variable)
    return Answer(special.verdict, say("for the given values, ", special.statement))


def _decay(system: System, polynomial: sp.Expr, variable: sp.Symbol) -> Answer:
    lasting, conditions = stability(polynomial, variable, Domain.of(system), system.is_discrete)
    if lasting is not None:
        return Answer("no", say("a root of ", lasting, " is unobservable, and does not decay."))
    if conditions:
        return Answer("undecided", say("the unobservable modes decay exactly when ", series(conditions), "."))
    return Answer(
        "yes", say("every unobservable mode decays." if polynomial.has(variable) else "every mode is observable.")
    )


def stability(
    polynomial: sp.Expr, variable: sp.Symbol, domain: Domain, is_discrete: bool
) -> tuple[sp.Expr | None, list[sp.Rel]]:
    """A factor with a root that does not decay; or None, and the conditions under which all roots decay.

    This is Hurwitz's criterion. The map (1 + s)/(1 − s) takes the left half-plane to the unit disc.
    """
    conditions = []
    for coefficients, _ in _factors(polynomial, variable):
        field = Field(coefficients, domain)
        row = field.vector(coefficients)
        for minor in _hurwitz_minors(field, polynomials.from_the_disc(field, row) if is_discrete else row):
            if domain.sign(minor) == -1 or domain.for_sympy(minor).is_nonpositive:
                return _assembled(coefficients, variable), []
            if domain.sign(minor) != 1:
                conditions.append(sp.Gt(minor, 0, evaluate=False))
    return None, list(dict.fromkeys(conditions))


def _hurwitz_minors(field: Field, coefficients: Vector) -> Iterator[sp.Expr]:
    """The leading coefficient, then each minor from Routh's table, up to the first that is zero."""
    upper, lower, minor = coefficients[::2], coefficients[1::2], field.one
    yield field.expression(upper[0])
    while lower:
        minor *= lower[0]
        yield sp.S.Zero if field.is_zero(minor) else _masked(sp.factor, field.expression(minor))
        share = upper[0] / lower[0]
        upper, lower = lower, [a - share * b for a, b in zip(upper[1:], [*lower[1:], field.zero], strict=False)]


def on_the_boundary(field: Field, coefficients: Vector, is_discrete: bool) -> Verdict:
    """Whether a root lies on the imaginary axis, or on the unit circle, for generic values of the symbols."""
    if is_discrete:
        coefficients = polynomials.from_the_disc(field, coefficients)
    if field.is_zero(coefficients[0]) or field.is_zero(coefficients[-1]):
        return "yes"
    # Such a root is one of p(−s) too, and that common factor is a polynomial in s².
    even = polynomials.common_factor(field, coefficients, polynomials.mirrored(coefficients))[::2]
    count = polynomials.negative_root_count(field, even)
    return "undecided" if count is None else "yes" if count else "no"


def _assembled(coefficients: Sequence[sp.Expr], variable: sp.Symbol) -> sp.Expr:
    return sp.Add(*(c * variable**power for power, c in enumerate(reversed(coefficients))))
