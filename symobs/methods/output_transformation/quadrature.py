"""The normal-form observer where ψ and γ are integrals without a closed form.

It needs only their differences between ŷ and y. That interval shrinks with the error, so a fixed Gauss rule is exact
to rounding once the estimate is near, and the observer stays a plain formula.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy as sp
from numpy.polynomial import legendre

from symobs.algebra.domain import Point
from symobs.analysis.derivation import Derivation, Item, Notation, Step, named, say, series
from symobs.analysis.output_transformation.single import Quadrature
from symobs.core.correction import corrected_model, estimate_symbols
from symobs.core.fact import Fact, Shown
from symobs.core.observer import Observer, Proof, explained
from symobs.methods.normal_form.observer import Finish
from symobs.model.coercion import decimal
from symobs.model.functions import substitute
from symobs.model.system import System
from symobs.synthesis.poles import chain_gain, chain_matrices, completed_poles, linear_error_proof

NODES = 10


@dataclass(frozen=True, repr=False)
class QuadratureObserver(Observer):
    """x̂′ = f(x̂, u) + Σ V_(s−1)(x̂) ∫ (r_s + K_s) ψ′(η)/ψ′(ŷ) dη from ŷ to y.

    `kappa` is ψ″/ψ′, and `error_matrix` is the A − K C of the error in the normal form's coordinates.
    """

    kappa: sp.Expr
    error_matrix: sp.ImmutableMatrix

    @property
    def proof(self) -> Proof:
        return linear_error_proof(self)

    def _facts(self) -> Iterator[Shown]:
        yield from (Fact("kappa", self.kappa, r"\psi''/\psi'"), Fact(None, self.gain, "K"))
        yield Fact("chains", [len(self.dynamics.states)])


def quadrature_observer(
    plant: System, form: Quadrature, kappa: sp.Expr, poles: Sequence[sp.Expr], evidence: Derivation, finish: Finish
) -> Observer:
    chains, y = [len(plant.states)], plant.outputs[0] if form.output is None else form.output
    poles, notes = completed_poles(poles, chains, plant)
    gain, (a, c), hats = chain_gain(chains, poles), chain_matrices(chains), estimate_symbols(plant)
    items: tuple[Item, ...] = (
        *([say("Here $y$ stands for ", form.reading, ". ")] if form.reading != y else []),
        say(r"With $\hat y$ for the value of $y$ at $\hat x$, and $\hat z = T(\hat x)$, the normal-form observer is"),
        named(r"\dot{\hat x}", Notation(r"f(\hat x, u) + \sum_s V_{s-1}(\hat x) \, I_s,")),
        named("I_s", Notation(r"\int_{\hat y}^{y} (r_s(\eta) + K_s) \, \psi'(\eta)/\psi'(\hat y) \, d\eta.")),
        say("For the poles ", series(poles, ", "), ","),
        named("K", gain),
        say(
            f"The integrals are taken by a Gauss rule, whose error falls as the power {NODES} or more of ",
            r"$y - \hat y$.",
        ),
    )
    fields = explained_with_rule(plant, poles, items, evidence, notes, form.region)
    return QuadratureObserver(
        **fields,
        method="output-transformation",
        dynamics=finish(corrected_model(plant, hats, _correction(form, y, hats, gain))),
        start=tuple(plant.states),
        gain=gain,
        poles=tuple(poles),
        kappa=kappa,
        error_matrix=a - gain * c,
    )


def explained_with_rule(
    plant: System,
    poles: Sequence[sp.Expr],
    items: tuple[Item, ...],
    evidence: Derivation,
    notes: Sequence[str],
    region: Sequence[sp.Rel],
) -> dict[str, Any]:
    """The fields that say what holds for an observer with the Gauss rule. `items` derive it."""
    error = say(
        r"error in $z$ obeys $\dot e = (A - K C) e$, with the poles ",
        series(poles, ", "),
        f", up to a Gauss rule of {NODES} points over the output error.",
    )
    steps = (*evidence.steps, Step("The observer", items))
    fields = explained(plant, say("The observer's ", error), steps, notes, region, known=evidence.summary)
    return fields | {"guarantee": f"Its {error}"}


def _correction(form: Quadrature, y: sp.Symbol, hats: Point, gain: sp.ImmutableMatrix) -> list[sp.Expr]:
    """The sum of the fields times their integrals, each by the Gauss rule."""
    predicted = form.prediction.xreplace(hats)
    innovation = form.reading - predicted
    roots, weights = legendre.leggauss(NODES)
    nodes = [predicted + decimal(float(1 + root) / 2) * innovation for root in roots]
    if form.log_slope is not None:
        logarithms = [
            substitute(form.log_slope, {y: node}) - substitute(form.log_slope, {y: predicted}) for node in nodes
        ]
    else:
        # The integrals up to each node of the polynomial through κ at all of them.
        basis = np.linalg.inv(legendre.legvander(roots, NODES - 1))
        shares = legendre.legvander(roots, NODES) @ legendre.legint(basis, lbnd=-1) / 2
        kappas = [substitute(form.kappa, {y: node}) for node in nodes]
        logarithms = [innovation * _combined(row, kappas) for row in shares]
    integrals = [
        _combined(
            weights / 2,
            [
                sp.exp(ratio, evaluate=False) * (substitute(slope, {y: node}) + k)
                for ratio, node in zip(logarithms, nodes, strict=True)
            ],
        )
        for slope, k in zip(form.slopes, gain, strict=True)
    ]
    return [innovation * entry for entry in form.fields.xreplace(hats) * sp.Matrix(integrals)]


def _combined(weights: Sequence[float] | np.ndarray, terms: Sequence[sp.Expr]) -> sp.Expr:
    return sp.Add(*(decimal(float(weight)) * term for weight, term in zip(weights, terms, strict=True)))
