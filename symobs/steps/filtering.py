"""The step of a Kalman filter that takes its readings one time after another, on a discrete or a sampled model.

`model` has the kernels `keep`, `show`, `expect`, `absorb` and `spread` of `factored` or of `plain`. Those here that
are called through `model` have no branch on the data, so that they can be written out for a model that is small enough.
"""

from __future__ import annotations

import math

import numpy as np

from symobs.compile.arrays import Array
from symobs.compile.native.maths import ByPrecision, if_missing, isnan, outer, product, sqrt
from symobs.compile.native.records import Known, Memory
from symobs.steps.carrying import add_to_state, take_next_state
from symobs.steps.constraints import keep_bounds
from symobs.steps.covariance import forgetting_share, square
from symobs.steps.factored import LEAST_VARIANCE, ROUNDING, factorise, show, write_root
from symobs.steps.readings import pass_the_gate
from symobs.steps.runge_kutta import start as start_any

# How far a given covariance may be from what its factors give, as a share of the two deviations.
_MISMATCH = ByPrecision(1e-9, 1e-4)


def start(model: Known, observer: Memory) -> None:
    """Fills the memory from the first estimate."""
    start_any(model, observer)
    take_covariance(model, observer)
    observer.innovation[:] = math.nan
    if model.tells_covariance:
        observer.innovation_covariance[:, :] = 0.0
    else:
        observer.innovation_variance[:] = 0.0
    if model.has_gate:
        observer.misses[:] = 0.0
    if model.has_cross:
        observer.readings[:] = math.nan


def take_covariance(model: Known, observer: Memory) -> None:
    """Goes on from the covariance that is in the memory."""
    model.keep(model, observer.covariance, observer.triangle)
    if model.follows_covariance:
        observer.shown[:, :] = observer.covariance
    if model.follows_root:
        observer.factor[:, :] = 0.0
        model.show_root(model, observer)


def show_root(model: Known, observer: Memory) -> None:
    """Writes a square root of the covariance into the field factor."""
    write_root(model, observer.triangle, observer.factor)
    for i in range(model.n):
        observer.shown[i, i:] = observer.factor[i, i:]


def compare_root(model: Known, observer: Memory) -> None:
    """Adds up how far the field factor is from what was written there."""
    total = 0.0
    for i in range(model.n):
        for j in range(i):
            total += abs(observer.factor[i, j])
        for j in range(i, model.n):
            total += abs(observer.factor[i, j] - observer.shown[i, j])
    observer.drift[0] = total


def follow_root(model: Known, observer: Memory) -> None:
    """A caller may have written another square root to the field factor."""
    model.compare_root(model, observer)
    if observer.drift[0] != 0:
        square(model, observer.factor, observer.covariance)
        take_covariance(model, observer)


def set_covariance(model: Known, observer: Memory, given: Array) -> bool:
    """Goes on from the given matrix, if that is a covariance. Then its factors give it back."""
    n = model.n
    factors, whole = np.zeros((n, n)), np.zeros((n, n))
    factors[:, :] = given
    factorise(model, factors)
    show(model, factors, whole)
    for i in range(n):
        for j in range(n):
            if not abs(whole[i, j] - given[i, j]) <= _MISMATCH * sqrt(abs(given[i, i])) * sqrt(abs(given[j, j])):
                return False
    observer.covariance[:, :] = (given + given.T) / 2
    if model.has_factor:
        take_covariance(model, observer)
    return True


def is_any_read(model: Known, y: Array) -> bool:
    k = 0
    while k < model.m and isnan(y[k]):
        k += 1
    return k < model.m


def correct(model: Known, observer: Memory, y: Array, u: Array) -> None:
    """Takes the readings, and makes the estimate for their time."""
    has_reading = is_any_read(model, y)
    if model.follows_root:
        follow_root(model, observer)
    if model.tells_covariance:
        model.assess(model, observer, y, u)
    if has_reading:
        take_readings(model, observer, y, u)
    else:
        observer.innovation[:] = math.nan
    model.report(model, observer, y, u)


def take_readings(model: Known, observer: Memory, y: Array, u: Array) -> None:
    if model.bounds:
        before = np.zeros(model.n)
        before[:] = observer.state
    if model.has_gate:
        used, variances = np.zeros(model.m), np.zeros(model.m)
        if model.tells_covariance:
            for k in range(model.m):
                variances[k] = observer.innovation_covariance[k, k]
        else:
            model.assess(model, observer, y, u)
            variances[:] = observer.innovation_variance
        pass_the_gate(model, observer, y, variances, used)
        model.measure(model, observer, used, u)
    else:
        model.measure(model, observer, y, u)
    if model.spheres:
        model.keep_on_spheres(model, observer)
    if model.bounds:
        keep_bounds(model, observer, before, observer.state, 1.0)


def tell(model: Known, observer: Memory, innovation: Array, c: Array, joint: Array) -> None:
    """Writes the innovations, and what the filter expects of them."""
    m = model.m
    expected = np.zeros((m, m))
    expected[:, :] = joint[:m, :m]
    model.expect(model, observer.triangle, c, expected)
    observer.innovation[:] = innovation
    for k in range(m):
        if model.tells_covariance:
            observer.innovation_covariance[k, k:] = expected[k, k:]
            observer.innovation_covariance[k:, k] = expected[k, k:]
        else:
            observer.innovation_variance[k] = expected[k, k]


def assess(model: Known, observer: Memory, y: Array, u: Array) -> None:
    """Writes the innovations and their variances, and changes nothing else."""
    n, m = model.n, model.m
    innovation, a, c, joint = np.zeros(m), np.zeros((n, n)), np.zeros((m, n)), np.zeros((m + n, m + n))
    model.filter_matrices(observer.t, observer.state, y, u, observer.parameters, innovation, a, c, joint)
    tell(model, observer, innovation, c, joint)


def separate(model: Known, y: Array, innovation: Array, c: Array, joint: Array, taken: Array) -> None:
    """Marks the readings that are taken, and mixes them so that their noises are independent."""
    m = model.m
    for k in range(m):
        taken[k] = if_missing(y[k], 0.0, 1.0)
        innovation[k] = if_missing(y[k], 0.0, innovation[k])
    if model.is_correlated:
        for k in range(m):
            joint[k, k + 1 :] *= taken[k]
            joint[:k, k] *= taken[k]
        # As in factorise, no pivot may be rounding alone.
        for k in range(m + model.n):
            joint[k, k] *= 1 + (m + model.n + 2) * ROUNDING
        for k in range(m):
            joint[k, k] = max(joint[k, k], 0.0)
            for i in range(k + 1, m):
                share = joint[k, i] / (joint[k, k] + LEAST_VARIANCE)
                innovation[i] -= share * innovation[k]
                c[i, :] -= share * c[k, :]
                joint[i, i:] -= share * joint[k, i:]


def measure(model: Known, observer: Memory, y: Array, u: Array) -> None:
    """Corrects the state and its covariance by one reading after the other. One that is NaN changes nothing."""
    n, m = model.n, model.m
    innovation, a, c, joint = np.zeros(m), np.zeros((n, n)), np.zeros((m, n)), np.zeros((m + n, m + n))
    taken, row, gain, shift = np.zeros(m), np.zeros(n), np.zeros(n), np.zeros(n)
    model.filter_matrices(observer.t, observer.state, y, u, observer.parameters, innovation, a, c, joint)
    if model.has_cross:
        for k in range(m):
            observer.readings[k] = if_missing(y[k], observer.readings[k], y[k])
    if model.has_lone_reading:
        taken[0] = 1.0
    else:
        if not model.tells_covariance and not model.has_gate:
            tell(model, observer, innovation, c, joint)
        separate(model, y, innovation, c, joint, taken)
    for k in range(m):
        row[:] = c[k, :]
        if model.has_lone_reading and not model.tells_covariance:
            variance = model.absorb(model, observer.triangle, row, joint[k, k], taken[k], gain)
            observer.innovation[k], observer.innovation_variance[k] = innovation[k], variance
        else:
            model.absorb(model, observer.triangle, row, joint[k, k], taken[k], gain)
        error = innovation[k] - product(row, shift)
        shift[:] += error * gain
    add_to_state(model, observer, shift)


def report(model: Known, observer: Memory, y: Array, u: Array) -> None:
    """Writes the estimate and its covariance."""
    model.show(model, observer.triangle, observer.covariance)
    if model.follows_covariance:
        for i in range(model.n):
            observer.shown[i, i:] = observer.covariance[i, i:]
    model.plant_estimate(observer.t, observer.state, y, u, observer.parameters, observer.estimate)


def keep_on_spheres(model: Known, observer: Memory) -> None:
    """Scales each unit vector to length 1, and takes its own direction out of the covariance."""
    n = model.n
    normal, projection, nothing = np.zeros(n), np.zeros((n, n)), np.zeros((n, n))
    for i in range(n):
        projection[i, i] = 1.0
    for k in range(model.spheres):
        for i in range(n):
            normal[i] = observer.spheres[k, i] * observer.state[i]
        length = sqrt(product(normal, normal))
        normal[:] *= 1 / length
        observer.state[:] += (1 - length) * normal
        projection[:, :] -= outer(normal, normal)
    model.spread(model, projection, nothing, observer.triangle)


def keep_constraints(model: Known, observer: Memory) -> None:
    """After a step in time."""
    if model.spheres:
        model.keep_on_spheres(model, observer)
    if model.bounds:
        before = np.zeros(model.n)
        keep_bounds(model, observer, before, observer.state, 0.0)


def predict(model: Known, observer: Memory, y: Array, u: Array) -> None:
    """Goes on to the next sample."""
    model.advance(model, observer, y, u)
    if model.is_constrained:
        keep_constraints(model, observer)
    if model.follows_root:
        model.show_root(model, observer)


def advance(model: Known, observer: Memory, y: Array, u: Array) -> None:
    """The next state, and A P A' + W for the matrices at the corrected estimate."""
    n, m = model.n, model.m
    innovation, a, c, joint = np.zeros(m), np.zeros((n, n)), np.zeros((m, n)), np.zeros((m + n, m + n))
    noise, taken, shares, shift = np.zeros((n, n)), np.zeros(m), np.zeros(n), np.zeros(n)
    if model.has_cross:
        model.filter_matrices(
            observer.t, observer.state, observer.readings, u, observer.parameters, innovation, a, c, joint
        )
    else:
        model.filter_matrices(observer.t, observer.state, y, u, observer.parameters, innovation, a, c, joint)
    take_next_state(model, observer, y, u)
    if model.has_cross:
        # What the sensors show of the process noise is added to the next state, and is no longer noise.
        separate(model, observer.readings, innovation, c, joint, taken)
        for k in range(m):
            shares[:] = joint[k, m:] / (joint[k, k] + LEAST_VARIANCE)
            shift[:] += innovation[k] * shares
            a[:, :] -= outer(shares, c[k, :])
            joint[m:, m:] -= outer(shares, joint[k, m:])
        add_to_state(model, observer, shift)
        observer.readings[:] = math.nan
    noise[:, :] = joint[m:, m:]
    if model.forgets:
        share = forgetting_share(model, observer.forgetting, observer.covariance)
        a[:, :] *= 1 + share * observer.forgetting[0]
    if model.is_factored:
        factorise(model, noise)
    model.spread(model, a, noise, observer.triangle)


def take_sample(model: Known, observer: Memory, y: Array, u: Array) -> None:
    """Takes the readings, makes the estimate for their time, and goes on to the next sample."""
    has_reading = is_any_read(model, y)
    if has_reading:
        if model.follows_root:
            follow_root(model, observer)
        model.measure_and_advance(model, observer, y, u)
    else:
        correct(model, observer, y, u)
        predict(model, observer, y, u)


def measure_and_advance(model: Known, observer: Memory, y: Array, u: Array) -> None:
    """Both halves of a step in one piece, so that the covariance can stay in registers between them."""
    measure(model, observer, y, u)
    report(model, observer, y, u)
    advance(model, observer, y, u)
    if model.follows_root:
        show_root(model, observer)
