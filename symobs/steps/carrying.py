"""Changing a state. In single precision, what is too small to change it is kept in `carry`, and added later."""

from __future__ import annotations

import numpy as np

from symobs.compile.arrays import Array
from symobs.compile.native.records import Known, Memory


def add_to_state(model: Known, observer: Memory, change: Array) -> None:
    if model.is_single:
        for i in range(model.size):
            if change[i] != 0:
                due = change[i] + observer.carry[i]
                total = observer.state[i] + due
                observer.carry[i] = due - (total - observer.state[i])
                observer.state[i] = total
    else:
        observer.state[:] += change


def take_next_state(model: Known, observer: Memory, y: Array, u: Array) -> None:
    """One step of the difference equation."""
    size = model.size
    following = np.zeros(size)
    if model.is_single:
        parts = np.zeros(2 * size)
        model.increments(observer.t, observer.state, y, u, observer.parameters, parts)
        for i in range(size):
            observer.state[i] *= parts[size + i]
            observer.carry[i] *= parts[size + i]
        following[:] = parts[:size]
        add_to_state(model, observer, following)
    else:
        model.rates(observer.t, observer.state, y, u, observer.parameters, following)
        observer.state[:] = following
