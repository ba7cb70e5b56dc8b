"""P(t) in closed form: P = Y X⁻¹, where [X; Y]' = H [X; Y], X(0) = I and Y(0) = P0."""

from __future__ import annotations

from collections import defaultdict

import sympy as sp
from sympy.simplify.fu import TR8

from symobs.algebra.domain import restrictions, value_at
from symobs.algebra.exponential import NoClosedForm, exponential
from symobs.algebra.field import Field
from symobs.algebra.matrices import ExactMatrix
from symobs.analysis.riccati.equation import RiccatiEquation
from symobs.analysis.riccati.spectral import require_short

_LARGEST = 6
_MOST_TERMS = 2000


def covariance_in_time(
    equation: RiccatiEquation, start: sp.ImmutableMatrix, time: sp.Symbol
) -> tuple[sp.ImmutableMatrix, tuple[sp.Rel, ...]]:
    """For a continuous equation, with the conditions under which it holds. Raises NoClosedForm."""
    size, domain = equation.a.height, equation.a.field.domain
    if size > _LARGEST:
        raise NoClosedForm(f"none is sought above {_LARGEST} states")
    flow = exponential(equation.hamiltonian().as_sympy(), time, domain)
    field = Field([*flow, *start], domain, _MOST_TERMS)
    whole = ExactMatrix.of(field, flow)
    columns = whole[:, :size] + whole[:, size:] @ ExactMatrix.of(field, start)
    # Cramer's rule keeps each product of functions as short as it can be.
    x = columns[:size, :]
    *lower, last = x.characteristic()
    above = columns[size:, :] @ x.in_polynomial(lower)
    common = field.ring.common_denominator([last, *above.entries])
    above, below = above * common, -last * common
    scale = _sums_of_waves(field.expression(below), time).primitive()[0]
    scale *= -1 if value_at(field.expression(below), dict.fromkeys(field.symbols(below), sp.S.Zero)) < 0 else 1
    denominator = _sums_of_waves(field.expression(below) / scale, time)
    entries = {
        (i, j): _sums_of_waves(field.expression(above.rows[i][j]) / scale, time) / denominator
        for i in range(size)
        for j in range(i, size)
    }
    require_short(list(entries.values()))
    return sp.ImmutableMatrix(size, size, lambda i, j: entries[min(i, j), max(i, j)]), field.open_conditions(
        restrictions(flow)
    )


def _sums_of_waves(formula: sp.Expr, time: sp.Symbol) -> sp.Expr:
    """Products of sines and cosines as sums, with one coefficient for each function of time."""
    coefficients: dict[sp.Expr, sp.Expr] = defaultdict(int)
    for term in sp.Add.make_args(sp.expand(formula, power_exp=False, power_base=False)):
        for part in sp.Add.make_args(sp.expand_mul(TR8(term))):
            constant, function = part.as_independent(time, as_Add=False)
            coefficients[function] += constant
    return sp.Add(*(sp.factor_terms(constant) * function for function, constant in coefficients.items()))
