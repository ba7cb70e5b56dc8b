"""The names that a model declares, and what each stands for in an expression."""

from __future__ import annotations

import sympy as sp
from lark import Token

from symobs.model.bounds import HIGHEST_ORDER, MOST_NAMES, Budget
from symobs.model.equations import Target, is_step
from symobs.model.expressions import Evaluator, Value
from symobs.model.functions import FUNCTIONS
from symobs.model.names import NAME, Names, suggestion
from symobs.model.source import Node, Source
from symobs.model.spelling import as_derivatives, derivative_name, folded

BUILT_IN = {"pi": sp.pi, "π": sp.pi, "t": sp.Symbol("t")}

_HINTS = {
    **{unit: f"An imaginary number is written 1{unit} or 2{unit}, in 'poles' only." for unit in "ij"},
    "e": "Write exp(x) for e^x.",
}


class Scope:
    """Declarations may come in any order, so a definition is evaluated when it is first used."""

    def __init__(self, source: Source) -> None:
        self._source = source
        self._declared: dict[str, tuple[str, Token]] = {}
        self._definitions: dict[str, Node] = {}
        self._values: dict[str, Value] = {}
        self._spellings: dict[str, list[str]] = {}
        self._derivatives: dict[tuple[str, int], str] = {}
        self._parameters: set[sp.Symbol] = set()
        self._evaluating: set[str] = set()
        self.matrices: dict[str, Node] = {}
        self.discrete = False
        self.evaluator = Evaluator(source, self, Budget())

    def declare(self, name: Token, kind: str, definition: Node | None = None) -> sp.Symbol:
        """Declare a symbol, or with `definition` a name for an expression. `kind` is like "a state"."""
        if name in self._declared:
            earlier, place = self._declared[name]
            remedy = "Remove one of the two" if earlier == kind else "Rename one of them"
            raise self._source.error(name, f"'{name}' is already {earlier} (line {place.line}). {remedy}.")
        if not NAME.fullmatch(name):
            raise self._source.error(name, f"'{name}' cannot be {kind}. Choose a name without the dots.")
        if len(self._declared) >= MOST_NAMES:
            raise self._source.error(name, f"A model may declare {MOST_NAMES:,} names at most. Make it smaller.")
        symbol = sp.Symbol(str(name))
        self._declared[symbol.name] = (kind, name)
        self._spellings.setdefault(folded(name), []).append(symbol.name)
        if kind == "a parameter":
            self._parameters.add(symbol)
        if definition is None:
            self._values[symbol.name] = symbol
        else:
            self._definitions[symbol.name] = definition
        return symbol

    def declare_derivatives(self, name: Token, count: int) -> list[sp.Symbol]:
        """Declare x', x'', … as states. Call it after the user's own declarations, whose names come first."""
        added = []
        for order in range(1, count + 1):
            fresh = Names(map(sp.Symbol, self._declared)).one(derivative_name(name, order)).name
            added.append(self.declare(name.update(value=fresh), "a state"))
            self._derivatives[name, order] = fresh
        return added

    def adopt(self, symbol: sp.Symbol, is_parameter: bool) -> None:
        """Know a symbol of an existing System."""
        self._values[symbol.name] = symbol
        self._spellings.setdefault(folded(symbol.name), []).append(symbol.name)
        if is_parameter:
            self._parameters.add(symbol)
        for stem, order in as_derivatives(symbol.name)[:HIGHEST_ORDER]:
            if derivative_name(stem, order) == symbol.name:
                self._derivatives[stem, order] = symbol.name

    def _spelt(self, name: str) -> str | None:
        """The known name that this is, in the characters of its declaration."""
        for spelling in (str(name), folded(name)):
            if any(spelling in known for known in (self._values, self._definitions, self.matrices)):
                return spelling
            if spelling == name and name in BUILT_IN:
                return spelling
        spellings = self._spellings.get(folded(name), [])
        return spellings[0] if len(spellings) == 1 else folded(name) if folded(name) in BUILT_IN else None

    def resolve(self, name: str, order: int = 0) -> str | None:
        """The known name that stands for this derivative of the name, however it is spelt."""
        if known := self._spelt(name):
            return self._derivatives.get((known, order)) if order else known
        if self.discrete and name[-2:] in ("_k", "_n") and not order:
            return self._spelt(name[:-2])
        found = (self._derivatives.get((self._spelt(stem) or "", n + order)) for stem, n in as_derivatives(name))
        return next(filter(None, found), None)

    def named(self, target: Target, at_start: bool = False) -> Token:
        """The name that the left side of a binding gives a value, as x_dot for x'(0)."""
        name, order, argument = target
        if argument is not None and not (target.moment == "0" if at_start else is_step(target.moment)):
            raise self._source.error(argument, f"Write {name} alone here, or {name}({0 if at_start else 't'}).")
        known = self.resolve(name, order)
        if order and not known:
            raise self._source.error(name, self.no_derivative(name, order))
        return name.update(value=known or str(name))

    def varies(self, name: Token) -> bool:
        """Whether name(t) is the name's value at t, and cannot be meant as a product."""
        return bool(self.lookup(name).free_symbols - self._parameters)

    def is_declared(self, name: str) -> bool:
        return name in self._declared

    def lookup(self, name: Token) -> Value:
        known = self.resolve(name)
        if known is None:
            raise self._source.error(name, self._undeclared(name))
        if known in self._values:
            return self._values[known]
        definition = self._definitions.get(known) or self.matrices.get(known)
        if definition is None:
            return BUILT_IN[known]
        if known in self._evaluating:
            raise self._source.error(name, f"'{name}' is defined through itself. Break the circle.")
        self._evaluating.add(known)
        self._values[known] = self.evaluator.value(definition)
        return self._values[known]

    def no_derivative(self, name: str, order: int) -> str:
        primed = name + "'" * order
        return (
            f"{primed} is not a state: a derivative is one only below the order of its equation, as x' is with x'' = …."
            " Put what it equals here instead."
        )

    def _undeclared(self, name: Token) -> str:
        if name in FUNCTIONS:
            return f"'{name}' is a function. Give its argument in brackets, as in {name}(x)."
        for stem, order in as_derivatives(name):
            if self._declared.get(self._spelt(stem) or "", ("",))[0] == "a state":
                return f"'{name}' is not declared. {self.no_derivative(stem, order)}"
        return f"'{name}' is not declared. {_HINTS.get(name) or self._product(name) or self._nearest(name)}"

    def _product(self, name: str) -> str:
        for cut in range(1, len(name)):
            if self._spelt(name[:cut]) and self._spelt(name[cut:]):
                return f"For a product, write {name[:cut]}*{name[cut:]}."
        return ""

    def _nearest(self, name: str) -> str:
        hint = suggestion(name, {*self._values, *self._definitions})
        return f"{hint} To declare it, list it under 'params' or 'inputs', or give it an equation.".strip()
