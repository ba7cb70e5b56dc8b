"""The spans of the outputs' differentials, order by order, generically and at a point."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

import sympy as sp

from symobs.algebra.domain import Point, nonzero, restrictions, switches
from symobs.algebra.field import Field, Vector
from symobs.algebra.lie import VectorField
from symobs.algebra.linear import Echelon
from symobs.algebra.ring import Fraction
from symobs.errors import UndecidedError
from symobs.model.validation import is_false
from symobs.model.writer import text


@dataclass(frozen=True)
class Row:
    """d L_f^order h_output, modulo the differentials of all lower orders."""

    output: int
    order: int
    form: Vector


class Flag:
    """A basis of the observable codistribution, chosen by rising order and then in the outputs' order.

    Expanded Lie derivatives grow exponentially. But L_f maps the span up to one order into the span up to the
    next, so each form is reduced modulo the lower orders before it is differentiated, and stays small.
    """

    def __init__(self, h: Vector, flow: VectorField) -> None:
        field, size = flow.field, len(flow.coordinates)
        self.echelon = Echelon(field, size)
        self.rows: list[Row] = []
        # Rows that are new beside the lower orders, but tied to other rows of their own order.
        self.tied: list[Row] = []
        forms = {output: field.gradient(reading, flow.coordinates) for output, reading in enumerate(h)}
        for order in range(size):
            lower = len(self.echelon)
            for row in [Row(output, order, self.echelon.reduce(form)) for output, form in forms.items()]:
                if self.echelon.add(row.form, start=lower):
                    self.rows.append(row)
                elif not field.all_zero(row.form):
                    self.tied.append(row)
            if len(self.echelon) in (lower, size):
                break
            forms = {row.output: flow.form_derivative(row.form) for row in self.rows[lower:]}
        self.increments = tuple(sum(row.order == order for row in self.rows) for order in range(size))
        self.lengths = tuple(sum(row.output == output for row in self.rows) for output in range(len(h)))


def indices_of(increments: Sequence[int], outputs: int) -> tuple[int, ...]:
    """k_i is the number of k with s_k ≥ i."""
    return tuple(sum(increment > i for increment in increments) for i in range(outputs))


def successive(h: Vector, step: Callable[[Fraction], Fraction]) -> Iterator[Vector]:
    """h, step(h), step(step(h)), …"""
    while True:
        yield h
        h = [step(entry) for entry in h]


def require_smooth(expressions: Sequence[sp.Expr], point: Point) -> None:
    for relation in [*restrictions(expressions, smooth=True), *map(nonzero, switches(expressions))]:
        if is_false(relation, point):
            raise UndecidedError(f"The model is not smooth at the point, where {text(relation)} fails.")


def is_nonzero_at(field: Field, fraction: Fraction, point: Point) -> bool:
    try:
        return not field.is_zero(field.substitute(fraction, _converted(field, point)))
    except ZeroDivisionError:
        return False


def increments_at(
    field: Field, orders: Iterable[Vector], variables: Sequence[sp.Symbol], point: Point, rank: int, most: int
) -> tuple[int, ...]:
    """The s_k at a point, from the derivatives in full, until they reach `rank` or number `most`."""
    echelon, increments, values = Echelon(field, len(variables)), [], _converted(field, point)
    for functions in itertools.islice(orders, most):
        try:
            rows = [[field.substitute(entry, values) for entry in field.gradient(f, variables)] for f in functions]
        except ZeroDivisionError:
            raise UndecidedError("A derivative of an output is not defined at the point.") from None
        increments.append(sum(map(echelon.add, rows)))
        if len(echelon) == rank:
            break
    return (*increments, *[0] * (len(variables) - len(increments)))


def _converted(field: Field, point: Point) -> dict[sp.Symbol, Fraction]:
    return dict(zip(point, field.vector(point.values()), strict=True))
