"""The step of an observer that is a differential equation: equal steps of the classical Runge–Kutta method."""

from __future__ import annotations

import math

import numpy as np

from symobs.compile.arrays import Array
from symobs.compile.native.maths import ByPrecision, ceil, floor, isfinite, power, product
from symobs.compile.native.records import Known, Memory
from symobs.steps.carrying import add_to_state
from symobs.steps.constraints import keep_constraints
from symobs.steps.covariance import add_forgetting, add_riccati, keep_positive, whiten
from symobs.steps.readings import renew_copy

# The share of the fastest time constant that one step takes unless it is told otherwise.
STEP_SHARE = 0.1
# A large covariance makes a filter fast for a while. A step is then halved until h |tr(L C)| is this small.
_FILTER_SHARE, _MOST_TRIES = 0.05, 100_000.0
COUNT_SLACK, _RELATIVE_SHIFT = ByPrecision(1e-9, 1e-4), ByPrecision(1e-6, 1e-2)


def start(model: Known, observer: Memory) -> None:
    """Fills the memory from the first estimate."""
    model.initial_state(observer.t, observer.estimate, observer.parameters, observer.state)
    if model.is_single:
        observer.carry[:] = 0.0
    prepare(model, observer)
    if model.is_filter:
        model.initial_covariance(observer.parameters, observer.covariance)
        if model.is_constrained:
            keep_constraints(model, observer, observer.state, observer.covariance)


def prepare(model: Known, observer: Memory) -> None:
    """Renews what depends on the parameters."""
    if model.has_angles:
        model.signal_periods(observer.parameters, observer.periods)
    if model.has_constants:
        model.work_out_constants(model, observer)
    if model.is_exact:
        observer.interval = 0.0
    if model.is_filter and model.forgets:
        model.initial_forgetting(observer.parameters, observer.forgetting)
    if model.is_filter and model.is_constrained:
        model.constraint_tables(observer.parameters, observer)


def filter_rates(
    model: Known, observer: Memory, t: float, state: Array, p: Array, y: Array, u: Array, rates: Array, slope: Array
) -> float:
    """Adds the correction to the rates, and writes dP/dt. Returns the correction's speed |tr(L C)|."""
    n, m = model.n, model.m
    innovation, a, c, joint = np.zeros(m), np.zeros((n, n)), np.zeros((m, n)), np.zeros((m + n, m + n))
    seen = np.zeros((m, n + 1))
    model.filter_matrices(t, state, y, u, observer.parameters, innovation, a, c, joint)
    add_riccati(model, y, innovation, a, c, joint, p, seen, rates, slope)
    if model.forgets:
        add_forgetting(model, observer.forgetting, p, slope)
    whiten(model, y, joint, c)
    trace = 0.0
    for k in range(m):
        trace += product(seen[k, :n], c[k, :])
    return abs(trace)


def whole_turns(change: float, period: float) -> float:
    """By how much an angle's change exceeds the short way round. The period 0 marks a signal that is no angle."""
    if period > 0:
        return period * floor(change / period + 0.5)
    return 0.0


def runge_kutta(
    model: Known, observer: Memory, since: float, h: float, dt: float, y: Array, u: Array, y_next: Array, u_next: Array
) -> bool:
    """One step of length h, from the time `since` after t. A step that is too long for a filter is not taken."""
    n, size = model.n, model.size
    y_now, u_now = np.zeros(model.m), np.zeros(model.p)
    state, slope, change = np.zeros(size), np.zeros(size), np.zeros(size)
    if model.is_filter:
        p, p_slope, p_change = np.zeros((n, n)), np.zeros((n, n)), np.zeros((n, n))
    for stage in range(4):
        ahead, weight = h / 2, h / 3
        if stage == 0:
            ahead, weight = 0.0, h / 6
        if stage == 3:
            ahead, weight = h, h / 6
        t, share = observer.t + (since + ahead), (since + ahead) / dt
        y_now[:] = y + share * (y_next - y)
        u_now[:] = u + share * (u_next - u)
        if model.has_angles:
            for k in range(model.m):
                of_output = whole_turns(y_next[k] - y[k], observer.periods[k])
                y_now[k] -= share * of_output
            for k in range(model.p):
                of_input = whole_turns(u_next[k] - u[k], observer.periods[model.m + k])
                u_now[k] -= share * of_input
        state[:] = observer.state + ahead * slope
        model.rates(t, state, y_now, u_now, observer.parameters, slope)
        if model.is_filter:
            p[:, :] = observer.covariance + ahead * p_slope
            speed = filter_rates(model, observer, t, state, p, y_now, u_now, slope, p_slope)
            # A speed that is NaN passes, since no shorter step would mend that.
            if h * speed > _FILTER_SHARE:
                return False
            p_change[:, :] += weight * p_slope
        change[:] += weight * slope
    add_to_state(model, observer, change)
    if model.is_filter:
        observer.covariance[:, :] += p_change
        if model.is_constrained:
            keep_constraints(model, observer, observer.state, observer.covariance)
    return True


def predict(model: Known, observer: Memory, dt: float, y: Array, u: Array, y_next: Array, u_next: Array) -> None:
    """Advances by dt in equal steps of at most max_step. The signals move along straight lines."""
    count = max(1.0, ceil(dt / observer.max_step - COUNT_SLACK))
    done = 0.0
    if model.is_filter and model.copies:
        renew_copy(model, observer.state, observer.covariance)
    if model.is_filter:
        # A large covariance makes the filter fast for a while, and then a step is halved.
        share, tries = 1.0, 0.0
        while dt > 0 and done < count:
            share, tries = min(share, count - done), tries + 1
            is_taken = runge_kutta(model, observer, done * dt / count, share * dt / count, dt, y, u, y_next, u_next)
            if is_taken:
                done += share
                share = min(1.0, 2 * share)
            else:
                share /= 2
            if share == 0 or tries > count + _MOST_TRIES:
                observer.state[:] = math.nan
                return
    else:
        while dt > 0 and done < count:
            runge_kutta(model, observer, done * dt / count, dt / count, dt, y, u, y_next, u_next)
            done += 1
    if model.is_filter:
        keep_positive(model, observer.covariance)


def correct(model: Known, observer: Memory, y: Array, u: Array) -> None:
    """Makes the estimate for the present time."""
    model.plant_estimate(observer.t, observer.state, y, u, observer.parameters, observer.estimate)


def fit_max_step(model: Known, observer: Memory) -> None:
    """Shortens max_step to suit the fastest mode. The 256th root of the norm of A^256 bounds that mode closely."""
    size = model.size
    y, u, state, here, there = np.zeros(model.m), np.zeros(model.p), np.zeros(size), np.zeros(size), np.zeros(size)
    a, squared = np.zeros((size, size)), np.zeros((size, size))
    y[:] = 1.0
    u[:] = 1.0
    model.rates(observer.t, observer.state, y, u, observer.parameters, here)
    for j in range(size):
        state[:] = observer.state
        shift = _RELATIVE_SHIFT * (1 + abs(state[j]))
        state[j] += shift
        model.rates(observer.t, state, y, u, observer.parameters, there)
        a[:, j] = (there - here) / shift

    speed, exponent = 1.0, 1.0
    if model.is_filter:
        # A covariance has the sums of two modes as its own.
        speed *= 2
    while exponent <= 256:
        norm = 0.0
        for i in range(size):
            for j in range(size):
                if not isfinite(a[i, j]):
                    a[i, j] = 0.0
                norm += abs(a[i, j])
        if norm == 0:
            return
        speed *= power(norm, 1 / exponent)
        a[:, :] /= norm
        squared[:, :] = product(a, a)
        a[:, :] = squared
        exponent *= 2
    observer.max_step = min(observer.max_step, STEP_SHARE / speed)
