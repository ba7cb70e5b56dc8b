"""The sums that a model names with `let`. sympy merges them into other sums, and numeric code parts them again.

With a = p − q and b = r − s, floats keep a − b consistent with a and b only if it is computed from those two.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable

import sympy as sp

Terms = dict[sp.Expr, sp.Expr]


class Group(sp.Function):
    """A sum that is worked out by itself."""

    @classmethod
    def eval(cls, total: sp.Expr) -> sp.Expr | None:
        return None if total.is_Add else total

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return sp.S.One


def regrouping(sums: Iterable[sp.Expr]) -> Callable[[sp.Expr], sp.Expr]:
    """A function that rewrites an expression, with a Group for each multiple of one of these sums that it holds."""
    distinct = sorted({total for total in sums if total.is_Add}, key=lambda s: (-len(s.args), sp.default_sort_key(s)))
    if not distinct:
        return lambda expression: expression
    terms_of, starting_with = list(map(_terms, distinct)), dict[sp.Expr, list[int]]()
    for place, terms in enumerate(terms_of):
        starting_with.setdefault(next(term for term in terms if term != 1), []).append(place)

    def parted(total: sp.Expr, first: int) -> sp.Expr:
        terms, groups = _terms(total), []
        for place in sorted(place for term in terms for place in starting_with.get(term, ()) if place >= first):
            ratios = [terms.get(term, 0) / weight for term, weight in terms_of[place].items()]
            # The least ratio leaves a rest with the terms' own signs, so nothing new can cancel.
            if all(ratio * ratios[0] > 0 for ratio in ratios):
                share = min(ratios, key=abs)
                terms |= {term: terms[term] - share * weight for term, weight in terms_of[place].items()}
                groups.append(share * Group(parted(distinct[place], place + 1)))
        return sp.Add(*groups, *(weight * regrouped(term) for term, weight in terms.items()))

    @functools.cache
    def regrouped(part: sp.Expr) -> sp.Expr:
        if not part.args or isinstance(part, Group):
            return part
        if part.is_Add:
            return parted(part, 0)
        inner = tuple(map(regrouped, part.args))
        return part if inner == part.args else part.func(*inner)

    return regrouped


def _terms(total: sp.Expr) -> Terms:
    return {term: weight for weight, term in (item.as_coeff_Mul() for item in total.args)}
