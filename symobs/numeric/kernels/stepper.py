"""The Dormand–Prince method of order 8 (DOP853) with its dense output."""

from __future__ import annotations

import math

import numpy as np

from symobs.numeric.kernels.covariance import add_riccati, correct_covariance, keep_positive
from symobs.numeric.kernels.shape import (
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
    TIME,
    Array,
    Function,
    Shape,
    copy,
    crossed_guard,
)
from symobs.numeric.kernels.tableau import DENSE, ERROR_3, ERROR_5, NODES, STAGES
from symobs.numeric.native.maths import isfinite, sqrt, unrolled

_GUARD_SAMPLES = 8


def rates_at(rhs: Function, shape: Shape, t: float, state: Array, parameters: Array, row: Array) -> None:
    rhs(t, state, parameters, row)
    if shape.n:
        parts = row[shape.size + shape.guards :]
        for k in range(shape.m if shape.is_sampled else 0):
            parts[k] = math.nan
        add_riccati(state[shape.plain :], parts, shape.n, shape.m, row[shape.plant :])


def take_readings(rhs: Function, shape: Shape, t: float, state: Array, parameters: Array, row: Array) -> None:
    """The correction of a sampled filter, by the outputs that the held signals give."""
    rhs(t, state, parameters, row)
    correct_covariance(state[shape.plant :], state[shape.plain :], row[shape.size + shape.guards :], shape.n, shape.m)


def tolerance(
    shape: Shape,
    i: int,
    state: Array,
    new: Array,
    change: float,
    rtol: float,
    atol: float,
    largest: float,
    widest: float,
) -> float:
    if i >= shape.plain:
        # A covariance has squared units, and an entry matters beside the deviations of its row and column.
        row, column = (i - shape.plain) // max(shape.n, 1), (i - shape.plain) % max(shape.n, 1)
        product = new[shape.plain + row * (shape.n + 1)] * new[shape.plain + column * (shape.n + 1)]
        return rtol * (atol * widest + sqrt(abs(product))) + 100 * EPSILON * abs(change)
    # An observer subtracts signals from each other, and cannot be more exact than they are stored.
    return atol + rtol * max(abs(state[i]), abs(new[i])) + (100 * EPSILON * largest if i >= shape.plant else 0.0)


def greatest(values: Array, first: int, last: int) -> float:
    found = 1e-280
    for i in range(first, last):
        found = max(found, abs(values[i]))
    return found


def _stages(
    rhs: Function,
    shape: Shape,
    first: int,
    last: int,
    t: float,
    h: float,
    state: Array,
    parameters: Array,
    rates: Array,
    work: Array,
) -> None:
    for stage in unrolled(first, last):
        for i in range(shape.size):
            total = STAGES[stage, 0] * rates[0, i]
            for earlier in unrolled(1, stage):
                if STAGES[stage, earlier] != 0:
                    total += STAGES[stage, earlier] * rates[earlier, i]
            work[i] = state[i] + h * total
        rates_at(rhs, shape, t + NODES[stage] * h, work, parameters, rates[stage])


def _error(shape: Shape, h: float, state: Array, new: Array, rates: Array, rtol: float, atol: float) -> float:
    largest, widest = greatest(new, 0, shape.plain), greatest(new, shape.plain, shape.size)
    fifth = third = 0.0
    for i in range(shape.size):
        error5 = error3 = new[i] * 0.0 + rates[12, i] * 0.0
        for stage in unrolled(12):
            if ERROR_5[stage] != 0:
                error5 += ERROR_5[stage] * rates[stage, i]
                error3 += ERROR_3[stage] * rates[stage, i]
        weight = 1 / tolerance(shape, i, state, new, h * rates[0, i], rtol, atol, largest, widest)
        fifth += (error5 * weight) ** 2
        third += (error3 * weight) ** 2
    return h * fifth / sqrt((fifth + 0.01 * third) * shape.size) if fifth != 0 else 0.0


def _fit(shape: Shape, h: float, state: Array, new: Array, rates: Array, fit: Array) -> None:
    """The coefficients of the dense output."""
    for i in range(shape.size):
        change = new[i] - state[i]
        fit[0, i], fit[1, i], fit[2, i] = (
            change,
            h * rates[0, i] - change,
            2 * change - h * (rates[12, i] + rates[0, i]),
        )
        for row in unrolled(4):
            term = DENSE[row, 0] * rates[0, i]
            for stage in unrolled(5, 16):
                term += DENSE[row, stage] * rates[stage, i]
            fit[3 + row, i] = h * term


def _interpolate(shape: Shape, share: float, state: Array, fit: Array, out: Array) -> None:
    for i in range(shape.size):
        total = 0.0
        for row in unrolled(6, -1, -1):
            total = (total + fit[row, i]) * (1 - share if row % 2 else share)
        out[i] = state[i] + total


def advance(
    rhs: Function,
    shape: Shape,
    parameters: Array,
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
    in `sides`.
    """
    size, n = shape.size, shape.n
    rates, fit, values = np.zeros((16, shape.width)), np.zeros((7, size)), np.zeros(shape.width)
    new, work = np.zeros(size), np.zeros(size)
    t, wanted, sample, interval = progress[TIME], progress[STEP], int(progress[SAMPLE]), int(progress[INTERVAL])
    status, is_fresh = PAUSED, True
    for _ in range(attempts):
        if is_fresh:
            copy(shape.slots, held[interval], parameters)
            if shape.is_sampled and t == edges[interval] and progress[GUARD] != -interval - 1:
                take_readings(rhs, shape, t, state, parameters, values)
                progress[GUARD] = -interval - 1
            if sample < times.size and times[sample] == t:
                copy(size, state, samples[sample])
                sample += 1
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
        _stages(rhs, shape, 1, 13, t, h, state, parameters, rates, new)
        error = _error(shape, h, state, new, rates, rtol, atol)
        growth = 0.9 / sqrt(sqrt(sqrt(error))) if error > 0 else 10.0
        if not error <= 1:
            wanted, progress[SHRUNK] = h * (max(0.2, growth) if isfinite(error) else 0.2), 1.0
            continue

        end = edges[interval + 1] if is_last else t + h
        if shape.guards or (sample < times.size and times[sample] < end):
            _stages(rhs, shape, 13, 16, t, h, state, parameters, rates, work)
            _fit(shape, h, state, new, rates, fit)
        # Walk along the step, and bisect once a guard has crossed.
        inside, outside = 0.0, math.inf
        while shape.guards and inside < 1 and outside - inside > 1e-13:
            share = inside + 1 / _GUARD_SAMPLES if outside > 1 else (inside + outside) / 2
            _interpolate(shape, share, state, fit, work)
            rhs(t + share * h, work, parameters, values)
            guard = crossed_guard(shape, values, sides)
            if guard < 0:
                inside = share
            else:
                outside, progress[GUARD], status = share, guard, CROSSED
        if status == CROSSED:
            end = t + inside * h
            _interpolate(shape, inside, state, fit, new)
        while sample < times.size and times[sample] < end:
            _interpolate(shape, (times[sample] - t) / h, state, fit, samples[sample])
            if n:
                keep_positive(samples[sample][shape.plain :], n, work)
            sample += 1

        if n:
            keep_positive(new[shape.plain :], n, work)
        copy(size, new, state)
        copy(size, rates[12], rates[0])
        grown = min(h * min(1.0 if progress[SHRUNK] else 10.0, growth), longest_step)
        wanted = max(grown, wanted) if is_last and grown > h else grown
        t, interval, is_fresh, progress[SHRUNK] = end, interval + int(is_last and status != CROSSED), is_last, 0.0
        if status == CROSSED:
            break
    progress[TIME], progress[STEP], progress[SAMPLE], progress[INTERVAL] = t, wanted, sample, interval
    return status
