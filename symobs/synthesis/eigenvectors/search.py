"""Choosing the eigenvectors in floating point: by singular vectors, or by minimising κ₂."""

from __future__ import annotations

import itertools
import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy
from numpy.typing import NDArray

from symobs.limits import progress

Array = NDArray[np.float64]

# κ₂ has kinks, so norms that come ever nearer to it are minimised in turn. Each has its share of the iterations.
_STAGES = ((2, 0.25), (12, 0.25), (100, 0.25), (1000, 0.25))
_POLISH = ((1e3, 1.0), (1e4, 1.0), (1e5, 1.0))
_ALL_MATCHINGS, _MOST_SWAPS = 7, 3000


@dataclass(frozen=True)
class Block:
    """A Jordan chain: its pole, its real `columns`, and by how much a hidden mode widens its subspace."""

    pole: complex
    columns: Sequence[int]
    is_complex: bool
    extra: int = 0


class Freedom:
    """The achievable Ψ and H, in real form, as linear functions of one vector x. C has independent rows."""

    def __init__(self, a: Array, c: Array, spread: Array, blocks: Sequence[Block]) -> None:
        self._size, self._spread = len(a), spread
        self._pairs = np.arange(len(a))
        shapes: dict[tuple[int, ...], list[tuple[Any, ...]]] = defaultdict(list)
        bases = _Bases(a, c, max(abs(block.pole) for block in blocks))
        for block in blocks:
            basis, weights = bases.of(block)
            shapes[basis.shape].append((basis, weights, block.columns))
            half = len(block.columns) // 2 * block.is_complex
            self._pairs[list(block.columns)] = np.roll(block.columns, half)
        # Blocks of one shape are multiplied in one call.
        self._groups = [tuple(map(np.array, zip(*members, strict=True))) for members in shapes.values()]
        self._ends = np.cumsum([basis.shape[0] * basis.shape[2] for basis, _, _ in self._groups])

    @property
    def count(self) -> int:
        return int(self._ends[-1])

    def _mapped(self, x: Array, which: int) -> Array:
        """The transpose of Ψ for `which` 0, and of H for 1."""
        found = np.empty((self._size, self._groups[0][which].shape[1] // self._groups[0][2].shape[1]))
        for group, end in zip(self._groups, self._ends, strict=True):
            basis = group[which]
            shares = x[end - basis.shape[0] * basis.shape[2] : end].reshape(len(basis), -1, 1)
            found[group[2].ravel()] = (basis @ shares).reshape(-1, found.shape[1])
        return found

    def _pulled_back(self, rows: Array, which: int) -> Array:
        parts = (rows[group[2]].reshape(len(group[2]), 1, -1) @ group[which] for group in self._groups)
        return np.concatenate([part.ravel() for part in parts])

    def _lengths(self, rows: Array) -> Array:
        """A pair's real and imaginary part share one, and then have the singular values of the complex vectors."""
        squares = np.einsum("ij,ij->i", rows, rows)
        return np.sqrt((squares + squares[self._pairs]) / 2)[:, None]

    def vectors(self, x: Array) -> Array:
        rows = self._mapped(x, 0)
        return (rows / self._lengths(rows)).T

    def gain(self, x: Array) -> Any:
        """The gain on the independent outputs."""
        return np.linalg.solve(self._mapped(x, 0), self._mapped(x, 1))

    def nearest(self, desired: Array) -> Array:
        return self._pulled_back(desired.T, 0)

    def condition(self, x: Array) -> float:
        vectors = self.vectors(x)
        return float(np.linalg.cond(vectors)) if np.isfinite(vectors).all() else math.inf

    def cost(self, x: Array, power: float, gain_weight: float) -> tuple[float, Array]:
        """log κ + gain_weight · log ‖L‖, in Schatten norms of this power, and its gradient."""
        rows = self._mapped(x, 0)
        lengths = self._lengths(rows)
        unit = rows / lengths
        if not np.isfinite(unit).all():
            return 1e3, np.zeros_like(x)
        left, sizes, right = np.linalg.svd(unit)
        sizes = np.maximum(sizes, 1e-150)
        (large, by_large), (small, by_small) = _soft_log_max(sizes, power), _soft_log_max(1 / sizes, power)
        slope = (left * ((by_large - by_small) / sizes)) @ right
        along = np.einsum("ij,ij->i", slope, unit)
        slope = (slope - ((along + along[self._pairs]) / 2)[:, None] * unit) / lengths
        if not gain_weight:
            return large + small, self._pulled_back(slope, 0)
        inverse = (right.T / sizes) @ left.T / lengths.T
        gain = inverse @ self._mapped(x, 1)
        out, gains, into = np.linalg.svd(gain @ self._spread, full_matrices=False)
        gains = np.maximum(gains, 1e-150)
        size, by_size = _soft_log_max(gains, power)
        by_weights = gain_weight * inverse.T @ (out * (by_size / gains)) @ into @ self._spread.T
        slopes = self._pulled_back(slope - by_weights @ gain.T, 0) + self._pulled_back(by_weights, 1)
        return large + small + gain_weight * size, slopes

    def singular_vectors(self) -> Array:
        """The left singular vectors of all the subspaces' orthonormal bases, side by side."""
        parts = [basis.reshape(len(basis), -1, self._size, basis.shape[2]) for basis, _, _ in self._groups]
        return np.linalg.svd(
            np.hstack([part.transpose(2, 0, 1, 3).reshape(self._size, -1) for part in parts]), full_matrices=False
        )[0]

    def closeness(self, desired: Array) -> Array:
        """How much of each desired vector lies in the subspace of each column."""
        found = np.empty((self._size, self._size))
        for basis, _, columns in self._groups:
            found[columns.ravel()] = ((desired.T @ basis.reshape(columns.size, self._size, -1)) ** 2).sum(axis=2)
        return found


class _Bases:
    """Found in balanced coordinates and made orthonormal in the user's, so that small entries keep their digits."""

    def __init__(self, a: Array, c: Array, speed: float) -> None:
        size, outputs = len(a), len(c)
        rows = c / np.linalg.norm(c, axis=1, keepdims=True)
        joint = np.abs(a) + (speed or 1) * np.abs(rows).sum(axis=0) * np.abs(rows).max(axis=0)[:, None]
        self._scale = scipy.linalg.matrix_balance(joint, permute=False, separate=True)[1][0]
        self._a, scaled = a / self._scale[:, None] * self._scale, c * self._scale
        self._speed = max(np.linalg.norm(self._a) / math.sqrt(size), speed) or 1.0
        self._reach = self._speed / np.linalg.norm(scaled, axis=1)
        self._c, self._outputs = scaled * self._reach[:, None], outputs
        self._known: dict[tuple[complex, int], tuple[Array, Array]] = {}

    def of(self, block: Block) -> tuple[Array, Array]:
        size, length = len(self._a), len(block.columns) // (1 + block.is_complex)
        if (block.pole, length) not in self._known:
            pole = block.pole if block.is_complex else block.pole.real
            shifted = np.kron(np.eye(length), self._a.T - pole * np.eye(size)) - self._speed * np.eye(
                size * length, k=-size
            )
            tests = np.hstack([-shifted, np.kron(np.eye(length), self._c.T)])
            whole = (
                np.linalg.svd(tests)[2].conj().T if block.extra else np.linalg.qr(tests.conj().T, mode="complete")[0]
            )
            kernel = whole[:, -(self._outputs * length + block.extra) :]
            vectors = kernel[: size * length] / np.tile(self._scale, length)[:, None]
            weights = kernel[size * length :] * np.tile(self._reach, length)[:, None]
            upright = np.linalg.inv(np.linalg.qr(vectors, mode="r"))
            parts = vectors @ upright, weights @ upright
            basis, weights = (np.block([[m.real, -m.imag], [m.imag, m.real]]) if block.is_complex else m for m in parts)
            self._known[block.pole, length] = basis, weights
        return self._known[block.pole, length]


def _soft_log_max(values: Array, power: float) -> tuple[float, Array]:
    """log ‖values‖ in this norm, and its derivatives by the logarithms of the values."""
    top = values.max()
    shares = (values / top) ** power
    total = shares.sum()
    return math.log(top) + math.log(total) / power, shares / total


def by_singular_vectors(freedom: Freedom) -> Array:
    """The choice by singular vectors. Of the ways to match them to the poles, it takes the one with the least κ₂.

    Small systems try all. Others start from the matching with the least residual, and swap pairs.
    """
    desired = freedom.singular_vectors()
    size = len(desired)

    def condition(order: Sequence[int]) -> float:
        return freedom.condition(freedom.nearest(desired[:, list(order)]))

    if size <= _ALL_MATCHINGS:
        return freedom.nearest(desired[:, list(min(itertools.permutations(range(size)), key=condition))])
    best = scipy.optimize.linear_sum_assignment(freedom.closeness(desired), maximize=True)[1]
    least, pairs = condition(best), list(itertools.combinations(range(size), 2))
    for i, j in itertools.islice(itertools.cycle(pairs), min(_MOST_SWAPS, 4 * len(pairs))):
        order = best.copy()
        order[[i, j]] = order[[j, i]]
        if (found := condition(order)) < least:
            best, least = order, found
    return freedom.nearest(desired[:, best])


def by_optimisation(freedom: Freedom, size: int, gain_weight: float) -> Array:
    """Minimise from several seeded starts, of which the best are followed further. Larger systems get fewer."""
    generator = np.random.default_rng(0)
    starts, iterations = (16, 100) if size <= 6 else (4, 200) if size <= 12 else (1, max(250, 16 * size))

    def descend(x: Array, stages: Sequence[tuple[float, float]]) -> Array:
        for power, share in stages:
            progress("minimising the condition number")
            options = {
                "maxiter": int(share * iterations),
                "maxfun": int(1.3 * share * iterations),
                "ftol": 1e-11,
                "gtol": 1e-9,
            }
            start = freedom.nearest(freedom.vectors(x))
            x = scipy.optimize.minimize(
                freedom.cost, start, (power, gain_weight), "L-BFGS-B", jac=True, options=options
            ).x
        return x

    def score(x: Array) -> float:
        return freedom.cost(x, 1e9, gain_weight)[0]

    # The smoothest norm leads all starts to few valleys, so every other start skips it.
    found = [descend(generator.standard_normal(freedom.count), _STAGES[start % 2 :]) for start in range(starts)]
    if starts > 1:
        found += [descend(x, _POLISH) for x in sorted(found, key=score)[: starts // 4]]
    best = min(found, key=score)
    # Entries that are zero at the optimum come out as the search's noise.
    tidy = freedom.nearest(np.where(np.abs(freedom.vectors(best)) < 1e-6, 0, freedom.vectors(best)))
    return tidy if score(tidy) <= score(best) + 1e-12 else best
