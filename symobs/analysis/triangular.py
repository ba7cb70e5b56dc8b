"""The observability map, and the triangular structure that a high-gain observer needs in its coordinates."""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import numpy as np
import sympy as sp

from symobs.algebra.domain import nonzero, restrictions, switches
from symobs.algebra.field import Vector
from symobs.algebra.linear import Echelon, dual_vectors
from symobs.analysis.derivation import Item, Step, Text, lie_name, named, numbers, say, shown
from symobs.analysis.flag import Flag, successive
from symobs.analysis.normal_form.explanation import region_statement, whole_region
from symobs.analysis.normal_form.plant import Plant
from symobs.errors import UndecidedError
from symobs.model.system import System
from symobs.model.writer import text

_MOST_ASSIGNMENTS = 6


@dataclass(frozen=True)
class ObservabilityMap:
    """Φ has for each output its derivatives along f at the rest input, from the highest down to h_j itself.

    `inverse_jacobian` is (∂Φ/∂x)⁻¹. `obstacle` says which input breaks the structure, with its `witness`.
    """

    chains: tuple[int, ...]
    functions: tuple[sp.Expr, ...]
    inverse_jacobian: sp.ImmutableMatrix
    singular_set: tuple[sp.Expr, ...]
    region: tuple[sp.Rel, ...]
    obstacle: Text | None
    witness: sp.Expr | None
    step: Step


def observability_map(system: System) -> ObservabilityMap:
    """For the first way of dealing the chains to the outputs that is triangular; else for the first of all."""
    if system.is_discrete or system.sampling is not None:
        raise UndecidedError("The high-gain observer needs a continuous model, with its outputs at all times.")
    plant, found = Plant(system), dict[tuple[int, ...], ObservabilityMap]()
    for order in itertools.islice(itertools.permutations(range(len(plant.h))), _MOST_ASSIGNMENTS):
        lengths = Flag([plant.h[output] for output in order], plant.flow).lengths
        chains = tuple(lengths[order.index(output)] for output in range(len(order)))
        if sum(chains) < len(system.states):
            where = " at a constant input" * bool(system.inputs)
            raise UndecidedError(
                f"The outputs' derivatives{where} have the rank {sum(chains)} of {len(system.states)}."
            )
        if chains not in found:
            found[chains] = _examined(plant, chains)
            if found[chains].obstacle is None:
                return found[chains]
    return next(iter(found.values()))


def _examined(plant: Plant, chains: tuple[int, ...]) -> ObservabilityMap:
    field, system = plant.field, plant.system
    places = [(output, order) for output, length in enumerate(chains) for order in reversed(range(length))]
    derivatives = [
        [row[0] for row in itertools.islice(successive([h], plant.flow.derivative), k)]
        for h, k in zip(plant.h, chains, strict=True)
    ]
    functions = [derivatives[output][order] for output, order in places]
    rows = [field.gradient(function, system.states) for function in functions]
    columns, echelon = dual_vectors(field, rows, range(len(rows))), Echelon(field, len(rows), rows)
    formulas, inverse = field.expressions(functions), sp.ImmutableMatrix([field.expressions(c) for c in columns]).T
    if jumps := [s for s in switches([*system.f, *system.h]) if s.has(*system.states) and _jumps(plant, functions, s)]:
        raise UndecidedError(f"The outputs' derivatives are not continuous where {text(jumps[0])} = 0.")
    singular = tuple(field.factors(echelon.determinant()))
    conditions = [*map(nonzero, singular), *restrictions(formulas, smooth=True), *restrictions([*system.f, *system.h])]
    region = whole_region(field.open_conditions(conditions), system)

    # ξ_(j,l)′ may depend on ξ_(i,m) if σ_i + m < σ_j + l + 1, for some weights σ. `room[j, i]` bounds σ_i − σ_j.
    room, tightest = np.full((len(chains), len(chains)), np.inf), {}
    for (output, order), function in zip(places, functions, strict=True):
        is_last = order + 1 == chains[output]
        rate = (plant.full_flow if is_last else plant.forcing).derivative(function)
        for (other, degree), column in zip(places, columns, strict=True):
            if order + 1 - degree < room[output, other] and not field.is_zero(
                slope := plant.flow.beside(column).derivative(rate)
            ):
                room[output, other] = order + 1 - degree
                tightest[output, other] = (is_last, (output, order), (other, degree), slope)
    obstacle = witness = None
    if not _has_weights(room):
        by_input = (key for key, entry in tightest.items() if not entry[0])
        _, source, target, slope = tightest[
            min(by_input, key=lambda key: (key[0] != key[1] or room[key] > 0, room[key]))
        ]
        witness = field.expression(slope)
        obstacle = say(
            f"The input breaks the triangular structure: $L_g {lie_name(*source)}$ depends on ${lie_name(*target)}$."
        )
    items: list[Item] = [
        say(
            r"The map $\Phi$ takes $x$ to the outputs and their derivatives, "
            rf"in chains of the lengths {numbers(chains)}",
            ". Here $f$ is taken at a constant input, and $g$ is what the input adds:" if system.inputs else ":",
        ),
        *(named(lie_name(*place), shown(field, function)) for place, function in zip(places, functions, strict=True)),
        named(r"\det \partial \Phi/\partial x", shown(field, echelon.determinant())),
        say("So it is regular ", region_statement(region, system), ". "),
    ]
    if obstacle is not None:
        items += [say(obstacle, " The derivative by it is"), named("w", witness)]
    elif system.inputs:
        items.append(
            say(r"In these coordinates the input is triangular: no $L_g L_f^k h_j$ depends on a later derivative.")
        )
    step = Step("The observability map", tuple(items))
    return ObservabilityMap(chains, formulas, inverse, singular, region, obstacle, witness, step)


def _jumps(plant: Plant, functions: Vector, switch: sp.Expr) -> bool:
    """Whether the outputs' derivatives step at this switch. Derivatives do not see that, and it is not Lipschitz."""
    field = plant.field
    for function in functions:
        for rate in (function, plant.full_flow.derivative(function)):
            formula = field.expression(rate)
            for sign in (sign for sign in formula.atoms(sp.sign) if sign.args[0] in (switch, -switch)):
                step = sp.factor(formula.xreplace({sign: 1}) - formula.xreplace({sign: -1}))
                if step != 0 and sp.denom(sp.cancel(step / switch)).has(*switch.free_symbols):
                    return True
    return False


def _has_weights(room: np.ndarray) -> bool:
    """Strict bounds on differences can be met unless some cycle of them adds up to 0 or less."""
    for middle in range(len(room)):
        room = np.minimum(room, room[:, [middle]] + room[[middle]])
    return bool((room.diagonal() > 0).all())
