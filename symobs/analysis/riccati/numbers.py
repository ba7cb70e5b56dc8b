"""The stabilising solution in numbers, right to the last digit of a double however the problem is conditioned.

A Schur method in doubles gives a start, and Newton's method refines it against the exact data, with residuals in
high precision. Where doubles are too coarse for either, the matrix sign function does all the work in high precision.
"""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from typing import Any

import flint
import numpy as np
import scipy
from numpy.typing import NDArray

from symobs.algebra.balls import enclosed
from symobs.algebra.matrices import ExactMatrix, floats
from symobs.algebra.precision import working_precision
from symobs.analysis.riccati.equation import COVARIANCE, FILTER_COVARIANCE, FILTER_GAIN, GAIN, RiccatiEquation
from symobs.errors import UndecidedError
from symobs.limits import one_thread
from symobs.threads import alone

Array = NDArray[np.float64]
Balls = Any  # flint.arb_mat, of which only the midpoints are used

_BITS, _FEWER_BITS, _MOST_BITS = 192, 128, 6144
# The last correction to an entry, as a share of the deviations of its row and column.
_SETTLED = 1e-17
_UNRESOLVED = 1e-25
_NEWTON_STEPS, _SIGN_STEPS = 12, 300
_STABILITY_MARGIN = 1e-9
_LARGEST_SMALL, _SMALL_STEP = 20, 1e-9


@dataclass(frozen=True)
class Numbers:
    matrices: dict[str, Array]
    poles: NDArray[np.complex128]


def in_numbers(equation: RiccatiEquation) -> Numbers:
    """For an equation without symbols, that is known to have a stabilising solution."""
    with one_thread(), alone(), warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")  # whatever SciPy doubts is checked here
        try:
            with working_precision(_FEWER_BITS if equation.a.height > _LARGEST_SMALL else _BITS):
                found = _by_newton(_Data(equation))
        except (ValueError, ZeroDivisionError, scipy.linalg.LinAlgError):
            found = None
        bits = 2 * _BITS
        while found is None and bits <= _MOST_BITS:
            with working_precision(bits):
                found = _by_sign_function(_Data(equation))
            bits *= 4
    if found is None or not all(np.isfinite(matrix).all() for matrix in found.matrices.values()):
        raise UndecidedError(
            "The Riccati equation could not be solved: it is too near to one without a stabilising solution, "
            "or its solution is too large for floats. Put more noise on the slowest modes in Q, or rescale the states."
        )
    return found


class _Data:
    def __init__(self, equation: RiccatiEquation) -> None:
        self.a, self.c, self.w, self.r, self.z = map(_balls, equation.matrices)
        self.is_discrete, self.size, self.has_cross = equation.is_discrete, equation.a.height, not equation.z.is_zero()

    def decorrelated(self) -> tuple[Balls, Balls, Balls]:
        """A, Cᵀ R⁻¹ C and w, without the cross term."""
        weighted, s = _solve(self.r, self.z.transpose()).transpose(), self.c.transpose() * _solve(self.r, self.c)
        return self.a - weighted * self.c, s, self.w - weighted * self.z.transpose()

    def evaluated(self, p: Balls) -> tuple[dict[str, Balls], Balls, Balls]:
        """The results for this P, the inverse of R or of S, and the residual."""
        seen = self.c * p
        spread = seen * self.c.transpose() + self.r if self.is_discrete else self.r
        inverse = _solve(spread, flint.arb_mat(spread.nrows(), spread.nrows(), 1))
        if not self.is_discrete:
            cross, moved = seen.transpose() + self.z, self.a * p
            gain = (cross * inverse).mid()
            return {COVARIANCE: p, GAIN: gain}, inverse, moved + moved.transpose() + self.w - gain * cross.transpose()
        correction = (seen.transpose() * inverse).mid()
        after, gain = (p - correction * seen).mid(), self.a * correction
        residual = (self.a * after).mid() * self.a.transpose() + self.w - p
        if self.has_cross:
            mixed, gain = gain * self.z.transpose(), gain + self.z * inverse
            residual -= mixed + mixed.transpose() + self.z * inverse * self.z.transpose()
        return {COVARIANCE: p, GAIN: gain, FILTER_GAIN: correction, FILTER_COVARIANCE: after}, inverse, residual


class _Tangent:
    """How the results and the residual move with a small change of P, in doubles."""

    def __init__(self, a: Array, c: Array, results: dict[str, Array], inverse: Array, is_discrete: bool) -> None:
        self._c, self._results, self._inverse, self._is_discrete = c, results, inverse, is_discrete
        self._closed = a - results[GAIN] @ c
        balanced, (scale, _) = scipy.linalg.matrix_balance(self._closed, permute=False, separate=True)
        self._scales, self._size = np.outer(scale, scale), np.linalg.norm(balanced, 1)
        # The discrete Lyapunov equation is the continuous one of the Cayley transform.
        self._shift = np.linalg.inv(balanced + np.eye(len(a))) if is_discrete else None
        self._triangle, self._basis = scipy.linalg.schur(
            balanced if self._shift is None else np.eye(len(a)) - 2 * self._shift
        )
        self.poles = np.linalg.eigvals(balanced).astype(complex)

    @property
    def is_clearly_stable(self) -> bool:
        margin = 1 - np.abs(self.poles).max() if self._is_discrete else -self.poles.real.max()
        return bool(margin > _STABILITY_MARGIN * self._size)

    def step(self, residual: Array) -> Array:
        right = residual / self._scales
        right = right if self._shift is None else 2 * self._shift @ right @ self._shift.T
        found, scale, _ = scipy.linalg.lapack.dtrsyl(
            self._triangle, self._triangle, -self._basis.T @ right @ self._basis, tranb="T"
        )
        step = self._basis @ found @ self._basis.T / scale
        return (step + step.T) / 2 * self._scales

    def residual_change(self, step: Array) -> Array:
        moved = self._closed @ step
        first = moved @ self._closed.T - step if self._is_discrete else moved + moved.T
        seen = (moved if self._is_discrete else step) @ self._c.T
        return first - seen @ self._inverse @ seen.T

    def results(self, step: Array) -> dict[str, Array]:
        weighted = step @ self._c.T @ self._inverse
        changes = {COVARIANCE: step, GAIN: self._closed @ weighted if self._is_discrete else weighted}
        if self._is_discrete:
            kept = np.eye(len(step)) - self._results[FILTER_GAIN] @ self._c
            changes |= {FILTER_GAIN: kept @ weighted, FILTER_COVARIANCE: kept @ step @ kept.T}
        return {name: self._results[name] + change for name, change in changes.items()}


def _numbers(results: dict[str, Array], poles: NDArray[np.complex128]) -> Numbers:
    for name in results.keys() & {COVARIANCE, FILTER_COVARIANCE}:
        results[name] = (results[name] + results[name].T) / 2
    return Numbers(results, poles)


def _balls(matrix: ExactMatrix) -> Balls:
    if matrix.numbers is not None:
        return flint.arb_mat(matrix.numbers).mid()
    return enclosed(matrix.as_sympy()).mid()


def _solve(matrix: Balls, right: Balls) -> Balls:
    return matrix.solve(right, algorithm="approx")


def _is_settled(step: Array, p: Array, floor: float) -> bool:
    deviations = np.sqrt(np.abs(p.diagonal()))
    return bool((np.abs(step) <= np.maximum(_SETTLED * np.outer(deviations, deviations), floor)).all())


def _with_zeros(p: Balls, rough: Array, floor: float, share: float = _UNRESOLVED) -> Balls:
    """Entries below what the refinement can resolve are zeros."""
    deviations = np.sqrt(np.where(rough.diagonal() > floor, rough.diagonal(), 0))
    scales = np.outer(deviations, deviations)
    for i, j in np.argwhere((np.abs(rough) <= share * scales) | (scales == 0)).tolist():
        p[i, j] = 0
    return p


def _schur_start(a: Array, s: Array, w: Array, is_discrete: bool) -> Array:
    size, one = len(a), np.eye(len(a))
    if is_discrete:
        hamiltonian = np.linalg.solve(
            np.block([[one + a.T, s], [-w, a + one]]), np.block([[one - a.T, s], [w, a - one]])
        )
    else:
        hamiltonian = np.block([[-a.T, s], [w, a]])
    balanced, (scale, _) = scipy.linalg.matrix_balance(hamiltonian, permute=False, separate=True)
    basis = scale[:, None] * scipy.linalg.schur(balanced, sort="rhp")[1][:, :size]
    p = np.linalg.solve(basis[:size].T, basis[size:].T)
    return (p + p.T) / 2


def _by_newton(data: _Data) -> Numbers | None:
    a, c, w, r, z = map(floats, (data.a, data.c, data.w, data.r, data.z))
    weighted = np.linalg.solve(r, z.T).T
    rough = _schur_start(a - weighted @ c, c.T @ np.linalg.solve(r, c), w - weighted @ z.T, data.is_discrete)
    p, floor = flint.arb_mat(rough.tolist()), 2.0 ** (40 - flint.ctx.prec) * np.abs(rough).max()
    for _ in range(_NEWTON_STEPS):
        balls, inverse, exact_residual = data.evaluated(p)
        results, residual = {name: floats(matrix) for name, matrix in balls.items()}, floats(exact_residual)
        tangent = _Tangent(a, c, results, floats(inverse), data.is_discrete)
        step = tangent.step(residual)
        rough = results[COVARIANCE] + step
        # For large systems it pays to take the last step in doubles. They suffice for a residual this small.
        if data.size > _LARGEST_SMALL and _is_settled(_SETTLED / _SMALL_STEP * step, rough, 0):
            last = tangent.step(residual + tangent.residual_change(step))
            if _is_settled(last, rough, 0):
                return _numbers(tangent.results(step + last), tangent.poles) if tangent.is_clearly_stable else None
        p = (p + flint.arb_mat(step.tolist())).mid()
        if _is_settled(step, rough, floor):
            results = {name: floats(matrix) for name, matrix in data.evaluated(_with_zeros(p, rough, floor))[0].items()}
            return _numbers(results, tangent.poles) if tangent.is_clearly_stable else None
    return None


def _by_sign_function(data: _Data) -> Numbers | None:
    """sign(H) is +1 on [I; P]. The answer must not change when the precision is doubled."""
    resolution = 2.0 ** -min(flint.ctx.prec // 2, 500)
    try:
        coarse = _from_sign(data)
        with working_precision(2 * flint.ctx.prec):
            p = _from_sign(data)
            rough, change = floats(p), floats(p - coarse)
            floor = max(np.abs(rough).max(), np.abs(floats(data.w)).max(), 1e-100) * resolution
            if not _is_settled(change, rough, floor):
                return None
            p = _with_zeros(p, rough, min(floor, 4 * np.abs(change.diagonal()).max()), resolution)
            results, _, residual = data.evaluated(p)
            poles = flint.acb_mat(data.a - results[GAIN] * data.c).mid().eig(algorithm="approx")
            margins = [(1 - abs(pole) if data.is_discrete else -pole.real).mid() for pole in poles]
    except ZeroDivisionError:
        return None
    is_solved = (
        np.abs(floats(residual)).max()
        <= _UNRESOLVED * np.abs(rough).max() * (1 + np.abs(floats(data.a)).max()) ** 2 + floor
    )
    if not is_solved or not all(margin > resolution**2 for margin in margins):
        return None
    return _numbers(
        {name: floats(matrix) for name, matrix in results.items()}, np.array([complex(z.mid()) for z in poles])
    )


def _from_sign(data: _Data) -> Balls:
    (a, s, w), size = data.decorrelated(), data.size
    one, whole = (flint.arb_mat(n, n, 1) for n in (size, 2 * size))
    if data.is_discrete:
        sign = _solve(_blocks(one + a.transpose(), s, -w, a + one), _blocks(one - a.transpose(), s, w, a - one))
    else:
        sign = _blocks(-a.transpose(), s, w, a)
    for _ in range(_SIGN_STEPS):
        inverse = _solve(sign, whole)
        scale = (_norm(inverse) / _norm(sign)).sqrt().mid()
        following = ((sign * scale + inverse / scale) / 2).mid()
        change, sign = _norm(following - sign) / _norm(following), following
        if change.mid() < flint.arb(2) ** (-flint.ctx.prec * 2 // 3):
            break
    rows = (sign - whole).tolist()
    left, right = (flint.arb_mat([row[part] for row in rows]) for part in (slice(size), slice(size, None)))
    p = -_solve(right.transpose() * right, right.transpose() * left)
    return ((p + p.transpose()) / 2).mid()


def _blocks(*blocks: Balls) -> Balls:
    first, second, third, fourth = (block.tolist() for block in blocks)
    return flint.arb_mat([a + b for a, b in zip(first + third, second + fourth, strict=True)])


def _norm(matrix: Balls) -> Any:
    return sum((entry * entry for entry in matrix.mid().entries()), flint.arb(0)).sqrt().mid()
