"""Least squares on filtered signals of any length, a chunk of rows at a time."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import scipy

from symobs.compile.arrays import Array

_ROWS_AT_ONCE = 1 << 15
_SINGULAR = 1e-13


def chunks(start: int, stop: int) -> list[slice]:
    return [slice(first, min(first + _ROWS_AT_ONCE, stop)) for first in range(start, stop, _ROWS_AT_ONCE)]


def delayed(f: Array, pieces: Iterable[Array]) -> Iterator[list[Array]]:
    """For each piece of a signal, that piece through 1/(1 − f₁ z⁻¹ − …), delayed by 1 … n samples."""
    state, last = np.zeros(f.size), np.zeros(f.size)
    for piece in pieces:
        filtered, state = scipy.signal.lfilter([1], [1, *-f], piece, zi=state)
        # A response that has died out would go on in subnormal numbers, which are a hundred times slower.
        state[np.abs(state) < 1e-200] = 0
        whole = np.concatenate([last, filtered])
        last = whole[-f.size :]
        yield [whole[f.size - delay : whole.size - delay] for delay in range(1, f.size + 1)]


def free_responses(f: Array, parts: Sequence[slice]) -> Iterator[list[Array]]:
    """For each part, the first row of Fᵏ: the response to a pulse one sample before the first part."""
    lengths = [part.stop - part.start for part in parts]
    pulse = (np.zeros(length) if i else np.eye(1, length + 1)[0] for i, length in enumerate(lengths))
    for length, columns in zip(lengths, delayed(f, pulse), strict=True):
        yield [column[-length:] for column in columns]


class LeastSquares:
    """A least-squares fit by QR. The last column is the target, and rows where that is NaN are left out."""

    def __init__(self, width: int) -> None:
        self._factor, self._rows = np.zeros((width + 1, width + 1)), 0

    def add(self, columns: list[Array]) -> None:
        table, is_known = np.array(columns), ~np.isnan(columns[-1])
        table = np.hstack([self._factor.T, table if is_known.all() else table[:, is_known]])
        table[np.abs(table) < 1e-150] = 0  # their squares would be subnormal
        self._factor = np.triu(scipy.linalg.lapack.dgeqrf(table.T, overwrite_a=True)[0][: len(table)])
        self._rows += int(is_known.sum())

    def solved(self) -> tuple[Array, Array, float]:
        """The solution, a factor F of its covariance F Fᵀ for a noise of deviation 1, and the residual's deviation."""
        factor, target = self._factor[:-1, :-1], self._factor[:-1, -1]
        scales = np.linalg.norm(factor, axis=0).clip(1e-100)
        if not (np.isfinite(self._factor).all() and np.isfinite(scales).all()):
            return np.full(len(factor), math.nan), np.full(factor.shape, math.inf), math.inf
        left, sizes, right = np.linalg.svd(factor / scales)
        least = _SINGULAR * sizes.max(initial=1)
        weights = right.T / np.maximum(sizes, least) / scales[:, None]
        solution = weights @ (left.T @ target * (sizes > least))
        rest = math.hypot(self._factor[-1, -1], np.linalg.norm(factor @ solution - target))
        return solution, weights, rest / math.sqrt(max(1, self._rows - len(factor)))
