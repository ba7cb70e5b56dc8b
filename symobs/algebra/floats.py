"""Products that are written anew for floats: v/|v| as a sign, and the slope of a sigmoid so that it cannot overflow."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable

import sympy as sp

from symobs.model.cases import Patched

_HIGHEST_POWER = 4


def with_each_product(expression: sp.Expr, change: Callable[[sp.Expr], sp.Expr]) -> sp.Expr:
    """With the change made to each product outside the patches."""

    @functools.cache
    def visited(part: sp.Expr) -> sp.Expr:
        if not part.args or isinstance(part, Patched):
            return part
        inner = tuple(map(visited, part.args))
        whole = part if inner == part.args else part.func(*inner)
        return change(whole) if whole.is_Mul else whole

    return visited(expression)


def is_hidden_abs(part: sp.Basic) -> bool:
    """Whether it is sqrt(v²), or one over that."""
    return bool(part.is_Pow and part.exp in (sp.S.Half, -sp.S.Half) and part.base.is_Pow and part.base.exp == 2)


def as_sign(product: sp.Expr) -> tuple[sp.Expr, set[sp.Expr]]:
    """With sign(v) for v/|v| and for |v|/v, which differ from it at v = 0 alone, and the divisors that are gone."""
    for factor in product.args:
        size, power = (factor.base, 2 * factor.exp) if is_hidden_abs(factor) else factor.as_base_exp()
        if (is_hidden_abs(factor) or isinstance(size, sp.Abs)) and power in (1, -1):
            for direction in (1, -1):
                if (partner := (direction * size.args[0]) ** -power) in product.args:
                    rest = sp.Mul(*(other for other in product.args if other not in (factor, partner)))
                    return direction * sp.sign(size.args[0]) * rest, {size if power < 0 else partner.base}
    return product, set()


def with_signs(expression: sp.Expr) -> sp.Expr:
    return with_each_product(expression, lambda product: as_sign(product)[0])


def without_overflow(product: sp.Expr) -> sp.Expr:
    """e^kz/(c + d e^z)^m is ∞/∞ for a large z. So for k ≤ m, k of its quotients become 1/(c e^−z + d)."""
    growths = [factor for factor in product.args if isinstance(factor, sp.exp) and factor.free_symbols]
    for growth, divisor in itertools.product(growths, (factor for factor in product.args if factor.is_Pow)):
        c, term = divisor.base.as_coeff_Add()
        d, inner = term.as_coeff_Mul()
        if c > 0 and d > 0 and isinstance(inner, sp.exp) and divisor.exp.is_Integer:
            for k in range(1, min(-divisor.exp, _HIGHEST_POWER) + 1):
                if growth.args[0] == k * inner.args[0]:
                    rest = sp.Mul(*(factor for factor in product.args if factor not in (growth, divisor)))
                    return rest * divisor.base ** (divisor.exp + k) / (c * sp.exp(-inner.args[0]) + d) ** k
    return product
