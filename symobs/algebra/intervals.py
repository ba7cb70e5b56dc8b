"""Interval arithmetic on sympy expressions, with ends that may be infinite.

Each end is a float that is rounded outward. The elementary functions take their ends from Arb's balls.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Mapping
from fractions import Fraction
from typing import Any

import sympy as sp
from flint import arb

from symobs.algebra.precision import DOUBLE_BITS, working_precision
from symobs.model.cases import Case, Side, Table

Interval = tuple[float, float]

WHOLE_LINE: Interval = (-math.inf, math.inf)
_ZERO: Interval = (0.0, 0.0)


class Ranges:
    """Encloses the values that expressions take on a `box`, at those of its points where they are defined.

    `is_continuous` turns False once a part may be undefined somewhere on the box, or may cross the cut of an atan2.
    A `sign` or a case does not count, since its derivative is enclosed too: DiracDelta(g) is [0, ∞] wherever g may
    vanish.
    """

    def __init__(self, box: Mapping[sp.Symbol, Interval]) -> None:
        self._known: dict[sp.Expr, Interval] = dict(box)
        self.is_continuous = True

    def of(self, expression: sp.Expr) -> Interval:
        found = self._known.get(expression)
        if found is None:
            found = self._known[expression] = self._computed(expression)
        return found

    def _computed(self, expression: sp.Expr) -> Interval:
        if expression.is_Atom:
            return WHOLE_LINE if expression.is_Symbol else around(expression)
        if isinstance(expression, Table):
            return self.of(expression.as_cases())
        if isinstance(expression, Side):
            return self.of(expression.as_case())
        if isinstance(expression, Case):
            low, high = self.of(expression.args[0])
            branches = itertools.compress(expression.args[1:], (high >= 0, low <= 0))
            lows, highs = zip(*map(self.of, branches), strict=True)
            return min(lows), max(highs)
        arguments = [self.of(argument) for argument in expression.args]
        if expression.is_Add:
            return functools.reduce(add, arguments)
        if expression.is_Mul:
            return functools.reduce(multiply, arguments)
        if expression.is_Pow:
            return self._power(arguments[0], arguments[1], expression.exp)
        if isinstance(expression, sp.Min | sp.Max):
            pick = min if isinstance(expression, sp.Min) else max
            return pick(low for low, _ in arguments), pick(high for _, high in arguments)
        if isinstance(expression, sp.atan2):
            return self._angle(*arguments)
        if isinstance(expression, sp.DiracDelta):
            is_apart = arguments[0][0] > 0 or arguments[0][1] < 0
            return _ZERO if is_apart else WHOLE_LINE if arguments[1:] else (0.0, math.inf)
        return self._function(expression.func.__name__, arguments[0])

    def _function(self, name: str, argument: Interval) -> Interval:
        low, high = argument
        if name == "Abs":
            return _size(argument)
        if name == "sign":
            return (1.0 if low > 0 else -1.0), (-1.0 if high < 0 else 1.0)
        if name in ("sin", "cos"):
            return _wave(name, argument)
        if name == "tan":
            return multiply(_wave("sin", argument), self._reciprocal(_wave("cos", argument)))
        if name == "cosh":
            return _rising(arb.cosh, _size(argument), (1.0, math.inf))
        domain, is_closed, values = _MONOTONE[name]
        inside = self._within(argument, domain, is_closed)
        if name == "acos":
            return _rising(lambda x: (-x).acos(), negated(inside), values)
        return _rising(getattr(arb, name), inside, values)

    def _within(self, argument: Interval, domain: Interval, is_closed: bool) -> Interval:
        (low, high), (start, end) = argument, domain
        touches = (low == start > -math.inf) or (high == end < math.inf)
        if low < start or high > end or (touches and not is_closed):
            self.is_continuous = False
        return min(max(low, start), end), max(min(high, end), start)

    def _reciprocal(self, argument: Interval) -> Interval:
        low, high = argument
        if low <= 0 <= high:
            self.is_continuous = False
            if low < 0 < high or low == high:
                return WHOLE_LINE
        if high <= 0:
            return negated(self._reciprocal(negated(argument)))
        return max(0.0, _below(1 / high, high == 1)), math.inf if low == 0 else _above(1 / low, low == 1)

    def _power(self, base: Interval, power: Interval, exponent: sp.Expr) -> Interval:
        if not exponent.is_Rational:
            return self._function("exp", multiply(power, self._function("log", base)))
        if exponent.p < 0:
            return self._reciprocal(self._power(base, negated(power), -exponent))
        if exponent.q % 2 == 0:
            base = self._within(base, (0.0, math.inf), is_closed=True)
        elif exponent.p % 2 == 0:
            base = _size(base)

        def at(x: float) -> Interval:
            """An odd root of a negative number is the real one."""
            if x < 0:
                return negated(at(-x))
            if x in (0, 1, math.inf):
                return x, x
            with working_precision(DOUBLE_BITS):
                least, most = _ends(arb(x).root(exponent.q) ** exponent.p)
            return max(least, 0.0), most

        return at(base[0])[0], at(base[1])[1]

    def _angle(self, above: Interval, beside: Interval) -> Interval:
        half_turn = around(sp.pi)
        if beside[0] > 0:
            return self._function("atan", multiply(above, self._reciprocal(beside)))
        if above[0] > 0 or above[1] < 0:
            quarter = multiply(half_turn, (0.5, 0.5) if above[0] > 0 else (-0.5, -0.5))
            return add(quarter, negated(self._function("atan", multiply(beside, self._reciprocal(above)))))
        self.is_continuous = False
        return -half_turn[1], half_turn[1]


# The domain, whether it holds its ends, and bounds on the values. All but acos rise.
_MONOTONE: dict[str, tuple[Interval, bool, Interval]] = {
    "exp": (WHOLE_LINE, True, (0.0, math.inf)),
    "log": ((0.0, math.inf), False, WHOLE_LINE),
    "sinh": (WHOLE_LINE, True, WHOLE_LINE),
    "asinh": (WHOLE_LINE, True, WHOLE_LINE),
    "acosh": ((1.0, math.inf), True, (0.0, math.inf)),
    "tanh": (WHOLE_LINE, True, (-1.0, 1.0)),
    "erf": (WHOLE_LINE, True, (-1.0, 1.0)),
    "atanh": ((-1.0, 1.0), False, WHOLE_LINE),
    "atan": (WHOLE_LINE, True, (-1.5707964, 1.5707964)),
    "asin": ((-1.0, 1.0), True, (-1.5707964, 1.5707964)),
    "acos": ((-1.0, 1.0), True, (0.0, 3.1415927)),
}


@functools.lru_cache(maxsize=4096)
def around(number: sp.Expr) -> Interval:
    """The floats next to a rational, ±∞, π or e. They are equal where the number is a float."""
    if number is sp.pi or number is sp.E:
        with working_precision(DOUBLE_BITS):
            return _ends(arb.pi() if number is sp.pi else arb(1).exp())
    if number in (sp.oo, -sp.oo):
        return float(number), float(number)
    if not number.is_Rational:
        return WHOLE_LINE
    exact = Fraction(number.p, number.q)
    if abs(exact) > 1e300:
        return (1e300, math.inf) if exact > 0 else (-math.inf, -1e300)
    near = float(exact)
    return _below(near, near <= exact), _above(near, near >= exact)


def negated(interval: Interval) -> Interval:
    return -interval[1], -interval[0]


def add(first: Interval, second: Interval) -> Interval:
    def total(a: float, b: float, step: Callable[[float, bool], float]) -> float:
        both = a + b
        return step(both, both - a == b and both - b == a)

    return total(first[0], second[0], _below), total(first[1], second[1], _above)


def multiply(first: Interval, second: Interval) -> Interval:
    """An infinite end is never reached, so zero times it is zero."""
    low, high = math.inf, -math.inf
    for a in first:
        for b in second:
            is_exact = a in (0, 1, -1) or b in (0, 1, -1)
            product = a * b if a and b else 0.0
            least, most = _below(product, is_exact), _above(product, is_exact)
            # The sign of a product is certain, even where it underflows.
            is_positive = (a > 0) == (b > 0)
            low = min(low, max(least, 0.0) if is_positive else least)
            high = max(high, most if is_positive else min(most, 0.0))
    return low, high


def _below(value: float, is_exact: bool) -> float:
    return value if is_exact and value < math.inf else math.nextafter(value, -math.inf)


def _above(value: float, is_exact: bool) -> float:
    return value if is_exact and value > -math.inf else math.nextafter(value, math.inf)


def _size(argument: Interval) -> Interval:
    low, high = argument
    return max(low, -high, 0.0), max(-low, high)


def _ends(ball: Any) -> Interval:
    if not ball.is_finite():
        return WHOLE_LINE
    low, high = float(ball.lower()), float(ball.upper())
    return _below(low, ball.is_exact() and ball == low), _above(high, ball.is_exact() and ball == high)


def _rising(function: Callable[[Any], Any], argument: Interval, values: Interval) -> Interval:
    """At an infinite end, or at a pole, the ball is not finite and the bound on all the `values` holds."""
    with working_precision(DOUBLE_BITS):
        low, high = (_ends(function(arb(end))) if math.isfinite(end) else WHOLE_LINE for end in argument)
    return max(low[0], values[0]), min(high[1], values[1])


def _wave(name: str, argument: Interval) -> Interval:
    """sin or cos. It is monotone between its crests and troughs, which lie half a turn apart."""
    if not argument[1] - argument[0] < 7 or abs(argument[0]) > 1e15:
        return -1.0, 1.0
    with working_precision(DOUBLE_BITS):
        ends = [_ends(getattr(arb(end), name)()) for end in argument]
        first, last = (_ends(arb(end) / arb.pi() - (0.5 if name == "sin" else 0)) for end in argument)
    low, high = min(ends[0][0], ends[1][0]), max(ends[0][1], ends[1][1])
    for half_turns in range(math.ceil(first[0]), math.floor(last[1]) + 1):
        low, high = (-1.0, high) if half_turns % 2 else (low, 1.0)
    return max(low, -1.0), min(high, 1.0)
