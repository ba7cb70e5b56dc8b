"""The normal-form observer for several outputs, where ψ and γ are integrals without a closed form.

Their differences between ŷ and y are integrals along the straight line between those, by a fixed Gauss rule.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import sympy as sp
from numpy.polynomial import legendre

from symobs.algebra.domain import Domain, Point
from symobs.algebra.field import Field
from symobs.algebra.linear import dual_vectors
from symobs.analysis.derivation import Derivation, Item, Notation, named, say, series
from symobs.analysis.output_transformation.connection import FrameQuadrature
from symobs.core.correction import corrected_model, estimate_symbols
from symobs.core.fact import Fact, Shown
from symobs.core.observer import Observer, Proof
from symobs.methods.normal_form.observer import Finish
from symobs.methods.output_transformation.quadrature import NODES, explained_with_rule
from symobs.model.coercion import decimal
from symobs.model.system import System
from symobs.synthesis.poles import chain_gain, chain_matrices, completed_poles, linear_error_proof


@dataclass(frozen=True, repr=False)
class FrameObserver(Observer):
    """x̂′ = f(x̂, u) + Σ_l V_l(x̂) J(ŷ)⁻¹ ∫ (J R_l + K_l J) dη from ŷ to y.

    `jacobian` is J = ∂ψ/∂y, and `error_matrix` is the A − K C of the error in the normal form's coordinates.
    """

    jacobian: sp.ImmutableMatrix
    error_matrix: sp.ImmutableMatrix

    @property
    def proof(self) -> Proof:
        return linear_error_proof(self)

    def _facts(self) -> Iterator[Shown]:
        yield from (Fact("jacobian", self.jacobian, r"\partial \psi/\partial y"), Fact(None, self.gain, "K"))
        yield Fact("chains", [len(self.dynamics.states) // self.jacobian.rows] * self.jacobian.rows)


def frame_observer(
    plant: System, form: FrameQuadrature, poles: Sequence[sp.Expr], evidence: Derivation, finish: Finish
) -> Observer:
    chains = [len(form.fields)] * len(form.outputs)
    poles, notes = completed_poles(poles, chains, plant)
    gain, (a, c), hats = chain_gain(chains, poles), chain_matrices(chains), estimate_symbols(plant)
    items: tuple[Item, ...] = (
        say(r"With $\hat y$ for the value of $y$ at $\hat x$, and $\hat z = T(\hat x)$, the normal-form observer is"),
        named(r"\dot{\hat x}", Notation(r"f(\hat x, u) + \sum_l V_l(\hat x) \, J(\hat y)^{-1} I_l,")),
        named("I_l", Notation(r"\int_{\hat y}^{y} (J(\eta) R_l(\eta) + K_l J(\eta)) \, d\eta.")),
        say("$K_l$ has the row $l + 1$ of each chain in $K$. For the poles ", series(poles, ", "), ","),
        named("K", gain),
        say(r"The integrals are taken along the straight line from $\hat y$ to $y$, by a Gauss rule."),
    )
    fields = explained_with_rule(plant, poles, items, evidence, notes, form.region)
    return FrameObserver(
        **fields,
        method="output-transformation",
        dynamics=finish(corrected_model(plant, hats, _correction(plant, form, hats, gain))),
        start=tuple(plant.states),
        gain=gain,
        poles=tuple(poles),
        jacobian=form.jacobian,
        error_matrix=a - gain * c,
    )


def _correction(plant: System, form: FrameQuadrature, hats: Point, gain: sp.ImmutableMatrix) -> list[sp.Expr]:
    predicted = sp.Matrix(form.predictions).xreplace(hats)
    innovation, jacobian, count = sp.Matrix(form.readings) - predicted, form.jacobian, len(form.outputs)
    field = Field([*jacobian, *(entry for slope in form.slopes for entry in slope)], Domain.of(plant))
    columns = dual_vectors(field, [field.vector(row) for row in jacobian.tolist()], range(count))
    inverse = sp.Matrix(list(map(field.expressions, columns))).T.xreplace(
        dict(zip(form.outputs, predicted, strict=True))
    )
    rule = [
        (decimal(float(1 + root) / 2), decimal(float(w) / 2)) for root, w in zip(*legendre.leggauss(NODES), strict=True)
    ]
    nodes = [(dict(zip(form.outputs, predicted + share * innovation, strict=True)), weight) for share, weight in rule]

    def mean(entry: sp.Expr) -> sp.Expr:
        entry = field.expression(field.convert(entry))
        return sp.Add(*(weight * entry.xreplace(node) for node, weight in nodes)) if entry.has(*form.outputs) else entry

    total = sp.zeros(len(plant.states), 1)
    for order, (vectors, slope) in enumerate(zip(form.fields, form.slopes, strict=True)):
        integrand = jacobian * slope + gain[order :: len(form.fields), :] * jacobian
        total += vectors.xreplace(hats) * (inverse * (integrand.applyfunc(mean) * innovation))
    return list(total)
