"""A sampled filter between its readings. Over each step, P becomes F P F' + Q for the step's own F and Q.

So the covariance keeps its factors. Where the model is linear, F, Q and the state's change are exact.
"""

from __future__ import annotations

import numpy as np

from symobs.compile.arrays import Array
from symobs.compile.native.maths import ByPrecision, ceil, product
from symobs.compile.native.records import Known, Memory
from symobs.steps.carrying import add_to_state
from symobs.steps.covariance import forgetting_share
from symobs.steps.factored import LEAST_VARIANCE, factorise
from symobs.steps.filtering import keep_constraints, take_covariance
from symobs.steps.runge_kutta import COUNT_SLACK, whole_turns

# Steps that differ by less than this share are the same but for rounding.
_SAME_STEP = ByPrecision(1e-10, 5e-7)
# The exact step starts from one so short that h times the model's speed is below this, and doubles it again and again.
_FIRST_REACH, _LAST_ORDER, _MOST_DOUBLINGS = ByPrecision(2.5e-4, 0.03), 7.0, 100.0


def predict(model: Known, observer: Memory, dt: float, y: Array, u: Array, y_next: Array, u_next: Array) -> None:
    """Advances by dt. The inputs move along straight lines."""
    u_change = np.zeros(model.p)
    if model.follows_covariance:
        follow_covariance(model, observer)
    if model.copies:
        model.renew_copy(model, observer)
    u_change[:] = u_next - u
    if model.has_angles:
        for k in range(model.p):
            turns = whole_turns(u_change[k], observer.periods[model.m + k])
            u_change[k] -= turns
    if dt > 0:
        if model.is_exact:
            if abs(dt - observer.interval) > _SAME_STEP * dt:
                discretise(model, observer, dt, y, u)
            model.advance_exactly(model, observer, y, u, u_change)
            if model.is_constrained:
                keep_constraints(model, observer)
        else:
            count, done = 1.0, 0.0
            if dt > observer.max_step:
                count = ceil(dt / observer.max_step - COUNT_SLACK)
            while done < count:
                if model.forgets:
                    model.show(model, observer.triangle, observer.covariance)
                model.advance_by_stages(model, observer, dt, done / count, 1 / count, y, u, u_change)
                if model.is_constrained:
                    keep_constraints(model, observer)
                done += 1


def follow_covariance(model: Known, observer: Memory) -> None:
    """A caller may have written to the covariance since it was shown."""
    is_changed = False
    for i in range(model.n):
        for j in range(i, model.n):
            if observer.covariance[i, j] != observer.shown[i, j]:
                is_changed = True
    if is_changed:
        take_covariance(model, observer)


def renew_copy(model: Known, observer: Memory) -> None:
    """The second half of a smoother's state is a copy of the first, which stays at the time of the last row."""
    n, half = model.n, model.copies
    copying, nothing = np.zeros((n, n)), np.zeros((n, n))
    for i in range(half):
        observer.state[half + i] = observer.state[i]
        copying[i, i], copying[half + i, i] = 1.0, 1.0
    model.spread(model, copying, nothing, observer.triangle)


def add_moved(model: Known, matrix: Array, covariance: Array, total: Array) -> None:
    """Adds matrix * covariance * matrix' to the upper triangle."""
    row = np.zeros(model.n)
    for i in range(model.n):
        row[:] = product(matrix[i, :], covariance)
        total[i, i:] += product(matrix[i:, :], row)


def advance_by_stages(
    model: Known, observer: Memory, dt: float, begun: float, share: float, y: Array, u: Array, u_change: Array
) -> None:
    """A classical Runge-Kutta step for the state and for F, over this share of dt. Q follows by Simpson's rule."""
    n, m = model.n, model.m
    innovation, a, c, joint = np.zeros(m), np.zeros((n, n)), np.zeros((m, n)), np.zeros((m + n, m + n))
    u_now, state, slope, change = np.zeros(model.p), np.zeros(n), np.zeros(n), np.zeros(n)
    turning, turned, whole, half = np.zeros((n, n)), np.zeros((n, n)), np.zeros((n, n)), np.zeros((n, n))
    first_a, first_w, middle_w, noise = np.zeros((n, n)), np.zeros((n, n)), np.zeros((n, n)), np.zeros((n, n))
    h = share * dt
    for stage in range(4):
        part, weight = 0.5, 2.0
        if stage == 0:
            part, weight = 0.0, 1.0
        if stage == 3:
            part, weight = 1.0, 1.0
        t, ahead = observer.t + (begun + part * share) * dt, part * h
        u_now[:] = u + (begun + part * share) * u_change
        state[:] = observer.state + ahead * slope
        model.rates(t, state, y, u_now, observer.parameters, slope)
        model.filter_matrices(t, state, y, u_now, observer.parameters, innovation, a, c, joint)
        if model.forgets:
            fading = forgetting_share(model, observer.forgetting, observer.covariance)
            for i in range(n):
                a[i, i] += fading * observer.forgetting[0] / 2
        turned[:, :] = product(a, turning)
        turning[:, :] = a + ahead * turned
        change[:] += weight * slope
        whole[:, :] += weight * turning
        if stage == 0:
            first_a[:, :], first_w[:, :] = a, joint[m:, m:]
        if stage == 1 or stage == 2:
            middle_w[:, :] += 2 * joint[m:, m:]
    change[:] *= h / 6
    add_to_state(model, observer, change)

    # The transition from the middle of the step to its end lies on the cubic through those from both ends.
    whole[:, :] *= h / 6
    turned[:, :] = product(whole, first_a)
    half[:, :] = whole / 2 + h / 8 * (a - first_a - turned)
    for i in range(n):
        whole[i, i] += 1
        half[i, i] += 1
    noise[:, :] = joint[m:, m:]
    add_moved(model, whole, first_w, noise)
    add_moved(model, half, middle_w, noise)
    noise[:, :] *= h / 6
    if model.is_factored:
        factorise(model, noise)
    model.spread(model, whole, noise, observer.triangle)


def advance_exactly(model: Known, observer: Memory, y: Array, u: Array, u_change: Array) -> None:
    """For x' = f = A x + B u + c, the change of the state is linear in f at both ends of the inputs' line."""
    n = model.n
    u_end, slope, later, change = np.zeros(model.p), np.zeros(n), np.zeros(n), np.zeros(n)
    u_end[:] = u + u_change
    model.rates(observer.t, observer.state, y, u, observer.parameters, slope)
    model.rates(observer.t, observer.state, y, u_end, observer.parameters, later)
    later[:] -= slope
    change[:] = product(observer.by_slope, slope) + product(observer.by_ramp, later)
    add_to_state(model, observer, change)
    model.spread(model, observer.transition, observer.noise, observer.triangle)


def speed_of(model: Known, a: Array, dt: float) -> float:
    """A bound on the spectral radius of I + dt |A|, by the power method. The states' units play no part in it."""
    n = model.n
    sizes, following = np.zeros(n), np.zeros(n)
    sizes[:] = 1.0
    speed, rounds = 1.0, 0.0
    while rounds < 2 * n:
        speed, largest = 1.0, 0.0
        following[:] = sizes
        for i in range(n):
            for j in range(n):
                following[i] += dt * abs(a[i, j]) * sizes[j]
            speed, largest = max(speed, following[i] / sizes[i]), max(largest, following[i])
        sizes[:] = following / largest + LEAST_VARIANCE
        rounds += 1
    return speed


def weigh(model: Known, noise: Array, weight: float, weighted: Array) -> None:
    """Writes weight * W, in the form in which the filter keeps a covariance."""
    weighted[:, :] = weight * noise
    if model.is_factored:
        factorise(model, weighted)


def discretise(model: Known, observer: Memory, dt: float, y: Array, u: Array) -> None:
    """F = exp(A dt), its integrals against a constant and a ramp, and Q. They serve until dt or a parameter changes."""
    n, m = model.n, model.m
    innovation, a, c, joint = np.zeros(m), np.zeros((n, n)), np.zeros((m, n)), np.zeros((m + n, m + n))
    term, added, moved, grown = np.zeros((n, n)), np.zeros((n, n)), np.zeros((n, n)), np.zeros((n, n))
    model.filter_matrices(observer.t, observer.state, y, u, observer.parameters, innovation, a, c, joint)
    speed = speed_of(model, a, dt)
    h, doublings = dt / 2, 1.0
    while speed * h > _FIRST_REACH * dt and doublings < _MOST_DOUBLINGS:
        h, doublings = h / 2, doublings + 1

    for i in range(n):
        term[i, i] = h
    observer.by_slope[:, :] = 0.0
    observer.by_ramp[:, :] = 0.0
    order = 2.0
    while order < _LAST_ORDER:
        observer.by_slope[:, :] += term
        observer.by_ramp[:, :] += term / order
        moved[:, :] = product(a, term, model.a_pattern)
        term[:, :] = h / order * moved
        order += 1
    # F less the identity keeps the digits that F itself would round away.
    grown[:, :] = product(a, observer.by_slope, model.a_pattern)
    write_transition(model, observer, grown)

    # Q over 2 h is Simpson's sum. It is made of covariances alone, so that a singular one cannot turn indefinite.
    term[:, :] = joint[m:, m:]
    weigh(model, term, h / 3, observer.noise)
    weigh(model, term, 4 * h / 3, added)
    model.spread(model, observer.transition, added, observer.noise)
    weigh(model, term, h / 3, added)
    while doublings > 0:
        model.spread(model, observer.transition, added, observer.noise)
        added[:, :] = observer.noise
        moved[:, :] = product(grown, observer.by_ramp)
        observer.by_ramp[:, :] += (moved + observer.by_slope) / 2
        moved[:, :] = product(grown, observer.by_slope)
        observer.by_slope[:, :] += observer.by_slope + moved
        moved[:, :] = product(grown, grown)
        grown[:, :] += grown + moved
        write_transition(model, observer, grown)
        doublings -= 1
    observer.interval = dt


def write_transition(model: Known, observer: Memory, grown: Array) -> None:
    observer.transition[:, :] = grown
    for i in range(model.n):
        observer.transition[i, i] += 1
