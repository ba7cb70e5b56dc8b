"""From a kernel's syntax tree to LLVM. The package's docstring says what a kernel may hold."""

from __future__ import annotations

import ast
import collections
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from llvmlite import ir

from symobs.compile.native import maths
from symobs.compile.native.lowering import Lowering, is_on_arrays
from symobs.compile.native.records import Layout
from symobs.compile.native.syntax import changing_names, is_kernel, tree_of
from symobs.compile.native.values import (
    FLOAT,
    INTEGER,
    TRUTH,
    Buffer,
    Builder,
    common_type,
    is_known,
    type_of,
    vector_type,
)

_MOST_ON_THE_STACK = 4096
_RESULTS = {"float": FLOAT, "int": INTEGER, "bool": TRUTH, "None": ir.VoidType()}


class Translation:
    """One LLVM function for each kernel and each choice of its known arguments."""

    def __init__(self) -> None:
        self.module = ir.Module()
        self._made: dict[object, Any] = {}

    def function(self, kernel: Any, arguments: Sequence[Any], name: str | None = None) -> Any:
        """The kernel as an LLVM function, whose parameters are the parts of the arguments that are not known."""
        key = (kernel, *map(_signature, arguments))
        if key not in self._made:
            tree = tree_of(kernel)
            result = _RESULTS[ast.unparse(tree.returns or ast.Constant(None))]
            result = vector_type(arguments) if result == FLOAT else result
            kind = ir.FunctionType(result, [part.type for part in parts(arguments)])
            made = self._made[key] = ir.Function(self.module, kind, name or f"{tree.name}{len(self._made)}")
            made.linkage = "" if name else "internal"
            made.attributes.add("nounwind")
            given = iter(made.args)

            def received(value: Any) -> Any:
                if isinstance(value, Buffer):
                    return Buffer(next(given), tuple(map(received, value.shape)), value.layout)
                return value if is_known(value) else next(given)

            _Body(self, kernel, made, [received(argument) for argument in arguments])
        return self._made[key]


def parts(values: Sequence[Any]) -> list[Any]:
    spread = (
        part for value in values for part in ((value.pointer, *value.shape) if isinstance(value, Buffer) else (value,))
    )
    return [part for part in spread if not is_known(part)]


def _signature(value: Any) -> object:
    if isinstance(value, Buffer):
        return (str(value.pointer.type), value.layout, *map(_signature, value.shape))
    return (type(value), id(value) if isinstance(value, np.ndarray) else value) if is_known(value) else str(value.type)


class _Body:
    def __init__(self, translation: Translation, kernel: Any, function: Any, arguments: Sequence[Any]) -> None:
        tree = tree_of(kernel)
        self._translation, self._function = translation, function
        self._globals = collections.ChainMap(
            kernel.__globals__, {f.__name__: f for f in (min, max, abs, int, float, len, range)}
        )
        self._entry = Builder(function.append_basic_block())
        self._builder = Builder(first := function.append_basic_block())
        self._names: dict[str, Any] = {}
        self._slots: dict[str, Any] = {}
        self._loops: list[tuple[Any, Any]] = []
        self._heap: list[Any] = []
        self._changing, self._floats = changing_names(tree), vector_type(arguments)
        for parameter, value in zip(tree.args.args, arguments, strict=True):
            self._bind(parameter.arg, value)
        self._block(tree.body)
        if not self._builder.block.is_terminated:
            self._Return(
                ast.Return(None)
            ) if function.ftype.return_type == ir.VoidType() else self._builder.unreachable()
        self._entry.branch(first)

    def _block(self, statements: Sequence[ast.stmt]) -> None:
        for statement in statements:
            if self._builder.block.is_terminated:
                return
            if isinstance(statement, ast.Assign | ast.AugAssign) and is_on_arrays(statement):
                lowering = Lowering(self._shape_of, self._value, [*self._names, *self._slots])
                loops = lowering.loops(statement)
                self._changing.update(lowering.sums)
                self._block(loops)
            else:
                self._value(statement)

    def _shape_of(self, node: ast.expr) -> Sequence[Any]:
        value = self._value(node)
        return value.shape if isinstance(value, Buffer) else ()

    def _value(self, node: ast.AST) -> Any:
        return getattr(self, f"_{type(node).__name__}")(node)

    def _bind(self, name: str, value: Any) -> None:
        """Known values and arrays that are assigned once need no place in memory."""
        if isinstance(value, Buffer) or (is_known(value) and name not in self._changing and not self._loops):
            self._names[name] = value
            return
        self._names.pop(name, None)
        if name not in self._slots:
            # A sum that starts from a number may get vectors added.
            is_widened = type_of(value) == FLOAT and (is_known(value) or name in self._changing)
            self._slots[name] = self._entry.alloca(self._floats if is_widened else type_of(value))
        kind = self._slots[name].type.pointee
        if common_type(value, ir.Constant(kind, 0)) != kind:
            raise TypeError(f"{name} in {self._function.name} changes its type.")
        self._builder.store(self._builder.converted(value, kind), self._slots[name])

    def _store(self, target: ast.expr, value: Any) -> None:
        if isinstance(target, ast.Tuple):
            for part, item in zip(target.elts, value, strict=True):
                self._store(part, item)
        elif isinstance(target, ast.Subscript):
            place = self._place(self._value(target.value), self._value(target.slice))
            self._builder.store(self._builder.converted(value, place.type.pointee), place)
        elif isinstance(target, ast.Attribute):
            memory = self._value(target.value)
            self._builder.store(self._builder.converted(value, FLOAT), self._field(memory, target.attr).pointer)
        else:
            self._bind(ast.unparse(target), value)

    def _Assign(self, node: ast.Assign) -> None:
        value = self._value(node.value)
        for target in node.targets:
            self._store(target, value)

    def _AugAssign(self, node: ast.AugAssign) -> None:
        self._store(
            node.target, self._builder.combined(type(node.op), self._value(node.target), self._value(node.value))
        )

    def _Expr(self, node: ast.Expr) -> None:
        self._value(node.value)

    def _Return(self, node: ast.Return) -> None:
        builder = self._builder
        value = None if node.value is None else self._value(node.value)
        value = None if value is None else builder.converted(value, self._function.ftype.return_type)
        for pointer in self._heap:
            builder.from_library("free", ir.VoidType(), pointer)
        builder.ret_void() if value is None else builder.ret(value)

    def _If(self, node: ast.If) -> None:
        condition = self._value(node.test)
        if is_known(condition):
            self._block(node.body if condition else node.orelse)
            return
        with self._builder.if_else(self._builder.converted(condition, TRUTH)) as branches:
            for branch, statements in zip(branches, (node.body, node.orelse), strict=True):
                with branch:
                    self._block(statements)

    def _loop(self, test: Callable[[], Any], body: Sequence[ast.stmt], step: Callable[[], object]) -> None:
        builder = self._builder
        head, inside, tail, after = (self._function.append_basic_block() for _ in range(4))
        builder.branch(head)
        builder.position_at_end(head)
        builder.cbranch(builder.converted(test(), TRUTH), inside, after)
        builder.position_at_end(inside)
        self._loops.append((tail, after))
        self._block(body)
        self._loops.pop()
        if not builder.block.is_terminated:
            builder.branch(tail)
        builder.position_at_end(tail)
        step()
        builder.branch(head)
        builder.position_at_end(after)

    def _While(self, node: ast.While) -> None:
        self._loop(lambda: self._value(node.test), node.body, lambda: None)

    def _For(self, node: ast.For) -> None:
        assert isinstance(node.iter, ast.Call)
        name, bounds, builder = (
            ast.unparse(node.target),
            [self._value(bound) for bound in node.iter.args],
            self._builder,
        )
        if self._value(node.iter.func) is maths.unrolled or (all(map(is_known, bounds)) and not range(*bounds)):
            for self._names[name] in range(*bounds):
                self._block(node.body)
            return
        start, stop, step = (0, *bounds, 1) if len(bounds) == 1 else (*bounds, 1)[:3]
        counter = self._entry.alloca(INTEGER)
        builder.store(builder.converted(start, INTEGER), counter)

        def goes_on() -> Any:
            self._names[name] = builder.load(counter)
            return builder.compared(ast.Lt if step > 0 else ast.Gt, self._names[name], stop)

        self._loop(
            goes_on, node.body, lambda: builder.store(builder.combined(ast.Add, builder.load(counter), step), counter)
        )

    def _Break(self, _: ast.Break) -> None:
        self._builder.branch(self._loops[-1][1])

    def _Continue(self, _: ast.Continue) -> None:
        self._builder.branch(self._loops[-1][0])

    def _Constant(self, node: ast.Constant) -> Any:
        return node.value

    def _Tuple(self, node: ast.Tuple) -> Any:
        return tuple(map(self._value, node.elts))

    def _Slice(self, node: ast.Slice) -> Any:
        return slice(*(bound and self._value(bound) for bound in (node.lower, node.upper)))

    def _Name(self, node: ast.Name) -> Any:
        if node.id in self._names:
            return self._names[node.id]
        return self._builder.load(self._slots[node.id]) if node.id in self._slots else self._globals[node.id]

    def _Attribute(self, node: ast.Attribute) -> Any:
        owner = self._value(node.value)
        if not isinstance(owner, Buffer) or owner.layout is None:
            return getattr(owner, node.attr)
        found, kind = self._field(owner, node.attr), INTEGER if owner.layout.by_name[node.attr].is_integer else FLOAT
        return found if found.shape else self._builder.converted(self._builder.load(found.pointer), kind)

    def _field(self, memory: Any, name: str) -> Buffer:
        place = memory.layout.by_name[name]
        return Buffer(self._builder.shifted(memory, place.offset), place.shape)

    def _place(self, buffer: Buffer, index: Any) -> Any:
        if isinstance(index, tuple):
            buffer, index = Buffer(self._builder.shifted(buffer, index[0]), buffer.shape[1:]), index[1]
        return self._builder.shifted(buffer, index)

    def _Subscript(self, node: ast.Subscript) -> Any:
        owner, index, builder = self._value(node.value), self._value(node.slice), self._builder
        if is_known(owner) and all(map(is_known, index if isinstance(index, tuple) else [index])):
            return owner[index]
        buffer = builder.stored_constant(owner) if is_known(owner) else owner
        if isinstance(index, slice):
            start, stop = (
                0 if index.start is None else index.start,
                buffer.shape[0] if index.stop is None else index.stop,
            )
            return Buffer(builder.shifted(buffer, start), (builder.combined(ast.Sub, stop, start), *buffer.shape[1:]))
        place = self._place(buffer, index)
        return (
            Buffer(place, buffer.shape[1:])
            if buffer.shape[1:] and not isinstance(index, tuple)
            else builder.load(place)
        )

    def _BinOp(self, node: ast.BinOp) -> Any:
        # A long sum leans to the left, deeper than Python can recurse.
        chain, left = [], ast.Expr(node).value
        while isinstance(left, ast.BinOp):
            chain.append(left)
            left = left.left
        value = self._value(left)
        for link in reversed(chain):
            value = self._builder.combined(type(link.op), value, self._value(link.right))
        return value

    def _UnaryOp(self, node: ast.UnaryOp) -> Any:
        value = self._value(node.operand)
        if isinstance(node.op, ast.Not):
            return not value if is_known(value) else self._builder.not_(self._builder.converted(value, TRUTH))
        return (
            -value
            if is_known(value)
            else self._builder.fneg(value)
            if value.type != INTEGER
            else self._builder.neg(value)
        )

    def _Compare(self, node: ast.Compare) -> Any:
        (kind,), (right,) = node.ops, node.comparators
        return self._builder.compared(type(kind), self._value(node.left), self._value(right))

    def _BoolOp(self, node: ast.BoolOp) -> Any:
        first, *others = node.values
        rest = ast.BoolOp(node.op, others) if others[1:] else others[0]
        truth = ast.UnaryOp(ast.Not(), ast.UnaryOp(ast.Not(), rest))
        is_and = isinstance(node.op, ast.And)
        return self._IfExp(
            ast.IfExp(first, truth, ast.Constant(False)) if is_and else ast.IfExp(first, ast.Constant(True), truth)
        )

    def _IfExp(self, node: ast.IfExp) -> Any:
        condition, builder, ends = self._value(node.test), self._builder, []
        if is_known(condition):
            return self._value(node.body if condition else node.orelse)
        with builder.if_else(builder.converted(condition, TRUTH)) as branches:
            for branch, part in zip(branches, (node.body, node.orelse), strict=True):
                with branch:
                    ends.append((self._value(part), builder.block))
        merged = builder.phi(common_type(*(value for value, _ in ends)))
        for value, block in ends:
            with builder.goto_block(block):
                merged.add_incoming(builder.converted(value, merged.type), block)
        return merged

    def _Call(self, node: ast.Call) -> Any:
        callee, arguments, builder = self._value(node.func), [self._value(item) for item in node.args], self._builder
        if callee is np.zeros:
            return self._zeros(arguments[0] if isinstance(arguments[0], tuple) else (arguments[0],))
        if isinstance(callee, Layout):
            return Buffer(arguments[0].pointer, (callee.size,), callee)
        if callee is maths.in_lanes:
            array, lanes = arguments
            pointer = builder.bitcast(array.pointer, ir.VectorType(FLOAT, lanes).as_pointer()) if lanes > 1 else None
            return Buffer(pointer, (builder.combined(ast.FloorDiv, array.size, lanes),)) if pointer else array
        if all(map(is_known, arguments)):
            return callee(*arguments)
        if callee in (min, max):
            better = ast.Lt if callee is min else ast.Gt
            return functools.reduce(lambda a, b: builder.chosen(builder.compared(better, b, a), b, a), arguments)
        if callee in (int, float):
            return builder.converted(arguments[0], INTEGER if callee is int else FLOAT)
        if callee is len:
            return arguments[0].shape[0]
        if callee is abs or callee in maths.LIBRARY:
            return builder.mathematical(maths.LIBRARY.get(callee, "fabs"), arguments)
        if callee in (maths.binary_exponent, maths.power_of_two):
            return getattr(builder, callee.__name__)(arguments[0])

        def called(*given: Any) -> Any:
            return builder.call(self._translation.function(callee, given), parts(given))

        # The functions of `maths` branch on their arguments, which vectors cannot do.
        return called(*arguments) if is_kernel(callee) else builder.lane_by_lane(called, arguments)

    def _zeros(self, shape: tuple[int, ...]) -> Buffer:
        """An array of known size. A large one is made outside any loop or branch, and freed at the return."""
        count, builder = max(1, math.prod(shape)), self._builder
        if count > _MOST_ON_THE_STACK:
            self._heap.append(builder.from_library("calloc", FLOAT.as_pointer(), INTEGER(count), INTEGER(8)))
            return Buffer(self._heap[-1], shape)
        whole = self._entry.alloca(ir.ArrayType(FLOAT, count))
        whole.align = 64 if count % 8 == 0 else 8  # so that no vector lies across two lines of the cache
        clear = builder.module.declare_intrinsic("llvm.memset", [ir.IntType(8).as_pointer(), INTEGER])
        builder.call(
            clear, [builder.bitcast(whole, ir.IntType(8).as_pointer()), ir.IntType(8)(0), INTEGER(8 * count), TRUTH(0)]
        )
        return Buffer(builder.bitcast(whole, FLOAT.as_pointer()), shape)
