"""Expressions as one straight-line program, in which equal subexpressions are computed once."""

from __future__ import annotations

import functools
from collections.abc import Iterable, Sequence
from typing import Any

import sympy as sp

from symobs.algebra.domain import Domain
from symobs.algebra.generators import LARGEST_EXPONENT_MULTIPLE, Generator, Generators
from symobs.algebra.ring import Fraction, Polynomial, rational
from symobs.errors import InputError
from symobs.model.writer import text
from symobs.threads import cached_property

NUMBER, SYMBOL, SUM, PRODUCT, INVERSE, CALL = range(6)

# An operation and its operand: a rational, a symbol, the numbers of earlier nodes, or a generator's index.
Node = tuple[int, Any]

_EXPONENTIAL = (sp.exp, sp.sinh, sp.cosh, sp.tanh)
# A program takes a power by squaring, so it can afford far higher ones than a polynomial can.
_LARGEST_POWER = 10**6


def _by_exp(call: sp.Expr) -> sp.Expr:
    def power(multiple: int) -> sp.Expr:
        constant, rest = sp.expand(multiple * call.args[0]).as_coeff_Add()
        return sp.exp(constant) * sp.exp(rest)

    if isinstance(call, sp.tanh):
        return 1 - 2 / (power(2) + 1)
    if isinstance(call, sp.exp):
        return power(1)
    return (power(1) + power(-1) if isinstance(call, sp.cosh) else power(1) - power(-1)) / 2


class Program:
    """The rational structure is kept as it was typed, and is never expanded.

    Each function call is written through `Generators`, which builds in the common ties between calls. A CALL
    node is one generator, and `chains[node]` pairs the node of each argument with that of the slope by it.
    A slope may come later in the program than its call. `given` has the node of each expression.
    """

    def __init__(
        self, expressions: Sequence[sp.Expr], domain: Domain, largest_multiple: int = LARGEST_EXPONENT_MULTIPLE
    ) -> None:
        self.domain, self._largest_multiple = domain, largest_multiple
        self.nodes: list[Node] = []
        self.symbols: dict[sp.Symbol, int] = {}
        self.calls: dict[int, Generator] = {}
        self.chains: dict[int, list[tuple[int, int]]] = {}
        self._expressions = expressions
        self._numbers: dict[Node, int] = {}
        self._known: dict[sp.Expr, int] = {}
        self.results = [self._checked(expression) for expression in expressions]
        self.given = dict(zip(expressions, self.results, strict=True))
        while waiting := [node for node in self.calls if node not in self.chains]:
            for node in waiting:
                slopes = self.calls[node].slopes
                self.chains[node] = [(self._fraction(inner), self._checked(slope)) for inner, slope in slopes]

    @cached_property
    def generators(self) -> Generators:
        return Generators(self._expressions, self.domain, largest_multiple=self._largest_multiple)

    def in_exponentials(self) -> Program | None:
        """The same results, with each exp, sinh, cosh and tanh as powers of as few exponentials as can be.

        Those of (V + 40)/10 and (V + 65)/18 become powers of exp(V/90) and of one constant. None with too few calls.
        """
        if sum(isinstance(call.expression, _EXPONENTIAL) for call in self.calls.values()) < 2:
            return None
        rewritten = [item.replace(lambda part: isinstance(part, _EXPONENTIAL), _by_exp) for item in self._expressions]
        merged = Program(rewritten, self.domain, _LARGEST_POWER)
        merged.given = dict(zip(self._expressions, merged.results, strict=True))
        return merged

    def _checked(self, expression: sp.Expr) -> int:
        try:
            return self._node(expression)
        except ZeroDivisionError:
            raise InputError(f"{text(expression)} is nowhere defined. Correct it.") from None

    def _add(self, operation: int, operand: Any) -> int:
        number = self._numbers.setdefault((operation, operand), len(self.nodes))
        if number == len(self.nodes):
            self.nodes.append((operation, operand))
        return number

    def _node(self, expression: sp.Expr) -> int:
        node = self._known.get(expression)
        if node is None:
            if expression.is_Symbol:
                node = self.symbols[expression] = self._add(SYMBOL, expression)
            elif expression.is_Mul:
                node = self._product(map(self._node, expression.args))
            elif expression.is_Add:
                node = self._add(SUM, tuple(map(self._node, expression.args)))
            elif expression.is_Rational:
                node = self._add(NUMBER, expression)
            elif expression.is_Pow and expression.exp.is_Integer:
                node = self._power(self._node(expression.base), int(expression.exp))
            else:
                node = self._fraction(self.generators.convert(expression))
            self._known[expression] = node
        return node

    def _product(self, factors: Iterable[int]) -> int:
        return functools.reduce(lambda left, right: self._add(PRODUCT, (left, right)), factors)

    def _power(self, base: int, exponent: int) -> int:
        if exponent < 0:
            return self._power(self._add(INVERSE, (base,)), -exponent)
        if exponent == 1:
            return base
        half = self._power(base, exponent // 2)
        return self._product([half, half, base] if exponent % 2 else [half, half])

    def _fraction(self, fraction: Fraction) -> int:
        above = self._polynomial(fraction.numerator)
        if fraction.denominator.is_one():
            return above
        return self._product([above, self._power(self._polynomial(fraction.denominator), -1)])

    def _polynomial(self, polynomial: Polynomial) -> int:
        terms = []
        for powers, coefficient in self.generators.ring.terms(polynomial):
            factors = [] if coefficient == 1 and powers else [self._node(rational(coefficient))]
            terms.append(self._product([*factors, *(self._power(self._call(i), p) for i, p in powers.items())]))
        if len(terms) > 1:
            return self._add(SUM, tuple(terms))
        return terms[0] if terms else self._node(sp.S.Zero)

    def _call(self, index: int) -> int:
        generator = self.generators.generators[index]
        if generator.expression.is_Symbol:
            return self._node(generator.expression)
        if (CALL, index) not in self._numbers:
            for argument, _ in generator.slopes:
                self._fraction(argument)
            self.calls[self._add(CALL, index)] = generator
        return self._numbers[CALL, index]

    def depending_on(self, symbols: Iterable[sp.Symbol]) -> list[int]:
        """The nodes that hold any of the symbols, in order."""
        wanted = set(symbols)
        found: dict[int, None] = {}
        for node, (operation, operand) in enumerate(self.nodes):
            if operation == SYMBOL:
                depends = operand in wanted
            elif operation == CALL:
                depends = not wanted.isdisjoint(self.calls[node].symbols)
            else:
                depends = operation != NUMBER and not found.keys().isdisjoint(operand)
            if depends:
                found[node] = None
        return list(found)

    def bounds(self) -> tuple[int, int]:
        """Bounds on the degree, and on the degree plus the bits of the coefficients.

        They hold for all results, arguments and slopes over one common denominator. A call counts as degree 2,
        which is that of the rational parametrisation of a sine and a cosine.
        """
        degrees: list[int] = []
        sizes: list[int] = []
        quotients: set[int] = set()
        for node, (operation, operand) in enumerate(self.nodes):
            if operation == NUMBER:
                degree, size = 0, (abs(operand.p) * operand.q).bit_length()
            elif operation in (SYMBOL, CALL):
                degree = size = 1 if operation == SYMBOL else 2
            else:
                if operation == INVERSE or not quotients.isdisjoint(operand):
                    quotients.add(node)
                parts = [degrees[part] for part in operand]
                degree = max(parts) if operation == SUM and node not in quotients else sum(parts)
                size = sum([sizes[part] for part in operand]) + (len(operand) if operation == SUM else 0)
            degrees.append(degree)
            sizes.append(size)
        ends = [*self.results, *(node for chain in self.chains.values() for pair in chain for node in pair)]
        whole = max((degrees[node] for node in ends if node not in quotients), default=0)
        return whole + sum(degrees[node] for node in ends if node in quotients), sum(sizes[node] for node in ends)
