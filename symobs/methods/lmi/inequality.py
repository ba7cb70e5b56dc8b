"""The linear matrix inequality of one splitting: solved in floats, and rounded to an exact candidate."""

from __future__ import annotations

import copy
import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import sympy as sp
from sympy.polys.matrices import DomainMatrix

from symobs.compile.arrays import Array
from symobs.methods.lmi.certificate import Slope, Splitting
from symobs.methods.lmi.semidefinite import minimise
from symobs.methods.lmi.unknowns import Unknowns, Values, short, symbols_for

# The solver is asked for this share more rate, and for some room in each sector, so that rounding does no harm.
USUAL_MARGIN, _LEAST_MULTIPLIER = 0.04, 1e-4
# Vertices times the cube of the entries of P: what one step of the solver costs.
_MOST_VERTICES, _MOST_WORK_AT_VERTICES = 256, 3e6


class Scales(NamedTuple):
    """The sizes of the `states` and the `outputs`, and the `speed` of the fastest mode. In discrete time that is 1."""

    states: Array
    outputs: Array
    speed: float


class Piece(NamedTuple):
    """A `slope`'s part in one `column` of the Jacobian. It has a multiplier of its own."""

    slope: Slope
    column: int


@dataclass(frozen=True)
class Solution:
    """The free unknowns `x` for a `rate`. In the states' own scales, `overshoot` is sqrt(cond P) and `gain` is ‖L‖."""

    x: Array
    rate: float
    overshoot: float
    gain: float


class Gains(NamedTuple):
    P: sp.ImmutableMatrix
    L: sp.ImmutableMatrix
    K: sp.ImmutableMatrix
    multipliers: tuple[sp.Rational, ...]


def has_few_vertices(splitting: Splitting) -> bool:
    size, vertices = splitting.linear.cols, math.prod(len(slope.ends) for slope in splitting.slopes)
    return vertices <= 2 or (
        vertices <= _MOST_VERTICES and vertices * (size * (size + 1) / 2) ** 3 <= _MOST_WORK_AT_VERTICES
    )


def takes_injection(splitting: Splitting, column: int) -> bool:
    """Whether the output error may enter this argument: one slope alone varies with it, and no output holds it."""
    size, symbols = splitting.linear.cols, [argument.symbol for argument in splitting.arguments]
    varying = [slope for slope in splitting.slopes if slope.low != slope.high and any(slope.direction[:, column])]
    outputs = splitting.rest[size:]
    is_apart = not any(term.has(symbols[column]) for term in outputs)
    return len(varying) == 1 and is_apart and not all(term.has(*symbols) for term in outputs)


class Inequality:
    """With `by_multipliers`, each bounded slope is a sector with a multiplier. Otherwise it doubles the vertices.

    `period` is the sample time of a discrete model, which has no slope without bounds.
    """

    def __init__(
        self, splitting: Splitting, forms: sp.MatrixBase, scales: Scales, period: float | None, by_multipliers: bool
    ) -> None:
        self._splitting, self._forms, self._scales, self._period = splitting, forms, scales, period
        self._size = size = splitting.linear.cols
        pieces = [Piece(s, j) for s in splitting.slopes for j in range(forms.rows) if any(s.direction[:, j])]
        self._sectors = [piece for piece in pieces if by_multipliers and len(piece.slope.ends) == 2]
        alone = [piece for piece in pieces if sum(other.slope is piece.slope for other in pieces) == 1]
        monotone = [piece for piece in alone if len(piece.slope.rays) == 1]
        self._pieces = [*self._sectors, *monotone]
        arguments = [argument.symbol for argument in splitting.arguments]
        is_linear = [not term.has(*arguments) for term in splitting.rest[size:]]
        injected = [[takes_injection(splitting, j) and flag for flag in is_linear] for _, j in self._pieces]
        symbols = symbols_for(size, len(is_linear), injected)
        equalities = [
            e for place in range(len(self._sectors), len(self._pieces)) for e in self._monotone(symbols, place)
        ]
        # For each slope that is unbounded on one side: its step, and a basis of the errors that it acts on.
        self._faces: list[tuple[Array, Array]] = []
        for slope in splitting.slopes:
            if slope.rays and not any(piece.slope is slope for piece in monotone):
                equalities += self._unbounded(symbols, slope)
        self._equalities, self._unknowns = equalities, Unknowns(symbols, self._units(), equalities)
        # The rows of the inequality that the equalities have made zero.
        self._settled: list[int] = []

    def on_the_edge(self, rate: sp.Rational) -> Inequality | None:
        """The inequality for a rate that a part of the error has whatever the gain. None if there is no such part.

        There the inequality has a zero on its diagonal and no room to spare, so that row must vanish exactly.
        """
        if self._sectors or self._period is not None:
            return None
        symbols, splitting, edge = self._unknowns.symbols, self._splitting, copy.copy(self)
        changes = []
        for values in itertools.product(*(slope.ends for slope in splitting.slopes)):
            steps = (
                value * slope.direction * self._forms for value, slope in zip(values, splitting.slopes, strict=True)
            )
            half = symbols.p.row_join(-symbols.y) * sum(steps, splitting.linear) + rate * symbols.p
            changes.append(half + half.T)
        while rows := [
            row
            for row in range(self._size)
            if row not in edge._settled and all(edge._unknowns.is_zero(change[row, row]) for change in changes)
        ]:
            edge._settled = [*edge._settled, *rows]
            edge._equalities = [*edge._equalities, *(entry for change in changes for entry in change[rows, :])]
            edge._unknowns = Unknowns(symbols, self._units(), edge._equalities)
        return edge if edge._settled else None

    @property
    def work(self) -> float:
        """What one solution costs, in multiplications."""
        order = self._size * (1 if self._period is None else 2) + len(self._sectors)
        vertices = 1 if self._sectors else math.prod(len(slope.ends) for slope in self._splitting.slopes)
        return (vertices + 1) * (10 + order * (order + 1) / 2 + len(self._unknowns.basis.p) / 2) ** 3

    def _monotone(self, symbols: Values, place: int) -> list[sp.Expr]:
        """P G + (H − K C)ᵀ Λ = 0 makes the term's share of V' a negative square, however steep it is."""
        (slope, column), c = self._pieces[place], self._splitting.linear[self._size :, :]
        pushed = slope.rays[0] * symbols.p.row_join(-symbols.y) * slope.direction[:, column]
        return list(pushed.T + symbols.multipliers[place] * self._forms[column, :] - symbols.z[place, :] * c)

    def _unbounded(self, symbols: Values, slope: Slope) -> list[sp.Expr]:
        """P J + Jᵀ P must have one sign, or be zero. Where it has a zero on its diagonal, that whole row is zero."""
        step, size = slope.direction * self._forms, self._size
        half = symbols.p.row_join(-symbols.y) * step
        # With no trace, a form of one sign is zero.
        if len(slope.rays) == 2 or (not any(step[size:, :]) and step[:size, :].trace() == 0):
            return list(half + half.T)
        rows = _floats(sp.Matrix.vstack(*step.rowspace())) * self._scales.states
        self._faces.append((slope.rays[0] * _floats(step), self._scales.states[:, None] * np.linalg.qr(rows.T)[0]))
        return [entry for vector in step.nullspace() for entry in half.T * vector]

    def _units(self) -> Values:
        """The size that each unknown has in a problem whose states, outputs and speed are all of size 1."""
        states, outputs, speed = self._scales
        sizes = np.array([self._sizes_of(piece) for piece in self._pieces]).reshape(-1, 2)
        multipliers = speed / sizes.prod(axis=1, keepdims=True)
        injections = multipliers * sizes[:, :1] / outputs
        return Values(1 / np.outer(states, states), speed / np.outer(states, outputs), multipliers, injections)

    def _sizes_of(self, piece: Piece) -> tuple[float, float]:
        """The sizes of the piece's argument and of its term."""
        (slope, column), (states, outputs, speed) = piece, self._scales
        argument = float(np.linalg.norm(_floats(self._forms[column, :]) * states))
        effect = np.linalg.norm(_floats(slope.direction[:, column])[:, 0] / np.append(speed * states, outputs))
        return argument, min(1 / float(effect), float(slope.high - slope.low) * argument)

    def solve(self, rate: float, margin: float = USUAL_MARGIN) -> Solution | None:
        """Among the solutions, one with a small gain and a well-conditioned P."""
        basis, (states, outputs, speed) = self._unknowns.basis, self._scales
        p, y = basis.p * np.outer(states, states), basis.y * np.outer(states, outputs) / speed
        # The last unknown bounds Yᵀ (P − I)⁻¹ Y, and with it the gain.
        constraints = [_with_bound(p, y, 1.0), *(_affine(-matrices) for matrices in self._negatives(rate, margin))]
        units = self._units()
        for place in range(len(self._pieces)):
            multiplier = basis.multipliers[:, [place]] / units.multipliers[place]
            constraints.append(_with_bound(multiplier, (basis.z / units.z)[:, [place]], _LEAST_MULTIPLIER))
        for step, face in self._faces:
            growth = face.T @ _symmetric(np.concatenate([basis.p, -basis.y], axis=2) @ step) @ face
            constraints.append(_affine(-growth / (np.abs(growth).max() or 1), _LEAST_MULTIPLIER))
        found = minimise(np.append(np.trace(p, axis1=1, axis2=2), 1.0), constraints)
        return None if found is None else self._measured(found[:-1], rate, margin)

    def _measured(self, x: Array, rate: float, margin: float) -> Solution | None:
        """None unless the solver's answer has kept half of its margin."""
        states, outputs, speed = self._scales
        values = self._unknowns.in_floats(x)
        spectrum = np.linalg.eigvalsh(p := values.p * np.outer(states, states))
        changes = (np.tensordot(x, matrices, 1) for matrices in self._negatives(rate, margin / 2))
        if spectrum[0] < 0.5 or any(np.linalg.eigvalsh(change)[-1] > 0 for change in changes):
            return None
        gain = np.linalg.norm(np.linalg.solve(p, values.y * np.outer(states, outputs) / speed), 2)
        return Solution(x, rate, math.sqrt(spectrum[-1] / spectrum[0]), float(gain))

    def _negatives(self, rate: float, margin: float) -> Iterator[Array]:
        """For each vertex, the scaled matrices that the unknowns multiply. Their sum must be negative."""
        basis, splitting, size, count = self._unknowns.basis, self._splitting, self._size, len(self._sectors)
        (states, _, speed), forms, linear = self._scales, _floats(self._forms), _floats(splitting.linear)
        closing, steps = np.concatenate([basis.p, -basis.y], axis=2), [_floats(s.direction) for s in splitting.slopes]
        driven = np.array([_floats(s.direction[:, j])[:, 0] for s, j in self._sectors]).reshape(count, len(linear)).T
        weights, fixed = basis.multipliers[:, :count], np.zeros((len(closing), size + count, size + count))
        fixed[:, size:, :size] = weights * forms[[j for _, j in self._sectors]] - basis.z[:, :count] @ linear[size:]
        widths = np.array([float(slope.high - slope.low) for slope, _ in self._sectors])
        fixed[:, size:, size:] = -weights * np.eye(count) * (1 - margin / 4) / widths
        units = np.append(states, [self._sizes_of(piece)[1] for piece in self._sectors])
        for values in itertools.product(*(slope.ends[: 1 if count else 2] for slope in splitting.slopes)):
            tangent = linear + sum(float(value) * step @ forms for value, step in zip(values, steps, strict=True))
            moved, half = closing @ np.hstack([tangent, driven]), fixed.copy()
            if self._period is None:
                half[:, :size] += moved
                half[:, :size, :size] += (1 + margin) * rate * basis.p
                if kept := [row for row in range(size + count) if row not in self._settled]:
                    yield (_symmetric(half) * np.outer(units, units) / speed)[:, kept][:, :, kept]
            else:
                half[:, :size, :size] -= math.exp(-2 * (1 + margin) * rate * self._period) / 2 * basis.p
                whole, sizes = (
                    np.block([[_symmetric(half), _turned(moved)], [moved, -basis.p]]),
                    np.append(units, states),
                )
                yield whole * np.outer(sizes, sizes)

    def rounded(self, solution: Solution, digits: int) -> Gains:
        """P, L and K as decimals of these digits, except for the entries that an equality fixes."""
        unknowns, (states, outputs, speed), size = self._unknowns, self._scales, self._size
        exact, rough, symbols = unknowns.rounded(solution.x, digits), unknowns.in_floats(solution.x), unknowns.symbols
        gain, units = sp.zeros(*exact.y.shape), speed * np.outer(states, 1 / outputs)
        for k, column in enumerate((np.linalg.solve(rough.p, rough.y) / units).T):
            if unknowns.tied.isdisjoint(symbols.y[:, k]):
                gain[:, k] = [short(share, unit, digits) for share, unit in zip(column, units[:, k], strict=True)]
            elif (p := DomainMatrix.from_Matrix(exact.p).to_field()).det():
                gain[:, k] = p.inv().to_Matrix() * exact.y[:, k]
        injection = sp.zeros(self._forms.rows, len(outputs))
        for place, piece in enumerate(self._pieces):
            for k in (k for k in range(len(outputs)) if symbols.z[place, k] != 0 and exact.multipliers[place]):
                ratio, unit = exact.z[place, k] / exact.multipliers[place], self._sizes_of(piece)[0] / outputs[k]
                is_tied = symbols.z[place, k] in unknowns.tied
                injection[piece.column, k] = ratio if is_tied else short(float(ratio) / unit, unit, digits)
        # The inequality took the slopes' first ends as linear terms without the injection. L makes up for that.
        for slope in self._splitting.slopes:
            gain -= slope.ends[0] * slope.direction[:size, :] * injection
        # The inequalities are homogeneous, so P may have its least diagonal entry between 1 and 10.
        scale = sp.Integer(10) ** -math.floor(math.log10(rough.p.diagonal().min()))
        multipliers = () if has_few_vertices(self._splitting) else (scale * exact.multipliers)[: len(self._sectors)]
        return Gains(
            (scale * exact.p).as_immutable(), gain.as_immutable(), injection.as_immutable(), tuple(multipliers)
        )


def _floats(matrix: sp.MatrixBase) -> Array:
    return np.array([entry.p / entry.q for entry in matrix.flat()], dtype=float).reshape(matrix.shape)


def _turned(matrices: Array) -> Array:
    return np.swapaxes(matrices, -1, -2)


def _symmetric(matrices: Array) -> Array:
    return matrices + _turned(matrices)


def _affine(matrices: Array, least: float = 0.0) -> Array:
    """The constraint Σ x_i M_i ⪰ least I, with a place for the unknown that bounds the gain."""
    identity = np.eye(matrices.shape[1])[None]
    return np.concatenate([-least * identity, matrices, 0 * identity])


def _with_bound(square: Array, beside: Array, least: float) -> Array:
    """The constraint [S − least I, B; Bᵀ, g I] ⪰ 0."""
    rows, columns = beside.shape[1:]
    found = _affine(np.block([[square, beside], [_turned(beside), np.zeros((len(square), columns, columns))]]))
    found[0, :rows, :rows], found[-1, rows:, rows:] = -least * np.eye(rows), np.eye(columns)
    return found


def inequalities_for(
    splitting: Splitting, states: Sequence[sp.Symbol], scales: Scales, period: float | None
) -> Iterator[Inequality]:
    """The vertices where they are few, and then the multipliers if they must stand in or allow an injection."""
    if period is not None and any(slope.rays for slope in splitting.slopes):
        return
    forms, is_small = splitting.forms(states), has_few_vertices(splitting)
    if is_small:
        yield Inequality(splitting, forms, scales, period, by_multipliers=False)
    bounded = {j for slope in splitting.slopes if len(slope.ends) == 2 for _, j in slope.direction.todok()}
    if not is_small or any(takes_injection(splitting, j) for j in bounded):
        yield Inequality(splitting, forms, scales, period, by_multipliers=True)
