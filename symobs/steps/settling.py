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
from symobs.steps import discrete
from symobs.steps.covariance import measurement_update
from symobs.steps.step import Field, Formulas, ObserverStep

_EPSILON = float(np.finfo(float).eps)


def with_settling(step: ObserverStep, values: Point) -> ObserverStep:
    """The step with this shortcut if it is that of such a filter, and else the step as it is."""
    if step.correct is not discrete.correct or not step.known["is_filter"] or step.known["has_cross"]:
        return step
    if step.known["has_gate"] or step.known["is_constrained"]:
        return step
    n, m, matrices = step.known["n"], step.known["m"], step.formulas["filter_matrices"]
    if not symbols_in(matrices.entries[m:]) <= values.keys():
        return step
    innovation = Formulas.of("innovation", "", matrices.arguments, out=list(matrices.entries[:m]))
    fields = (*step.fields, Field("is_settled", kind="integer"), Field("gain", (n, m)), Field("earlier_factor", (n, n)))
    formulas = {**step.formulas, "innovation": innovation}
    return dataclasses.replace(step, correct=correct, predict=predict, fields=fields, formulas=formulas)


def correct(model: Known, observer: Memory, y: Array, u: Array) -> None:
    n = model.n
    if not observer.is_settled or _has_gap(y):
        observer.is_settled = 0
        observer.earlier_factor[:, :] = observer.factor
        discrete.correct(model, observer, y, u)
        return
    model.innovation(observer.t, observer.state, y, u, observer.parameters, observer.innovation)
    observer.state[:n] += product(observer.gain, observer.innovation)
    model.plant_estimate(observer.t, observer.state, y, u, observer.parameters, observer.estimate)


def predict(model: Known, observer: Memory, y: Array, u: Array) -> None:
    if observer.is_settled:
        model.rates(observer.t, observer.state, y, u, observer.parameters, observer.state)
        return
    discrete.predict(model, observer, y, u)
    if not _has_gap(y) and _is_same(observer.earlier_factor, observer.factor):
        _keep_gain(model, observer, y, u)


def _has_gap(y: Array) -> bool:
    total = 0.0
    for k in range(len(y)):
        total += y[k]
    return isnan(total)


def _is_same(before: Array, after: Array) -> bool:
    for i in range(len(after)):
        size = change = 0.0
        for j in range(i + 1):
            size, change = size + abs(after[i, j]), change + abs(after[i, j] - before[i, j])
        if not change <= 2 * _EPSILON * size:
            return False
    return True


def _keep_gain(model: Known, observer: Memory, y: Array, u: Array) -> None:
    """Each column of the gain is what an innovation of 1 in that output does to the state."""
    n, m = model.n, model.m
    innovation, a, c, joint = np.zeros(m), np.zeros((n, n)), np.zeros((m, n)), np.zeros((m + n, m + n))
    seen, factor, column = np.zeros((m, n)), np.zeros((n, n)), np.zeros(n)
    for k in range(m):
        model.filter_matrices(observer.t, observer.state, y, u, observer.parameters, innovation, a, c, joint)
        innovation[:] = 0.0
        innovation[k] = 1.0
        column[:] = 0.0
        factor[:, :] = observer.factor
        seen[:, :] = product(c, factor)
        measurement_update(model, y, innovation, seen, joint, column, factor)
        observer.gain[:, k] = column
    observer.is_settled = 1
