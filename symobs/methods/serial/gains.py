"""Gains h_i that give the frame's error matrix Φ = (A_r + h_r c_r) ⋯ (A_1 + h_1 c_1) its poles, in floats."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy as sp

from symobs.analysis.linear.poles import as_complex
from symobs.synthesis.eigenvectors.placements import placements
from symobs.synthesis.eigenvectors.search import Array

# How much a back-substitution may magnify a gain, and how well the characteristic polynomial must be met.
_WELL_CONDITIONED, _WELL_PLACED = 1e5, 1e-9
_OTHER_VECTORS, _OTHER_GAINS = 8, 24


@dataclass(frozen=True)
class Gains:
    """`route` is "lifted" for the paper's, and "first group" where its back-substitution failed."""

    gains: list[Array]
    route: str
    growth: float
    miss: float


def frame_matrix(a: Sequence[Any], c: Sequence[Any], gains: Sequence[Any]) -> Any:
    return functools.reduce(lambda total, step: step @ total, (a + h @ c for a, c, h in zip(a, c, gains, strict=True)))


def frame_gains(a: Sequence[Array], c: Sequence[Array], poles: Sequence[sp.Expr], gain_weight: float) -> Gains | None:
    """The gains that place an observable pair's frame poles: the first well-conditioned candidate, or else the best."""
    wanted, found = np.poly([as_complex(pole) for pole in poles]).real, []
    with np.errstate(all="ignore"):
        for gains, route, growth in _candidates(a, c, poles, gain_weight):
            if np.isfinite(whole := frame_matrix(a, c, gains)).all():
                found.append(
                    Gains(gains, route, growth, float(np.abs(np.poly(whole) - wanted).max() / np.abs(wanted).max()))
                )
                if route == "lifted" and growth <= _WELL_CONDITIONED and found[-1].miss <= _WELL_PLACED:
                    return found[-1]
    return min(
        found, key=lambda item: (max(item.miss, _WELL_PLACED), max(np.abs(h).max() for h in item.gains)), default=None
    )


def _candidates(
    a: Sequence[Array], c: Sequence[Array], poles: Sequence[sp.Expr], gain_weight: float
) -> Iterator[tuple[list[Array], str, float]]:
    """Gains found in the model's units, and then in units in which the readings see each state about equally well."""
    for route in (_by_lifted_pair, _by_first_group):
        for units in (np.ones(len(a[0])), _even_units(*_lifted(a, c))):
            scaled = [step * units / units[:, None] for step in a], [reading * units for reading in c]
            for gains, name, growth in route(*scaled, poles, gain_weight):
                yield [units[:, None] * gain for gain in gains], name, growth


def _lifted(a: Sequence[Array], c: Sequence[Array]) -> tuple[Array, Array]:
    moved, rows = np.eye(len(a[0])), list[Array]()
    for step, reading in zip(a, c, strict=True):
        moved, rows = step @ moved, [*rows, reading @ moved]
    return moved, np.vstack(rows)


def _even_units(a: Array, c: Array) -> Array:
    """Powers of two, which change no digit."""
    rows, seen = c / np.linalg.norm(c, axis=1, keepdims=True).clip(1e-300), np.zeros(len(a))
    for _ in a:
        rows, seen = rows @ a / max(1, np.abs(np.linalg.eigvals(a)).max()), np.maximum(seen, np.abs(rows).max(axis=0))
    return np.exp2(-np.round(np.log2(seen.clip(1e-100))))


def _by_lifted_pair(
    a: Sequence[Array], c: Sequence[Array], poles: Sequence[sp.Expr], gain_weight: float
) -> Iterator[tuple[list[Array], str, float]]:
    cuts = np.cumsum([len(reading) for reading in c])[:-1]
    for lifted in placements(*_lifted(a, c), poles, gain_weight, _OTHER_VECTORS):
        gains, later, growth = list[Any](), np.eye(len(a[0])), 1.0
        for k, step, reading in reversed(list(zip(np.split(lifted, cuts, axis=1), a, c, strict=True))):
            if not (np.isfinite(later).all() and np.isfinite(k).all()):
                break
            gains.insert(0, np.linalg.lstsq(later, k, rcond=1e-13)[0])
            growth = max(
                growth, float(np.linalg.norm(later) * np.linalg.norm(gains[0]) / (np.linalg.norm(k) or math.inf))
            )
            later = later @ (step + gains[0] @ reading)
        else:
            yield gains, "lifted", growth


def _by_first_group(
    a: Sequence[Array], c: Sequence[Array], poles: Sequence[sp.Expr], _weight: float
) -> Iterator[tuple[list[Array], str, float]]:
    generator, size = np.random.default_rng(0), len(a[0])
    # Almost any later gains keep their steps regular, and leave the whole state observable through the first group.
    for _ in range(_OTHER_GAINS * (len(a) > 1)):
        others = [
            step
            @ generator.standard_normal(reading.T.shape)
            / (2 * np.linalg.norm(reading, axis=1).clip(1e-300) * math.sqrt(size))
            for step, reading in zip(a[1:], c[1:], strict=True)
        ]
        later = frame_matrix(a[1:], c[1:], others)
        for k in placements(later @ a[0], c[0], poles, None, 1):
            yield [np.linalg.lstsq(later, k, rcond=None)[0], *others], "first group", float(np.linalg.cond(later))
