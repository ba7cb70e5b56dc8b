"""The first stage of an identification: y as a constant plus a finite response to u, over a whole log."""

from __future__ import annotations

import math

import numpy as np
import scipy

from symobs.compile.arrays import Array
from symobs.identification.least_squares import chunks
from symobs.model.names import counted

_MOST_CHOSEN_TAPS, _READINGS_A_TAP, _GAPS_AT_ONCE = 400, 6, 4096


def first_stage(u: Array, y: Array, order: int, taps: int | None) -> tuple[Array, int, tuple[str, ...]]:
    """ŷ from k = taps on, the taps, and a warning if those given are too few. u and y are of about size 1.

    One Cholesky factor gives the residual for each number of taps, and Schwarz's criterion picks. So all are
    fitted to the same rows, those after the most taps that are tried.
    """
    affordable = int(np.isfinite(y).sum()) // _READINGS_A_TAP
    most = max(taps or 0, min(_MOST_CHOSEN_TAPS if taps is None else max(4 * taps, 64), affordable))
    gram, moment, total, rows = _moments(u, y, most)
    # The ridge outweighs the rounding of the sums, so an input that excites little still has a factor.
    factor = np.linalg.cholesky(gram + 1e-13 * (most + 10) * u.size * np.eye(most + 1))
    shares = scipy.linalg.solve_triangular(factor, moment, lower=True)
    rests = np.maximum(total - np.cumsum(shares**2), 1e-9 * u.size)
    best = max(int(np.argmin(rows * np.log(rests) + np.arange(most + 1) * math.log(rows))), min(2 * order, most))
    count, warnings = taps or best, []
    if rests[count] > 1.2 * rests[best] and rests[count] - rests[best] > 1e-4 * total:
        warnings.append(
            f"Too few taps: the impulse response lasts {'at least ' * (best == most)}{best} samples, "
            f"and is cut after {counted(count, 'tap')}. Give more, or leave the choice open."
        )
    response = scipy.linalg.solve_triangular(factor[: count + 1, : count + 1].T, shares[: count + 1])
    smooth = np.zeros(u.size)
    for part in chunks(count, u.size):
        smooth[part] = response[0] + scipy.signal.oaconvolve(
            u[part.start - count : part.stop - 1], response[1:], mode="valid"
        )
    return smooth, count, tuple(warnings)


def _moments(u: Array, y: Array, taps: int) -> tuple[Array, Array, float, int]:
    """The normal equations in 1, u[k−1], … from k = taps on, with Σ y² and the number of rows."""
    size, missing = u.size, np.flatnonzero(np.isnan(y[taps:])) + taps
    gram, moment, total = np.zeros((taps + 1, taps + 1)), np.zeros(taps + 1), 0.0
    for part in chunks(taps, size):
        past, target = u[part.start - taps : part.stop - 1], np.nan_to_num(y[part])
        gram[1, 1:] += np.correlate(past, past[taps - 1 :])[::-1]
        moment += np.append(target.sum(), np.correlate(past, target)[::-1])
        total += float(target @ target)
    # Along a diagonal, each sum gains a term at the log's head and loses one at its tail.
    head, tail = u[: taps - 1][::-1], u[size - taps : size - 1][::-1]
    for i in range(1, taps):
        gram[i + 1, i + 1 :] = gram[i, i:-1] + head[i - 1] * head[i - 1 :] - tail[i - 1] * tail[i - 1 :]
    gram[0] = np.append(size - taps, u[taps - 1 : -1].sum() + np.append(0, np.cumsum(head - tail)))
    gram += np.triu(gram, 1).T
    for start in range(0, missing.size, _GAPS_AT_ONCE):
        rows = np.insert(u[missing[start : start + _GAPS_AT_ONCE, None] - np.arange(1, taps + 1)], 0, 1, axis=1)
        gram -= rows.T @ rows
    return gram, moment, total, size - taps - missing.size
