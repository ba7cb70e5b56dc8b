"""The rank of the observability matrix, order by order, and how sure it is."""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TypeVar

import sympy as sp

from symobs.algebra.arithmetic import LostPrecision
from symobs.algebra.domain import Point
from symobs.algebra.probes import Probe
from symobs.algebra.ties import PRIME_BITS
from symobs.algebra.zero_test import RegionsDiffer
from symobs.analysis.observability.knowledge import informed
from symobs.analysis.observability.rows import Model
from symobs.analysis.observability.span import Span, full_span
from symobs.analysis.observability.sparsity import span_by_pattern
from symobs.analysis.sides import switching_names
from symobs.errors import InputError, UndecidedError
from symobs.model.names import listed
from symobs.model.writer import text

Found = TypeVar("Found")

_MOST_FAILED_PROBES = 40
_MOST_REPEATS = 5
# A deficit is a "no", and is held to more than the indices of a rank that is already proved full.
_WANTED_FOR_DEFICIT, _WANTED_FOR_INDICES = 1e-9, 1e-6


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
        return self.span.increments, self.span.rank, self.span.hidden, self.targets


def ranks(model: Model, outputs: int, rank_nearby: int | None = None, with_knowledge: bool = False) -> Ranks:
    """Raises UndecidedError where the answer differs between the sides of a switch, or between branches.

    `with_knowledge` adds what the start and the other sides of the switches tell. The span's `table` and `labels` may
    then be mere stand-ins, which give the right figures.
    """
    found = [
        (region, item)
        for region in model.prober.regions()
        for item in _in_region(model, region, outputs, rank_nearby, with_knowledge)
    ]
    if with_knowledge:
        if model.prober.switches and len({item.answer for _, item in found}) == 1 and found[0][1].span.hidden:
            # The others may be empty, and then their rows must not join what is known.
            found = [pair for pair in found if any(pair[0] in group for group in model.regions_met)] or found
        found = [
            (region, dataclasses.replace(item, span=informed(model, item.span, outputs))) for region, item in found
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
    span = min((item.span for _, item in found), key=lambda span: span.is_conclusive)
    return Ranks(span, outputs, None if None in errors else sum(filter(None, errors)))


def observable_in_every_region(model: Model, outputs: int) -> list[bool]:
    """For each of the model's functions after its outputs."""
    found = [
        item.targets for region in model.prober.regions() for item in _in_region(model, region, outputs, None, True)
    ]
    return [bool(found) and all(targets[place] for targets in found) for place in range(len(model.functions) - outputs)]


def _case(model: Model, region: Point, found: Ranks) -> str:
    sides = [text(sp.Rel(sign.args[0], 0, ">" if side > 0 else "<")) for sign, side in region.items()]
    point = ", ".join(f"{symbol} = {float(value):.3g}" for symbol, value in list(found.span.probe.point.items())[:8])
    hidden = listed(model.variables[place] for place in found.span.hidden)
    steps = ", ".join(str(step) for step in found.span.increments if step)
    return f"rank {found.span.rank} (s = {steps}){hidden and ', without '}{hidden} " + (
        f"where {listed(sides)}" if sides else f"near {point}"
    )


def _in_region(model: Model, region: Point, outputs: int, rank_nearby: int | None, by_pattern: bool) -> list[Ranks]:
    def span_at(probe: Probe) -> Span:
        quick = span_by_pattern(model, probe, outputs) if by_pattern else None
        return quick or full_span(model, probe, outputs, rank_nearby)

    spans = at_probes(model, region, span_at)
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
    if span.is_proved:
        return True
    steps = [step for step in span.increments if step]
    return len(span.rows) == span.width and all(step == outputs for step in span.increments[: len(steps) - 1])
