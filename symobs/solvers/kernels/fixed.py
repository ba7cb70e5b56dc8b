"""The classical Runge–Kutta method, exactly as generated code takes it."""

from __future__ import annotations

import numpy as np

from symobs.compile.arrays import Array, Function
from symobs.compile.native.maths import isfinite, maximum
from symobs.solvers.kernels.covariance import keep_positive
from symobs.solvers.kernels.shape import (
    COLLAPSED,
    FILTER_SHARE,
    FINISHED,
    INTERVAL,
    MOST_TRIES,
    PAUSED,
    TIME,
    Shape,
    copy,
)
from symobs.solvers.kernels.stepper import rates_at, take_readings


def _stepped(
    rhs: Function,
    shape: Shape,
    t: float,
    h: float,
    state: Array,
    parameters: Array,
    row: Array,
    work: Array,
    new: Array,
) -> float:
    """Returns the largest |tr(L C)| that it met."""
    n, m, speed = shape.n, shape.m, 0.0
    copy(shape.size, state, work)
    copy(shape.size, state, new)
    for stage in range(4):
        rates_at(rhs, shape, t + h * ((stage + 1) // 2) / 2, work, parameters, row)
        c, joint, trace = row[shape.size + m + n * n :], row[shape.size + m + n * n + m * n :], 0.0
        for i in range(n):
            for k in range(m):
                trace += joint[(m + i) * (m + n) + k] * c[k * n + i]
        speed = maximum(speed, abs(trace))
        for i in range(shape.size):
            new[i] += h * row[i] / (3 if stage % 3 else 6)
            work[i] = state[i] + h * row[i] / (1 if stage == 2 else 2)
    return speed


def follow(
    rhs: Function,
    shape: Shape,
    parameters: Array,
    state: Array,
    progress: Array,
    edges: Array,
    held: Array,
    counts: Array,
    samples: Array,
    intervals: int,
) -> int:
    """Cross up to `intervals` of those between the `edges`, each in its count of equal steps, and sample each edge."""
    row, work, new = np.zeros(shape.width), np.zeros(shape.size), np.zeros(shape.size)
    first = int(progress[INTERVAL])
    for interval in range(first, min(first + intervals, edges.size)):
        copy(shape.slots, held[interval], parameters)
        if shape.is_sampled:
            take_readings(rhs, shape, edges[interval], state, parameters, row)
        copy(shape.size, state, samples[interval])
        progress[TIME], progress[INTERVAL] = edges[interval], interval + 1
        if interval + 1 == edges.size:
            return FINISHED
        h, done, share, tries = (edges[interval + 1] - edges[interval]) / counts[interval], 0.0, 1.0, 0
        while done < counts[interval]:
            share, tries = min(share, counts[interval] - done), tries + 1
            speed = _stepped(rhs, shape, edges[interval] + done * h, share * h, state, parameters, row, work, new)
            if share * h * speed <= FILTER_SHARE:
                copy(shape.size, new, state)
                done, share = done + share, min(1.0, 2 * share)
            else:
                share /= 2
            if share == 0 or tries > counts[interval] + MOST_TRIES:
                return COLLAPSED
        total = 0.0
        for i in range(shape.size):
            total += state[i]
        if not isfinite(total):
            return COLLAPSED
        if shape.n:
            keep_positive(state[shape.plain :], shape.n, work)
    return PAUSED
