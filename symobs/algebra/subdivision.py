"""Proving a bound on a function over a box, by interval arithmetic on ever smaller parts of it."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Mapping

import sympy as sp

from symobs.algebra.intervals import Interval, Ranges, add, around, multiply, negated

Bounds = Mapping[sp.Symbol, tuple[sp.Expr, sp.Expr]]
Box = dict[sp.Symbol, Interval]

# A proof may evaluate this many operations, in all its parts together.
MOST_WORK = 400_000
_LONGEST_REWRITTEN = 150
_MOST_PERIODS = 24
_SMALLEST_SHARE = 1e-9


class _Size(sp.Function):
    """abs of a real argument. sympy's own would differentiate it as a complex one."""

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return _Side(self.args[0])


class _Side(sp.Function):
    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return 2 * sp.DiracDelta(self.args[0])


def real_derivative(expression: sp.Expr, symbol: sp.Symbol) -> sp.Expr:
    """The derivative of a real function with kinks and jumps. That of sign(g) holds DiracDelta(g)."""

    def by_size(call: sp.Expr) -> sp.Expr:
        side = 1 if isinstance(call, sp.Max) else -1
        return functools.reduce(lambda a, b: (a + b + side * _Size(a - b)) / 2, call.args)

    def own(part: sp.Expr) -> sp.Expr:
        if not part.has(sp.Abs, sp.sign, sp.Min, sp.Max):
            return part
        arguments = [own(argument) for argument in part.args]
        if isinstance(part, sp.Min | sp.Max):
            return by_size(part.func(*arguments, evaluate=False))
        return {sp.Abs: _Size, sp.sign: _Side}.get(part.func, part.func)(*arguments)

    slope = own(expression).diff(symbol)
    for kind, usual in ((_Size, sp.Abs), (_Side, sp.sign)):
        slope = slope.replace(kind, functools.partial(usual, evaluate=False))
    return slope


def is_at_most(function: sp.Expr, bound: sp.Expr, bounds: Bounds, most_work: int = MOST_WORK) -> bool:
    """True is a proof that the function never passes the rational `bound`, wherever in the box it is defined.

    A symbol that `bounds` leaves out may be any real number. False says that no proof was found.
    """
    if bound == sp.oo:
        return True
    return _is_at_most(function, around(bound)[0], tuple(_box(function, bounds).items()), most_work)


def is_continuous(function: sp.Expr, bounds: Bounds) -> bool:
    """True is a proof that the function has a value at every point of the closed box, and jumps by `sign` alone."""

    def undecided(box: Box) -> list[Box]:
        widest = max(box, key=lambda symbol: _share(box[symbol], whole[symbol]))
        return [] if _is_continuous_on(function, box) else _halves(box, widest)

    whole = _box(function, bounds)
    return not whole or _covers(whole, undecided, min(500, 1 + MOST_WORK // _cost(function)))


def _is_continuous_on(function: sp.Expr, box: Box) -> bool:
    ranges = Ranges(box)
    ranges.of(function)
    return ranges.is_continuous


def _box(function: sp.Expr, bounds: Bounds) -> Box:
    """The bounds as floats. A symbol in which the function is periodic needs one period alone."""
    box = {}
    for symbol in sorted(function.free_symbols, key=sp.default_sort_key):
        low, high = bounds.get(symbol, (-sp.oo, sp.oo))
        box[symbol] = Ranges({}).of(low)[0], Ranges({}).of(high)[1]
        if box[symbol][1] - box[symbol][0] > (period := _period(function, symbol)):
            box[symbol] = 0.0, period
    return box


def _period(function: sp.Expr, symbol: sp.Symbol) -> float:
    """A little more than a period, or infinity where none is seen."""
    waves = [call for call in function.atoms(sp.sin, sp.cos, sp.tan) if call.has(symbol)]
    speeds = [real_derivative(call.args[0], symbol) for call in waves]
    if function.xreplace({call: sp.Dummy() for call in waves}).has(symbol) or not all(s.is_Rational for s in speeds):
        return math.inf
    slowest = abs(functools.reduce(sp.gcd, speeds))
    return 6.3 / float(slowest) if slowest and max(map(abs, speeds)) <= _MOST_PERIODS * slowest else math.inf


def _covers(whole: Box, undecided: Callable[[Box], list[Box] | None], most_boxes: int) -> bool:
    """Whether the parts that a box leaves `undecided` run out. None stands for a part on which the claim fails."""
    pending = [whole]
    for _ in range(most_boxes):
        if (parts := undecided(pending.pop())) is None:
            return False
        pending += parts
        if not pending:
            return True
    return False


def _cost(*expressions: sp.Expr) -> int:
    return len({part for expression in expressions for part in sp.preorder_traversal(expression)})


@functools.lru_cache(maxsize=512)
def _is_at_most(function: sp.Expr, bound: float, box: tuple[tuple[sp.Symbol, Interval], ...], most_work: int) -> bool:
    whole = dict(box)
    if Ranges(whole).of(function)[1] <= bound:
        return True
    function, whole = _in_exponentials(function, whole)
    proof = _UpperBound(function, bound, whole)
    return bool(whole) and _covers(whole, proof.undecided, 1 + most_work // proof.cost)


def _in_exponentials(function: sp.Expr, box: Box) -> tuple[sp.Expr, Box]:
    """An unbounded x that occurs in powers of one exp(a x + b) alone gives way to it. A logistic turns rational."""
    for symbol in [symbol for symbol, (low, high) in box.items() if high - low == math.inf]:
        calls = sorted((call for call in function.atoms(sp.exp) if call.has(symbol)), key=sp.count_ops)
        powers = [sp.cancel(call.args[0] / calls[0].args[0]) for call in calls]
        if calls and calls[0].free_symbols == {symbol} and all(power.is_Rational for power in powers):
            unit, new = functools.reduce(sp.gcd, powers), sp.Dummy()
            changed = function.xreplace({call: new ** (p / unit) for call, p in zip(calls, powers, strict=True)})
            if not changed.has(symbol):
                others = {name: interval for name, interval in box.items() if name != symbol}
                function, box = changed, others | {new: Ranges(box).of(sp.exp(unit * calls[0].args[0]))}
    return function, box


class _UpperBound:
    """Each part of the box is tried by the plain enclosure, by monotonicity, and by the mean value form."""

    def __init__(self, function: sp.Expr, bound: float, whole: Box) -> None:
        self._function, self._bound, self._whole = function, bound, whole
        self._is_bounded = all(math.isfinite(high - low) for low, high in whole.values())
        self._forms = self._rewritten(function)
        self._slopes = {symbol: self._rewritten(real_derivative(function, symbol)) for symbol in whole}
        self.cost = _cost(*self._forms, *(form for forms in self._slopes.values() for form in forms))

    def _rewritten(self, expression: sp.Expr) -> tuple[sp.Expr, ...]:
        """Far out, a sum of large terms has no useful enclosure, where its factors may have one."""
        if self._is_bounded or sp.count_ops(expression) > _LONGEST_REWRITTEN:
            return (expression,)
        return expression, _in_factors(expression)

    def undecided(self, box: Box) -> list[Box] | None:
        ranges = Ranges(box)
        value = _common(ranges, self._forms[:1])
        is_continuous = ranges.is_continuous
        if min(value[1], _common(ranges, self._forms)[1], self._far_out(box)) <= self._bound:
            return []
        middle = {symbol: _middle(interval) for symbol, interval in box.items()}
        at_middle = Ranges({symbol: (x, x) for symbol, x in middle.items()}).of(self._function)
        wide = [symbol for symbol, (low, high) in box.items() if low < middle[symbol] < high]
        if at_middle[0] > self._bound or not wide:
            return None
        if not is_continuous:
            return self._towards_the_gap(box, wide)
        slopes = {symbol: _common(ranges, self._slopes[symbol]) for symbol, (low, high) in box.items() if low < high}
        for symbol, (least, most) in slopes.items():
            highest = box[symbol][1] if least >= 0 else box[symbol][0] if most <= 0 else math.inf
            if math.isfinite(highest):
                return [box | {symbol: (highest, highest)}]
        changes = {s: multiply(slope, add(box[s], negated((middle[s], middle[s])))) for s, slope in slopes.items()}
        if functools.reduce(add, changes.values(), at_middle)[1] <= self._bound:
            return []
        return _halves(box, max(wide, key=lambda s: (changes[s][1], _share(box[s], self._whole[s]))))

    def _towards_the_gap(self, box: Box, wide: list[sp.Symbol]) -> list[Box] | None:
        """The half that may hold a pole or a 0/0 comes next, so that a proof which cannot end fails soon."""
        shares = {symbol: _share(box[symbol], self._whole[symbol]) for symbol in wide}
        widest = max(wide, key=shares.__getitem__)
        if shares[widest] < _SMALLEST_SHARE:
            return None
        return sorted(_halves(box, widest), key=lambda half: not _is_continuous_on(self._function, half))

    def _far_out(self, box: Box) -> float:
        """A bound from the function of 1/x, for each x that runs to one infinity. A rational one is tame there."""
        tails = tuple(s for s, (low, high) in box.items() if high - low == math.inf and (low >= 1 or high <= -1))
        if not tails or len(self._forms) == 1:
            return math.inf
        inverted = {symbol: Ranges(box).of(1 / symbol) for symbol in tails}
        return Ranges(box | inverted).of(_of_reciprocals(self._function, tails))[1]


def _in_factors(expression: sp.Expr) -> sp.Expr:
    """Calls and roots stay as they are, so that sympy applies no rule of complex numbers to them."""
    opaque = expression.atoms(sp.Function, sp.Min, sp.Max) | {
        p for p in expression.atoms(sp.Pow) if not p.exp.is_Integer
    }
    hidden = {part: sp.Dummy() for part in sorted(opaque, key=sp.default_sort_key)}

    def disguised(part: sp.Expr) -> sp.Expr:
        # Powers of one root keep their relation, as those in the slope of x/sqrt(1 + x²) do.
        if part.is_Pow and part.exp.is_Rational and not part.exp.is_Integer:
            root = hidden.setdefault(sp.Pow(part.base, part.exp % 1), sp.Dummy())
            return root * disguised(part.base) ** (part.exp // 1)
        return hidden[part] if part in hidden else part.func(*map(disguised, part.args)) if part.args else part

    factored = sp.factor(disguised(expression))
    return factored.xreplace({name: part for part, name in hidden.items()})


@functools.lru_cache(maxsize=64)
def _of_reciprocals(function: sp.Expr, symbols: tuple[sp.Symbol, ...]) -> sp.Expr:
    return _in_factors(function.xreplace({symbol: 1 / symbol for symbol in symbols}))


def _common(ranges: Ranges, forms: tuple[sp.Expr, ...]) -> Interval:
    lows, highs = zip(*map(ranges.of, forms), strict=True)
    return max(lows), min(highs)


def _middle(interval: Interval) -> float:
    """Where an interval is split. One that is infinite, or spans many decades, is split nearer to zero."""
    low, high = interval
    if high <= 0 and low < 0:
        return -_middle((-high, -low))
    if low < 0 and high - low == math.inf:
        return 0.0
    if high == math.inf:
        return min(max(1.0, 4 * low), 1e300)
    return math.sqrt(low) * math.sqrt(high) if 0 < 100 * low < high else low / 2 + high / 2


def _share(part: Interval, whole: Interval) -> float:
    """How much of the whole interval a part is. On an infinite one, lengths are those of the arc tangent."""
    if math.isfinite(whole[1] - whole[0]):
        return (part[1] - part[0]) / (whole[1] - whole[0] or 1)
    return (math.atan(part[1]) - math.atan(part[0])) / math.pi


def _halves(box: Box, symbol: sp.Symbol) -> list[Box]:
    (low, high), middle = box[symbol], _middle(box[symbol])
    return [box | {symbol: (low, middle)}, box | {symbol: (middle, high)}]
