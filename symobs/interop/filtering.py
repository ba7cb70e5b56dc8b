"""A filter whose gain varies, as a plain system. Its state is the estimate, and then the upper triangle of P."""

from __future__ import annotations

import numpy as np
import sympy as sp

from symobs.algebra.domain import Point
from symobs.compile.arrays import Array
from symobs.compile.functions import NumericFunction
from symobs.core.observer import CovarianceRecursion
from symobs.model.functions import substitute
from symobs.model.system import System


class Filter:
    """`time` is the plant's symbol for it. In discrete time the state holds what is known before the sample."""

    def __init__(self, dynamics: System, recursion: CovarianceRecursion, time: sp.Symbol, values: Point) -> None:
        inputs = [name for name in dynamics.inputs if name not in recursion.gains]
        # The correction is added in matrices, so the formulas are taken without it.
        plain = dict.fromkeys(recursion.gains, sp.S.Zero) | {dynamics.time: time}
        self._f, self._h, self._parts = (
            NumericFunction([substitute(item, plain) for item in items], time, dynamics.states, values, inputs)
            for items in (dynamics.f, dynamics.h, recursion.parts)
        )
        self._m, self._n = recursion.C.shape
        self._is_discrete, self._upper = dynamics.is_discrete, np.triu_indices(self._n)
        self.covariance_labels = [f"P[{row},{column}]" for row, column in zip(*self._upper, strict=True)]

    def packed(self, estimate: Array, p: Array) -> Array:
        return np.concatenate([estimate, p[self._upper]])

    def update(self, t: float, state: Array, signals: Array) -> Array:
        x, p = self._present(t, state, signals)
        innovation, a, c, w, r, z = self._matrices(t, x, signals)
        cross = z if self._is_discrete else p @ c.T + z
        gain = np.linalg.solve(r, cross.T).T
        spread = (a - gain @ c) @ p @ (a - gain @ c).T if self._is_discrete else a @ p + p @ a.T
        return self.packed(self._f(t, x, signals) + gain @ innovation, spread + w - gain @ cross.T)

    def output(self, t: float, state: Array, signals: Array) -> Array:
        return self._h(t, self._present(t, state, signals)[0], signals)

    def _present(self, t: float, state: Array, signals: Array) -> tuple[Array, Array]:
        """The estimate and P, with the present sample used."""
        x, p = state[: self._n], np.empty((self._n, self._n))
        p[self._upper] = p.T[self._upper] = state[self._n :]
        if not self._is_discrete:
            return x, p
        innovation, _, c, _, r, _ = self._matrices(t, x, signals)
        gain = np.linalg.solve(c @ p @ c.T + r, c @ p).T
        # Joseph's form, in which rounding keeps P positive.
        rest = np.eye(self._n) - gain @ c
        return x + gain @ innovation, rest @ p @ rest.T + gain @ r @ gain.T

    def _matrices(self, t: float, x: Array, signals: Array) -> tuple[Array, Array, Array, Array, Array, Array]:
        """The innovation, A, C, W, R and Z."""
        m, n = self._m, self._n
        innovation, a, c, joint = np.split(self._parts(t, x, signals), np.cumsum([m, n * n, m * n]))
        joint = joint.reshape(m + n, m + n)
        return innovation, a.reshape(n, n), c.reshape(m, n), joint[m:, m:], joint[:m, :m], joint[m:, :m]
