"""The span of the outputs' differentials at one probe."""

from __future__ import annotations

import collections
import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

from symobs.algebra.arithmetic import Row
from symobs.algebra.probes import Probe
from symobs.analysis.observability.rows import Model
from symobs.threads import cached_property


@dataclass(frozen=True)
class Span:
    """At one probe, the independent `rows` of the outputs, each labelled (output, order), in that order."""

    probe: Probe
    width: int
    labels: list[tuple[int, int]]
    rows: list[Row]
    # Every row that was computed, for each function.
    table: list[list[Row]]
    # The rows of what is known besides. They count for the null space, but not for the increments.
    known: list[Row] = dataclasses.field(default_factory=list)
    # False where a run across a switch may tell more than these rows do.
    is_conclusive: bool = True
    is_proved: bool = False

    @property
    def increments(self) -> tuple[int, ...]:
        orders = [order for _, order in self.labels]
        counts = collections.Counter(orders)
        return tuple(counts[order] for order in range(max([self.width - 1, *orders]) + 1))

    def lengths(self, outputs: int) -> list[int]:
        return [sum(output == number for output, _ in self.labels) for number in range(outputs)]

    @cached_property
    def null_space(self) -> dict[int, Row]:
        with self.probe.arithmetic.active():
            is_full = len(self.rows) == self.width
            return {} if is_full else self.probe.arithmetic.null_space(self.rows + self.known, self.width)

    @property
    def rank(self) -> int:
        return self.width - len(self.null_space) if self.known else len(self.rows)

    @cached_property
    def hidden(self) -> tuple[int, ...]:
        is_zero, vectors = self.probe.arithmetic.is_zero, self.null_space.values()
        return tuple(place for place in range(self.width) if not all(is_zero(vector[place]) for vector in vectors))

    def holds(self, row: Row) -> bool:
        arithmetic = self.probe.arithmetic
        with arithmetic.active():
            return all(arithmetic.is_zero(arithmetic.dot(row, vector)) for vector in self.null_space.values())


def span_for(model: Model, probe: Probe, orders: Sequence[int]) -> Span:
    """The first functions of the model are the outputs, with `orders` rows each. The others get one row."""
    others = len(model.functions) - len(orders)
    with probe.arithmetic.active():
        table = model.rows(probe, [*orders, *[1] * others])
        labels = [
            (j, order) for order in range(max(orders, default=0)) for j, count in enumerate(orders) if order < count
        ]
        labels = [labels[place] for place in probe.arithmetic.independent([table[j][order] for j, order in labels])]
    return Span(probe, len(model.variables), labels, [table[j][order] for j, order in labels], table)


def full_span(model: Model, probe: Probe, outputs: int, rank_nearby: int | None = None) -> Span:
    """Add orders until the rank stops growing. At a special point, give the generic rank as `rank_nearby`.

    At a generic point in continuous time, an output whose derivative adds nothing never adds anything again.
    At a special point or in discrete time it can, so there all orders up to a bound are run.
    """
    size = len(model.variables)
    rank_nearby = size if rank_nearby is None and model.start else rank_nearby
    stops_early = rank_nearby is None and not model.system.is_discrete
    most = size if rank_nearby is None else 2 * size + 4
    orders = [min(most, -(-size // max(outputs, 1)) + 2 * (outputs > 1))] * outputs
    while True:
        span = span_for(model, probe, orders)
        missing, lengths = (size if rank_nearby is None else rank_nearby) - len(span.rows), span.lengths(outputs)
        growing = [j for j, count in enumerate(orders) if count < most and (lengths[j] == count or not stops_early)]
        if missing <= 0 or not growing:
            return span
        longer = min(most, max(orders) + max(-(-missing // len(growing)), max(orders) // 2))
        if stops_early:
            longer = min(longer, max(orders) + missing)
        orders = [longer if j in growing else min(count, lengths[j] + 1) for j, count in enumerate(orders)]
