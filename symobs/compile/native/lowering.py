"""Statements on whole arrays, rewritten as loops over their entries for LLVM and for C.

Such a statement assigns to slices, or calls `product`. It may add arrays of one shape, scale them, transpose them, and
call `product` and `outer`. numpy works out the right side before it assigns, but a loop does not. So the right side
may read the entry that is being assigned, and no other entry of the target's slice.
"""

from __future__ import annotations

import ast
import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, cast

Indices = Sequence[ast.expr]
# The lengths of the array that a name or a field stands for, and none for a number.
ShapeOf = Callable[[ast.expr], Sequence[Any]]


def is_on_arrays(statement: ast.stmt) -> bool:
    if isinstance(statement, ast.Assign | ast.AugAssign):
        targets = statement.targets if isinstance(statement, ast.Assign) else [statement.target]
        has_slice = any(isinstance(node, ast.Slice) for target in targets for node in ast.walk(target))
        return has_slice or any(called(node) == "product" for node in ast.walk(statement.value))
    return False


def called(node: ast.AST) -> str | None:
    return node.func.id if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) else None


def subscripts(node: ast.Subscript) -> list[ast.expr]:
    return node.slice.elts if isinstance(node.slice, ast.Tuple) else [node.slice]


def lengths(node: ast.expr, shape_of: ShapeOf) -> list[ast.expr]:
    """The shape of an expression, as an expression for each axis."""
    match node:
        case ast.Attribute(value=matrix, attr="T"):
            return lengths(matrix, shape_of)[::-1]
        case ast.Name() | ast.Attribute():
            return [ast.Constant(length) for length in shape_of(node)]
        case ast.Subscript():
            whole, indices = lengths(node.value, shape_of), subscripts(node)
            slices = ((index, end) for index, end in zip(indices, whole, strict=False) if isinstance(index, ast.Slice))
            return [_joined(s.upper or end, ast.Sub(), s.lower) for s, end in slices] + whole[len(indices) :]
        case ast.BinOp():
            return lengths(node.left, shape_of) or lengths(node.right, shape_of)
        case ast.UnaryOp():
            return lengths(node.operand, shape_of)
        case ast.Call(args=[left, right, *_]) if called(node) in ("product", "outer"):
            first, second = lengths(left, shape_of), lengths(right, shape_of)
            return first + second if called(node) == "outer" else first[:-1] + second[1:]
    return []


class Lowering:
    """Turns one array statement into loops. Its new names avoid the `taken` ones, and `sums` lists those of floats."""

    def __init__(self, shape_of: ShapeOf, known: Callable[[ast.expr], Any], taken: Iterable[str]) -> None:
        self._shape_of, self._known, self._taken, self.sums = shape_of, known, set(taken), list[str]()

    def loops(self, statement: ast.Assign | ast.AugAssign) -> list[ast.stmt]:
        target, value = statement.targets[0] if isinstance(statement, ast.Assign) else statement.target, statement.value

        def assigned(left: ast.expr, right: ast.expr) -> ast.stmt:
            if isinstance(statement, ast.Assign):
                return ast.Assign([left], right)
            return ast.AugAssign(cast(ast.Name, left), statement.op, right)

        first = target.elts[0] if isinstance(target, ast.Tuple) else target
        ranges, body = self._ranges(first) if isinstance(first, ast.Subscript) else [], list[ast.stmt]()
        arguments = value.args if isinstance(value, ast.Call) and called(value) == "product" else []
        pattern = self._known(arguments[2]) if arguments[2:] else None
        counters = [(self._counter(), *bounds) for bounds in (ranges if pattern is None else ranges[1:])]
        indices = [_joined(counter, ast.Sub(), start) for counter, start, _ in counters]
        if pattern is None:
            entry = self._entry(target, indices, body) if ranges else target
            body.append(assigned(entry, self._entry(value, indices, body)))
        for i, row in enumerate(pattern or ()):
            entry = self._entry(target, [ast.Constant(i), *indices], body)
            body.append(assigned(entry, self._sparse_sum(arguments[0], i, row, arguments[1], indices)))
        for counter in reversed(counters):
            body = [_loop(*counter, body)]
        return body

    def _ranges(self, node: ast.expr) -> list[tuple[ast.expr | None, ast.expr]]:
        """The start and the length of each axis. A counter that runs over the slice's own indices reads best."""
        sliced = subscripts(node) if isinstance(node, ast.Subscript) else []
        starts = [index.lower for index in sliced if isinstance(index, ast.Slice)]
        return list(zip(itertools.chain(starts, itertools.repeat(None)), lengths(node, self._shape_of), strict=False))

    def _fresh(self, *stems: str) -> ast.Name:
        names = (stem + suffix for suffix in ("", *map(str, range(2, 1000))) for stem in stems)
        name = next(name for name in names if name not in self._taken)
        self._taken.add(name)
        return ast.Name(name)

    def _counter(self) -> ast.Name:
        return self._fresh("i", "j", "k", "q")

    def _sparse_sum(self, matrix: ast.expr, i: int, row: str, other: ast.expr, indices: Indices) -> ast.expr:
        total: ast.expr | None = None
        for k, letter in enumerate(row):
            if letter != "0":
                term = self._entry(other, [ast.Constant(k), *indices], [])
                if letter != "1":
                    term = ast.BinOp(self._entry(matrix, [ast.Constant(i), ast.Constant(k)], []), ast.Mult(), term)
                total = term if total is None else ast.BinOp(total, ast.Add(), term)
        return total or ast.Constant(0.0)

    def _entry(self, node: ast.expr, indices: Indices, before: list[ast.stmt]) -> ast.expr:
        """The expression for one entry. The loops that add up its products go into `before`."""
        match node:
            case ast.Tuple():
                return ast.Tuple([self._entry(item, indices, before) for item in node.elts])
            case ast.BinOp():
                return ast.BinOp(
                    self._entry(node.left, indices, before), node.op, self._entry(node.right, indices, before)
                )
            case ast.UnaryOp():
                return ast.UnaryOp(node.op, self._entry(node.operand, indices, before))
            case ast.Call(args=[left, right]) if called(node) == "outer":
                return ast.BinOp(
                    self._entry(left, indices[:1], before), ast.Mult(), self._entry(right, indices[1:], before)
                )
            case ast.Call(args=[left, right, *_]) if called(node) == "product":
                (*rows, (start, length)), total, k = self._ranges(left), self._fresh("total"), self._counter()
                inner = _joined(k, ast.Sub(), start)
                one = self._entry(left, [*indices[: len(rows)], inner], [])
                other = self._entry(right, [inner, *indices[len(rows) :]], [])
                term = ast.AugAssign(total, ast.Add(), ast.BinOp(one, ast.Mult(), other))
                before += [ast.Assign([total], ast.Constant(0.0)), _loop(k, start, length, [term])]
                self.sums.append(total.id)
                self._taken.remove(k.id)
                return total
            case ast.Call():
                return ast.Call(node.func, [self._entry(item, [], before) for item in node.args], [])
        if not (rank := len(lengths(node, self._shape_of))):
            return node
        if isinstance(node, ast.Attribute) and node.attr == "T":
            return self._entry(node.value, indices[::-1], before)
        free, whole = iter(indices[:rank]), node.value if isinstance(node, ast.Subscript) else node
        given = subscripts(node) if isinstance(node, ast.Subscript) else []
        places = [_joined(next(free), ast.Add(), item.lower) if isinstance(item, ast.Slice) else item for item in given]
        places += free
        return ast.Subscript(whole, ast.Tuple(places) if places[1:] else places[0])


def _joined(left: ast.expr, sign: ast.operator, right: ast.expr | None) -> ast.expr:
    return left if right is None else ast.BinOp(left, sign, right)


def _loop(counter: ast.Name, start: ast.expr | None, length: ast.expr, body: list[ast.stmt]) -> ast.For:
    bounds = [length] if start is None else [start, _joined(start, ast.Add(), length)]
    return ast.For(counter, ast.Call(ast.Name("range"), bounds, []), body, [])
