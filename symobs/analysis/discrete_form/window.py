"""A discrete system as a recursion of its outputs: y_a[k + k_a] = F_a(the outputs and inputs before that).

Slot l holds the outputs ξ_(j,l) and the inputs u_(i,l), l steps from now. Each new output is solved for a state at
once, which keeps the formulas small. Where that fails, F stays a function of the state, and is differentiated so.
"""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Callable, Iterator

import sympy as sp

from symobs.algebra.field import Derivative
from symobs.algebra.inversion import solve
from symobs.algebra.linear import Echelon, dual_vectors
from symobs.algebra.ring import Fraction
from symobs.analysis.derivation import Notation
from symobs.analysis.normal_form.plant import Plant
from symobs.errors import UndecidedError
from symobs.threads import cached_property


def output_at(chain: int, slot: int) -> sp.Symbol:
    return Notation(rf"\xi_{{{chain + 1},{slot}}}")


def input_at(place: int, slot: int) -> sp.Symbol:
    return Notation(rf"u_{{{place + 1},{slot}}}")


class Window:
    """`ends` has each chain's F and `lengths` its k. `slots` has the slot of each variable."""

    def __init__(self, plant: Plant) -> None:
        self.plant, system, field = plant, plant.system, plant.field
        self.period = sp.S(system.sample_time)
        self.slots: dict[sp.Symbol, int] = {}
        self.ends: dict[int, Fraction] = {}
        self.lengths = [0] * len(plant.h)
        self._free, self._unsolved = list(system.states), dict[sp.Symbol, Fraction]()
        self._state = dict(zip(system.states, field.vector(system.states), strict=True))
        self._first = list(self._state.values())
        for slot in itertools.count():
            clock = {system.time: field.convert(system.time + slot * self.period)}
            for chain in [chain for chain in range(len(plant.h)) if chain not in self.ends]:
                self._read(chain, slot, field.substitute(plant.h[chain], self._state | clock))
            if len(self.ends) == len(plant.h):
                break
            inputs = {u: input_at(place, slot) for place, u in enumerate(system.inputs)}
            self.slots |= dict.fromkeys(inputs.values(), slot)
            now = self._state | clock | {u: field.convert(name) for u, name in inputs.items()}
            rates = zip(system.states, plant.full_flow.components, strict=True)
            self._state = {state: field.substitute(rate, now) for state, rate in rates}

    @property
    def is_explicit(self) -> bool:
        return not self._unsolved

    @property
    def increments(self) -> tuple[int, ...]:
        return tuple(sum(length > slot for length in self.lengths) for slot in range(len(self.plant.system.states)))

    def _read(self, chain: int, slot: int, value: Fraction) -> None:
        field = self.plant.field
        rows = Echelon(field, len(self._free), [field.gradient(item, self._free) for item in self._unsolved.values()])
        if not rows.add(field.gradient(value, self._free)):
            self.ends[chain] = value
            return
        name = output_at(chain, slot)
        self.slots[name], self.lengths[chain] = slot, slot + 1
        if (solution := self._solved(value, name)) is None:
            self._unsolved[name] = value
            return
        self._free = [state for state in self._free if state not in solution]
        self._state = {key: field.substitute(item, solution) for key, item in self._state.items()}
        self._unsolved = {key: field.substitute(item, solution) for key, item in self._unsolved.items()}
        self._first = [field.substitute(item, solution) for item in self._first]
        self.ends = {key: field.substitute(item, solution) for key, item in self.ends.items()}

    def _solved(self, value: Fraction, name: sp.Symbol) -> dict[sp.Symbol, Fraction] | None:
        field = self.plant.field
        gap = value - field.convert(name)
        top = field.ring.polynomial(gap.numerator)
        slopes = {state: slope for state in self._free if (slope := field.partial(top, state))}
        for state in sorted(slopes, key=lambda state: slopes[state].size):
            is_plain = all(
                field.generators[i].expression == state or state not in field.generators[i].symbols
                for i in top.generators
            )
            if is_plain and state not in field.symbols(slopes[state]):
                return {state: field.convert(state) - top / slopes[state]}
        found = solve([field.expression(gap)], list(slopes), field.domain, roots=True)
        with contextlib.suppress(UndecidedError, ZeroDivisionError):
            solution = {state: field.convert(item) for state, item in (found or {}).items()}
            if solution and field.is_zero(field.substitute(gap, solution)):
                return solution
        return None

    @cached_property
    def partials(self) -> dict[sp.Symbol, Callable[[Fraction], Fraction]]:
        """The derivative by each variable and by time, with the others held."""
        field, unsolved = self.plant.field, self._unsolved
        rows = [field.gradient(item, self._free) for item in unsolved.values()]
        duals = dual_vectors(field, rows, range(len(rows))) if rows else []
        found: dict[sp.Symbol, Callable[[Fraction], Fraction]] = {}
        for name in (*self.slots, self.plant.system.time):
            weights = [field.one if own == name else -field.partial(item, name) for own, item in unsolved.items()]
            moves = [field.ring.dot(weights, entries) for entries in zip(*duals, strict=True)]
            found[name] = Derivative(field, {name: field.one, **dict(zip(self._free, moves, strict=False))})
        return found

    def far_pairs(self, chain: int, past: int) -> Iterator[tuple[sp.Symbol, sp.Symbol, Fraction, Fraction]]:
        """Each two variables of F that are more than `past` slots apart, with F_ab and F_a F_b."""
        slopes = {name: slope for name in self.slots if (slope := self.partials[name](self.ends[chain]))}
        for first, second in itertools.combinations(slopes, 2):
            if abs(self.slots[first] - self.slots[second]) > past:
                yield first, second, self.partials[second](slopes[first]), slopes[first] * slopes[second]

    def unseen_direction(self) -> sp.ImmutableMatrix:
        """A direction in the first state that none of the outputs sees, where the rank is too low."""
        field, free = self.plant.field, self._free
        rows = Echelon(field, len(free), [field.gradient(item, free) for item in self._unsolved.values()])
        along = Derivative(field, dict(zip(free, next(rows.null_vectors()), strict=True)))
        return sp.ImmutableMatrix(field.expressions(map(along, self._first)))

    def is_tied(self, chain: int) -> bool:
        """Whether F holds a variable from its own slot."""
        late = (name for name, slot in self.slots.items() if slot >= self.lengths[chain])
        return not self.plant.field.all_zero(self.partials[name](self.ends[chain]) for name in late)
