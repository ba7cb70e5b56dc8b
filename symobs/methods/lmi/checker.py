"""Checking a certificate against the model. Nothing here is taken from the search, and no float decides anything.

The matrices are tested in rational arithmetic, the identities in the field of functions, and the bounds on the slopes
by interval arithmetic.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import sympy as sp
from flint import arb, fmpq, fmpq_mat

from symobs.algebra.balls import Enclosure
from symobs.algebra.domain import Domain, restrictions
from symobs.algebra.linear_bounds import linear_bounds, range_of
from symobs.algebra.precision import DOUBLE_BITS, working_precision
from symobs.algebra.subdivision import MOST_WORK, is_at_most, is_continuous, real_derivative
from symobs.analysis.measured import vanish
from symobs.methods.lmi.certificate import Certificate, Splitting
from symobs.model.functions import substitute
from symobs.model.system import System
from symobs.model.writer import number_text, text

Exact = Any  # flint.fmpq_mat


def flaw(plant: System, certificate: Certificate) -> str | None:
    """What is wrong with the certificate, or None if it proves its claim. The plant has the fixed values filled in."""
    splitting, region = certificate.splitting, certificate.region
    flaws = itertools.chain(
        matrix_flaws(plant, certificate),
        _identity_flaws(plant, splitting, region),
        _bound_flaws(plant, splitting, region),
    )
    return next(flaws, None)


def _identity_flaws(plant: System, splitting: Splitting, region: Sequence[sp.Rel]) -> Iterator[str]:
    domain, symbols = Domain((*region, *restrictions([*plant.f, *plant.h]))), [w.symbol for w in splitting.arguments]
    sensed = dict(zip(plant.outputs, plant.h, strict=True))
    if not vanish(
        [substitute(r, sensed) - g for r, g in zip(splitting.readings, splitting.outputs, strict=True)], domain
    ):
        yield "The readings do not give the outputs."
    true = dict(zip(symbols, splitting.forms(plant.states) * sp.Matrix(plant.states), strict=True))
    true |= dict(zip(plant.outputs, splitting.outputs, strict=True))
    rebuilt = splitting.linear * sp.Matrix(plant.states) + sp.Matrix([substitute(e, true) for e in splitting.rest])
    if any(term.has(*plant.states) for term in (*splitting.rest, *splitting.readings)):
        yield "A term uses a state that the observer does not know."
    if not vanish(list(rebuilt - sp.Matrix([*plant.f, *splitting.outputs])), domain):
        yield "The terms do not add up to the model."
    gaps = [
        real_derivative(term, w) - sp.Add(*(slope.function * slope.direction[i, j] for slope in splitting.slopes))
        for i, term in enumerate(splitting.rest)
        for j, w in enumerate(symbols)
    ]
    impulses = {impulse: sp.Dummy() for gap in gaps for impulse in gap.atoms(sp.DiracDelta)}
    if not vanish([gap.xreplace(impulses) for gap in gaps], Domain()):
        yield "The slopes do not add up to the Jacobian."


def _bound_flaws(plant: System, splitting: Splitting, region: Sequence[sp.Rel]) -> Iterator[str]:
    bounds, arguments = linear_bounds(region), splitting.arguments
    for argument in arguments:
        low, high = range_of(argument.form, bounds)
        if low < argument.low or high > argument.high:
            yield f"In the region, {text(argument.form)} leaves the interval to which it is clipped."
    if not has_values(plant, splitting, region):
        yield "A term has no value, or jumps, somewhere in the region."
    for slope in splitting.slopes:
        columns = {j for _, j in slope.direction.todok()}
        # Clipping one argument changes its column alone, so a slope must not tie that column to another.
        if any(arguments[j].is_clipped for j in columns):
            if not slope.low <= slope.outside <= slope.high or (len(columns) > 1 and slope.low != slope.high):
                yield f"The slope {text(slope.function)} leaves its bounds where an argument is clipped."
        elif slope.outside:
            yield f"The slope {text(slope.function)} is continued, but its argument is not clipped."
        for side, end in ((1, slope.high), (-1, slope.low)):
            if not is_bounded(plant, splitting, region, side * slope.function, side * end):
                yield f"The slope {text(slope.function)} is not proved to keep its bound {text(end)}."


def _over_the_region(
    plant: System, splitting: Splitting, region: Sequence[sp.Rel], function: sp.Expr
) -> tuple[sp.Expr, dict[sp.Symbol, tuple[sp.Expr, sp.Expr]]]:
    """The function with the true state behind each output, and the box of its symbols. The arguments move freely."""
    box = {name: ends for name, ends in linear_bounds(region).items() if name.is_Symbol}
    box |= {argument.symbol: (argument.low, argument.high) for argument in splitting.arguments}
    return substitute(function, dict(zip(plant.outputs, splitting.outputs, strict=True))), box


def is_bounded(
    plant: System,
    splitting: Splitting,
    region: Sequence[sp.Rel],
    function: sp.Expr,
    bound: sp.Expr,
    most_work: int = MOST_WORK,
) -> bool:
    """Whether the function is proved never to pass the bound, for any state in the region and any estimate."""
    function, box = _over_the_region(plant, splitting, region, function)
    return is_at_most(function, bound, box, most_work)


def has_values(plant: System, splitting: Splitting, region: Sequence[sp.Rel]) -> bool:
    """Whether each part that an estimate enters is defined for every estimate. The plant sees to the other parts."""
    symbols = [argument.symbol for argument in splitting.arguments]
    parts = {part for term in splitting.rest for part in term.atoms(sp.Pow, sp.Function) if part.has(*symbols)}
    return all(is_continuous(*_over_the_region(plant, splitting, region, part)) for part in parts)


def matrix_flaws(plant: System, certificate: Certificate) -> Iterator[str]:
    splitting, size = certificate.splitting, len(plant.states)
    numbers = [certificate.P, certificate.L, certificate.K, splitting.linear, splitting.forms(plant.states)]
    numbers += [slope.direction for slope in splitting.slopes]
    if not all(entry.is_Rational for matrix in numbers for entry in matrix.values()) or not certificate.rate > 0:
        yield "An entry is not rational, or the rate is not positive."
        return
    p = _exact(certificate.P)
    if p != p.transpose() or not _is_negative(-p) or not p.det():
        yield "P is not positive definite."
    symbols = [argument.symbol for argument in splitting.arguments]
    for j, k in certificate.K.todok():
        if splitting.rest[size + k].has(*symbols) or any(term.has(symbols[j]) for term in splitting.rest[size:]):
            yield "An output that is not linear takes part in the injection."
    if not (_contracts(plant, certificate) if plant.is_discrete else certificate.contraction is None):
        yield "The factor of one step does not give the rate."
    for name, matrix in inequalities(plant, certificate):
        if not _is_negative(matrix):
            yield f"The inequality {name} fails."


def _contracts(plant: System, certificate: Certificate) -> bool:
    factor, exponent = certificate.contraction, -certificate.rate * plant.sample_time
    if factor is None or factor < 0 or not exponent.is_number:
        return False
    with working_precision(DOUBLE_BITS):
        return bool(arb(_number(factor)) < Enclosure({}).value(exponent).exp())


def inequalities(plant: System, certificate: Certificate) -> Iterator[tuple[str, Exact]]:
    """Each symmetric matrix that must have no positive eigenvalue, with its name.

    The error obeys e' = (A₀ + Σ ρ_i A_i) e. With N = [I, −L], A₀ is N times the linear part, and A_i is
    N M_i (H − K C) for the direction M_i of a slope.
    """
    splitting, size, p = certificate.splitting, len(plant.states), _exact(certificate.P)
    closing = _exact(sp.eye(size).row_join(-certificate.L))
    inner = splitting.forms(plant.states) - certificate.K * splitting.linear[size:, :]
    slopes = splitting.slopes
    steps = [closing * _exact(slope.direction) * _exact(inner) for slope in slopes]
    for number, (slope, step) in enumerate(zip(slopes, steps, strict=True), start=1):
        for side in slope.rays:
            growth = step.transpose() * p * step if plant.is_discrete else side * _symmetric(p * step)
            yield f"for slope {number}, which has no {'upper' if side > 0 else 'lower'} bound,", growth

    def error_matrix(values: Sequence[sp.Expr]) -> Exact:
        parts = (_number(value) * step for value, step in zip(values, steps, strict=True))
        return sum(parts, closing * _exact(splitting.linear))

    if not certificate.multipliers:
        for values in itertools.product(*(slope.ends for slope in slopes)):
            yield (
                f"at the vertex ({', '.join(map(number_text, values))})" if values else "of the linear error",
                _change_of_v(certificate, error_matrix(values), p),
            )
        return
    pieces = [(s, j) for s in slopes if len(s.ends) == 2 for j in range(inner.rows) if any(s.direction[:, j])]
    if len(pieces) != len(certificate.multipliers) or min(certificate.multipliers) <= 0:
        yield "that each multiplier be positive", p
        return
    # With q = (ρ − low) v for v = (H − K C) e, each q (v − q/(high − low)) is at least zero.
    count, weights = len(pieces), sp.diag(*certificate.multipliers)
    driven = closing * _exact(sp.Matrix.hstack(*(slope.direction[:, j] for slope, j in pieces)))
    sectors = sp.Matrix.vstack(*(inner[j, :] for _, j in pieces)).row_join(
        sp.diag(*(-1 / (slope.high - slope.low) for slope, _ in pieces))
    )
    of_e, of_q = (_exact(part) for part in (sp.eye(size + count)[:size, :], sp.eye(size + count)[size:, :]))
    moved = error_matrix([slope.ends[0] for slope in slopes]) * of_e + driven * of_q
    change = _change_of_v(certificate, moved, p, of_e)
    yield "with the multipliers", change + _symmetric(of_q.transpose() * _exact(weights * sectors))


def _change_of_v(certificate: Certificate, moved: Exact, p: Exact, of_e: Exact | None = None) -> Exact:
    """The quadratic form of V' + 2 λ V, or of V[k+1] − r² V, in a vector that `of_e` maps to e and `moved` to e'."""
    left = p if of_e is None else of_e.transpose() * p
    v = p if of_e is None else left * of_e
    if certificate.contraction is not None:
        return moved.transpose() * p * moved - _number(certificate.contraction) ** 2 * v
    return _symmetric(left * moved) + 2 * _number(certificate.rate) * v


def _symmetric(matrix: Exact) -> Exact:
    return matrix + matrix.transpose()


def _is_negative(matrix: Exact) -> bool:
    """A symmetric matrix has real eigenvalues, so none is positive if its characteristic polynomial has no minus."""
    return all(coefficient >= 0 for coefficient in matrix.charpoly().coeffs())


def _number(value: sp.Rational) -> Any:
    return fmpq(value.p, value.q)


def _exact(matrix: sp.MatrixBase) -> Exact:
    return fmpq_mat(*matrix.shape, [_number(entry) for entry in matrix.flat()])
