"""MATLAB that also runs in Octave."""

from __future__ import annotations

import ast
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any, ClassVar, cast

import sympy as sp

from symobs.compile.native.lowering import called, lengths, subscripts
from symobs.render.code.kernels import KernelWriter, Variable
from symobs.render.code.targets import FUNCTION_NAMES, LONGEST_NAME, RESULT_NAMES, Target
from symobs.steps.step import Field, Formulas

_WORDS = """
break case catch classdef continue do else elseif end end_try_catch end_unwind_protect endarguments endclassdef
endenumeration endevents endfor endfunction endif endmethods endparfor endproperties endspmd endswitch endwhile for
function global if otherwise parfor persistent return spmd switch try until unwind_protect unwind_protect_cleanup
while arguments nargin nargout varargin varargout zeros real_only if_positive import ans
"""


class MatlabKernels(KernelWriter):
    """Counters and indices count from 1, vectors are columns, and a function returns the arguments that it changes."""

    true, false, conjunction, disjunction, negation, nan = "true", "false", "&&", "||", "~", "NaN"
    memory_name, has_constants = "obs", False

    def _field(self, memory: str, field: Field) -> str:
        return f"{memory}.{field.name}"

    def _counted(self, variable: Variable) -> sp.Expr:
        return sp.Symbol(variable.text) - int(variable.kind == "index")

    def _compared(self, comparison: str) -> str:
        return comparison.replace("!=", "~=")

    def _remainder(self, left: sp.Expr, right: sp.Expr) -> str:
        return f"mod({self._index(left)}, {self._index(right)})"

    def _function_of(self, name: str, arguments: Sequence[str]) -> str:
        return f"{name}({', '.join(arguments)})"

    def _rank(self, node: ast.expr) -> int:
        return len(lengths(node, self._shape_of))

    def _array_part(self, node: ast.expr, is_row: bool) -> ast.expr:
        match node:
            case ast.Call(args=[left, right]) if called(node) == "outer":
                return ast.BinOp(self._tree(left), ast.Mult(), self._tree(right, is_row=True))
            case ast.Call(args=[left, right, *_]):
                found: ast.expr = ast.BinOp(self._tree(left, is_row=True), ast.Mult(), self._tree(right))
                is_turned = self._rank(node) == 1 and is_row != (self._rank(left) == 1)
                return ast.Name(f"({ast.unparse(found)})'") if is_turned else found
            case ast.Attribute(attr="T"):
                return ast.Name(f"{self._text(node.value)}'")
        is_turned = self._rank(node) == 1 and is_row != self._is_row(node)
        return ast.Name(self._place(node) + ("'" if is_turned else ""))

    def _is_row(self, node: ast.expr) -> bool:
        indices = subscripts(node) if isinstance(node, ast.Subscript) else []
        return len(indices) == 2 and not isinstance(indices[0], ast.Slice)

    def _place(self, node: ast.expr) -> str:
        if not isinstance(node, ast.Subscript):
            return cast(Variable, self._variable(node)).text
        indices, places = subscripts(node), []
        for index in indices:
            if not isinstance(index, ast.Slice):
                places.append(self._index(cast(sp.Expr, self._integer(index)) + 1))
            elif index.lower or index.upper:
                first = cast(sp.Expr, self._integer(index.lower or ast.Constant(0))) + 1
                places.append(f"{self._index(first)}:{self._text(index.upper) if index.upper else 'end'}")
            else:
                places.append(":")
        # An empty range of a vector with one entry would be a row.
        is_range = len(places) == 1 and isinstance(indices[0], ast.Slice) and places != [":"]
        return f"{self._place(node.value)}({', '.join([*places, '1'] if is_range else places)})"

    def _compound(self, keyword: str, test: str, body: list[str], otherwise: list[str]) -> list[str]:
        return [f"{keyword} {test}", *body, *(["else", *otherwise] if otherwise else []), "end"]

    def _loop(self, name: str, start: Any, stop: Any, stride: Any, body: list[str]) -> list[str]:
        bounds = (start + 1, stop) if stride == 1 else (start + 1, -1, stop + 2)
        return self._compound("for", f"{name} = {':'.join(map(self._index, bounds))}", body, [])

    def _returned(self, value: str | None) -> list[str]:
        return [*([f"result = {value};"] if value else []), "return"]

    def _zeros(self, name: str, shape: Sequence[Any]) -> str:
        return f"{name} = zeros({', '.join(map(self._index, (*shape, 1)[:2]))});"

    def _lengths_of(self, array: str, names: Sequence[str]) -> list[str]:
        return [f"{name} = size({array}, {axis});" for axis, name in enumerate(names, start=1) if name != "_"]

    def _assigned(self, node: ast.Assign | ast.AugAssign, target: ast.expr) -> list[str]:
        value, is_row = node.value, self._is_row(target)
        if isinstance(target, ast.Tuple) and isinstance(value, ast.Tuple):
            values = (
                self._text(right, self._is_row(left)) for left, right in zip(target.elts, value.elts, strict=True)
            )
            return [f"[{', '.join(map(self._place, target.elts))}] = deal({', '.join(values)});"]
        if isinstance(target, ast.Subscript) and set(ast.unparse(target.slice)) <= set("(:, )") and self._rank(value):
            target = target.value
        value = ast.BinOp(target, node.op, value) if isinstance(node, ast.AugAssign) else value
        if (variable := self._variable(target)) and variable.kind == "index":
            value = ast.BinOp(value, ast.Add(), ast.Constant(1))
        source = self._text(value, is_row)
        if isinstance(target, ast.Name) and not variable:
            self._declare(target.id, value)
        return [f"{self._place(target)} = {source};"]

    def _formula_call(self, name: str, inputs: Sequence[str], outputs: Sequence[str]) -> str:
        return f"{_receiving(outputs)}{name}({', '.join(inputs)});"

    def _kernel_call(self, name: str, arguments: Sequence[str], changed: Sequence[str], result: Variable | None) -> str:
        return self._formula_call(name, arguments, [*changed, *([result.text] if result else [])])

    def _definition(
        self, about: str, parameters: Sequence[Variable], body: list[str], result: str
    ) -> tuple[str, list[str]]:
        outputs = [item.text for item in parameters if item.owner in self._frame.changed]
        head = f"function {_receiving(outputs if result == 'None' else [*outputs, 'result'])}@"
        lines = [
            f"{head}({', '.join(item.text for item in parameters)})",
            *(body[:-1] if body[-1:] == ["    return"] else body),
            "end",
        ]
        return "\n".join([*self.target.remark([about] if about else []).splitlines(), *lines]), []


def _receiving(names: Sequence[str]) -> str:
    return f"[{', '.join(names)}] = " if names[1:] else f"{names[0]} = " if names else ""


class Matlab(Target):
    files: ClassVar = {"observer.m": "matlab/observer.m"}
    comment, continuation, kernels = "%", " ...", MatlabKernels
    _reserved = (
        *_WORDS.split(),
        *RESULT_NAMES.split(),
        *FUNCTION_NAMES,
    )

    def _spelling(self, name: str) -> str:
        return (name if name[0].isalpha() else f"v{name}")[:LONGEST_NAME]

    def literal(self, number: float) -> str:
        return "NaN" if math.isnan(number) else repr(number).removesuffix(".0")

    def call(self, name: str, *arguments: str) -> str:
        self.called.add(name)
        source = f"{({'min': 'least', 'max': 'greatest'}).get(name, name)}({', '.join(arguments)})"
        if name in ("sqrt", "log", "power", "asin", "acos", "acosh", "atanh"):
            self.called.add("real_only")
            return f"real_only({source})"
        return source

    def if_positive(self, gap: str, taken: str, otherwise: str) -> str:
        return self.call("if_positive", gap, taken, otherwise)

    def if_missing(self, reading: str, stand_in: str, otherwise: str) -> str:
        return self.call("if_positive", f"isnan({reading})", stand_in, otherwise)

    def whole_power(self, factor: str, exponent: int) -> str:
        return f"{factor}^{exponent}"

    def _declared(self, name: sp.Symbol, source: str) -> str:
        return f"{name} = {source};"

    def _entry(self, array: str, place: int) -> str:
        return f"{array}({place + 1})"

    def _parameter(self, parameter: sp.Symbol) -> str:
        return f"parameters.{self.safe[parameter]}"

    def _results(self, formulas: Formulas, sources: Iterator[str]) -> list[str]:
        lines = []
        for name, shape in formulas.shapes.items():
            if not shape:
                lines.append(f"{name} = {next(sources)};")
                continue
            lines.append(f"{name} = zeros({', '.join(map(str, (*shape, 1)[:2]))});")
            for place, value in zip(itertools.product(*map(range, shape)), sources, strict=False):
                if value != "0":
                    lines.append(f"{name}({', '.join(str(k + 1) for k in place)}) = {value};")
        return lines
