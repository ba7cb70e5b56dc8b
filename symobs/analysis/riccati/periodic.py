"""The periodic discrete Riccati equation, in floats."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from symobs.analysis.riccati.numbers import Array
from symobs.analysis.riccati.solution import solve_riccati
from symobs.errors import UndecidedError


class Stage(NamedTuple):
    """P⁺ = A P Aᵀ + W − L S Lᵀ, with S = C P Cᵀ + R and L = (A P Cᵀ + Z) S⁻¹."""

    a: Array
    c: Array
    w: Array
    r: Array
    z: Array


def square_roots(covariances: Array) -> Array:
    """S with S Sᵀ = P, for the matrices in the last two axes. It is found among correlations, so units play no part."""
    spreads = np.sqrt(np.maximum(np.diagonal(covariances, axis1=-2, axis2=-1), 0))[..., None]
    scales = np.where(spreads > 0, spreads, 1)
    sizes, axes = np.linalg.eigh(covariances / scales / np.swapaxes(scales, -1, -2))
    sizes = np.where(sizes > 1e-15 * sizes.shape[-1], sizes, 0)
    return spreads * (axes * np.sqrt(sizes)[..., None, :]) @ np.swapaxes(axes, -1, -2)


def periodic_solution(stages: Sequence[Stage]) -> tuple[list[Array], list[Array]]:
    """The stabilising P before each stage, and each L.

    A stage is the map P → H + A P (I + G P)⁻¹ Aᵀ, and so is a whole period. Its fixed point is an ordinary problem.
    """
    one = np.eye(len(stages[0].a))
    whole_a, whole_g, whole_h = one, 0 * one, 0 * one
    for stage in stages:
        share = np.linalg.solve(stage.r, stage.z.T).T
        a, g, h = stage.a - share @ stage.c, stage.c.T @ np.linalg.solve(stage.r, stage.c), stage.w - share @ stage.z.T
        moved, kept = (np.linalg.solve(one + whole_h @ g, matrix) for matrix in (whole_a, whole_h))
        whole_a, whole_g, whole_h = a @ moved, whole_g + whole_a.T @ g @ moved, h + a @ kept @ a.T
    seen, driven = (square_roots((matrix + matrix.T) / 2) for matrix in (whole_g, whole_h))
    first = solve_riccati(whole_a, seen.T, one, one, G=driven, discrete=True, numeric=True, time_limit=None)
    covariances, gains = [np.array(first.covariance_values)], []
    for a, c, w, r, z in stages:
        p = covariances[-1]
        gains.append(np.linalg.solve(c @ p @ c.T + r, (a @ p @ c.T + z).T).T)
        closed, mixed = a - gains[-1] @ c, gains[-1] @ z.T
        covariances.append(closed @ p @ closed.T + w + gains[-1] @ r @ gains[-1].T - mixed - mixed.T)
    if np.abs(covariances.pop() - covariances[0]).max() > 1e-7 * max(
        np.abs(covariances[0]).max(), np.abs(stages[0].w).max()
    ):
        raise UndecidedError("The periodic Riccati equation is too ill-conditioned for floats. Rescale the states.")
    return covariances, gains
