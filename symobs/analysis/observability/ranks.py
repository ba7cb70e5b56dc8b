"""The rank of the observability matrix, order by order, and how sure it is."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import TypeVar

import sympy as sp

from symobs.algebra.arithmetic import LostPrecision, Row
from symobs.algebra.domain import Point
from symobs.algebra.probes import Probe
from symobs.algebra.ties import PRIME_BITS
from symobs.algebra.zero_test import RegionsDiffer
from symobs.analysis.observability.rows import Model
from symobs.analysis.sides import switching_names
from symobs.errors import InputError, UndecidedError
from symobs.model.names import listed
from symobs.model.writer import text
from symobs.threads import cached_property

Found = TypeVar("Found")

_MOST_FAILED_PROBES = 40
_MOST_REPEATS = 5
# A deficit is a "no", and is held to more than the indices of a rank that is already proved full.
_WANTED_FOR_DEFICIT, _WANTED_FOR_INDICES = 1e-9, 1e-6


@dataclass(frozen=True)
class Span:
    """At one probe, the independent `rows` of the outputs, each labelled (output, order), in that order."""

    probe: Probe
    width: int
    labels: list[tuple[int, int]]
    rows: list[Row]
    # Every row that was computed, for each function.
    table: list[list[Row]]

    @property
    def increments(self) -> tuple[int, ...]:
        orders = [order for _, order in self.labels]
        return tuple(orders.count(order) for order in range(max([self.width - 1, *orders]) + 1))

    def lengths(self, outputs: int) -> list[int]:
        return [sum(output == number for output, _ in self.labels) for number in range(outputs)]

    @cached_property
    def null_space(self) -> dict[int, Row]:
        with self.probe.arithmetic.active():
            return {} if len(self.rows) == self.width else self.probe.arithmetic.null_space(self.rows, self.width)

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


def at_probes(model: Model, region: Point, work: Callable[[Probe], Found]) -> Iterator[Found]:
    """The work at one probe after another, passing over those where the model is not defined."""
    failures = 0
    for probe in model.prober.probes(region):
        try:
            yield _precisely(model, probe, work)
        except ZeroDivisionError:
            failures += 1
            if failures == _MOST_FAILED_PROBES:
                return


def _precisely(model: Model, probe: Probe, work: Callable[[Probe], Found]) -> Found:
    try:
        return work(probe)
    except LostPrecision:
        if (sharper := model.prober.sharper(probe)) is None:
            raise
        return _precisely(model, sharper, work)


def error_bound(model: Model, orders: int, minors: int) -> float:
    """The probability that one of so many nonzero minors vanishes at a random point modulo a random prime.

    A minor's numerator has a degree and a number of bits of at most `size`. So a random point is a root with a
    probability of at most size/p (Schwartz and Zippel), and at most size/61 of some 2^61/100 primes divide it.
    """
    (degree, bits), width = model.program.bounds(), len(model.variables)
    if model.system.is_discrete:
        growth = (orders + 1) * 2.0 ** min(1000, orders * math.log2(max(degree, 1)))
    else:
        growth = 2 * orders + 2
    size = width * growth * (2 * bits + math.log2(4 * width * (orders + 1) * (bits + 1)))
    return min(1.0, 4 * minors * size * model.prober.ties.cover / 2**PRIME_BITS)


@dataclass(frozen=True)
class Ranks:
    """The answer, which all regions share. `error` is None where no bound is known."""

    span: Span
    outputs: int
    error: float | None

    @property
    def targets(self) -> tuple[bool, ...]:
        return tuple(self.span.holds(rows[0]) for rows in self.span.table[self.outputs :])

    @property
    def answer(self) -> tuple[object, ...]:
        return self.span.increments, self.span.hidden, self.targets


def ranks(model: Model, outputs: int, rank_nearby: int | None = None) -> Ranks:
    """Raises UndecidedError where the answer differs between the sides of a switch, or between branches."""
    found = [
        (region, item) for region in model.prober.regions() for item in _in_region(model, region, outputs, rank_nearby)
    ]
    if not found:
        if rank_nearby is not None:
            raise UndecidedError("A derivative or a later value of an output is not defined there.")
        if model.prober.is_exact:
            raise InputError("The model is nowhere defined: it divides by zero. Correct it.")
        raise UndecidedError("No real point was found at which the model can be evaluated. Give one with 'at'.")
    distinct = {item.answer: (region, item) for region, item in reversed(found)}
    if len(distinct) > 1:
        cause = (
            f"the side on which {switching_names(model.system)} is"
            if model.prober.switches
            else "the branch of a function"
        )
        cases = "; ".join(_case(model, region, item) for region, item in reversed(distinct.values()))
        raise RegionsDiffer(f"The answer depends on {cause}: {cases}. Choose a region with 'assume'.")
    errors = [item.error for _, item in found]
    return Ranks(found[0][1].span, outputs, None if None in errors else sum(filter(None, errors)))


def observable_in_every_region(model: Model, outputs: int) -> list[bool]:
    """For each of the model's functions after its outputs."""
    found = [item.targets for region in model.prober.regions() for item in _in_region(model, region, outputs, None)]
    return [bool(found) and all(targets[place] for targets in found) for place in range(len(model.functions) - outputs)]


def _case(model: Model, region: Point, found: Ranks) -> str:
    sides = [text(sp.Rel(sign.args[0], 0, ">" if side > 0 else "<")) for sign, side in region.items()]
    point = ", ".join(f"{symbol} = {float(value):.3g}" for symbol, value in list(found.span.probe.point.items())[:8])
    hidden = listed(model.variables[place] for place in found.span.hidden)
    steps = ", ".join(str(step) for step in found.span.increments if step)
    return f"rank {len(found.span.rows)} (s = {steps}){hidden and ', without '}{hidden} " + (
        f"where {listed(sides)}" if sides else f"near {point}"
    )


def _in_region(model: Model, region: Point, outputs: int, rank_nearby: int | None) -> list[Ranks]:
    spans = at_probes(model, region, lambda probe: full_span(model, probe, outputs, rank_nearby))
    if not model.prober.is_exact:
        compared = list(itertools.islice(spans, model.prober.needed))
        if compared and not model.prober.has_branches:
            compared = [max(compared, key=_height)]
        return [Ranks(span, outputs, 0.0 if _is_proved(span, outputs) else None) for span in compared]
    best, error = None, 1.0
    for span in itertools.islice(spans, _MOST_REPEATS):
        best = max(filter(None, [best, span]), key=_height)
        is_full, orders = len(best.rows) == best.width, max(map(len, best.table), default=0)
        minors = orders + (0 if is_full else best.width + len(best.table))
        error = 0.0 if _is_proved(best, outputs) else error * error_bound(model, orders, minors)
        if error <= (_WANTED_FOR_INDICES if is_full else _WANTED_FOR_DEFICIT):
            break
    return [] if best is None else [Ranks(best, outputs, error if error < 1 else None)]


def _height(span: Span) -> list[int]:
    """A bad probe can only lose rank, so the highest is right."""
    return list(itertools.accumulate(span.increments))[::-1]


def _is_proved(span: Span, outputs: int) -> bool:
    """Rank is only ever lost at a probe. So a full rank is sure, and so are indices that could not be lower."""
    steps = [step for step in span.increments if step]
    return len(span.rows) == span.width and all(step == outputs for step in span.increments[: len(steps) - 1])
