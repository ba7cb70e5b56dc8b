"""The side of each abs, sign, min or max on which a model's `at` point lies."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import sympy as sp

from symobs.algebra.domain import Domain, switches, value_at
from symobs.algebra.field import Field
from symobs.model.cases import Case, Table
from symobs.model.names import listed
from symobs.model.system import System


def sides_at_point(system: System) -> list[sp.Rel]:
    """An inequality for each switch that the point settles."""
    if not system.at or not switches([*system.f, *system.h]):
        return []
    field = Field([*system.f, *system.h], Domain.of(system))
    field.vector([*system.f, *system.h])
    gaps = [part.args[0] for generator in field.generators if isinstance(part := generator.expression, sp.sign)]
    values = ((gap, value_at(gap, dict(system.at))) for gap in gaps)
    sides = (sp.Rel(gap, 0, ">" if value > 0 else "<", evaluate=False) for gap, value in values if abs(value) > 0)
    return [side for side in sides if side not in system.assumptions]


def on_sides(system: System, sides: Sequence[sp.Rel]) -> System:
    return dataclasses.replace(system, assumptions=(*system.assumptions, *sides))


def switching_names(system: System) -> str:
    """The functions that may switch, for a message. Those that are given piece by piece are named where they occur."""
    used = (
        name for kind, name in ((Case, "piecewise"), (Table, "interp1")) if sp.Tuple(*system.f, *system.h).has(kind)
    )
    return listed([*used, "abs", "sign", "min", "max"], "or")
