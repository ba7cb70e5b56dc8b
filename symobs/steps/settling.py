"""The library's shortcut for a discrete filter with constant matrices: a gain that has come to rest is kept.

Generated code does not take it, since its user may change the parameters or the covariance between two steps.
"""

from __future__ import annotations

import dataclasses

import numpy as np

from symobs.algebra.domain import Point
from symobs.compile.arrays import Array
from symobs.compile.native.maths import isnan, product
from symobs.compile.native.records import Known, Memory
from symobs.model.validation import symbols_in
from symobs.steps import filtering
from symobs.steps.step import Field, Formulas, ObserverStep

_EPSILON = float(np.finfo(float).eps)


def with_settling(step: ObserverStep, values: Point) -> ObserverStep:
    """The step with this shortcut if it is that of such a filter, and else the step as it is."""
    if step.predict is not filtering.predict or any(
        step.known[key] for key in ("has_cross", "has_gate", "is_constrained")
    ):
        return step
    n, m, matrices = step.known["n"], step.known["m"], step.formulas["filter_matrices"]
    if not symbols_in(matrices.entries[m:]) <= values.keys():
        return step
    innovation = Formulas.of("innovation", "", matrices.arguments, out=list(matrices.entries[:m]))
    fields = (*step.fields, Field("is_settled", kind="integer"), Field("gain", (n, m)), Field("earlier", (n, n)))
    return dataclasses.replace(
        step,
        correct=correct,
        predict=predict,
        fields=fields,
        formulas={**step.formulas, "innovation": innovation},
        known={**step.known, "correct_by_gain": correct_by_gain, "predict_state": predict_state},
        unrollable=(*step.unrollable, "correct_by_gain", "predict_state"),
    )


def correct(model: Known, observer: Memory, y: Array, u: Array) -> None:
    if observer.is_settled and not _has_gap(y):
        model.correct_by_gain(model, observer, y, u)
        return
    observer.is_settled = 0
    observer.earlier[:, :] = observer.triangle
    filtering.correct(model, observer, y, u)


def correct_by_gain(model: Known, observer: Memory, y: Array, u: Array) -> None:
    """The estimate by the gain that has settled."""
    model.innovation(observer.t, observer.state, y, u, observer.parameters, observer.innovation)
    observer.state[:] += product(observer.gain, observer.innovation)
    model.plant_estimate(observer.t, observer.state, y, u, observer.parameters, observer.estimate)


def predict(model: Known, observer: Memory, y: Array, u: Array) -> None:
    if observer.is_settled:
        model.predict_state(model, observer, y, u)
        return
    filtering.predict(model, observer, y, u)
    if not _has_gap(y) and _is_same(observer.earlier, observer.triangle):
        _keep_gain(model, observer, y, u)


def predict_state(model: Known, observer: Memory, y: Array, u: Array) -> None:
    """The next state alone."""
    model.rates(observer.t, observer.state, y, u, observer.parameters, observer.state)


def _has_gap(y: Array) -> bool:
    total = 0.0
    for k in range(len(y)):
        total += y[k]
    return isnan(total)


def _is_same(before: Array, after: Array) -> bool:
    """Whether the two factors differ by rounding alone, in each row of the square root U √D."""
    for i in range(len(after)):
        size, change = after[i, i], 0.0
        for j in range(i + 1, len(after)):
            size += after[j, j] * after[i, j] * after[i, j]
            change += after[j, j] * (after[i, j] - before[i, j]) * (after[i, j] - before[i, j])
        if not (change <= 16 * _EPSILON * _EPSILON * size and abs(after[i, i] - before[i, i]) <= 4 * _EPSILON * size):
            return False
    return True


def _keep_gain(model: Known, observer: Memory, y: Array, u: Array) -> None:
    """Each column of the gain is what an innovation of 1 in that output does to the state."""
    n, m = model.n, model.m
    innovation, a, c, joint = np.zeros(m), np.zeros((n, n)), np.zeros((m, n)), np.zeros((m + n, m + n))
    taken, row, gain, factor, shift = np.zeros(m), np.zeros(n), np.zeros(n), np.zeros((n, n)), np.zeros(n)
    for column in range(m):
        model.filter_matrices(observer.t, observer.state, y, u, observer.parameters, innovation, a, c, joint)
        innovation[:] = 0.0
        innovation[column] = 1.0
        shift[:] = 0.0
        factor[:, :] = observer.triangle
        filtering.separate(model, y, innovation, c, joint, taken)
        for k in range(m):
            row[:] = c[k, :]
            model.absorb(model, factor, row, joint[k, k], 1.0, gain)
            error = innovation[k] - product(row, shift)
            shift[:] += error * gain
        observer.gain[:, column] = shift
    observer.is_settled = 1
