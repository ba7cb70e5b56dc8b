"""The algebraic Riccati equation of the filter, and the exact test for a stabilising solution."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import sympy as sp

from symobs.algebra import polynomials
from symobs.algebra.domain import Domain
from symobs.algebra.matrices import ExactMatrix, in_blocks, in_one_field
from symobs.analysis.derivation import Text, say
from symobs.analysis.linear.chains import Split
from symobs.analysis.linear.modes import modes_text, on_the_boundary, stability
from symobs.errors import InputError
from symobs.model.functions import is_undefined, substitute
from symobs.model.names import Names
from symobs.model.writer import bindings_text
from symobs.threads import cached_property

COVARIANCE, GAIN, FILTER_GAIN, FILTER_COVARIANCE = "covariance", "gain", "filter_gain", "filter_covariance"


@dataclass(frozen=True)
class RiccatiEquation:
    """With w = G Q Gᵀ and z = G N, in continuous and in discrete time:

    0 = A P + P Aᵀ + w − L R Lᵀ, with L = (P Cᵀ + z) R⁻¹;
    P = A P Aᵀ + w − L S Lᵀ, with S = C P Cᵀ + R and L = (A P Cᵀ + z) S⁻¹.
    """

    a: ExactMatrix
    c: ExactMatrix
    w: ExactMatrix
    r: ExactMatrix
    z: ExactMatrix
    is_discrete: bool

    @staticmethod
    def of(domain: Domain, matrices: Sequence[sp.MatrixBase], is_discrete: bool) -> RiccatiEquation:
        a, c, w, r, z = in_one_field(domain, *matrices)
        return RiccatiEquation(a, c, w, r, z, is_discrete)

    @property
    def matrices(self) -> tuple[ExactMatrix, ...]:
        return self.a, self.c, self.w, self.r, self.z

    @property
    def is_rational(self) -> bool:
        return all(matrix.numbers is not None for matrix in self.matrices)

    @cached_property
    def symbols(self) -> set[sp.Symbol]:
        entries = (entry for matrix in self.matrices if matrix.numbers is None for entry in matrix.entries)
        return {symbol for entry in entries for symbol in self.a.field.symbols(entry)}

    def at(self, values: Mapping[sp.Symbol, sp.Expr]) -> RiccatiEquation:
        """Over a field of its own, so that roots which are adjoined to it do not weigh on other work."""
        values = dict(values)
        given = [matrix.as_sympy().applyfunc(lambda entry: substitute(entry, values)) for matrix in self.matrices]
        if any(map(is_undefined, given)):
            raise InputError(f"The model's matrices have no finite real value for {bindings_text(values)}.")
        assumed = (relation.xreplace(values) for relation in self.a.field.domain.assumptions)
        return RiccatiEquation.of(Domain(item for item in assumed if isinstance(item, sp.Rel)), given, self.is_discrete)

    @cached_property
    def decorrelated(self) -> tuple[ExactMatrix, ExactMatrix]:
        """A and w of the same equation without a cross term."""
        if self.z.is_zero():
            return self.a, self.w
        share = self.r.solve(self.z.T).T
        return self.a - share @ self.c, self.w - share @ self.z.T

    def hamiltonian(self) -> ExactMatrix:
        """[I; P] spans its subspace for the right half-plane. In discrete time it is the pencil's Cayley transform."""
        (a, w), s = self.decorrelated, self.c.T @ self.r.solve(self.c)
        if not self.is_discrete:
            return in_blocks([-a.T, s], [w, a])
        one = ExactMatrix.identity(a.field, a.height)
        return in_blocks([one + a.T, s], [-w, a + one]).solve(in_blocks([one - a.T, s], [w, a - one]))

    def results(self, p: ExactMatrix) -> dict[str, ExactMatrix]:
        if not self.is_discrete:
            return {COVARIANCE: p, GAIN: self.r.solve(self.c @ p + self.z.T).T}
        seen = self.c @ p
        inverse = (seen @ self.c.T + self.r).inverse()
        correction = seen.T @ inverse
        gain = self.a @ correction + self.z @ inverse
        return {COVARIANCE: p, GAIN: gain, FILTER_GAIN: correction, FILTER_COVARIANCE: p - correction @ seen}

    def residual(self, p: ExactMatrix, gain: ExactMatrix) -> ExactMatrix:
        """Of the covariance equation for this gain, which holds no inverse."""
        closed, mixed = self.a - gain @ self.c, gain @ self.z.T
        noise = self.w + gain @ self.r @ gain.T - mixed - mixed.T
        return closed @ p @ closed.T - p + noise if self.is_discrete else closed @ p + p @ closed.T + noise


def obstacle(equation: RiccatiEquation) -> Text | None:
    """Why there is no stabilising solution, where that is proved for all values of the symbols.

    There is one exactly when each mode that no output sees decays, and the noise drives each mode on the boundary.
    """
    field, is_discrete = equation.a.field, equation.is_discrete
    variable = Names(equation.symbols).one("z" if is_discrete else "s")
    hidden = polynomials.expression(field, Split(equation.a, equation.c).hidden_polynomial, variable)
    lasting, _ = stability(hidden, variable, field.domain, is_discrete)
    if lasting is not None:
        return say(
            *("No output sees ", modes_text(lasting, variable), ", and the error there does not decay. "),
            "Add a sensor: 'symobs sensors' says which.",
        )
    a, w = equation.decorrelated
    for factor, _ in polynomials.factors(field, Split(a.T, w).hidden_polynomial):
        if on_the_boundary(field, factor, is_discrete) == "yes":
            return say(
                *("No process noise drives ", modes_text(polynomials.expression(field, factor, variable), variable)),
                "" if equation.z.is_zero() else " (once the noise that the sensor shows is taken out)",
                f", on the {'unit circle' if is_discrete else 'imaginary axis'}. ",
                "The optimal gain for it falls to zero, and a constant gain of zero never removes an error. "
                "Put some noise on it in Q.",
            )
    return None
