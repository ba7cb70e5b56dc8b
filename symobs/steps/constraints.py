"""Keeping a filter's estimate to its bounds, and its unit vectors on their spheres.

Each row of `normals` has length 1. The bound holds where its product with the state is at least that entry of `edges`.
Each row of `spheres` has ones for the states of a unit vector.
"""

from __future__ import annotations

import numpy as np

from symobs.compile.arrays import Array
from symobs.compile.native.maths import ByPrecision, outer, product, sqrt
from symobs.compile.native.records import Known, Memory

# Where oblique bounds meet, keeping one may break another. They are gone through until the moves are rounding.
_MOST_SWEEPS, _SETTLED = 200.0, ByPrecision(1e-14, 1e-6)


def keep_bounds(model: Known, observer: Memory, before: Array, state: Array, caution: float) -> None:
    """Projects the state onto each bound that it breaks. With caution, a part of the gap to an open bound is left."""
    first = sweep_bounds(model, observer, before, state, caution)
    moved, sweeps = first, 1.0
    while moved > _SETTLED * first and sweeps < _MOST_SWEEPS:
        latest = sweep_bounds(model, observer, before, state, caution)
        moved, sweeps = latest, sweeps + 1


def sweep_bounds(model: Known, observer: Memory, before: Array, state: Array, caution: float) -> float:
    """Returns how far it has moved the state."""
    moved = 0.0
    for k in range(model.bounds):
        earlier = product(observer.normals[k, :], before) - observer.edges[k]
        gap = product(observer.normals[k, :], state) - observer.edges[k]
        least = caution * observer.margins[k] * max(earlier, 0.0)
        if gap < least:
            state[:] += (least - gap) * observer.normals[k, :]
            moved += least - gap
    return moved


def keep_lengths(model: Known, observer: Memory, state: Array, factor: Array) -> None:
    """Scales each unit vector to length 1, and takes its own direction out of the columns of the factor."""
    n = model.n
    normal, along = np.zeros(n), np.zeros(n)
    for k in range(model.spheres):
        for i in range(n):
            normal[i] = observer.spheres[k, i] * state[i]
        length = sqrt(product(normal, normal))
        normal[:] /= length
        state[:] += (1 - length) * normal
        along[:] = product(normal, factor)
        factor[:, :] -= outer(normal, along)


def keep_constraints(model: Known, observer: Memory, state: Array, p: Array) -> None:
    """After a step in time of a filter that keeps the covariance itself."""
    if model.spheres:
        turned = np.zeros((model.n, model.n))
        keep_lengths(model, observer, state, p)
        turned[:, :] = p.T
        keep_lengths(model, observer, state, turned)
        p[:, :] = (turned + turned.T) / 2
    if model.bounds:
        before = np.zeros(model.n)
        keep_bounds(model, observer, before, state, 0.0)
