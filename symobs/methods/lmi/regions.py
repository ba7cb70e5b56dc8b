"""The regions on which a certificate is sought: all states, those that the model assumes, and boxes around its run."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from decimal import ROUND_CEILING, Decimal
from typing import NamedTuple

import sympy as sp

from symobs.algebra.domain import restrictions
from symobs.algebra.linear_bounds import UNBOUNDED, Ends, linear_bounds
from symobs.methods.lmi.certificate import Scope, Splitting
from symobs.model.functions import substitute
from symobs.model.system import System
from symobs.model.writer import number_text, text
from symobs.synthesis.own_run import SPANS, OwnRun

# Of a signal's range on the run, what a box adds on each side. The narrow one is for the shorter spans alone.
_ROOM, _LITTLE_ROOM = 0.25, 0.08


class Region(NamedTuple):
    """Its `relations` and their `scope`. A box holds the run up to the time `until`."""

    relations: tuple[sp.Rel, ...]
    scope: Scope
    until: float = math.inf


def variables_of(plant: System, splitting: Splitting) -> list[sp.Symbol]:
    """The states, the inputs and the time that the slopes depend on."""
    true = {w.symbol: w.form for w in splitting.arguments} | dict(zip(plant.outputs, splitting.outputs, strict=True))
    names = [argument.symbol for argument in splitting.arguments]
    parts = [slope.function for slope in splitting.slopes]
    parts += [r.lhs for r in restrictions(splitting.rest) if r.has(*names)]
    used = {symbol for part in parts for symbol in substitute(part, true).free_symbols}
    return [symbol for symbol in (*plant.states, *plant.inputs, plant.time) if symbol in used]


def assumed(plant: System, variables: Sequence[sp.Symbol]) -> Region | None:
    """The assumptions that bound these variables, if there are any."""
    relations = [r for r in plant.assumptions if r.free_symbols <= set(variables) and linear_bounds([r])]
    return Region(tuple(relations), "assumptions") if relations else None


def boxes(plant: System, variables: Sequence[sp.Symbol], run: OwnRun, with_short_runs: bool) -> Iterator[Region]:
    """Ever smaller boxes on the variables: around a long run first, and at last closely around a short one."""
    if not run.times().size:
        return
    limits = linear_bounds([*plant.assumptions, *restrictions([*plant.f, *plant.h])])
    mixed = [r for r in plant.assumptions if len(r.free_symbols) > 1 and r.free_symbols <= set(variables)]
    signals, seen = [variable for variable in variables if variable != plant.time], []
    spans = [span for span in SPANS if with_short_runs or span >= 1]
    for span, room in [*((span, _ROOM) for span in spans), *((span, _LITTLE_ROOM) for span in spans if span <= 1)]:
        until = float(run.times(span * run.usual)[-1])
        ranges = {x: (row.min(), row.max()) for x, row in zip(signals, run.values(signals, until), strict=True)}
        box = {x: _with_room(*ends, room, limits.get(x, UNBOUNDED)) for x, ends in ranges.items()}
        box |= {plant.time: (sp.S.Zero, _outward(until * (1 + room), until or 1))} if plant.time in variables else {}
        if box not in seen:
            seen.append(box)
            relations = [r for x, (low, high) in box.items() for r in (sp.Ge(x, low), sp.Le(x, high))]
            yield Region((*relations, *(r for r in mixed if linear_bounds([r]))), "box", until)


def _with_room(low: float, high: float, room: float, limits: Ends) -> Ends:
    """A wider interval of short decimals. It goes at most half of the way to a limit, or to zero."""
    width = max(high - low, 0.4 * abs(low), 0.4 * abs(high)) or 1.0

    def upper(value: float, limit: sp.Expr) -> sp.Expr:
        # A signal that decays to zero does reach it, by rounding.
        edge = min(float(limit), 0.0 if value < -1e-3 * width else math.inf)
        gap = min(room * width, (edge - value) / 2)
        return _outward(value + gap, gap) if gap > 1e-6 * width else limit

    return -upper(-low, -limits[0]), upper(high, limits[1])


def _outward(value: float, gap: float) -> sp.Rational:
    """The next short decimal above the value, less than half the gap away."""
    unit = Decimal(1).scaleb(math.floor(math.log10(gap / 2)))
    return sp.Rational(str((Decimal(value) / unit).to_integral_value(ROUND_CEILING) * unit))


def assume_lines(relations: Sequence[sp.Rel]) -> list[str]:
    """The region as lines of a model file, with the two bounds of a variable on one line."""
    bounds, lines = linear_bounds(relations), []
    for relation in relations:
        low, high = bounds.get(relation.lhs, UNBOUNDED)
        if relation.rel_op in ("<=", ">=") and {sp.Ge(relation.lhs, low), sp.Le(relation.lhs, high)} <= {*relations}:
            lines.append(f"assume {number_text(low)} <= {text(relation.lhs)} <= {number_text(high)}")
        else:
            lines.append(f"assume {number_text(relation.lhs)} {relation.rel_op} {number_text(relation.rhs)}")
    return list(dict.fromkeys(lines))
