"""The left eigenvectors that a gain can give a pole, exactly: the ψ with (Aᵀ − λI) ψ = Cᵀ h for some h."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import sympy as sp

from symobs.algebra.domain import Domain
from symobs.algebra.matrices import ExactMatrix, beside, in_blocks, in_one_field, solve_sylvester, stacked
from symobs.algebra.tower import Tower
from symobs.analysis.derivation import Item, Notation, Step, named, say
from symobs.analysis.linear.discretisation import constant_model
from symobs.analysis.linear.model import Matrix
from symobs.core.options import ROUTE
from symobs.core.request import require_choice
from symobs.display import Displayed
from symobs.errors import InputError, UndecidedError
from symobs.limits import DEFAULT_TIME_LIMIT, Deadline, TimeLimit
from symobs.model.functions import complex_parts
from symobs.model.options import read_argument
from symobs.model.system import System, require_system
from symobs.model.writer import number_text
from symobs.synthesis.eigenvectors.jordan import Chain
from symobs.synthesis.linear import is_legible

_T = r"^{\mathsf{T}}"
_ROUTES = {
    "null": rf"the kernel of $N{_T} (A{_T} - \lambda I)$, where the columns of $N$ span the kernel of $C$",
    "range": rf"the columns of $(A{_T} - \lambda I)^{{-1}} C{_T}$",
    "sylvester": rf"the solutions of $A{_T} \Psi - \Psi \Lambda = C{_T} H$ for each unit $H$",
}


@dataclass(frozen=True)
class Subspace(Displayed):
    """The columns of `basis` span the achievable left eigenvectors of `pole`, and (Aᵀ − λI) basis = Cᵀ `weights`.

    A gain gives the eigenvector basis · f when Lᵀ basis · f = weights · f. `route` names how they were found.
    Symbols stand for generic values.
    """

    pole: sp.Expr
    route: str
    basis: Matrix
    weights: Matrix


def eigenvector_subspace(
    system: System, pole: Any, route: str = "null", *, time_limit: TimeLimit = DEFAULT_TIME_LIMIT
) -> Subspace:
    """The left eigenvectors that A − L C can have at a pole, which may be complex or a symbol. The system is linear.

    "null" takes the kernel of Nᵀ (Aᵀ − λI), where N spans that of C. "range" takes (Aᵀ − λI)⁻¹ Cᵀ, and "sylvester"
    solves Aᵀ Ψ − Ψ Λ = Cᵀ H for each unit H; those two need a pole that A does not have.
    """
    require_choice(ROUTE, route)
    system = require_system(system)
    given = read_argument(pole, system, "the pole", complex_allowed=True)
    if given.shape != (1, 1):
        raise InputError(f"Expected one pole, but got {pole!r}.")

    def found() -> Subspace:
        model = constant_model(system, "given eigenvectors")
        a, c = in_one_field(Domain.of(system), model.A, model.C)
        return Spaces(a, c, route).shown(given[0])

    return Deadline.of(time_limit).run("finding the subspace", found)


class Spaces:
    """The solutions of Aᵀ Ψ − Ψ J = Cᵀ H for a Jordan block J. Each is one column: the vectors of Ψ, then those of H.

    Only the independent outputs have rows in H. `spread` shares their gain among all the outputs, with least norm.
    """

    def __init__(self, a: ExactMatrix, c: ExactMatrix, route: str = "null") -> None:
        self.a, self.route, self.field = a, route, a.field
        self.used = c.independent_rows()
        self.c, self._outputs = c[self.used, :], c.height
        pivots = self.c.T.independent_rows()
        self._lift = ExactMatrix.identity(a.field, a.height)[:, pivots] @ self.c[:, pivots].inverse()
        mix = c @ self._lift
        self.spread = (mix.T @ mix).solve(mix.T)
        self._tower = Tower(a.field)
        self._unit: Any = None

    def _complex(self, value: sp.Expr) -> Any:
        field = self.field
        if not value.has(sp.I):
            return field.convert(value)
        self._unit = self._unit or self._tower.adjoin([field.one, field.zero, field.one], sp.I)
        real, imaginary = field.vector(complex_parts(value))
        return real + imaginary * self._unit

    def solutions(self, pole: sp.Expr, length: int, hidden: ExactMatrix | None = None) -> ExactMatrix:
        """The chains of this length at the pole. With `hidden`, their vectors are orthogonal to its columns."""
        field, (outputs, size) = self.field, (self.c.height, self.a.height)
        value, one = self._complex(pole), ExactMatrix.identity(field, size)
        shifted = self._along(length, self.a.T - one * value, -one)
        inputs = self._along(length, self.c.T)
        try:
            if self.route == "null":
                tests = self._along(length, self.c.null_space().T) @ shifted
                vectors = (tests if hidden is None else stacked([tests, self._along(length, hidden.T)])).null_space()
                found = stacked([vectors, self._along(length, self._lift.T) @ shifted @ vectors])
            else:
                units = ExactMatrix.identity(field, outputs * length)
                found = stacked(
                    [shifted.solve(inputs) if self.route == "range" else self._by_sylvester(value, length), units]
                )
        except ZeroDivisionError:
            message = f"A has the pole {number_text(pole)} already, so the route '{self.route}' has no solution."
            raise InputError(f"{message} Take the route 'null'.") from None
        found = found if self._unit is None else found.mapped(self._tower.rationalised)
        if not (beside([-shifted, inputs]) @ found).is_zero():
            raise UndecidedError("The subspace that was found failed its check.")
        return found

    def _along(self, length: int, diagonal: ExactMatrix, below: ExactMatrix | None = None) -> ExactMatrix:
        zero = ExactMatrix.zeros(self.field, diagonal.height, diagonal.width)
        return in_blocks(
            *(
                [diagonal if i == j else below if below is not None and i == j + 1 else zero for j in range(length)]
                for i in range(length)
            )
        )

    def _by_sylvester(self, value: Any, length: int) -> ExactMatrix:
        field, one = self.field, ExactMatrix.identity(self.field, length)
        block = ExactMatrix(
            field,
            [[value if i == j else field.ring.constant(int(j == i + 1)) for j in range(length)] for i in range(length)],
            length,
        )
        targets = (
            -self.c.T[:, [output]] @ one[[place], :] for place in range(length) for output in range(self.c.height)
        )
        columns = [solve_sylvester(block, self.a.T, target).T.entries for target in targets]
        return ExactMatrix(field, columns, self.a.height * length).T

    def shown(self, pole: sp.Expr) -> Subspace:
        found, size, ring = self.solutions(pole, 1), self.a.height, self.field.ring
        if self.route == "null" and found.numbers is None:
            columns = found.T.rows
            found = ExactMatrix(
                self.field, [[e * ring.common_denominator(c) for e in c] for c in columns], found.height
            ).T
        weights = ExactMatrix.identity(self.field, self._outputs)[:, self.used] @ found[size:, :]
        return Subspace(
            pole, self.route, found[:size, :].as_sympy(self._tower.formula), weights.as_sympy(self._tower.formula)
        )

    def in_real_form(self, chain: Chain, hidden: ExactMatrix) -> tuple[ExactMatrix, ExactMatrix]:
        """The same solutions over the reals, as Ψ and H stacked in the order of `chain.columns`."""
        found, cut = self.solutions(chain.pole, len(chain.places), hidden), self.a.height * len(chain.places)
        if not chain.partners:
            return found[:cut, :], found[cut:, :]
        real, imaginary = (found.mapped(lambda entry, k=k: self._tower.parts(entry)[k]) for k in (0, 1))  # type: ignore[misc]
        top, bottom = (
            in_blocks([real[rows, :], -imaginary[rows, :]], [imaginary[rows, :], real[rows, :]])
            for rows in (slice(cut), slice(cut, None))
        )
        return top, bottom

    def assembled(
        self, chains: Sequence[Chain], parts: Sequence[tuple[ExactMatrix, ExactMatrix]]
    ) -> tuple[ExactMatrix, ExactMatrix]:
        """Ψ and H in real form, from one solution for each chain."""
        columns: list[dict[int, ExactMatrix]] = [{}, {}]
        for chain, pair in zip(chains, parts, strict=True):
            for found, part, height in zip(columns, pair, (self.a.height, self.c.height), strict=True):
                found |= {place: part[k * height : (k + 1) * height, :] for k, place in enumerate(chain.columns)}
        vectors, weights = (beside(found[place] for place in sorted(found)) for found in columns)
        return vectors, weights

    def projected(
        self, chains: Sequence[Chain], desired: ExactMatrix, hidden: ExactMatrix
    ) -> tuple[ExactMatrix, ExactMatrix]:
        """The achievable Ψ that is nearest to the desired one, and its H."""
        parts = []
        for chain in chains:
            basis, weights = self.in_real_form(chain, hidden)
            target = stacked(desired[:, [place]] for place in chain.columns)
            shares = (basis.T @ basis).solve(basis.T @ target)
            parts.append((basis @ shares, weights @ shares))
        return self.assembled(chains, parts)


def gain_from(vectors: ExactMatrix, weights: ExactMatrix, near: ExactMatrix | None = None) -> ExactMatrix:
    """The L with Ψᵀ L = Hᵀ. Hidden modes leave it a choice, and then it is the least, or the nearest to `near`."""
    if vectors.width == vectors.height:
        return vectors.T.solve(weights.T)
    near = ExactMatrix.zeros(vectors.field, vectors.height, weights.height) if near is None else near
    return near + vectors @ (vectors.T @ vectors).solve(weights.T - vectors.T @ near)


def subspaces_step(subspaces: Sequence[Subspace], route: str) -> Step:
    items: list[Item] = [
        say(rf"A left eigenvector of $A - L C$, with $h = L{_T} \psi$, obeys"),
        named(rf"(A{_T} - \lambda I) \psi", Notation(rf"C{_T} h.")),
        say(f"So it lies in a subspace that depends on its pole alone. That is given by {_ROUTES[route]}."),
    ]
    if all(is_legible(subspace.basis, 120) for subspace in subspaces):
        for number, subspace in enumerate(subspaces, start=1):
            items += [say(r" For $\lambda$ = ", subspace.pole, ","), named(f"U_{{{number}}}", subspace.basis)]
    return Step("The achievable eigenvectors", tuple(items))
