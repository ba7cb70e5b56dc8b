"""One prepared simulation for many numbers: parameters, initial states, first estimates, gains and seeds.

The symbolic preparation takes milliseconds, and a short run far less. New numbers therefore change only the constants
of the compiled functions, and the start.
"""

from __future__ import annotations

import contextlib
import functools
import weakref
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from symobs.algebra.domain import Point
from symobs.analysis.linear.noise import noise_of
from symobs.compile.arrays import Array
from symobs.compile.precise import Numbers, PreciseFunction
from symobs.compile.printer import as_float
from symobs.core.constraints import bounds_of
from symobs.core.observer import Observer
from symobs.errors import InputError
from symobs.model.functions import substitute
from symobs.model.system import System
from symobs.model.validation import symbols_in
from symobs.model.values import dependents
from symobs.run.simulation.gains import with_fields
from symobs.run.simulation.simulator import Simulator
from symobs.run.start import choices
from symobs.threads import cached_property


class Slot(NamedTuple):
    """An entry that a sweep changes in one of a system's mappings. The `symbol` stands for its number."""

    field: str
    key: sp.Symbol
    symbol: sp.Symbol


class Sweep:
    """`first` is prepared for the `numbers` of the `slots`, and then of the `gains`. Those are parameters in it."""

    def __init__(
        self, first: Simulator, slots: Sequence[Slot], gains: Sequence[sp.Symbol], numbers: Sequence[sp.Rational]
    ) -> None:
        self.first, self._slots, self._numbers = first, slots, numbers
        self._inputs = [*(slot.symbol for slot in slots), *gains]
        self._fields = [
            (field, [(slot.key, place) for place, slot in enumerate(slots) if slot.field == field])
            for field in dict.fromkeys(slot.field for slot in slots)
        ]
        self._bound: weakref.WeakKeyDictionary[Any, Any] = weakref.WeakKeyDictionary()

    @cached_property
    def _dependents(self) -> Point:
        return dependents(self.first.plant, {slot.key: slot.key for slot in self._slots if slot.field == "values"})

    def _moves(self, part: object) -> bool:
        return not symbols_in(part).isdisjoint([*self._inputs, *self._dependents])

    def _function(self, formulas: Sequence[sp.Expr]) -> PreciseFunction:
        return PreciseFunction(formulas, self._inputs, self._dependents, self.first.values)

    @cached_property
    def may_move(self) -> bool:
        """Whether the numbers leave the structure of the run as it is."""
        first, plant = self.first, self.first.plant
        timing = [plant.sample_time, plant.sampling and [plant.sampling.times, plant.sampling.frame]]
        fixed = list(first.observer.fixed_values) if first.observer else []
        if first.observer and first.observer.recursion and bounds_of(plant):
            # The room that a filter keeps from a bound follows from its values and its first estimate.
            fixed += [slot.symbol for slot in self._slots if slot.field != "initial"]
        first.driver.prepare_readout()
        return not (first.holds_inputs or first.source.stand_ins or self._moves([timing, fixed, plant.angles]))

    def moved(
        self, observer: Observer | None, plant: System, numbers: Sequence[sp.Rational], seed: int
    ) -> Simulator | None:
        """The simulator for these numbers, in this plant and this observer. None if they need a check of their own."""
        first, given = self.first, self._given(numbers)
        checks, signs, start = self._checks
        found = checks(given) if checks else []
        if signs and _signs(found[: len(signs)]) != signs:
            return None
        fields = {
            field: getattr(first.plant, field).updated({key: numbers[place] for key, place in places})
            for field, places in self._fields
        }
        plant = with_fields(first.plant, poles=plant.poles, **fields)
        observer = observer and with_fields(observer, plant=plant)
        bind = functools.partial(self._parameters, given)
        simulator = first.moved(plant, observer, given.values, bind, seed)
        if start is None or (first.has_drawn_start and seed != first.source.stimulus.seed):
            simulator.restart()
            return simulator
        state = first.problem.start.copy()
        state[start] = found[len(signs) :]
        simulator.problem = first.problem._replace(start=state, bind=bind)
        return simulator

    def _given(self, numbers: Sequence[sp.Rational]) -> Numbers:
        values = self.first.values.copy()
        values.update(zip(self._inputs, numbers, strict=True))
        if self._dependents:
            values |= {name: substitute(formula, values) for name, formula in self._dependents.items()}
        return Numbers(numbers, list(map(as_float, numbers)), values)

    def _parameters(self, numbers: Numbers, function: Any) -> Array:
        """The parameters of a NumericFunction or a Series, for these numbers."""
        if (bound := self._bound.get(function)) is None:
            moving = {place: formula for place, formula in enumerate(function.constants) if self._moves(formula)}
            constants = self._function(list(moving.values())) if moving else None
            bound = self._bound[function] = np.array(list(moving)), constants
        places, constants = bound
        if constants is None:
            return function.parameters
        parameters: Array = function.parameters.copy()
        parameters[places] = constants(numbers)
        return parameters

    @cached_property
    def _checks(self) -> tuple[Callable[..., list[float]] | None, list[int], Any]:
        """A function that gives some gaps, and then the entries of the start that move; the gaps' signs; and the places
        of those entries, or None if the start must be found as for a new run.

        Numbers that keep each gap's sign pass the same checks as the first ones did, and lead to the same choices.
        """
        first, plant = self.first, self._with_symbols(self.first.driver.plant)
        gaps = [*_gaps([*plant.assumptions, *first.guards.constant]), *(1 + x**2 for x in self._dependents)]
        gaps += [substitute(gap, dict(plant.at)) for gap in _gaps(plant.assumptions)]
        if self._moves(plant.noise):
            # A run that needs the noise has checked it already.
            with contextlib.suppress(InputError):
                gaps += _gaps(noise_of(first.plant).conditions)
            for matrix in (matrix for matrix in plant.noise.values() if matrix.is_square):
                gaps += [*matrix.diagonal(), *(matrix - matrix.T)]
        start, choosing = self._start(plant)
        closed = {*self._inputs, *first.values}
        gaps = [gap for gap in dict.fromkeys(gaps + choosing) if self._moves(gap) and gap.free_symbols <= closed]
        places = [place for place, formula in enumerate(start or ()) if self._moves(formula)]
        formulas = [*gaps, *((start or ())[place] for place in places)]
        function = self._function(formulas) if formulas else None
        signs = _signs(function(self._given(self._numbers))[: len(gaps)]) if function else []
        return function, signs, None if start is None else np.array(places, dtype=np.int64)

    def _with_symbols(self, plant: System) -> System:
        starts = [slot for slot in self._slots if slot.field != "values"]
        fields = {
            field: dict(getattr(plant, field)) | {slot.key: slot.symbol for slot in starts if slot.field == field}
            for field in ("initial", "estimate")
        }
        return with_fields(plant, **fields)

    def _start(self, plant: System) -> tuple[list[sp.Expr] | None, list[sp.Expr]]:
        """The formulas of the start, and the gaps that decide on it. A start that has no formulas is None."""
        first, driver = self.first, self.first.driver
        observer, (state, guess) = driver.observer, first.first_points
        given = {name: plant.initial.get(name, sp.S.Zero) for name in plant.states} if plant.initial else state
        setting = {plant.time: sp.S.Zero, **dict.fromkeys(first.source.held, sp.S.Zero)}
        setting |= {name: substitute(signal, setting) for name, signal in first.source.inputs.items()}
        point = guess | dict(plant.estimate) if observer else {}
        own = [substitute(item, setting | point) for item in (observer.start if observer else ())]
        start = [*given.values(), *own]
        gaps = choices(plant, observer, setting, given, point)
        is_opaque = driver.opaque_inputs is not None and self._moves([own, point, driver.opaque_inputs])
        is_told = observer is not None and len(plant.estimate) < len(plant.states) and self._moves(point)
        if gaps is None or is_opaque or is_told or plant.unit_vectors or self._moves(driver.covariances):
            return None, []
        if first.has_drawn_start and self._inputs:
            return None, []
        at_start = setting | dict(zip(driver.states, start, strict=False))
        return start[: len(driver.states)], gaps + [substitute(edge, at_start) for edge in driver.guards]


def _gaps(relations: Iterable[sp.Rel]) -> list[sp.Expr]:
    return [relation.lhs - relation.rhs for relation in relations]


def _signs(numbers: Sequence[float]) -> list[int]:
    """2 stands for no finite value."""
    return [1 if 0 < x < 1e308 else -1 if -1e308 < x < 0 else 0 if x == 0 else 2 for x in numbers]
