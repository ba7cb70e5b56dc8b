"""The step of an observer that is a difference equation, with a constant gain or as a Kalman filter."""

from __future__ import annotations

import numpy as np

from symobs.compile.arrays import Array
from symobs.compile.native.records import Known, Memory
from symobs.steps.constraints import keep_bounds, keep_lengths
from symobs.steps.covariance import apply_forgetting, cholesky, square, time_update
from symobs.steps.readings import pass_the_gate, take_readings
from symobs.steps.runge_kutta import start_filter


def start(model: Known, observer: Memory) -> None:
    """Fills the memory from the first estimate."""
    model.initial_state(observer.t, observer.estimate, observer.parameters, observer.state)
    if model.is_filter:
        start_filter(model, observer)
        observer.factor[:, :] = observer.covariance
        cholesky(observer.factor, 0, model.n)


def correct(model: Known, observer: Memory, y: Array, u: Array) -> None:
    """Makes the estimate for the time of this sample."""
    if model.is_filter:
        n, m = model.n, model.m
        innovation, a, c, joint = np.zeros(m), np.zeros((n, n)), np.zeros((m, n)), np.zeros((m + n, m + n))
        model.filter_matrices(observer.t, observer.state, y, u, observer.parameters, innovation, a, c, joint)
        take_readings(model, observer, y, innovation, c, joint, observer.state, observer.factor)
        square(model, observer.factor, observer.covariance)
    model.plant_estimate(observer.t, observer.state, y, u, observer.parameters, observer.estimate)


def predict(model: Known, observer: Memory, y: Array, u: Array) -> None:
    """Goes on to the next sample."""
    following = np.zeros(model.size)
    model.rates(observer.t, observer.state, y, u, observer.parameters, following)
    if model.is_filter:
        n, m = model.n, model.m
        innovation, a, c, joint = np.zeros(m), np.zeros((n, n)), np.zeros((m, n)), np.zeros((m + n, m + n))
        model.filter_matrices(observer.t, observer.state, y, u, observer.parameters, innovation, a, c, joint)
        if model.forgets:
            apply_forgetting(model, observer.forgetting, observer.covariance, observer.factor)
        used = np.zeros(m)
        pass_the_gate(model, observer, y, used)
        time_update(model, used, innovation, a, c, joint, following, observer.factor)
        if model.spheres:
            keep_lengths(model, observer, following, observer.factor)
        if model.bounds:
            keep_bounds(model, observer, observer.state, following, 0.0)
    observer.state[:] = following
