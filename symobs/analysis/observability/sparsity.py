"""The span of a large, sparse model in continuous time, read from the pattern of its Jacobian.

If a known quantity depends on just one unknown variable, with a slope that is not zero, then that variable is known
too. The outputs are known, and so is the rate of a known state, one order later. That bounds each order's rank from
below. A variable that lies more than k steps from all outputs is in no derivative up to order k, which bounds it from
above. Where the two bounds meet, the rank is proved without any series.
"""

from __future__ import annotations

import collections
import heapq
from collections.abc import Sequence

from symobs.algebra.arithmetic import Arithmetic
from symobs.algebra.probes import Probe
from symobs.algebra.taylor import Covector
from symobs.analysis.observability.rows import Model
from symobs.analysis.observability.span import Span

# Up to this size, the series are quick.
_LARGEST_BY_SERIES = 60


def span_by_pattern(model: Model, probe: Probe, outputs: int) -> Span | None:
    """Its rows are the unit vectors of the known variables. None where the bounds do not meet."""
    width, arithmetic = len(model.variables), probe.arithmetic
    if width <= _LARGEST_BY_SERIES or model.system.is_discrete or model.is_pinned:
        return None
    with arithmetic.active():
        gradients = model.gradients(arithmetic, model.leaves(probe, 1), 1)
        sensed, rates = ([gradients[node] for node in nodes] for nodes in (model.functions[:outputs], model.rates))
        labels, distances = _deduced(arithmetic, sensed, rates), _distances(sensed, rates)
        if labels.keys() != distances.keys():
            return None
        if outputs == 1:
            labels = {place: (0, order) for order, place in enumerate(labels)}
        elif any(order != distances[place] for place, (_, order) in labels.items()):
            return None
        zero, one = arithmetic.number(0), arithmetic.number(1)
        rows = [[*[zero] * place, one, *[zero] * (width - place - 1)] for place in labels]
        table = [[row] for row in model.differentials(probe, model.functions)]
    return Span(probe, width, list(labels.values()), rows, table, is_proved=True)


def _distances(sensed: Sequence[Covector], rates: Sequence[Covector]) -> dict[int, int]:
    """For each variable that reaches an output, the lowest order of derivative that may hold it."""
    found = {place: 0 for gradient in sensed for place in gradient}
    pending = collections.deque(found)
    while pending:
        state = pending.popleft()
        new = [place for place in rates[state] if place not in found] if state < len(rates) else []
        found |= dict.fromkeys(new, found[state] + 1)
        pending += new
    return found


def _deduced(
    arithmetic: Arithmetic, sensed: Sequence[Covector], rates: Sequence[Covector]
) -> dict[int, tuple[int, int]]:
    """For each variable that becomes known, the output that it comes from and the order by which it does."""
    gradients, found = [*sensed, *rates], dict[int, tuple[int, int]]()
    unknown = [set(gradient) for gradient in gradients]
    holders = collections.defaultdict(list)
    for number, gradient in enumerate(gradients):
        for place in gradient:
            holders[place].append(number)
    known = {output: (0, output) for output in range(len(sensed))}
    pending = [(0, output, output) for output in known]
    while pending:
        order, output, number = heapq.heappop(pending)
        if len(unknown[number]) != 1 or arithmetic.is_zero(gradients[number][place := min(unknown[number])][0]):
            continue
        found[place] = output, order
        if place < len(rates):
            known[len(sensed) + place] = order + 1, output
        for other in (*holders[place], len(sensed) + place):
            if other < len(gradients):
                unknown[other].discard(place)
                if other in known:
                    heapq.heappush(pending, (max(order, known[other][0]), known[other][1], other))
    return found
