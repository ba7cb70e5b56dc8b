"""Seeded noise with the model's covariances."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import sympy as sp

from symobs.algebra.domain import Point
from symobs.analysis.linear.model import affine
from symobs.analysis.linear.noise import noise_of
from symobs.analysis.riccati.periodic import square_roots
from symobs.compile.arrays import Array
from symobs.compile.functions import NumericFunction
from symobs.errors import InputError
from symobs.model.system import System
from symobs.model.validation import fault
from symobs.run.simulation.stimulus import Stimulus


class NoiseSource:
    """`symbols` stand for w and then v. `on_states` is G w, and `on_outputs` is v."""

    def __init__(self, plant: System, request: Stimulus) -> None:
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
        self._colour, self.conditions = request.colour, noise.conditions
        self.joint = q.row_join(cross).col_join(cross.T.row_join(r))
        self.symbols = [sp.Dummy("noise") for _ in range(self.joint.rows)]
        self.on_states, self.on_outputs = affine(noise.G, self.symbols[: q.rows]), self.symbols[q.rows :]

    def sampler(
        self, times: Array, driven: list[sp.Expr], time: sp.Symbol, values: Point
    ) -> Callable[[Any, int], Array]:
        """Draws a row for each run and time. `driven` is `joint` with the inputs filled in."""
        size, varies = self.joint.rows, any(entry.has(time) for entry in driven)
        moments = times if varies else times[:1]
        covariances = NumericFunction(driven, time, [], values)(moments, np.empty((0, moments.size)))
        factors = square_roots(np.nan_to_num(covariances.T.reshape(-1, size, size), posinf=0, neginf=0))

        def draw(generator: np.random.Generator, runs: int) -> Array:
            white = generator.standard_normal((runs, times.size, size))
            rows = np.einsum("kij,rkj->rki", factors, white) if varies else white @ factors[0].T
            if self._colour is not None:
                from scipy.signal import lfilter

                count = len(self.on_outputs)
                first = (
                    generator.standard_normal((runs, 1, size)) @ factors[0, -count:].T / np.sqrt(1 - self._colour**2)
                )
                rows[..., -count:] = lfilter([0, 1], [1, -self._colour], rows[..., -count:], axis=1, zi=first)[0]
            return rows

        return draw
