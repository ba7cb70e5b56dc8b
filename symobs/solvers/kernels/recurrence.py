"""The driver of an observer's step, sample by sample.

The state vector holds the `shape.size` states of a discrete plant, none for a log, and then the observer's memory. The
right-hand side writes the plant's next state, the guards, the inputs and the outputs.
"""

from __future__ import annotations

import numpy as np

from symobs.compile.arrays import Array, Function, Integers
from symobs.compile.native.maths import unrolled
from symobs.compile.native.records import Known
from symobs.solvers.kernels.shape import (
    COLLAPSED,
    CROSSED,
    FINISHED,
    GUARD,
    INTERVAL,
    PAUSED,
    SAMPLE,
    TIME,
    Shape,
    copy,
    crossed_guard,
)


def iterate(
    rhs: Function,
    shape: Shape,
    model: Known,
    parameters: Array,
    state: Array,
    progress: Array,
    sides: Array,
    times: Array,
    held: Array,
    kept: Integers,
    samples: Array,
    steps: int,
) -> int:
    """Take up to `steps` steps through `times`, with a row of `held` at each, and record those numbered `kept`.

    A sample has the plant's state and the observer's before the correction, and then what the observer made of it.
    """
    size, states, inputs = shape.size, shape.size + model.size, shape.width
    outputs, width = inputs + model.p, inputs + model.p + model.m
    now, later, observer = np.zeros(width), np.zeros(width), model.memory(state[size:])
    y, u = now[outputs:width], now[inputs:outputs]
    sample, start = int(progress[SAMPLE]), int(progress[INTERVAL])
    for step in range(start, min(start + steps, times.size)):
        progress[TIME], progress[INTERVAL], observer.t = times[step], step + 1, times[step]
        copy(shape.slots, held[step], parameters)
        rhs(times[step], state, parameters, now)
        copy(states, state, samples[sample])
        model.correct(model, observer, y, u)
        copy(model.recorded, state[states:], samples[sample][states:])
        if model.timing != "intervals":
            model.predict(model, observer, y, u)
        elif step + 1 < times.size:
            rhs(times[step + 1], state, parameters, later)
            model.predict(
                model, observer, times[step + 1] - times[step], y, u, later[outputs:width], later[inputs:outputs]
            )
        copy(size, now, state)
        guard, total = crossed_guard(shape, now, sides), _zero_if_finite(state, 0, size)
        for field in unrolled(len(model.vital)):
            total += _zero_if_finite(state, size + model.vital[field][0], size + model.vital[field][1])
        if guard >= 0 or (total != 0 and step + 1 < times.size):
            progress[SAMPLE], progress[GUARD] = sample + 1, guard
            return CROSSED if guard >= 0 else COLLAPSED
        sample += int(kept[sample] == step)
        progress[SAMPLE] = sample
    return FINISHED if progress[INTERVAL] == times.size else PAUSED


def _zero_if_finite(values: Array, first: int, last: int) -> float:
    total = 0.0
    for i in range(first, last):
        total += values[i] * 0.0
    return total


def iterate_each(
    rhs: Function,
    shape: Shape,
    model: Known,
    parameters: Array,
    states: Array,
    progress: Array,
    sides: Array,
    times: Array,
    held: Array,
    kept: Integers,
    samples: Array,
    statuses: Integers,
) -> int:
    """All the steps of each run of an ensemble. The runs lie along the first axis."""
    for k in range(statuses.size):
        statuses[k] = iterate(
            rhs, shape, model, parameters, states[k], progress[k], sides, times, held[k], kept, samples[k], times.size
        )
    return 0
