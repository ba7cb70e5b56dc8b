"""The discrete Riccati equation with a singular R, as the same equation in X = P − P₁ with a regular one.

P₁ is the covariance after a few steps from P = 0. The equation in X has R + C P₁ Cᵀ for R, and the same gain L.
"""

from __future__ import annotations

import dataclasses

import numpy as np
import sympy as sp

from symobs.algebra.domain import Domain, Point, matrix_at
from symobs.algebra.matrices import ExactMatrix, in_one_field
from symobs.analysis.riccati.equation import COVARIANCE, FILTER_COVARIANCE, FILTER_GAIN, RiccatiEquation
from symobs.analysis.riccati.numbers import Numbers


def is_singular(matrix: ExactMatrix) -> bool:
    return len(matrix.independent_rows()) < matrix.height


def shifted(equation: RiccatiEquation) -> tuple[RiccatiEquation, ExactMatrix] | None:
    """The equation in X, and P₁. None where C P Cᵀ + R stays singular: some reading is then known beforehand."""
    a, c, shift = equation.a, equation.c, ExactMatrix.zeros(equation.a.field, equation.a.height, equation.a.height)
    for _ in range(a.height):
        rows, states = equation.r.independent_rows(), list(range(a.height))
        step = equation.w
        if rows:
            step -= equation.z[states, rows] @ equation.r[rows, rows].solve(equation.z[states, rows].T)
        w, r, z = equation.w + a @ step @ a.T - step, equation.r + c @ step @ c.T, equation.z + a @ step @ c.T
        equation, shift = dataclasses.replace(equation, w=w, r=r, z=z), shift + step
        if not is_singular(r):
            return equation, shift
    return None


def shifted_back(
    equation: RiccatiEquation, shift: ExactMatrix, x: sp.ImmutableMatrix, values: Point
) -> dict[str, sp.ImmutableMatrix]:
    """The results of the first equation, for the closed form X."""
    given = (matrix.as_sympy().xreplace(values) for matrix in (*equation.matrices, shift))
    a, c, w, r, z, first, rest = in_one_field(Domain(), *given, x)
    found = RiccatiEquation(a, c, w, r, z, is_discrete=True).results(first + rest)
    return {name: matrix.as_sympy() for name, matrix in found.items()}


def numbers_shifted_back(equation: RiccatiEquation, shift: ExactMatrix, numbers: Numbers, values: Point) -> Numbers:
    c, r, first = (matrix_at(matrix.as_sympy(), values) for matrix in (equation.c, equation.r, shift))
    p = numbers.matrices[COVARIANCE] + first
    gain = np.linalg.solve(c @ p @ c.T + r, c @ p).T
    rest = np.eye(len(p)) - gain @ c
    found = {COVARIANCE: p, FILTER_GAIN: gain, FILTER_COVARIANCE: rest @ p @ rest.T + gain @ r @ gain.T}
    return Numbers(numbers.matrices | found, numbers.poles)
