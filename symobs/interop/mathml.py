"""The formulas of an SBML model as sympy expressions, built node by node from libsbml's trees."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Mapping
from typing import Any

import sympy as sp

from symobs.errors import ModelError
from symobs.model.cases import piecewise
from symobs.model.coercion import decimal
from symobs.model.functions import FUNCTIONS, is_undefined, real_power

TIME = sp.Symbol("t")
_MOST_BITS = 100_000
_CIRCULAR = ("sin", "cos", "tan", "sinh", "cosh", "tanh")
_RECIPROCALS = {"sec": "cos", "csc": "sin", "cot": "tan", "sech": "cosh", "csch": "sinh", "coth": "tanh"}


def _power(base: sp.Expr, exponent: sp.Expr) -> sp.Expr:
    bits = max((max(abs(number.p), number.q).bit_length() for number in base.atoms(sp.Rational)), default=1)
    if exponent.is_Rational and abs(exponent) * bits > _MOST_BITS:
        raise OverflowError
    return real_power(base, exponent)


def _of_reciprocal(name: str) -> Callable[[sp.Expr], sp.Expr]:
    return lambda argument: FUNCTIONS[name].build(1 / argument)


# By the names of libsbml's node types, less "AST_".
_OPERATIONS: dict[str, Callable[..., sp.Expr]] = {
    "PLUS": sp.Add,
    "TIMES": sp.Mul,
    "MINUS": lambda first, second=None: -first if second is None else first - second,
    "DIVIDE": lambda above, below: above / below,
    "POWER": _power,
    "FUNCTION_POWER": _power,
    "FUNCTION_ROOT": lambda degree, base=None: _power(degree, sp.S.Half) if base is None else _power(base, 1 / degree),
    "FUNCTION_LOG": lambda base, value=None: sp.log(base, 10) if value is None else sp.log(value, base),
    "CONSTANT_PI": lambda: sp.pi,
    "CONSTANT_E": lambda: sp.E,
    "NAME_TIME": lambda: TIME,
    "NAME_AVOGADRO": lambda: decimal(6.02214179e23),  # the value that SBML Level 3 fixes
    **{
        f"FUNCTION_{name.upper()}": FUNCTIONS[name].build
        for name in ("abs", "exp", "ln", "min", "max", *_CIRCULAR, *_RECIPROCALS)
    },
    **{f"FUNCTION_ARC{name.upper()}": FUNCTIONS[f"a{name}"].build for name in _CIRCULAR},
    **{f"FUNCTION_ARC{name.upper()}": _of_reciprocal(f"a{other}") for name, other in _RECIPROCALS.items()},
}
_COMPARISONS = {"LT": "<", "LEQ": "<=", "GT": ">", "GEQ": ">=", "EQ": "==", "NEQ": "!="}
_LOGIC: dict[str, Callable[..., Any]] = {
    "LOGICAL_AND": sp.And,
    "LOGICAL_OR": sp.Or,
    "LOGICAL_NOT": sp.Not,
    "LOGICAL_XOR": lambda *parts: sp.to_nnf(sp.Xor(*parts)),
    "CONSTANT_TRUE": lambda: sp.true,
    "CONSTANT_FALSE": lambda: sp.false,
}


def _children(node: Any) -> list[Any]:
    return [node.getChild(place) for place in range(node.getNumChildren())]


def number(value: float, place: str) -> sp.Expr:
    if not math.isfinite(value):
        raise ModelError(f"The number {value} in {place} is not finite. Replace it.")
    return decimal(float(value))


class Formulas:
    """Reads the formulas of one model, with its function definitions written out."""

    def __init__(self, libsbml: Any, model: Any) -> None:
        self._libsbml = libsbml
        self._operations = {getattr(libsbml, f"AST_{name}"): build for name, build in _OPERATIONS.items()}
        self._comparisons = {getattr(libsbml, f"AST_RELATIONAL_{name}"): sign for name, sign in _COMPARISONS.items()}
        self._logic = {getattr(libsbml, f"AST_{name}"): join for name, join in _LOGIC.items()}
        self._definitions = {item.getId(): item for item in model.getListOfFunctionDefinitions()}

    def read(
        self, node: Any, place: str, meaning: Callable[[str], sp.Expr | None], calling: tuple[str, ...] = ()
    ) -> sp.Expr:
        """`meaning` gives what an identifier stands for, and `place` says in errors where the formula is."""
        if node is None:
            raise ModelError(f"There is no formula in {place}. Give it one.")
        kind, name = node.getType(), node.getName()
        if node.isNumber():
            return self._number(node, place)
        if kind == self._libsbml.AST_NAME:
            if (found := meaning(name)) is None:
                raise ModelError(f"'{name}' in {place} is not defined. Define it, or correct the name.")
            return found
        if kind == self._libsbml.AST_FUNCTION_PIECEWISE:
            return self._piecewise(node, place, lambda part: self.read(part, place, meaning, calling))
        if kind not in self._operations and kind != self._libsbml.AST_FUNCTION:
            # The text of a csymbol is the author's choice, and does not say what it is.
            csymbols = {self._libsbml.AST_FUNCTION_DELAY: "delay", self._libsbml.AST_FUNCTION_RATE_OF: "rateOf"}
            raise ModelError(
                f"'{csymbols.get(kind, name)}' in {place} is not supported. Write it with arithmetic and elementary "
                "functions, or make the quantity a parameter and name it in inputs=."
            )
        arguments = [self.read(part, place, meaning, calling) for part in _children(node)]
        if kind == self._libsbml.AST_FUNCTION:
            return self._called(name, arguments, place, calling)
        try:
            found = self._operations[kind](*arguments)
        except TypeError:
            raise ModelError(f"{self._text(node)} in {place} has the wrong number of arguments. Correct it.") from None
        except OverflowError:
            raise ModelError(f"The power {self._text(node)} in {place} is too large. Correct it.") from None
        if is_undefined(found):
            raise ModelError(f"{self._text(node)} in {place} has no finite real value. Correct it.")
        return found

    def _piecewise(self, node: Any, place: str, value: Callable[[Any], sp.Expr]) -> sp.Expr:
        parts = _children(node)
        if len(parts) % 2 == 0:
            raise ModelError(f"'piecewise' in {place} has no value where none of its conditions holds. Add one.")
        pairs = zip(parts[:-1:2], parts[1::2], strict=True)
        return piecewise([(value(part), self._condition(test, value)) for part, test in pairs], value(parts[-1]))

    def _condition(self, node: Any, value: Callable[[Any], sp.Expr]) -> Any:
        """A number counts as true unless it is zero."""
        if (sign := self._comparisons.get(node.getType())) is not None:
            sides = itertools.pairwise(map(value, _children(node)))
            return sp.And(*(sp.Rel(left, right, sign, evaluate=False) for left, right in sides))
        if (join := self._logic.get(node.getType())) is not None:
            return join(*(self._condition(part, value) for part in _children(node)))
        return sp.Ne(value(node), 0, evaluate=False)

    def _text(self, node: Any) -> str:
        return self._libsbml.formulaToL3String(node)

    def _number(self, node: Any, place: str) -> sp.Expr:
        if node.isInteger():
            return sp.Integer(node.getInteger())
        if node.isRational() and node.getDenominator():
            return sp.Rational(node.getNumerator(), node.getDenominator())
        if node.getType() == self._libsbml.AST_REAL_E and math.isfinite(node.getMantissa()):
            # libsbml multiplies the two parts in floating point, which spoils the last digit.
            return number(_scientific(node), place)
        return number(node.getReal(), place)

    def _called(self, name: str, arguments: list[sp.Expr], place: str, calling: tuple[str, ...]) -> sp.Expr:
        definition = self._definitions.get(name)
        if definition is None:
            raise ModelError(f"The function '{name}' in {place} is not defined. Add its definition.")
        if name in calling:
            raise ModelError(f"The function '{name}' calls itself. Write it without recursion.")
        names = [definition.getArgument(i).getName() for i in range(definition.getNumArguments())]
        if len(names) != len(arguments):
            raise ModelError(f"'{name}' in {place} has the wrong number of arguments. Give it {len(names)}.")
        bound: Mapping[str, sp.Expr] = dict(zip(names, arguments, strict=True))
        return self.read(definition.getBody(), f"the function '{name}'", bound.get, (*calling, name))


def _scientific(node: Any) -> float:
    digits, _, shift = repr(node.getMantissa()).partition("e")
    return float(f"{digits}e{int(shift or 0) + node.getExponent()}")
