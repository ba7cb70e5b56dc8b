"""The filter's equations, and the noise that it assumes where the model gives none."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from symobs.algebra.domain import Point, matrix_at
from symobs.algebra.jacobian import jacobian
from symobs.analysis.derivation import Item, Notation, Step, named, say
from symobs.analysis.linear.model import Matrix
from symobs.analysis.linear.noise import required_noise
from symobs.analysis.model_step import model_step
from symobs.core.observer import CovarianceRecursion, Proof, explained
from symobs.core.plain_filter import tangent_recursion
from symobs.methods.ekf.unknown import with_parameters_as_states
from symobs.model.coercion import decimal
from symobs.model.names import listed
from symobs.model.system import System
from symobs.synthesis.filter import Form, RunningFilter, diagonal_text, round_diagonal

_T = r"^{\mathsf{T}}"
_LARGEST_SHOWN = 12
# Of the squared size of a state or an output, in one time constant or one sample.
_PROCESS_SHARE, _SAMPLE_SHARE, _SENSOR_SHARE, _DRIFT_SHARE = 1e-2, 1e-3, 1e-4, 1e-2


@dataclass(frozen=True, repr=False)
class ExtendedKalmanFilter(RunningFilter):
    """The Kalman filter of the tangent at the estimate. Its convergence is local, and is not proved."""

    @property
    def proof(self) -> Proof:
        return None


@dataclass(frozen=True)
class Sizes:
    """What the default noise is scaled by.

    `point` is where a run starts, with its parameters, time and inputs. `guess` is its first estimate, and `speed` the
    plant's fastest mode there. `boost` multiplies the default Q.
    """

    point: Point
    guess: Point
    speed: float
    boost: float = 1.0


def extended_kalman_filter(
    system: System, sizes: Sizes, unknown: Mapping[sp.Symbol, sp.Expr], drift: float | None, notes: list[str]
) -> ExtendedKalmanFilter:
    """`unknown` has the first guess of each parameter that is to be estimated."""
    form: Form = "discrete" if system.is_discrete else "continuous-discrete" if system.sampling else "continuous"
    chosen = _usual_noise(system, sizes, form)
    noise = required_noise(
        dataclasses.replace(system, noise={**system.noise, **chosen}), may_hold_states=True, may_be_exact=True
    )
    if chosen:
        values = listed(f"{key} = {diagonal_text(matrix)}" for key, matrix in chosen.items())
        notes = [
            *notes,
            f"The model has no {listed(chosen, 'or')}, so the filter is tuned by the states' sizes: {values}.",
        ]
    plant, fill = with_parameters_as_states(system, unknown, sizes.point)
    usual = _DRIFT_SHARE * (0.1 if form == "discrete" else sizes.speed) * ("Q" in chosen)
    spreads = [guess**2 or sp.S.One for guess in unknown.values()]
    walk = decimal(float(f"{usual:.1g}") if drift is None else drift)
    if unknown and walk:
        unit = "each sample" if form == "discrete" else "unit time"
        growth = f"the variance grows by {float(walk):g} of the squared first guess in {unit}"
        notes = [*notes, f"The filter lets {listed(unknown)} drift: {growth}. Set that by --drift."]
    w, start = sp.diag(noise.on_states, *(walk * s for s in spreads)), sp.diag(noise.P0, *(s / 4 for s in spreads))
    cross = noise.cross.col_join(sp.zeros(len(unknown), len(system.h)))

    dynamics, recursion = tangent_recursion(
        plant, *(sp.ImmutableMatrix(m).xreplace(fill) for m in (w, noise.R, cross, start))
    )
    a, c = jacobian(plant.f, plant.states), jacobian(plant.h, plant.states)
    guarantee = say(
        "It converges locally: from a near enough first estimate and under little noise, ",
        "as long as the tangents along the run stay observable.",
    )
    steps = (model_step(plant), _filter_step(form, a, c, recursion))
    return ExtendedKalmanFilter(
        **explained(plant, guarantee, steps, notes),
        method="ekf",
        dynamics=dynamics,
        start=tuple(plant.states),
        gain=sp.ImmutableMatrix(*c.T.shape, recursion.gains),
        poles=(),
        recursion=recursion,
        form=form,
        A=a,
        C=c,
        unknown=tuple(unknown),
    )


def _usual_noise(system: System, sizes: Sizes, form: Form) -> dict[str, Matrix]:
    """The matrices that the model leaves out. They make the filter about ten times as fast as the plant."""
    scales = _scales(system, sizes, form)
    seen = np.nan_to_num(matrix_at(jacobian(system.h, system.states), sizes.point), nan=1.0, posinf=1.0, neginf=1.0)
    outputs = np.where((spread := seen**2 @ scales**2) > 0, spread, 1)
    channels = np.ones(system.noise["G"].cols) if "G" in system.noise else scales**2
    found: dict[str, Any] = {
        "Q": sizes.boost * channels * (_SAMPLE_SHARE if form == "discrete" else _PROCESS_SHARE * sizes.speed),
        "R": outputs * _SENSOR_SHARE / (sizes.speed if form == "continuous" else 1),
        "P0": scales**2 / 4,
    }
    return {key: round_diagonal(entries) for key, entries in found.items() if key not in system.noise}


def _scales(system: System, sizes: Sizes, form: Form) -> NDArray[np.float64]:
    """The states' sizes at the start. One that is zero there has what the others move it by in a time constant."""

    def size(matrix: sp.MatrixBase, point: Point) -> NDArray[np.float64]:
        return np.nan_to_num(np.abs(matrix_at(matrix, point)), posinf=0)

    scales = size(sp.Matrix([[sizes.point[x], sizes.guess[x]] for x in system.states]), {}).max(axis=1)
    push, tangent = size(sp.Matrix(system.f), sizes.point)[:, 0], size(jacobian(system.f, system.states), sizes.point)
    for _ in system.states:
        scales = np.where(scales > 0, scales, (push + tangent @ scales) / (1 if form == "discrete" else sizes.speed))
    return np.where(scales > 0, scales, 1.0)


def _filter_step(form: Form, a: Matrix, c: Matrix, recursion: CovarianceRecursion) -> Step:
    has_cross = any(recursion.Z) and form != "continuous-discrete"
    items: list[Item] = [say(r"The filter takes the Jacobians $A$ of $f$ and $C$ of $h$ at the estimate $\hat x$.")]
    if a.rows <= _LARGEST_SHOWN:
        items += [
            named("A", a),
            named("C", c),
            say("$W$ is the noise on the states, $R$ that on the outputs, and $P_0$ the first covariance:"),
        ]
        given = {"W": recursion.W, "R": recursion.R, "P_0": recursion.start} | ({"Z": recursion.Z} if has_cross else {})
        items += [named(name, matrix) for name, matrix in given.items()]
    reading = {
        "M": f"P C{_T} (C P C{_T} + R)^{{-1}},",
        r"\hat x^+": r"\hat x + M (y - h(\hat x, u)),",
        "P^+": "(I - M C) P.",
    }
    flowing = {r"\dot{\hat x}": r"f(\hat x, u),", r"\dot P": f"A P + P A{_T} + W."}
    stepping = {
        r"\hat x[k+1]": r"f(\hat x^+, u)" + r" + Z R^{-1} (y - h(\hat x^+, u))" * has_cross + ",",
        "P[k+1]": (
            f"(A - Z R^{{-1}} C) P^+ (A - Z R^{{-1}} C){_T} + W - Z R^{{-1}} Z{_T}."
            if has_cross
            else f"A P^+ A{_T} + W."
        ),
    }
    whole = {
        "L": f"(P C{_T} + Z) R^{{-1}}," if has_cross else f"P C{_T} R^{{-1}},",
        r"\dot{\hat x}": r"f(\hat x, u) + L (y - h(\hat x, u)),",
        r"\dot P": f"A P + P A{_T} + W - L R L{_T}.",
    }
    parts = {
        "continuous": [("This is the Kalman-Bucy filter of that tangent:", whole)],
        "discrete": [
            ("Each sample corrects the prediction:", reading),
            (r"With the Jacobians at $\hat x^+$, the next is", stepping),
        ],
        "continuous-discrete": [
            ("Between the readings it follows the model:", flowing),
            ("The outputs that are read correct it:", reading),
        ],
    }
    for lead, formulas in parts[form]:
        items += [say(lead), *(named(left, Notation(right)) for left, right in formulas.items())]
    return Step(f"The extended Kalman filter, {form}", tuple(items))
