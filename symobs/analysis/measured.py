"""What the outputs give by a formula: a sensor's curve inverted, and the states that can be replaced by readings."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Iterator, Sequence

import sympy as sp

from symobs.algebra.domain import Domain, Point, restrictions
from symobs.algebra.field import Field
from symobs.analysis.output_transformation.sensors import Bare, without_curves
from symobs.errors import UndecidedError
from symobs.model.functions import substitute
from symobs.model.system import System

_MOST_ELIMINATIONS = 4


def as_read(system: System) -> Bare:
    """The outputs as they are."""
    return Bare(system, {y: y for y in system.outputs}, ())


def inverted(system: System) -> Bare | None:
    """The outputs with their curves taken off, and a range with its bearing as two coordinates. None if none changes.

    Its `region` has only the conditions that the model does not make anyway.
    """
    polar = _from_polar(system)
    bare = without_curves(polar.system) or as_read(polar.system)
    if tuple(bare.system.h) == tuple(system.h):
        return None
    readings = {y: substitute(reading, polar.readings) for y, reading in bare.readings.items()}
    given = (*system.assumptions, *restrictions([*system.f, *system.h]))
    needed = (item for item in (*polar.region, *bare.region) if not Domain(given).implies(item))
    return Bare(bare.system, readings, tuple(dict.fromkeys(needed)))


def _from_polar(system: System) -> Bare:
    """r = sqrt(a² + b²) with φ = atan2(b, a), or with atan(b/a), gives a = r cos φ and b = r sin φ."""
    h, readings, region = list(system.h), {y: y for y in system.outputs}, []
    for first, second in itertools.permutations(range(len(h)), 2):
        scale, bearing = h[second].as_independent(*system.states, as_Add=False)
        if not scale.is_number or not isinstance(bearing, sp.atan | sp.atan2):
            continue
        above, beside = bearing.args if isinstance(bearing, sp.atan2) else bearing.args[0].as_numer_denom()
        if h[first].is_Pow and h[first].exp == sp.S.Half and sp.expand(h[first].base - above**2 - beside**2) == 0:
            distance, angle = system.outputs[first], system.outputs[second]
            side = 1 if isinstance(bearing, sp.atan2) else Domain.of(system).sign(beside) or 1
            region += [sp.Gt(side * beside, 0, evaluate=False)] * isinstance(bearing, sp.atan)
            h[first], readings[distance] = beside, side * distance * sp.cos(angle / scale)
            h[second], readings[angle] = above, side * distance * sp.sin(angle / scale)
    return Bare(dataclasses.replace(system, h=h), readings, tuple(region))


@dataclasses.dataclass(frozen=True)
class Replacement:
    """`states` are written in the outputs and the other states. `parts` are whole right-hand sides of outputs.

    `known` are those of the `states` that are written in the outputs alone.
    """

    states: Point
    parts: dict[sp.Expr, sp.Expr]
    known: Point

    def applied(self, expression: sp.Expr) -> sp.Expr:
        """The expression with the outputs in it. It keeps its value wherever y = h(x)."""
        expression = substitute(expression, self.states)
        for part, output in self.parts.items():
            # sympy's subs would turn x into sqrt(y) for y = x², which loses a sign.
            changed = expression.subs(part, output)
            expression = changed if substitute(changed, {output: part}) == expression else expression
        return expression

    def of_known_states(self) -> Replacement:
        """For the outputs' own equations. An output that was replaced by its own reading would correct nothing."""
        return Replacement(self.known, {}, self.known)


def replacements(system: System) -> list[Replacement]:
    """The ways to put outputs in the place of states. The first replaces those states alone that are fully known.

    An output such as y = x1 + x2 gives further ways: x1 = y − x2, and x2 = y − x1.
    """
    eliminations = list(itertools.islice(_eliminations(system, list(range(len(system.h))), {}), _MOST_ELIMINATIONS))
    known = {x: value for x, value in eliminations[0].items() if not value.has(*system.states)}
    found: list[Replacement] = []
    for states in (known, *eliminations):
        left = ((substitute(h, states), y) for h, y in zip(system.h, system.outputs, strict=True))
        parts = {h: y for h, y in left if h.has(*system.states) and not h.has(y)}
        found += [] if any(states == other.states for other in found) else [Replacement(states, parts, known)]
    return found


def _eliminations(system: System, pending: Sequence[int], solved: Point) -> Iterator[Point]:
    """Solves one output after another for a state that enters it with a constant slope. The simplest comes first."""
    left = {j: substitute(system.h[j], solved) for j in pending}
    for j in sorted(pending, key=lambda j: len(left[j].free_symbols & set(system.states))):
        slopes = {x: sp.expand(left[j].diff(x)) for x in system.states if left[j].has(x)}
        pivots = [x for x, slope in slopes.items() if slope != 0 and slope.free_symbols <= set(system.parameters)]
        for x in pivots:
            value = {x: (system.outputs[j] - substitute(left[j], {x: sp.S.Zero})) / slopes[x]}
            earlier = {name: substitute(formula, value) for name, formula in solved.items()}
            yield from _eliminations(system, [k for k in pending if k != j], earlier | value)
        if pivots:
            return
    yield solved


def vanish(expressions: Sequence[sp.Expr], domain: Domain) -> bool:
    """Whether each is proved to be the zero function on the domain."""
    expressions = [expression for expression in expressions if expression != 0]
    try:
        field = Field(expressions, domain)
        return field.all_zero(map(field.convert, expressions))
    except (UndecidedError, ZeroDivisionError):
        return False
