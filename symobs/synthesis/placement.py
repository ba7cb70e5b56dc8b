"""Exact pole placement for any constant pair (A, C), through its observable part in chain form."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import sympy as sp

from symobs.algebra import polynomials
from symobs.algebra.domain import Domain
from symobs.algebra.field import Field, Vector
from symobs.algebra.matrices import ExactMatrix, beside, in_one_field
from symobs.analysis.derivation import Item, Text, named, numbers, say
from symobs.analysis.linear.chains import Split
from symobs.analysis.linear.modes import modes_text, pole_variable, roots, stability
from symobs.errors import UndecidedError
from symobs.model.system import System
from symobs.synthesis.linear import Setting, filled, is_legible
from symobs.synthesis.poles import chain_gain, chain_matrices, real_factors

_LARGEST_SHOWN = 8


@dataclass(frozen=True)
class Detectable:
    """A pair whose unobservable modes decay wherever `conditions` hold."""

    a: ExactMatrix
    c: ExactMatrix
    split: Split
    modes: tuple[sp.Expr, ...]
    conditions: tuple[sp.Rel, ...]
    remark: Text | None

    @property
    def notes(self) -> list[str]:
        return [] if self.remark is None else [str(self.remark)]


def detectable(setting: Setting, a: ExactMatrix, c: ExactMatrix) -> Detectable:
    """Raises DesignError, with the mode as its witness, for a pair that is not."""
    if (exact := setting.rounded_from) is not None:
        matrices = (filled(matrix, setting.fixed_values) for matrix in (exact.A, exact.C))
        _require_decay(setting, exact.system, Split(*in_one_field(a.field.domain, *matrices)))
    parts, variable = Split(a, c), pole_variable(setting.plant)
    hidden, conditions = _require_decay(setting, setting.plant, parts)
    remark = None
    if hidden.has(variable):
        remark = say("No output sees ", modes_text(hidden, variable), ", so no gain can move that part of the error.")
    return Detectable(a, c, parts, roots(hidden, variable), tuple(conditions), remark)


def _require_decay(setting: Setting, system: System, parts: Split) -> tuple[sp.Expr, list[sp.Rel]]:
    variable = pole_variable(system)
    hidden = polynomials.expression(parts.hidden.field, parts.hidden_polynomial, variable)
    lasting, conditions = stability(hidden, variable, Domain.of(system), system.is_discrete)
    if lasting is not None:
        raise setting.refusal(
            *(
                "No observer exists: ",
                modes_text(lasting, variable),
                " is" if sp.degree(lasting, variable) == 1 else " are",
            ),
            " unobservable, and the error there does not decay. Add a sensor: 'symobs sensors' says which.",
        )
    return hidden, conditions


def wanted_polynomial(field: Field, poles: Sequence[sp.Expr]) -> Vector:
    return polynomials.product(field, [field.vector(factor.all_coeffs()) for factor in real_factors(poles)])


def placed(pair: Detectable, poles: Sequence[sp.Expr]) -> tuple[ExactMatrix, list[Item]]:
    """L, checked to give A − L C the poles and the fixed modes; and how it was found.

    With τ_i dual to the last row of chain i, the basis S = [τ_1, A τ_1, …] gives S⁻¹ A S = A_0 + M C_0 and
    C S = Γ C_0, where A_0 and C_0 are plain chains. So L = S (M + K) Γ⁻¹ for the chains' own gain K.
    """
    parts, field = pair.split, pair.a.field
    used = [output for output, length in enumerate(parts.indices) if length]
    chains, size = [parts.indices[output] for output in used], parts.A.height
    if not size:
        return ExactMatrix.zeros(field, pair.a.height, pair.c.height), []
    ends, columns, beyond = [end - 1 for end in itertools.accumulate(chains)], [], []
    for end, length in zip(ends, chains, strict=True):
        column = ExactMatrix.identity(field, size)[:, [end]]
        for _ in range(length):
            columns.append(column)
            column = parts.A @ column
        beyond.append(column)
    basis, chain_part = beside(columns), chain_gain(chains, poles)
    mix = (parts.C @ basis)[used, ends]
    gain = parts.lift @ (beside(beyond) + basis @ ExactMatrix.of(field, chain_part)) @ mix.inverse()
    gain @= ExactMatrix.identity(field, pair.c.height)[used, :]
    require_poles(pair.a - gain @ pair.c, [wanted_polynomial(field, poles), parts.hidden_polynomial])

    items: list[Item] = [
        say(
            f"The rows $c_i A^k$ have the rank {size}, and the observability indices are {numbers(parts.indices)}. ",
            r"With $\tau_i$ dual to the last row of output $i$, the basis $S = (\tau_1, A \tau_1, \dots)$ turns the ",
            r"observable part into chains of integrators $(A_0, C_0)$: "
            r"$A S = S (A_0 + M C_0)$ and $C S = \Gamma C_0$. ",
            "The chains' gain $K$ holds the coefficients of the wanted polynomials, ",
            r"and $L = S (M + K) \Gamma^{-1}$.",
        )
    ]
    if size <= _LARGEST_SHOWN:
        shown = {"A_0": chain_matrices(chains)[0], "S": (parts.lift @ basis).as_sympy()}
        shown |= {"M": basis.solve(beside(beyond)).as_sympy(), r"\Gamma": mix.as_sympy(), "K": chain_part}
        if all(is_legible(matrix, 100) for matrix in shown.values()):
            items += [say("Here"), *(named(name, matrix) for name, matrix in shown.items())]
    return gain, items


def require_poles(matrix: ExactMatrix, factors: Sequence[Vector]) -> None:
    wanted = polynomials.product(matrix.field, factors)
    if not matrix.field.all_zero(a - b for a, b in zip(matrix.characteristic(), wanted, strict=True)):
        raise UndecidedError("The gain that was found failed its check: it does not give the poles.")
