"""A smooth right-hand side as the recurrences of its solution's Taylor coefficients.

Each sum, product, quotient and function is a node with a series of its own. Its coefficient k follows from a sum over
the lower ones, and from the coefficient k of the nodes before it:

    w = a b     w_k = Σ a_j b_(k−j)
    w = a / b   w_k = (a_k − Σ_(j<k) w_j b_(k−j)) / b_0
    w = F(a)    w_k = Σ j a_j g_(k−j) / k, where g is the node of F′(a)
"""

from __future__ import annotations

import collections
import functools
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import sympy as sp

from symobs.algebra.domain import Point
from symobs.algebra.removable import with_limits
from symobs.compile.constants import Constants, in_order, numbers
from symobs.compile.functions import as_kernel
from symobs.compile.printer import IfMissing, kernel_source
from symobs.model.cases import Case, Patched, Table
from symobs.model.functions import SWITCHING
from symobs.model.groups import Group, regrouping
from symobs.solvers.kernels.elementary import cosine, sine
from symobs.solvers.kernels.shape import HIGHEST_ORDER
from symobs.solvers.pulses import sharp_arguments

# Beyond this many terms, compiling takes longer than most runs gain.
_MOST_TERMS = 400
_LOWEST_ORDER = 8
# In multiplications and additions: what a step costs besides its series, and what a function's first value costs.
_STEP_COST, _CALL_COST = 500, 50
_OWN = {sp.sin: "sine", sp.cos: "cosine"}


@dataclass
class _Node:
    """`first` is the source of its value, and `later` that of coefficient k. `inner` is the term j of its sum."""

    first: str
    later: str = "0.0"
    inner: list[str] = field(default_factory=list)
    is_straight: bool = False  # in time, so that it has two coefficients


class _Unsuited(Exception):
    """A switch has no series."""


class Series:
    """The table c[k, node] starts with the states. It ends with the `sharps` arguments of pulses, and the guards.

    `parameters` start with the held signals, and `constants` has their formulas.
    """

    def __init__(
        self,
        rates: Sequence[sp.Expr],
        guards: Sequence[sp.Expr],
        time: sp.Symbol,
        states: Sequence[sp.Symbol],
        values: Point,
        held: Sequence[sp.Symbol],
        groups: Sequence[sp.Expr],
    ) -> None:
        safe = {symbol: sp.Symbol(f"p[{slot}]") for slot, symbol in enumerate(held)}
        self._constants = Constants(safe, "p[{}]", [*[sp.S.Zero] * len(held), sp.S.One])
        self._varying, self._terms, self._calls, self._preamble = {time, *states}, 0, 0, list[str]()
        self._nodes = [_Node(f"s[{place}]") for place in range(len(states))]
        self._places: dict[Any, int] = {state: place for place, state in enumerate(states)}
        self._places[time] = self._add(_Node("t", "(1.0 if k == 1 else 0.0)", is_straight=True))
        regrouped = regrouping(total for total in groups if not self._is_constant(total))
        ends = [self._node(regrouped(with_limits(rate))) for rate in rates]
        copied = [self._node(regrouped(item)) for item in (*sharp_arguments(rates, self._varying), *guards)]
        self.constants, self.sharps = self._constants.formulas, len(copied) - len(guards)
        self.parameters = np.array(numbers(self.constants, values))
        self.kernel, self.width = _kernel(self._source(ends, copied)), len(self._nodes) + len(copied)

    @staticmethod
    def of(*arguments: Any) -> Series | None:
        try:
            return Series(*arguments)
        except (_Unsuited, RecursionError):
            return None

    def order(self, rtol: float) -> int:
        """The cheapest for unit time, where the step goes as the root of the tolerance."""
        sums, fixed = sum(len(node.inner) for node in self._nodes), _STEP_COST + _CALL_COST * self._calls
        orders = range(_LOWEST_ORDER, HIGHEST_ORDER + 1)
        return min(orders, key=lambda p: (fixed + (self._terms + 20) * p + sums * p * p / 2) / rtol ** (1 / p))

    def _add(self, node: _Node) -> int:
        self._nodes.append(node)
        return len(self._nodes) - 1

    def _is_constant(self, expression: sp.Expr) -> bool:
        return self._varying.isdisjoint(expression.free_symbols)

    def _constant(self, expression: sp.Expr) -> str:
        """The name of what stays the same over a step. A formula in the held signals is worked out first."""
        hoisted = self._constants.hoisted(expression)
        if not hoisted.is_Symbol:
            self._preamble.append(f"held{len(self._preamble)} = {kernel_source(hoisted)}")
        return hoisted.name if hoisted.is_Symbol else f"held{len(self._preamble) - 1}"

    def _node(self, expression: sp.Expr) -> int:
        if expression not in self._places:
            self._places[expression] = self._made(expression)
        return self._places[expression]

    def _made(self, expression: sp.Expr) -> int:
        if isinstance(expression, Group):
            return self._node(expression.args[0])
        if isinstance(expression, Patched) and expression.args[2] == 0:
            return self._node(expression.args[1])  # At the tip the series fails, and the run goes on without it.
        if isinstance(expression, (*SWITCHING, Case, Table, IfMissing)) and not self._is_constant(expression):
            raise _Unsuited
        if expression.is_Add or self._is_constant(expression) or self._split(expression)[0] != 1:
            return self._sum(expression)
        if expression.is_Mul or (expression.is_Pow and expression.exp.is_Integer):
            below, above = sp.sift(sp.Mul.make_args(expression), _is_divisor, binary=True)
            if below:
                return self._quotient(self._node(sp.Mul(*above)), self._node(sp.Mul(*(b.base**-b.exp for b in below))))
            if expression.is_Mul:
                return self._product(self._node(sp.Mul(*above[:-1])), self._node(above[-1]))
            half = expression.exp // 2
            return self._product(
                self._node(expression.base**half), self._node(expression.base ** (expression.exp - half))
            )
        if expression.is_Pow and not self._is_constant(expression.exp):
            return self._node(sp.exp(expression.exp * sp.log(expression.base), evaluate=False))
        return self._function(expression)

    def _split(self, term: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
        constant, varying = sp.sift(sp.Mul.make_args(term), self._is_constant, binary=True)
        return sp.Mul(*constant), sp.Mul(*varying)

    def _collected(self, terms: list[sp.Expr]) -> list[sp.Expr]:
        """a b + a c becomes a (b + c), since a product of series costs far more than a sum."""
        products = [self._factors(term) for term in terms]
        counts = collections.Counter(factor for factors in products for factor in factors)
        common, count = counts.most_common(1)[0] if counts else (None, 0)
        if count < 2:
            return terms
        others = [term for term, factors in zip(terms, products, strict=True) if common not in factors]
        inner = sp.Add(*(term / common for term, factors in zip(terms, products, strict=True) if common in factors))
        return [sp.Mul(common, inner, evaluate=False), *self._collected(others)]

    def _factors(self, term: sp.Expr) -> list[sp.Expr]:
        """What a product that is not worked out yet could share with another."""
        rest = self._split(term)[1]
        if rest in self._places or not (rest.is_Mul or (rest.is_Pow and rest.exp == 2)):
            return []
        return [f.base if f.is_Pow and f.exp == 2 else f for f in sp.Mul.make_args(rest) if not _is_divisor(f)]

    def _sum(self, expression: sp.Expr) -> int:
        constant, varying = sp.sift(sp.Add.make_args(expression), self._is_constant, binary=True)
        pairs = [(scale, self._node(rest)) for scale, rest in map(self._split, self._collected(in_order(varying)))]
        terms = [
            f"{'' if scale == 1 else '-' if scale == -1 else self._constant(scale) + '*'}v{place}"
            for scale, place in pairs
        ]
        self._terms += len(terms)
        if self._terms > _MOST_TERMS:
            raise _Unsuited
        later = _in_pairs(terms)
        first = f"{later} + {self._constant(sp.Add(*constant))}" if constant else later
        return self._add(_Node(first, later, is_straight=all(self._nodes[place].is_straight for _, place in pairs)))

    def _product(self, a: int, b: int) -> int:
        self._terms += 3
        later = f"sum{len(self._nodes)} + c[0, {a}]*v{b} + v{a}*c[0, {b}]"
        return self._add(_Node(f"v{a}*v{b}", later, [f"c[j, {a}]*c[k - j, {b}]"]))

    def _quotient(self, a: int, b: int) -> int:
        own, self._terms = len(self._nodes), self._terms + 6
        later = f"(v{a} - sum{own} - c[0, {own}]*v{b})*(1.0/c[0, {b}])"
        return self._add(_Node(f"v{a}/v{b}", later, [f"c[j, {own}]*c[k - j, {b}]"]))

    def _function(self, call: sp.Expr) -> int:
        arguments = {place: self._node(item) for place, item in enumerate(call.args) if not self._is_constant(item)}
        names = [
            sp.Symbol(f"v{arguments[place]}")
            if place in arguments
            else item
            if call.is_Pow and item.is_Rational
            else sp.Symbol(self._constant(item))
            for place, item in enumerate(call.args)
        ]
        # Its slope may hold the function itself, as that of exp does.
        value = f"{_OWN[type(call)]}({names[0]})" if type(call) in _OWN else kernel_source(call.func(*names))
        own = self._places[call] = self._add(node := _Node(value))
        self._terms, self._calls, ends = self._terms + 3, self._calls + 1, []
        for place, a in arguments.items():
            g = self._power_slope(call, own, a) if call.is_Pow else self._node(call.fdiff(place + 1))
            if self._nodes[a].is_straight:
                ends.append(f"(v{a} if k == 1 else c[1, {a}])*c[k - 1, {g}]")
            else:
                node.inner.append(f"j*c[j, {a}]*c[k - j, {g}]")
                ends.append(f"k*c[0, {g}]*v{a}")
        node.later = f"({' + '.join([f'sum{own}'] * bool(node.inner) + ends)})*share"
        return own

    def _power_slope(self, power: sp.Expr, own: int, base: int) -> int:
        scaled = f"{self._constant(power.exp)}*v{own}"
        return self._quotient(self._add(_Node(scaled, scaled)), base)

    def _source(self, ends: Sequence[int], copied: Sequence[int]) -> str:
        """The `copied` nodes go to the last columns."""
        nodes, size = self._nodes, len(ends)
        read = {
            int(place)
            for node in nodes
            for place in re.findall(r"c\[[^,]+, (\d+)\]", " ".join([node.later, *node.inner]))
        }
        kept = [(place, place) for place in sorted({*range(size), *read})]
        kept += [(len(nodes) + number, place) for number, place in enumerate(copied)]
        summed = [(place, " + ".join(node.inner)) for place, node in enumerate(nodes) if node.inner]

        def finished(order: str) -> list[str]:
            stores = [f"c[{order}, {column}] = v{place}" for column, place in kept]
            return stores + [f"rate{state} = v{end}" for state, end in enumerate(ends)]

        def added(head: str, *indices: str) -> list[str]:
            terms = ((place, [re.sub(r"\bj\b", index, term) for index in indices]) for place, term in summed)
            return [head, *(f"    sum{place} += {' + '.join(parts)}" for place, parts in terms)] if summed else []

        # The terms that hold the newest coefficients come last, so that the loop need not wait for them.
        inner = [
            *added("for j in range(2, k - 1):", "j"),
            *added("if k > 2:", "1", "(k - 1)"),
            *added("elif k > 1:", "1"),
        ]
        later = [
            "share = 1.0/k",
            *(f"v{state} = rate{state}*share" for state in range(size)),
            *(f"sum{place} = 0.0" for place, _ in summed),
            *inner,
            *(f"v{place} = {node.later}" for place, node in enumerate(nodes) if place >= size),
            *finished("k"),
        ]
        first = [f"v{place} = {node.first}" for place, node in enumerate(nodes)]
        lines = [
            *self._preamble,
            *first,
            *finished("0"),
            "for k in range(1, order + 1):",
            *(f"    {line}" for line in later),
        ]
        return "def series(t, s, p, order, c):\n" + "".join(f"    {line}\n" for line in lines)


def _is_divisor(factor: sp.Expr) -> bool:
    return bool(factor.is_Pow and factor.exp.is_Integer and factor.exp < 0)


def _in_pairs(terms: Sequence[str]) -> str:
    """A balanced sum, whose additions need not wait for each other."""
    half = len(terms) // 2
    return f"({_in_pairs(terms[:half])} + {_in_pairs(terms[half:])})" if half else terms[0] if terms else "0.0"


@functools.lru_cache(maxsize=256)
def _kernel(source: str) -> Any:
    kernel = as_kernel(source, "series")
    kernel.__globals__.update(sine=sine, cosine=cosine)
    return kernel
