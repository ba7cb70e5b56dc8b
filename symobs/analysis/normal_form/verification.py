"""The check of a normal form by substitution. It starts from the printed formulas, and knows no search."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import sympy as sp

from symobs.algebra.domain import Domain, nonzero, restrictions
from symobs.algebra.field import Field, Vector
from symobs.algebra.integration import jump
from symobs.algebra.linear import Echelon
from symobs.errors import UndecidedError
from symobs.model.system import System


@dataclass(frozen=True)
class Form:
    """A checked normal form, with `chains`, `transformation`, `injection` and `feedthrough` as in `NormalForm`.

    `determinant` is that of ∂T/∂x, and T is regular on `region`.
    """

    chains: tuple[int, ...]
    transformation: tuple[sp.Expr, ...]
    injection: tuple[sp.Expr, ...]
    feedthrough: tuple[sp.Expr, ...]
    determinant: sp.Expr
    region: tuple[sp.Rel, ...]


def verified(
    system: System,
    chains: Sequence[int],
    transformation: Sequence[sp.Expr],
    injection: Sequence[sp.Expr],
    feedthrough: Sequence[sp.Expr],
) -> Form:
    """Check ∂T/∂t + (∂T/∂x) f = A T + γ(h, u), C T = h − d(u) and det ∂T/∂x ≠ 0, or raise UndecidedError."""
    field = Field([*system.f, *system.h, *transformation, *injection], Domain.of(system))
    f, h, z, gamma, d = map(field.vector, (system.f, system.h, transformation, injection, feedthrough))
    states, readings = system.states, dict(zip(system.outputs, h, strict=True))
    jacobian = [field.gradient(coordinate, states) for coordinate in z]
    _require(sum(chains) == len(z) == len(states), "T has the wrong size")
    _require(all(field.symbols(item).isdisjoint(system.inputs) for item in z), "T depends on an input")
    _require(all(field.symbols(item).isdisjoint(states) for item in d), "d(u) depends on the state")

    place = 0
    for output, length in enumerate(chains):
        for step in range(length):
            rate = field.partial(z[place], system.time) + field.ring.dot(jacobian[place], f)
            claimed = field.substitute(gamma[place], readings) + (z[place - 1] if step else field.zero)
            _require(field.is_zero(rate - claimed), f"equation {place + 1} does not hold")
            place += 1
        _require(not length or field.is_zero(z[place - 1] + d[output] - h[output]), "an output is no coordinate")
    if implicit := [item for item in gamma if not field.symbols(item).isdisjoint(states)]:
        measured = Echelon(field, len(states), [field.gradient(item, states) for item in itertools.compress(h, chains)])
        _require(all(measured.spans(field.gradient(item, states)) for item in implicit), "γ is no function of y")
    echelon = Echelon(field, len(states), jacobian)
    _require(len(echelon) == len(states), "T is singular")

    conditions = [*map(nonzero, field.factors(echelon.minor)), *restrictions(transformation, smooth=True)]
    conditions += restrictions([*system.f, *itertools.compress(system.h, chains)])
    conditions += [
        item.func(field.expression(field.substitute(field.convert(item.lhs), readings)), item.rhs, evaluate=False)
        for item in restrictions(injection)
    ]
    conditions += _jumps(field, z, [*states, system.time])
    determinant = field.expression(echelon.determinant())
    region = field.open_conditions(conditions)
    return Form(tuple(chains), tuple(transformation), tuple(injection), tuple(feedthrough), determinant, region)


def _require(holds: bool, fault: str) -> None:
    if not holds:
        raise UndecidedError(f"The transformation that was found failed its check: {fault}.")


def _jumps(field: Field, coordinates: Vector, variables: Sequence[sp.Symbol]) -> list[sp.Rel]:
    """The switching surfaces across which T is not seen to be continuous."""
    surfaces = []
    for coordinate in coordinates:
        for index in coordinate.generators:
            part = field.generators[index].expression
            inner = part.atoms(sp.sign) - {part}
            if isinstance(part, sp.sign):
                steps = (jump(field, coordinate, index, variable) for variable in variables)
                if not any(step is not None and not step for step in steps):
                    inner.add(part)
            surfaces += [nonzero(sign.args[0]) for sign in inner]
    return surfaces
