"""Several outputs with unequal indices: the differential equations for ψ.

A function φ(y) ends a chain of length k exactly when L_f^k φ = Σ_s L_f^(s−1) γ_s has a solution, which is linear in φ
and γ. Eliminating γ leaves equations for φ. As many independent φ are needed as there are indices up to k, so too many
equations of the first order refute the form. Otherwise they are solved, from the shortest chains on.
"""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Sequence

import sympy as sp

from symobs.algebra.completion import Completion
from symobs.algebra.field import Vector
from symobs.algebra.linear import Echelon, dual_vectors
from symobs.algebra.linear_pde import Jet, Unknown
from symobs.analysis.derivation import Text, say, series
from symobs.analysis.flag import Flag
from symobs.analysis.normal_form.jets import Jets, TooHeavy
from symobs.analysis.normal_form.plant import Plant
from symobs.analysis.output_transformation.connection import closed_potential
from symobs.analysis.output_transformation.frames import flat_frame
from symobs.analysis.output_transformation.integrals import integral
from symobs.analysis.output_transformation.several import Psi, seen_through
from symobs.errors import UndecidedError
from symobs.model.names import counted

_UNSOLVED = "The differential equations for ψ have no closed solution that was found."


class ChainEnds:
    def __init__(self, plant: Plant, flag: Flag) -> None:
        self.plant, self._lengths = plant, flag.lengths
        self._jets, self._completed = Jets(plant, flag.lengths, slack=1), dict[int, Completion]()

    def _equations(self, length: int) -> Completion:
        if length not in self._completed:
            found = self._jets.chain_ends(length)
            found.run(sum(other > length for other in self._lengths))
            self._completed[length] = found
        return self._completed[length]

    def obstacle(self) -> tuple[Text, sp.Basic] | None:
        """Why no ψ gives a form, with the expression that would have to vanish, or the fields that ψ cannot follow."""
        plant, field = self.plant, self.plant.field
        for length in sorted(set(self._lengths)):
            try:
                directions = self._equations(length).directions
            except TooHeavy as heavy:
                names, rate = self._jets.symbols, "L_g" if heavy.by_input else "L_f"
                factors = series([names[coordinate] for coordinate in heavy.monomial])
                cause = say(f"the derivative of ${rate}$ ", names[heavy.coordinate], " by ", factors, " is not zero")
                return say(cause, r", and no $\psi$ can take off a term of that order"), field.expression(heavy.value)
            needed, left = sum(other <= length for other in self._lengths), len(plant.h) - len(directions)
            if left < needed:
                cause = say(
                    f"it takes {counted(needed, 'independent function')} of $y$ to end the chains up to the length ",
                    f"{length}, but their differential equations leave at most {left}",
                )
                return cause, sp.ImmutableMatrix(list(map(field.expressions, directions))).T
        return None

    def solution(self) -> Psi:
        """ψ, but for a function of the shorter chains' outputs in each entry. Raises UndecidedError."""
        ends, psi, done = self, tuple(self.plant.outputs), list[int]()

        def changed(step: dict[int, sp.Expr]) -> None:
            nonlocal ends, psi
            outputs = ends.plant.outputs
            if (whole := tuple(step.get(place, y) for place, y in enumerate(outputs))) != tuple(outputs):
                psi = tuple(item.xreplace(dict(zip(outputs, psi, strict=True))) for item in whole)
                plant = Plant(seen_through(ends.plant, whole))
                ends = ChainEnds(plant, Flag(plant.h, plant.flow))

        try:
            for length in sorted(set(self._lengths)):
                own = ends._first_integrals(length, done)
                changed(own)
                changed(ends._straightened(length, list(own)))
                done += own
        except TooHeavy:
            raise UndecidedError(_UNSOLVED) from None
        return psi

    def _first_integrals(self, length: int, done: Sequence[int]) -> dict[int, sp.Expr]:
        """New outputs for the chains of this length, which are constant along the directions that φ is."""
        field, outputs, directions = self.plant.field, self.plant.outputs, self._equations(length).directions
        free = sorted(set(range(len(outputs))) - set(done), key=lambda place: (self._lengths[place] != length, place))
        for own in itertools.combinations(free, self._lengths.count(length)):
            others = [place for place in free if place not in own]
            if not others:
                return {place: outputs[place] for place in own}
            block = [[row[place] for place in others] for row in directions]
            if len(block) != len(others) or len(Echelon(field, len(others), block)) < len(others):
                continue
            # For each other output, the slopes of these by it along the directions.
            mixtures = zip(*dual_vectors(field, block, range(len(others))), strict=True)
            slopes = {
                outputs[place]: [field.ring.dot(weights, [row[n] for row in directions]) for n in own]
                for place, weights in zip(others, mixtures, strict=True)
            }
            with contextlib.suppress(UndecidedError, ZeroDivisionError):
                return dict(zip(own, _constants_of(self.plant, [outputs[n] for n in own], slopes), strict=True))
        raise UndecidedError(_UNSOLVED)

    def _straightened(self, length: int, own: list[int]) -> dict[int, sp.Expr]:
        """φ as a function of these outputs, from the equations that give the slopes of its gradient by them."""
        plant, field, equations = self.plant, self.plant.field, self._equations(length)
        variables, slopes = [plant.outputs[place] for place in own], {}
        gradient = [Jet.of(Unknown(1, tuple(plant.outputs))).raised(y) for y in variables]
        for y in plant.outputs:
            columns = [equations.reduced({jet.raised(y): field.one}) for jet in gradient]
            if all(key in gradient for column in columns for key in column):
                slopes[y] = [[column.get(jet, field.zero) for column in columns] for jet in gradient]
        found = [closed_potential(plant, row, variables) for row in flat_frame(plant, slopes, len(own))]
        if None in found:
            raise UndecidedError(_UNSOLVED)
        return dict(zip(own, found, strict=True))


def _constants_of(plant: Plant, moving: list[sp.Symbol], slopes: dict[sp.Symbol, Vector]) -> list[sp.Expr]:
    """The first integrals of ∂(moving)/∂y = slopes[y], where that is linear in them or separates."""
    field, size, terms = plant.field, len(moving), [*plant.field.vector(moving), plant.field.one]
    matrices = {y: [field.gradient(rate, moving) for rate in rates] for y, rates in slopes.items()}
    if all(field.symbols(x).isdisjoint(moving) for matrix in matrices.values() for row in matrix for x in row):
        affine = {
            y: [
                *(
                    [*(-x for x in row), field.ring.dot(row, terms[:-1]) - rate]
                    for row, rate in zip(matrix, slopes[y], strict=True)
                ),
                [field.zero] * (size + 1),
            ]
            for y, matrix in matrices.items()
        }
        return list(field.expressions(field.ring.dot(row, terms) for row in flat_frame(plant, affine, size + 1)[:-1]))
    if size == 1:
        rate, (variable,) = next(rates[0] for rates in slopes.values() if rates[0]), moving
        own = field.convert(sp.factor(field.expression(rate)).as_independent(variable, as_Add=False)[1])
        rests = [rates[0] / own for rates in slopes.values()]
        if field.symbols(own).isdisjoint(slopes) and all(variable not in field.symbols(rest) for rest in rests):
            left, right = integral(plant, field.one / own, variable), closed_potential(plant, rests, list(slopes))
            if left is not None and right is not None:
                return [field.expression(left) - right]
    raise UndecidedError(_UNSOLVED)
