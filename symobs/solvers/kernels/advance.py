"""Adaptive steps over a run, with its samples, its held signals, its switches and its guards."""

from __future__ import annotations

import math

import numpy as np

from symobs.compile.arrays import Array, Function, Integers
from symobs.compile.native.maths import isfinite, power, sqrt
from symobs.solvers.kernels.explicit import error_of, fit_step, is_held_back, stages
from symobs.solvers.kernels.implicit import find_jacobian, radau_step
from symobs.solvers.kernels.shape import (
    COLLAPSED,
    CROSSED,
    EPSILON,
    FINISHED,
    GUARD,
    INTERVAL,
    PAUSED,
    SAMPLE,
    SHRUNK,
    STEP,
    SUSPICION,
    SWITCH,
    TIME,
    Shape,
    copy,
    crossed_guard,
)
from symobs.solvers.kernels.sliding import rates_at
from symobs.solvers.kernels.stepper import interpolate, leave_the_edge, mend_filter, take_readings
from symobs.solvers.kernels.switching import JUST_CROSSED, SETTLED, UNSETTLED, note_the_step, settle
from symobs.solvers.kernels.tableau import NODES
from symobs.solvers.kernels.watching import NO_CROSSING, first_crossing, pulse_load

_GUARD_SAMPLES = 8
# A step of this share of the time is next to none. After so many of them in a row, the run does not get on.
_INSTANT, _MOST_IDLE_STEPS = 1e-13, 1000
# The other method takes over after so many steps that speak for it. The implicit one must have this much to save.
_STEPS_TO_SWITCH, _STEPS_LEFT, _STEPS_IN_AN_INTERVAL, _LARGEST_IMPLICIT = 25, 1000, 50, 300
# Below this h ‖J‖, an implicit step costs more than the explicit ones that it replaces.
_WORTH_IT = 15.0


def advance(
    rhs: Function,
    slopes: Function,
    shape: Shape,
    parameters: Array,
    own: Array,
    memory: Array,
    state: Array,
    progress: Array,
    sides: Array,
    edges: Array,
    held: Array,
    times: Array,
    samples: Array,
    rtol: float,
    atol: float,
    longest_step: float,
    attempts: int,
) -> int:
    """Try up to `attempts` steps, filling in `samples` at `times`. Updates `state` and `progress`.

    From each of the `edges` to the next, the first parameters are that row of `held`. Each guard must keep its sign
    in `sides`. Where the shape is implicit, `slopes` writes the Jacobian from its `own` parameters.
    """
    size = shape.size
    rates, fit, values = np.zeros((16, shape.width)), np.zeros((7, size)), np.zeros(shape.width)
    new, work, jacobian = np.zeros(size), np.zeros(size), np.zeros(size * size if shape.is_implicit else 1)
    t, wanted, sample, interval = progress[TIME], progress[STEP], int(progress[SAMPLE]), int(progress[INTERVAL])
    status, is_fresh = PAUSED, True
    for _ in range(attempts):
        if is_fresh:
            copy(shape.slots, held[interval], parameters)
            _settle_if_due(rhs, shape, t, state, parameters, rtol, atol)
            if shape.is_sampled and t == edges[interval] and progress[GUARD] != -interval - 1:
                take_readings(rhs, shape, t, state, parameters, values)
                progress[GUARD] = -interval - 1
                _mark(shape, parameters, UNSETTLED)
                _settle_if_due(rhs, shape, t, state, parameters, rtol, atol)
            while sample < times.size and times[sample] <= t:
                copy(shape.whole, state, samples[sample])
                sample += 1
            leave_the_edge(shape, state, t == edges[interval])
            if interval + 1 == edges.size:
                status = FINISHED
                break
            rates_at(rhs, shape, t, state, parameters, rates[0])
            is_fresh = False
        if wanted < 16 * EPSILON * abs(t) or wanted < 1e-200:
            status = COLLAPSED
            break
        is_last = 1.001 * wanted >= edges[interval + 1] - t
        h = edges[interval + 1] - t if is_last else wanted
        if shape.is_implicit:
            speed = find_jacobian(rhs, slopes, shape, t, state, parameters, own, jacobian)
            error = radau_step(rhs, shape, t, h, state, parameters, jacobian, memory, rtol, atol, new, fit)
            growth = min(4.0, 0.85 / power(error, 1 / 6)) if error > 0 else 4.0
            is_misplaced = h * speed < _WORTH_IT
        else:
            stages(rhs, shape, 1, 12, t, h, state, parameters, rates, work)
            stages(rhs, shape, 12, 13, t, h, state, parameters, rates, new)
            error = error_of(shape, h, state, new, rates, rtol, atol)
            growth = 0.9 / sqrt(sqrt(sqrt(error))) if error > 0 else 10.0
            is_misplaced = _has_much_to_save(shape, t, h, edges, interval) and is_held_back(shape, h, work, new, rates)
        if not error <= 1:
            wanted, progress[SHRUNK] = h * (max(0.2, growth) if isfinite(error) else 0.2), 1.0
            continue

        if shape.events and shape.events.sharps + shape.events.phases:
            load = _load_of_pulses(rhs, shape, t, h, state, fit, parameters, rates)
            if load > 1:
                wanted, progress[SHRUNK] = h * max(0.1, 0.7 / load), 1.0
                continue
            growth = min(growth, 0.8 / max(load, 0.01))

        end = edges[interval + 1] if is_last else t + h
        if shape.is_implicit:
            for row in range(7):
                copy(size, fit[row], memory[row])
            memory[7, 0] = h
        elif shape.guards or shape.switches or (sample < times.size and times[sample] < end):
            stages(rhs, shape, 13, 16, t, h, state, parameters, rates, work)
            fit_step(shape, h, state, new, rates, fit)
        crossing = first_crossing(rhs, shape, t, h, state, fit, parameters) if shape.switches else NO_CROSSING
        share, has_crossed = min(crossing, 1.0), crossing <= 1
        if shape.guards:
            inside = _share_inside(rhs, shape, t, h, share, state, fit, parameters, sides, progress)
            share, status = inside, CROSSED if inside < share else status
        if shape.switches and shape.events.jumps:
            note_the_step(rhs, shape, t, h, share, state, fit, parameters, rtol, atol)
        if has_crossed or status == CROSSED:
            end = min(end, t + share * h) if share < 1 else end
            interpolate(shape, share, state, fit, new)
        while sample < times.size and times[sample] < end:
            copy(shape.whole - size, state[size:], samples[sample][size:])
            interpolate(shape, (times[sample] - t) / h, state, fit, samples[sample])
            mend_filter(shape, samples[sample], state)
            sample += 1

        # Moved back within its bounds, a filter would cross the same switch again and again.
        if not (has_crossed and shape.n > 0 and shape.filter.is_constrained):
            mend_filter(shape, new, state)
        copy(size, new, state)
        copy(shape.width if shape.events else size, rates[12], rates[0])
        grown = min(h * min(1.0 if progress[SHRUNK] else 10.0, growth), longest_step)
        wanted = max(grown, wanted) if is_last and grown >= h else grown
        is_last = end == edges[interval + 1] and status != CROSSED
        if shape.switches and _is_idle(shape, parameters, has_crossed, t, end):
            status = COLLAPSED
        t, interval, progress[SHRUNK] = end, interval + int(is_last), 0.0
        if has_crossed and shape.is_implicit:
            memory[7, 0] = 0.0
        if has_crossed and not is_last:
            _mark(shape, parameters, JUST_CROSSED)
        elif is_last or (shape.n > 0 and shape.filter.is_constrained):
            _mark(shape, parameters, UNSETTLED)
        # Back on its sphere, the state has other rates.
        is_fresh = is_last or (shape.n > 0 and shape.filter.spheres > 0) or _is_unsettled(shape, parameters)
        if status != PAUSED:
            break
        progress[SUSPICION] = max(0.0, progress[SUSPICION] + (1.0 if is_misplaced else -0.5))
        if progress[SUSPICION] >= _STEPS_TO_SWITCH:
            status, progress[SUSPICION] = SWITCH, 0.0
            break
    progress[TIME], progress[STEP], progress[SAMPLE], progress[INTERVAL] = t, wanted, sample, interval
    return status


def _mark(shape: Shape, parameters: Array, stage: float) -> None:
    if shape.switches:
        own = shape.events.memory(parameters[shape.slots :])
        own.stage = stage


def _is_unsettled(shape: Shape, parameters: Array) -> bool:
    return shape.switches > 0 and shape.events.memory(parameters[shape.slots :]).stage != SETTLED


def _settle_if_due(
    rhs: Function, shape: Shape, t: float, state: Array, parameters: Array, rtol: float, atol: float
) -> None:
    if shape.switches and _is_unsettled(shape, parameters):
        settle(rhs, shape, t, state, parameters, rtol, atol)


def _is_idle(shape: Shape, parameters: Array, has_crossed: bool, t: float, end: float) -> bool:
    """Whether the switches have changed so often without time passing that the run cannot go on."""
    own = shape.events.memory(parameters[shape.slots :])
    own.idle = own.idle + 1 if has_crossed and end - t <= _INSTANT * abs(t) else 0.0
    return own.idle > _MOST_IDLE_STEPS


def _load_of_pulses(
    rhs: Function, shape: Shape, t: float, h: float, state: Array, fit: Array, parameters: Array, rates: Array
) -> float:
    """An argument that jumps must not hold the run up. If that happens time and again, the run gives up, in doubt."""
    own, point = shape.events.memory(parameters[shape.slots :]), np.zeros(shape.size)
    if own.crawl > _MOST_IDLE_STEPS:
        own.doubt = max(own.doubt, 1.0)
        return 0.0
    for stage in range(13 if shape.is_implicit else 0):
        interpolate(shape, NODES[stage], state, fit, point)
        rhs(t + NODES[stage] * h, point, parameters, rates[stage])
    load = pulse_load(shape, rates)
    if load > 1 and h <= _INSTANT * abs(t) + 1e-100:
        own.crawl += 1
        return 0.0
    own.crawl = max(0.0, own.crawl - (h > 1e-6 * abs(t)))
    return load


def _has_much_to_save(shape: Shape, t: float, h: float, edges: Array, interval: int) -> bool:
    """Whether longer, implicit steps could pay for their cost."""
    is_far = edges[edges.size - 1] - t > _STEPS_LEFT * h
    is_long = edges[interval + 1] - edges[interval] > _STEPS_IN_AN_INTERVAL * h
    return is_far and is_long and shape.size <= _LARGEST_IMPLICIT


def _share_inside(
    rhs: Function,
    shape: Shape,
    t: float,
    h: float,
    whole: float,
    state: Array,
    fit: Array,
    parameters: Array,
    sides: Array,
    progress: Array,
) -> float:
    """The share of the step before a guard crosses, up to `whole`. It walks along, and bisects once one has crossed."""
    inside, outside, point, values = 0.0, math.inf, np.zeros(shape.size), np.zeros(shape.width)
    while inside < whole and outside - inside > 1e-13:
        share = min(whole, inside + whole / _GUARD_SAMPLES) if outside > 1 else (inside + outside) / 2
        interpolate(shape, share, state, fit, point)
        rhs(t + share * h, point, parameters, values)
        guard = crossed_guard(shape, values, sides)
        if guard < 0:
            inside = share
        else:
            outside, progress[GUARD] = share, guard
    return inside


def advance_each(
    rhs: Function,
    shape: Shape,
    parameters: Array,
    states: Array,
    progress: Array,
    sides: Array,
    edges: Array,
    held: Array,
    times: Array,
    samples: Array,
    statuses: Integers,
    rtol: float,
    atol: float,
    longest_step: float,
    attempts: int,
) -> int:
    """Explicit steps for each run of an ensemble. The runs lie along the first axis, of the parameters too."""
    own, memory = np.zeros(1), np.zeros((1, 1))
    for run in range(statuses.size):
        statuses[run] = advance(
            rhs,
            rhs,
            shape,
            parameters[run],
            own,
            memory,
            states[run],
            progress[run],
            sides,
            edges,
            held[run],
            times,
            samples[run],
            rtol,
            atol,
            longest_step,
            attempts,
        )
    return 0
