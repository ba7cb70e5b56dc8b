"""A linear system's Kalman decomposition into an observable and an unobservable part, exactly."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import sympy as sp

from symobs.algebra.domain import Domain
from symobs.algebra.field import Field, Vector
from symobs.algebra.lie import VectorField
from symobs.algebra.linear import Echelon, dual_vectors, unit
from symobs.algebra.ring import Fraction
from symobs.analysis.flag import Flag
from symobs.analysis.linear.modes import characteristic, detectability, pole_variable, roots
from symobs.analysis.verdict import Answer
from symobs.errors import UndecidedError
from symobs.model.system import System

Matrix: TypeAlias = sp.ImmutableMatrix


@dataclass(frozen=True)
class Decomposition:
    """In z = T x the system has A = [A_o 0; A_21 A_u] and C = [C_o 0], with (A_o, C_o) observable.

    The first `rank` coordinates are the observable ones. `polynomial` is the characteristic polynomial of A_u, in
    `variable`. Its roots, the unobservable modes, are in `modes` with repeats, as far as they can be written: those
    of a factor above degree 2 with numbers as coefficients as CRootOf. `detectable` says whether all decay.
    """

    rank: int
    transformation: Matrix
    A: Matrix
    B: Matrix
    C: Matrix
    variable: sp.Symbol
    polynomial: sp.Expr
    modes: tuple[sp.Expr, ...]
    detectable: Answer


def decomposition(system: System) -> Decomposition | None:
    """None unless the system is linear, with constant coefficients. Terms in t alone are known signals."""
    field = Field([*system.f, *system.h, *system.states], Domain.of(system))
    states, size, signals = system.states, len(system.states), {*system.states, *system.inputs, system.time}
    f, h = field.vector(system.f), field.vector(system.h)
    a, b, c = (
        [field.gradient(item, by) for item in items] for items, by in ((f, states), (f, system.inputs), (h, states))
    )
    if any(not field.symbols(entry).isdisjoint(signals) for row in (*a, *b, *c) for entry in row):
        return None
    x = field.vector(states)
    if not all(
        field.symbols(item - field.ring.dot(row, x)).isdisjoint(states) for item, row in zip(f + h, a + c, strict=True)
    ):
        return None  # a step such as sign(x), which no derivative sees
    # The spans of C, CA, … are the same in discrete time.
    span = Flag(h, VectorField(field, states, [field.ring.dot(row, x) for row in a])).echelon
    rows = _reduced(span) + [unit(field, size, place) for place in range(size) if place not in span.pivots]
    inverse = dual_vectors(field, rows, range(size))

    def product(left: Sequence[Vector], columns: Sequence[Sequence[Fraction]]) -> list[Vector]:
        return [[field.ring.dot(row, column) for column in columns] for row in left]

    def matrix(entries: Sequence[Vector], width: int) -> Matrix:
        return Matrix(len(entries), width, field.expressions(itertools.chain(*entries)))

    rank = len(span)
    new_a, new_c = product(product(rows, list(zip(*a, strict=True))), inverse), product(c, inverse)
    if not field.all_zero(entry for row in (*new_a[:rank], *new_c) for entry in row[rank:]):
        raise UndecidedError("The decomposition that was found failed its check.")
    variable, blocks = pole_variable(system), matrix(new_a, size)
    polynomial = characteristic(blocks[rank:, rank:], variable)
    new_b = matrix(product(rows, list(zip(*b, strict=True))), len(system.inputs))
    modes, detectable = roots(polynomial, variable), detectability(system, polynomial, variable)
    return Decomposition(
        rank, matrix(rows, size), blocks, new_b, matrix(new_c, size), variable, polynomial, modes, detectable
    )


def _reduced(span: Echelon) -> list[Vector]:
    """The basis that is zero at each other's pivots, so that a state which is observable is its own coordinate."""
    rows = {
        pivot: span.reduce(row, start=place + 1)
        for place, (pivot, row) in enumerate(zip(span.pivots, span.rows, strict=True))
    }
    return [rows[pivot] for pivot in sorted(rows)]
