"""The innovations ν = y − h(x̂) of a filter, with their covariances S. Time is the last axis, and NaN no reading."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from symobs.compile.arrays import Array

_ROWS_AT_ONCE = 1 << 14


def normalised(innovation: Array, covariance: Array) -> Array:
    """Each innovation in units of its own deviation."""
    with np.errstate(all="ignore"):
        return innovation / np.sqrt(np.einsum("iik->ik", covariance))


def log_likelihood(innovation: Array, covariance: Array) -> float:
    """The sum of −(νᵀ S⁻¹ ν + log det 2πS)/2 over the times, each for the outputs that were read."""
    total = 0.0
    for first in range(0, innovation.shape[-1], _ROWS_AT_ONCE):
        rows = slice(first, first + _ROWS_AT_ONCE)
        with np.errstate(all="ignore"):
            for error, variance in _one_by_one(innovation[:, rows].copy(), covariance[:, :, rows].copy()):
                total -= float(np.sum(error**2 / variance + np.log(2 * math.pi * variance))) / 2
    return total


def _one_by_one(errors: Array, covariance: Array) -> Iterator[tuple[Array, Array]]:
    """For each output, its errors and their variances, given the outputs before it. The arguments are changed."""
    for k, error in enumerate(errors):
        is_read = ~np.isnan(error) & (covariance[k, k] != 0)
        yield error[is_read], covariance[k, k][is_read]
        shares = np.where(is_read, covariance[k + 1 :, k] / covariance[k, k], 0)
        errors[k + 1 :] -= shares * np.where(is_read, error, 0)
        covariance[k + 1 :, k + 1 :] -= shares[:, None] * np.where(is_read, covariance[k, k + 1 :], 0)
