"""Reading the calls interp1, piecewise and clip."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import sympy as sp
from lark import Token

from symobs.model.cases import Table, piecewise
from symobs.model.source import Node, Source

if TYPE_CHECKING:
    from symobs.model.expressions import Evaluator

# How each is called. None has one argument, so a model may still have a signal of that name, and write clip(t).
PIECE_CALLS = {
    "interp1": "interp1([x1 x2 x3], [v1 v2 v3], s)",
    "piecewise": "piecewise(value, condition, …, otherwise)",
    "clip": "clip(s, low, high)",
}
CONDITIONS = ("comparison", "both", "either")
_MOST_KNOTS, _MOST_CONDITIONS = 2000, 40


class PieceCall:
    def __init__(self, evaluator: Evaluator, source: Source, name: Token, operands: Sequence[Any]) -> None:
        self._evaluator, self._source, self._name, self._operands = evaluator, source, name, operands

    def value(self) -> sp.Expr:
        count = len(self._operands)
        if count != 3 and (self._name != "piecewise" or count < 3 or count % 2 == 0):
            message = f"{self._name} cannot take {count} argument{'s' * (count > 1)}."
            raise self._source.error(self._name, f"{message} Write {PIECE_CALLS[self._name]}.")
        return getattr(self, f"_{self._name}")(*self._operands)

    def _scalar(self, node: Node) -> sp.Expr:
        if (value := self._evaluator.scalar(node)).has(sp.I):
            raise self._source.error(node, f"{self._name} takes real arguments. Write the pole as a + bj.")
        return value

    def _clip(self, *nodes: Node) -> sp.Expr:
        signal, low, high = map(self._scalar, nodes)
        if (high - low).is_negative:
            raise self._source.error(nodes[1], f"The low limit is above the high one. Write {PIECE_CALLS['clip']}.")
        budget = self._evaluator.budget
        with budget.watching():
            return budget.call(sp.Min, [budget.call(sp.Max, [signal, low]), high])

    def _interp1(self, knot_node: Node, value_node: Node, argument: Node) -> sp.Expr:
        knots, values = self._list(knot_node), self._list(value_node)
        if len(knots) != len(values):
            message = f"The table has {len(knots)} knots and {len(values)} values. Give one value for each knot."
            raise self._source.error(value_node, f"{message} Mind that [0 -1] has two entries, [0 - 1] one.")
        if not all(knot.is_number for knot in knots):
            raise self._source.error(knot_node, "The knots of a table are numbers. Scale its argument instead.")
        points = sorted(zip(knots, values, strict=True), key=lambda point: point[0])
        for (knot, _), (following, _) in itertools.pairwise(points):
            if knot == following:
                message = f"The knot {float(knot):g} comes twice. Keep one, or write a jump with piecewise."
                raise self._source.error(knot_node, message)
        return Table(self._scalar(argument), *(knot for knot, _ in points), *(value for _, value in points))

    def _list(self, node: Node) -> list[sp.Expr]:
        found = self._evaluator.value(node)
        if not isinstance(found, sp.MatrixBase) or min(found.shape) > 1 or not 2 <= len(found) <= _MOST_KNOTS:
            message = f"Expected a row of 2 to {_MOST_KNOTS} entries. Write {PIECE_CALLS['interp1']}."
            raise self._source.error(node, message)
        return list(found)

    def _piecewise(self, *nodes: Any) -> sp.Expr:
        relations = (
            token for node in nodes[1::2] for token in node.scan_values(lambda token: token.type == "RELATION")
        )
        if sum(1 for _ in relations) > _MOST_CONDITIONS:
            message = f"piecewise takes {_MOST_CONDITIONS} comparisons at most. Write a long table with interp1."
            raise self._source.error(self._name, message)
        pairs = zip(map(self._scalar, nodes[:-1:2]), map(self._condition, nodes[1::2]), strict=True)
        with self._evaluator.budget.watching():
            return piecewise(list(pairs), self._scalar(nodes[-1]))

    def _condition(self, node: Any) -> Any:
        if node.data not in CONDITIONS:
            raise self._source.error(node, f"Expected a condition such as x > 0. Write {PIECE_CALLS['piecewise']}.")
        if node.data != "comparison":
            return (sp.And if node.data == "both" else sp.Or)(*map(self._condition, node.children))
        sides = itertools.pairwise(map(self._scalar, node.children[::2]))
        return sp.And(
            *(sp.Rel(*pair, str(sign), evaluate=False) for pair, sign in zip(sides, node.children[1::2], strict=True))
        )
