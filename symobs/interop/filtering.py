"""A filter whose gain varies, as a plain system. Its state is the estimate, and then the upper triangle of P."""

from __future__ import annotations

import numpy as np

from symobs.algebra.domain import Point
from symobs.compile.arrays import Array
from symobs.compile.native.records import Memory
from symobs.core.observer import Observer
from symobs.steps import discrete, runge_kutta
from symobs.steps.compiled import CompiledStep
from symobs.steps.covariance import cholesky


class Filter:
    """It runs the observer's own kernels. In discrete time the state holds what is known before the sample."""

    def __init__(self, observer: Observer, values: Point) -> None:
        plant, n = observer.plant, len(observer.dynamics.states)
        step = CompiledStep(observer._step(), (n, len(plant.outputs), len(plant.inputs)), plant.time, values)
        self._model, self._memory = step.model, step.started(0.0, np.zeros(n))
        self._is_discrete, self._upper = plant.is_discrete, np.triu_indices(n)
        self.covariance_labels = [f"P[{row},{column}]" for row, column in zip(*self._upper, strict=True)]

    def packed(self, estimate: Array, p: Array) -> Array:
        return np.concatenate([estimate, p[self._upper]])

    @np.errstate(all="ignore")
    def update(self, t: float, state: Array, signals: Array) -> Array:
        (now, y, u), model = self._corrected(t, state, signals), self._model
        if self._is_discrete:
            discrete.predict(model, now, y, u)
            return self.packed(now.state, now.factor @ now.factor.T)
        rates, slope = np.zeros(model.n), np.zeros((model.n, model.n))
        model.rates(t, now.state, y, u, now.parameters, rates)
        runge_kutta.filter_rates(model, now, t, now.state, now.covariance, y, u, rates, slope)
        return self.packed(rates, slope)

    @np.errstate(all="ignore")
    def output(self, t: float, state: Array, signals: Array) -> Array:
        return self._corrected(t, state, signals)[0].estimate

    def _corrected(self, t: float, state: Array, signals: Array) -> tuple[Memory, Array, Array]:
        """A memory with this state and the present sample used, and the outputs and the inputs."""
        model = self._model
        now, (u, y) = model.memory(self._memory.copy()), np.split(signals, [model.p])
        now.t, now.state[:] = t, state[: model.n]
        now.covariance[self._upper] = now.covariance.T[self._upper] = state[model.n :]
        if self._is_discrete:
            now.factor[:] = now.covariance
            cholesky(now.factor, 0, model.n)
        model.correct(model, now, y, u)
        return now, y, u
