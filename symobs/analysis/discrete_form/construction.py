"""T and γ in discrete time, from a recursion that splits, and their check by substitution.

With N past outputs, γ_s takes the slots from s − 1 − N to s − 1, and is zero for s ≤ N. T is then a function of the
state N steps ago and of the inputs since. From the end of each chain, z_(s−1) is z_s one step later, less γ_s.
"""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import sympy as sp

from symobs.algebra.domain import Point, nonzero, restrictions, value_at
from symobs.algebra.field import Vector
from symobs.algebra.inversion import solve
from symobs.algebra.linear import Echelon
from symobs.algebra.ring import Fraction
from symobs.analysis.discrete_form.window import Window, input_at, output_at
from symobs.analysis.normal_form.verification import Form
from symobs.analysis.output_transformation.integrals import point_of_interest
from symobs.errors import UndecidedError
from symobs.model.functions import is_undefined, substitute
from symobs.model.names import Names
from symobs.model.system import FrozenMapping, all_symbols

_BASES = (0, 1, 2, sp.S.Half, -1, 3)


@dataclass(frozen=True)
class Memory:
    """What an observer in discrete time needs beside T and γ.

    `registers` maps each past signal, up to `past` steps back, to its next value, and `start` has its first one. The
    `estimate` is the present state in the coordinates and the registers, or None where T has no closed inverse.
    """

    past: int
    registers: Mapping[sp.Symbol, sp.Expr]
    start: Mapping[sp.Symbol, sp.Expr]
    estimate: tuple[sp.Expr, ...] | None


@dataclass
class HoldsInput(Exception):
    """A coordinate has this `slope` by an input, which a coordinate of the state cannot."""

    slope: sp.Expr


class Construction:
    """`psi` is written in the outputs that have a chain, less their feedthrough."""

    def __init__(self, window: Window, past: int, psi: Sequence[sp.Expr]) -> None:
        self._window, self._past, self._psi = window, past, psi
        self._plant, self._field, self._system = window.plant, window.plant.field, window.plant.system
        names = Names(all_symbols(self._system))
        self.coordinates = names.numbered(len(self._system.states), "z", "eta", "chi")
        # For each signal, its symbols from now back into the past.
        self._signals = {
            signal: [signal, *(names.one(f"{signal}_past{steps}") for steps in range(1, past + 1))]
            for signal in (*self._plant.outputs, *self._system.inputs)
        }
        near = point_of_interest(self._plant)
        outputs = itertools.product(enumerate(self._plant.outputs), range(max(window.lengths)))
        self._near = near | {output_at(chain, slot): near[y] for (chain, y), slot in outputs if y in near}
        self._near |= {name: near[y] for y, own in self._signals.items() for name in own if y in near}

    def result(self) -> tuple[Form, Memory]:
        """Raises HoldsInput, or UndecidedError where the check fails."""
        plant, field, system = self._plant, self._field, self._system
        if not self._window.is_explicit:
            raise UndecidedError("The outputs could not be solved for the state in closed form.")
        history = self._history()
        seen = {
            self._signals[y][steps]: self._at(reading, history[-1 - steps], steps)
            for y, reading in zip(plant.outputs, plant.h, strict=True)
            for steps in range(self._past + 1)
        }
        gamma = [self._injections(chain) for chain in range(len(plant.h))]
        chains = [self._chain(end, own, seen, history) for end, own in zip(self._psi, gamma, strict=True)]
        z, injection = field.expressions(itertools.chain(*chains)), field.expressions(itertools.chain(*gamma))
        # The coordinates that are not zero throughout and the past outputs determine the state.
        known = {name: item for name, item in seen.items() if name not in plant.outputs}
        places = [step >= self._past for chain in chains for step in range(len(chain))]
        known |= itertools.compress(zip(self.coordinates, itertools.chain(*chains), strict=True), places)
        echelon = Echelon(field, len(system.states), [field.gradient(item, system.states) for item in known.values()])
        if len(echelon) < len(system.states):
            raise UndecidedError("The transformation that was found failed its check: T is singular.")
        readings = {name: field.expression(item) for name, item in seen.items()}
        conditions = [*map(nonzero, field.factors(echelon.minor)), *restrictions(z, smooth=True)]
        conditions += restrictions([*system.f, *(item.xreplace(readings) for item in (*injection, *self._psi))])
        feedthrough = field.expressions(plant.feedthrough)
        measured = {y: y - part for y, part in zip(system.outputs, feedthrough, strict=True)}
        by_output = dict(zip(plant.used, self._window.lengths, strict=True))
        form = Form(
            tuple(by_output.get(number, 0) for number in range(len(system.h))),
            z,
            tuple(item.xreplace(measured) for item in injection),
            feedthrough,
            field.expression(echelon.determinant()),
            field.open_conditions(conditions),
        )
        return form, self._memory(form, self._estimate(known, history[-1]), measured, readings)

    def _at(self, function: Fraction, state: Vector, steps: int) -> Fraction:
        """The function so many steps ago, at this state."""
        system = self._system
        then = {u: self._signals[u][steps] for u in system.inputs} | {
            system.time: system.time - steps * self._window.period
        }
        values = dict(zip((*system.states, *then), (*state, *self._field.vector(then.values())), strict=True))
        return self._field.substitute(function, values)

    def _history(self) -> list[Vector]:
        """The states from N steps ago until now, as functions of the first of them."""
        found = [self._field.vector(self._system.states)]
        for steps in range(self._past, 0, -1):
            found.append([self._at(rate, found[-1], steps) for rate in self._plant.full_flow.components])
        return found

    def _injections(self, chain: int) -> Vector:
        """Each γ is what its first slot adds to ψ(F), with the slots outside its own at a constant."""
        window, field, past, length = self._window, self._field, self._past, self._window.lengths[chain]
        end = self._psi[chain].xreplace({self._plant.outputs[chain]: field.expression(window.ends[chain])})
        whole = field.expression(self._with_plain_logarithms(field.convert(end)))
        for base in _BASES if length else ():

            def held(first: int, last: int, base: object = base) -> sp.Expr:
                outside = (name for name, slot in window.slots.items() if not first <= slot <= last)
                return substitute(whole, dict.fromkeys(outside, sp.S(base)))

            lasts = range(past, length)
            parts = [
                held(last - past, last) - (held(last - past + 1, last) if last < length - 1 else 0) for last in lasts
            ]
            with contextlib.suppress(ZeroDivisionError):
                if not any(map(is_undefined, parts)):
                    named = (substitute(part, self._names(last)) for part, last in zip(parts, lasts, strict=True))
                    return [*[field.zero] * past, *(self._with_plain_logarithms(field.convert(x)) for x in named)]
        if length:
            raise UndecidedError("No constants were found at which the recursion of the outputs is defined.")
        return []

    def _names(self, now: int) -> Point:
        system, found = self._system, dict[sp.Symbol, sp.Expr]()
        for steps in range(self._past + 1):
            found |= {output_at(j, now - steps): self._signals[y][steps] for j, y in enumerate(self._plant.outputs)}
            found |= {input_at(i, now - steps): self._signals[u][steps] for i, u in enumerate(system.inputs)}
        return found | {system.time: system.time - now * self._window.period}

    def _chain(self, end: sp.Expr, gamma: Vector, seen: dict[sp.Symbol, Fraction], history: list[Vector]) -> Vector:
        field, system = self._field, self._system
        shift = dict(zip(system.states, history[1] if self._past else self._plant.full_flow.components, strict=True))
        shift |= {old: field.convert(new) for u in system.inputs for new, old in itertools.pairwise(self._signals[u])}
        shift[system.time] = field.convert(system.time + self._window.period)
        found = [self._with_plain_logarithms(field.substitute(field.convert(end), seen))]
        for place in range(len(gamma) - 1, self._past - 1, -1):
            earlier = self._with_plain_logarithms(
                field.substitute(found[0], shift) - field.substitute(gamma[place], seen)
            )
            for slope in field.gradient(earlier, system.inputs) if place > self._past else ():
                if not field.is_zero(slope):
                    raise HoldsInput(field.expression(slope))
            found.insert(0, earlier)
        if gamma and not (
            field.is_zero(found[0]) and all(field.symbols(z).isdisjoint(system.inputs) for z in found[1:])
        ):
            raise UndecidedError("The transformation that was found failed its check by substitution.")
        return [*[field.zero] * self._past, *found[1:]] if gamma else []

    def _with_plain_logarithms(self, function: Fraction) -> Fraction:
        """The logarithm of a product becomes a sum, with each factor positive at the point of interest."""

        def parted(argument: sp.Expr) -> sp.Expr:
            factors = [item.as_base_exp() for item in sp.Mul.make_args(sp.factor(argument))]
            signs = [-1 if value_at(base, self._near) < 0 else 1 for base, _ in factors]
            if sp.Mul(*(sign**power for sign, (_, power) in zip(signs, factors, strict=True))) != 1:
                return sp.log(argument)
            pairs = zip(signs, factors, strict=True)
            terms = (power * (parted if base.is_Mul else sp.log)(sign * base) for sign, (base, power) in pairs)
            return sp.expand_log(sp.Add(*terms))

        formula = self._field.expression(function)
        return self._field.convert(formula.replace(sp.log, parted)) if formula.has(sp.log) else function

    def _estimate(self, known: dict[sp.Symbol, Fraction], now: Vector) -> tuple[sp.Expr, ...] | None:
        field, states = self._field, self._system.states
        equations = [field.expression(item) - name for name, item in known.items()]
        solution = solve(equations, states, field.domain, roots=True)
        if solution is None or len(solution) < len(states) or any(item.has(*states) for item in solution.values()):
            return None
        with contextlib.suppress(UndecidedError, ZeroDivisionError):
            found = [field.substitute(item, {x: field.convert(value) for x, value in solution.items()}) for item in now]
            if field.all_zero(field.substitute(item, known) - true for item, true in zip(found, now, strict=True)):
                return field.expressions(found)
        return None

    def _memory(self, form: Form, estimate: tuple[sp.Expr, ...] | None, measured: Point, readings: Point) -> Memory:
        used = set().union(*(item.free_symbols for item in (*form.injection, *(estimate or ()))))
        resting = {name: value for u, value in self._plant.rest_input.items() for name in self._signals[u][1:]}
        registers = {
            own[steps]: own[steps - 1].xreplace(measured)
            for own in self._signals.values()
            for steps in range(1, self._past + 1)
            if not used.isdisjoint(own[steps:])
        }
        start = {name: substitute(readings.get(name, name), resting) for name in registers}
        start |= {z: substitute(item, resting) for z, item in zip(self.coordinates, form.transformation, strict=True)}
        return Memory(self._past, FrozenMapping(registers), FrozenMapping(start), estimate)
