"""The names that a model declares, and what each stands for in an expression."""

from __future__ import annotations

import unicodedata

import sympy as sp
from lark import Token

from symobs.model.expressions import Evaluator, Value
from symobs.model.functions import FUNCTIONS
from symobs.model.names import suggestion
from symobs.model.source import Node, Source

_BUILT_IN = {"pi": sp.pi, "t": sp.Symbol("t")}


_HINTS = {
    **{unit: f"An imaginary number is written 1{unit} or 2{unit}, in 'poles' only." for unit in "ij"},
    "e": "Write exp(x) for e^x.",
    "π": "Write pi.",
}


class Scope:
    """Declarations may come in any order, so a definition is evaluated when it is first used."""

    def __init__(self, source: Source) -> None:
        self._source = source
        self._declared: dict[str, tuple[str, Token]] = {}
        self._definitions: dict[str, Node] = {}
        self._values: dict[str, Value] = {}
        self._evaluating: set[str] = set()
        self.matrices: dict[str, Node] = {}
        self.discrete = False

    @property
    def evaluator(self) -> Evaluator:
        return Evaluator(self._source, self.lookup, self.discrete)

    def declare(self, name: Token, kind: str, definition: Node | None = None) -> sp.Symbol:
        """Declare a symbol, or with `definition` a name for an expression. `kind` is like "a state"."""
        if name in self._declared:
            earlier, place = self._declared[name]
            remedy = "Remove one of the two" if earlier == kind else "Rename one of them"
            raise self._source.error(name, f"'{name}' is already {earlier} (line {place.line}). {remedy}.")
        self._declared[str(name)] = (kind, name)
        if definition is None:
            self._values[str(name)] = sp.Symbol(str(name))
        else:
            self._definitions[str(name)] = definition
        return sp.Symbol(str(name))

    def adopt(self, symbol: sp.Symbol) -> None:
        """Know a symbol of an existing System."""
        self._values[symbol.name] = symbol

    def lookup(self, name: Token) -> Value:
        if name in self._values:
            return self._values[name]
        definition = self._definitions.get(name) or self.matrices.get(name)
        if definition is None:
            if name in _BUILT_IN:
                return _BUILT_IN[name]
            raise self._source.error(name, self._undeclared(name))
        if name in self._evaluating:
            raise self._source.error(name, f"'{name}' is defined through itself. Break the circle.")
        self._evaluating.add(name)
        self._values[str(name)] = self.evaluator.value(definition)
        return self._values[name]

    def _undeclared(self, name: Token) -> str:
        if name in FUNCTIONS:
            return f"'{name}' is a function. Give its argument in brackets, as in {name}(x)."
        return f"'{name}' is not declared. {_HINTS.get(name) or self._respelt(name) or self._nearest(name)}"

    def _respelt(self, name: str) -> str:
        for known in self._values if not name.isascii() else ():
            power = _folded(name).removeprefix(_folded(known))
            if not power or power.isdigit():
                return f"Write {known}{power and '^'}{power}, in the characters of its declaration."
        return ""

    def _nearest(self, name: str) -> str:
        hint = suggestion(name, {*self._values, *self._definitions})
        return f"{hint} To declare it, list it under 'params' or 'inputs', or give it an equation.".strip()


def _folded(name: str) -> str:
    """The same for x² and x2, and for the micro sign and mu."""
    return unicodedata.normalize("NFKC", name)
