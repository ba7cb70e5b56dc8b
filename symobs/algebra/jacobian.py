"""Jacobians in the shape in which the formulas were typed, for numeric work. Nothing is expanded."""

from __future__ import annotations

from collections.abc import Sequence

import sympy as sp


def jacobian(
    expressions: Sequence[sp.Expr], variables: Sequence[sp.Symbol], with_jumps: bool = False
) -> sp.ImmutableMatrix:
    """All symbols are real. A corner has the mean of its two slopes.

    A step such as sign(x) has the slope 0, or `with_jumps` the slope 2 DiracDelta(x).
    """
    slopes: dict[sp.Expr, dict[sp.Symbol, sp.Expr]] = {variable: {variable: sp.S.One} for variable in variables}

    def gradient(expression: sp.Expr) -> dict[sp.Symbol, sp.Expr]:
        if expression not in slopes:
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
