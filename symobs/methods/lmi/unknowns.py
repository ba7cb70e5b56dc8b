"""The unknowns of the inequality: P, Y = P L, the multipliers Λ, and Z = Λ K. Equalities among them hold exactly."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import sympy as sp
from sympy.polys.matrices import DomainMatrix

from symobs.compile.arrays import Array


class Values(NamedTuple):
    """`p`, `y`, the column of `multipliers` and `z`: as symbols, as numbers, or as arrays along a first axis."""

    p: Any
    y: Any
    multipliers: Any
    z: Any


def symbols_for(states: int, outputs: int, injected: Sequence[Sequence[bool]]) -> Values:
    """There is one multiplier for each row of `injected`, which says which entries of Z are free."""
    count = len(injected)
    return Values(
        sp.Matrix(states, states, lambda i, j: sp.Symbol(f"p{min(i, j)}_{max(i, j)}")),
        sp.Matrix(states, outputs, lambda i, j: sp.Symbol(f"y{i}_{j}")),
        sp.Matrix(count, 1, lambda i, _: sp.Symbol(f"m{i}")),
        sp.Matrix(count, outputs, lambda i, j: sp.Symbol(f"z{i}_{j}") if injected[i][j] else 0),
    )


class Unknowns:
    """The free unknowns, each in units of its `scales`. The others follow from them by the `equalities`.

    `basis` has the values for each free unknown at 1 and the others at 0. `tied` are the symbols in the equalities.
    """

    def __init__(self, symbols: Values, scales: Values, equalities: Sequence[sp.Expr]) -> None:
        self.symbols = symbols
        # The equalities are solved for the earliest of these, so the diagonal of P stays free where it can.
        listed = [*symbols.z, *symbols.y, *symbols.multipliers, *symbols.p.lower_triangular(-1), *symbols.p.diagonal()]
        names = [name for name in dict.fromkeys(listed) if name != 0]
        self.tied = {name for equality in equalities for name in equality.free_symbols}
        self._solved = _solved(equalities, [name for name in names if name in self.tied])
        self._free = [name for name in names if name not in self._solved]
        self._units = {
            n: s for part, sizes in zip(symbols, scales, strict=True) for n, s in zip(part, sizes.flat, strict=True)
        }
        places = {name: place for place, name in enumerate(self._free)}

        def column(name: sp.Expr) -> Array:
            found = np.zeros(len(places))
            for free, weight in self._solved.get(name, name).as_coefficients_dict().items():
                if weight and free in places:
                    found[places[free]] = float(weight) * self._units[free]
            return found

        self.basis = Values(
            *(np.array(list(map(column, part))).T.reshape(len(places), *part.shape) for part in symbols)
        )

    def is_zero(self, combination: sp.Expr) -> bool:
        """Whether the equalities make this linear combination of the unknowns vanish."""
        return bool(sp.expand(combination.xreplace(self._solved)) == 0)

    def in_floats(self, x: Array) -> Values:
        return Values(*(np.tensordot(x, part, 1) for part in self.basis))

    def rounded(self, x: Array, digits: int) -> Values:
        """Exact values, from the free unknowns as decimals."""
        point = {name: short(value, self._units[name], digits) for name, value in zip(self._free, x, strict=True)}
        point |= {name: formula.xreplace(point) for name, formula in self._solved.items()}
        return Values(*(part.xreplace(point) for part in self.symbols))


def short(share: float, unit: float, digits: int) -> sp.Rational:
    """share × unit as a decimal of these digits, or 0 where the share is below the last of them."""
    return sp.Rational(f"{share * unit:.{digits}g}") if abs(share) > 10.0**-digits else sp.S.Zero


def _solved(equalities: Sequence[sp.Expr], names: Sequence[sp.Symbol]) -> dict[sp.Symbol, sp.Expr]:
    if not names:
        return {}
    table = sp.linear_eq_to_matrix([item for item in dict.fromkeys(equalities) if item != 0], names)[0]
    reduced, pivots = DomainMatrix.from_Matrix(table).to_field().rref()
    rows = reduced.to_Matrix() * sp.Matrix(names)
    return {names[pivot]: names[pivot] - rows[i] for i, pivot in enumerate(pivots)}
