"""Proving that inequalities contradict each other, by Fourier–Motzkin elimination."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterable

import sympy as sp

_MOST_ROWS = 300

# Σ coefficient · term > 0, or ≥ 0 where the flag is False.
Row = tuple[dict[sp.Expr, sp.Rational], bool]


def are_contradictory(relations: Iterable[sp.Rel]) -> bool:
    """True is a proof. Each term that is not linear counts as a free variable, so False is not."""
    rows = [_row(item) for item in relations if item.rel_op != "!="]
    for term in sorted({term for row, _ in rows for term in row} - {sp.S.One}, key=sp.default_sort_key):
        above, below = ([row for row in rows if side * row[0].get(term, 0) > 0] for side in (1, -1))
        rows = [row for row in rows if term not in row[0]]
        rows += [_without(term, *pair) for pair in itertools.islice(itertools.product(above, below), _MOST_ROWS)]
    return any(row.get(sp.S.One, 0) < 0 or (is_strict and not row) for row, is_strict in rows)


@functools.lru_cache(maxsize=1024)
def _row(item: sp.Rel) -> Row:
    return {
        term: c for term, c in sp.expand(item.gts - item.lts).as_coefficients_dict().items() if c
    }, item.rel_op in "<>"


def _without(term: sp.Expr, above: Row, below: Row) -> Row:
    (a, first_is_strict), (b, second_is_strict) = above, below
    total = {key: a.get(key, 0) / a[term] - b.get(key, 0) / b[term] for key in a.keys() | b.keys()}
    return {key: value for key, value in total.items() if value}, first_is_strict or second_is_strict
