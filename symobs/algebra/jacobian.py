"""Jacobians in the shape in which the formulas were typed, for numeric work. Nothing is expanded."""

from __future__ import annotations

from collections.abc import Sequence

import sympy as sp

from symobs.model.cases import Case, Patched


def jacobian(
    expressions: Sequence[sp.Expr], variables: Sequence[sp.Symbol], with_jumps: bool = False
) -> sp.ImmutableMatrix:
    """All symbols are real. A corner has the mean of its two slopes.

    A step such as sign(x) has the slope 0, or `with_jumps` the slope 2 DiracDelta(x).
    """
    slopes: dict[sp.Expr, dict[sp.Symbol, sp.Expr]] = {variable: {variable: sp.S.One} for variable in variables}

    def gradient(expression: sp.Expr) -> dict[sp.Symbol, sp.Expr]:
        if expression not in slopes and isinstance(expression, Case):
            slopes[expression] = _by_cases(expression, *map(gradient, expression.args), with_jumps=with_jumps)
        elif expression not in slopes:
            terms: dict[sp.Symbol, list[sp.Expr]] = {}
            for place, argument in enumerate(expression.args):
                if inner := gradient(argument):
                    is_jump = with_jumps and isinstance(expression, sp.sign)
                    outer = 2 * sp.DiracDelta(argument) if is_jump else _partial(expression, place)
                    for variable, slope in inner.items():
                        terms.setdefault(variable, []).append(outer * slope)
            slopes[expression] = {variable: sp.Add(*parts) for variable, parts in terms.items()}
        return slopes[expression]

    entries = [gradient(expression).get(variable, sp.S.Zero) for expression in expressions for variable in variables]
    return sp.ImmutableMatrix(len(expressions), len(variables), entries)


def _by_cases(case: Case, *gradients: dict[sp.Symbol, sp.Expr], with_jumps: bool) -> dict[sp.Symbol, sp.Expr]:
    """The slopes stay inside their branches, since one that is not taken may have no value."""
    (gap, taken, otherwise), (of_gap, of_taken, of_otherwise) = case.args, gradients
    jump = (taken - otherwise) * sp.DiracDelta(gap) if with_jumps else sp.S.Zero
    return {
        name: case.func(gap, of_taken.get(name, 0), of_otherwise.get(name, 0)) + jump * of_gap.get(name, 0)
        for name in {**of_gap, **of_taken, **of_otherwise}
    }


def with_flat_tips(slopes: sp.ImmutableMatrix) -> sp.ImmutableMatrix:
    """A Jacobian in which sqrt(p² + q²) and sqrt(max(h, 0)) have the slope 0 where they vanish, as abs has."""

    def ends_at_zero(base: sp.Expr) -> bool:
        base = base.as_coeff_Mul()[1]
        return isinstance(base, sp.Abs) or (isinstance(base, sp.Max) and 0 in base.args) or is_sum_of_squares(base)

    tips = (part for part in slopes.atoms(sp.Pow) if part.exp == -sp.S.Half and ends_at_zero(part.base))
    return slopes.xreplace({part: Patched(part.base, part, 0) for part in tips})


def is_sum_of_squares(expression: sp.Expr) -> bool:
    terms = [term.as_coeff_Mul() for term in sp.Add.make_args(expression)]
    return all(weight > 0 and all(f.is_Pow and f.exp.is_even for f in sp.Mul.make_args(rest)) for weight, rest in terms)


def _partial(expression: sp.Expr, place: int) -> sp.Expr:
    own, others = expression.args[place], (*expression.args[:place], *expression.args[place + 1 :])
    if expression.is_Add:
        return sp.S.One
    if expression.is_Mul:
        return sp.Mul(*others)
    if expression.is_Pow:
        base, exponent = expression.args
        return expression * sp.log(base) if place else exponent * base ** (exponent - 1)
    if isinstance(expression, sp.sign):
        return sp.S.Zero
    if isinstance(expression, sp.Abs):
        return sp.sign(own, evaluate=False)
    if isinstance(expression, sp.Min | sp.Max):
        lead = (own - expression.func(*others)) * (1 if isinstance(expression, sp.Max) else -1)
        return (1 + sp.sign(lead, evaluate=False)) / 2
    return expression.fdiff(place + 1)
