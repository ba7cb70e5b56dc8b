"""Refuting the conditions at a random point, where the formulas would be too large.

The ranks come from the power series of `observability`. A bracket needs the derivative of one field along another,
which a run in dual numbers gives. It is done in ball arithmetic, so a ball that excludes zero is a proof.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import sympy as sp

from symobs.algebra.arithmetic import Dual, Duals, Row, Series, SeriesArithmetic
from symobs.algebra.domain import Point
from symobs.algebra.taylor import Covector, lie_derivatives
from symobs.analysis.normal_form.brackets import deciding_pairs
from symobs.analysis.normal_form.plant import Plant
from symobs.analysis.observability.ranks import at_probes, ranks
from symobs.analysis.observability.rows import Model
from symobs.analysis.observability.span import Span, full_span
from symobs.errors import UndecidedError
from symobs.model.functions import substitute
from symobs.model.system import System
from symobs.threads import cached_property

Place = tuple[int, int]

_DIGITS = 6


@dataclass(frozen=True)
class Witness:
    """A vector at a point, to six digits."""

    point: Point
    vector: sp.ImmutableMatrix


class Screen:
    """Raises UndecidedError for a model with switches or unsettled ties, where one point may not speak for all."""

    def __init__(self, plant: Plant) -> None:
        system, rest = plant.system, plant.rest_input
        self._h = [substitute(system.h[number], rest) for number in plant.used]
        if rest:
            assumptions = [item for item in system.assumptions if not item.has(*rest)]
            f = [substitute(rate, rest) for rate in system.f]
            system = System(system.states, f, parameters=system.parameters, assumptions=assumptions)
        self._system, model = system, Model(system, system.states, self._h, seed=0)
        if model.prober.switches or not model.prober.is_exact:
            raise UndecidedError("The model is not one analytic piece.")
        found = ranks(model, len(self._h))
        self._span, self.error = found.span, found.error
        self.increments, self.lengths = found.span.increments, found.span.lengths(len(self._h))

    @cached_property
    def tie(self) -> Place | None:
        """An (output, order) whose differential depends on others of its order, and not on lower ones alone."""
        span = self._span
        for output, order in sorted(enumerate(self.lengths), key=lambda pair: pair[1]):
            rows = [row for row, (_, k) in zip(span.rows, span.labels, strict=True) if k < order]
            if len(span.probe.arithmetic.independent(rows + span.table[output][order : order + 1])) > len(rows):
                return output, order
        return None

    @cached_property
    def _real_model(self) -> Model:
        return Model(self._system, self._system.states, self._h, seed=0, in_balls=True)

    @cached_property
    def _real(self) -> Span:
        spans = at_probes(self._real_model, {}, lambda probe: full_span(self._real_model, probe, len(self._h)))
        found = next((span for span in itertools.islice(spans, 5) if span.labels == self._span.labels), None)
        if found is None:
            raise UndecidedError("No regular real point was found.")
        return found

    def _witness(self, vector: Row) -> Witness:
        entries = [0 if 0 in entry else sp.Float(entry.str(_DIGITS, radius=False), 17) for entry in vector]
        return Witness(self._real.probe.point, sp.ImmutableMatrix(entries))

    def unseen_direction(self) -> Witness:
        with self._real.probe.arithmetic.active():
            return self._witness(next(iter(self._real.null_space.values())))

    def tie_coefficients(self, output: int, order: int) -> Witness:
        """Those of the tied differential on the independent ones of its own order."""
        span, arithmetic = self._real, self._real.probe.arithmetic
        with arithmetic.active():
            columns = list(zip(*span.rows, span.table[output][order], strict=True))
            (relation,) = arithmetic.null_space(columns, len(span.rows) + 1).values()
            return self._witness([-entry for entry, (_, k) in zip(relation, span.labels, strict=False) if k == order])

    def bracket(self) -> tuple[Place, Place, Witness] | None:
        """Two fields (chain, k) of the longest chains that do not commute."""
        arithmetic, length = self._real.probe.arithmetic, max(self.lengths)
        with arithmetic.active():
            leaves = self._real_model.leaves(self._real.probe, 1)
            gradients = self._real_model.gradients(arithmetic, leaves, 1)

            def frame_along(direction: Row) -> dict[Place, list[Dual]]:
                slopes = {node: [sum(g[0] * direction[i] for i, g in gradients[node].items())] for node in leaves}
                return self._frame({node: Dual(leaves[node], arithmetic.series(slopes[node])) for node in leaves})

            at_rest = frame_along([arithmetic.number(0)] * self._real.width)
            fields = {place: [entry.value[0] for entry in vector] for place, vector in at_rest.items()}
            along: dict[Place, dict[Place, list[Dual]]] = {}
            for first, second in deciding_pairs([chain for chain, k in enumerate(self.lengths) if k == length], length):
                along |= {place: frame_along(fields[place]) for place in (first, second) if place not in along}
                value = [
                    b.slope[0] - a.slope[0] for b, a in zip(along[first][second], along[second][first], strict=True)
                ]
                if not all(map(arithmetic.is_zero, value)):
                    return first, second, self._witness(value)
        return None

    def _frame(self, leaves: dict[int, Dual]) -> dict[Place, list[Dual]]:
        """Along the solution, τ solves Q τ = e, and ad_(−f) X = (∂f/∂x) X − X'."""
        model, duals, length = self._real_model, Duals(self._real.probe.arithmetic), max(self.lengths)
        gradients, size = model.gradients(duals, leaves, 2 * length - 1), self._real.width
        jacobian, zero = [gradients[rate] for rate in model.rates], duals.constant(sp.S.Zero)
        rows: list[Covector] = []
        for chain, (node, count) in enumerate(zip(model.functions, self.lengths, strict=True)):
            rows += map(
                dict, itertools.islice(lie_derivatives(duals, gradients[node], jacobian, 2 * length - 1), count)
            )
            if count == length:
                rows[-1][size + chain] = duals.constant(sp.S.One)
        solved, frame = _eliminated(duals, rows, size, length), {}
        for chain in (chain for chain, count in enumerate(self.lengths) if count == length):
            vector = [row.get(size + chain, zero) for row in solved]
            for order in range(length):
                frame[chain, order] = vector
                vector = [
                    sum((duals.multiply(slope, vector[j], length) for j, slope in row.items()), -entry.derivative())
                    for row, entry in zip(jacobian, vector, strict=True)
                ]
        return frame


def _eliminated(arithmetic: SeriesArithmetic, rows: list[Covector], size: int, length: int) -> list[Covector]:
    """Gauss–Jordan elimination on series: row i ends with its pivot in column i."""
    done: list[Covector] = []
    for column in range(size):
        usable = [place for place, row in enumerate(rows) if column in row and 0 not in row[column].value[0]]
        if not usable:
            raise UndecidedError("Ball arithmetic lost too much precision.")
        chosen = rows.pop(max(usable, key=lambda place: rows[place][column].value[0].rel_accuracy_bits()))
        inverse: Series = arithmetic.inverse(chosen.pop(column), length)
        chosen = {place: arithmetic.multiply(entry, inverse, length) for place, entry in chosen.items()}
        for row in (row for row in (*rows, *done) if column in row):
            factor = -row.pop(column)
            for place, entry in chosen.items():
                term = arithmetic.multiply(factor, entry, length)
                row[place] = row[place] + term if place in row else term
        done.append(chosen)
    return done
