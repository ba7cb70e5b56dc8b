"""A filter whose gain varies, as a plain system. Its state is the estimate, and then the upper triangle of P."""

from __future__ import annotations

import numpy as np

from symobs.algebra.domain import Point
from symobs.compile.arrays import Array
from symobs.core.observer import Observer
from symobs.steps import runge_kutta
from symobs.steps.compiled import CompiledStep
from symobs.steps.constraints import keep_constraints
from symobs.steps.covariance import forgetting_share
from symobs.steps.step import Style


class Filter:
    """In discrete time the state holds what is known before the sample.

    There P is updated as it is, and not by the library's factor. python-control moves each entry of P to linearise, and
    a singular P then has no factor.
    """

    def __init__(self, observer: Observer, values: Point) -> None:
        plant, n = observer.plant, len(observer.dynamics.states)
        sizes = len(plant.states), len(plant.outputs), len(plant.inputs)
        step = CompiledStep(observer._step(Style()), sizes, plant.time, values)
        self._model, self._memory = step.model, step.model.memory(step.started(0.0, np.zeros(sizes[0])))
        self._is_discrete, self._upper = plant.is_discrete, np.triu_indices(n)
        self.covariance_labels = [f"P[{row},{column}]" for row, column in zip(*self._upper, strict=True)]

    def packed(self, estimate: Array, p: Array) -> Array:
        return np.concatenate([estimate, p[self._upper]])

    @np.errstate(all="ignore")
    def update(self, t: float, state: Array, signals: Array) -> Array:
        (x, p), (u, y), model = self._present(t, state, signals), np.split(signals, [self._model.p]), self._model
        rates, slope = np.zeros(model.n), np.zeros((model.n, model.n))
        model.rates(t, x, y, u, self._memory.parameters, rates)
        if not self._is_discrete:
            runge_kutta.filter_rates(model, self._memory, t, x, p, y, u, rates, slope)
            return self.packed(rates, slope)
        innovation, a, c, w, r, z = self._matrices(t, x, signals)
        if model.forgets:
            p = p * (1 + forgetting_share(model, self._memory.forgetting, p) * self._memory.forgetting[0]) ** 2
        share = np.linalg.solve(r, z.T).T if z.any() else z
        return self.packed(rates + share @ innovation, (a - share @ c) @ p @ (a - share @ c).T + w - share @ z.T)

    @np.errstate(all="ignore")
    def output(self, t: float, state: Array, signals: Array) -> Array:
        (u, y), estimate = np.split(signals, [self._model.p]), np.zeros(self._memory.estimate.size)
        self._model.plant_estimate(t, self._present(t, state, signals)[0], y, u, self._memory.parameters, estimate)
        return estimate

    def _present(self, t: float, state: Array, signals: Array) -> tuple[Array, Array]:
        """The estimate and P, with the present sample used."""
        n = self._model.n
        x, p = state[:n], np.empty((n, n))
        p[self._upper] = p.T[self._upper] = state[n:]
        x = x.copy()
        if self._model.is_constrained:
            keep_constraints(self._model, self._memory, x, p)
        if not self._is_discrete:
            return x, p
        innovation, _, c, _, r, _ = self._matrices(t, x, signals)
        gain = np.linalg.solve(c @ p @ c.T + r, c @ p).T
        # Joseph's form, in which rounding keeps P positive.
        rest = np.eye(n) - gain @ c
        return x + gain @ innovation, rest @ p @ rest.T + gain @ r @ gain.T

    def _matrices(self, t: float, x: Array, signals: Array) -> tuple[Array, Array, Array, Array, Array, Array]:
        """The innovation, A, C, W, R and Z."""
        (u, y), m, n = np.split(signals, [self._model.p]), self._model.m, self._model.n
        innovation, a, c, joint = np.zeros(m), np.zeros((n, n)), np.zeros((m, n)), np.zeros((m + n, m + n))
        self._model.filter_matrices(t, x, y, u, self._memory.parameters, innovation, a, c, joint)
        return innovation, a, c, joint[m:, m:], joint[:m, :m], joint[m:, :m]
