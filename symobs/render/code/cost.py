"""The operations and the work arrays of a step, counted on its kernels."""

from __future__ import annotations

import ast
import math
import types
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from symobs.compile.native.lowering import called
from symobs.compile.native.syntax import is_kernel, is_written_out, tree_of
from symobs.steps.step import Formulas, ObserverStep

_LONGEST_LOOP_RUN = 5
# What a call keeps on the stack besides its arrays: its saved registers, its arguments and its own numbers.
_WORDS_IN_A_FRAME = 32


class Cost:
    """An operation is an arithmetic sign or a call such as sin. `of_formulas` has those of each formula, by its name.

    A branch on the data counts as its costlier side, and a `while` as one round. The kernels that are `rare` count as
    no operations. `words` has the numbers that each kernel and formula keeps on the stack.
    """

    def __init__(
        self,
        step: ObserverStep,
        sizes: tuple[int, int, int],
        of_formulas: Mapping[str, int],
        rare: Collection[Any] = (),
    ) -> None:
        self._of_formulas, self._rare, self.words = of_formulas, rare, dict[Any, int]()
        known = {**dict(zip("nmp", sizes, strict=True)), **step.known, **step.formulas}
        shapes = {"t": (), "parameters": (), "estimate": sizes[:1]} | {field.name: field.shape for field in step.fields}
        memory: dict[str, Any] = {name: np.zeros(shape)[()] for name, shape in shapes.items()}
        memory |= {field.name: 0 for field in step.fields if field.is_integer}
        self._given = {"model": types.SimpleNamespace(**known), "observer": types.SimpleNamespace(**memory), "dt": 1.0}
        self._given |= {name: np.zeros(sizes[1 + (name[0] == "u")]) for name in ("y", "u", "y_next", "u_next")}

    def of(self, kernel: Any) -> int:
        """For a kernel that takes the model, the memory, and signals or dt."""
        with np.errstate(all="ignore"):
            return round(self._call(kernel, [self._given[item.arg] for item in tree_of(kernel).args.args]))

    def _call(self, kernel: Any, arguments: Sequence[Any]) -> float:
        if isinstance(kernel, Formulas):
            self.words[kernel.name] = _WORDS_IN_A_FRAME + self._of_formulas[kernel.name] // 2
            return self._of_formulas[kernel.name]
        self.words.setdefault(kernel, _WORDS_IN_A_FRAME + 2 * getattr(kernel, "live", 0))
        if is_written_out(kernel):
            return float(kernel.operations)
        tree = tree_of(kernel)
        names = {
            **kernel.__globals__,
            **{item.arg: value for item, value in zip(tree.args.args, arguments, strict=True)},
        }
        count = self._block(tree.body, names)
        arrays = (names.get(node.id) for node in ast.walk(tree) if isinstance(node, ast.Name))
        own = {
            id(item): item.size
            for item in arrays
            if isinstance(item, np.ndarray) and not any(item is a for a in arguments)
        }
        self.words[kernel] = max(self.words[kernel], _WORDS_IN_A_FRAME + sum(own.values()))
        return 0 if kernel in self._rare else count

    def _block(self, statements: Sequence[ast.stmt], names: dict[str, Any]) -> float:
        return sum(self._statement(statement, names) for statement in statements)

    def _statement(self, node: ast.stmt, names: dict[str, Any]) -> float:
        match node:
            case ast.If() if (truth := _truth(node.test, names)) is not None:
                return self._block(node.body if truth else node.orelse, names)
            case ast.If() | ast.While():
                return max(self._block(node.body, names), self._block(node.orelse, names))
            case ast.For(target=ast.Name(id=counter)):
                return self._loop(counter, _value(node.iter, names), node.body, names)
            case ast.Expr(value=ast.Call() as call) | ast.Assign(value=ast.Call() as call) if _is_counted(call, names):
                count = self._call(_value(call.func, names), [_value(item, names) for item in call.args])
                names |= {ast.unparse(target): np.float64(1) for target in getattr(node, "targets", ())}
                return count
            case ast.Assign(targets=[target]):
                count = _operations(node.value, names)
                if all(isinstance(item, ast.Name) for item in getattr(target, "elts", [target])):
                    value = _value(node.value, names)
                    pairs = zip(target.elts, value, strict=True) if isinstance(target, ast.Tuple) else [(target, value)]
                    names |= {ast.unparse(name): item for name, item in pairs}
                return count
            case ast.AugAssign():
                return _operations(node.value, names) + _size(node.target, names)
            case ast.Return(value=ast.expr() as value):
                return _operations(value, names)
        return 0

    def _loop(self, counter: str, values: range, body: Sequence[ast.stmt], names: dict[str, Any]) -> float:
        def at(value: int) -> float:
            names[counter] = value
            return self._block(body, names)

        if len(values) <= _LONGEST_LOOP_RUN:
            return sum(map(at, values))
        # The cost of a round is at most quadratic in the counter, so three rounds give the sum.
        places = np.array([0, len(values) // 2, len(values) - 1])
        return float(np.polyval(np.polyfit(places, [at(values[k]) for k in places], 2), np.arange(len(values))).sum())


def _value(node: ast.expr, names: dict[str, Any]) -> Any:
    """Kernels are the package's own source."""
    return eval(ast.unparse(node), names)


def _truth(test: ast.expr, names: dict[str, Any]) -> bool | None:
    """None unless the model alone decides the test."""
    if {item.id for item in ast.walk(test) if isinstance(item, ast.Name)} == {"model"}:
        return bool(_value(test, names))
    is_ruled_out = (
        isinstance(test, ast.BoolOp) and isinstance(test.op, ast.And) and _truth(test.values[0], names) is False
    )
    return False if is_ruled_out else None


def _is_counted(call: ast.Call, names: dict[str, Any]) -> bool:
    """Whether it calls a kernel or formulas, which have counts of their own."""
    callee = _value(call.func, names)
    return isinstance(callee, Formulas) or is_kernel(callee)


def _size(node: ast.expr, names: dict[str, Any]) -> int:
    """Whole numbers are indices, and cost nothing."""
    value = _value(node, names)
    return 0 if isinstance(value, int) else int(np.size(value))


def _operations(node: ast.expr, names: dict[str, Any]) -> int:
    match node:
        case ast.Tuple(elts=parts):
            return sum(_operations(part, names) for part in parts)
        case ast.BinOp():
            return _size(node, names) + _operations(node.left, names) + _operations(node.right, names)
        case ast.UnaryOp():
            return _size(node, names) + _operations(node.operand, names)
        case ast.Call(args=[left, right, *pattern]) if called(node) == "product":
            rows = _value(pattern[0], names) if pattern else None
            terms = sum(len(row) - row.count("0") for row in rows) if rows else np.size(_value(left, names))
            return int(2 * terms * math.prod(np.shape(_value(right, names))[1:]))
        case ast.Call() if called(node) not in (None, "len"):
            return _size(node, names) + sum(_operations(part, names) for part in node.args)
    return 0
