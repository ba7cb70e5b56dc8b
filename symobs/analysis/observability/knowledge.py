"""What is known beyond the derivatives of the outputs at one point: the start, and the other sides of a switch.

A state that starts at g(p) adds the row d(x − g). A function of the constants alone, once the outputs have determined
it on one side of a switch, is known on every side.
"""

from __future__ import annotations

import dataclasses

import sympy as sp

from symobs.algebra.arithmetic import Row
from symobs.analysis.observability.rows import Model
from symobs.analysis.observability.span import Span, full_span

_MOST_REGIONS = 16


def informed(model: Model, span: Span, outputs: int) -> Span:
    """The span with the rows that are known besides."""
    if len(span.rows) == span.width:
        return span
    with span.probe.arithmetic.active():
        span = dataclasses.replace(span, known=_rows_of_the_start(model, span))
        return _across_the_switches(model, span, outputs) if model.prober.switches else span


def _rows_of_the_start(model: Model, span: Span) -> list[Row]:
    nodes = model.program.given
    states, values = (
        model.differentials(span.probe, [nodes[x] for x in items]) for items in (model.start, model.start.values())
    )
    return [[a - b for a, b in zip(state, value, strict=True)] for state, value in zip(states, values, strict=True)]


def _across_the_switches(model: Model, span: Span, outputs: int) -> Span:
    prober, probe, moving = model.prober, span.probe, model.changing
    still = {sign: side for sign, side in probe.region.items() if moving.isdisjoint(sign.free_symbols)}
    regions = [region for region in prober.regions() if still.items() <= region.items()]
    if len(regions) < 2:
        return span
    if len(regions) > _MOST_REGIONS:
        return dataclasses.replace(span, is_conclusive=False)
    try:
        sides = [full_span(model, prober.across(probe, region), outputs) for region in regions]
        # A region may be empty although that is not proved. So it adds nothing unless a point was found in it.
        groups = [group for group in model.regions_met if probe.region in group] or model.regions_met
        met = (side for side in sides if side.probe.region in max(groups, key=len, default=[]))
        known = span.known + [row for side in met for row in _determined_constants(model, side, outputs, moving)]
    except ZeroDivisionError:
        return dataclasses.replace(span, is_conclusive=False)
    span, sides = dataclasses.replace(span, known=known), [dataclasses.replace(side, known=known) for side in sides]
    # A direction stays unseen across the switches if all sides share it, and if it moves no moment of switching.
    calls = model.program.calls
    gaps = [model.program.chains[node][0][0] for node, call in calls.items() if call.expression in probe.region]
    rows = (row for side in sides for row in (*side.rows, *model.differentials(side.probe, gaps)))
    return dataclasses.replace(span, is_conclusive=all(map(span.holds, rows)))


def _determined_constants(model: Model, side: Span, outputs: int, moving: set[sp.Symbol]) -> list[Row]:
    """The rows in the constants alone that lie in the span, whatever the moving quantities are."""
    arithmetic = side.probe.arithmetic
    places = [place for place, name in enumerate(model.variables) if name not in moving]
    if not set(places) & set(side.hidden):
        return [[arithmetic.number(int(i == place)) for i in range(side.width)] for place in places]
    unseen: list[Row] = []
    span = side
    while True:
        vectors = unseen + [[vector[place] for place in places] for vector in span.null_space.values()]
        if len(independent := arithmetic.independent(vectors)) == len(unseen):
            break
        unseen = [vectors[number] for number in independent]
        span = full_span(model, model.prober.moved(side.probe, moving & model.program.symbols.keys()), outputs)
    rows = (dict(zip(places, row, strict=True)) for row in arithmetic.null_space(unseen, len(places)).values())
    return [[row.get(place, arithmetic.number(0)) for place in range(side.width)] for row in rows]
