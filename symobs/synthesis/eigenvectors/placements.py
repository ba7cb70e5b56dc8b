"""Gains in floats that place the poles of an observable pair."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
import sympy as sp

from symobs.analysis.linear.poles import as_complex
from symobs.compile.arrays import Array
from symobs.synthesis.eigenvectors import search
from symobs.synthesis.eigenvectors.jordan import shortest

_RANK = 1e-10


def placements(a: Array, c: Array, poles: Sequence[sp.Expr], gain_weight: float | None, count: int) -> Iterator[Array]:
    """Gains K for A + K C: the most robust, unless there is no weight, and then some at random."""
    generator, lengths = np.random.default_rng(1), np.linalg.norm(c, axis=1, keepdims=True).clip(1e-300)
    left, sizes, right = np.linalg.svd(c / lengths, full_matrices=False)
    kept = sizes > _RANK
    rows, spread = right[kept], (left[:, kept] / sizes[kept]).T / lengths.T
    indices = _indices(a, rows)
    if sum(indices) < len(a):
        return
    blocks = [
        search.Block(as_complex(chain.pole), chain.columns, bool(chain.partners)) for chain in shortest(poles, indices)
    ]
    try:
        freedom = search.Freedom(a, rows, spread, blocks)
        if gain_weight is not None:
            yield -freedom.gain(search.by_optimisation(freedom, len(a), gain_weight)) @ spread
        for _ in range(count):
            yield -freedom.gain(generator.standard_normal(freedom.count)) @ spread
    except np.linalg.LinAlgError:
        return


def _indices(a: Array, rows: Array) -> list[int]:
    """The observability indices, by a staircase of orthonormal rows."""
    shifted = a - np.trace(a) / len(a) * np.eye(len(a))
    known, latest, counts = rows, rows, []
    while len(latest):
        counts.append(len(latest))
        new = latest @ shifted / (np.linalg.norm(shifted, 2) or 1)
        for _ in range(2):
            new -= new @ known.T @ known
        _, sizes, right = np.linalg.svd(new, full_matrices=False)
        latest = right[sizes > 1e-13][: len(a) - len(known)]
        known = np.vstack([known, latest])
    return [sum(count > place for count in counts) for place in range(len(rows))]
