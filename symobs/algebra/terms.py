"""Expressions as sums of terms with rational coefficients. Denominators and the arguments of calls stay as typed."""

from __future__ import annotations

import functools
from collections.abc import Mapping

import sympy as sp

Terms = Mapping[sp.Expr, sp.Rational]

# A product that would give more terms than this is left whole.
_MOST_TERMS = 64


@functools.lru_cache(maxsize=4096)
def terms_of(expression: sp.Expr) -> Terms:
    """The coefficient of each term, with products multiplied out over sums. The constant's term is 1."""
    if expression.is_Add:
        return _collected([pair for part in expression.args for pair in terms_of(part).items()])
    if expression.is_Mul and any(factor.is_Add for factor in expression.args):
        found: Terms = {sp.S.One: sp.S.One}
        for factor in map(terms_of, expression.args):
            found = _collected([(a * b, c * d) for a, c in found.items() for b, d in factor.items()])
            if len(found) > _MOST_TERMS:
                break
        else:
            return found
    return _collected([(expression, sp.S.One)])


def _collected(pairs: list[tuple[sp.Expr, sp.Rational]]) -> Terms:
    found: dict[sp.Expr, sp.Rational] = {}
    for product, weight in pairs:
        number, term = product.as_coeff_Mul(rational=True)
        found[term] = found.get(term, sp.S.Zero) + number * weight
    return {term: weight for term, weight in found.items() if weight}
