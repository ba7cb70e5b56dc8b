"""The serial observer's step: z⁺ = A_i z + B_i u + h_i (c_i z + d_i u − y_i), and the rule of the first frame."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import sympy as sp

from symobs.analysis.linear.model import Matrix
from symobs.analysis.linear.sampling import SampledModel, group_places
from symobs.compile.arrays import Array
from symobs.compile.native.maths import ByPrecision, floor, isnan, product
from symobs.compile.native.records import Known, Memory
from symobs.model.coercion import decimal
from symobs.model.geometry import output_periods
from symobs.steps.runge_kutta import whole_turns
from symobs.steps.step import Field, Formulas, ObserverStep, pass_over

_FRAME_SLACK = ByPrecision(1e-9, 1e-5)


def serial_step(
    model: SampledModel,
    gains: Sequence[Matrix],
    feedback: Sequence[Array] | None,
    start_up: Sequence[Array] | None,
    is_single: bool,
) -> ObserverStep:
    plant, groups = model.system, group_places(model.system)
    n, m, p, r = len(plant.states), len(plant.outputs), len(plant.inputs), len(groups)
    picks = [sp.eye(m).extract(group, list(range(m))) for group in groups]
    widened = sp.eye(p + model.has_offset, p + 1)
    tables = {
        "a_table": model.A,
        "b_table": [b * widened for b in model.B],
        "c_table": [pick.T * c for pick, c in zip(picks, model.c, strict=True)],
        "d_table": [pick.T * d * widened for pick, d in zip(picks, model.d, strict=True)],
        "h_table": [gain * pick for pick, gain in zip(picks, gains, strict=True)],
        "is_read": [sp.ones(1, pick.rows) * pick for pick in picks],
        "timing": [sp.Matrix([times]) for times in zip(model.lengths, model.delays, strict=True)],
    }
    fields, periods = [], output_periods(plant)
    if periods:
        tables["periods"] = [sp.Matrix([[periods.get(y, 0) for y in plant.outputs]])]
    if feedback is not None:
        tables["f_table"] = list(map(_exact, feedback))
    if start_up is not None:
        maps = [_exact(item) * sp.diag(*picks[: i + 1]) for i, item in enumerate(start_up)]
        tables["start_table"] = [item.row_join(sp.zeros(n, m * r - item.cols)) for item in maps]
        fields = [Field("is_starting", kind="integer"), Field("open_loop", (n,)), Field("residuals", (m, r))]
    purpose = "The matrices of the steps, one below the other. B and D end with a column for the constant term."
    stacked = Formulas.of("frame_tables", purpose, {}, **{key: sp.Matrix.vstack(*rows) for key, rows in tables.items()})
    return ObserverStep(
        start,
        pass_over,
        predict,
        timing="frames",
        fields=(
            Field("group", (), "the step of the frame that begins at t", "index", is_public=True),
            *(Field(name, shape) for name, shape in stacked.shapes.items()),
            *fields,
            *[Field("carry", (n,), "what rounding has kept from the estimate")] * is_single,
        ),
        formulas={"frame_tables": stacked},
        known={"groups": r, "has_start_up": start_up is not None, "has_angles": bool(periods), "is_single": is_single},
        may_miss=True,
        prepare=prepare,
        control=None if feedback is None else write_feedback,
        remark="z+ = A_i z + B_i u + h_i (c_i z + d_i u - y_i) at step i of each frame. frame_tables has the matrices.",
    )


def _exact(matrix: Array) -> sp.Matrix:
    return sp.Matrix(*matrix.shape, [decimal(float(entry)) for entry in matrix.flat])


def prepare(model: Known, observer: Memory) -> None:
    """Renews what depends on the parameters."""
    model.frame_tables(observer.parameters, observer)


def start(model: Known, observer: Memory) -> None:
    """Goes back to the start of the step that holds the time t. A frame begins at t = 0."""
    prepare(model, observer)
    if model.is_single:
        observer.carry[:] = 0.0
    frame = 0.0
    for i in range(model.groups):
        frame += observer.timing[i, 0]
    t = observer.t + _FRAME_SLACK * frame
    observer.t = frame * floor(t / frame)
    observer.group = 0
    while observer.group + 1 < model.groups and observer.t + observer.timing[observer.group, 0] <= t:
        observer.t += observer.timing[observer.group, 0]
        observer.group += 1
    if model.has_start_up:
        observer.is_starting = observer.group == 0
        observer.open_loop[:] = observer.estimate
        observer.residuals[:, :] = 0.0


def predict(model: Known, observer: Memory, y: Array, u: Array) -> None:
    """Takes this step's readings and its input. The estimate is then for the start of the next step."""
    n, m, p = model.n, model.m, model.p
    state, inputs, residual, following = np.zeros(n), np.zeros(p + 1), np.zeros(m), np.zeros(n)
    # The first rows of this step's matrices, in the tables with a row for each state and for each output.
    top, first = observer.group * n, observer.group * m
    inputs[:p] = u
    inputs[p] = 1.0
    state[:] = observer.estimate
    if model.has_start_up:
        # In the first frame the state is the response to the inputs alone. That rule counts on every reading.
        for k in range(m):
            if observer.is_read[observer.group, k] != 0 and isnan(y[k]):
                observer.is_starting = 0
        if observer.is_starting:
            state[:] = observer.open_loop
    for k in range(m):
        if observer.is_read[observer.group, k] != 0 and not isnan(y[k]):
            residual[k] = y[k] - product(observer.c_table[first + k, :], state)
            residual[k] -= product(observer.d_table[first + k, :], inputs)
            if model.has_angles:
                turns = whole_turns(residual[k], observer.periods[0, k])
                residual[k] -= turns

    following[:] = product(observer.a_table[top : top + n, :], state)
    following[:] += product(observer.b_table[top : top + n, :], inputs)
    if model.has_start_up and observer.is_starting:
        observer.open_loop[:] = following
        observer.residuals[:, observer.group] = residual
        for k in range(observer.group + 1):
            following[:] += product(observer.start_table[top : top + n, k * m : (k + 1) * m], observer.residuals[:, k])
        observer.estimate[:] = following
        observer.is_starting = observer.group + 1 < model.groups
    elif model.is_single:
        # The change is worked out by itself, so that what is too small for the estimate can be carried.
        following[:] = product(observer.b_table[top : top + n, :], inputs)
        following[:] -= product(observer.h_table[top : top + n, :], residual)
        for i in range(n):
            others = product(observer.a_table[top + i, :i], state[:i])
            more = product(observer.a_table[top + i, i + 1 :], state[i + 1 :])
            due = following[i] + others + more + (observer.a_table[top + i, i] - 1) * state[i] + observer.carry[i]
            observer.estimate[i] = state[i] + due
            observer.carry[i] = due - (observer.estimate[i] - state[i])
    else:
        observer.estimate[:] = following - product(observer.h_table[top : top + n, :], residual)
    observer.group = (observer.group + 1) % model.groups


def write_feedback(model: Known, observer: Memory, u: Array) -> None:
    """The feedback -F z, to be held over the step that begins now."""
    top = observer.group * model.p
    u[:] = -product(observer.f_table[top : top + model.p, :], observer.estimate)
