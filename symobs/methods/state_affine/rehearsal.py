"""The Riccati equation along the plant's own run, in plain floats. It shows which rate the signals can support.

P does not depend on the estimate, so no observer needs to be compiled for this. Nothing that is proved rests on it.
"""

from __future__ import annotations

from typing import Literal, NamedTuple

import numpy as np
import scipy

from symobs.compile.arrays import Array
from symobs.methods.state_affine.form import AffineForm
from symobs.methods.state_affine.weights import Weights, on_the_run
from symobs.model.system import System
from symobs.run.duration import TIME_CONSTANTS_SHOWN, cycle_time
from symobs.synthesis.own_run import OwnRun

# In units of its reference, a variance counts as moderate up to the first, and as lost beyond the second.
_MODERATE, _LOST = 1e3, 1e14
_CONVERGED, _LEVEL = 1e-3, 10.0
_MOST_STEPS = 2500


class Outcome(NamedTuple):
    """How the variances went, and the `peaks` of each in units of its reference.

    They stay "moderate"; or they level off, but are "large"; or they are "fading": moderate until the error has
    decayed, and growing later. Otherwise the observer is "unexcited", unless there is no run and it is "untried".
    """

    kind: Literal["moderate", "large", "fading", "unexcited", "untried"]
    peaks: Array


class Rehearsal:
    """`references` has a variance for each coordinate: its first one, or its squared size if that is more."""

    def __init__(self, system: System, form: AffineForm, weights: Weights, run: OwnRun) -> None:
        self._system, self._t = system, run.times()[:_MOST_STEPS]
        matrices = (form.A, form.C, weights.W, weights.R, weights.P0)
        a, c, w, r, start = (on_the_run(system, form, run, matrix)[:_MOST_STEPS] for matrix in matrices)
        is_known = np.all([np.isfinite(table).all(axis=(1, 2)) for table in (a, c, w, r, start)], axis=0)
        self._count = self._t.size if is_known.all() else int(is_known.argmin())
        self.references = np.maximum(weights.sizes**2, start[0].diagonal() if self._count else 0)
        units = np.sqrt(self.references)
        square = np.outer(units, units)
        self._tables = [table[: self._count] for table in (a * units / units[:, None], c * units, w / square, r)]
        self._start = start[:1] / square
        self._steps: list[tuple[Array, Array, Array]] = []

    def _step(self, k: int) -> tuple[Array, Array, Array]:
        """From one time to the next: the transition matrix, the added noise, and the readings' information."""
        if k == len(self._steps):
            (a, c, w, r), dt = (table[k] for table in self._tables), self._t[k + 1] - self._t[k]
            information = c.T @ np.linalg.pinv(r) @ c * dt / (cycle_time(self._system) or 1)
            if not self._system.is_discrete:
                a, w = scipy.linalg.expm((a + self._tables[0][k + 1]) / 2 * dt), w * dt
            self._steps.append((a, w, information))
        return self._steps[k]

    def outcome(self, rate: float) -> Outcome:
        size = len(self.references)
        if self._count < 3:
            return Outcome("untried", np.ones(size))
        count = min(self._count, max(3, int(np.searchsorted(rate * self._t, TIME_CONSTANTS_SHOWN))))
        p, variances = self._start[0], []
        with np.errstate(all="ignore"):
            for k in range(count - 1):
                a, w, information = self._step(k)
                p = np.linalg.solve(np.eye(size) + p @ information, p)
                variances.append(p.diagonal())
                p = a @ (p + p.T) @ a.T * np.exp(2 * rate * (self._t[k + 1] - self._t[k])) / 2 + w
                if not np.abs(p).max() < _LOST:
                    variances.append(np.fmin(np.abs(p).max(axis=1), _LOST))
                    break
        table, t = np.array(variances), self._t[: len(variances)]
        peaks, loads = table.max(axis=0), np.maximum.accumulate(table.max(axis=1))
        if loads[-1] <= _MODERATE:
            return Outcome("moderate", peaks)
        if loads[-1] < _LOST and loads[-1] <= _LEVEL * loads[np.searchsorted(t, t[-1] / 2)]:
            return Outcome("large", peaks)
        has_decayed = (loads <= _MODERATE) & (table.max(axis=1) * np.exp(-2 * rate * t) <= _CONVERGED**2)
        return Outcome("fading" if has_decayed.any() else "unexcited", peaks)
