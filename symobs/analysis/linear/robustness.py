"""How well conditioned the eigenvectors of an error matrix are."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import flint
import numpy as np
import sympy as sp
from numpy.typing import NDArray

from symobs.algebra import polynomials
from symobs.algebra.balls import enclosed
from symobs.algebra.domain import Domain, matrix_at
from symobs.algebra.matrices import ExactMatrix, in_one_field
from symobs.algebra.precision import working_precision
from symobs.analysis.linear.modes import root_values
from symobs.errors import UndecidedError
from symobs.model.coercion import decimal

Complex = NDArray[np.complex128]

# Beyond these, doubles no longer tell the eigenvectors apart, or a double pole from two near ones.
_TRUSTED_CONDITION, _TRUSTED_GAP = 1e5, 1e-5
RESOLVED_CONDITION, _TRUSTED_SHIFT = 1e11, 1e-7
_BITS, _LARGEST_BY_POLYNOMIAL = 600, 24


def kappa(vectors: Any) -> float:
    """κ₂ of the columns, each scaled to length 1."""
    sizes = np.linalg.svd(vectors / np.linalg.norm(vectors, axis=0), compute_uv=False)
    return float(sizes[0] / sizes[-1]) if sizes[-1] > 0 else math.inf


def condition_number(matrix: sp.MatrixBase) -> float:
    """A large one is found in high precision, since doubles hold no vectors that near to each other."""
    vectors = left_eigenvectors(matrix)[1]
    found = math.inf if vectors is None else kappa(vectors)
    if vectors is None or found < RESOLVED_CONDITION:
        return found
    with working_precision(_BITS):
        columns = flint.acb_mat(enclosed(matrix)).transpose().mid().eig(right=True, algorithm="approx")[1]
        rows = columns.solve(flint.acb_mat(np.eye(matrix.rows).tolist()), algorithm="approx")
    inverse, left = (np.array([list(map(complex, row)) for row in part.tolist()]) for part in (rows, columns))
    lengths = np.linalg.norm(left, axis=0)
    return float(np.linalg.norm(left / lengths, 2) * np.linalg.norm(inverse * lengths[:, None], 2))


def left_eigenvectors(matrix: sp.MatrixBase) -> tuple[Complex, Complex | None]:
    """The eigenvalues of a matrix of numbers, and its left eigenvectors in columns; None where it is defective.

    A repeated eigenvalue gets an orthonormal basis of its eigenvectors.
    """
    numbers = matrix_at(matrix, {})
    poles, vectors = (part.astype(complex) for part in np.linalg.eig(numbers.T))
    gaps = np.abs(poles - poles[:, None])[np.triu_indices(len(poles), 1)]
    if kappa(vectors) < _TRUSTED_CONDITION and (gaps > _TRUSTED_GAP * np.linalg.norm(numbers)).all():
        return poles, vectors
    (exact,) = in_one_field(
        Domain(), matrix.applyfunc(lambda entry: decimal(float(entry)) if entry.is_Float else entry)
    )
    factors = polynomials.factors(exact.field, exact.characteristic())
    groups = [(pole, count) for factor, count in factors for pole in root_values(exact.field.expressions(factor))]
    poles = np.array([pole for pole, count in groups for _ in range(count)])
    if any(count > 1 and _is_defective(exact, factor, count) for factor, count in factors):
        return poles, None
    if any(count > 1 for _, count in groups):
        spaces = (np.linalg.svd(numbers.T - pole * np.eye(len(poles)))[2][-count:].conj().T for pole, count in groups)
        return poles, np.hstack(list(spaces))
    with working_precision(_BITS):
        balls = flint.acb_mat(enclosed(exact.as_sympy()))
        values, right = balls.transpose().mid().eig(right=True, algorithm="approx")
    return np.array(list(map(complex, values))), np.array([list(map(complex, row)) for row in right.tolist()])


def _is_defective(matrix: ExactMatrix, factor: Any, count: int) -> bool:
    try:
        return matrix.in_polynomial(factor).null_space().width < count * (len(factor) - 1)
    except UndecidedError:
        return True


def observability_measures(c: Any, left: Any) -> tuple[Any, Any]:
    """ρ[r, i] = |c_r φ_i| / (‖c_r‖ ‖φ_i‖) and g[i] = ‖C φ_i‖ / ‖φ_i‖, where φ are the right eigenvectors."""
    right = np.linalg.inv(left).T
    seen, lengths = np.abs(c @ (right / np.linalg.norm(right, axis=0))), np.linalg.norm(c, axis=1, keepdims=True)
    return seen / np.where(lengths > 0, lengths, 1), np.linalg.norm(seen, axis=0)


def in_order(wanted: Sequence[complex], found: Any) -> list[int]:
    """The place in `found` of the nearest to each wanted pole, and then those of the others."""
    from scipy.optimize import linear_sum_assignment

    places = linear_sum_assignment(np.abs(np.array(wanted, dtype=complex)[:, None] - found))[1].tolist()
    return [*places, *(place for place in range(len(found)) if place not in places)]


def rounded_poles(a: sp.MatrixBase, gain: Any, c: sp.MatrixBase) -> Complex:
    """The eigenvalues of A − L C for an L in doubles, with no other rounding to speak of."""
    first, last = matrix_at(a, {}), matrix_at(c, {})
    size = np.linalg.norm(first) + np.linalg.norm(gain) * np.linalg.norm(last)
    poles, vectors = np.linalg.eig(first - gain @ last)
    if kappa(vectors) * size * np.finfo(float).eps < _TRUSTED_SHIFT * np.abs(poles).min():
        return poles.astype(complex)
    with working_precision(_BITS + 30 * len(first)):
        exact_a, exact_c = enclosed(a), enclosed(c)
        return eigenvalues_of(exact_a - flint.arb_mat(gain.tolist()) * exact_c)


def eigenvalues_of(balls: Any) -> Complex:
    """Of the midpoints of a matrix of balls, in the working precision. Repeated ones are resolved too."""
    if balls.nrows() > _LARGEST_BY_POLYNOMIAL:
        with working_precision(128):
            return np.array(list(map(complex, flint.acb_mat(balls).mid().eig(algorithm="approx"))))
    digits = (c.mid().str(60 + 5 * balls.nrows(), radius=False) for c in balls.mid().charpoly().coeffs())
    return np.array(root_values([sp.Rational(coefficient) for coefficient in digits][::-1]))


def pole_shift(wanted: Sequence[complex], found: Any, is_discrete: bool) -> float:
    """The largest distance from a wanted pole to the one found, as a share of its size, or of the unit circle's."""
    sizes = np.abs(wanted)
    scales = np.maximum(sizes, 1.0) if is_discrete else np.where(sizes > 0, sizes, sizes.max() or 1.0)
    return float((np.abs(found[in_order(wanted, found)[: len(wanted)]] - np.array(wanted)) / scales).max())
