"""Where the symbols live: the user's assumptions, sample points, and where expressions are defined."""

from __future__ import annotations

import functools
import math
import random
from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from symobs.algebra.balls import Enclosure
from symobs.algebra.inequalities import are_contradictory
from symobs.algebra.precision import working_precision
from symobs.errors import InputError, UndecidedError
from symobs.model.cases import Case, Table
from symobs.model.functions import substitute, with_kept_functions
from symobs.model.system import System
from symobs.model.validation import is_false
from symobs.threads import cached_property
from symobs.work import count

Point = dict[sp.Symbol, sp.Expr]
Interval = tuple[float, float]

_MOST_TERMS_SIGNED, _WORK_OF_A_POINT = 60, 2e-4
_MOST_REGIONS = 64
_SCALES = (1, sp.Rational(1, 5), 5, 20, sp.Rational(1, 100), 100, 10_000)


class Domain:
    """The real points at which the assumptions hold. Some of the samples lie close to the point `near`."""

    def __init__(self, assumptions: Iterable[sp.Rel] = (), near: Mapping[sp.Symbol, sp.Expr] | None = None) -> None:
        self.assumptions = tuple(assumptions)
        self._near = {symbol: value for symbol, value in (near or {}).items() if value.is_number}
        self._stand_ins: dict[sp.Symbol, sp.Dummy] = {}

    @staticmethod
    def of(system: System) -> Domain:
        if are_contradictory(system.assumptions):
            raise InputError("The assumptions contradict each other. Correct the 'assume' lines.")
        return Domain(system.assumptions, system.at)

    @cached_property
    def _bounds(self) -> dict[sp.Symbol, tuple[sp.Expr, sp.Expr]]:
        """The bounds on single symbols among the assumptions."""
        bounds: dict[sp.Symbol, tuple[sp.Expr, sp.Expr]] = {}
        for relation in self.assumptions:
            gap = positive_side(relation)
            if gap is None or len(gap.free_symbols) != 1:
                continue
            (symbol,) = gap.free_symbols
            slope = gap.diff(symbol)
            if slope.is_number and slope != 0:
                low, high = bounds.get(symbol, (-sp.oo, sp.oo))
                edge = -gap.subs(symbol, 0) / slope
                bounds[symbol] = (max(low, edge), high) if slope > 0 else (low, min(high, edge))
        return bounds

    def _stand_in(self, symbol: sp.Symbol) -> sp.Dummy:
        if symbol not in self._stand_ins:
            low, high = self._bounds.get(symbol, (-sp.oo, sp.oo))
            facts = {"nonnegative": low >= 0, "nonpositive": low < 0 and high <= 0, "real": True}
            facts["nonzero"] = any(is_false(r, {symbol: sp.S.Zero}) for r in self.assumptions if r.has(symbol))
            self._stand_ins[symbol] = _dummy(symbol, tuple(fact for fact in facts if facts[fact]))
        return self._stand_ins[symbol]

    def for_sympy(self, expression: sp.Expr) -> sp.Expr:
        """The expression in stand-in symbols, which sympy knows to be real and of the assumed sign."""
        return expression.xreplace({symbol: self._stand_in(symbol) for symbol in expression.free_symbols})

    def from_sympy(self, expression: sp.Expr) -> sp.Expr:
        originals = {stand_in: symbol for symbol, stand_in in self._stand_ins.items()}
        return with_kept_functions(expression.xreplace(originals))

    def sign(self, expression: sp.Expr) -> int | None:
        """1 or -1 where the expression is seen to have that sign wherever it is defined, else None."""
        for sign in (1, -1):
            if self._is_positive(sign * expression):
                return sign
        return None

    def weak_sign(self, expression: sp.Expr) -> int | None:
        """1 or -1 where the expression is seen to have that sign wherever it is defined and not zero, else None."""
        return self.sign(expression) or next((s for s in (1, -1) if self._is_nonnegative(s * expression)), None)

    def _is_nonnegative(self, expression: sp.Expr) -> bool:
        """It also sees sums such as r (a² − 2a + 1) + q, whose squares show once the signed symbols are collected."""
        known = self.for_sympy(expression)
        if known.is_nonnegative:
            return True
        signed = sorted((symbol for symbol in known.free_symbols if symbol.is_nonnegative), key=str)
        if not signed or len(known.args) > _MOST_TERMS_SIGNED or not known.is_polynomial():
            return False
        return all(sp.factor(coefficient).is_nonnegative for coefficient in sp.Poly(known, *signed).coeffs())

    def _is_positive(self, expression: sp.Expr) -> bool:
        if len(expression.args) > _MOST_TERMS_SIGNED or (expression.is_Symbol and not self.assumptions):
            return False
        if self._range(expression)[0] > 0:
            return True
        for relation in self.assumptions:
            if relation.rel_op in "<>" and (expression / positive_side(relation)).cancel().is_positive:
                return True
        related = any(relation.has(*expression.free_symbols) for relation in self.assumptions)
        if related and are_contradictory([*self.assumptions, sp.Le(expression, 0, evaluate=False)]):
            return True
        if len(expression.free_symbols) == 1 and not expression.atoms(sp.Function) and expression.is_polynomial():
            polynomial = sp.Poly(expression)
            if len(polynomial.gens) == 1 and polynomial.eval(0) > 0 and polynomial.count_roots() == 0:
                return True
        return bool(self.for_sympy(expression).is_positive)

    def _range(self, expression: sp.Expr) -> Interval:
        """Bounds on the values, widened for rounding."""
        if expression.is_Rational and abs(expression) < 10**100:
            return _widened(float(expression), float(expression))
        if expression.is_Symbol:
            low, high = self._bounds.get(expression, (-sp.oo, sp.oo))
            return _widened(float(low), float(high))
        if isinstance(expression, sp.sin | sp.cos | sp.tanh | sp.erf | sp.sign):
            return -1.0, 1.0
        if isinstance(expression, sp.exp | sp.cosh | sp.Abs):
            return (1.0 if isinstance(expression, sp.cosh) else 0.0), math.inf
        if expression.is_Pow and expression.exp.is_Integer and expression.exp > 0:
            factor = self._range(expression.base)
            low, high = _product([factor] * int(expression.exp))
            return (max(low, 0.0) if expression.exp.is_even else low), high
        if expression.is_Mul:
            return _product([self._range(factor) for factor in expression.args])
        if expression.is_Add:
            lows, highs = zip(*map(self._range, expression.args), strict=True)
            return _widened(sum(lows), sum(highs))
        return -math.inf, math.inf

    def within(self, expressions: Iterable[sp.Expr]) -> Domain:
        """The part on which the expressions are real."""
        bounds = (relation for relation in restrictions(expressions) if relation.rel_op != "!=")
        return Domain((*self.assumptions, *bounds), self._near)

    def regions(self, signs: Sequence[sp.Expr]) -> list[Point]:
        """Each choice of 1 or −1 for the calls of sign, less those that are proved to have no point."""
        return list(map(dict, _regions(self.assumptions, tuple(signs))))

    def implies(self, relation: sp.Rel) -> bool:
        """Whether `a > 0` or `a != 0` is seen to hold throughout."""
        gap = relation.lhs - relation.rhs
        if relation.rel_op == "!=":
            assumed = (item.lhs - item.rhs for item in self.assumptions if item.rel_op == "!=")
            return self.sign(gap) is not None or any(other in (gap, -gap) for other in assumed)
        return self.sign(positive_side(relation)) == 1

    def allows(self, point: Mapping[sp.Symbol, sp.Expr]) -> bool:
        return not any(is_false(relation, point) for relation in self.assumptions)

    def points(
        self, symbols: Sequence[sp.Symbol], given: Point | None = None, seed: int = 0, tries: int = 400
    ) -> Iterator[Point]:
        """Rational points that meet the assumptions, the same on every run. `given` fixes some symbols."""
        generator = random.Random(seed)
        assumed = sorted({symbol for item in self.assumptions for symbol in item.free_symbols}, key=str)
        for number in range(tries):
            count(_WORK_OF_A_POINT)
            point = dict(given or {})
            for symbol in dict.fromkeys((*symbols, *assumed)):
                if symbol not in point:
                    point[symbol] = self._sample(symbol, number, generator)
            if self.allows(point):
                yield point

    def _sample(self, symbol: sp.Symbol, number: int, generator: random.Random) -> sp.Expr:
        """Early points are of size 1 and every other one is positive, as most roots and logarithms need."""
        share = sp.Rational(generator.randrange(1000, 9000), 9973)
        if symbol in self._near and number % 8 == 2:
            return sp.Rational(self._near[symbol].n(20)) + (share - sp.S.Half) / 100
        size = 2 * share * (1 if number < 3 else generator.choice(_SCALES))
        low, high = self._bounds.get(symbol, (-sp.oo, sp.oo))
        low, high = (edge if edge.is_Rational or edge.is_infinite else sp.Rational(edge.n(20)) for edge in (low, high))
        if low.is_finite and high.is_finite:
            return low + share * (high - low)
        if low.is_finite or high.is_finite:
            return low + size if low.is_finite else high - size
        return size if number % 2 == 0 else size * generator.choice((-1, 1) if number > 1 else (-1,))


@functools.lru_cache(maxsize=1024)
def _regions(assumptions: tuple[sp.Rel, ...], signs: tuple[sp.Expr, ...]) -> list[Point]:
    """The knots of a table are many switches that make few regions, so the empty ones go after each switch."""

    def is_empty(region: Point) -> bool:
        sides = (sp.Gt(side * sign.args[0].xreplace(region), 0, evaluate=False) for sign, side in region.items())
        return are_contradictory([*assumptions, *sides])

    if not signs:
        return [{}]
    earlier = _regions(assumptions, signs[:-1]) if len(signs) <= _MOST_REGIONS else []
    found = [new for old in earlier for side in (1, -1) if not is_empty(new := old | {signs[-1]: sp.Integer(side)})]
    if max(len(found), len(signs)) > _MOST_REGIONS:
        raise UndecidedError(
            f"abs, sign, min, max, piecewise or interp1 switch in more than {_MOST_REGIONS} ways. "
            "Choose their sides with 'assume'."
        )
    return found


@functools.lru_cache(maxsize=4096)
def _dummy(symbol: sp.Symbol, facts: tuple[str, ...]) -> sp.Dummy:
    """The same one for every domain, so that sympy's cache serves them all."""
    return sp.Dummy(symbol.name, **dict.fromkeys(facts, True))


def positive_side(relation: sp.Rel) -> sp.Expr | None:
    """The expression that an inequality says is positive, or at least zero."""
    return None if relation.rel_op == "!=" else relation.gts - relation.lts


def restrictions(expressions: Iterable[sp.Expr], smooth: bool = False) -> list[sp.Rel]:
    """The open conditions under which the expressions are defined; with `smooth`, also differentiable.

    The branches of a case add none, since each counts only where it is taken.
    """
    found: list[sp.Rel] = []
    for part in _always_needed(expressions):
        argument = part.args[0]
        if part.is_Pow and not (part.exp.is_Integer and part.exp > 0):
            if not part.exp.is_Rational or part.exp.q % 2 == 0:
                found.append(sp.Gt(argument, 0, evaluate=False))
            elif part.exp < 0 or (smooth and part.exp < 1):
                found.append(nonzero(argument))
        elif isinstance(part, sp.log | sp.acosh):
            found.append(sp.Gt(argument, 0 if isinstance(part, sp.log) else 1, evaluate=False))
        elif isinstance(part, sp.asin | sp.acos | sp.atanh):
            found.append(sp.Gt(1 - argument**2, 0, evaluate=False))
        elif isinstance(part, sp.tan):
            found.append(nonzero(sp.cos(argument)))
        elif isinstance(part, sp.atan2):
            found.append(nonzero(argument**2 + part.args[1] ** 2))
    return sorted({relation for relation in found if relation.free_symbols}, key=sp.default_sort_key)


def _always_needed(expressions: Iterable[sp.Expr]) -> Iterator[sp.Expr]:
    """Each power and call outside the branches of the cases."""
    pending, seen = list(expressions), set()
    while pending:
        if (part := pending.pop()).args and part not in seen:
            seen.add(part)
            pending += part.args[:1] if isinstance(part, Case) else part.args
            if isinstance(part, sp.Pow | sp.Function):
                yield part


def switches(expressions: Iterable[sp.Expr]) -> list[sp.Expr]:
    """The expressions at whose zeros an abs, sign, min, max, case or table changes its formula."""
    found = set()
    for expression in expressions:
        for part in expression.atoms(sp.Abs, sp.sign, sp.Min, sp.Max, Case, Table):
            first, *others = part.args
            if isinstance(part, Table):
                found.update(part.gaps())
            else:
                found.add(first - part.func(*others) if isinstance(part, sp.Min | sp.Max) else first)
    return sorted(found, key=sp.default_sort_key)


def nonzero(expression: sp.Expr) -> sp.Rel:
    return sp.Ne(expression, 0, evaluate=False)


def value_at(expression: sp.Expr, point: Point) -> float:
    """The value as a float, or NaN where there is no real one."""
    if expression.is_Rational and abs(expression.p).bit_length() - expression.q.bit_length() < 1000:
        return float(expression.p / expression.q)
    for bits in (128, 1024):  # far quicker than sympy, where it is conclusive
        with working_precision(bits):
            ball = Enclosure({s: point[s] for s in expression.free_symbols if s in point}).value(expression)
            if not ball.is_finite():
                break
            if ball.rel_accuracy_bits() > 60 or ball.abs_upper() < 1e-290:
                return 0.0 if 0 in ball else float(ball)
    value = substitute(expression, point)
    number = value.evalf() if value.is_number else sp.nan
    return float(number) if number.is_real else math.nan


def matrix_at(matrix: sp.MatrixBase, point: Point) -> NDArray[np.float64]:
    entries = [float(entry) if entry.is_Float else value_at(entry, point) for entry in matrix.flat()]
    return np.array(entries, dtype=float).reshape(matrix.shape)


def _widened(low: float, high: float) -> Interval:
    return low - 1e-9 * abs(low), high + 1e-9 * abs(high)


def _product(factors: Sequence[Interval]) -> Interval:
    low = high = 1.0
    for factor in factors:
        corners = [a * b if a and b else 0.0 for a in (low, high) for b in factor]
        low, high = _widened(min(corners), max(corners))
        if math.isnan(low) or math.isnan(high):
            return -math.inf, math.inf
    return low, high
