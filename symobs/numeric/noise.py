"""Seeded noise with the model's covariances."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy as sp

from symobs.algebra.domain import Point
from symobs.analysis.linear.model import affine
from symobs.analysis.linear.noise import noise_of
from symobs.errors import InputError
from symobs.model.system import System
from symobs.model.validation import fault
from symobs.numeric.functions import Array, NumericFunction

KINDS = {True: "QR", "both": "QR", "process": "Q", "measurement": "R"}


@dataclass(frozen=True)
class NoiseRequest:
    """`matrices` names those of the model's that act."""

    matrices: str
    seed: int
    step: float | None

    @staticmethod
    def of(noise: Any, seed: Any, step: Any) -> NoiseRequest | None:
        noise = (seed is not None or step is not None) if noise is None else noise
        if not isinstance(noise, bool | np.bool_ | str) or (noise and noise not in KINDS):
            raise InputError(
                f"The noise is True, False, 'process' or 'measurement', not {noise!r}. Q and R set its size."
            )
        if seed is not None and not (isinstance(seed, numbers.Integral) and int(seed) >= 0):
            raise InputError(f"The seed is a whole number from 0 on, not {seed!r}.")
        if step is not None and not (isinstance(step, numbers.Real) and 0 < float(step) < math.inf):
            raise InputError(f"The noise step must be a positive time, not {step!r}.")
        return NoiseRequest(KINDS[noise], int(seed or 0), None if step is None else float(step)) if noise else None


class NoiseSource:
    """`symbols` stand for w and then v. `on_states` is G w, and `on_outputs` is v."""

    def __init__(self, plant: System, request: NoiseRequest) -> None:
        acting = [key for key in request.matrices if key in plant.noise]
        if not acting:
            wanted = " or ".join(request.matrices)
            raise InputError(
                f"The model has no {wanted}, so there is no noise to add. Give it, as in '{wanted[-1]} = 0.01'."
            )
        for key in (key for key in "QRN" if key in plant.noise and plant.noise[key].has(*plant.states)):
            raise fault("noise", key, f"{key} depends on the states, and cannot be drawn beforehand. Move that into G.")
        noise = noise_of(plant)
        q, r = (matrix if key in acting else matrix * 0 for key, matrix in (("Q", noise.Q), ("R", noise.R)))
        cross = noise.N if len(acting) == 2 else noise.N * 0
        self.request, self.conditions = request, noise.conditions
        self.joint = q.row_join(cross).col_join(cross.T.row_join(r))
        self.symbols = [sp.Dummy("noise") for _ in range(self.joint.rows)]
        self.on_states, self.on_outputs = affine(noise.G, self.symbols[: q.rows]), self.symbols[q.rows :]

    def sampler(self, times: Array, driven: list[sp.Expr], time: sp.Symbol, values: Point) -> Callable[[Any], Array]:
        """Draws a row for each time, with the covariance there. `driven` is `joint` with the inputs filled in."""
        size, varies = self.joint.rows, any(entry.has(time) for entry in driven)
        moments = times if varies else times[:1]
        covariances = NumericFunction(driven, time, [], values)(moments, np.empty((0, moments.size)))
        factors = square_roots(np.nan_to_num(covariances.T.reshape(-1, size, size), posinf=0, neginf=0))

        def draw(generator: np.random.Generator) -> Array:
            white = generator.standard_normal((times.size, size))
            return np.einsum("kij,kj->ki", factors, white) if varies else white @ factors[0].T

        return draw


def square_roots(covariances: Array) -> Array:
    """S with S Sᵀ = P, for the matrices in the last two axes. It is found among correlations, so units play no part."""
    spreads = np.sqrt(np.maximum(np.diagonal(covariances, axis1=-2, axis2=-1), 0))[..., None]
    scales = np.where(spreads > 0, spreads, 1)
    sizes, axes = np.linalg.eigh(covariances / scales / np.swapaxes(scales, -1, -2))
    sizes = np.where(sizes > 1e-15 * sizes.shape[-1], sizes, 0)
    return spreads * (axes * np.sqrt(sizes)[..., None, :]) @ np.swapaxes(axes, -1, -2)


def deviations(covariances: Array) -> Array:
    """One row a state, from covariances with time as their last axis."""
    return np.sqrt(np.maximum(np.einsum("iik->ik", covariances), 0))
