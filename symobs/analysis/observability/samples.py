"""The null space at many points, and the formulas that can be read from it."""

from __future__ import annotations

import itertools
import math
from collections.abc import Collection, Iterator, Sequence

import sympy as sp

from symobs.algebra.arithmetic import Row, Scalar
from symobs.algebra.replay import Replay
from symobs.analysis.observability.rows import Model
from symobs.analysis.observability.span import Span, span_for
from symobs.errors import UndecidedError

# A product of symbols and calls, as the numbers of their nodes, with repeats.
Monomial = tuple[int, ...]

_MOST_MISSES = 10
_CONFIRMATIONS = 2


class Samples:
    """Spans like `base` at further points, all in its arithmetic, which must be active."""

    def __init__(self, model: Model, base: Span, outputs: int) -> None:
        self.model, self.base, self.arithmetic = model, base, base.probe.arithmetic
        self._orders = [max([-1, *(k for j, k in base.labels if j == output)]) + 1 for output in range(outputs)]
        self.pool = Replay(itertools.chain([base], (self.moved(model.program.symbols) for _ in itertools.count())))
        # The elimination is native in a prime field, and in Python for balls.
        self.most_unknowns = 260 if model.prober.is_exact else 50

    def moved(self, changed: Collection[sp.Symbol]) -> Span:
        for _ in range(_MOST_MISSES):
            try:
                span = span_for(self.model, self.model.prober.moved(self.base.probe, changed), self._orders)
            except ZeroDivisionError:
                continue
            if span.null_space.keys() == self.base.null_space.keys():
                return span
        raise UndecidedError("The rank differs from point to point.")

    def expression(self, monomial: Monomial) -> sp.Expr:
        program = self.model.program
        parts = (program.calls[n].expression.doit() if n in program.calls else program.nodes[n][1] for n in monomial)
        return sp.Mul(*parts)

    def value(self, span: Span, monomial: Monomial) -> Scalar:
        return math.prod((span.probe.values[node] for node in monomial), start=self.arithmetic.number(1))

    def relations(self, equations: Iterator[Sequence[Row]], width: int) -> list[list[sp.Rational]]:
        """A basis of the rational solutions of linear equations, of which each sample gives some."""
        rows: list[Row] = []
        batch = 1
        while True:
            rank = len(rows)
            rows += [row for found in itertools.islice(equations, batch + _CONFIRMATIONS - 1) for row in found]
            rows = [rows[place] for place in self.arithmetic.independent(rows)]
            if len(rows) in (rank, width):
                break
            # As many samples as the missing rank would take at the present rate, but not many more than so far.
            batch = max(1, min(2 * batch, (width - len(rows)) * batch // (len(rows) - rank)))
        vectors = (
            list(map(self.arithmetic.recognised, item)) for item in self.arithmetic.null_space(rows, width).values()
        )
        return [vector for vector in vectors if None not in vector]


def monomials(nodes: Sequence[int], degree: int) -> list[Monomial]:
    """Those up to the degree, by rising degree."""
    return [item for count in range(degree + 1) for item in itertools.combinations_with_replacement(nodes, count)]


def whole_numbers(vector: Sequence[sp.Rational]) -> list[sp.Integer]:
    """The smallest multiple in whole numbers whose first entry is positive."""
    scale = sp.Rational(math.lcm(*(item.q for item in vector)), math.gcd(*(item.p for item in vector)))
    return [item * scale * sp.sign(next(filter(None, vector))) for item in vector]
