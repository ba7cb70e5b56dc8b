"""The Rauch–Tung–Striebel smoother.

The filter runs with a copy of its state that stays at the last row. So each row has the joint distribution of x[k] and
x[k−1], given the readings up to k, whatever the times, the gaps and the form of the filter. Conditioning on x[k] gives

    x[k−1] = offset + G x[k] + an error of the covariance D.

From the last row back, the smoothed estimate is then offset + G x̂[k], and its covariance D + G P[k] Gᵀ.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
import sympy as sp

from symobs.compile.arrays import Array
from symobs.compile.native.maths import product, sqrt
from symobs.compile.native.program import program
from symobs.compile.native.records import Known
from symobs.core.observer import Observer
from symobs.core.running import running
from symobs.model.names import Names
from symobs.model.system import System, all_symbols
from symobs.run.drivers import Readout

# Of a state's variance, what must be left once the states before it are known. Less than this is rounding.
_LEAST_SHARE = 1e-13
_ROWS_AT_ONCE = 1 << 16


def with_copy(observer: Observer) -> Observer:
    """The filter on the state and its copy. Its plant has a copy of each state too, and no constraints of its own."""
    plant, own, (rates, _, recursion) = observer.plant, observer.dynamics, running(observer)
    assert recursion is not None
    size, names = len(plant.states), Names([*all_symbols(plant), *all_symbols(own)])
    copies, own_copies, estimates = (
        [names.one(f"{x}_{word}") for x in plant.states] for word in ("last", "kept", "both")
    )

    def following(states: Sequence[sp.Symbol]) -> list[sp.Expr]:
        return list(states) if plant.is_discrete else [sp.S.Zero] * size

    def wider(matrix: sp.MatrixBase) -> sp.ImmutableMatrix:
        return sp.ImmutableMatrix(matrix.row_join(sp.zeros(matrix.rows, size)))

    limits, states = recursion.constraints, [*own.states, *own_copies]
    doubled = dataclasses.replace(
        recursion,
        gains=(),
        A=wider(recursion.A.col_join(sp.eye(size) * int(plant.is_discrete))),
        C=wider(recursion.C),
        W=wider(wider(recursion.W).T),
        Z=wider(recursion.Z.T).T,
        start=sp.ImmutableMatrix(sp.kronecker_product(sp.ones(2, 2), recursion.start)),
        constraints=limits and limits._replace(normals=wider(limits.normals), spheres=wider(limits.spheres)),
        copies=0 if plant.is_discrete else size,
    )
    shared: dict[str, Any] = {name: getattr(plant, name) for name in ("parameters", "values", "sample_time")}
    fields = {field.name: getattr(observer, field.name) for field in dataclasses.fields(Observer)}
    fields["plant"] = System(
        [*plant.states, *copies],
        [*plant.f, *following(plant.states)],
        plant.h,
        outputs=plant.outputs,
        inputs=plant.inputs,
        sampling=plant.sampling,
        **shared,
    )
    fields["dynamics"] = System(
        states,
        [*rates, *following(own.states)],
        states,
        outputs=[*own.outputs, *estimates],
        inputs=(*plant.inputs, *plant.outputs),
        **shared,
    )
    fields.update(start=(*plant.states, *plant.states), recursion=doubled)
    return Observer(**fields)


class Smoother:
    """Takes the rows of the filter with the copy a part at a time, and keeps three arrays of the plant's own size."""

    def __init__(self, size: int, length: int) -> None:
        self._model, self._count = Known(n=size), 0
        self._x, self._p, self._g = (
            np.zeros((length, size)),
            np.empty((length, size, size)),
            np.empty((length, size, size)),
        )

    def take(self, part: Readout, rows: slice) -> Readout:
        """Returns the rest of the part, which is stored as any filter's."""
        assert part.estimate is not None and part.covariance is not None
        count, forward = rows.stop - rows.start, program(_conditioned, self._model)
        if len(self._x) > _ROWS_AT_ONCE // 16:
            forward.compile_soon()
        if count:
            joint = np.ascontiguousarray(np.moveaxis(part.covariance, -1, 0)).reshape(count, -1)
            forward(np.ascontiguousarray(part.estimate.T), joint, *self._tables(), rows.start)
        self._count = rows.stop
        return part._replace(estimate=None, state=None, covariance=None)

    def _tables(self) -> list[Array]:
        return [table.reshape(len(table), -1) for table in (self._x, self._p, self._g)]

    def result(self) -> tuple[Array, Array]:
        """The smoothed estimates and their covariances, with time as the last axis."""
        backward = program(_smoothed, self._model)
        if self._count > _ROWS_AT_ONCE // 16:
            backward.compile_soon()
        for last in range(self._count - 1, 0, -_ROWS_AT_ONCE):
            backward(*self._tables(), max(0, last - _ROWS_AT_ONCE), last)
        return self._x.T, np.moveaxis(self._p, 0, -1)


def _conditioned(model: Known, states: Array, joints: Array, x: Array, p: Array, g: Array, first: int) -> int:
    """Writes each row's estimate and covariance, and the offset, D and G into the row before."""
    n = model.n
    factor = np.zeros((2 * n, 2 * n))
    for row in range(len(states)):
        k, state, joint = first + row, states[row], joints[row].reshape(2 * n, 2 * n)
        estimate, here = x[k], p[k].reshape(n, n)
        estimate[:n] = state[:n]
        here[:, :] = joint[:n, :n]
        if k > 0:
            gain, rest = g[k - 1].reshape(n, n), p[k - 1].reshape(n, n)
            factor[:, :] = joint
            for j in range(n):
                factor[j:, j] -= product(factor[j:, :j], factor[j, :j])
                root = sqrt(factor[j, j]) if factor[j, j] > _LEAST_SHARE * joint[j, j] else np.inf
                factor[j:, j] /= root
            rest[:, :] = joint[n:, n:] - product(factor[n:, :n], factor[n:, :n].T)
            for j in range(n - 1, -1, -1):
                scale = 1 / factor[j, j] if factor[j, j] > 0 else 0.0
                gain[:, j] = scale * (factor[n:, j] - product(gain[:, j + 1 :], factor[j + 1 : n, j]))
            earlier = x[k - 1]
            earlier[:n] = state[n : 2 * n] - product(gain, state[:n])
    return 0


def _smoothed(model: Known, x: Array, p: Array, g: Array, first: int, last: int) -> int:
    n = model.n
    moved = np.zeros((n, n))
    for k in range(last - 1, first - 1, -1):
        gain, here, later = g[k].reshape(n, n), p[k].reshape(n, n), p[k + 1].reshape(n, n)
        state, following = x[k], x[k + 1]
        state[:n] += product(gain, following[:n])
        moved[:, :] = product(gain, later)
        here[:, :] += product(moved, gain.T)
    return 0
