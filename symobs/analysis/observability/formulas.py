"""The observability matrix in symbols, for as long as it is small: its rows, and where they lose rank."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import sympy as sp

from symobs.algebra.domain import Domain, nonzero, restrictions
from symobs.algebra.field import Field, Vector
from symobs.algebra.lie import VectorField
from symobs.algebra.linear import Echelon
from symobs.algebra.ring import Fraction
from symobs.analysis.derivation import Equation, lie_name, named, shown
from symobs.analysis.flag import Flag, successive
from symobs.analysis.observability.question import Question
from symobs.errors import UndecidedError
from symobs.model.names import Names
from symobs.model.system import all_symbols

MOST_TERMS_READ = 30
_MOST_TERMS = 3000
_LARGEST_MATRIX = 6
_MOST_VARIABLES = 60


@dataclass(frozen=True)
class Formulas:
    """`minor` is that of the rows which add rank, and `singular_set` has its factors and the domain's edges."""

    derivatives: tuple[Equation, ...]
    matrix: sp.ImmutableMatrix | None
    minor: sp.Expr
    singular_set: tuple[sp.Expr, ...]


def formulas(question: Question, increments: tuple[int, ...]) -> Formulas | None:
    """None where the expressions grow too large. The exact elimination must agree with `increments`."""
    # The elimination does not know the spheres, off which the rank may be another.
    if len(question.variables) > _MOST_VARIABLES or question.system.unit_vectors:
        return None
    try:
        return _Expansion(question, max((k + 1 for k, step in enumerate(increments) if step), default=0)).result(
            increments
        )
    except (UndecidedError, ZeroDivisionError):
        return None


class _Expansion:
    def __init__(self, question: Question, orders: int) -> None:
        self._system = system = question.system
        self._variables, self._count = question.variables, orders
        self._field = field = Field([*system.f, *system.h, *self._variables], Domain.of(system), _MOST_TERMS)
        self._f, self._h = field.vector(system.f), field.vector(system.h)
        self._later = self._later_inputs()
        rates = [*self._f, *[field.zero] * len(question.unknown)]
        self._flow = VectorField(field, self._variables, rates, self._later | {system.time: field.one})

    def _later_inputs(self) -> dict[sp.Symbol, Fraction]:
        """Each input, and each derivative or later value of it, mapped to the next one."""
        system, names, later = self._system, Names(all_symbols(self._system)), {}
        for name in system.inputs:
            current = name
            for order in range(1, self._count + 1):
                suffix = f"next{order}" if system.is_discrete else {1: "dot", 2: "ddot"}.get(order, f"d{order}")
                following = names.one(f"{name}_{suffix}")
                later[current], current = self._field.convert(following), following
        return later

    def _orders(self) -> Iterator[Vector]:
        system, field, step = self._system, self._field, self._flow.derivative
        if not system.is_discrete:
            return itertools.islice(successive(self._h, step), self._count)
        shift = dict(zip(system.states, self._f, strict=True)) | self._later
        shift[system.time] = field.convert(system.time + system.sample_time)
        return itertools.islice(successive(self._h, lambda function: field.substitute(function, shift)), self._count)

    def _independent_rows(self, orders: Iterator[Vector] | list[Vector]) -> tuple[Echelon, list[Vector]]:
        echelon = Echelon(self._field, len(self._variables))
        gradients = (self._field.gradient(function, self._variables) for functions in orders for function in functions)
        return echelon, [row for row in gradients if echelon.add(row)]

    def result(self, increments: tuple[int, ...]) -> Formulas | None:
        system, field = self._system, self._field
        echelon = self._independent_rows(self._orders())[0] if system.is_discrete else Flag(self._h, self._flow).echelon
        if len(echelon) != sum(increments):
            return None
        short = list(itertools.takewhile(lambda order: sum(f.size for f in order) <= MOST_TERMS_READ, self._orders()))
        derivatives = [
            named(rf"h_{{{j + 1}}} \circ f^{{{k}}}" if system.is_discrete else lie_name(j, k), shown(field, function))
            for k, functions in enumerate(short)
            for j, function in enumerate(functions if k else [])
        ]
        matrix = None
        if 0 < len(short) == self._count and len(self._variables) <= _LARGEST_MATRIX:
            matrix = sp.ImmutableMatrix([field.expressions(row) for row in self._independent_rows(short)[1]])
        # In discrete time the model must be defined at the later states too.
        later = field.expressions(itertools.chain(*self._orders())) if system.is_discrete else ()
        edges = [nonzero(item.lhs - item.rhs) for item in restrictions([*system.f, *system.h, *later], smooth=True)]
        singular = dict.fromkeys([*field.factors(echelon.minor), *(item.lhs for item in field.open_conditions(edges))])
        return Formulas(tuple(derivatives), matrix, shown(field, echelon.minor), tuple(singular))
