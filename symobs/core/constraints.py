"""The bounds and the unit vectors of a model, in the form in which a filter keeps them."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import sympy as sp

from symobs.algebra.domain import Point
from symobs.algebra.jacobian import jacobian
from symobs.algebra.linear_bounds import gaps_of
from symobs.model.functions import is_undefined, substitute
from symobs.model.geometry import squared_length
from symobs.model.system import System

# The model may have no value on an open bound. So the estimate stays this share of the bound, and this much, inside.
_SHARE_INSIDE, _TINY = sp.Rational(1, 10**6), sp.Rational(1, 10**30)
# One reading leaves at least this share of the estimate's distance from an open bound.
_MARGIN = sp.Rational(1, 100)


class Bound(NamedTuple):
    """`normal` · x ≥ `edge`, for a normal of length 1. One that `is_open` must not be reached."""

    normal: tuple[sp.Expr, ...]
    edge: sp.Expr
    is_open: bool

    @property
    def place(self) -> int | None:
        """The number of the state that it bounds, if that is one alone."""
        places = [place for place, weight in enumerate(self.normal) if weight]
        return None if places[1:] else places[0]

    @property
    def kept_edge(self) -> sp.Expr:
        size = abs(self.edge) if self.edge.is_number else sp.Abs(self.edge, evaluate=False)
        return self.edge + _SHARE_INSIDE * size + _TINY if self.is_open else self.edge

    def clipped(self, value: sp.Expr, room: sp.Expr = sp.S.Zero) -> sp.Expr:
        """The value of its state, kept inside with this much room."""
        side = sum(self.normal)
        return (sp.Max if side > 0 else sp.Min)(value, side * (self.kept_edge + room))


def bounds_of(plant: System, values: Point | None = None) -> list[Bound]:
    """The assumptions that are linear in the states, with numbers as weights once the `values` are put in.

    Those on one state come last, so that they hold exactly.
    """
    return sorted(_bounds(plant, values or {}), key=lambda bound: bound.place is not None)


def _bounds(plant: System, values: Point) -> Iterator[Bound]:
    for relation in (item for item in plant.assumptions if item.rel_op != "!=" and item.has(*plant.states)):
        for gap in gaps_of((relation.gts - relation.lts).xreplace(values), plant.states):
            slopes, offset = (
                list(jacobian([gap], plant.states)),
                substitute(gap, dict.fromkeys(plant.states, sp.S.Zero)),
            )
            is_linear = all(slope.is_number for slope in slopes) and any(slopes) and not gap.has(sp.sign)
            if is_linear and offset.free_symbols <= set(plant.parameters):
                length = sp.sqrt(squared_length(slopes))
                bound = Bound(tuple(slope / length for slope in slopes), -offset / length, relation.rel_op in "<>")
                parts = [*plant.f, *plant.h]
                is_singular = not bound.is_open and is_singular_at(
                    plant, bound, [*parts, *jacobian(parts, plant.states)]
                )
                yield bound._replace(is_open=bound.is_open or is_singular)


def is_singular_at(plant: System, bound: Bound, formulas: Sequence[sp.Expr]) -> bool:
    """Whether one of the formulas has no value on a bound of one state."""
    if bound.place is None:
        return False
    state = plant.states[bound.place]
    edge = {state: sum(bound.normal) * bound.edge}
    return any(is_undefined(substitute(formula, edge)) for formula in formulas if formula.has(state))


def within(bounds: Sequence[Bound], values: Sequence[sp.Expr]) -> list[sp.Expr]:
    """The values of the states, clipped to their own bounds."""
    found = list(values)
    for bound in bounds:
        if bound.place is not None:
            found[bound.place] = bound.clipped(found[bound.place])
    return found


class Constraints(NamedTuple):
    """The bounds `normals` x ≥ `edges`, and in each row of `spheres` a 1 for each state of a unit vector.

    An estimate that would cross an open bound keeps the share of its last distance from it that `margins` has.
    """

    normals: sp.ImmutableMatrix
    edges: tuple[sp.Expr, ...]
    margins: tuple[sp.Expr, ...]
    spheres: sp.ImmutableMatrix

    @staticmethod
    def of(plant: System, bounds: Sequence[Bound]) -> Constraints:
        size, vectors = len(plant.states), plant.unit_vectors
        return Constraints(
            sp.ImmutableMatrix(len(bounds), size, [weight for bound in bounds for weight in bound.normal]),
            tuple(bound.kept_edge for bound in bounds),
            tuple(_MARGIN * int(bound.is_open) for bound in bounds),
            sp.ImmutableMatrix(len(vectors), size, [int(x in vector) for vector in vectors for x in plant.states]),
        )

    def tables(self) -> dict[str, sp.ImmutableMatrix | list[sp.Expr]]:
        """Those that have entries, by name."""
        found = self._asdict() | {"edges": list(self.edges), "margins": list(self.margins)}
        return {name: table for name, table in found.items() if len(table)}
