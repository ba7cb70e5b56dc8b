"""Keeping a filter's estimate to its bounds, and its unit vectors on their spheres.

Each row of `normals` has length 1. The bound holds where its product with the state is at least that entry of `edges`.
Each row of `spheres` has ones for the states of a unit vector.
"""

from __future__ import annotations

import numpy as np

from symobs.compile.arrays import Array
from symobs.compile.native.maths import outer, product, sqrt
from symobs.compile.native.records import Known, Memory


def keep_bounds(model: Known, observer: Memory, before: Array, state: Array, caution: float) -> None:
    """Projects the state onto each bound that it breaks. With caution, a part of the gap to an open bound is left."""
    for k in range(model.bounds):
        earlier = product(observer.normals[k, :], before) - observer.edges[k]
        gap = product(observer.normals[k, :], state) - observer.edges[k]
        least = caution * observer.margins[k] * max(earlier, 0.0)
        if gap < least:
            state[:] += (least - gap) * observer.normals[k, :]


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
