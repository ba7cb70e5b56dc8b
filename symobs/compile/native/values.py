"""The values of a kernel in LLVM, and the arithmetic on them. A value that is known when compiling stays Python's."""

from __future__ import annotations

import ast
import functools
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from llvmlite import ir

from symobs.compile.native.records import Layout

FLOAT, INTEGER, TRUTH = ir.DoubleType(), ir.IntType(64), ir.IntType(1)

OPERATORS: dict[type, tuple[Any, str, str]] = {
    ast.Add: (operator.add, "add", "fadd"),
    ast.Sub: (operator.sub, "sub", "fsub"),
    ast.Mult: (operator.mul, "mul", "fmul"),
    ast.Div: (operator.truediv, "", "fdiv"),
    ast.FloorDiv: (operator.floordiv, "sdiv", ""),
    ast.Mod: (operator.mod, "srem", ""),
    ast.Pow: (operator.pow, "", ""),
}
COMPARISONS: dict[type, tuple[Any, str]] = {
    ast.Lt: (operator.lt, "<"),
    ast.LtE: (operator.le, "<="),
    ast.Gt: (operator.gt, ">"),
    ast.GtE: (operator.ge, ">="),
    ast.Eq: (operator.eq, "=="),
    ast.NotEq: (operator.ne, "!="),
}


@dataclass(frozen=True)
class Buffer:
    """An array, row by row. Each length in `shape` is a value. With a `layout` it is a memory with named fields."""

    pointer: Any
    shape: tuple[Any, ...]
    layout: Layout | None = None

    @property
    def size(self) -> Any:
        return self.shape[0]

    def reshape(self, *shape: int) -> Buffer:
        return Buffer(self.pointer, shape)


def is_known(value: Any) -> bool:
    return not isinstance(value, ir.Value | Buffer)


def vector_type(values: Sequence[Any]) -> Any:
    """The type of the vectors among the values, or of the arrays of those. FLOAT if there are none."""
    kinds = (value.pointer.type.pointee if isinstance(value, Buffer) else type_of(value) for value in values)
    return next((kind for kind in kinds if isinstance(kind, ir.VectorType)), FLOAT)


def type_of(value: Any) -> Any:
    if isinstance(value, ir.Value):
        return value.type
    return TRUTH if isinstance(value, bool | np.bool_) else INTEGER if isinstance(value, int | np.integer) else FLOAT


def common_type(*values: Any) -> Any:
    types = [type_of(value) for value in values]
    if vectors := [kind for kind in types if isinstance(kind, ir.VectorType)]:
        return vectors[0]
    return FLOAT if FLOAT in types else INTEGER if INTEGER in types else TRUTH


def _integers_like(kind: Any) -> Any:
    return ir.VectorType(INTEGER, kind.count) if isinstance(kind, ir.VectorType) else INTEGER


def _filled(kind: Any, number: int) -> Any:
    return ir.Constant(kind, [number] * kind.count if isinstance(kind, ir.VectorType) else number)


class Builder(ir.IRBuilder):
    def load(self, pointer: Any) -> Any:
        """A vector may begin at any float of an array."""
        return super().load(pointer, align=8 if isinstance(pointer.type.pointee, ir.VectorType) else None)

    def store(self, value: Any, pointer: Any) -> Any:
        return super().store(value, pointer, align=8 if isinstance(value.type, ir.VectorType) else None)

    def lane_by_lane(self, function: Callable[..., Any], arguments: Sequence[Any]) -> Any:
        """A function of single numbers, for arguments that may be vectors."""
        if (kind := vector_type(arguments)) == FLOAT:
            return function(*arguments)
        vectors, result = [self.converted(argument, kind) for argument in arguments], ir.Constant(kind, None)
        for lane in map(INTEGER, range(kind.count)):
            own = function(*(self.extract_element(vector, lane) for vector in vectors))
            result = self.insert_element(result, own, lane)
        return result

    def mathematical(self, name: str, arguments: Sequence[Any]) -> Any:
        """A function of the C library. Those that are one instruction take vectors as they are."""
        if name not in ("sqrt", "fabs", "ceil", "floor"):
            floats = [self.converted(argument, common_type(argument, 0.0)) for argument in arguments]
            return self.lane_by_lane(functools.partial(self.from_library, name, FLOAT), floats)
        kind = vector_type(arguments)
        suffix = "f64" if kind == FLOAT else f"v{kind.count}f64"
        return self.from_library(f"llvm.{name}.{suffix}", kind, self.converted(arguments[0], kind))

    def binary_exponent(self, value: Any) -> Any:
        whole = _integers_like(value.type)
        bits = self.lshr(self.bitcast(value, whole), _filled(whole, 52))
        # A small whole number in the last bits of 2⁵² is that much more.
        shifted = self.bitcast(self.or_(bits, _filled(whole, 0x433 << 52)), value.type)
        return self.combined(ast.Sub, shifted, 2.0**52 + 1023)

    def power_of_two(self, value: Any) -> Any:
        for kind, edge in ((ast.Gt, -1022.0), (ast.Lt, 1022.0)):
            value = self.chosen(self.compared(kind, value, edge), value, edge)
        whole = _integers_like(value.type)
        bits = self.bitcast(self.combined(ast.Add, value, 2.0**52 + 1023), whole)
        return self.bitcast(self.shl(bits, _filled(whole, 52)), value.type)

    def converted(self, value: Any, kind: Any) -> Any:
        if isinstance(kind, ir.VectorType) and type_of(value) != kind:
            single = self.insert_element(ir.Constant(kind, None), self.converted(value, FLOAT), INTEGER(0))
            return self.shuffle_vector(single, single, ir.Constant(ir.VectorType(ir.IntType(32), kind.count), None))
        if is_known(value):
            return ir.Constant(kind, float(value) if kind == FLOAT else int(value) if kind == INTEGER else bool(value))
        if value.type == kind:
            return value
        if kind == TRUTH:
            return self.compared(ast.NotEq, value, 0)
        if value.type == TRUTH:
            return self.uitofp(value, kind) if kind == FLOAT else self.zext(value, kind)
        return self.sitofp(value, kind) if kind == FLOAT else self.fptosi(value, kind)

    def combined(self, kind: type, left: Any, right: Any) -> Any:
        """`//` and `%` are for whole numbers that are not negative, and `**` is for squares."""
        function, on_integers, on_floats = OPERATORS[kind]
        if is_known(left) and is_known(right):
            return function(left, right)
        if kind is ast.Pow and is_known(right) and right == 2:
            return self.combined(ast.Mult, left, left)
        if common_type(left, right) not in (INTEGER, TRUTH) or kind is ast.Div:
            floats = vector_type([left, right])
            return getattr(self, on_floats)(self.converted(left, floats), self.converted(right, floats))
        return getattr(self, on_integers)(
            self.converted(left, INTEGER),
            self.converted(right, INTEGER),
            flags=["nsw"] * (on_integers[0] != "s" or on_integers == "sub"),
        )

    def compared(self, kind: type, left: Any, right: Any) -> Any:
        function, symbol = COMPARISONS[kind]
        if is_known(left) and is_known(right):
            return bool(function(left, right))
        if (floats := common_type(left, right)) in (INTEGER, TRUTH):
            return self.icmp_signed(symbol, self.converted(left, INTEGER), self.converted(right, INTEGER))
        compare = self.fcmp_unordered if kind is ast.NotEq else self.fcmp_ordered
        return compare(symbol, self.converted(left, floats), self.converted(right, floats))

    def chosen(self, condition: Any, first: Any, second: Any) -> Any:
        if is_known(condition):
            return first if condition else second
        kind = common_type(first, second)
        return self.select(condition, self.converted(first, kind), self.converted(second, kind))

    def from_library(self, name: str, result: Any, *arguments: Any) -> Any:
        function = self.module.globals.get(name) or ir.Function(
            self.module, ir.FunctionType(result, [a.type for a in arguments]), name
        )
        if result == FLOAT:  # errno is not read, so equal calls may be merged
            function.attributes.add("readnone")
            function.attributes.add("nounwind")
        return self.call(function, arguments)

    def shifted(self, buffer: Buffer, index: Any) -> Any:
        """The pointer to an entry, or to a row."""
        offset = index
        for length in buffer.shape[1:]:
            offset = self.combined(ast.Mult, offset, length)
        return self.gep(buffer.pointer, [self.converted(offset, INTEGER)], inbounds=True)

    def stored_constant(self, array: Any) -> Buffer:
        name, kind = f"table{id(array)}", FLOAT if array.dtype == float else INTEGER
        if name not in self.module.globals:
            stored = ir.GlobalVariable(self.module, ir.ArrayType(kind, array.size), name)
            stored.initializer = ir.Constant(stored.value_type, array.ravel().tolist())
            stored.linkage, stored.global_constant = "private", True
        return Buffer(self.bitcast(self.module.globals[name], kind.as_pointer()), array.shape)
