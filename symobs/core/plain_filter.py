"""The Kalman filter of a model's own noise, with nothing tuned. It serves to smooth, to gate and to fit."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence

import sympy as sp

from symobs.algebra.jacobian import jacobian
from symobs.analysis.derivation import say
from symobs.analysis.linear.model import Matrix, affine
from symobs.analysis.linear.noise import required_noise
from symobs.core.correction import corrected_model, entry_symbols, estimate_symbols
from symobs.core.observer import CovarianceRecursion, Observer, explained
from symobs.model.coercion import decimal
from symobs.model.names import Names
from symobs.model.system import Sampling, System, all_symbols


def tangent_recursion(
    plant: System, w: Matrix, r: Matrix, z: Matrix, start: Matrix
) -> tuple[System, CovarianceRecursion]:
    """The dynamics and the recursion of the filter that takes the Jacobians at its estimate."""
    hats, a, c = estimate_symbols(plant), jacobian(plant.f, plant.states), jacobian(plant.h, plant.states)
    innovation = [y - h.xreplace(hats) for y, h in zip(plant.outputs, plant.h, strict=True)]
    gain = entry_symbols(Names([*all_symbols(plant), *hats.values()]), "L", *c.T.shape)
    matrices = (sp.ImmutableMatrix(matrix).xreplace(hats) for matrix in (a, c, w, r, z, start))
    dynamics = corrected_model(plant, hats, affine(gain, innovation), list(gain))
    return dynamics, CovarianceRecursion(tuple(gain), tuple(innovation), *matrices)


def plain_filter(plant: System, start: Matrix) -> Observer:
    """Its gain varies, from the model's P0 or else from the covariance `start`."""
    noise = required_noise(plant, may_hold_states=True, may_be_exact=True)
    first = start if noise.P0 is None else noise.P0
    dynamics, recursion = tangent_recursion(plant, noise.on_states, noise.R, noise.cross, first)
    return Observer(
        **explained(plant, say("It is the Kalman filter of the tangent at the estimate."), ()),
        method="ekf",
        dynamics=dynamics,
        start=tuple(plant.states),
        gain=sp.ImmutableMatrix(len(plant.states), len(plant.outputs), recursion.gains),
        poles=(),
        recursion=recursion,
    )


def reading_by_reading(observer: Observer, spacings: Sequence[float]) -> Observer:
    """A continuous filter as one that takes each reading by itself, for sensors with these spacings.

    R is an intensity, so a reading has R/spacing.
    """
    plant, recursion = observer.plant, observer.recursion
    assert recursion is not None
    every = Sampling((tuple(plant.outputs),), (sp.S.Zero,), decimal(min(spacings)))
    r = sp.ImmutableMatrix(
        *recursion.R.shape, lambda i, j: recursion.R[i, j] / decimal(math.sqrt(spacings[i] * spacings[j]))
    )
    recursion = dataclasses.replace(recursion, R=r, Z=0 * recursion.Z)
    return dataclasses.replace(observer, plant=dataclasses.replace(plant, sampling=every), recursion=recursion)
