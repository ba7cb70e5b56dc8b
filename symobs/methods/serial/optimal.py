"""The periodic Kalman gains, the LQ feedback, and the start-up rule. All are in floats."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import numpy as np
import scipy
import sympy as sp

from symobs.algebra.domain import Domain, Point, matrix_at
from symobs.algebra.matrices import in_one_field
from symobs.analysis.derivation import say
from symobs.analysis.linear.discretisation import flow
from symobs.analysis.linear.model import LinearModel
from symobs.analysis.linear.noise import as_covariances, required_noise
from symobs.analysis.linear.sampling import SampledModel, group_places, input_matrices
from symobs.analysis.riccati.equation import RiccatiEquation, obstacle
from symobs.analysis.riccati.numbers import Array
from symobs.analysis.riccati.periodic import Stage, periodic_solution
from symobs.errors import DesignError, InputError
from symobs.model.validation import Fault, fault
from symobs.synthesis.linear import Setting, filled

_RANK = 1e-10


def kalman_gains(setting: Setting, model: SampledModel, values: Point) -> tuple[list[Array], list[Array]]:
    """The h_i, and the covariance at the start of each step.

    The noise before a reading is in it and in the next state.
    """
    plant, noise = setting.model, required_noise(setting.model.system)
    if any(noise.N):
        raise fault("noise", "N", "A sample's noise is not correlated with continuous noise. Remove N.")
    if any(matrix.free_symbols - values.keys() for matrix in (noise.on_states, noise.R)):
        raise InputError("The periodic Kalman gains need constant Q and R, with a value for each parameter.")
    places = group_places(plant.system)
    read = plant.C.extract([place for group in places for place in group], list(range(plant.A.rows)))
    data = plant.A, read, noise.on_states, sp.eye(read.rows), sp.zeros(*read.T.shape)
    if (
        why := obstacle(RiccatiEquation.of(Domain(), [filled(sp.ImmutableMatrix(m), values) for m in data], False))
    ) is not None:
        raise setting.refusal("The periodic Riccati equation has no stabilising solution. ", why)
    rests = [length - delay for length, delay in zip(model.lengths, model.delays, strict=True)]
    found, stages = flow(plant, noise.on_states, [*model.lengths, *model.delays, *rests], most_calls=-1), []
    for step, group in enumerate(places):
        whole, early = (matrix_at(found.spreads[step + part * len(places)], {}) for part in (0, 1))
        rest, rows = matrix_at(found.transitions[step + 2 * len(places)], {}), matrix_at(plant.C, values)[group]
        r = matrix_at(noise.R, values)[np.ix_(group, group)] + rows @ early @ rows.T
        stages.append(
            Stage(matrix_at(model.A[step], values), matrix_at(model.c[step], values), whole, r, rest @ early @ rows.T)
        )
    covariances, gains = periodic_solution(stages)
    return [-gain for gain in gains], covariances


def feedback(setting: Setting, model: SampledModel, kind: str, values: Point) -> tuple[list[Array], Array]:
    """The F of u = −F x for each step, and the cost's matrix P at the start of the frame.

    A continuous cost becomes its exact sampled equivalent, with a cross term. A discrete one weighs each step as it is.
    """
    plant, system = setting.model, setting.model.system
    if not system.cost or not system.inputs:
        raise InputError("Feedback needs inputs, and their weights. Add a line such as 'cost states eye(2) inputs 1'.")
    if model.has_offset:
        raise InputError(
            "u = −F x drives the state to zero, but the model has a constant term. Write it in deviations."
        )
    q, r = (filled(system.cost[key], values) for key in ("states", "inputs"))
    if q.free_symbols or r.free_symbols:
        raise InputError("The feedback needs a value for each parameter of the cost.")
    try:
        as_covariances(dict(zip("QRN", in_one_field(Domain(), q, r, sp.zeros(q.rows, r.rows)), strict=True)), True)
    except Fault:
        raise fault(
            "cost",
            None,
            "The weights must be symmetric, those of the states not negative, and those of the inputs positive.",
        ) from None
    size, weights, b = plant.A.rows, sp.ImmutableMatrix(sp.diag(q, r)), input_matrices(plant)[0]
    count = 1 if len(set(model.lengths)) == 1 else len(model.lengths)
    costs = [matrix_at(weights, {})] * count
    if kind == "continuous":
        held = sp.ImmutableMatrix(plant.A.row_join(b).col_join(sp.zeros(r.rows, size + r.rows)).T)
        dual: LinearModel = dataclasses.replace(plant, A=held, C=sp.ImmutableMatrix.eye(held.rows))
        costs = [matrix_at(spread, {}) for spread in flow(dual, weights, model.lengths[:count], most_calls=-1).spreads]
    stages = [
        Stage(
            matrix_at(a, values).T,
            matrix_at(step_b, values).T,
            cost[:size, :size],
            cost[size:, size:],
            cost[:size, size:],
        )
        for a, step_b, cost in zip(model.A, model.B, costs, strict=False)
    ]
    data = plant.A.T, b.T, q, r, sp.zeros(size, r.rows)
    try:
        if (
            obstacle(RiccatiEquation.of(Domain(), [filled(sp.ImmutableMatrix(m), values) for m in data], False))
            is not None
        ):
            raise DesignError("")
        matrices, gains = periodic_solution(stages[::-1])
    except DesignError:
        why = (
            "the inputs, held over each step, must reach each mode that does not decay, "
            "and the cost must weigh each one that neither grows nor decays."
        )
        raise setting.refusal(say("No feedback minimises this cost and stabilises the plant: ", why)) from None
    return [gain.T for gain in gains[::-1]] * (len(model.lengths) // count), matrices[0]


def start_up(a: Sequence[Array], c: Sequence[Array], weight: Array | None) -> list[Array]:
    """For each step of the first frame, the map from the residuals so far to the correction of the next state.

    x̂(0) = P^(−1/2) (β P^(−1/2))⁺ (ζ − γ η) is the state of least cost xᵀ P x that agrees with the readings.
    """
    moved, rows, maps = np.eye(len(a[0])), [], []
    sizes, axes = scipy.linalg.eigh(moved if weight is None else weight)
    root = axes / np.sqrt(np.maximum(sizes, 1e-12 * sizes[-1] or 1))
    for step, reading in zip(a, c, strict=True):
        rows.append(reading @ moved)
        moved = step @ moved
        seen = np.vstack(rows) @ root
        # Independent readings are all met whatever their weights, so their units must not make one look like zero.
        lengths = np.linalg.norm(seen, axis=1).clip(1e-300)
        if np.linalg.matrix_rank(seen / lengths[:, None], tol=_RANK) < len(seen):
            lengths = np.ones(len(seen))
        maps.append(moved @ root @ np.linalg.pinv(seen / lengths[:, None], rcond=_RANK) / lengths)
    return maps
