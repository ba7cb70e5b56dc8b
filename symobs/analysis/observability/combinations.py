"""Observable combinations of variables that are not observable by themselves."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Sequence

import sympy as sp

from symobs.algebra.arithmetic import Row, Scalar
from symobs.algebra.replay import Replay
from symobs.algebra.taylor import Expansion
from symobs.analysis.observability.directions import Direction
from symobs.analysis.observability.samples import Monomial, Samples, monomials, whole_numbers
from symobs.analysis.observability.span import Span

_HIGHEST_DEGREE = 4

# A weighted sum of monomials.
Polynomial = list[tuple[sp.Rational, Monomial]]
# A combination, with its gradient (up to a factor) by the hidden variables at the first sample.
Candidate = tuple[sp.Expr, Row]


def combinations(samples: Samples, directions: Sequence[Direction]) -> Iterator[sp.Expr]:
    """Independent functions that are constant along the null space at every sample, simplest first.

    With the observable variables they determine all that is observable, once there are rank − observable of them.
    """
    missing = len(samples.base.hidden) - len(samples.base.null_space)
    rows: list[Row] = []
    for batch in _Ansatz(samples).batches(directions) if missing else ():
        for combination, gradient in sorted(batch, key=lambda candidate: sp.count_ops(candidate[0])):
            if len(samples.arithmetic.independent([*rows, gradient])) > len(rows):
                rows.append(gradient)
                yield combination
        if len(rows) == missing:
            return


class _Slopes:
    """At one sample, the values of the symbols and calls, and their derivatives along some vectors."""

    def __init__(self, samples: Samples, span: Span, vectors: Sequence[Row]) -> None:
        self._samples, self._span, arithmetic = samples, span, samples.arithmetic
        expansion = Expansion(samples.model.program, arithmetic, samples.model.leaves(span.probe, 1))
        gradients, self._zero = expansion.gradients(samples.model.variables), arithmetic.number(0)
        self._along = [
            {
                node: sum((g[0] * vector[i] for i, g in gradients[node].items()), self._zero)
                for node in span.probe.values
            }
            for vector in vectors
        ]

    def value(self, polynomial: Polynomial) -> Scalar:
        samples = self._samples
        return sum(
            (samples.arithmetic.number(c) * samples.value(self._span, term) for c, term in polynomial), self._zero
        )

    def derivatives(self, polynomial: Polynomial) -> Row:
        parts = [
            (node, self.value([(c, term[:i] + term[i + 1 :])])) for c, term in polynomial for i, node in enumerate(term)
        ]
        return [sum((along[node] * rest for node, rest in parts), self._zero) for along in self._along]


class _Ansatz:
    def __init__(self, samples: Samples) -> None:
        self._samples, base, number = samples, samples.base, samples.arithmetic.number
        self._pool = Replay(_Slopes(samples, span, list(span.null_space.values())) for span in samples.pool)
        self._axes = _Slopes(
            samples, base, [[number(int(i == place)) for i in range(base.width)] for place in base.hidden]
        )

    def batches(self, directions: Sequence[Direction]) -> Iterator[list[Candidate]]:
        model, program = self._samples.model, self._samples.model.program
        names = [model.variables[place] for place in self._samples.base.hidden]
        hidden = [program.symbols[name] for name in names]
        yield [*self._products(map(_alone, hidden)), *self._sums(monomials(hidden, 1)[1:])]
        # What the translations leave unchanged can still be scaled.
        shifts = [[item.components.get(name, 0) for name in names] for item in directions if item.kind == "translation"]
        forms = [form for form in (sp.Matrix(shifts).nullspace() if shifts else []) if all(c.is_Rational for c in form)]
        yield list(
            self._products([(c, (n,)) for c, n in zip(whole_numbers(f), hidden, strict=True) if c] for f in forms)
        )
        calls = [
            node
            for node, call in program.calls.items()
            if call.symbols & {*names}
            and call.symbols.isdisjoint(model.system.inputs)
            and not isinstance(call.expression, sp.sign)
        ]
        yield (
            [*self._products(map(_alone, hidden + calls)), *self._sums(monomials(hidden + calls, 1)[1:])]
            if calls
            else []
        )
        used = {s for item in directions for value in item.components.values() for s in value.free_symbols}
        nodes = [*hidden, *sorted({program.symbols[symbol] for symbol in used} - {*hidden})]
        for degree in range(2, _HIGHEST_DEGREE + 1):
            if math.comb(len(nodes) + degree, degree) <= self._samples.most_unknowns:
                yield list(self._sums([term for term in monomials(nodes, degree) if not {*term}.isdisjoint(hidden)]))

    def _expression(self, polynomial: Polynomial) -> sp.Expr:
        return sp.Add(*(c * self._samples.expression(term) for c, term in polynomial))

    def _solutions(self, columns: Callable[[_Slopes], list[Row]], width: int) -> Iterator[list[sp.Integer]]:
        equations = ([list(row) for row in zip(*columns(slopes), strict=True)] for slopes in self._pool)
        return map(whole_numbers, self._samples.relations(equations, width))

    def _products(self, bases: Iterable[Polynomial]) -> Iterator[Candidate]:
        """Π b_i^(a_i) is constant along v when Σ a_i L_v b_i / b_i = 0."""
        factors, arithmetic = list(bases), self._samples.arithmetic

        def columns(slopes: _Slopes) -> list[Row]:
            return [[entry / slopes.value(factor) for entry in slopes.derivatives(factor)] for factor in factors]

        for powers in self._solutions(columns, len(factors)):
            weights = [arithmetic.number(power) for power in powers]
            gradient = [arithmetic.dot(weights, row) for row in zip(*columns(self._axes), strict=True)]
            yield sp.Mul(*(self._expression(f) ** power for f, power in zip(factors, powers, strict=True))), gradient

    def _sums(self, terms: Sequence[Monomial]) -> Iterator[Candidate]:
        for weights in self._solutions(lambda slopes: [slopes.derivatives([(1, term)]) for term in terms], len(terms)):
            polynomial = [(weight, term) for weight, term in zip(weights, terms, strict=True) if weight]
            yield self._expression(polynomial), self._axes.derivatives(polynomial)


def _alone(node: int) -> Polynomial:
    return [(sp.S.One, (node,))]
