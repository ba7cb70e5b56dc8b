"""Arguments as integer combinations of a few basic ones, so that sin(2a) and exp(a + b) meet their parts."""

from __future__ import annotations

import math
from collections.abc import Iterable

import sympy as sp


class Lattice:
    """Basic arguments. Any other is written through them when its multiples are at most `largest`."""

    def __init__(self, arguments: Iterable[sp.Expr], largest: int) -> None:
        self._largest = largest
        self._basis: list[sp.Expr] = []
        # Nothing refers to the basis yet, so an element can still be divided to make the multiples whole.
        for argument in sorted(arguments, key=_simplicity):
            multiples = self._rational_multiples(argument)
            if multiples is None:
                self._basis.append(_signed(argument))
            elif all(max(abs(multiple.p), multiple.q) <= largest for multiple in multiples):
                self._basis = [
                    base / multiple.q for base, multiple in zip(self._basis, multiples, strict=True)
                ]

    def split(self, argument: sp.Expr) -> list[tuple[sp.Expr, int]]:
        """Pairs (basic argument, multiple) that sum to the argument."""
        multiples = self._rational_multiples(argument)
        if multiples is not None and all(m.is_Integer and abs(m) <= self._largest for m in multiples):
            return [(base, int(m)) for base, m in zip(self._basis, multiples, strict=True) if m]
        base = _signed(argument)
        if multiples is None:
            self._basis.append(base)
        return [(base, 1 if base == argument else -1)]

    def _rational_multiples(self, argument: sp.Expr) -> list[sp.Rational] | None:
        columns = [_terms(item) for item in (*self._basis, argument)]
        keys = list({key: None for column in columns for key in column})
        table = sp.Matrix(len(keys), len(columns), lambda i, j: columns[j].get(keys[i], 0))
        reduced, pivots = table.rref()
        return None if len(self._basis) in pivots else list(reduced[: len(self._basis), -1])


def _terms(argument: sp.Expr) -> dict[sp.Expr, sp.Rational]:
    return {key: value for key, value in sp.expand(argument).as_coefficients_dict().items() if value}


def _signed(argument: sp.Expr) -> sp.Expr:
    return -argument if argument.could_extract_minus_sign() else argument


def _simplicity(argument: sp.Expr) -> tuple[object, ...]:
    terms = _terms(argument)
    return len(terms), math.fsum(abs(float(value)) for value in terms.values()), sp.default_sort_key(argument)
