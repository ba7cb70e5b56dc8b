"""Several outputs: candidates for ψ. Each is then put to the test of the plain form, so none need be right."""

from __future__ import annotations

import contextlib
import dataclasses
import itertools
from collections.abc import Iterator, Sequence

import sympy as sp

from symobs.analysis.flag import Flag
from symobs.analysis.normal_form.jets import Jets, TooHeavy, Unsolvable
from symobs.analysis.normal_form.plant import Plant
from symobs.analysis.output_transformation.integrals import integrals
from symobs.errors import UndecidedError
from symobs.model.system import System

Psi = tuple[sp.Expr, ...]

_MOST_CANDIDATES = 6
# The equations for χ hold the outputs alone. They stay small where there is a solution, and swell where there is none.
_MOST_TERMS = 300


def seen_through(plant: Plant, psi: Psi) -> System:
    """The plant with the outputs ψ(h), under their old names. What was declared of the old outputs is dropped."""
    readings = (plant.readout.in_states(plant.field.convert(item)) for item in psi)
    angles = {name: period for name, period in plant.system.angles.items() if name not in plant.outputs}
    return dataclasses.replace(plant.system, h=plant.field.expressions(readings), sampling=None, angles=angles)


def function_of_each(plant: Plant) -> Psi | None:
    """ψ_j(y_j), which takes the term y_j′ y_j⁽ᵏ⁻¹⁾ out of y_j⁽ᵏ⁾. None where no output needs one."""
    field, lengths = plant.field, Flag(plant.h, plant.flow).lengths
    if not all(lengths):  # A spare output has no chain, and so no coordinate.
        return None
    jets, found = Jets(plant, lengths, slack=1), list[sp.Expr](plant.outputs)
    for chain, (output, length) in enumerate(zip(plant.outputs, lengths, strict=True)):
        with contextlib.suppress(TooHeavy, UndecidedError):
            kappa = jets.kappa(chain) if length > 1 else field.zero
            if kappa and field.symbols(kappa) <= {output, *plant.system.parameters}:
                _, psi = integrals(plant, kappa, output)
                found[chain] = output if psi is None else psi
    return None if found == plant.outputs else tuple(found)


def triangular(plant: Plant) -> Iterator[Psi]:
    """Compositions of steps y_j → y_j + χ(the other outputs), which serve the chains from the shortest on."""
    lengths = sorted(Flag(plant.h, plant.flow).lengths)
    if lengths[0] and sum(lengths) == len(plant.system.states):
        yield from itertools.islice(_steps(plant, lengths, range(len(lengths)), tuple(plant.outputs)), _MOST_CANDIDATES)


def _steps(plant: Plant, lengths: Sequence[int], leads: Sequence[int], psi: Psi) -> Iterator[Psi]:
    """`plant` already has the outputs `psi`, and the `leads` among them have no chain yet."""
    if not lengths:
        yield psi
        return
    own = Flag(plant.h, plant.flow).lengths
    jets, outputs = Jets(plant, own, slack=1), plant.outputs
    for lead in sorted(leads, key=lambda lead: own[lead] != lengths[0]):
        try:
            chi = plant.field.expression(jets.shift(lead, lengths[0], _MOST_TERMS))
        except TooHeavy:
            return
        except (Unsolvable, UndecidedError):
            continue
        step = tuple(output + chi * int(place == lead) for place, output in enumerate(outputs))
        composed = tuple(sp.expand_mul(item.xreplace(dict(zip(outputs, psi, strict=True)))) for item in step)
        moved = Plant(seen_through(plant, step)) if chi != 0 else plant
        yield from _steps(moved, lengths[1:], [other for other in leads if other != lead], composed)
