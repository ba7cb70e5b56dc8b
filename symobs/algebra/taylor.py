"""Running a program on truncated power series: a solution of x' = f, and the gradients along it."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence

import sympy as sp

from symobs.algebra.arithmetic import Series, SeriesArithmetic
from symobs.algebra.program import CALL, INVERSE, NUMBER, PRODUCT, SUM, Program
from symobs.work import count

# A row of series, by the numbers of the variables. Entries that are zero by structure are left out.
Covector = dict[int, Series]

_WORK_OF_A_NODE = 3e-6


class Expansion:
    """The series in time of every node, with `length` terms.

    `leaves` gives the series of each symbol node, and the value at time 0 of each call node. `rates` maps the node
    of each state to the node of its derivative, and `moving` lists the nodes that change in time.
    """

    def __init__(
        self,
        program: Program,
        arithmetic: SeriesArithmetic,
        leaves: Mapping[int, Series],
        rates: Mapping[int, int] | None = None,
        moving: Sequence[int] = (),
        length: int = 1,
    ) -> None:
        self._program, self._arithmetic, self._leaves, self._length = program, arithmetic, leaves, length
        self.values: list[Series] = [leaves.get(node) for node in range(len(program.nodes))]
        self._evaluate(range(len(program.nodes)), 1)
        # Picard's iteration: each pass makes one more term right.
        for terms in range(2, length + 1):
            following = [(state, leaves[state] + self.values[rate].integral()) for state, rate in (rates or {}).items()]
            for state, series in following:
                self.values[state] = series
            self._evaluate(moving, terms)

    def _evaluate(self, nodes: Iterable[int], terms: int) -> None:
        program, arithmetic, values, multiply = self._program, self._arithmetic, self.values, self._arithmetic.multiply
        count(_WORK_OF_A_NODE * len(program.nodes))
        for node in nodes:
            operation, operand = program.nodes[node]
            if operation == PRODUCT:
                values[node] = multiply(values[operand[0]], values[operand[1]], terms)
            elif operation == SUM:
                total = values[operand[0]]
                for part in operand[1:]:
                    total = total + values[part]
                values[node] = total
            elif operation == INVERSE:
                values[node] = arithmetic.inverse(values[operand[0]], terms)
            elif operation == NUMBER:
                values[node] = arithmetic.constant(operand)
            elif operation == CALL and terms > 1:
                # g = g(0) + ∫ Σ slope · argument', where the slopes of the pass before are long enough.
                total = self._leaves[node]
                for argument, slope in program.chains[node]:
                    total = total + multiply(values[slope], values[argument].derivative(), terms - 1).integral()
                values[node] = total

    def gradients(self, variables: Sequence[sp.Symbol]) -> list[Covector]:
        """For every node, its partial derivatives by the variables."""
        program, values, length, multiply = self._program, self.values, self._length, self._arithmetic.multiply
        one = self._arithmetic.constant(sp.S.One)
        found: list[Covector] = [{}] * len(values)
        for place, variable in enumerate(variables):
            if variable in program.symbols:
                found[program.symbols[variable]] = {place: one}
        for node, (operation, operand) in enumerate(program.nodes):
            if operation == PRODUCT:
                chain = [(operand[0], values[operand[1]]), (operand[1], values[operand[0]])]
            elif operation == SUM:
                chain = [(part, one) for part in operand]
            elif operation == INVERSE:
                chain = [(operand[0], -multiply(values[node], values[node], length))]
            elif operation == CALL:
                chain = [(argument, values[slope]) for argument, slope in program.chains[node]]
            else:
                continue
            gradient = found[node] = {}
            count(_WORK_OF_A_NODE * sum(len(found[inner]) for inner, _ in chain))
            for inner, factor in chain:
                for place, entry in found[inner].items():
                    term = factor if entry is one else entry if factor is one else multiply(entry, factor, length)
                    gradient[place] = gradient[place] + term if place in gradient else term
        return found


def lie_derivatives(
    arithmetic: SeriesArithmetic, covector: Covector, jacobian: Sequence[Covector], length: int
) -> Iterator[Covector]:
    """ω, L_f ω = ω' + ω ∂f/∂x, … along the solution. Each has one right term fewer, so there are `length`.

    `jacobian` has a row for each state. Any further variables are constants.
    """
    multiply, states = arithmetic.multiply, len(jacobian)
    yield covector
    for terms in range(length - 1, 0, -1):
        following = {place: entry.derivative() for place, entry in covector.items()}
        for state, entry in covector.items():
            if state < states:
                count(_WORK_OF_A_NODE * len(jacobian[state]))
                for place, slope in jacobian[state].items():
                    term = multiply(entry, slope, terms)
                    following[place] = following[place] + term if place in following else term
        yield (covector := following)
