"""The functions of the model language."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import sympy as sp

from symobs.model.cases import Case


class Function(NamedTuple):
    build: Callable[..., sp.Expr]
    fewest_arguments: int = 1
    most_arguments: int | None = 1


def real_power(base: sp.Expr, exponent: sp.Expr) -> sp.Expr:
    """base^exponent, where an odd root of a negative number is the real one."""
    if base.is_negative and exponent.is_Rational and exponent.q % 2 == 1:
        return sp.S.NegativeOne**exponent.p * (-base) ** exponent
    if not exponent.is_Integer:
        # sympy would merge (x^(2/3))^(1/2) into x^(1/3), which is negative where x is.
        evens = [
            f for f in sp.Mul.make_args(base) if f.is_Pow and f.exp.is_Rational and f.exp.q > 1 and f.exp.p % 2 == 0
        ]
        base = base.xreplace({factor: with_kept_functions(sp.Abs(factor.base)) ** factor.exp for factor in evens})
    return base**exponent


# The sympy classes that a System may hold, with their names in the model language.
KEPT: dict[type, str] = {
    getattr(sp, name): name.lower()
    for name in (
        *("sin", "cos", "tan", "asin", "acos", "atan", "atan2"),
        *("sinh", "cosh", "tanh", "asinh", "acosh", "atanh"),
        *("exp", "log", "erf", "Abs", "sign", "Min", "Max"),
    )
}

# sympy classes that are written through the kept ones.
REWRITTEN: dict[type, Callable[[sp.Expr], sp.Expr]] = {
    sp.sec: lambda a: 1 / sp.cos(a),
    sp.csc: lambda a: 1 / sp.sin(a),
    sp.cot: lambda a: sp.cos(a) / sp.sin(a),
    sp.sech: lambda a: 1 / sp.cosh(a),
    sp.csch: lambda a: 1 / sp.sinh(a),
    sp.coth: lambda a: sp.cosh(a) / sp.sinh(a),
}

SWITCHING = (sp.Abs, sp.sign, sp.Min, sp.Max)

FUNCTIONS: dict[str, Function] = {
    **{name: Function(kind) for kind, name in KEPT.items()},
    **{kind.__name__: Function(build) for kind, build in REWRITTEN.items()},
    **{f"arc{name}": Function(getattr(sp, f"a{name}")) for name in ("sin", "cos", "tan")},
    "atan2": Function(sp.atan2, 2, 2),
    "min": Function(sp.Min, 2, None),
    "max": Function(sp.Max, 2, None),
    "ln": Function(sp.log),
    "log2": Function(lambda a: sp.log(a, 2)),
    "log10": Function(lambda a: sp.log(a, 10)),
    "sqrt": Function(lambda a: real_power(a, sp.S.Half)),
    "cbrt": Function(lambda a: real_power(a, sp.Rational(1, 3))),
}


def with_kept_functions(expression: sp.Expr) -> sp.Expr:
    """Undo what sympy does unasked: tan(pi/2 - x) becomes cot(x), and abs(exp(x)) becomes exp(re(x))."""
    if not any(isinstance(part, (*REWRITTEN, sp.re, sp.im)) for part in distinct_parts(expression)):
        return expression
    for kind, build in (*REWRITTEN.items(), (sp.re, lambda a: a), (sp.im, lambda a: sp.S.Zero)):
        if expression.has(kind):
            expression = expression.replace(kind, build)
    return expression


def complex_parts(value: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
    """The real and the imaginary part of a + b j, where symbols are real."""
    real, rest = value.as_coeff_Add()
    imaginary, unit = rest.as_coeff_Mul()
    if unit is sp.I or rest == 0:
        return real, imaginary
    value = sp.expand(value)
    return value.coeff(sp.I, 0), value.coeff(sp.I)


def from_parts(real: sp.Expr, imaginary: sp.Expr) -> sp.Expr:
    return real + imaginary * sp.I if imaginary else real


def is_undefined(expression: sp.Expr) -> bool:
    """Whether some part has no finite real value whatever the symbols are, like 1/0 or sqrt(-1)."""
    parts = distinct_parts(expression)
    if parts & {sp.nan, sp.zoo, sp.oo, -sp.oo, sp.I} or any(isinstance(part, sp.AccumBounds) for part in parts):
        return True
    calls = (part for part in parts if isinstance(part, sp.Function | sp.Pow))
    return any(part.is_number and part.is_extended_real is False for part in calls)


def distinct_parts(expression: sp.Basic) -> set[sp.Basic]:
    """Unlike sympy's own walks, this visits a shared part once."""
    pending = list(expression.values()) if isinstance(expression, sp.MatrixBase) else [expression]
    parts = set()
    while pending:
        if (part := pending.pop()) not in parts:
            parts.add(part)
            pending += part.args
    return parts


def substitute(expression: sp.Expr, values: dict[sp.Symbol, sp.Expr]) -> sp.Expr:
    """Replace symbols all at once, keeping odd roots real."""
    if not values or not expression.args:
        return values.get(expression, expression)
    if not any(not power.exp.is_Integer for power in expression.atoms(sp.Pow)):
        try:
            return expression.xreplace(values)
        except (ValueError, TypeError):  # min and max refuse arguments that are not real
            return sp.nan
    arguments = [substitute(argument, values) for argument in expression.args]
    if isinstance(expression, Case):
        return expression.func(*arguments)
    if any(is_undefined(argument) for argument in arguments):
        return sp.nan
    return real_power(*arguments) if expression.is_Pow else expression.func(*arguments)
