"""Several outputs with equal indices k: the ψ that could give a normal form, and whether it does.

In a normal form, ψ(y)⁽ᵏ⁾ has no term in y′_i y_j⁽ᵏ⁻¹⁾. That fixes Γ in ∂_i ∂_j ψ = Σ_a Γ^a_ij ∂_a ψ, and so ψ up to an
affine map. With its Jacobian J, the fields of the new outputs are the columns of V_l J⁻¹, where V_(j,0) = τ_j and
V_(j,l+1) = ad_(−f) V_(j,l) + Σ Γ^a_ij y′_i V_(a,l). Their brackets follow from Γ, so nothing is integrated to decide.
"""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import sympy as sp

from symobs.algebra.domain import nonzero, restrictions, switches
from symobs.algebra.integration import potential
from symobs.algebra.lie import VectorField
from symobs.algebra.linear import Echelon, combination, dual_vectors
from symobs.algebra.ring import Fraction
from symobs.analysis.derivation import Text, say
from symobs.analysis.flag import Flag
from symobs.analysis.normal_form.brackets import deciding_pairs, following
from symobs.analysis.normal_form.explanation import whole_region
from symobs.analysis.normal_form.plant import Plant
from symobs.analysis.output_transformation.frames import Square, flat_frame
from symobs.analysis.output_transformation.integrals import is_hopeless, point_of_interest
from symobs.analysis.output_transformation.single import plus
from symobs.errors import UndecidedError
from symobs.threads import cached_property


@dataclass(frozen=True)
class FrameQuadrature:
    """The form for several outputs where ψ or γ has no closed formula, but the `jacobian` J of ψ has one.

    `fields` are the matrices V_l, and `slopes` the matrices R_l = J⁻¹ (∂γ_l/∂ψ) J, for l from 0 on. J and R are written
    in the `outputs`, which stand for the `readings`. Those are formulas in the measured signals, and equal the
    `predictions`, which are formulas in the state. The form holds wherever all of `region` does.
    """

    outputs: tuple[sp.Symbol, ...]
    jacobian: sp.ImmutableMatrix
    fields: tuple[sp.ImmutableMatrix, ...]
    slopes: tuple[sp.ImmutableMatrix, ...]
    readings: tuple[sp.Expr, ...]
    predictions: tuple[sp.Expr, ...]
    region: tuple[sp.Rel, ...]


def symbol_name(a: int, i: int, j: int) -> str:
    return rf"\Gamma^{{{a + 1}}}_{{{i + 1}{j + 1}}}"


class Connection:
    """`symbols[a, i, j]` is Γ^a_ij, as a function of the state."""

    def __init__(self, plant: Plant, flag: Flag) -> None:
        self.plant, self.length, self._places = plant, flag.lengths[0], range(len(plant.h))
        size, field = len(flag.rows), plant.field
        taus = dual_vectors(field, [row.form for row in flag.rows], range(size - len(plant.h), size))
        self._plain = [list(map(plant.flow.beside, taus))]
        for _ in range(self.length):
            self._plain.append([following(plant, vector) for vector in self._plain[-1]])
        slopes = [[vector.derivative(reading) for vector in self._plain[-1]] for reading in plant.h]
        self.symbols = {
            (a, i, j): self._plain[-3][i].derivative(slopes[a][j]) * field.ring.constant(-1, self.length)
            for a, i, j in itertools.product(self._places, repeat=3)
        }

    def obstacle(self) -> tuple[Text, sp.Basic] | None:
        """Why no ψ gives a form, with the expression or the field that would have to vanish."""
        field = self.plant.field
        for statement, value in itertools.chain(self._changes(), self._torsion(), self._curvature()):
            if not field.is_zero(value):
                return statement, field.expression(value)
        return next(((statement, item.matrix()) for statement, item in self._brackets() if not item.is_zero()), None)

    def _by_output(self, function: Fraction, place: int) -> Fraction:
        """The slope by one output, of a function of the outputs."""
        return self._plain[-2][place].derivative(function)

    def _changes(self) -> Iterator[tuple[Text, Fraction]]:
        field, time = self.plant.field, self.plant.system.time
        for key, symbol in self.symbols.items():
            for vector in itertools.chain(*self._plain[: self.length - 1]):
                yield say(f"${symbol_name(*key)}$ changes where $y$ does not"), vector.derivative(symbol)
            moved = (self._by_output(symbol, p) * field.partial(self.plant.h[p], time) for p in self._places)
            change = field.partial(symbol, time) - field.ring.total(moved)
            yield say(f"${symbol_name(*key)}$ changes with time at a fixed $y$"), change

    def _torsion(self) -> Iterator[tuple[Text, Fraction]]:
        for (a, i, j), symbol in self.symbols.items():
            if i < j:
                yield say(f"${symbol_name(a, i, j)}$ is not ${symbol_name(a, j, i)}$"), symbol - self.symbols[a, j, i]

    def _curvature(self) -> Iterator[tuple[Text, Fraction]]:
        gamma, ring = self.symbols, self.plant.field.ring
        for (i, j), a, c in itertools.product(itertools.combinations(self._places, 2), self._places, self._places):
            products = (gamma[a, i, b] * gamma[b, j, c] - gamma[a, j, b] * gamma[b, i, c] for b in self._places)
            value = self._by_output(gamma[a, j, c], i) - self._by_output(gamma[a, i, c], j) + ring.total(products)
            yield (
                say(rf"$\Gamma$ is not flat: its curvature $R^{{{a + 1}}}_{{{c + 1}{i + 1}{j + 1}}}$ is not zero"),
                value,
            )

    @cached_property
    def fields(self) -> list[list[VectorField]]:
        """V_(j,l) is `fields[l][j]`."""
        found = self._plain[:1]
        for _ in range(self.length - 1):
            found.append(self._following(found[-1], self.plant.flow))
        return found

    def _following(self, row: list[VectorField], flow: VectorField) -> list[VectorField]:
        return [self._turned(row[j].bracket(flow), flow, row, j, self.plant.field.one) for j in self._places]

    def _turned(
        self, start: VectorField, along: VectorField, row: list[VectorField], j: int, sign: Fraction
    ) -> VectorField:
        """start ± Σ Γ^a_ij (L_along h_i) V_a."""
        rates = [along.derivative(reading) for reading in self.plant.h]
        for a in self._places:
            start = plus(
                start, sign * self.plant.field.ring.dot([self.symbols[a, i, j] for i in self._places], rates), row[a]
            )
        return start

    def _brackets(self) -> Iterator[tuple[Text, VectorField]]:
        fields, one, forcing = self.fields, self.plant.field.one, self.plant.forcing
        for (i, a), (j, b) in deciding_pairs(self._places, self.length):
            left, right = fields[a][i], fields[b][j]
            value = self._turned(self._turned(left.bracket(right), left, fields[b], j, -one), right, fields[a], i, one)
            yield say(f"with it the fields from $V_{{{i + 1},{a}}}$ and $V_{{{j + 1},{b}}}$ do not commute"), value
        for (order, row), j in itertools.product(enumerate(fields[:-1]), self._places):
            statement = say(f"with it the input's $g$ does not commute with the field from $V_{{{j + 1},{order}}}$")
            yield statement, self._turned(forcing.bracket(row[j]), forcing, row, j, -one)

    @cached_property
    def formulas(self) -> dict[tuple[int, int, int], Fraction] | None:
        """Γ in the outputs."""
        found = {key: self.plant.readout.in_outputs(symbol) for key, symbol in self.symbols.items()}
        known = {key: formula for key, formula in found.items() if formula is not None}
        return known if len(known) == len(found) else None

    @cached_property
    def jacobian(self) -> Square | None:
        if (gamma := self.formulas) is None:
            return None
        places, outputs = self._places, self.plant.outputs
        slopes = {outputs[i]: [[gamma[a, i, j] for j in places] for a in places] for i in places}
        with contextlib.suppress(UndecidedError):
            return flat_frame(self.plant, slopes, len(places))
        return None

    @cached_property
    def parts_of_psi(self) -> list[sp.Expr | None]:
        """None stands for an entry without a closed form."""
        return [closed_potential(self.plant, row, self.plant.outputs) for row in self.jacobian or ()]

    def quadrature(self) -> FrameQuadrature | None:
        """None where J or a slope has no formula in the outputs."""
        plant, field, system, count = self.plant, self.plant.field, self.plant.system, len(self._places)
        columns = [vector.components for row in self.fields for vector in row]
        matrices = [sp.ImmutableMatrix([field.expressions(v.components) for v in row]).T for row in self.fields]
        is_switched = any(switch.has(*system.states) for switch in switches([*system.f, *system.h]))
        if is_switched or switches(itertools.chain(*matrices)):
            raise UndecidedError(
                "The conditions hold between the model's switches, which they do not see. Choose a side with 'assume'."
            )
        if self.jacobian is None:
            return None
        beyond = self._following(self.fields[-1], plant.full_flow)
        table = [list(map(plant.readout.in_outputs, combination(field, columns, v.components))) for v in beyond]
        if any(entry is None for column in table for entry in column):
            return None
        stacked = sp.ImmutableMatrix([field.expressions(x for x in column if x is not None) for column in table]).T
        jacobian, predictions = (
            sp.ImmutableMatrix(list(map(field.expressions, self.jacobian))),
            field.expressions(plant.h),
        )
        in_states = dict(zip(plant.outputs, predictions, strict=True))
        parts = [item.xreplace(in_states) for item in itertools.chain(jacobian, stacked, *matrices)]
        conditions = [*restrictions(parts, smooth=True), *restrictions([*system.f, *system.h])]
        minors = Echelon(field, len(columns), columns).minor, Echelon(field, count, self.jacobian).minor
        conditions += [nonzero(factor) for minor in minors for factor in field.factors(plant.readout.in_states(minor))]
        return FrameQuadrature(
            tuple(plant.outputs),
            jacobian,
            tuple(matrices),
            tuple(stacked[first : first + count, :] for first in range(0, len(columns), count)),
            tuple(y - part for y, part in zip(plant.outputs, field.expressions(plant.feedthrough), strict=True)),
            predictions,
            whole_region(field.open_conditions(conditions), system),
        )


def closed_potential(plant: Plant, form: list[Fraction], variables: list[sp.Symbol]) -> sp.Expr | None:
    field = plant.field
    if any(is_hopeless(field.expression(entry), y) for entry, y in zip(form, variables, strict=True) if entry):
        return None
    with contextlib.suppress(UndecidedError, ZeroDivisionError):
        return field.expression(potential(field, form, variables, point_of_interest(plant)))
    return None
