"""A filter whose gain varies, written out as formulas in its estimate and the entries of its covariance P."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from symobs.compile.lambdified import Assignment
from symobs.compile.printer import IfMissing
from symobs.core.observer import CovarianceRecursion
from symobs.model.functions import substitute

Table = NDArray[np.object_]


def symmetric(entries: list[sp.Symbol], order: int) -> Table:
    """The matrix that has these entries in its upper triangle, row by row."""
    matrix, upper = np.zeros((order, order), dtype=object), np.triu_indices(order)
    matrix[upper] = matrix.T[upper] = entries
    return matrix


class FilterEquations:
    """The filter on the `states`, which move by `rates` without their correction.

    With `names_steps`, each intermediate result gets a name and goes into `steps`, so that no formula grows long.
    """

    def __init__(
        self, recursion: CovarianceRecursion, states: list[sp.Symbol], rates: list[sp.Expr], names_steps: bool
    ) -> None:
        self._recursion, self._states, self._rates, self._names_steps = recursion, states, rates, names_steps
        self.steps: list[Assignment] = []

    def flow(self, p: Table, is_sampled: bool) -> tuple[Table, Table]:
        """x̂' = f + L ν and P' = A P + P Aᵀ + W − L R Lᵀ, with L = (P Cᵀ + Z) R⁻¹. Between samples, L is zero."""
        rates, innovation, a, c, w, r, z = self._parts({})
        moved = a @ p
        slope = moved + moved.T + w + self._forgetting(p) * p
        if is_sampled:
            return rates, slope
        seen = self._named(c @ p + z.T)
        gain = self._gain(seen, r)
        return rates + gain @ innovation, slope - gain @ seen

    def corrected(self, p: Table, readings: list[sp.Expr]) -> tuple[Table, Table]:
        """x̂ + L ν and (I − L C) P (I − L C)ᵀ + L R Lᵀ, with L = P Cᵀ (C P Cᵀ + R)⁻¹."""
        _, innovation, _, c, _, r, _ = self._parts({}, readings)
        seen = self._named(c @ p)
        gain = self._gain(seen, seen @ c.T + r)
        shrunk = self._named(p - gain @ seen)
        after = shrunk - self._named(shrunk @ c.T - gain @ r) @ gain.T
        return self._named(self._states + gain @ innovation), self._named(np.triu(after) + np.triu(after, 1).T)

    def predicted(self, x: Table, p: Table, readings: list[sp.Expr]) -> tuple[Table, Table]:
        """From the corrected x and P: f + J ν, and (A − J C) P (A − J C)ᵀ + W − J Zᵀ with J = Z R⁻¹."""
        rates, innovation, a, c, w, r, z = self._parts(dict(zip(self._states, x, strict=True)), readings)
        p = p * self._named(np.array([(1 + self._forgetting(p)) ** 2]))[0]
        if any(self._recursion.Z):
            share = self._gain(z.T, r)
            rates, a, w = rates + share @ innovation, self._named(a - share @ c), w - share @ z.T
        return rates, self._named(a @ p) @ a.T + w

    def _parts(self, point: dict[sp.Symbol, sp.Expr], readings: Sequence[sp.Expr] = ()) -> list[Table]:
        """The rates, the innovation, A, C, W, R and Z at the point. One of the `readings` that is NaN sees nothing."""
        own, at_point = self._recursion, np.frompyfunc(lambda entry: substitute(entry, point), 1, 1)
        tables = [self._rates, own.innovation, *(matrix.tolist() for matrix in (own.A, own.C, own.W, own.R, own.Z))]
        rates, innovation, a, c, w, r, z = (at_point(np.array(table, dtype=object)) for table in tables)
        if readings:
            is_read = self._named(np.array([IfMissing(y, 0, 1) for y in readings]))
            innovation = np.array([IfMissing(y, 0, error) for y, error in zip(readings, innovation, strict=True)])
            c, r, z = is_read[:, None] * c, np.outer(is_read, is_read) * r + np.diag(1 - is_read), z * is_read
        return list(map(self._named, (rates, innovation, a, c, w, r, z)))

    def _forgetting(self, p: Table) -> sp.Expr:
        """Its rate, which fades out as the variances go from their ceilings to twice those."""
        if not self._recursion.forgetting:
            return sp.S.Zero
        rate, *weights = self._recursion.forgetting
        load = sp.Add(*(weight * variance for weight, variance in zip(weights, p.diagonal(), strict=True)))
        return rate * sp.Max(0, sp.Min(1, 2 - load))

    def _gain(self, rows: Table, covariance: Table) -> Table:
        """rowsᵀ covariance⁻¹, by Gauss and Jordan's elimination, for which a covariance needs no pivoting."""
        size, table = len(covariance), self._named(np.column_stack([covariance, rows]))
        for k in range(size):
            row = self._named(table[k, k + 1 :] / sp.S(table[k, k]))
            others = np.arange(size) != k
            table[others, k + 1 :] = self._named(table[others, k + 1 :] - np.outer(table[others, k], row))
            table[k, k + 1 :] = row
        return table[:, size:].T

    def _named(self, table: Table) -> Table:
        found = np.array(table, dtype=object)
        for place, entry in np.ndenumerate(found):
            if self._names_steps and sp.S(entry).args:
                self.steps.append((sp.Dummy(), entry))
                found[place] = self.steps[-1][0]
        return found
