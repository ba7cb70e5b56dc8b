"""A model's formulas as operations of a graph."""

from __future__ import annotations

import collections
import functools
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import sympy as sp

from symobs.compile.printer import IfMissing, as_float
from symobs.compile.tracing.graph import Graph, Value, is_steady
from symobs.model.cases import Case, ClosedCase, Side, without_tables
from symobs.model.functions import KEPT
from symobs.model.groups import Group

_HIGHEST_MULTIPLIED_OUT = 8


class Expressions:
    """The `entries`, with their shared subexpressions. Each part without `variables` becomes one of the `terms`.

    The terms are to be worked out beforehand. Rational numbers stay in the code, unless `keeps_numbers` is off, so that
    other numbers need no other code.
    """

    def __init__(self, entries: Sequence[sp.Expr], variables: Collection[sp.Symbol], keeps_numbers: bool) -> None:
        self.terms: dict[sp.Expr, sp.Symbol] = {}
        self._variables, self._keeps_numbers = set(variables), keeps_numbers
        separated = functools.cache(lambda part: self._separated(part, separated))
        distinct = [entry for entry in dict.fromkeys(entries) if entry != 0]
        names = (sp.Dummy() for _ in iter(int, 1))
        shared, reduced = sp.cse([separated(without_tables(entry)) for entry in distinct], names, order="none")
        self._shared, self._reduced = dict(shared), dict(zip(distinct, reduced, strict=True))

    def _separated(self, part: sp.Expr, inner: Callable[[sp.Expr], sp.Expr]) -> sp.Expr:
        if part in self._variables or (part.is_Rational and (self._keeps_numbers or part in (0, 1, -1))):
            return part
        if self._variables.isdisjoint(part.free_symbols):
            if part.could_extract_minus_sign() and not part.is_Add:
                return -inner(-part)
            return self.terms.setdefault(part, sp.Dummy())
        if part.is_Add or part.is_Mul:
            varying, steady = sp.sift(part.args, lambda item: item.has(*self._variables), binary=True)
            return part.func(inner(part.func(*steady)), *map(inner, varying))
        if part.is_Pow and part.exp.is_Rational:
            return sp.Pow(inner(part.base), part.exp)
        if isinstance(part, sp.atan2) and (angle := _wrapped_angle(part)) is not None:
            return _Wrapped(inner(angle))
        return part.func(*map(inner, part.args), evaluate=False)

    def at(self, graph: Graph, point: Mapping[sp.Symbol, Value]) -> Callable[[sp.Expr], Value]:
        """Gives the value of any entry. `point` has the variables and the symbols of the terms."""

        @functools.cache
        def value(part: sp.Expr) -> Any:
            if part.is_Symbol:
                return value(self._shared[part]) if part in self._shared else point[part]
            return as_float(part) if part.is_Rational else _applied(graph, part, value)

        return lambda entry: value(self._reduced[entry]) if entry != 0 else 0.0


class _Wrapped(sp.Function):
    """An angle within half a turn of zero."""


def _wrapped_angle(call: sp.atan2) -> sp.Expr | None:
    sine, cosine = call.args
    is_wrapping = isinstance(sine, sp.sin) and isinstance(cosine, sp.cos) and sine.args == cosine.args
    return sine.args[0] if is_wrapping else None


def _applied(graph: Graph, part: sp.Expr, value: Callable[[sp.Expr], Any]) -> Any:
    if part.is_Add:
        return _sum(part.args, value)
    if part.is_Mul or (part.is_Pow and part.exp.is_Rational and part.exp < 0):
        steady, varying = _factors(part, value)
        return steady * varying
    if part.is_Pow:
        return _power(graph, value(part.base), part.exp, value(part.exp))
    if isinstance(part, Side):
        return graph.call("if_positive", value(part.args[0]), 1, -1)
    first, *others = map(value, part.args)
    if isinstance(part, Group):
        return first
    if isinstance(part, _Wrapped):
        return first - 2 * math.pi * graph.call("floor", first / (2 * math.pi) + 0.5)
    if isinstance(part, sp.tan) and graph.is_single:
        return graph.call("sin", first) / graph.call("cos", first)
    if isinstance(part, ClosedCase):
        return graph.call("if_positive", -first, *others[::-1])
    if isinstance(part, Case | IfMissing):
        return graph.call("if_positive" if isinstance(part, Case) else "if_missing", first, *others)
    call = functools.partial(graph.call, KEPT[type(part)])
    return functools.reduce(call, others, first) if others else call(first)


def _factors(part: sp.Expr, value: Callable[[sp.Expr], Any]) -> tuple[Any, Any]:
    """The steady factor of a product, and the rest."""
    steady, above, below = 1.0, 1.0, 1.0
    for factor in sp.Mul.make_args(part):
        if factor.is_Pow and factor.exp.is_Rational and factor.exp < 0:
            below = below * value(sp.Pow(factor.base, -factor.exp))
        elif is_steady(own := value(factor)):
            steady = steady * own
        else:
            above = above * own
    return steady, above / below


def _sum(terms: Sequence[sp.Expr], value: Callable[[sp.Expr], Any]) -> Any:
    """Terms that have the same steady factor are added up before they are multiplied by it."""
    groups: dict[Any, Any] = collections.defaultdict(float)
    for term in terms:
        sign, size = (-1, -term) if term.as_coeff_Mul()[0] < 0 else (1, term)
        steady, varying = _factors(size, value)
        groups[steady] = groups[steady] + sign * varying
    # The terms without a factor come last, since they tend to be the largest.
    return sum(steady * varying for steady, varying in sorted(groups.items(), key=lambda group: group[0] == 1))


def _power(graph: Graph, base: Any, exponent: sp.Expr, own: Any) -> Any:
    """Odd roots of negative numbers are real."""
    if exponent.is_Integer and exponent <= _HIGHEST_MULTIPLIED_OUT:
        return math.prod([base] * int(exponent))
    if exponent.is_Rational and exponent.q == 2 and exponent < _HIGHEST_MULTIPLIED_OUT:
        return math.prod([base] * int(exponent)) * graph.call("sqrt", base)
    if exponent.is_Rational and exponent.q % 2 and exponent.q > 1:
        size = graph.call("power", abs(base), own)
        return graph.call("sign", base) * size if exponent.p % 2 else size
    return graph.call("power", base, own)
