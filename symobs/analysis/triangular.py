"""The observability map, and the triangular structure that a high-gain observer needs in its coordinates."""

from __future__ import annotations

import contextlib
import itertools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import sympy as sp

from symobs.algebra.domain import nonzero, restrictions, switches
from symobs.algebra.linear import Echelon, dual_vectors
from symobs.algebra.ring import Fraction
from symobs.analysis.derivation import Item, Step, Text, lie_name, named, numbers, say, shown
from symobs.analysis.extension import with_total
from symobs.analysis.flag import Flag, successive
from symobs.analysis.normal_form.explanation import region_statement, whole_region
from symobs.analysis.normal_form.plant import Plant
from symobs.errors import UndecidedError
from symobs.model.system import System
from symobs.model.writer import text
from symobs.threads import cached_property

# Bounds on the search for other chains, once the shortest ones fail.
_MOST_LISTED, _MOST_ASSIGNMENTS, _MOST_TERMS = 2000, 24, 500

# L_f^l h_j as (j, l).
Place = tuple[int, int]


class _Dependence(NamedTuple):
    """L_g of the `source` has this `slope` in the `target`."""

    source: Place
    target: Place
    slope: Fraction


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
    plant = Plant(system)
    shortest, size = Flag(plant.h, plant.flow).lengths, len(system.states)
    if sum(shortest) < size:
        where = " at a constant input" * bool(system.inputs)
        raise UndecidedError(f"The outputs' derivatives{where} have the rank {sum(shortest)} of {size}.")
    first = _Map(plant, shortest).result()
    if first.obstacle is not None:
        others = sorted(itertools.islice(with_total(size, len(shortest)), _MOST_LISTED), key=max)
        for chains in [chains for chains in others if chains != shortest][:_MOST_ASSIGNMENTS]:
            with contextlib.suppress(UndecidedError), plant.field.ring.limited(_MOST_TERMS):
                if (found := _Map(plant, chains)).obstacle is None:
                    return found.result()
    return first


class _Map:
    """The coordinates ξ_(j,l) = L_f^l h_j, for l below the length of chain j."""

    def __init__(self, plant: Plant, chains: tuple[int, ...]) -> None:
        self._plant, self._chains, field = plant, chains, plant.field
        self._functions: dict[Place, Fraction] = {}
        for output, (h, length) in enumerate(zip(plant.h, chains, strict=True)):
            derivatives = itertools.islice(successive([h], plant.flow.derivative), length)
            self._functions |= reversed([((output, order), item) for order, (item,) in enumerate(derivatives)])
        rows = [field.gradient(function, plant.system.states) for function in self._functions.values()]
        self._echelon = Echelon(field, len(rows), rows)
        if len(self._echelon) < len(rows):
            raise UndecidedError(f"The outputs' derivatives in the chains {numbers(chains)} are not independent.")
        self._columns = dual_vectors(field, rows, range(len(rows)))

    @cached_property
    def obstacle(self) -> _Dependence | None:
        """ξ_(j,l)′ may depend on ξ_(i,m) if σ_i − σ_j < l + 1 − m, for some weights σ of the chains.

        Such bounds can be met unless some cycle of them adds up to 0 or less. The last derivatives alone cannot
        make one, so it holds a dependence through the input.
        """
        room, tightest = np.full((len(self._chains),) * 2, np.inf), {}
        for source, function in self._functions.items():
            (j, order), plant = source, self._plant
            is_last = order + 1 == self._chains[j]
            rate = (plant.full_flow if is_last else plant.forcing).derivative(function)
            for (i, degree), column in zip(self._functions, self._columns, strict=True):
                if order + 1 - degree < room[j, i] and self._may_differ(
                    slope := plant.flow.beside(column).derivative(rate)
                ):
                    room[j, i] = order + 1 - degree
                    tightest[j, i] = None if is_last else _Dependence(source, (i, degree), slope)
        paths = room.copy()
        for middle in range(len(room)):
            paths = np.minimum(paths, paths[:, [middle]] + paths[[middle]])
        if (paths.diagonal() > 0).all():
            return None
        # One within a chain is the plainer witness, and it rules out all weights by itself.
        cycles = {(j, i): (i != j or room[j, i] > 0, room[j, i] + paths[i, j]) for j, i in tightest if tightest[j, i]}
        return tightest[min(cycles, key=cycles.__getitem__)]

    def _may_differ(self, slope: Fraction) -> bool:
        """From zero. On one side of a switch is enough."""
        try:
            return not self._plant.field.is_zero(slope)
        except UndecidedError:
            if not switches([self._plant.field.expression(slope)]):
                raise
            return True

    def result(self) -> ObservabilityMap:
        field, system = self._plant.field, self._plant.system
        formulas = field.expressions(self._functions.values())
        if self.obstacle is None and (switch := self._jump()) is not None:
            raise UndecidedError(f"The outputs' derivatives are not continuous where {text(switch)} = 0.")
        singular = tuple(field.factors(self._echelon.determinant()))
        # A root of the state is not Lipschitz at zero, but one of the input does no harm.
        model = [*system.f, *system.h]
        conditions = [*map(nonzero, singular), *restrictions(formulas, smooth=True), *restrictions(model)]
        conditions += [item for item in restrictions(model, smooth=True) if item.has(*system.states)]
        region = whole_region(field.open_conditions(conditions), system)
        inverse = sp.ImmutableMatrix([field.expressions(column) for column in self._columns]).T
        statement, witness = None, None
        if self.obstacle is not None:
            source, target, slope = self.obstacle
            witness, several = field.expression(slope), len(self._chains) > 1
            statement = say(
                f"The input breaks the triangular structure: $L_g {lie_name(*source)}$ depends on ",
                f"${lie_name(*target)}$.",
                " Other lengths of the chains were tried in vain." * several,
            )
        step = self._step(region, statement, witness)
        return ObservabilityMap(self._chains, formulas, inverse, singular, region, statement, witness, step)

    def _jump(self) -> sp.Expr | None:
        """A switch at which the outputs' derivatives step. Derivatives do not see that, and it is not Lipschitz."""
        plant, functions = self._plant, list(self._functions.values())
        if not switches([*plant.system.f, *plant.system.h]):
            return None
        for formula in plant.field.expressions([*functions, *map(plant.full_flow.derivative, functions)]):
            for sign in sorted(formula.atoms(sp.sign), key=sp.default_sort_key):
                step = sp.numer(sp.together(formula.xreplace({sign: 1}) - formula.xreplace({sign: -1})))
                switch = sp.numer(sp.together(sign.args[0]))
                if sp.denom(sp.cancel(step / switch)).has(*plant.system.states):
                    return switch
        return None

    def _step(self, region: tuple[sp.Rel, ...], obstacle: Text | None, witness: sp.Expr | None) -> Step:
        field, system = self._plant.field, self._plant.system
        items: list[Item] = [
            say(
                r"The map $\Phi$ takes $x$ to the outputs and their derivatives, ",
                f"in chains of the lengths {numbers(self._chains)}" if self._chains[1:] else "in one chain",
                ". Here $f$ is taken at a constant input, and $g$ is what the input adds:" if system.inputs else ":",
            ),
            *(named(lie_name(*place), shown(field, function)) for place, function in self._functions.items()),
            named(r"\det \partial \Phi/\partial x", shown(field, self._echelon.determinant())),
            say("So it is regular ", region_statement(region, system), ". "),
        ]
        if obstacle is not None:
            items += [say(obstacle, " The derivative of the one by the other is"), named("w", witness)]
        elif system.inputs:
            across = ", once the orders of each chain are shifted by a suitable weight" * (len(self._chains) > 1)
            items.append(
                say(
                    "In these coordinates the input is triangular: before the end of a chain, ",
                    f"no $L_g L_f^k h_j$ depends on a derivative of the order $k + 1$ or more{across}.",
                )
            )
        return Step("The observability map", tuple(items))
