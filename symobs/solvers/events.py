"""The right-hand side that the Runge–Kutta methods step, with all that they watch: switches and coming pulses."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Sequence
from typing import Literal, NamedTuple

import numpy as np
import sympy as sp

from symobs.algebra.domain import Point
from symobs.algebra.floats import is_hidden_abs, with_signs
from symobs.compile.arrays import Array, Flags
from symobs.compile.functions import NumericFunction
from symobs.compile.native.records import Known, Layout
from symobs.compile.printer import IfMissing
from symobs.model.cases import Case, ClosedCase, Table
from symobs.model.functions import SWITCHING, distinct_parts
from symobs.model.writer import text
from symobs.solvers.kernels.shape import Shape
from symobs.solvers.pulses import phases, sharp_arguments
from symobs.solvers.switches import Switches, gradient, has_own_branch, sliding_level, sliding_order

_LONGEST_SHOWN, _SWITCHED = 60, (*SWITCHING, Case, Table)
_KEPT_FOR_A_SWITCH = ("slack", "slides", "follows", "peak", "crossings", "has_slid")


class Equations(NamedTuple):
    """What a right-hand side writes, as `Shape` orders it: the `rates` of all `states`, the guards and the `matrices`.

    A filter's rates lack its correction. `corrected` gives them with it, or None, after a change to each formula.
    The calls in `clips` keep a filter to its bounds, and are no events.
    """

    time: sp.Symbol
    states: Sequence[sp.Symbol]
    rates: Sequence[sp.Expr]
    guards: Sequence[sp.Expr]
    matrices: Sequence[sp.Expr]
    values: Point
    held: Sequence[sp.Symbol]
    groups: Sequence[sp.Expr]
    clips: Collection[sp.Expr]
    corrected: Callable[[Callable[[sp.Expr], sp.Expr]], Sequence[sp.Expr] | None]


class Remark(NamedTuple):
    """What a run tells of its switches. `code` is that of the note that it becomes."""

    code: Literal["sliding", "chattering", "unresolved"]
    text: str


class Events:
    """`rhs` and `shape` are for the kernel `advance`. The memory of the switches follows the held signals."""

    def __init__(self, equations: Equations, plain: NumericFunction, shape: Shape) -> None:
        self.rhs, self.shape, self._equations = plain, shape, equations
        self._switches = switches = Switches(equations.time, equations.states, equations.clips)
        moving, varying = [*equations.rates, *equations.matrices], {equations.time, *equations.states}
        parts = distinct_parts(sp.Tuple(*moving))
        if any(isinstance(part, _SWITCHED) or is_hidden_abs(part) for part in parts):
            moving = [switches.frozen(with_signs(formula)) for formula in moving]
        gaps = [switch.gap for switch in switches.found]
        sharp, powers = sharp_arguments([*moving, *gaps], varying), [part for part in parts if may_rest_at_zero(part)]
        if not (gaps or sharp or powers):
            return
        rows, entries = self._watched(moving[: shape.size])
        rows |= {"sharp": sharp, "phase": phases([*gaps, *sharp], varying)}
        jumps = [switch.jump for switch in switches.found if switch.may_jump]
        memory = {"side": [switch.side for switch in switches.found], "jump": jumps}
        memory["at_corner"] = [switch.at_corner for switch in switches.found if switch.may_jump]
        memory |= {name: [sp.Dummy() for _ in gaps] for name in _KEPT_FOR_A_SWITCH}
        layout = Layout.of(_shapes(memory) | dict.fromkeys(("stage", "doubt", "ripple", "idle", "crawl"), ()))
        held = [*equations.held, *(name for names in memory.values() for name in names)]
        held += [sp.Dummy() for _ in range(shape.slots + layout.size - len(held))]
        moving = list(map(_from_zero_on, moving)) if powers else moving
        formulas = [*moving[: shape.size], *equations.guards, *moving[shape.size :]]
        formulas += [formula for items in rows.values() for formula in items]
        frozen = {part: switches.frozen(part) for part in parts if isinstance(part, _SWITCHED)}
        groups = [_from_zero_on(total.xreplace(frozen)) for total in equations.groups]
        self.rhs = NumericFunction(formulas, equations.time, equations.states, equations.values, held, groups)
        counts = {"count": len(gaps), "jumps": len(jumps), "sharps": len(sharp), "phases": len(rows["phase"])}
        events = Known(**counts, **entries, memory=layout, rows=Layout.of(_shapes(rows)))
        self.shape = shape._replace(events=events)

    def _watched(self, rates: Sequence[sp.Expr]) -> tuple[dict[str, list[sp.Expr]], dict[str, object]]:
        """The rows for the switches, and where their entries belong.

        The levels are the gaps, and then for each jump what a sliding run holds at zero. `entries` has the level and
        the state of each entry of `normal`, with −1 for time. A level that is one state and a constant is in `lone`.
        """
        time, states, found = self._equations.time, self._equations.states, self._switches.found
        by_state, jumps = dict(zip(states, rates, strict=True)), [switch for switch in found if switch.may_jump]
        orders = [sliding_order(switch, by_state) for switch in jumps]
        if self.shape.n and not self.shape.is_sampled and max(orders, default=1) > 1:
            if (
                corrected := self._equations.corrected(lambda item: self._switches.frozen(with_signs(item)))
            ) is not None:
                by_state = dict(zip(states, corrected, strict=True))
            else:
                orders = [
                    1 if s.gap.has(*states[self.shape.plant :]) else k for s, k in zip(jumps, orders, strict=True)
                ]
        levels = [switch.gap for switch in found]
        levels += [sliding_level(switch, order, by_state, time) for switch, order in zip(jumps, orders, strict=True)]
        shown_orders = list(map(sp.Integer, orders))
        for place, switch in enumerate(jumps):
            corner = self._switches.corner_of(switch)
            if orders[place] == 1 < (order := sliding_order(corner, by_state)) and corner.gap != switch.gap:
                held = sliding_level(corner, order, by_state, time)
                levels[place] = Case(switch.at_corner, corner.gap, switch.gap)
                levels[len(found) + place] = Case(switch.at_corner, held, switch.gap)
                shown_orders[place] = Case(switch.at_corner, order, 1)
        places = {name: place for place, name in enumerate(states)} | {time: -1}
        normals = [list(gradient(level, places)) for level in levels]
        entries = tuple((level, places[name]) for level, slopes in enumerate(normals) for name, _ in slopes)
        lone = tuple((jump, places[own[0][0]]) for jump, own in enumerate(normals[len(found) :]) if len(own) == 1)
        rows = {"level": levels, "normal": [slope for slopes in normals for _, slope in slopes]}
        rows |= {"order": shown_orders, "share": [sp.S.Zero] * len(jumps)}
        rows["has_own_branch"] = [sp.Integer(int(has_own_branch(switch, rates))) for switch in jumps]
        return rows, {"entries": entries, "lone": tuple(pair for pair in lone if pair[1] >= 0)}

    def have_warnings(self, parameters: Array) -> Flags:
        """For the parameters that several runs have left, one in each row, whether each run is in doubt."""
        if self.shape.events is None:
            return np.zeros(len(parameters), bool)
        memory, layout = parameters[:, self.shape.slots :], self.shape.events.memory
        has_slid = memory[:, layout.span("has_slid")].any(axis=1)
        return (memory[:, layout.span("doubt")][:, 0] > 0) | (has_slid & self._switches.is_tangled)

    def remarks(self, parameters: Array) -> Iterator[Remark]:
        """What the run that has left these parameters has to say."""
        if self.shape.events is None:
            return
        own = self.shape.events.memory(parameters[self.shape.slots :])
        slid = np.flatnonzero(own.has_slid)
        for jump in slid:
            gap = self._switches.as_written(self._switches.found[jump].gap)
            shown = text(gap.xreplace(dict.fromkeys(gap.atoms(sp.Dummy), sp.S.Zero)))
            place = f"the switch at {shown} = 0" if len(shown) <= _LONGEST_SHOWN else "a switch"
            yield Remark("sliding", f"The run slides along {place} at times, in Filippov's sense.")
        if own.ripple:
            yield Remark(
                "chattering",
                "A switch chattered within the tolerance, and the run was held on it from then on. "
                f"That leaves out a ripple of up to {own.ripple:.1g} in the rate of its argument. "
                "Tighter tolerances leave out less.",
            )
        if own.doubt > 1 or (slid.size and self._switches.is_tangled):
            yield Remark(
                "unresolved",
                "Warning: three or more switches act on one another while the run slides, so its motion there is "
                "only approximate. Round them off with tanh to check it.",
            )
        elif own.doubt:
            yield Remark(
                "unresolved",
                "Warning: the argument of a switch or of a sharp function changed too quickly to be followed, so a "
                "brief pulse may have been missed. Check the run with tighter tolerances, or rescale the model.",
            )


def _shapes(parts: dict[str, list[sp.Expr]]) -> dict[str, tuple[int, ...]]:
    return {name: (len(items),) for name, items in parts.items()}


def may_rest_at_zero(part: sp.Basic) -> bool:
    """Whether it is a power that has no value below zero, but may be smooth at zero, as x^2.5 and x^n are."""
    if not (part.is_Pow and part.base.free_symbols):
        return False
    return bool(part.exp.q % 2 == 0 and part.exp > 1 if part.exp.is_Rational else not part.exp.is_negative)


def _from_zero_on(formula: sp.Expr) -> sp.Expr:
    """A state that rests at zero may pass it by the integrator's error. Such a power of it is then still zero."""
    powers = [part for part in distinct_parts(formula) if may_rest_at_zero(part)]
    return formula.xreplace({x: IfMissing(x, ClosedCase(x.exp - 1, 0, x), x) for x in powers})
