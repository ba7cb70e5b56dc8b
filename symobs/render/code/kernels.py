"""A step's kernels as source in another language, with the model's sizes and flags built in.

The kernels keep their names, their comments and their loops. Branches that the model rules out are left out. A kernel
that is printed keeps to a smaller language than `compile.native` allows: it has no conditional expression and no `**`,
it passes whole arrays, and a call that changes an array is a statement of its own. A kernel that begins with
`rows, columns = matrix.shape` or `order = len(matrix)` serves matrices of any size.
"""

from __future__ import annotations

import abc
import ast
import collections
import dataclasses
import itertools
import math
import re
import types
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, cast

import numpy as np
import sympy as sp
from sympy.printing.str import StrPrinter

from symobs.compile.native import maths
from symobs.compile.native.lowering import called
from symobs.compile.native.syntax import is_kernel, is_written_out, source_of, tree_of
from symobs.render.code.targets import Target
from symobs.steps.filtering import set_covariance
from symobs.steps.runge_kutta import fit_max_step
from symobs.steps.step import Field, Formulas, ObserverStep, pass_over

_UNKNOWN = object()
_KINDS = {"float": "real", "int": "integer", "bool": "integer"}


@dataclass(frozen=True)
class Variable:
    """`text` is its source. `owner` is the kernel's name for it, or for the memory that it is a field of."""

    text: str
    kind: str = "real"
    shape: tuple[Any, ...] = ()
    owner: str = ""


@dataclass
class Frame:
    """The function that is being written. `changed` are the arguments that it writes to."""

    kernel: Any
    known: dict[str, Any]
    variables: dict[str, Variable]
    changed: set[str] = dataclasses.field(default_factory=set)
    # The lengths of its arguments that it takes as they come: for each name, the argument and the axis.
    lengths: dict[str, tuple[str, int]] = dataclasses.field(default_factory=dict)
    # For the names of its temporaries.
    numbers: Iterator[int] = dataclasses.field(default_factory=itertools.count)


class Size(NamedTuple):
    """A known whole number, and the name of its constant."""

    value: int
    name: str


class _IndexPrinter(StrPrinter):
    def _print_Pow(self, power: sp.Pow, rational: bool = False) -> str:
        return "*".join([self.parenthesize(power.base, 60)] * int(power.exp))

    def _as_ordered_terms(self, total: sp.Add, order: str | None = None) -> list[sp.Expr]:
        """As people write an index: products first, and numbers and negative terms last."""
        return sorted(total.as_ordered_terms(), key=lambda t: (t.could_extract_minus_sign(), t.is_Number, not t.is_Mul))


class KernelWriter(abc.ABC):
    """`functions` collects the source of each kernel that is called, `constants` the numbers that they name, and
    `formulas` the names of the formulas that they call.
    """

    true, false, conjunction, disjunction, negation = "True", "False", "and", "or", "not "
    memory_name, has_constants, nan = "observer", True, "math.nan"

    def __init__(self, target: Target, step: ObserverStep, sizes: tuple[int, int, int]) -> None:
        self.target, self.functions, self.constants = target, dict[str, str](), dict[str, float]()
        self.formulas = set[str]()
        kernels = {name: getattr(step, name) for name in ("start", "prepare", "correct", "predict", "whole", "control")}
        known: dict[str, Any] = {**step.known, **step.settings, **step.formulas, **kernels}
        known = dict(zip("nmp", sizes, strict=True)) | known
        self._model = types.SimpleNamespace(**known, fit_max_step=fit_max_step, set_covariance=set_covariance)
        n, m, p = (self._constant(Size(known[key], name)) for key, name in zip("nmp", ("N", "M", "NU"), strict=True))
        self._lengths: dict[Any, sp.Expr] = {known["n"]: n}
        if "size" in known:
            self._lengths["state"] = self._constant(Size(known["size"], "SIZE"))
        self._shapes = {"dt": (), "y": (m,), "u": (p,), "y_next": (m,), "u_next": (p,), "given": (n, n)}
        self.fields = {
            field.name: field
            for field in (Field("t", is_public=True), Field("estimate", sizes[:1], is_public=True), *step.fields)
        }
        self._frame = Frame(pass_over, {}, {})

    def call(self, kernel: str, *arguments: str, memory: str | None = None, result: str = "") -> str:
        """The statement with which a template calls one of the step's kernels. `arguments` are keys of `_shapes`."""
        if getattr(self._model, kernel) is pass_over:
            return ""
        given = {name: Variable(name, shape=self._shapes[name]) for name in arguments}
        given["observer"] = Variable(memory or self.memory_name, "memory")
        self._frame = Frame(pass_over, {"model": self._model}, given)
        source = f"{result}{' = ' * bool(result)}model.{kernel}(model, observer, {', '.join(arguments)})"
        return "".join(self._statement(ast.parse(source).body[0]))

    # What is known, and the kinds of expression.

    def _known(self, node: ast.expr) -> Any:
        frame = self._frame
        match node:
            case ast.Name(id=name) if name not in frame.variables:
                return frame.known.get(name, frame.kernel.__globals__.get(name, _UNKNOWN))
            case ast.Attribute() if (owner := self._known(node.value)) is not _UNKNOWN:
                value = getattr(owner, node.attr)
                return Size(value, "NU" if node.attr == "p" else node.attr.upper()) if type(value) is int else value
            case ast.UnaryOp(op=ast.Not()) if (truth := self._truth(node.operand)) is not None:
                return not truth
            case ast.BoolOp():
                truths, decisive = list[bool | None](), isinstance(node.op, ast.Or)
                for part in node.values:
                    truths.append(self._truth(part))
                    # As in Python, a part may name what exists only if the parts before it let it be reached.
                    if truths[-1] is decisive:
                        return decisive
                return _UNKNOWN if None in truths else not decisive
        return _UNKNOWN

    def _truth(self, node: ast.expr) -> bool | None:
        value = self._known(node)
        return None if value is _UNKNOWN else bool(value.value if isinstance(value, Size) else value)

    def _constant(self, size: Size) -> sp.Expr:
        if not self.has_constants:
            return sp.Integer(size.value)
        self.constants[size.name] = size.value
        return sp.Symbol(size.name)

    def _variable(self, node: ast.expr) -> Variable | None:
        if isinstance(node, ast.Name):
            return self._frame.variables.get(node.id)
        if isinstance(node, ast.Attribute) and (memory := self._variable(node.value)) and memory.kind == "memory":
            field = self.fields.get(node.attr, Field(node.attr, is_public=True))
            shape = tuple(
                self._lengths.get(node.attr if node.attr == "state" else length, length) for length in field.shape
            )
            return Variable(self._field(memory.text, field), field.kind, shape, memory.owner)
        return None

    def _shape_of(self, node: ast.expr) -> Sequence[Any]:
        return variable.shape if (variable := self._variable(node)) else ()

    def _integer(self, node: ast.expr) -> sp.Expr | None:
        """The expression in symbols, if it is a whole number."""
        match node:
            case ast.Constant(value=int() | sp.Expr()) if not isinstance(node.value, bool):
                return sp.sympify(node.value)
            case ast.UnaryOp(op=ast.USub()) if (operand := self._integer(node.operand)) is not None:
                return -operand
            case ast.BinOp(op=ast.Add() | ast.Sub() | ast.Mult() | ast.Mod()):
                left, right = self._integer(node.left), self._integer(node.right)
                if left is None or right is None:
                    return None
                if isinstance(node.op, ast.Mod):
                    return sp.Symbol(self._remainder(left, right))
                return (
                    left * right
                    if isinstance(node.op, ast.Mult)
                    else left + right * (1 if isinstance(node.op, ast.Add) else -1)
                )
        if isinstance(size := self._known(node), Size):
            return self._constant(size)
        variable = self._variable(node)
        return self._counted(variable) if variable and variable.kind in ("integer", "index") else None

    def _counted(self, variable: Variable) -> sp.Expr:
        return sp.Symbol(variable.text)

    def _index(self, number: Any) -> str:
        return _IndexPrinter().doprint(sp.sympify(number)).replace("*", " * ")

    def _operand(self, number: sp.Expr) -> ast.Name:
        return ast.Name(self._index(number) if number.is_Atom else f"({self._index(number)})")

    def _text(self, node: ast.expr, is_row: bool = False) -> str:
        """`is_row` asks MATLAB for a vector as a row."""
        number = self._integer(node)
        return ast.unparse(self._tree(node, is_row)) if number is None else self._index(number)

    def _tree(self, node: ast.expr, is_row: bool = False) -> ast.expr:
        """The expression with source for its leaves. Arithmetic has the same precedence in all the languages."""
        if (number := self._integer(node)) is not None:
            return self._as_real(number)
        match node:
            case ast.Constant(value=bool()):
                return ast.Name(self.true if node.value else self.false)
            case ast.Constant(value=float()):
                return ast.Name(self.target.literal(cast(float, node.value)))
            case ast.BinOp():
                return ast.BinOp(self._tree(node.left, is_row), node.op, self._tree(node.right, is_row))
            case ast.UnaryOp(op=ast.Not()):
                operand = self._text(node.operand)
                return ast.Name(
                    self.negation + (f"({operand})" if isinstance(node.operand, ast.Compare | ast.BoolOp) else operand)
                )
            case ast.UnaryOp():
                return ast.UnaryOp(node.op, self._tree(node.operand, is_row))
            case ast.Compare(left=left, ops=[sign], comparators=[right]):
                sides = [ast.Name(side) for side in self._sides(left, right)]
                return ast.Name(self._compared(ast.unparse(ast.Compare(sides[0], [sign], [sides[1]]))))
            case ast.BoolOp():
                parts = (item for item in node.values if self._truth(item) is None)
                texts = (
                    f"({self._text(item)})" if isinstance(item, ast.BoolOp) else self._text(item) for item in parts
                )
                return ast.Name(
                    f" {self.conjunction if isinstance(node.op, ast.And) else self.disjunction} ".join(texts)
                )
            case ast.Call(func=ast.Name(id=name)) if name not in ("product", "outer"):
                return ast.Name(self._applied(name, [self._text(item) for item in node.args]))
        if isinstance(value := self._known(node), float):
            return ast.Name(self.nan if math.isnan(value) else self._named_float(ast.unparse(node), value))
        return self._array_part(node, is_row)

    def _applied(self, name: str, arguments: Sequence[str]) -> str:
        """A kernel that is written out holds the model's formulas, so its functions are those of formulas."""
        if name in ("if_positive", "if_missing"):
            return str(getattr(self.target, name)(*arguments))
        if is_written_out(self._frame.kernel):
            return self.target.call(name, *arguments)
        return self._function_of(name, arguments)

    def _sides(self, left: ast.expr, right: ast.expr) -> tuple[str, str]:
        """The sides of a comparison. Between whole numbers, a constant term goes to the right."""
        first, second = self._integer(left), self._integer(right)
        if first is None or second is None or not second.is_Integer:
            return self._text(left), self._text(right)
        shift, rest = first.as_coeff_Add()
        return self._index(rest), self._index(second - shift)

    def _named_float(self, name: str, value: float) -> str:
        if not self.has_constants:
            return self.target.literal(value)
        name = name.rpartition(".")[2].strip("_").upper()
        self.constants[name] = (
            value.single if self.target.is_single and isinstance(value, maths.ByPrecision) else float(value)
        )
        return name

    # Statements.

    def _block(self, statements: Sequence[ast.stmt]) -> list[str]:
        lines: list[str] = []
        for statement in statements:
            if written := self._statement(statement):
                lines += [*self._comments(statement, is_first=not lines), *written]
            if (
                isinstance(statement, ast.If)
                and self._truth(statement.test)
                and isinstance(statement.body[-1], ast.Return)
            ):
                break
        return lines

    def _comments(self, statement: ast.stmt, is_first: bool) -> list[str]:
        """The comment and the blank line before a statement."""
        if is_written_out(self._frame.kernel):
            return []
        before = source_of(self._frame.kernel).splitlines()[: getattr(statement, "lineno", 1) - 1][::-1]
        remarks = list(itertools.takewhile(lambda line: line.lstrip().startswith("#"), before))
        gap = [""] if before and not is_first and not before[len(remarks)] else []
        return gap + (
            self.target.remark([" ".join(line.strip(" #") for line in remarks[::-1])], 106).splitlines()
            if remarks
            else []
        )

    def _inner(self, statements: Sequence[ast.stmt], **counters: Variable) -> list[str]:
        """A block with a scope of its own."""
        outer, self._frame.variables = self._frame.variables, self._frame.variables | counters
        lines, self._frame.variables = self._block(statements), outer
        return [f"    {line}".rstrip() for line in lines]

    def _statement(self, node: ast.stmt) -> list[str]:
        match node:
            case ast.If() if (truth := self._truth(node.test)) is not None:
                return self._block(node.body if truth else node.orelse)
            case ast.If():
                return self._compound("if", self._text(node.test), self._inner(node.body), self._inner(node.orelse))
            case ast.While():
                return self._compound("while", self._text(node.test), self._inner(node.body), [])
            case ast.For(target=ast.Name(id=name), iter=ast.Call(args=bounds)):
                numbers = [sp.expand(self._integer(bound)) for bound in bounds]
                start, stop, stride = (0, *numbers, 1) if len(numbers) == 1 else (*numbers, 1)[:3]
                return self._loop(name, start, stop, stride, self._inner(node.body, **{name: Variable(name, "index")}))
            case ast.Return():
                return self._returned(self._text(node.value) if node.value else None)
            case ast.Expr(value=ast.Call() as call):
                return self._call(call, None)
            case ast.Assign(targets=[ast.Name() as name], value=ast.Call() as call) if is_kernel(
                self._known(call.func)
            ):
                return self._call(call, name)
            case ast.Assign() | ast.AugAssign():
                return self._assignment(node)
        raise TypeError(f"{self._frame.kernel.__name__} cannot be printed: {ast.unparse(node)}")

    def _assignment(self, node: ast.Assign | ast.AugAssign) -> list[str]:
        target, value = node.targets[0] if isinstance(node, ast.Assign) else node.target, node.value
        targets = target.elts if isinstance(target, ast.Tuple) else [target]
        if isinstance(value, ast.Attribute) and value.attr == "shape":
            return self._take_lengths(targets, value.value)
        if isinstance(value, ast.Call) and called(value) == "len":
            return self._take_lengths(targets * len(self._shape_of(value.args[0])), value.args[0])
        if isinstance(value, ast.Tuple) and all(isinstance(item, ast.Name) for item in targets):
            pairs = zip(targets, value.elts, strict=True)
            return [line for left, right in pairs for line in self._assignment(ast.Assign([left], right))]
        if isinstance(target, ast.Name) and isinstance(size := self._known(value), Size):
            self._frame.known[target.id] = size
            return []
        if isinstance(value, ast.Call) and self._known(value.func) is np.zeros:
            lengths = value.args[0].elts if isinstance(value.args[0], ast.Tuple) else value.args
            name = ast.unparse(target)
            self._frame.variables[name] = Variable(name, shape=tuple(map(self._integer, lengths)), owner=name)
            return [self._zeros(name, self._frame.variables[name].shape)]
        for item in targets:
            self._mark_changed(item.value if isinstance(item, ast.Subscript) else item)
        return self._assigned(node, target)

    def _mark_changed(self, node: ast.expr) -> None:
        if (variable := self._variable(node)) and (
            variable.shape or variable.kind == "memory" or isinstance(node, ast.Attribute)
        ):
            self._frame.changed.add(variable.owner)

    def _declare(self, name: str, value: ast.expr | str) -> Variable:
        """A new number, whose kind follows from its first value or from a kernel's result."""
        is_truth = isinstance(value, ast.Compare) or (isinstance(value, ast.Constant) and isinstance(value.value, bool))
        kind = (
            _KINDS[value]
            if isinstance(value, str)
            else "integer"
            if is_truth or self._integer(value) is not None
            else "real"
        )
        self._frame.variables[name] = Variable(name, kind, owner=name)
        return self._frame.variables[name]

    def _take_lengths(self, targets: Sequence[ast.expr], array: ast.expr) -> list[str]:
        frame, owner, given = self._frame, ast.unparse(array), list(map(ast.unparse, targets))
        names = [
            name if name != "_" else f"{owner}_{axis}" for name, axis in zip(given, ("height", "width"), strict=False)
        ]
        for axis, name in enumerate(names):
            frame.variables[name], _ = Variable(name, "integer"), frame.lengths.setdefault(name, (owner, axis))
        frame.variables[owner] = dataclasses.replace(frame.variables[owner], shape=tuple(map(sp.Symbol, names)))
        return self._lengths_of(owner, list(dict.fromkeys(given)))

    def _call(self, node: ast.Call, result: ast.Name | None) -> list[str]:
        callee = self._known(node.func)
        if isinstance(callee, Formulas):
            given_arrays = node.args
            self.formulas.add(callee.name)
            if (last := self._variable(node.args[-1])) and last.kind == "memory":
                given_arrays = [*node.args[:-1], *(ast.Attribute(node.args[-1], name) for name in callee.shapes)]
            inputs, outputs = given_arrays[: -len(callee.shapes)], given_arrays[-len(callee.shapes) :]
            for output in outputs:
                self._mark_changed(output)
            return [
                self._formula_call(callee.name, list(map(self._argument, inputs)), list(map(self._argument, outputs)))
            ]
        tree = tree_of(callee)
        given = {parameter.arg: item for parameter, item in zip(tree.args.args, node.args, strict=True)}
        name, frame, lengths = self._function(callee, given)
        changed = [item for key, item in given.items() if key in frame.changed]
        for item in changed:
            self._mark_changed(item)
        arguments = [self._argument(item) for key, item in given.items() if key not in frame.known]
        arguments += [
            self._index(self._shape_of(given[frame.lengths[key][0]])[frame.lengths[key][1]]) for key in lengths
        ]
        found = self._declare(result.id, ast.unparse(tree.returns or ast.Constant(None))) if result else None
        return [self._kernel_call(name, arguments, list(map(self._argument, changed)), found)]

    def _argument(self, node: ast.expr) -> str:
        variable = self._variable(node)
        return variable.text if variable and variable.kind != "index" else self._text(node)

    def _function(self, kernel: Any, given: Mapping[str, ast.expr]) -> tuple[str, Frame, list[str]]:
        """Write the kernel for these arguments. Returns its name, its frame, and the lengths that a call must pass."""
        tree, frame = tree_of(kernel), Frame(kernel, {}, {})
        for parameter in tree.args.args:
            name, annotation = parameter.arg, ast.unparse(parameter.annotation or ast.Constant(None))
            if annotation == "Known":
                frame.known[name] = self._model
            elif annotation == "Memory":
                frame.variables[name] = Variable(self.memory_name, "memory", owner=name)
            else:
                frame.variables[name] = Variable(
                    name, _KINDS.get(annotation, "real"), tuple(self._shape_of(given[name])), name
                )
        parameters, about = list(frame.variables.values()), ast.get_docstring(tree)
        caller, self._frame = self._frame, frame
        body = _without_unused(self._inner(tree.body[1:] if about else tree.body))
        source, lengths = self._definition(
            about or "", parameters, body, ast.unparse(tree.returns or ast.Constant(None))
        )
        self._frame = caller
        # Kernels that come out the same share one function.
        stem = self._function_name(kernel.__name__.strip("_"))
        names = itertools.chain([stem], (f"{stem}_{number}" for number in itertools.count(2)))
        name = next(
            n for n in names if self.functions.setdefault(n, source.replace("@", n, 1)) == source.replace("@", n, 1)
        )
        return name, frame, lengths

    # What each language spells in its own way. `_definition` writes @ for the function's name.

    def _function_name(self, name: str) -> str:
        return name

    def _compared(self, comparison: str) -> str:
        return comparison

    def _as_real(self, number: sp.Expr) -> ast.expr:
        return self._operand(number)

    def _remainder(self, left: sp.Expr, right: sp.Expr) -> str:
        return f"({self._operand(left).id} % {self._operand(right).id})"

    def _returned(self, value: str | None) -> list[str]:
        return [f"return {value or ''}".rstrip()]

    @abc.abstractmethod
    def _field(self, memory: str, field: Field) -> str: ...
    @abc.abstractmethod
    def _function_of(self, name: str, arguments: Sequence[str]) -> str: ...
    @abc.abstractmethod
    def _array_part(self, node: ast.expr, is_row: bool) -> ast.expr: ...
    @abc.abstractmethod
    def _compound(self, keyword: str, test: str, body: list[str], otherwise: list[str]) -> list[str]: ...
    @abc.abstractmethod
    def _loop(self, name: str, start: Any, stop: Any, stride: Any, body: list[str]) -> list[str]: ...
    @abc.abstractmethod
    def _zeros(self, name: str, shape: Sequence[Any]) -> str: ...
    @abc.abstractmethod
    def _lengths_of(self, array: str, names: Sequence[str]) -> list[str]: ...
    @abc.abstractmethod
    def _assigned(self, node: ast.Assign | ast.AugAssign, target: ast.expr) -> list[str]: ...
    @abc.abstractmethod
    def _formula_call(self, name: str, inputs: Sequence[str], outputs: Sequence[str]) -> str: ...
    @abc.abstractmethod
    def _kernel_call(
        self, name: str, arguments: Sequence[str], changed: Sequence[str], result: Variable | None
    ) -> str: ...
    @abc.abstractmethod
    def _definition(
        self, about: str, parameters: Sequence[Variable], body: list[str], result: str
    ) -> tuple[str, list[str]]: ...


def _without_unused(lines: list[str]) -> list[str]:
    """Without the work arrays that the model's flags leave unused."""
    words = collections.Counter(re.findall(r"\w+", "\n".join(line.split("//")[0].split("#")[0] for line in lines)))
    arrays = (re.fullmatch(r" +(?:real (\w+)\[.*= \{0\};|(\w+) = (?:np\.)?zeros\(.*)", line) for line in lines)
    return [line for line, array in zip(lines, arrays, strict=True) if not array or words[array[1] or array[2]] > 1]


def assignment_sign(node: ast.Assign | ast.AugAssign) -> str:
    return (
        ast.unparse(ast.AugAssign(ast.Name("x"), node.op, ast.Name("y"))).split()[1]
        if isinstance(node, ast.AugAssign)
        else "="
    )
