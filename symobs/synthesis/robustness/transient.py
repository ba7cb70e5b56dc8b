"""The free response of a linear error, on a grid that follows its fastest mode that is still alive."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import flint
import numpy as np
import scipy
import sympy as sp

from symobs.algebra.balls import enclosed
from symobs.algebra.matrices import floats
from symobs.algebra.precision import working_precision
from symobs.compile.arrays import Array

# A step of this share of a time constant finds peaks and integrals to about 1e-4.
_STEP_SHARE = 0.02
_BITS = 256
_FADED, _DEAD = 1e-8, 30.0
_STEPS_AT_ONCE, _MOST_STEPS = 64, 400_000


@dataclass(frozen=True)
class Transient:
    t: Array
    error: Array
    peak: Array
    integral: Array
    worst_peak: float


def transient(
    exact: sp.MatrixBase, h: Array, tracked: Array, first: Array, poles: Any, period: float | None, is_delicate: bool
) -> Transient:
    """The figures of h exp(f t) tracked · first. What grows without bound is infinite, and what never ends is NaN.

    Where f `is_delicate`, it would magnify the rounding of doubles past all use, and the flow is kept in 256 bits.
    """
    with working_precision(_BITS):
        return _followed(enclosed(exact), h, tracked, first, poles, period, is_delicate)


def _followed(
    f: Any, h: Array, tracked: Array, first: Array, poles: Any, period: float | None, is_delicate: bool
) -> Transient:
    size, fine = f.nrows(), flint.arb_mat(tracked.tolist())
    growth = poles.real if period is None else np.abs(poles) - 1
    is_stable, flow, t = bool(growth.max() < 0), tracked, 0.0
    times, errors, worst, largest = [0.0], [h @ flow @ first], float(np.linalg.norm(h @ flow, 2)), np.abs(flow).max()
    integral, is_faded = np.zeros(len(h)), False
    while not is_faded and len(times) < (_MOST_STEPS if is_stable else 500) and np.abs(flow).max() < 1e100:
        speed = np.abs(poles[growth * t > -_DEAD]).max(initial=np.abs(poles[growth.argmax()])) or 1.0
        step = _STEP_SHARE / speed if period is None else period
        if period is None:
            generator = np.block([[floats(f), np.eye(size)], [np.zeros((size, 2 * size))]])
            move, area = np.split(scipy.linalg.expm(generator * step)[:size], 2, axis=1)
        else:
            move, area = floats(f), period * np.eye(size)
        exact_move, flows = (f * float(step)).exp().mid() if is_delicate and period is None else f, [flow]
        for _ in range(_STEPS_AT_ONCE):
            fine = (exact_move * fine).mid() if is_delicate else fine
            flows.append(floats(fine) if is_delicate else move @ flows[-1])
        seen, states = h @ np.array(flows[1:]), np.array(flows) @ first
        areas = step * (states[:-1] + states[1:]) / 2 if is_delicate and period is None else states[:-1] @ area.T
        integral += np.abs(areas @ h.T).sum(axis=0)
        errors += list(seen @ first)
        times += list(t + step * np.arange(1, _STEPS_AT_ONCE + 1))
        # The Frobenius norm is cheap, and never below the one that is sought.
        candidates = seen[np.linalg.norm(seen, axis=(1, 2)) > worst]
        worst = max(worst, np.linalg.norm(candidates, 2, axis=(1, 2)).max(initial=0) if len(candidates) else 0)
        flow, t, largest = flows[-1], times[-1], max(largest, np.abs(flows).max())
        is_faded = is_stable and np.abs(flow).max() < _FADED * min(1, largest)
    error = np.array(errors).T
    if not is_stable:
        endless = math.inf if growth.max() > 0 else math.nan
        return Transient(np.array(times), error, np.full(len(h), endless), np.full(len(h), math.inf), endless)
    return Transient(
        np.array(times), error, np.abs(error).max(axis=1), integral if is_faded else integral * math.nan, float(worst)
    )
