"""The desired eigenvectors that the user gives, or that the measure of observability suggests."""

from __future__ import annotations

from collections.abc import Sequence

import sympy as sp

from symobs.algebra.matrices import ExactMatrix, beside
from symobs.analysis.linear.model import Matrix
from symobs.errors import InputError
from symobs.model.coercion import decimal
from symobs.model.functions import complex_parts
from symobs.model.names import counted
from symobs.synthesis.eigenvectors.jordan import Chain


def in_real_form(given: Matrix, chains: Sequence[Chain], size: int) -> Matrix:
    """The user's vectors as real columns. A conjugate pair may be given as such, or as its real and imaginary part."""
    count = sum(len(chain.columns) for chain in chains)
    if given.rows != size or given.cols not in (count, size):
        shapes = f"{size}×{count}, but are {given.rows}×{given.cols}"
        raise InputError(f"The vectors need a row for each state and a column for each pole: they must be {shapes}.")
    real, imaginary = (sp.Matrix(given[:, :count]).applyfunc(lambda e, k=k: complex_parts(e)[k]) for k in (0, 1))
    for chain in chains:
        for place, partner in zip(chain.places, chain.partners or chain.places, strict=True):
            if (any(imaginary[:, place]) or any(imaginary[:, partner])) and (
                real[:, place] != real[:, partner] or imaginary[:, place] != -imaginary[:, partner]
            ):
                rule = "conjugate poles need conjugate vectors" if chain.partners else "a real pole needs a real vector"
                raise InputError(f"The gain is real, so {rule}. Change column {partner + 1} of the vectors.")
            if partner != place and real[:, place] == real[:, partner]:
                real[:, partner] = imaginary[:, place]
    return sp.ImmutableMatrix(real)


def measure_weights(given: Matrix | None, outputs: int) -> list[sp.Expr]:
    """α for each independent output, and then β. The default is the paper's choice, for its three outputs."""
    if given is None:
        shares = [sp.Rational(7, 10), *[sp.Rational(1, 5) / max(1, outputs - 1)] * (outputs - 1)]
        return [*(shares if outputs > 1 else [sp.Rational(9, 10)]), sp.Rational(1, 10)]
    weights = list(given)
    if len(weights) not in (outputs, outputs + 1) or not all(weight.is_number for weight in weights):
        message = f"The weights are {counted(outputs, 'number')}, an α for each independent output, and then perhaps β"
        raise InputError(f"{message}. Their sum is 1.")
    weights += [1 - sum(weights)] * (len(weights) == outputs)
    if abs(sum(weights) - 1) > 1e-9 or any(weight < 0 for weight in weights) or weights[-1] == 0:
        raise InputError("The weights must not be negative, β must be positive, and their sum must be 1.")
    return weights


def by_measure(c: ExactMatrix, weights: Sequence[sp.Expr]) -> ExactMatrix:
    """The right vectors are the unit rows of C, then Σ α c + β d. The left ones that go with them are returned.

    d is (1, …, 1). Where that would repeat a direction, it is one from the kernel of C.
    """
    field, size = c.field, c.width
    lengths = [sp.sqrt(field.expression(field.ring.dot(row, row))) for row in c.rows]
    lengths = [decimal(float(length)) if length.is_number and not length.is_Rational else length for length in lengths]
    rows = beside(c[[i], :].T * (field.one / field.convert(length)) for i, length in enumerate(lengths))
    directions = beside([ExactMatrix.of(field, sp.ones(size, 1)), c.null_space()])
    chosen = [place - c.height for place in beside([rows, directions]).T.independent_rows()[c.height :]]
    shared = rows @ ExactMatrix.of(field, sp.Matrix(weights[:-1]) * sp.ones(1, len(chosen)))
    return beside([rows, shared + directions[:, chosen] * field.convert(weights[-1])]).inverse().T
