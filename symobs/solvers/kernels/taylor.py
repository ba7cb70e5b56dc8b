"""The Taylor method, for the smooth part of a run. Whatever else it meets, it leaves to the Runge–Kutta methods.

It takes `plan.lanes` runs at once, one in each lane of the processor's vectors. Each array then has that many numbers
in place of one. Each run has its own steps, so it gives the same bits in any lane, and alone.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from symobs.compile.arrays import Array, Integers
from symobs.compile.native.maths import checks_itself, in_lanes
from symobs.compile.native.records import Known
from symobs.solvers.kernels.elementary import rough_power
from symobs.solvers.kernels.shape import (
    FEWEST_STEPS,
    FINISHED,
    FLAT_FROM,
    GUARD,
    HIGHEST_ORDER,
    PAUSED,
    SAMPLE,
    STEP,
    SUSPECT,
    SUSPICION,
    SWITCH,
    TIME,
    Shape,
)
from symobs.solvers.kernels.stepper import greatest, mend_filter, tolerance

Expansion = Callable[[float, Array, Array, int, Array], None]

_SAFETY, _MOST_GROWTH, _GUARD_SAMPLES = 0.8, 100.0, 8
# A series that ends this many tolerances off the next one's slope has passed a corner, as sqrt(x²) has one.
_LARGEST_DEFECT = 100.0
# After so many steps, and each multiple of them, a run with far more to go is tested for stiffness.
_STEPS_TO_SUSPECT, _STEPS_LEFT = 200, 3000


def _sum_at(size: int, table: Array, order: int, h: float, out: Array) -> None:
    """Horner's rule on pairs of terms, which halves the chain of operations that wait for each other."""
    for i in range(size):
        out[i] = 0.0 if order % 2 else table[order, i]
    for k in range(order - 1 + order % 2, 0, -2):
        for i in range(size):
            out[i] = out[i] * (h * h) + (table[k, i] * h + table[k - 1, i])


def _slope_at(size: int, table: Array, order: int, h: float, out: Array) -> None:
    for i in range(size):
        out[i] = order * table[order, i] if order % 2 else 0.0
    for k in range(order - order % 2, 0, -2):
        for i in range(size):
            out[i] = out[i] * (h * h) + (table[k, i] * (k * h) + table[k - 1, i] * (k - 1))


def _reach(table: Array, order: int, column: int, h: float) -> float:
    """A bound on the change within a step."""
    reach = 0.0
    for k in range(order, 0, -1):
        reach = (reach + abs(table[k, column])) * h
    return reach


def _is_inside(table: Array, order: int, column: int, h: float, side: float) -> bool:
    reach = _reach(table, order, column, h)
    for sample in range(0 if reach < side * table[0, column] else _GUARD_SAMPLES):
        value = 0.0
        for k in range(order, -1, -1):
            value = value * (h * (sample + 1) / _GUARD_SAMPLES) + table[k, column]
        if not side * value >= 0:
            return False
    return True


def _step_for(
    shape: Shape, table: Array, order: int, state: Array, before: float, rtol: float, atol: float, weights: Array
) -> float:
    """The step at which the last two terms are within the tolerance. `before` is the last step."""
    largest, widest = greatest(state, 0, shape.plain), greatest(state, shape.plain, shape.size)
    below = top = 1e-300
    for i in range(shape.size):
        weights[i] = 1 / tolerance(shape, i, state, state, before * table[1, i], rtol, atol, largest, widest)
        below, top = max(below, abs(table[order - 1, i]) * weights[i]), max(top, abs(table[order, i]) * weights[i])
    h = min(rough_power(top, -1 / order), rough_power(below, -1 / (order - 1)))
    return min(_SAFETY * h, _MOST_GROWTH * before)


def _defect(size: int, table: Array, slope: Array, new: Array, weights: Array) -> float:
    defect = 0.0
    for i in range(size):
        defect += abs(table[1, i] - slope[i]) * weights[i] + new[i] * 0.0
    return defect


def _clearance(plan: Known, table: Array, order: int, h: float, sides: Array) -> float:
    """It is positive if no pulse and no guard is within reach of the step, as is usual."""
    first, clearance = plan.width - plan.shape.guards, 1.0
    for column in range(first - plan.sharps, first):
        clearance = min(FLAT_FROM + 0.75 * abs(table[0, column]) - _reach(table, order, column, h), clearance)
    for guard in range(plan.shape.guards):
        clearance = min(sides[guard] * table[0, first + guard] - _reach(table, order, first + guard, h), clearance)
    return clearance


def _watched_step(plan: Known, table: Array, order: int, lane: int, h: float, sides: Array, longest: float) -> float:
    """The step, cut short of any pulse. It is 0 if a guard crosses within it.

    Samples decide that for a guard that may be within reach, so such a step is not longer than `longest`.
    """
    first = plan.width - plan.shape.guards
    for column in range((first - plan.sharps) * plan.lanes + lane, first * plan.lanes, plan.lanes):
        while h > 1e-200 and _reach(table, order, column, h) > FLAT_FROM + 0.75 * abs(table[0, column]):
            h *= 0.7
    for guard in range(plan.shape.guards):
        column = (first + guard) * plan.lanes + lane
        while h > longest and not _reach(table, order, column, h) < sides[guard] * table[0, column]:
            h = max(0.8 * h, longest)
        if not _is_inside(table, order, column, h, sides[guard]):
            return 0.0
    return h


def _least_pivot(shape: Shape, points: Array, factor: Array) -> float:
    """It is positive if the covariance is clearly positive definite. `factor` gets L D of its L D Lᵀ."""
    n, least = shape.n, 1.0
    for j in range(n):
        for i in range(j, n):
            total = points[shape.plain + i * n + j]
            for k in range(j):
                total -= factor[i * n + k] * factor[j * n + k] * factor[k * n + n - 1]
            factor[i * n + j] = total
        least = min(factor[j * n + j] - 1e-10 * abs(points[shape.plain + j * n + j]), least)
        factor[j * n + n - 1] = 1 / factor[j * n + j]
    return least


def _mend(plan: Known, points: Array) -> None:
    """Keeps the covariance in each lane positive."""
    if plan.shape.n:
        shape, lanes = plan.shape, plan.lanes
        point, factor, least = np.zeros(shape.size), np.zeros(shape.n**2 * lanes), np.zeros(lanes)
        all_least = in_lanes(least, lanes)
        all_least[0] = _least_pivot(shape, in_lanes(points, lanes), in_lanes(factor, lanes))
        for lane in range(lanes):
            if not least[lane] > 0:
                for i in range(shape.size):
                    point[i] = points[i * lanes + lane]
                mend_filter(shape, point, point)
                for i in range(shape.size):
                    points[i * lanes + lane] = point[i]


def _take_samples(
    plan: Known, table: Array, order: int, progress: Array, ends: Array, times: Array, samples: Array, first: int
) -> None:
    """Those up to each lane's end. A row of `samples` has each state for all runs, and lane 0 is the run `first`."""
    size, lanes, runs = plan.shape.size, plan.lanes, samples.shape[1] // plan.shape.size
    offsets, points = np.zeros(lanes), np.zeros(size * lanes)
    while True:
        is_any_due = False
        for lane in range(lanes):
            sample = int(progress[SAMPLE * lanes + lane])
            is_due = sample < times.size and times[sample] <= ends[lane]
            offsets[lane] = times[sample] - progress[TIME * lanes + lane] if is_due else -1.0
            is_any_due = is_any_due or is_due
        if not is_any_due:
            return
        _sum_at(size, table, order, in_lanes(offsets, lanes)[0], in_lanes(points, lanes))
        _mend(plan, points)
        for lane in range(lanes):
            if offsets[lane] >= 0:
                for i in range(size):
                    samples[int(progress[SAMPLE * lanes + lane]), i * runs + first + lane] = points[i * lanes + lane]
                progress[SAMPLE * lanes + lane] += 1


def _expand_to(
    series: Expansion,
    plan: Known,
    parameters: Array,
    state: Array,
    progress: Array,
    sides: Array,
    times: Array,
    samples: Array,
    first: int,
    memory: Array,
    last: float,
    rtol: float,
    atol: float,
    order: int,
    steps: int,
) -> None:
    """Take up to `steps` steps towards the time `last`, in each lane whose status in the row GUARD is PAUSED."""
    size, lanes = plan.shape.size, plan.lanes
    table = in_lanes(memory, lanes).reshape(HIGHEST_ORDER + 1, plan.width)
    by_lanes, statuses = memory.reshape(HIGHEST_ORDER + 1, plan.width * lanes), progress[GUARD * lanes :]
    new, slope, weights = np.zeros(size * lanes), np.zeros(size * lanes), np.zeros(size * lanes)
    h, ends, sampled, taken = np.zeros(lanes), np.zeros(lanes), np.zeros(lanes), np.zeros(lanes)
    clear = np.zeros(lanes)
    all_progress, all_states, all_new = in_lanes(progress, lanes), in_lanes(state, lanes), in_lanes(new, lanes)
    all_slopes, all_weights, all_h = in_lanes(slope, lanes), in_lanes(weights, lanes), in_lanes(h, lanes)
    series(all_progress[TIME], all_states, in_lanes(parameters, lanes), order, table)
    for _ in range(steps):
        all_h[0] = _step_for(plan.shape, table, order, all_states, all_progress[STEP], rtol, atol, all_weights)
        all_h[0] = min(all_h[0], last)
        in_lanes(clear, lanes)[0] = _clearance(plan, table, order, all_h[0], sides)
        goes_on = False
        for lane in range(lanes):
            t, step = progress[TIME * lanes + lane], h[lane]
            if statuses[lane] == PAUSED and not clear[lane] > 0 and step > 1e-7 * t:
                step = min(step, max(last - t, 2e-7 * t))
                step = _watched_step(plan, by_lanes, order, lane, step, sides, times[times.size - 1] / FEWEST_STEPS)
            if statuses[lane] == PAUSED and not step > 1e-7 * t + 1e-200:
                statuses[lane] = SWITCH
            ends[lane] = min(t + step, last) if statuses[lane] == PAUSED else t
            h[lane], taken[lane], goes_on = ends[lane] - t, step, goes_on or (t < ends[lane] and ends[lane] < last)
        _sum_at(size, table, order, all_h[0], all_new)
        _slope_at(size, table, order, all_h[0], all_slopes)
        sampled[:] = progress[SAMPLE * lanes : SAMPLE * lanes + lanes]
        _take_samples(plan, table, order, progress, ends, times, samples, first)
        _mend(plan, new)
        series(in_lanes(ends, lanes)[0], all_new, in_lanes(parameters, lanes), order if goes_on else 1, table)
        all_h[0] = all_h[0] * _defect(size, table, all_slopes, all_new, all_weights)
        goes_on = False
        for lane in range(lanes):
            if statuses[lane] == PAUSED and not h[lane] <= _LARGEST_DEFECT * size:
                statuses[lane], progress[SAMPLE * lanes + lane] = SWITCH, sampled[lane]
            elif statuses[lane] == PAUSED:
                for i in range(size):
                    state[i * lanes + lane] = new[i * lanes + lane]
                progress[TIME * lanes + lane], progress[STEP * lanes + lane] = ends[lane], taken[lane]
                count = progress[SUSPICION * lanes + lane] = progress[SUSPICION * lanes + lane] + 1
                if ends[lane] == last:
                    statuses[lane] = FINISHED
                elif int(count) % _STEPS_TO_SUSPECT == 0 and last - ends[lane] > _STEPS_LEFT * taken[lane]:
                    statuses[lane] = SUSPECT
            goes_on = goes_on or statuses[lane] == PAUSED
        if not goes_on:
            return


@checks_itself
def expand(
    series: Expansion,
    plan: Known,
    parameters: Array,
    state: Array,
    progress: Array,
    sides: Array,
    times: Array,
    samples: Array,
    rtol: float,
    atol: float,
    order: int,
    steps: int,
) -> int:
    """Take up to `steps` steps of one run towards the last of `times`. SWITCH leaves `state` before the trouble."""
    memory, last = np.zeros((HIGHEST_ORDER + 1) * plan.width), times[times.size - 1]
    _expand_to(
        series,
        plan,
        parameters,
        state,
        progress,
        sides,
        times,
        samples,
        0,
        memory,
        last,
        rtol,
        atol,
        order,
        steps,
    )
    status, progress[GUARD] = int(progress[GUARD]), PAUSED
    return status


def expand_each(
    series: Expansion,
    plan: Known,
    constants: Array,
    starts: Array,
    sides: Array,
    edges: Array,
    held: Array,
    times: Array,
    samples: Array,
    statuses: Integers,
    rtol: float,
    atol: float,
    order: int,
    steps: int,
) -> int:
    """The runs of an ensemble, which lie along the first axis of `starts` and `held`, and fill whole vectors.

    From each of the `edges` to the next, a run has that row of its held signals, and may take so many `steps`.
    """
    size, lanes, slots = plan.shape.size, plan.lanes, plan.shape.slots
    memory, parameters = np.zeros((HIGHEST_ORDER + 1) * plan.width * lanes), np.zeros(plan.constants * lanes)
    state, progress = np.zeros(size * lanes), np.zeros(7 * lanes)
    for place in range(plan.constants * lanes):
        parameters[place] = constants[place // lanes]
    for first in range(0, statuses.size, lanes):
        progress[:] = 0.0
        for lane in range(lanes):
            progress[STEP * lanes + lane], progress[GUARD * lanes + lane] = 1e-6 * edges[edges.size - 1], FINISHED
            for i in range(size):
                state[i * lanes + lane] = starts[first + lane, i]
        for edge in range(edges.size - 1):
            goes_on = False
            for lane in range(lanes):
                status = progress[GUARD * lanes + lane]
                progress[GUARD * lanes + lane] = PAUSED if status == FINISHED else SWITCH
                goes_on = goes_on or status == FINISHED
                for slot in range(slots):
                    parameters[slot * lanes + lane] = held[first + lane][edge, slot]
            if not goes_on:
                break
            _expand_to(
                series,
                plan,
                parameters,
                state,
                progress,
                sides,
                times,
                samples,
                first,
                memory,
                edges[edge + 1],
                rtol,
                atol,
                order,
                steps,
            )
        for lane in range(lanes):
            statuses[first + lane] = int(progress[GUARD * lanes + lane])
    return 0
