"""The sampling periods at which two modes look alike, and whether the readings can still tell them apart."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg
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
_MOST_LISTED = 8
_ALIKE, _UNSEEN = 1e-12, 1e-8


@dataclass(frozen=True)
class CriticalPeriod:
    """At this T, two eigenvalues of A differ by a multiple of 2πj/(r T). `loses` says whether observability is lost.

    It is None where a parameter has no value. The readings keep their places in the frame.
    """

    period: sp.Expr
    loses: bool | None


class Aliasing:
    """`readings` are each group's C, and `shares` their times as shares of the frame, where those are known."""

    def __init__(
        self,
        a: sp.MatrixBase,
        readings: Sequence[sp.MatrixBase],
        shares: Sequence[float],
        domain: Domain,
        values: Point,
    ) -> None:
        self._count, self._shares = len(readings), shares
        self._modes: list[complex] | None = None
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
            self._a, self._c = onto.T @ matrix_at(a, values) @ onto, [matrix_at(c, values) @ onto for c in readings]
            field, whole = parts.hidden.field, in_one_field(Domain(), given[0])[0]
            polynomial = field.vector(whole.field.expressions(whole.characteristic()))
            modes = (
                mode
                for factor, _ in polynomials.factors(field, polynomial)
                for mode in root_values(field.expressions(factor))
            )
            self._modes = list(modes)
        self.gaps = self._gaps(a, domain, values)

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
        """The shortest, in rising order where they have values."""
        if self.gaps is None:
            return None
        multiples = range(1, 1 + (_MOST_LISTED if self._modes is not None else self._count))
        periods = [
            2 * k * (math.pi if gap.is_Float else sp.pi) / (self._count * gap) for k in multiples for gap in self.gaps
        ]
        if self._modes is None:
            return tuple(CriticalPeriod(period, None) for period in dict.fromkeys(periods))
        distinct = {
            float(f"{value_at(sp.Rational(p) if p.is_Float else p, values):.11g}"): p for p in reversed(periods)
        }
        exact = {key: value_at(sp.Rational(p) if p.is_Float else p, values) for key, p in distinct.items()}
        return tuple(
            CriticalPeriod(distinct[key], bool(self.lost_modes(exact[key] * self._count)))
            for key in sorted(distinct)[:_MOST_LISTED]
        )

    def lost_modes(self, frame: float, slack: float = _ALIKE) -> list[complex]:
        """Modes of which some combination gives no reading, for a frame that is critical within the slack."""
        for mode in self._modes or ():
            turns = [((other - mode) * frame / (2j * math.pi), other) for other in self._modes or ()]
            alike = [(round(k.real), other) for k, other in turns if abs(k - round(k.real)) <= slack * abs(k)]
            bases = [(k, basis) for k, other in alike if (basis := self._eigenvectors(other)).size]
            if len(bases) > 1 and self._is_unseen(bases):
                return [other for _, other in alike]
        return []

    def _eigenvectors(self, mode: complex) -> Any:
        _, sizes, right = np.linalg.svd(self._a - mode * np.eye(len(self._a)))
        return right[sizes <= 1e-11 * max(float(np.linalg.norm(self._a)), abs(mode))].conj().T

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
