"""The operations of a straight-line program. Each is made once, and numbers stay plain floats."""

from __future__ import annotations

import numbers
from typing import Any, TypeAlias

import numpy as np

Value: TypeAlias = "Node | float"


class TooLong(Exception):
    """The program has outgrown its limit."""


class Graph:
    """For code that `is_single`, each number is rounded to a float of single precision."""

    def __init__(self, is_single: bool, limit: int) -> None:
        self.is_single, self.limit, self.nodes = is_single, limit, list["Node"]()
        self._made: dict[tuple[Any, ...], Node] = {}

    def number(self, value: Any) -> Value:
        if isinstance(value, Node):
            return value
        if self.is_single and abs(value) < np.finfo(np.float32).tiny:
            return 0.0
        return float(np.float32(value)) if self.is_single else float(value)

    def given(self, place: str, is_steady: bool = False) -> Node:
        """What is read from this place, which is source such as `y[0]`."""
        return self._node(place, (), is_steady)

    def call(self, operation: str, *operands: Any) -> Node:
        own = tuple(map(self.number, operands))
        return self._node(operation, own, all(map(is_steady, own)))

    def _node(self, operation: str, operands: tuple[Value, ...], is_steady: bool) -> Node:
        keys = [(1, item.index) if isinstance(item, Node) else (0, item) for item in operands]
        key = operation, *(sorted(keys) if operation in "+*" else keys)
        if key not in self._made:
            if len(self.nodes) >= self.limit:
                raise TooLong
            self.nodes.append(Node(self, operation, operands, is_steady))
            self._made[key] = self.nodes[-1]
        return self._made[key]


def is_steady(value: Value) -> bool:
    """Whether it depends on the parameters alone."""
    return not isinstance(value, Node) or value.is_steady


class Node:
    """`operation` is an arithmetic sign, "neg", the name of a function, or without `operands` a place to read."""

    __slots__ = ("graph", "index", "is_steady", "operands", "operation")

    def __init__(self, graph: Graph, operation: str, operands: tuple[Value, ...], is_steady: bool) -> None:
        self.graph, self.operation, self.operands, self.is_steady = graph, operation, operands, is_steady
        self.index = len(graph.nodes)

    def __neg__(self) -> Value:
        return self.operands[0] if self.operation == "neg" else self.graph.call("neg", self)

    def __abs__(self) -> Value:
        return self.graph.call("abs", self)

    def __add__(self, other: Any) -> Any:
        return self._with(other, _sum)

    __radd__ = __add__

    def __sub__(self, other: Any) -> Any:
        return self._with(other, lambda graph, a, b: _sum(graph, a, -b))

    def __rsub__(self, other: Any) -> Any:
        return self._with(other, lambda graph, a, b: _sum(graph, b, -a))

    def __mul__(self, other: Any) -> Any:
        return self._with(other, _product)

    __rmul__ = __mul__

    def __truediv__(self, other: Any) -> Any:
        return self._with(other, _quotient)

    def __rtruediv__(self, other: Any) -> Any:
        return self._with(other, lambda graph, a, b: _quotient(graph, b, a))

    def _with(self, other: Any, rule: Any) -> Any:
        is_number = isinstance(other, Node | float | numbers.Real)
        return rule(self.graph, self, self.graph.number(other)) if is_number else NotImplemented


def _unsigned(value: Value) -> tuple[Value, bool]:
    """The value without its minus sign, and whether it had one. Signs move outwards, where they cost nothing."""
    if isinstance(value, Node):
        return (value.operands[0], True) if value.operation == "neg" else (value, False)
    return abs(value), value < 0


def _sum(graph: Graph, left: Value, right: Value) -> Value:
    (a, a_is_negative), (b, b_is_negative) = _unsigned(left), _unsigned(right)
    if a == 0 or b == 0:
        return right if a == 0 else left
    if a_is_negative == b_is_negative:
        return -graph.call("+", a, b) if a_is_negative else graph.call("+", a, b)
    return 0.0 if a is b else graph.call("-", b, a) if a_is_negative else graph.call("-", a, b)


def _product(graph: Graph, left: Value, right: Value) -> Value:
    (a, a_is_negative), (b, b_is_negative) = _unsigned(left), _unsigned(right)
    a, b = (b, a) if is_steady(b) else (a, b)
    if a == 0 or b == 0:
        return 0.0
    if a == 1 or b == 1:
        found = b if a == 1 else a
    elif is_steady(a) and isinstance(b, Node) and b.operation == "*" and not b.is_steady and is_steady(b.operands[0]):
        # Two steady factors become one, which is worked out beforehand.
        found = (a * b.operands[0]) * b.operands[1]
    else:
        found = graph.call("*", a, b)
    return -found if a_is_negative != b_is_negative else found


def _quotient(graph: Graph, left: Value, right: Value) -> Value:
    (a, a_is_negative), (b, b_is_negative) = _unsigned(left), _unsigned(right)
    if a == 0:
        return 0.0
    if a is b:
        found: Value = 1.0
    elif b == 1 or (is_steady(b) and not is_steady(a)):
        found = a * (1 / b)
    else:
        found = graph.call("/", a, b)
    return -found if a_is_negative != b_is_negative else found
