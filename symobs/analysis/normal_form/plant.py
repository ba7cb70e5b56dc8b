"""A system made ready for the normal-form conditions: f = f_0 + g, and y = h(x) + d(u)."""

from __future__ import annotations

import contextlib
import itertools
import math
from collections.abc import Iterator, Sequence

import sympy as sp

from symobs.algebra.domain import Domain, Point, restrictions, value_at
from symobs.algebra.field import Field, Vector
from symobs.algebra.lie import VectorField
from symobs.algebra.readout import Readout
from symobs.algebra.replay import Replay
from symobs.errors import UndecidedError
from symobs.model.functions import is_undefined, substitute
from symobs.model.system import System
from symobs.model.validation import is_false, resolved_values
from symobs.threads import cached_property


class Plant:
    """`flow` is ∂/∂t + f_0, where f_0 is f at the constant input `rest_input`, and `forcing` is g = f − f_0.

    The form holds for every input or for none, so any input at which f is defined will do. `used` numbers the
    outputs that get a chain. In formulas, their symbols stand for y − d(u).
    """

    def __init__(self, system: System, used: Sequence[int] | None = None) -> None:
        self.system = system
        self.used = list(range(len(system.h)) if used is None else used)
        self.outputs = [system.outputs[number] for number in self.used]
        self.field = field = Field([*system.f, *system.h, *system.states, *system.outputs], Domain.of(system))
        f, readings = field.vector(system.f), field.vector(system.h)
        self.rest_input, resting = self._at_rest([*f, *readings])
        f_0, h = resting[: len(f)], resting[len(f) :]
        self.h = [h[number] for number in self.used]
        self.feedthrough = [reading - rest for reading, rest in zip(readings, h, strict=True)]
        for number, (output, part) in enumerate(zip(system.outputs, self.feedthrough, strict=True)):
            if number not in self.used:
                self.feedthrough[number] = part if field.symbols(part).isdisjoint(system.states) else field.zero
            elif not field.symbols(part).isdisjoint(system.states):
                message = f"An input enters the output {output} other than as a separate term h(x) + d(u)."
                raise UndecidedError(f"{message} The conditions do not cover that.")
        self.is_time_varying = any(system.time in field.symbols(item) for item in (*f, *self.h))
        self.flow = VectorField(field, system.states, f_0, {system.time: field.one})
        self.full_flow = VectorField(field, system.states, f, {system.time: field.one})
        self.forcing = self.flow.beside([whole - rest for whole, rest in zip(f, f_0, strict=True)])
        self.readout = Readout(field, self.h, system.states, self.outputs)

    def _at_rest(self, functions: Vector) -> tuple[Point, Vector]:
        system, field = self.system, self.field
        if not system.inputs:
            return {}, functions
        for constants in self._constant_inputs():
            values = {u: field.convert(value) for u, value in constants.items()}
            undefined = any(is_undefined(substitute(item, constants)) for item in (*system.f, *system.h))
            with contextlib.suppress(ZeroDivisionError):
                if field.domain.allows(constants) and not undefined:
                    return constants, [field.substitute(function, values) for function in functions]
        raise UndecidedError("No constant input was found at which the model is defined.")

    def _constant_inputs(self) -> Iterator[Point]:
        """Round ones first. Where the model's domain depends on the input, they suit the point of interest."""
        system = self.system
        round_inputs = [{u: system.at.get(u, sp.Integer(value)) for u in system.inputs} for value in (0, 1, 2, 10, -1)]
        others = ({u: point[u] for u in system.inputs} for point in self.field.domain.points(system.inputs))
        candidates = Replay(itertools.islice(itertools.chain(round_inputs, others), 40))
        if not any(relation.has(*system.inputs) for relation in self._restrictions):
            yield from candidates
        for wanted in (self._wanted, {}):
            yield from (constants for constants in candidates if self._regular_point(wanted | constants))

    @cached_property
    def _restrictions(self) -> list[sp.Rel]:
        return restrictions([*self.system.f, *self.system.h])

    @cached_property
    def _wanted(self) -> Point:
        """The numbers that the model gives: its values, and its point or else its initial state."""
        system, values = self.system, resolved_values(self.system)
        start = dict.fromkeys(system.states, sp.S.Zero) | dict(system.initial) if system.initial else {}
        given = values | {symbol: substitute(value, values) for symbol, value in (start | dict(system.at)).items()}
        return {symbol: value for symbol, value in given.items() if value.is_number}

    def _regular_point(self, given: Point) -> Point:
        """A point with these values at which the model is defined, or nothing."""
        system = self.system
        points = self.field.domain.points([*system.states, *system.parameters, system.time], given, tries=30)
        return next((point for point in points if all(_holds(item, point) for item in self._restrictions)), {})

    @cached_property
    def near(self) -> Point:
        """A point of interest with its outputs, which picks the branch of a logarithm."""
        point = self._regular_point(self._wanted | self.rest_input) or self._regular_point(self.rest_input)
        readings = (substitute(reading, point) for reading in self.field.expressions(self.h))
        return point | {y: value for y, value in zip(self.outputs, readings, strict=True) if value.is_real}


def _holds(relation: sp.Rel, point: Point) -> bool:
    """Floats decide where they can, since sympy factors huge integers to take an exact broken power."""
    gap = value_at(relation.lhs - relation.rhs, point) if relation.free_symbols <= point.keys() else 0.0
    if abs(gap) < 1e-9:
        return not is_false(relation, point)
    return math.isfinite(gap) and bool(relation.func(gap, 0))
