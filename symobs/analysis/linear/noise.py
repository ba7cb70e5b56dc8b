"""The noise matrices, checked to be covariances."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import sympy as sp

from symobs.algebra.domain import Domain
from symobs.algebra.field import Field, Vector
from symobs.algebra.matrices import ExactMatrix, in_blocks, in_one_field
from symobs.analysis.linear.model import Matrix
from symobs.errors import InputError
from symobs.model import coercion
from symobs.model.functions import is_undefined, substitute
from symobs.model.names import listed
from symobs.model.options import with_symbols_of
from symobs.model.system import System, require_system
from symobs.model.validation import Fault, fault, resolved_values
from symobs.model.writer import bindings_text, number_text, text

# Entries that were computed in floating point differ from their exact values by about this share.
_ROUNDING = 1e-14
_CLEARLY_POSITIVE = 1e-9


@dataclass(frozen=True)
class Noise:
    """x' = f + G w and y = h + v, where w has the intensity or covariance Q, v has R, and the pair has N.

    They are covariances wherever `conditions` hold. `P0` is None where the model gives none.
    """

    G: Matrix
    Q: Matrix
    R: Matrix
    N: Matrix
    P0: Matrix | None
    conditions: tuple[sp.Rel, ...]

    @property
    def on_states(self) -> Matrix:
        return self.Q if sp.eye(self.G.rows) == self.G else self.G * self.Q * self.G.T

    @property
    def cross(self) -> Matrix:
        return self.G * self.N if any(self.N) else sp.ImmutableMatrix.zeros(self.G.rows, self.R.rows)


def with_noise(system: System, *, Q: Any = None, R: Any = None, G: Any = None, N: Any = None, P0: Any = None) -> System:
    """The same system with these noise matrices. It keeps those that are not given.

    Each is an array, a list of rows, a sympy matrix, or a number for 1×1. A new symbol becomes a parameter.
    """
    system = require_system(system)
    named = {"Q": Q, "R": R, "G": G, "N": N, "P0": P0}
    given = {key: coercion.matrix(value, key) for key, value in named.items() if value is not None}
    return replace(with_symbols_of(system, given), noise={**system.noise, **given})


def noise_of(system: System, needs_definite_r: bool = False) -> Noise:
    """What the model leaves out is zero. Raises a Fault for a matrix that is no covariance."""
    domain = Domain((*system.assumptions, sp.Ge(system.time, 0, evaluate=False)))
    sizes = len(system.states), len(system.outputs)
    noise = _checked(system.noise, sizes, domain, needs_definite_r)
    start = resolved_values(system) | {system.time: sp.S.Zero}
    used = {symbol: value for symbol, value in start.items() if any(m.has(symbol) for m in system.noise.values())}
    if used:
        try:
            _checked(
                {key: _at(key, matrix, used) for key, matrix in system.noise.items()}, sizes, domain, needs_definite_r
            )
        except Fault as error:
            raise fault(*error.subject, f"For {bindings_text(used)}: {error.message}") from None
    return noise


def _at(key: str, matrix: Matrix, point: dict[sp.Symbol, sp.Expr]) -> Matrix:
    found = matrix.applyfunc(lambda entry: substitute(entry, point))
    if is_undefined(found):
        raise fault("noise", key, f"{key} has no finite real value. Correct it.")
    return found


def _checked(given: Mapping[str, Matrix], sizes: tuple[int, int], domain: Domain, needs_definite_r: bool) -> Noise:
    g = given.get("G", sp.ImmutableMatrix.eye(sizes[0]))
    shapes = {"Q": (g.cols, g.cols), "R": (sizes[1], sizes[1]), "N": (g.cols, sizes[1]), "P0": (sizes[0], sizes[0])}
    matrices = {key: given.get(key, sp.ImmutableMatrix.zeros(*shape)) for key, shape in shapes.items()}
    exact = dict(zip(matrices, in_one_field(domain, *matrices.values()), strict=True))
    symmetric, conditions = as_covariances(exact, needs_definite_r)
    q, r, p0 = (
        matrices[key] if symmetric[key] is exact[key] else symmetric[key].as_sympy() for key in ("Q", "R", "P0")
    )
    return Noise(g, q, r, matrices["N"], p0 if "P0" in given else None, conditions)


def as_covariances(
    given: Mapping[str, ExactMatrix], needs_definite_r: bool
) -> tuple[dict[str, ExactMatrix], tuple[sp.Rel, ...]]:
    """The matrices without an asymmetry from rounding, and the conditions under which they are covariances."""
    found = {key: matrix if key == "N" else _symmetric(key, matrix) for key, matrix in given.items()}
    tests = {key: matrix for key, matrix in found.items() if key != "N"}
    if not found["N"].is_zero():
        tests["N"] = in_blocks([found["Q"], found["N"]], [found["N"].T, found["R"]])
    conditions = [c for key, matrix in tests.items() for c in _positivity(key, matrix, needs_definite_r and key == "R")]
    return found, tuple(dict.fromkeys(conditions))


def _symmetric(key: str, matrix: ExactMatrix) -> ExactMatrix:
    gap, field = matrix - matrix.T, matrix.field
    if gap.is_zero():
        return matrix
    if matrix.numbers is not None:
        sizes = np.abs(matrix.as_floats())
        scale = np.maximum(np.sqrt(np.outer(sizes.diagonal(), sizes.diagonal())), sizes)
        places = np.argwhere(np.abs(gap.as_floats()) > _ROUNDING * matrix.height * scale).tolist()
    else:
        places = [[i, j] for i, row in enumerate(gap.rows) for j, entry in enumerate(row) if not field.is_zero(entry)]
    for i, j in places:
        here, there = (number_text(matrix[[a], [b]].as_sympy()[0]) for a, b in ((i, j), (j, i)))
        message = f"{key} is not symmetric: its entry ({i + 1}, {j + 1}) is {here}, and ({j + 1}, {i + 1}) is {there}."
        raise fault("noise", key, f"{message} A covariance has the same value in both.")
    return (matrix + matrix.T) * field.ring.constant(1, 2)


def _positivity(key: str, matrix: ExactMatrix, must_be_definite: bool) -> list[sp.Rel]:
    """Symmetric elimination. Row i of `mixes` is a combination of the noises, and the pivot is its variance."""
    if not matrix.height:
        return []
    if matrix.numbers is not None and _least_correlation(matrix) > (
        _CLEARLY_POSITIVE if must_be_definite else -_ROUNDING * matrix.height
    ):
        return []
    field, conditions = matrix.field, []
    rows, mixes = [list(row) for row in matrix.rows], ExactMatrix.identity(field, matrix.height).rows
    for place in range(matrix.height):
        pivot, later = rows[place][place], range(place + 1, matrix.height)
        if field.is_zero(pivot):
            if must_be_definite:
                raise _refusal(key, field, mixes[place], sp.S.Zero)
            for other in (other for other in later if not field.is_zero(rows[place][other])):
                # What has no variance has no covariance: enough of it makes another variance negative.
                share = (rows[other][other] + field.one) / (field.ring.constant(2) * rows[place][other])
                mix = [a - share * b for a, b in zip(mixes[other], mixes[place], strict=True)]
                raise _refusal(key, field, mix, sp.S.NegativeOne)
            continue
        variance = field.expression(pivot)
        if field.domain.weak_sign(variance) == -1:
            raise _refusal(key, field, mixes[place], variance)
        if (field.domain.sign if must_be_definite else field.domain.weak_sign)(variance) != 1:
            conditions.append((sp.Gt if must_be_definite else sp.Ge)(variance.primitive()[1], 0, evaluate=False))
        for other in (other for other in later if rows[other][place]):
            share = rows[other][place] / pivot
            for table in (rows, mixes):
                table[other] = [a - share * b for a, b in zip(table[other], table[place], strict=True)]
    return conditions


def _least_correlation(matrix: ExactMatrix) -> float:
    """The least eigenvalue once each variance is scaled to 1, so that units play no part."""
    numbers = matrix.as_floats()
    live = numbers.diagonal() > 0
    if numbers[~live].any() or not np.isfinite(numbers).all():
        return -1.0
    scale = np.sqrt(np.where(live, numbers.diagonal(), 1))
    return float(np.linalg.eigvalsh(numbers / scale / scale[:, None])[0])


def _short(value: sp.Expr) -> str:
    return f"{float(value):.4g}" if value.is_number else text(value)


def _refusal(key: str, field: Field, mix: Vector, variance: sp.Expr) -> Fault:
    weights = field.expressions(mix)
    used = [place + 1 for place, weight in enumerate(weights) if weight != 0]
    noun = {"Q": "process noise", "R": "output", "P0": "state", "N": "noise"}[key]
    shown = ", ".join(map(_short, weights))
    subject = f"{noun} {used[0]}" if len(used) == 1 else f"the sum of the {noun}s with the weights ({shown})"
    if variance == 0:
        message = f"R gives {subject} no noise, and the filter would trust it without bound."
        return fault("noise", key, f"{message} Give every output a positive variance of its own.")
    amount = _short(variance)
    opening = "N is too large for Q and R: [Q N; N' R]" if key == "N" else f"{key} is no covariance: it"
    remedy = "Make N smaller." if key == "N" else "Correct its sign." if len(used) == 1 else "Lessen its cross terms."
    return fault("noise", key, f"{opening} gives {subject} the negative variance {amount}. {remedy}")


def filter_noise(system: System, may_be_exact: bool) -> Noise:
    """A filter that takes its readings one time after another needs only C P Cᵀ + R to be regular, and not R itself."""
    try:
        return noise_of(system, needs_definite_r=True)
    except Fault:
        if not may_be_exact or not (system.is_discrete or system.sampling) or any(system.noise.get("N", ())):
            raise
    return noise_of(system)


def required_noise(system: System, may_hold_states: bool = False, may_be_exact: bool = False) -> Noise:
    if missing := [key for key in "QR" if key not in system.noise]:
        sizes = {"Q": system.noise["G"].cols if "G" in system.noise else len(system.states), "R": len(system.outputs)}
        lines = listed(f"'{key} = 0.01{f'*eye({sizes[key]})' * (sizes[key] > 1)}'" for key in missing)
        remedy = f"Add to the model, for instance, {lines}. In Python, symobs.with_noise adds them."
        raise InputError(f"A Kalman filter needs the noise {listed(missing)}. {remedy}")
    for key, matrix in system.noise.items():
        if matrix.has(*system.states) and (key == "P0" or not may_hold_states):
            remedy = "Give it numbers." if key == "P0" else "Add --linearise to take it at the model's 'at' point."
            raise fault("noise", key, f"{key} depends on the states, which the filter does not know. {remedy}")
    if "P0" in system.noise and system.noise["P0"].has(*system.inputs, system.time):
        raise fault("noise", "P0", "P0 may use only numbers and parameters.")
    return filter_noise(system, may_be_exact)
