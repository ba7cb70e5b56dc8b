"""The weights W, R and P0 of the form's Riccati equation: the model's noise where it has any, and else by size."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import sympy as sp

from symobs.algebra.domain import matrix_at, restrictions
from symobs.algebra.jacobian import jacobian
from symobs.analysis.linear.model import Matrix
from symobs.analysis.linear.noise import required_noise
from symobs.compile.arrays import Array
from symobs.methods.state_affine.form import AffineForm
from symobs.model.coercion import decimal
from symobs.model.functions import substitute
from symobs.model.names import listed
from symobs.model.system import System
from symobs.run.duration import cycle_time
from symobs.run.start import starting_point
from symobs.synthesis.filter import diagonal_text, round_diagonal
from symobs.synthesis.own_run import OwnRun

# Of the squared size of a state or an output, its default variance in one time constant.
_PROCESS_SHARE, _SENSOR_SHARE = 1e-5, 1e-4


class Weights(NamedTuple):
    """In the form's coordinates: `W` on the states, `R` on the readings, their cross term `Z`, and the first `P0`.

    `sizes` are those of the coordinates on the model's own run.
    """

    W: Matrix
    R: Matrix
    Z: Matrix
    P0: Matrix
    sizes: Array
    notes: list[str]


def on_the_run(system: System, form: AffineForm, run: OwnRun, matrix: Matrix) -> Array:
    """The matrix at each time of the plant's own run, with time as the first axis."""
    true = dict(zip((*system.outputs, *form.coordinates), (*system.h, *form.transformation), strict=True))
    return run.values([substitute(entry, true) for entry in matrix]).T.reshape(-1, *matrix.shape)


def weights(system: System, form: AffineForm, run: OwnRun, rate: float) -> Weights:
    """The defaults trust the first estimate little, and leave the filter's later speed to the `rate`."""
    first = np.nan_to_num(np.abs(matrix_at(sp.Matrix(form.transformation), starting_point(system))[:, 0]), posinf=0)
    sizes, period = np.maximum(run.sizes(form.transformation), first), cycle_time(system)
    period = period if period is None or period > 0 else 1.0
    seen = np.nan_to_num(on_the_run(system, form, run, form.C)[: run.times(run.usual).size], posinf=0, neginf=0)
    spread = np.mean(seen**2 @ sizes**2, axis=0) if seen.size else np.ones(form.C.rows)
    found = {
        "Q": round_diagonal(_PROCESS_SHARE * rate * (period if system.is_discrete and period else 1) * sizes**2),
        "R": round_diagonal(_SENSOR_SHARE * np.where(spread > 0, spread, 1) / (1 if period else rate)),
        "P0": round_diagonal(sizes**2),
    }
    given, notes = _given(system, form, found["P0"])
    if missing := [key for key in found if key not in given]:
        values = listed(f"{key} = {diagonal_text(found[key])}" for key in missing)
        notes.append(f"The model has no {listed(missing, 'or')}, so the weights follow the states' sizes: {values}.")
    found |= given
    cross = found.get("N", sp.ImmutableMatrix.zeros(*form.C.T.shape))
    return Weights(found["Q"], found["R"], cross, found["P0"], sizes, notes)


def _given(system: System, form: AffineForm, usual_start: Matrix) -> tuple[dict[str, Matrix], list[str]]:
    """The model's matrices, carried to the form's coordinates and readings by their Jacobians."""
    keys, notes = system.noise.keys() & {"Q", "R", "P0", "N"}, []
    if not keys:
        return {}, []
    channels = system.noise["G"].cols if "G" in system.noise else len(system.states)
    stand_ins = {"Q": sp.ImmutableMatrix.eye(channels), "R": sp.ImmutableMatrix.eye(len(system.outputs))}
    noise = required_noise(dataclasses.replace(system, noise={**stand_ins, **system.noise}), may_hold_states=True)
    moving, reading = jacobian(form.transformation, system.states), _reading_slopes(system, form)
    found = {"Q": moving * noise.on_states * moving.T, "R": reading * noise.R * reading.T}
    if "N" in keys and {"Q", "R"} <= keys and cycle_time(system) is None:
        found["N"] = moving * noise.cross * reading.T
    elif "N" in keys:
        notes.append("This observer does not use N.")
    if noise.P0 is not None:
        places = [system.states.index(z) if z in system.states else None for z in form.transformation]
        found["P0"] = _with_added(noise.P0, places, usual_start)
    if "R" in keys and reading != sp.eye(reading.rows):
        notes.append("R is carried over to the changed outputs by their slopes.")
    return {key: _in_coordinates(system, form, matrix) for key, matrix in found.items() if key in keys}, notes


def _reading_slopes(system: System, form: AffineForm) -> Matrix:
    """How the residuals move with the sensors. Where that depends on the state, it is taken at the initial one."""
    start = matrix_at(sp.Matrix(form.transformation), starting_point(system))[:, 0]
    typical = {
        z: decimal(float(f"{value:.3g}")) or sp.S.One
        for z, value in zip(form.coordinates, np.nan_to_num(start, posinf=0, neginf=0), strict=True)
    }
    return jacobian(list(form.readings - form.C * sp.Matrix(form.coordinates)), system.outputs).xreplace(typical)


def _with_added(given: Matrix, places: Sequence[int | None], usual: Matrix) -> Matrix:
    """P0 for the states among the coordinates. The others get the usual variance, so that P0 stays regular."""

    def entry(i: int, j: int) -> sp.Expr:
        return usual[i, j] if places[i] is None or places[j] is None else given[places[i], places[j]]

    return sp.ImmutableMatrix(*usual.shape, entry)


def _in_coordinates(system: System, form: AffineForm, matrix: sp.MatrixBase) -> Matrix:
    """A weight that depends on the state takes it from the estimate, or from the start where that may have no value."""
    named = sp.ImmutableMatrix(matrix).xreplace(dict(zip(form.transformation, form.coordinates, strict=True)))
    estimated = named.applyfunc(lambda entry: substitute(entry, dict(zip(system.states, form.inverse, strict=True))))
    if not any(relation.has(*form.coordinates) for relation in restrictions(estimated)):
        return estimated
    start = {x: value for x, value in starting_point(system).items() if x in system.states}
    return sp.ImmutableMatrix(matrix).applyfunc(lambda entry: substitute(entry, start))
