"""Equations with abs, sign, min, max, cases and tables, rewritten so that a step stays on one branch.

Each switch has a gap, at whose zero it changes its branch. The rewritten equations read the branch from a `side` of
1, −1 or 0, which the stepper holds fixed over a step and sets anew where a gap crosses zero. A switch at which the
equations may jump has a second such symbol, `jump`. A run that slides along it tries both values of that one.
"""

from __future__ import annotations

import dataclasses
import functools
import itertools
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import sympy as sp

from symobs.algebra.jacobian import jacobian
from symobs.model.cases import Case, ClosedCase, Patched, Side, Table, TableSlope
from symobs.model.functions import distinct_parts
from symobs.model.validation import symbols_in

# A gap that holds up to so many jumps becomes one gap for each choice of their sides.
_MOST_JUMPS_IN_A_GAP = 2
_HIGHEST_ORDER = 3


@dataclass
class Switch:
    """With `may_jump`, the equations read `jump`, and the gap moves with the states.

    `at_corner` is positive while the run is held where the switches inside the gap vanish too.
    """

    gap: sp.Expr
    side: sp.Symbol = field(default_factory=sp.Dummy)
    jump: sp.Symbol = field(default_factory=sp.Dummy)
    at_corner: sp.Symbol = field(default_factory=sp.Dummy)
    may_jump: bool = False


class Switches:
    """`frozen` rewrites a formula, and adds its switches to `found`. The calls in `kept` stay as they are.

    It `is_tangled` if a gap holds more jumps than it can be split for. Sliding along those is then not exact.
    """

    def __init__(self, time: sp.Symbol, states: Sequence[sp.Symbol], kept: Collection[sp.Expr] = ()) -> None:
        self._time, self._states, self._kept, self.is_tangled = time, set(states), kept, False
        self._by_gap: dict[sp.Expr, Switch] = {}
        self.frozen: Callable[[sp.Expr], sp.Expr] = functools.cache(self._frozen)

    @property
    def found(self) -> list[Switch]:
        """Those that may jump come first."""
        return sorted(self._by_gap.values(), key=lambda switch: not switch.may_jump)

    def as_written(self, gap: sp.Expr) -> sp.Expr:
        """A gap with the sign of each switch in it, in place of its side."""
        held = symbols_in(gap)
        inner = [switch for switch in self._by_gap.values() if {switch.side, switch.jump} & held]
        return gap.xreplace({name: sp.sign(self.as_written(s.gap)) for s in inner for name in (s.side, s.jump)})

    def corner_of(self, switch: Switch) -> Switch:
        """The switch with 0 for each side in its gap. So x + v|v| becomes x, which a relay reaches one order later."""
        sides = [other.side for other in self._by_gap.values()]
        return dataclasses.replace(switch, gap=switch.gap.xreplace(dict.fromkeys(sides, sp.S.Zero)))

    def _frozen(self, part: sp.Expr) -> sp.Expr:
        if not part.args or part in self._kept:
            return part
        first, *others = inner = tuple(map(self.frozen, part.args))
        if isinstance(part, sp.Min | sp.Max):
            # On the switch the last one is taken, and a constant is the safest under a root.
            ordered = sorted(inner, key=lambda item: len(item.free_symbols))
            direction = 1 if isinstance(part, sp.Max) else -1
            return functools.reduce(lambda b, a: Case(self._side(direction * (a - b), False), a, b), ordered)
        if isinstance(part, Table | sp.Abs | sp.sign | Case) and not isinstance(part, Patched) and self._moves(first):
            if isinstance(part, Table):
                return self._table(part.func(*inner), isinstance(part, TableSlope))
            if isinstance(part, sp.Abs):
                return self._side(first, False) * first
            side = self._side(first, True)
            return Case(side, 1, -1) if isinstance(part, Side) else part.func(side, *others) if others else side
        return part if inner == part.args else part.func(*inner)

    def _moves(self, part: sp.Expr) -> bool:
        symbols = part.free_symbols
        return self._time in symbols or not self._states.isdisjoint(symbols)

    def _side(self, gap: sp.Expr, is_jump: bool) -> sp.Expr:
        """What stands for the sign of a gap that is frozen already. Each factor is a switch by itself."""
        if is_jump and (inner := next((s for s in self._by_gap.values() if s.side == gap), None)):
            return self._side(inner.gap, True)
        if not self._moves(gap):
            return sp.sign(gap, evaluate=bool(gap.is_number))
        held = gap.free_symbols
        jumps = [switch.jump for switch in self._by_gap.values() if switch.jump in held]
        self.is_tangled |= len(jumps) > _MOST_JUMPS_IN_A_GAP
        if 0 < len(jumps) <= _MOST_JUMPS_IN_A_GAP:
            above, below, on = (self._side(gap.xreplace({jumps[0]: sp.S(value)}), is_jump) for value in (1, -1, 0))
            return Case(jumps[0], above, Case(-jumps[0], below, on))
        if gap.is_Mul:
            return sp.Mul(*(self._side(factor, is_jump) for factor in gap.args))
        if gap.is_Pow and gap.exp.is_Integer:
            return self._side(gap.base, is_jump) ** (2 - gap.exp % 2)
        gap, direction = gap.primitive()[1], 1
        if gap.could_extract_minus_sign():
            gap, direction = -gap, -1
        switch = self._by_gap.get(gap) or self._by_gap.setdefault(gap, Switch(gap))
        if is_jump and not self._states.isdisjoint(held):
            switch.may_jump = True
            return direction * switch.jump
        return direction * switch.side

    def _table(self, table: Table, is_jump: bool) -> sp.Expr:
        """Some switches find the nearest knot by halves, and a last one says on which side of it the argument lies.

        So a long table has few switches, and only one of them changes at a knot.
        """
        argument, pieces, knots = table.args[0], table.pieces(), [knot for knot, _ in table.points[1:-1]]
        borders, sides = [(left + right) / 2 for left, right in itertools.pairwise(knots)], list[sp.Expr]()

        def chosen(leaf: Callable[[int, int], sp.Expr], first: int, last: int, depth: int = 0) -> sp.Expr:
            """The leaf of the range of knots that the sides so far select."""
            if first == last or depth == len(sides):
                return leaf(first, last)
            middle = (first + last + 1) // 2
            halves = chosen(leaf, middle, last, depth + 1), chosen(leaf, first, middle - 1, depth + 1)
            return ClosedCase(sides[depth], *halves)

        def border(first: int, last: int) -> sp.Expr:
            return knots[first] if first == last else borders[(first + last + 1) // 2 - 1]

        for _ in range(len(borders).bit_length()):
            sides.append(self._side(argument - chosen(border, 0, len(borders)), False))
        last_side = self._side(argument - chosen(border, 0, len(borders)), is_jump)
        return chosen(lambda knot, _: ClosedCase(last_side, pieces[knot + 1], pieces[knot]), 0, len(borders))


def has_own_branch(switch: Switch, rates: Sequence[sp.Expr]) -> bool:
    """Whether a case in the rates gives a formula for the switch itself, apart from those for its two sides."""
    cases = (part for part in distinct_parts(sp.Tuple(*rates)) if isinstance(part, Case))
    for case in (case for case in cases if case.args[0].has(switch.jump)):
        on, *beside = (case.xreplace(dict.fromkeys((switch.side, switch.jump), sp.S(side))) for side in (0, 1, -1))
        if on not in beside:
            return True
    return False


def sliding_order(switch: Switch, rates: Mapping[sp.Symbol, sp.Expr]) -> int:
    """Which derivative of the gap is the first to jump at the switch, as far as the model's structure tells.

    It is 2 for the position of a mass under a relay. Where none of the first few does, it is 1.
    """
    reached = symbols_in(switch.gap)
    for order in range(1, _HIGHEST_ORDER + 1):
        reached |= symbols_in([rates[state].xreplace({switch.side: sp.S.Zero}) for state in reached & rates.keys()])
        if switch.jump in reached:
            return order
    return 1


def sliding_level(switch: Switch, order: int, rates: Mapping[sp.Symbol, sp.Expr], time: sp.Symbol) -> sp.Expr:
    """The derivative of the gap that a sliding run holds at zero: the one before that which jumps."""
    level = switch.gap
    for _ in range(order - 1):
        moving = {**rates, time: sp.S.One}
        terms = (slope * moving[name].xreplace({switch.side: sp.S.Zero}) for name, slope in gradient(level, moving))
        level = sp.Add(*terms)
    return level


def gradient(formula: sp.Expr, variables: Collection[sp.Symbol]) -> Iterator[tuple[sp.Symbol, sp.Expr]]:
    """The slopes that are not zero, in the order of the variables."""
    held = symbols_in(formula)
    own = [name for name in variables if name in held]
    return ((name, slope) for name, slope in zip(own, jacobian([formula], own), strict=True) if slope != 0)
