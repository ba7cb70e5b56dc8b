"""How well conditioned the eigenvectors of an error matrix are."""

from __future__ import annotations

import math
from typing import Any

import flint
import numpy as np
import sympy as sp
from numpy.typing import NDArray

from symobs.algebra import polynomials
from symobs.algebra.balls import Enclosure
from symobs.algebra.domain import Domain
from symobs.algebra.matrices import ExactMatrix, in_one_field
from symobs.analysis.linear.modes import root_values
from symobs.errors import UndecidedError
from symobs.model.coercion import decimal

Complex = NDArray[np.complex128]

# Beyond these, doubles no longer tell the eigenvectors apart, or a double pole from two near ones.
_TRUSTED_CONDITION, _TRUSTED_GAP = 1e5, 1e-5
_BITS = 600


def kappa(vectors: Any) -> float:
    """κ₂ of the columns, each scaled to length 1."""
    sizes = np.linalg.svd(vectors / np.linalg.norm(vectors, axis=0), compute_uv=False)
    return float(sizes[0] / sizes[-1]) if sizes[-1] > 0 else math.inf


def condition_number(matrix: sp.MatrixBase) -> float:
    vectors = left_eigenvectors(matrix)[1]
    return math.inf if vectors is None else kappa(vectors)


def left_eigenvectors(matrix: sp.MatrixBase) -> tuple[Complex, Complex | None]:
    """The eigenvalues of a matrix of numbers, and its left eigenvectors in columns; None where it is defective.

    A repeated eigenvalue gets an orthonormal basis of its eigenvectors.
    """
    numbers = np.array([[float(entry) for entry in row] for row in matrix.tolist()])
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
    with flint.ctx.workprec(_BITS):
        balls = flint.acb_mat(*matrix.shape, list(map(Enclosure({}).value, exact.as_sympy().flat())))
        values, right = balls.transpose().mid().eig(right=True, algorithm="approx")
    return np.array(list(map(complex, values))), np.array([list(map(complex, row)) for row in right.tolist()])


def _is_defective(matrix: ExactMatrix, factor: Any, count: int) -> bool:
    try:
        return matrix.in_polynomial(factor).null_space().width < count * (len(factor) - 1)
    except UndecidedError:
        return True
