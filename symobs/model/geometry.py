"""States and outputs that are angles, and vectors of states that have unit length."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import sympy as sp

if TYPE_CHECKING:
    from symobs.model.system import System


def wrapped(angle: sp.Expr, period: sp.Expr) -> sp.Expr:
    """The angle less the whole turns that bring it nearest to zero."""
    scale = period / (2 * sp.pi)
    return scale * sp.atan2(
        sp.sin(angle / scale, evaluate=False), sp.cos(angle / scale, evaluate=False), evaluate=False
    )


def state_periods(system: System) -> dict[sp.Symbol, sp.Expr]:
    return {x: system.angles[x] for x in system.states if x in system.angles}


def output_periods(system: System) -> dict[sp.Symbol, sp.Expr]:
    """The period of each output that is declared an angle, or is an atan2 or an angle with a scale and an offset."""
    found = {}
    for output, formula in zip(system.outputs, system.h, strict=True):
        periods = {system.angles[output]} if output in system.angles else _periods_in(formula, system)
        if len(periods) == 1:
            found[output] = periods.pop()
    return found


def signal_periods(system: System) -> list[sp.Expr]:
    """The period of each output and then of each input, and 0 for one that is no angle."""
    periods = {**system.angles, **output_periods(system)}
    return [periods.get(name, sp.S.Zero) for name in (*system.outputs, *system.inputs)]


def _periods_in(part: sp.Expr, system: System) -> set[sp.Expr]:
    if isinstance(part, sp.atan2):
        return {2 * sp.pi} if part.has(*system.states) else set()
    if part.is_Add:
        found = [(term, _periods_in(term, system)) for term in part.args]
        periods = {period for _, own in found for period in own}
        # A length such as x + 0.1 θ holds an angle too. So beside other signals, a period must be a usual one.
        is_mixed = any(term.has(*system.states, *system.inputs) for term, own in found if not own)
        return periods & {2 * sp.pi, sp.Integer(360), *system.angles.values()} if is_mixed else periods
    if part.is_Mul and part.has(sp.atan2, *system.angles):
        scale, rest = part.as_independent(*system.states, *system.inputs, system.time, as_Add=False)
        size = (
            abs(scale)
            if scale.is_number
            else sp.Abs(-scale if scale.could_extract_minus_sign() else scale, evaluate=False)
        )
        return set() if rest.is_Mul else {size * period for period in _periods_in(rest, system)}
    return {system.angles[part]} if part in system.angles else set()


def squared_length(vector: Sequence[sp.Expr]) -> sp.Expr:
    return sp.Add(*(entry**2 for entry in vector))


def on_the_spheres(system: System, rates: Sequence[sp.Expr]) -> list[sp.Expr]:
    """The right-hand sides without what would take a unit vector off its sphere."""
    found = dict(zip(system.states, rates, strict=True))
    for vector in system.unit_vectors:
        if system.is_discrete:
            length = sp.sqrt(squared_length([found[x] for x in vector]))
            found |= {x: found[x] / length for x in vector}
        elif sp.expand_mul(outward := sp.Add(*(x * found[x] for x in vector))) != 0:
            found |= {x: found[x] - x * outward / squared_length(vector) for x in vector}
    return list(found.values())


def normalised(system: System, state: dict[sp.Symbol, sp.Expr]) -> dict[sp.Symbol, sp.Expr]:
    """The state with each unit vector scaled to length 1. One that is zero becomes (1, 0, …)."""
    found = dict(state)
    for vector in system.unit_vectors:
        length = sp.sqrt(squared_length([state[x] for x in vector]))
        found |= {x: state[x] / length if length != 0 else sp.Integer(int(x == vector[0])) for x in vector}
    return found


def onto_the_sphere(vector: Sequence[Any], one: Any) -> list[Any]:
    """A point of the sphere, by the stereographic projection there and back. It is rational, in any field."""
    plane = [entry / (one + vector[0]) for entry in vector[1:]]
    square = sum((entry * entry for entry in plane), one - one)
    return [(one - square) / (one + square), *((entry + entry) / (one + square) for entry in plane)]
