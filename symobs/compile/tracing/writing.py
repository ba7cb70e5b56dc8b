"""The operations that some results need, as the source of a kernel."""

from __future__ import annotations

import collections
import itertools
import math
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from symobs.compile.functions import as_kernel
from symobs.compile.native import maths
from symobs.compile.printer import NUMPY_NAMES
from symobs.compile.tracing.graph import Node, Value
from symobs.model.functions import KEPT

_SIGNS = {"+": 1, "-": 1, "*": 2, "/": 2}
_FUNCTIONS = {
    name: getattr(maths, NUMPY_NAMES.get(name, name))
    for name in (*KEPT.values(), "sqrt", "power", "floor", "if_positive", "if_missing")
}
_LONGEST_EXPRESSION = 70
# Beyond so many operations the values do not fit the registers, and each is better worked out when it is needed.
_MOST_IN_OWN_ORDER = 600


def written(
    head: str,
    about: str,
    results: Mapping[str, Value],
    place_of: Callable[[Node], str | None],
    first: Sequence[str] = (),
) -> Any:
    """The kernel that stores each result in its place. `head` is its name and its arguments.

    A node for which `place_of` names a place is read from there. The lines `first` come before all. The kernel knows
    its count of `operations`, and the most values that are `live` at one time.
    """
    writer = _Writer(results, place_of)
    lines = [f"def {head} -> None:", f'"""{about}"""', *first, *(writer.lines or ["return"])]
    kernel = as_kernel("\n    ".join(lines), head.partition("(")[0])
    kernel.__globals__.update(_FUNCTIONS, math=math)
    kernel.operations, kernel.live = writer.operations, _most_live(writer.lines)
    return kernel


class _Writer:
    """It stores each result as soon as that is known."""

    def __init__(self, results: Mapping[str, Value], place_of: Callable[[Node], str | None]) -> None:
        self.lines, self._texts, self._counter = list[str](), dict[Node, tuple[str, int]](), itertools.count()
        self._places, self._uses = dict[Node, str](), collections.Counter[Node]()
        self._results = results
        waiting = [value for value in results.values() if isinstance(value, Node)]
        while waiting:
            self._uses[node := waiting.pop()] += 1
            if self._uses[node] == 1 and (place := place_of(node)) is not None:
                self._places[node] = place
            elif self._uses[node] == 1:
                waiting += [operand for operand in node.operands if isinstance(operand, Node)]
        computed = sorted(self._uses.keys() - self._places.keys(), key=lambda node: node.index)
        if len(computed) > _MOST_IN_OWN_ORDER:
            computed = _by_demand(list(results.values()), set(computed))
        self.operations, self._read_from = len(computed), {place: node for node, place in self._places.items()}
        stores = collections.defaultdict(list)
        for place, value in results.items():
            stores[value if isinstance(value, Node) and value not in self._places else None].append((place, value))
        for node in computed:
            self._compute(node)
            for place, value in stores[node]:
                self._store(place, value)
        for place, value in stores[None]:
            self._store(place, value)

    def _store(self, place: str, value: Value) -> None:
        if place in self._read_from:
            self._text(self._read_from[place])  # What was there may be needed later.
        self.lines.append(f"{place} = {self._text(value)[0]}")

    def _named(self, name: str, source: str) -> tuple[str, int]:
        self.lines.append(f"{name} = {source}")
        return name, 4

    def _text(self, value: Value) -> tuple[str, int]:
        """The source, and how tightly it binds."""
        if not isinstance(value, Node):
            return "math.nan" if math.isnan(value) else repr(float(value)), 4 if value >= 0 else 0
        if value not in self._texts:
            place = self._places[value]
            name = re.sub(r"\W+", "_", place.removeprefix("observer.")).strip("_")
            is_inline = place.isidentifier() or (self._uses[value] == 1 and place not in self._results)
            self._texts[value] = (place, 4) if is_inline else self._named(f"{name}_in", place)
        return self._texts[value]

    def _compute(self, node: Node) -> None:
        parts = list(map(self._text, node.operands))

        def bracketed(part: tuple[str, int], least: int) -> str:
            return part[0] if part[1] >= least else f"({part[0]})"

        if rank := _SIGNS.get(node.operation, 0):
            source = f"{bracketed(parts[0], rank)} {node.operation} {bracketed(parts[1], rank + 1)}"
        elif node.operation == "neg":
            source = f"-{bracketed(parts[0], 3)}"
        else:
            source, rank = f"{node.operation}({', '.join(text for text, _ in parts)})", 4
        is_named = self._uses[node] > 1 or len(source) > _LONGEST_EXPRESSION
        self._texts[node] = self._named(f"v{next(self._counter)}", source) if is_named else (source, rank)


def _by_demand(results: list[Value], waiting: set[Node]) -> list[Node]:
    """The nodes in the order in which the results need them, from the last result to the first."""
    order, stack = list[Node](), [value for value in results if isinstance(value, Node)]
    while stack:
        if stack[-1] not in waiting:
            stack.pop()
        elif needed := [item for item in stack[-1].operands if isinstance(item, Node) and item in waiting]:
            stack.append(min(needed, key=lambda node: node.index))
        else:
            waiting.remove(stack[-1])
            order.append(stack.pop())
    return order


def _most_live(lines: Sequence[str]) -> int:
    live, most = set[str](), 0
    for line in reversed(lines):
        name, _, source = line.partition(" = ")
        live.discard(name)
        live.update(re.findall(r"\b(?:v\d+|\w+_in)\b", source))
        most = max(most, len(live))
    return most
