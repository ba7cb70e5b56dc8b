"""Observable combinations of variables that are not observable by themselves."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import sympy as sp

from symobs.algebra.arithmetic import Row, Scalar
from symobs.analysis.observability.directions import Direction
from symobs.analysis.observability.ranks import Span
from symobs.analysis.observability.samples import Monomial, Samples, monomials, whole_numbers

_HIGHEST_DEGREE = 4

# A combination, with its gradient (up to a factor) by the hidden variables at the first sample.
Candidate = tuple[sp.Expr, Row]


def combinations(samples: Samples, directions: Sequence[Direction]) -> Iterator[sp.Expr]:
    """Independent functions that are constant along the null space at every sample, simplest first.

    With the observable variables they determine all that is observable, once there are rank − observable of them.
    """
    base = samples.base
    missing, rows = len(base.hidden) - len(base.null_space), []
    for batch in _batches(samples, directions) if missing else ():
        for combination, gradient in sorted(batch, key=lambda candidate: sp.count_ops(candidate[0])):
            if len(samples.arithmetic.independent([*rows, gradient])) > len(rows):
                rows.append(gradient)
                yield combination
        if len(rows) == missing:
            return


def _batches(samples: Samples, directions: Sequence[Direction]) -> Iterator[list[Candidate]]:
    nodes = samples.model.program.symbols
    hidden = [nodes[samples.model.variables[place]] for place in samples.base.hidden]
    yield [*_products(samples, hidden), *_polynomials(samples, hidden, monomials(hidden, 1)[1:])]
    used = {s for direction in directions for value in direction.components.values() for s in value.free_symbols}
    pool = [*hidden, *sorted({nodes[symbol] for symbol in used} - {*hidden})]
    for degree in range(2, _HIGHEST_DEGREE + 1):
        if math.comb(len(pool) + degree, degree) <= 2 * samples.most_unknowns:
            terms = [term for term in monomials(pool, degree) if not {*term}.isdisjoint(hidden)]
            yield list(_polynomials(samples, hidden, terms))


def _products(samples: Samples, hidden: list[int]) -> Iterator[Candidate]:
    """Π x_i^(a_i) is constant along v when Σ a_i v_i / x_i = 0."""
    places = samples.base.hidden
    equations = (
        [
            [vector[i] / span.probe.values[node] for i, node in zip(places, hidden, strict=True)]
            for vector in span.null_space.values()
        ]
        for span in samples.pool
    )
    for solution in samples.relations(equations, len(hidden)):
        pairs = list(zip(hidden, whole_numbers(solution), strict=True))
        gradient = [samples.arithmetic.number(power) / samples.base.probe.values[node] for node, power in pairs]
        yield sp.Mul(*(samples.expression((node,)) ** power for node, power in pairs)), gradient


def _polynomials(samples: Samples, hidden: list[int], terms: list[Monomial]) -> Iterator[Candidate]:
    arithmetic, places = samples.arithmetic, dict(zip(hidden, samples.base.hidden, strict=True))

    def slope(span: Span, term: Monomial, vector: Row) -> Scalar:
        parts = (
            vector[places[node]] * samples.value(span, term[:i] + term[i + 1 :])
            for i, node in enumerate(term)
            if node in places
        )
        return sum(parts, arithmetic.number(0))

    equations = (
        [[slope(span, term, vector) for term in terms] for vector in span.null_space.values()] for span in samples.pool
    )
    axes = [[arithmetic.number(int(i == place)) for i in range(samples.base.width)] for place in places.values()]
    for solution in samples.relations(equations, len(terms)):
        pairs = [(c, term) for c, term in zip(whole_numbers(solution), terms, strict=True) if c]
        gradient = [sum(arithmetic.number(c) * slope(samples.base, term, axis) for c, term in pairs) for axis in axes]
        yield sp.Add(*(c * samples.expression(term) for c, term in pairs)), gradient
