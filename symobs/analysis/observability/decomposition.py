"""A linear system's Kalman decomposition into an observable and an unobservable part, exactly."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import sympy as sp

from symobs.algebra.domain import Domain
from symobs.algebra.field import Field, Vector
from symobs.algebra.lie import VectorField
from symobs.algebra.linear import Echelon, dual_vectors, unit
from symobs.algebra.ring import Fraction
from symobs.analysis.derivation import say, series
from symobs.analysis.flag import Flag
from symobs.analysis.verdict import Answer
from symobs.errors import UndecidedError
from symobs.model.functions import substitute
from symobs.model.names import Names
from symobs.model.system import System, all_symbols
from symobs.model.validation import resolved_values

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
    variable, blocks = Names(all_symbols(system)).one("z" if system.is_discrete else "s"), matrix(new_a, size)
    polynomial = _masked(lambda block: _characteristic(block, variable), blocks[rank:, rank:])
    new_b = matrix(product(rows, list(zip(*b, strict=True))), len(system.inputs))
    modes, detectable = _modes(polynomial, variable), _detectability(system, polynomial, variable)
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


def _masked(work: Callable[[Any], sp.Basic], value: sp.Basic) -> Any:
    """The work on the value with its calls as plain symbols, which sympy's polynomial tools need."""
    calls = (part for part in value.atoms(sp.Function, sp.Pow) if not (part.is_Pow and part.exp.is_Integer))
    masks = {call: sp.Dummy() for call in calls}
    return work(value.xreplace(masks)).xreplace({mask: call for call, mask in masks.items()})


def _characteristic(block: Matrix, variable: sp.Symbol) -> sp.Expr:
    if not block.rows:
        return sp.S.One
    matrix = block.to_DM().to_field()
    return sp.factor(sp.Poly(map(matrix.domain.to_sympy, matrix.charpoly()), variable).as_expr())


def _factors(polynomial: sp.Expr, variable: sp.Symbol) -> list[tuple[list[sp.Expr], int]]:
    """The coefficients of each monic factor, from the highest down, and its multiplicity."""

    def listed(masked: sp.Expr) -> sp.Tuple:
        powers = (factor.as_base_exp() for factor in sp.Mul.make_args(sp.factor(masked)) if factor.has(variable))
        return sp.Tuple(*((tuple(sp.Poly(base, variable).monic().all_coeffs()), count) for base, count in powers))

    return [(list(coefficients), int(count)) for coefficients, count in _masked(listed, polynomial)]


def _modes(polynomial: sp.Expr, variable: sp.Symbol) -> tuple[sp.Expr, ...]:
    modes = []
    for coefficients, count in _factors(polynomial, variable):
        if len(coefficients) == 2:
            modes += [-coefficients[1]] * count
        elif len(coefficients) == 3:
            root = sp.sqrt(sp.expand(coefficients[1] ** 2 - 4 * coefficients[2]))
            modes += [(side * root - coefficients[1]) / 2 for side in (-1, 1)] * count
        elif all(coefficient.is_Rational for coefficient in coefficients):
            modes += sp.Poly(coefficients, variable).all_roots(radicals=False) * count
    return tuple(modes)


def _detectability(system: System, polynomial: sp.Expr, variable: sp.Symbol) -> Answer:
    generic, values = _decay(system, polynomial, variable), resolved_values(system)
    if generic.verdict != "undecided" or not polynomial.has(*values):
        return generic
    special = _decay(system, substitute(polynomial, values), variable)
    return Answer(special.verdict, say("for the given values, ", special.statement))


def _decay(system: System, polynomial: sp.Expr, variable: sp.Symbol) -> Answer:
    """Hurwitz's criterion, factor by factor. The map (1 + s)/(1 − s) takes the left half-plane to the unit disc."""
    domain, open_conditions = Domain.of(system), []
    for coefficients, _ in _factors(polynomial, variable):
        degree = len(coefficients) - 1
        factor = sp.Add(*(c * variable ** (degree - k) for k, c in enumerate(coefficients)))
        if system.is_discrete:
            terms = (c * (1 + variable) ** (degree - k) * (1 - variable) ** k for k, c in enumerate(coefficients))
            mapped = sp.Poly(sp.Add(*terms), variable)
            coefficients = [mapped.coeff_monomial(variable ** (degree - k)) for k in range(degree + 1)]
        hurwitz = sp.Matrix(
            degree, degree, lambda i, j, c=coefficients: c[2 * j - i + 1] if 0 <= 2 * j - i + 1 < len(c) else 0
        )
        for minor in (
            coefficients[0],
            *(_masked(lambda block: sp.factor(block.det()), Matrix(hurwitz[:k, :k])) for k in range(1, degree + 1)),
        ):
            if domain.sign(minor) == -1 or domain.for_sympy(minor).is_nonpositive:
                return Answer("no", say("a root of ", factor, " is unobservable, and does not decay."))
            if domain.sign(minor) != 1:
                open_conditions.append(sp.Gt(minor, 0, evaluate=False))
    if open_conditions:
        return Answer(
            "undecided", say("the unobservable modes decay exactly when ", series(dict.fromkeys(open_conditions)), ".")
        )
    return Answer(
        "yes", say("every unobservable mode decays." if polynomial.has(variable) else "every mode is observable.")
    )
