"""Arguments as integer combinations of a few basic ones, so that sin(2a) and exp(a + b) meet their parts."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable

import sympy as sp
from flint import fmpq, fmpq_mat

from symobs.algebra.ring import rational


class Lattice:
    """Basic arguments. Any other is written through them when its multiples are at most `largest`."""

    def __init__(self, arguments: Iterable[sp.Expr], largest: int) -> None:
        self._largest = largest
        self._announced = set(arguments)
        self._basis: list[sp.Expr] = []
        # Nothing refers to the basis yet, so an element can still be divided to make the multiples whole.
        for argument in sorted(self._announced, key=_simplicity):
            multiples = _rational_multiples(argument, self._basis)
            if multiples is None:
                self._basis.append(_signed(argument))
            elif all(max(abs(multiple.p), multiple.q) <= largest for multiple in multiples.values()):
                self._basis = [base / multiples.get(base, sp.S.One).q for base in self._basis]

    def split(self, argument: sp.Expr) -> list[tuple[sp.Expr, int]]:
        """Pairs (basic argument, multiple) that sum to the argument."""
        usable = self._basis
        if argument not in self._announced:
            # It comes from a substitution, which must not bring back a symbol that it removed.
            usable = [base for base in usable if base.free_symbols <= argument.free_symbols]
        multiples = _rational_multiples(argument, usable)
        if multiples is not None and all(m.is_Integer and abs(m) <= self._largest for m in multiples.values()):
            return [(base, int(multiple)) for base, multiple in multiples.items()]
        base = _signed(argument)
        if multiples is None:
            self._basis.append(base)
        return [(base, 1 if base == argument else -1)]


def _rational_multiples(argument: sp.Expr, basis: list[sp.Expr]) -> dict[sp.Expr, sp.Rational] | None:
    columns = [_terms(item) for item in (*basis, argument)]
    keys = list({key: None for column in columns for key in column})
    entries = (column.get(key, sp.S.Zero) for key in keys for column in columns)
    reduced, rank = fmpq_mat(len(keys), len(columns), [fmpq(entry.p, entry.q) for entry in entries]).rref()
    rows = {next(place for place, entry in enumerate(row) if entry): row[-1] for row in reduced.tolist()[:rank]}
    if len(basis) in rows:
        return None
    return {basis[pivot]: rational(multiple) for pivot, multiple in rows.items() if multiple}


@functools.lru_cache(maxsize=1024)
def _terms(argument: sp.Expr) -> dict[sp.Expr, sp.Rational]:
    return {key: value for key, value in sp.expand(argument).as_coefficients_dict().items() if value}


def _signed(argument: sp.Expr) -> sp.Expr:
    return -argument if argument.could_extract_minus_sign() else argument


def _simplicity(argument: sp.Expr) -> tuple[object, ...]:
    terms = _terms(argument)
    return len(terms), math.fsum(abs(float(value)) for value in terms.values()), sp.default_sort_key(argument)
