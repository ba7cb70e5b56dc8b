"""The sampling periods at which two modes look alike, and whether the readings can still tell them apart."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy
import sympy as sp

from symobs.algebra import polynomials
from symobs.algebra.domain import Domain, Point, matrix_at, value_at
from symobs.algebra.exponential import eigenvalues
from symobs.algebra.matrices import in_one_field
from symobs.analysis.linear.chains import Split
from symobs.analysis.linear.modes import root_values
from symobs.errors import UndecidedError
from symobs.limits import attempt
from symobs.model.functions import substitute

_SECONDS_FOR_FORMULAS = 3.0
_FEWEST_MULTIPLES = 8
_ALIKE, _UNSEEN = 1e-12, 1e-8


@dataclass(frozen=True)
class CriticalPeriod:
    """At this `period` T, two eigenvalues of A differ by a multiple of 2πj/(r T), for r groups of readings.

    `loses` says whether observability is lost there, and is None where a parameter has no value. The readings keep
    their places in the frame.
    """

    period: sp.Expr
    loses: bool | None


class Aliasing:
    """`readings` are each group's C, and `shares` their times as shares of the frame, where those are known.

    Modes look alike at the multiples of `periods`, of which the first `multiples` are examined.
    """

    def __init__(
        self,
        a: sp.MatrixBase,
        readings: Sequence[sp.MatrixBase],
        shares: Sequence[float],
        domain: Domain,
        values: Point,
    ) -> None:
        self._count, self._shares = len(readings), shares
        self.multiples = max(_FEWEST_MULTIPLES, 2 * self._count)
        self._modes: list[complex] | None = None
        self._bases: dict[complex, Any] = {}
        given = [
            matrix.applyfunc(lambda entry: substitute(entry, values)) for matrix in (a, sp.Matrix.vstack(*readings))
        ]
        if not any(matrix.free_symbols for matrix in given):
            parts = Split(*in_one_field(Domain(), *given))
            onto = (
                scipy.linalg.null_space(matrix_at(parts.hidden.as_sympy(), {}).T)
                if parts.hidden.width
                else np.eye(a.rows)
            )
            # Balanced, so that the states' units do not decide a rank.
            self._a, scales = scipy.linalg.matrix_balance(onto.T @ matrix_at(a, values) @ onto, permute=False)
            self._c = [matrix_at(c, values) @ onto @ scales for c in readings]
            field, whole = parts.hidden.field, in_one_field(Domain(), given[0])[0]
            polynomial = field.vector(whole.field.expressions(whole.characteristic()))
            modes = (
                mode
                for factor, _ in polynomials.factors(field, polynomial)
                for mode in root_values(field.expressions(factor))
            )
            self._modes = sorted(modes, key=lambda mode: -mode.real)
        gaps = self._gaps(a, domain, values)
        self.periods = gaps and [2 * (math.pi if gap.is_Float else sp.pi) / (self._count * gap) for gap in gaps]

    def _gaps(self, a: sp.MatrixBase, domain: Domain, values: Point) -> list[sp.Expr] | None:
        """The distinct differences in frequency of eigenvalues with one real part: formulas, or else numbers."""
        try:
            exact = attempt(_SECONDS_FOR_FORMULAS, lambda: eigenvalues(a, domain))
        except UndecidedError:
            exact = None
        pairs = itertools.combinations(exact or (), 2)
        formulas = [sp.expand(one[1] - other[1]) for one, other in pairs if sp.expand(one[0] - other[0]) == 0]
        formulas = [gap * side if (side := domain.weak_sign(gap)) else sp.Abs(gap, evaluate=False) for gap in formulas]
        if self._modes is None:
            return None if exact is None else list(dict.fromkeys(formulas))
        gaps: dict[float, sp.Expr] = {}
        for one, other in itertools.combinations(self._modes, 2):
            gap = abs((one - other).imag)
            if gap and abs((one - other).real) <= _ALIKE * abs(one - other):
                named = (formula for formula in formulas if math.isclose(value_at(formula, values), gap, rel_tol=1e-9))
                gaps.setdefault(float(f"{gap:.11g}"), next(named, sp.Float(gap)))
        return [gaps[gap] for gap in sorted(gaps, reverse=True)]

    def critical(self, values: Point) -> tuple[CriticalPeriod, ...] | None:
        """In rising order where they have values. Each period has its multiples, lest a fast mode hide a slow one's."""
        if self.periods is None:
            return None
        if self._modes is None:
            return tuple(CriticalPeriod(period, None) for period in self.periods)
        distinct: dict[float, CriticalPeriod] = {}
        for period in self.periods:
            value = float(period) if period.is_Float else value_at(period, values)
            for k in range(1, 1 + self.multiples):
                loses = bool(self.lost_modes(k * value * self._count))
                distinct.setdefault(float(f"{k * value:.11g}"), CriticalPeriod(k * period, loses))
        return tuple(distinct[key] for key in sorted(distinct))

    def lost_modes(self, frame: float, slack: float = _ALIKE) -> list[complex]:
        """The slowest modes of which some combination gives no reading, if the frame is critical within the slack."""
        if not self._modes or not all(map(math.isfinite, [frame, *self._shares])):
            return []
        modes = np.array(self._modes)
        turns = (modes - modes[:, None]) * frame / (2j * math.pi)
        whole = np.round(turns.real)
        are_alike = np.abs(turns - whole) <= slack * np.abs(turns)
        for row in np.flatnonzero(are_alike.sum(axis=1) > 1):
            alike = [(int(whole[row, place]), self._modes[place]) for place in np.flatnonzero(are_alike[row])]
            bases = [(k, basis) for k, other in alike if (basis := self._eigenvectors(other)).size]
            if len(bases) > 1 and self._is_unseen(bases):
                return [other for _, other in alike]
        return []

    def _eigenvectors(self, mode: complex) -> Any:
        if mode not in self._bases:
            _, sizes, right = np.linalg.svd(self._a - mode * np.eye(len(self._a)))
            self._bases[mode] = right[sizes <= 1e-11 * max(float(np.linalg.norm(self._a)), abs(mode))].conj().T
        return self._bases[mode]

    def _is_unseen(self, bases: Sequence[tuple[int, Any]]) -> bool:
        blocks = [
            np.vstack(
                [c @ basis * np.exp(2j * math.pi * k * share) for c, share in zip(self._c, self._shares, strict=True)]
            )
            for k, basis in bases
        ]
        seen = np.hstack(blocks) / np.linalg.norm(np.vstack(self._c), axis=1, keepdims=True).clip(1e-300)
        sizes = np.linalg.svd(seen / np.linalg.norm(seen, axis=0).clip(1e-300), compute_uv=False)
        return bool(len(sizes) < seen.shape[1] or sizes[-1] < _UNSEEN)
