"""Building T and γ, from the measured end of each chain: z_k = h, z_(s−1) = L_f z_s − γ_s(h)."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import sympy as sp

from symobs.algebra.domain import switches
from symobs.algebra.field import Vector
from symobs.algebra.integration import jump, potential
from symobs.algebra.ring import Fraction
from symobs.analysis.normal_form.brackets import Frame, following
from symobs.analysis.normal_form.plant import Plant
from symobs.errors import UndecidedError
from symobs.model.writer import text

# γ_s(h(x)) at the rest input, from the chain's number, s, and the coordinate z_s.
Injection = Callable[[int, int, Fraction], Fraction]


def injection_from_frame(plant: Plant, frame: Frame) -> Injection:
    """For equal chains of length k: ad_(−f)^k τ_i = ∂f/∂y_i, so it differentiates z_s into ∂γ_s/∂y_i."""
    field, states = plant.field, plant.system.states
    beyond = [following(plant, fields[-1]) for fields in frame.values()]

    def injection(chain: int, place: int, coordinate: Fraction) -> Fraction:
        slopes = [vector.derivative(coordinate) for vector in beyond]
        formulas = [formula for slope in slopes if (formula := plant.readout.in_outputs(slope)) is not None]
        if len(formulas) == len(slopes):
            return plant.readout.in_states(potential(field, formulas, plant.outputs, plant.near))
        columns = zip(*(field.gradient(reading, states) for reading in plant.h), strict=True)
        return potential(field, [field.ring.dot(slopes, column) for column in columns], states, plant.near)

    return injection


def chain_coordinates(plant: Plant, lengths: Sequence[int], injection: Injection) -> list[Vector]:
    chains = []
    for chain, (reading, length) in enumerate(zip(plant.h, lengths, strict=True)):
        coordinates = [reading]
        for place in range(length, 1, -1):
            rest = plant.flow.derivative(coordinates[0]) - injection(chain, place, coordinates[0])
            coordinates.insert(0, _without_jumps(plant, _without_offset(plant, rest)))
        chains.append(coordinates)
    return chains


def _without_offset(plant: Plant, coordinate: Fraction) -> Fraction:
    """Leave to γ the terms that do not vary with the state. A step such as sign(y) is one of them."""
    field, ring = plant.field, plant.field.ring

    def varies(index: int) -> bool:
        part = ring.generator(index)
        return any(field.gradient(part, plant.system.states)) or plant.readout.in_outputs(part) is None

    varying = {index: field.zero for index in coordinate.generators if varies(index)}
    if varying.keys() & ring.degrees(coordinate.denominator).keys():
        return coordinate
    return coordinate - ring.compose(coordinate.numerator, varying) / ring.polynomial(coordinate.denominator)


def _without_jumps(plant: Plant, coordinate: Fraction) -> Fraction:
    """Choose that offset such that the coordinate is continuous where a function of y switches."""
    field, states = plant.field, plant.system.states
    for index in sorted(coordinate.generators):
        sign = field.ring.generator(index)
        if isinstance(field.generators[index].expression, sp.sign) and plant.readout.in_outputs(sign) is not None:
            steps = (jump(field, coordinate, index, state) for state in states)
            step = next((step for step in steps if step and field.symbols(step).isdisjoint(states)), field.zero)
            coordinate -= step * sign * field.ring.constant(1, 2)
    return coordinate


def injections(plant: Plant, chains: Sequence[Vector]) -> Vector:
    """γ_s = z_s' − z_(s−1) with the input on, in the measured outputs; or in x, where no formula is found."""
    field, found = plant.field, []
    pairs = zip(plant.system.outputs, plant.feedthrough, strict=True)
    measured = {output: field.convert(output) - part for output, part in pairs if part}
    for coordinates in chains:
        for previous, coordinate in zip([field.zero, *coordinates], coordinates, strict=False):
            function = plant.full_flow.derivative(coordinate) - previous
            formula = plant.readout.in_outputs(function)
            if formula is None:
                _refuse_switch(plant, function)
            found.append(function if formula is None else field.substitute(formula, measured))
    return found


def _refuse_switch(plant: Plant, function: Fraction) -> None:
    """Derivatives do not see a step such as sign(x2), so the conditions can hold while γ depends on x2."""
    for switch in switches([plant.field.expression(function)]):
        if plant.readout.in_outputs(plant.field.convert(switch)) is None:
            raise UndecidedError(
                f"The conditions hold on each side of {text(switch)} = 0, where the model switches, "
                "but the outputs do not show the side. Choose one with 'assume'."
            )
