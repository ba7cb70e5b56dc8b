"""Python with numpy."""

from __future__ import annotations

import ast
import itertools
import keyword
import textwrap
from collections.abc import Iterator, Sequence
from typing import Any, ClassVar

import sympy as sp

from symobs.compile.native.lowering import called, subscripts
from symobs.render.code.kernels import KernelWriter, Variable, assignment_sign
from symobs.render.code.layout import WIDTH
from symobs.render.code.targets import Target
from symobs.steps.step import Field, Formulas


class PythonKernels(KernelWriter):
    """The kernels are Python already. Their products become numpy's."""

    def _function_name(self, name: str) -> str:
        return f"_{name}"

    def _field(self, memory: str, field: Field) -> str:
        return f"{memory}.{field.name if field.is_public else '_' + field.name}"

    def _function_of(self, name: str, arguments: Sequence[str]) -> str:
        return (
            f"{name}({', '.join(arguments)})" if name in ("abs", "min", "max") else self.target.call(name, *arguments)
        )

    def _array_part(self, node: ast.expr, is_row: bool) -> ast.expr:
        match node:
            case ast.Call(args=[left, right, *_]) if called(node) == "product":
                return ast.BinOp(self._tree(left), ast.MatMult(), self._tree(right))
            case ast.Call():
                return ast.Name(f"np.outer({', '.join(map(self._text, node.args))})")
            case ast.Attribute(attr="T"):
                return ast.Name(f"{self._text(node.value)}.T")
            case ast.Subscript():
                return ast.Name(f"{self._text(node.value)}[{', '.join(map(self._subscript, subscripts(node)))}]")
        return ast.Name(self._argument(node))

    def _subscript(self, node: ast.expr) -> str:
        bounds = (node.lower, node.upper) if isinstance(node, ast.Slice) else (node,)
        return ":".join(self._text(bound) if bound else "" for bound in bounds)

    def _compound(self, keyword: str, test: str, body: list[str], otherwise: list[str]) -> list[str]:
        return [f"{keyword} {test}:", *body, *(["else:", *otherwise] if otherwise else [])]

    def _loop(self, name: str, start: Any, stop: Any, stride: Any, body: list[str]) -> list[str]:
        bounds = (start, stop, stride) if stride != 1 else (start, stop) if start != 0 else (stop,)
        return [f"for {name} in range({', '.join(map(self._index, bounds))}):", *body]

    def _zeros(self, name: str, shape: Sequence[Any]) -> str:
        lengths = ", ".join(map(self._index, shape))
        return f"{name} = np.zeros({f'({lengths})' if shape[1:] else lengths})"

    def _lengths_of(self, array: str, names: Sequence[str]) -> list[str]:
        return [f"{', '.join(names)} = {f'{array}.shape' if names[1:] else f'len({array})'}"]

    def _assigned(self, node: ast.Assign | ast.AugAssign, target: ast.expr) -> list[str]:
        if isinstance(target, ast.Tuple) and isinstance(node.value, ast.Tuple):
            left, right = (", ".join(map(self._text, side.elts)) for side in (target, node.value))
            return [f"{left} = ({right})"]
        value = self._text(node.value)
        if isinstance(target, ast.Name) and not self._variable(target):
            self._declare(target.id, node.value)
        return [f"{self._text(target)} {assignment_sign(node)} {value}"]

    def _formula_call(self, name: str, inputs: Sequence[str], outputs: Sequence[str]) -> str:
        results = ", ".join(f"{output}[:]" for output in outputs)
        return f"{f'({results})' if len(results) > WIDTH // 2 else results} = {name}({', '.join(inputs)})"

    def _kernel_call(self, name: str, arguments: Sequence[str], changed: Sequence[str], result: Variable | None) -> str:
        return f"{f'{result.text} = ' if result else ''}{name}({', '.join(arguments)})"

    def _definition(
        self, about: str, parameters: Sequence[Variable], body: list[str], result: str
    ) -> tuple[str, list[str]]:
        docstring = (
            textwrap.wrap(f'"""{about}"""', WIDTH, initial_indent="    ", subsequent_indent="    ") if about else []
        )
        return "\n".join([f"def @({', '.join(item.text for item in parameters)}):", *docstring, *body]), []


class Python(Target):
    files: ClassVar = {"observer.py": "python/observer.py"}
    comment, _reserved = "#", (*keyword.kwlist, "np", "math", "__debug__")
    continuation, kernels = None, PythonKernels

    def _declared(self, name: sp.Symbol, source: str) -> str:
        return f"{name} = {source}" if len(f"    {name} = {source}") <= WIDTH else f"{name} = ({source})"

    def _parameter(self, parameter: sp.Symbol) -> str:
        return f"parameters[{parameter.name!r}]"

    def _results(self, formulas: Formulas, sources: Iterator[str]) -> list[str]:
        return [f"return {', '.join(self._array(shape, sources) for shape in formulas.shapes.values())}"]

    def _array(self, shape: tuple[int, ...], sources: Iterator[str]) -> str:
        if not shape:
            return next(sources)
        rows = (
            f"[{', '.join(itertools.islice(sources, shape[1]))}]" if shape[1:] else next(sources)
            for _ in range(shape[0])
        )
        return "\n".join(["np.array([", *(f"    {row}," for row in rows), "])"])
