"""Laurent series of an expression in one symbol, with the other symbols kept in the coefficients."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable
from typing import NamedTuple

import sympy as sp

from symobs.model.functions import is_undefined

# Of all the coefficients together, which bounds the time to a second or two.
_MOST_TERMS = 5000
_LATE, _HIGHEST_PRODUCT = 3, 4
# A sum of long floats that has lost all but this share of its terms is zero.
_DIGITS, _CANCELLED = 100, 1e-70
# Each function with the one that is its slope, and the sign of its own second derivative.
_WAVES = {
    sp.exp: (sp.exp, 1),
    sp.sin: (sp.cos, -1),
    sp.cos: (lambda a: -sp.sin(a), -1),
    sp.sinh: (sp.cosh, 1),
    sp.cosh: (sp.sinh, 1),
}
_QUOTIENTS = {sp.tan: (sp.sin, sp.cos), sp.tanh: (sp.sinh, sp.cosh)}
_INTEGRALS = (sp.log, sp.asin, sp.acos, sp.atan, sp.asinh, sp.acosh, sp.atanh, sp.erf)


class NoSeries(Exception):
    """The expression has no such series, or its coefficients grow too long."""


class Laurent(NamedTuple):
    """Σ coefficients[k] u^(low + k). The terms after those are unknown."""

    low: int
    coefficients: list[sp.Expr]

    @property
    def end(self) -> int:
        return self.low + len(self.coefficients)

    def at(self, power: int) -> sp.Expr:
        return self.coefficients[power - self.low] if power >= self.low else sp.S.Zero


class Expansion:
    """Series in `u` of up to `length` terms.

    `scales` collects pairs (c, k). The series converge quickly while each |c u^k| is well below 1.
    """

    def __init__(self, u: sp.Symbol, length: int, is_numeric: bool = False) -> None:
        """With `is_numeric`, for a formula in u alone, irrational numbers become long floats, which is far quicker."""
        self._is_numeric = is_numeric
        self._u, self._length, self.scales = u, length, set[tuple[sp.Expr, int]]()
        self.of, self._work = functools.cache(self._series), 0

    def _series(self, part: sp.Expr) -> Laurent:
        if part == self._u or not part.has(self._u):
            first = sp.S.One if part == self._u else self._number(part)
            return Laurent(int(part == self._u), [first, *[sp.S.Zero] * (self._length - 1)])
        if part.is_Add:
            terms = list(map(self.of, part.args))
            powers = range(min(term.low for term in terms), min(term.end for term in terms))
            total = _stripped(powers.start, [self._total(term.at(k) for term in terms) for k in powers])
            # A term that begins late is cut short, or left out altogether.
            late = (term for term in terms if term.low - total.low >= _LATE)
            self.scales.update((term.coefficients[0] / total.coefficients[0], term.low - total.low) for term in late)
            return total
        if part.is_Mul or (part.is_Pow and part.exp.is_Integer and 0 < part.exp <= _HIGHEST_PRODUCT):
            return functools.reduce(self._product, map(self.of, part.args if part.is_Mul else [part.base] * part.exp))
        if part.is_Pow and part.exp.has(self._u):
            return self.of(sp.exp(part.exp * sp.log(part.base), evaluate=False))
        if part.is_Pow:
            return self._power(self.of(part.base), part.exp)
        if type(part) in _QUOTIENTS:
            above, below = (self.of(wave(part.args[0])) for wave in _QUOTIENTS[type(part)])
            return self._product(above, self._power(below, sp.S.NegativeOne))
        if type(part) not in _WAVES and not isinstance(part, _INTEGRALS):
            raise NoSeries
        if (argument := self.of(part.args[0])).low < 0:
            raise NoSeries
        return self._function(part, [argument.at(k) for k in range(argument.end)])

    def _number(self, value: sp.Expr) -> sp.Expr:
        return value.evalf(_DIGITS) if self._is_numeric and not value.is_Rational else value

    def _total(self, terms: Iterable[sp.Expr]) -> sp.Expr:
        total = sp.Add(*(terms := list(terms)))
        if total.is_Float:
            return total if abs(total) > _CANCELLED * max(map(abs, terms)) else sp.S.Zero
        if not total.is_Rational:
            self._work += _expanded_terms(total)
            if self._work > _MOST_TERMS:
                raise NoSeries
            total = sp.expand(total, power_base=False, log=False)
        return total

    def _product(self, left: Laurent, right: Laurent) -> Laurent:
        a, b = left.coefficients, right.coefficients
        terms = [self._total(a[j] * b[k - j] for j in range(k + 1) if a[j] != 0) for k in range(min(len(a), len(b)))]
        return Laurent(left.low + right.low, terms)

    def _note_scales(self, ratios: list[sp.Expr]) -> None:
        """The first two, and each later one that is a number or brings a new symbol."""
        seen: set[sp.Symbol] = set()
        for place, (k, ratio) in enumerate((k, ratio) for k, ratio in enumerate(ratios) if k and ratio != 0):
            if place < 2 or ratio.is_number or not ratio.free_symbols <= seen:
                self.scales.add((ratio, k))
            seen |= ratio.free_symbols

    def _power(self, base: Laurent, exponent: sp.Expr) -> Laurent:
        """w = b^e obeys b w' = e b' w."""
        if not (base.low * exponent).is_Integer or (base.low and not exponent.is_Integer and not self._u.is_positive):
            raise NoSeries
        b = [self._total([entry / base.coefficients[0]]) for entry in base.coefficients]
        self._note_scales(b)
        if not (exponent.is_number and abs(exponent) <= 2):
            self._note_scales([exponent * entry for entry in b])
        w = [self._number(base.coefficients[0] ** exponent)]
        for k in range(1, len(b)):
            w.append(self._total((exponent * j - k + j) * b[j] * w[k - j] / k for j in range(1, k + 1)))
        return Laurent(int(base.low * exponent), w)

    def _function(self, call: sp.Expr, a: list[sp.Expr]) -> Laurent:
        """w = F(a) obeys w' = F'(a) a'."""

        def integrated(slope: list[sp.Expr], k: int) -> sp.Expr:
            return self._total(j * a[j] * slope[k - j] / k for j in range(1, k + 1) if a[j] != 0)

        w = [self._number(call.func(a[0]))]
        if is_undefined(w[0]):
            raise NoSeries
        if type(call) in _WAVES:
            self._note_scales(a)
            partner, sign = _WAVES[type(call)]
            slope = [self._number(partner(a[0]))]
            for k in range(1, len(a)):
                w.append(integrated(slope, k))
                slope.append(sign * integrated(w, k))
            return _stripped(0, w)
        if (derivative := self.of(call.fdiff())).low < 0:
            raise NoSeries
        slope = [derivative.at(k) for k in range(derivative.end)]
        return _stripped(0, w + [integrated(slope, k) for k in range(1, min(len(a), len(slope)))])


def _expanded_terms(part: sp.Expr) -> int:
    """A bound on the terms that it has once it is multiplied out."""
    if part.is_Pow and part.exp.is_Integer:
        count, power = _expanded_terms(part.base), abs(int(part.exp))
        return math.comb(count + power - 1, power)
    if part.is_Add or part.is_Mul:
        return int((sum if part.is_Add else math.prod)(map(_expanded_terms, part.args)))
    return 1


def _stripped(low: int, coefficients: list[sp.Expr]) -> Laurent:
    """The series from its first term that is not zero."""
    for k, entry in enumerate(coefficients):
        if entry != 0 and (not entry.is_Add or sp.cancel(entry) != 0):
            return Laurent(low + k, coefficients[k:])
    raise NoSeries
