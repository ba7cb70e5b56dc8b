"""What drives a run besides its signals: noise, and pseudo-random binary inputs."""

from __future__ import annotations

import math
import numbers
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from symobs.compile.arrays import Array
from symobs.errors import InputError
from symobs.model.coercion import as_sequence, select
from symobs.model.system import System

_KINDS = {True: "QR", "both": "QR", "process": "Q", "measurement": "R"}
_BITS = 17


@dataclass(frozen=True)
class Stimulus:
    """`matrices` names the model's noises that act. `prbs` has the amplitude for each input's name."""

    matrices: str = ""
    seed: int = 0
    step: float | None = None
    colour: float | None = None
    prbs: Mapping[str, float] = field(default_factory=dict)
    # The parameters in which the plant differs from run to run.
    varied: tuple[str, ...] = ()

    @staticmethod
    def of(plant: System, noise: Any, seed: Any, step: Any = None, colour: Any = None, prbs: Any = None) -> Stimulus:
        if noise is None:
            noise = step is not None or colour is not None or (seed is not None and (not prbs or bool(plant.noise)))
        if not isinstance(noise, bool | np.bool_ | str) or (noise and noise not in _KINDS):
            raise InputError(
                f"The noise is True, False, 'process' or 'measurement', not {noise!r}. Q and R set its size."
            )
        if seed is not None and not (isinstance(seed, numbers.Integral) and int(seed) >= 0):
            raise InputError(f"The seed is a whole number from 0 on, not {seed!r}.")
        if step is not None and not _is_between(step, 0, math.inf):
            raise InputError(f"The noise step must be a positive time, not {step!r}.")
        if colour is not None and not _is_between(colour, -1, 1):
            raise InputError(f"The colour is the pole of a filter 1/(z − c), between −1 and 1, not {colour!r}.")
        if (colour is not None or prbs) and not plant.is_discrete:
            raise InputError(
                "Coloured noise and PRBS inputs change once a sample, so they need a discrete model. Add --discretise."
            )
        given = (
            prbs
            if isinstance(prbs, Mapping)
            else dict.fromkeys(plant.inputs if prbs is True else as_sequence(prbs or ()), 1.0)
        )
        if not all(_is_between(size, 0, math.inf) for size in given.values()):
            raise InputError("The amplitude of a PRBS is a positive number.")
        sizes = {select(name, plant.inputs, "input").name: float(size) for name, size in given.items()}
        return Stimulus(
            _KINDS[noise] if noise else "", int(seed or 0), step and float(step), colour and float(colour), sizes
        )


def _is_between(value: Any, low: float, high: float) -> bool:
    return isinstance(value, numbers.Real) and low < float(value) < high


def prbs(length: int, seed: int = 0) -> Array:
    """A pseudo-random binary sequence of ±1, of the maximal length 131,071, from a place that the seed picks."""
    from scipy.signal import max_len_seq

    if not all(isinstance(number, numbers.Integral) and int(number) >= 0 for number in (length, seed)):
        raise InputError(f"The length and the seed are whole numbers from 0 on, not {length!r} and {seed!r}.")
    start = int(np.random.default_rng(seed).integers(1, 2**_BITS))
    return 2.0 * max_len_seq(_BITS, state=start >> np.arange(_BITS) & 1, length=int(length))[0] - 1.0
