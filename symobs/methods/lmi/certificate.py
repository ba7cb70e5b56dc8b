"""The proof that an observer with a constant gain converges, as data in exact numbers."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import sympy as sp

from symobs.analysis.linear.model import Matrix
from symobs.model.functions import substitute
from symobs.model.system import System

Scope = Literal["everywhere", "assumptions", "box"]


@dataclass(frozen=True)
class Argument:
    """The `symbol` w that stands for a linear `form` of the states in the nonlinear terms.

    The observer clips its estimate of w to the interval from `low` to `high`. Either may be infinite.
    """

    symbol: sp.Symbol
    form: sp.Expr
    low: sp.Expr = -sp.oo
    high: sp.Expr = sp.oo

    @property
    def is_clipped(self) -> bool:
        return bool(self.low > -sp.oo or self.high < sp.oo)


@dataclass(frozen=True)
class Slope:
    """The Jacobian of the nonlinear terms by the arguments holds the `function` ρ times the matrix `direction`.

    On the region ρ lies between `low` and `high`, either of which may be infinite. Beyond a clipped argument's
    interval, the observer continues the terms with ρ = `outside`.
    """

    function: sp.Expr
    direction: Matrix
    low: sp.Expr = -sp.oo
    high: sp.Expr = sp.oo
    outside: sp.Expr = sp.S.Zero

    @property
    def ends(self) -> tuple[sp.Expr, ...]:
        """The values of ρ at the vertices: its finite bounds, or 0 if it has none."""
        return tuple(dict.fromkeys(end for end in (self.low, self.high) if end.is_finite)) or (sp.S.Zero,)

    @property
    def rays(self) -> tuple[int, ...]:
        """1 if it has no upper bound, and −1 if it has no lower one."""
        return tuple(side for side, end in ((1, self.high), (-1, self.low)) if not end.is_finite)


@dataclass(frozen=True)
class Splitting:
    """The model as [f; g] = `linear` x + `rest`(w, y, u, t), for the `arguments` w = H x.

    g are the `outputs`: the model's own, or what is left of them once a sensor's curve is inverted. In `rest`, an
    output's symbol stands for the value of g, and `readings` give that value from the sensors' signals. The Jacobian of
    `rest` by w is the sum of the `slopes`.
    """

    linear: Matrix
    rest: tuple[sp.Expr, ...]
    arguments: tuple[Argument, ...]
    outputs: tuple[sp.Expr, ...]
    readings: tuple[sp.Expr, ...]
    slopes: tuple[Slope, ...] = ()

    def forms(self, states: Sequence[sp.Symbol]) -> Matrix:
        """The matrix H."""
        rows = [[argument.form.coeff(x) for x in states] for argument in self.arguments]
        return sp.ImmutableMatrix(len(rows), len(states), [entry for row in rows for entry in row])


@dataclass(frozen=True)
class Certificate:
    """V = eᵀ `P` e falls at least as fast as exp(−2 `rate` t), while the plant keeps the relations in `region`.

    It holds for every estimate. `scope` says where the region is from: "everywhere", for which it is empty; the model's
    "assumptions"; or a "box" around the model's own run. In discrete time each step multiplies V by at most the square
    of `contraction`, which is None in continuous time.

    `splitting` has the model's terms and the bounds on their slopes. `L` is the gain on the output error, and `K` the
    gain on it inside the arguments. `multipliers` is empty where the inequalities are those at the vertices. Otherwise
    it has one for each column that a slope with two different, finite bounds acts on.
    """

    P: Matrix
    rate: sp.Rational
    region: tuple[sp.Rel, ...]
    scope: Scope
    contraction: sp.Rational | None
    splitting: Splitting
    L: Matrix
    K: Matrix
    multipliers: tuple[sp.Rational, ...]


def certified_equations(
    plant: System, certificate: Certificate, estimates: Sequence[sp.Expr]
) -> tuple[list[sp.Expr], list[sp.Expr]]:
    """The right-hand side of the observer that the certificate is about, and its output error.

    With ε = y − g(x̂), the observer is x̂' = A x̂ + φ(H x̂ + K ε) + L ε. Each term φ is taken at the clipped argument
    c, and continued as φ(c) + S (w − c).
    """
    splitting, size = certificate.splitting, len(plant.states)
    readings = dict(zip(plant.outputs, splitting.readings, strict=True))
    linear, plain = splitting.linear * sp.Matrix(estimates), splitting.forms(plant.states) * sp.Matrix(estimates)
    outside = sum((s.outside * s.direction for s in splitting.slopes), sp.zeros(len(linear), len(plain)))

    def model_at(arguments: sp.Matrix) -> sp.Matrix:
        clipped = {item.symbol: _clipped(w, item) for item, w in zip(splitting.arguments, arguments, strict=True)}
        beyond = outside * (arguments - sp.Matrix(len(clipped), 1, list(clipped.values())))
        return linear + sp.Matrix([substitute(term, clipped | readings) for term in splitting.rest]) + beyond

    error = sp.Matrix(splitting.readings) - model_at(plain)[size:, :]
    rates = model_at(plain + certificate.K * error)[:size, :] + certificate.L * error
    return list(rates), list(error)


def _clipped(value: sp.Expr, argument: Argument) -> sp.Expr:
    value = sp.Max(value, argument.low) if argument.low.is_finite else value
    return sp.Min(value, argument.high) if argument.high.is_finite else value
