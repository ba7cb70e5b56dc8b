"""C99 that is also C++."""

from __future__ import annotations

import ast
import itertools
import math
import re
from collections.abc import Iterator, Sequence
from typing import Any, ClassVar

import numpy as np
import sympy as sp

from symobs.compile.native.lowering import Lowering, is_on_arrays, subscripts
from symobs.compile.native.syntax import changing_names, is_written_out, tree_of
from symobs.errors import InputError
from symobs.render.code.kernels import KernelWriter, Variable, assignment_sign
from symobs.render.code.targets import FUNCTION_NAMES, LONGEST_NAME, RESULT_NAMES, Target
from symobs.steps.step import Field, Formulas

_WORDS = """
alignas alignof and and_eq asm auto bitand bitor bool break case catch char char8_t char16_t char32_t class compl
concept const const_cast consteval constexpr constinit continue co_await co_return co_yield decltype default delete do
double dynamic_cast else enum explicit export extern false float for friend goto if inline int long mutable namespace
new noexcept not not_eq nullptr operator or or_eq private protected public register reinterpret_cast requires restrict
return short signed sizeof static static_assert static_cast struct switch template this thread_local throw true try
typedef typeid typename typeof union unsigned using virtual void volatile wchar_t while xor xor_eq errno stdin stdout
stderr linux unix i386 math_errhandling real clear I PI complex imaginary noreturn
"""
_LONGEST_IN_ONE_LINE = 100


class CKernels(KernelWriter):
    """Statements on arrays become loops, and matrices lie row by row."""

    true, false, conjunction, disjunction, negation, nan = "1", "0", "&&", "||", "!", "NAN"
    # The sums of products that have been made up, which are added to after their first value.
    _sums = frozenset[str]()

    def _field(self, memory: str, field: Field) -> str:
        return f"{'&' if field.name == 'parameters' else ''}{memory}->{field.name}"

    def _as_real(self, number: sp.Expr) -> ast.expr:
        return self._operand(number) if number.is_Integer else ast.Name(f"(real){self._operand(number).id}")

    def _function_of(self, name: str, arguments: Sequence[str]) -> str:
        if name in ("isnan", "isfinite"):
            return f"{name}({arguments[0]})"
        return self.target.call({"min": "fmin", "max": "fmax"}.get(name, name), *arguments)

    def _applied(self, name: str, arguments: Sequence[str]) -> str:
        if name in ("sin", "cos") and self.target.is_single:
            self.target.called.add("wave")
            return f"wave({arguments[0]}).{name}"
        return super()._applied(name, arguments)

    def _array_part(self, node: ast.expr, is_row: bool) -> ast.expr:
        if not isinstance(node, ast.Subscript) or (array := self._variable(node.value)) is None:
            return ast.Name(self._argument(node))
        numbers: list[Any] = [index.value for index in subscripts(node) if isinstance(index, ast.Constant)]
        if len(numbers) == len(array.shape) and is_written_out(self._frame.kernel):
            # A kernel that is written out has thousands of these.
            width = sp.sympify(array.shape[-1])
            width = int(width) if width.is_Integer else int(self.constants[str(width)])
            return ast.Name(f"{array.text}[{sum(numbers[:-1]) * width + numbers[-1]}]")
        *rows, column = (sp.expand(self._integer(index)) for index in subscripts(node))
        places = [self._index(place) for place in (*rows, column)]
        if rows and array.kind != "nested":
            row, width = rows[0], sp.sympify(array.shape[1])
            offset = (
                self._index(row * width) if row.is_Integer else f"{self._operand(row).id} * {self._operand(width).id}"
            )
            places = [" + ".join(part for part in (offset, places[1]) if part != "0") or "0"]
        return ast.Name(array.text + "".join(f"[{place}]" for place in places))

    def _compound(self, keyword: str, test: str, body: list[str], otherwise: list[str]) -> list[str]:
        line = f"{keyword} ({test}) {body[0].strip()}"
        if (
            not otherwise
            and len(body) == 1
            and len(line) <= _LONGEST_IN_ONE_LINE
            and not re.match(r" *(if|for) ", body[0])
        ):
            return [line]
        return [f"{keyword} ({test}) {{", *body, *(["} else {", *otherwise] if otherwise else []), "}"]

    def _loop(self, name: str, start: Any, stop: Any, stride: Any, body: list[str]) -> list[str]:
        test = f"{name} < {self._index(stop)}; {name}++" if stride == 1 else f"{name} > {self._index(stop)}; {name}--"
        return self._compound("for", f"int {name} = {self._index(start)}; {test}", body, [])

    def _returned(self, value: str | None) -> list[str]:
        return [f"return {value};" if value else "return;"]

    def _zeros(self, name: str, shape: Sequence[Any]) -> str:
        count = sp.Mul(*shape)
        is_empty = count.subs({sp.Symbol(key): value for key, value in self.constants.items()}) == 0
        return f"real {name}[{self._index(count + 1 if is_empty else count)}] = {{0}};"

    def _lengths_of(self, array: str, names: Sequence[str]) -> list[str]:
        return []

    def _assigned(self, node: ast.Assign | ast.AugAssign, target: ast.expr) -> list[str]:
        if is_on_arrays(node):
            lowering = Lowering(self._shape_of, self._known, [*self._frame.variables, *self._frame.known])
            loops = lowering.loops(node)
            self._sums |= set(lowering.sums)
            return self._block(loops)
        if isinstance(target, ast.Tuple) and isinstance(node.value, ast.Tuple):
            names = [f"new{next(self._frame.numbers)}" for _ in target.elts]
            values = [
                f"const real {name} = {self._text(item)};" for name, item in zip(names, node.value.elts, strict=True)
            ]
            return values + [f"{self._text(item)} = {name};" for name, item in zip(names, target.elts, strict=True)]
        value = self._text(node.value)
        if isinstance(target, ast.Name) and not self._variable(target):
            return [f"{self._declaration(self._declare(target.id, node.value))} = {value};"]
        return [f"{self._text(target)} {assignment_sign(node)} {value};"]

    def _declaration(self, variable: Variable) -> str:
        is_changing = variable.text in self._sums or variable.text in changing_names(tree_of(self._frame.kernel))
        return f"{'' if is_changing else 'const '}{'real' if variable.kind == 'real' else 'int'} {variable.text}"

    def _formula_call(self, name: str, inputs: Sequence[str], outputs: Sequence[str]) -> str:
        return f"{name}({', '.join([*inputs, *outputs])});"

    def _kernel_call(self, name: str, arguments: Sequence[str], changed: Sequence[str], result: Variable | None) -> str:
        return f"{f'{self._declaration(result)} = ' if result else ''}{name}({', '.join(arguments)});"

    def _definition(
        self, about: str, parameters: Sequence[Variable], body: list[str], result: str
    ) -> tuple[str, list[str]]:
        frame, words = self._frame, set(re.findall(r"\w+", " ".join(line.split("//")[0] for line in body)))
        lengths, declared = [name for name in frame.lengths if name in words], []
        for item in parameters:
            if item.shape or item.kind == "memory":
                pointed = self.target.prefix if item.kind == "memory" else "real"
                declared.append(f"{'' if item.owner in frame.changed else 'const '}{pointed} *{item.text}")
            else:
                declared.append(f"{'real' if item.kind == 'real' else 'int'} {item.text}")
        signature = ", ".join([*declared, *(f"int {name}" for name in lengths)])
        unused = " ".join(f"(void){item.text};" for item in parameters if item.text not in words)
        kind = {"None": "void", "float": "real"}.get(result, "int")
        head = [*self.target.remark([about] if about else []).splitlines(), f"static {kind} @({signature})", "{"]
        return "\n".join([*head, *([f"    {unused}"] if unused else []), *body, "}"]), lengths


class C(Target):
    files: ClassVar = {"observer.h": "c/observer.h", "observer.c": "c/observer.c", "main.c": "c/main.c"}
    comment, continuation, kernels = "//", "", CKernels
    _reserved = (
        *_WORDS.split(),
        *RESULT_NAMES.split(),
        *(name + suffix for name in (*FUNCTION_NAMES, "pow", "fabs") for suffix in ("", "f")),
    )

    def _spelling(self, name: str) -> str:
        """Macros are in capitals, and names that begin with _ belong to the compiler."""
        name = re.sub("_+", "_", f"v{name}" if name[0] == "_" else name)[:LONGEST_NAME]
        return f"{name}_" if re.match("[A-Z]{3}|(M|FP|L|P)_[A-Z0-9t]", name) else name

    def literal(self, number: float) -> str:
        if math.isnan(number):
            return "NAN"
        if not self.is_single:
            return repr(number)
        if abs(number) > float(np.finfo(np.float32).max):
            raise InputError(f"The number {number:.3g} is too large for float. Rescale it, or use double.")
        if 0 < abs(number) < float(np.finfo(np.float32).tiny):
            self.cautions.append(f"the number {number:.3g} is too small for float, and is taken as 0.")
            return "0.0f"
        return f"{np.float32(number)!s}f"

    def call(self, name: str, *arguments: str) -> str:
        self.called.add(name)
        own = {"sign": "sign", "min": "least", "max": "greatest"}
        library = {"abs": "fabs", "power": "pow"}.get(name, name) + "f" * self.is_single
        return f"{own.get(name, library)}({', '.join(arguments)})"

    def if_positive(self, gap: str, taken: str, otherwise: str) -> str:
        return f"({gap} > 0 ? {taken} : {otherwise})"

    def if_missing(self, reading: str, stand_in: str, otherwise: str) -> str:
        return f"(isnan({reading}) ? {stand_in} : {otherwise})"

    def whole_power(self, factor: str, exponent: int) -> str:
        return self.multiplied_out(factor, exponent)

    def _declared(self, name: sp.Symbol, source: str) -> str:
        return f"const real {name} = {source};"

    def _parameter(self, parameter: sp.Symbol) -> str:
        return f"parameters->{self.safe[parameter]}"

    def _results(self, formulas: Formulas, sources: Iterator[str]) -> list[str]:
        lines, zero = [], self.literal(0.0)
        for name, shape in formulas.shapes.items():
            values = list(itertools.islice(sources, math.prod(shape)))
            if zero in values:
                self.called.add("clear")
                lines.append(f"clear({len(values)}, {name});")
            lines += [f"{name}[{place}] = {value};" for place, value in enumerate(values) if value != zero]
        return lines

    def _unused(self, formulas: Formulas, lines: Sequence[str]) -> list[str]:
        words = set(re.findall(r"\w+", "\n".join(lines)))
        given = [*["t"] * bool(formulas.arguments), *formulas.arguments, "parameters", *formulas.shapes]
        unused = [f"(void){name};" for name in given if name not in words]
        return [" ".join(unused)] if unused else []
