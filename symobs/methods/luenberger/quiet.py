"""A smaller gain for the same poles, where the chains of several outputs give a needlessly large one.

The chains follow the order of the outputs. One that reaches a state through a weak coupling divides by that coupling,
although another output may see the state well.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import sympy as sp

from symobs.algebra.domain import Domain
from symobs.algebra.matrices import ExactMatrix, in_one_field
from symobs.analysis.linear.chains import Split
from symobs.analysis.linear.model import Matrix, values_of
from symobs.analysis.linear.poles import pole_values
from symobs.analysis.linear.robustness import pole_shift, rounded_poles
from symobs.compile.arrays import Array
from symobs.model.coercion import decimal
from symobs.model.functions import complex_parts
from symobs.model.validation import resolved_values, symbols_in
from symobs.synthesis.eigenvectors.placements import placements
from symobs.synthesis.linear import Setting
from symobs.synthesis.placement import Detectable, placed

# The chains' gain is kept unless it is this many times larger than another.
_NEEDLESS = 10.0
_GAIN_WEIGHT, _LARGEST_EXACT, _WELL_PLACED = 1.0, 12, 1e-6


class QuietGain(NamedTuple):
    """The `gain` for the `setting` with its values filled in. It is `smaller` than the chains' by that factor."""

    setting: Setting
    gain: ExactMatrix
    numbers: Matrix | None
    smaller: float


def quiet_gain(setting: Setting, pair: Detectable, poles: Sequence[sp.Expr], chains: Matrix) -> QuietGain | None:
    """None where the gain of the `chains` is fine, or a parameter has no value. `numbers` is None for an exact gain."""
    plant, model, wanted = setting.plant, setting.model, pole_values(poles, setting.plant)
    a, c, large, hidden = (values_of(m, plant) for m in (model.A, model.C, chains, pair.split.hidden.as_sympy()))
    if model.C.rows < 2 or not wanted or len(wanted) < len(poles) or any(m is None for m in (a, c, large, hidden)):
        return None
    seen = np.linalg.qr(hidden, mode="complete")[0][:, pair.split.hidden.width :]
    a, c, size = seen.T @ a @ seen, c @ seen, float(np.linalg.norm(large, 2))
    if size <= _NEEDLESS * _least_possible(a, c, wanted):
        return None
    used = symbols_in([model.A, model.C, poles])
    values = {p: value for p, value in resolved_values(plant).items() if p in used}
    exact_poles = [pole.xreplace(values) for pole in poles]
    with np.errstate(all="ignore"):
        found = next(placements(a, c, exact_poles, _GAIN_WEIGHT, 0), None)
    if found is None or not _NEEDLESS * np.linalg.norm(found, 2) < size:
        return None
    special, gain = setting.at_values(values), -seen @ found
    smaller = size / float(np.linalg.norm(gain, 2))
    if (exact := _made_exact(special, pair, exact_poles, gain)) is not None:
        return QuietGain(special, exact, None, smaller)
    if pole_shift(wanted, rounded_poles(special.model.A, gain, special.model.C), plant.is_discrete) > _WELL_PLACED:
        return None
    rounded = in_one_field(Domain.of(plant), special.model.A, special.model.C, _decimals(gain, 17))[2]
    return QuietGain(special, rounded, sp.ImmutableMatrix(gain), smaller)


def _least_possible(a: Array, c: Array, poles: Sequence[complex]) -> float:
    """No gain is smaller: at each pole λ, C (A − λI)⁻¹ L has the eigenvalue 1."""
    sizes = (float(np.linalg.norm(c @ np.linalg.pinv(a - pole * np.eye(len(a))), 2)) for pole in poles)
    return 1 / max(min(sizes), 1e-300)


def _made_exact(setting: Setting, pair: Detectable, poles: Sequence[sp.Expr], gain: Array) -> ExactMatrix | None:
    """The gain in short decimals, plus a small exact correction through one mix of the outputs."""
    model = setting.model
    entries = (*model.A, *model.C, *(part for pole in poles for part in complex_parts(pole)))
    if model.A.rows > _LARGEST_EXACT or not all(entry.is_Rational for entry in entries):
        return None
    # Each output has a share in the mix, as large as its column of the gain.
    mix = _decimals(np.linalg.norm(gain, axis=0, keepdims=True) * np.linspace(1, 2, gain.shape[1]), 2)
    a, c, short, weights = in_one_field(Domain(), model.A, model.C, _decimals(gain, 7), mix)
    single = Split(a - short @ c, weights @ c)
    if single.rank < pair.split.rank:
        return None
    correction = placed(Detectable(a - short @ c, weights @ c, single, pair.modes, (), None), poles)[0] @ weights
    return short + correction if np.linalg.norm(correction.as_floats()) < np.linalg.norm(gain) / 10 else None


def _decimals(matrix: Array, digits: int) -> Matrix:
    return sp.ImmutableMatrix(*matrix.shape, [decimal(float(f"{entry:.{digits}g}")) for entry in matrix.flat])
