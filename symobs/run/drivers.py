"""The two drivers of an observer: one integrates its equations, and one takes its step once a sample.

A driver does not know where the signals come from. A simulated plant and a log both reach it as a `Feed`.
"""

from __future__ import annotations

import abc
import dataclasses
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from symobs.algebra.domain import Point, matrix_at, value_at
from symobs.algebra.jacobian import jacobian
from symobs.analysis.linear.noise import filter_noise
from symobs.compile.arrays import Array, Integers
from symobs.compile.functions import NumericFunction
from symobs.compile.native.records import Known, Layout, Memory
from symobs.compile.printer import IfMissing
from symobs.core.constraints import bounds_of, within
from symobs.core.equations_step import constraint_fields
from symobs.core.filter_equations import FilterEquations, symmetric
from symobs.core.filter_step import reading_fields
from symobs.core.observer import Observer
from symobs.core.running import groups_of, nearest_readings, running
from symobs.errors import InputError
from symobs.limits import Deadline
from symobs.model.functions import is_undefined, substitute
from symobs.model.system import FrozenMapping, System
from symobs.model.values import require_values
from symobs.solvers.events import Equations, Events
from symobs.solvers.integration import integrate, iterate
from symobs.solvers.kernels.shape import Shape
from symobs.solvers.problem import OWN_VALUES, Binding, Problem, Schedule, Trajectory
from symobs.solvers.series import Series
from symobs.steps.compiled import READINGS, CompiledStep
from symobs.steps.constraints import keep_constraints
from symobs.steps.settling import with_settling
from symobs.steps.step import ObserverStep, Style, pass_over
from symobs.steps.unrolling import unrolled
from symobs.threads import cached_property

# A larger filter's Riccati equation is not written out for the Taylor method.
_LARGEST_WRITTEN_OUT = 6


@dataclass(frozen=True)
class Feed:
    """`signals` are the inputs and the outputs, written in time, the feed's own `states` and the `held` signals.

    The states move by `rates`. The held signals are numbers that change from one interval to the next. A run ends when
    one of the `guards` changes its sign. The outputs in `gaps` are NaN where they did not report. `shown` is worked
    out beside the estimate. `needed` has further expressions whose parameters must have values. `groups` are the
    sums in the rates that are worked out by themselves.

    Where outputs are continuous, `white_noise` has the held signal that is the noise of each, and `strides` says for
    each how many rows there are to one of its readings.
    """

    signals: Point
    held: Sequence[sp.Symbol]
    states: Sequence[sp.Symbol] = ()
    rates: Sequence[sp.Expr] = ()
    guards: Sequence[sp.Expr] = ()
    gaps: Sequence[sp.Symbol] = ()
    shown: Sequence[sp.Expr] = ()
    needed: object = ()
    white_noise: Point | None = None
    strides: Sequence[float] = ()
    groups: Sequence[sp.Expr] = ()


class Readout(NamedTuple):
    """What a trajectory holds, with time as the last axis. `state` is the observer's own."""

    shown: Array
    estimate: Array | None = None
    state: Array | None = None
    covariance: Array | None = None
    learned: Mapping[str, Array] = FrozenMapping({})
    innovation: Array | None = None
    innovation_covariance: Array | None = None
    misses: Array | None = None


class Driver(abc.ABC):
    """The feed and the observer, if there is one, as one numeric problem.

    The state vector begins with `states`: those of the feed, and then those of the observer.
    """

    rhs: NumericFunction
    shape: Shape
    states: list[sp.Symbol]
    bind: Binding = OWN_VALUES

    def __init__(self, plant: System, observer: Observer | None, feed: Feed) -> None:
        self.plant, self.observer, self.feed = plant, observer, feed
        rates, estimates, recursion = running(observer, feed.white_noise) if observer else ([], [], None)
        self._recursion = recursion
        if recursion is not None and "R" in plant.noise:
            filter_noise(plant, may_be_exact=True)
        # An observer with a constant gain is not corrected by a reading that is missing. A filter sees to that itself.
        predicted = observer._predicted_outputs() if observer and feed.gaps and not recursion else None
        pairs = zip(plant.outputs, predicted or (), strict=False)
        self._stand_ins = {y: IfMissing(y, value, y) for y, value in pairs if y in feed.gaps}
        self._signals = feed.signals | {y: substitute(value, feed.signals) for y, value in self._stand_ins.items()}
        self._rates, self._estimates = self.driven(rates), self.driven(estimates)
        self._matrices = self.driven(recursion.parts if recursion else ())
        self.guards = self.driven(feed.guards)
        self._groups = [*feed.groups, *self.driven(groups_of(observer) if observer else ())]
        formulas = [*feed.rates, *feed.shown, *self._rates, *self._estimates, *self._matrices]
        if feed.states and any(map(is_undefined, formulas)):
            raise InputError("The model is not defined for these inputs. Give others, as in 'signal u = 1'.")
        prior = recursion.start if recursion else observer and observer.steady_prior
        starting = (
            [observer.start, [*plant.estimate.values()], prior, recursion and recursion.constraints] if observer else []
        )
        self.values = require_values(plant, [formulas, self.guards, starting, plant.sample_time, feed.needed])
        steady = observer.steady_covariance if observer and not recursion and not feed.gaps else None
        self.covariances = [prior, steady]
        self._take_covariances()

    def _take_covariances(self) -> None:
        # The first is the covariance that the observer expects of its first estimate, if it expects one.
        self.prior, self._steady = (None if item is None else matrix_at(item, self.values) for item in self.covariances)
        # The same, if it is that of the plant's states alone.
        is_of_states = self.prior is not None and len(self.prior) == len(self.plant.states)
        self.prior_of_states = self.prior if is_of_states else None

    def take_values(self) -> None:
        """For a copy that has been given other `values`: renews the numbers that its start needs."""
        self._take_covariances()

    def prepare_readout(self) -> None:
        """Makes now what copies would each make for themselves."""
        self._watch  # noqa: B018 (it is kept)

    @property
    def opaque_inputs(self) -> object | None:
        """What the start depends on besides the first estimate, if it is more than the observer's own formulas."""
        recursion = self._recursion
        return None if recursion is None or recursion.constraints is None else list(recursion.constraints)

    def driven(self, expressions: Sequence[sp.Expr]) -> list[sp.Expr]:
        """The expressions with the feed's signals in place of the inputs and the outputs."""
        return [item if item.is_Rational else substitute(item, self._signals) for item in expressions]

    @property
    def is_linear(self) -> bool:
        """Whether the rates are seen to be linear in the states, and a filter's matrices to be free of them."""
        states = set(self.states)

        def degree(part: sp.Expr) -> int:
            if part.is_Add or part.is_Mul:
                return (max if part.is_Add else sum)(map(degree, part.args))
            return 1 if part in states else 0 if states.isdisjoint(part.free_symbols) else 2

        return all(degree(formula) < 2 for formula in (*self.feed.rates, *self._rates, *self._matrices))

    def steady_covariance(self, times: tuple[int, ...]) -> Array | None:
        """The covariance that the design fixes, if it fixes one, repeated for times of this shape."""
        return None if self._steady is None else np.broadcast_to(self._steady.T, (*times[::-1], *self._steady.shape)).T

    def _function(self, expressions: Sequence[sp.Expr]) -> NumericFunction:
        return NumericFunction(expressions, self.plant.time, self.states, self.values, self.feed.held, self._groups)

    def _evaluated(self, function: NumericFunction, path: Trajectory, held: Array) -> Array:
        return function(path.t, path.states, held, self.bind(function))

    @cached_property
    def _watch(self) -> NumericFunction | None:
        """The innovation, C and R of a filter that does not take its readings one time after another."""
        plant, observer, recursion = self.plant, self.observer, self._recursion
        if recursion is not None:
            return self._function(self.driven([*recursion.innovation, *recursion.C.flat(), *recursion.R.flat()]))
        if observer is None or self.prior is None or (expected := observer._predicted_outputs()) is None:
            return None
        nearest, slopes = (
            nearest_readings(observer, self.feed.white_noise),
            jacobian(expected, observer.dynamics.states),
        )
        errors = (nearest.get(y, y) - own for y, own in zip(plant.outputs, expected, strict=True))
        noise = plant.noise["R"].xreplace(dict(zip(plant.states, observer.dynamics.states, strict=True)))
        parts = [*errors, *slopes.flat(), *noise.flat()]
        return self._function([substitute(part, self.feed.signals) for part in parts])

    def _with_innovations(self, found: Readout, path: Trajectory, held: Array) -> Readout:
        """In continuous time R is an intensity, so a sample's reading has R over the time to the next."""
        if found.innovation is not None or path.t.ndim != 1 or path.t.size < 2 or self._watch is None:
            return found
        m, parts = len(self.plant.outputs), self._evaluated(self._watch, path, held)
        c, r = parts[m : -m * m].reshape(m, -1, path.t.size), parts[-m * m :].reshape(m, m, -1)
        with np.errstate(all="ignore"):
            if not self.plant.is_discrete:
                roots = np.sqrt(self.feed.strides or [1] * m)
                r = r / np.outer(roots, roots)[..., None] / np.diff(path.t, append=2 * path.t[-1] - path.t[-2])
            seen = (
                np.asarray(self.prior) @ c
                if found.covariance is None
                else np.einsum("iak,abk->ibk", c, found.covariance)
            )
            covariance = np.einsum("iak,jak->ijk", seen, c) + r
        return found._replace(innovation=parts[:m], innovation_covariance=covariance)

    @abc.abstractmethod
    def start(self, t: float, setting: Point) -> Array:
        """The observer's part of the state vector. `setting` has the values, the time and the first estimate."""

    @abc.abstractmethod
    def problem(self, start: Array, sides: Array, rtol: float, atol: float) -> Problem: ...

    @abc.abstractmethod
    def trajectory(self, problem: Problem, schedule: Schedule, kept: Integers, deadline: Deadline) -> Trajectory:
        """The run through the schedule, at those of its times that are numbered `kept`."""

    @abc.abstractmethod
    def read(self, path: Trajectory, held: Array) -> Readout: ...


class EquationDriver(Driver):
    """Integrates the observer's differential equations together with the feed's, to a tolerance."""

    def __init__(self, plant: System, observer: Observer | None, feed: Feed) -> None:
        super().__init__(plant, observer, feed)
        self.states, structure = [*feed.states, *(observer.dynamics.states if observer else ())], None
        if (recursion := self._recursion) is not None:
            (m, n), is_sampled = recursion.C.shape, plant.sampling is not None
            shapes = {"innovation": (m,), "a": (n, n), "c": (m, n), "joint": (m + n, m + n)}
            matrices = Layout.of(shapes | ({"forgetting": (n + 1,)} if recursion.forgetting else {}))
            fields = [*reading_fields(m, True, recursion.gate is not None) * is_sampled, *constraint_fields(recursion)]
            memory = Layout.of({field.name: field.shape for field in fields})
            structure = Known(**recursion._structure(is_sampled), matrices=matrices, memory=memory)
        entries = structure.n**2 if structure else 0
        self.shape = Shape(len(self.states) + entries, len(feed.states), len(feed.guards), len(feed.held), structure)
        self.rhs = self._function([*feed.rates, *self._rates, *[sp.S.Zero] * entries, *self.guards, *self._matrices])
        self._shown = self._function([*feed.shown, *self._estimates])
        self._covariance, self._events = [sp.Dummy() for _ in range(entries)], list[Events]()

    def start(self, t: float, setting: Point) -> Array:
        own = np.array([value_at(item, setting) for item in self.observer.start] if self.observer else [])
        if self._recursion is None or self.prior is None:
            return own
        model, limits, p = self.shape.filter, self._recursion.constraints, self.prior.copy()
        tables = (
            {name: matrix_at(sp.Matrix(table), self.values) for name, table in limits.tables().items()}
            if limits
            else {}
        )
        memory = np.zeros(model.memory.size)
        for name, entries in (tables | {"innovation": np.nan, "gate": self._recursion.gate or 0.0}).items():
            if name in model.memory.by_name:
                memory[model.memory.span(name)] = np.ravel(entries)
        if limits is not None:
            keep_constraints(model, model.memory(memory), own, p)
        return np.concatenate([own, p.ravel(), memory])

    def problem(self, start: Array, sides: Array, rtol: float, atol: float) -> Problem:
        return Problem(self.rhs, self.shape, start, sides, rtol, atol, self._events_within)

    def _events_within(self, deadline: Deadline) -> Events:
        if not self._events:
            self._events.append(deadline.run("preparing the simulation", self._with_events))
        return self._events[0]

    def _with_events(self) -> Events:
        feed, states, clips = self.feed, [*self.states, *self._covariance], []
        if self.observer is not None and self._recursion is not None and self._recursion.constraints is not None:
            clips = within(bounds_of(self.plant), self.observer.dynamics.states)
        rates = [*feed.rates, *self._rates, *[sp.S.Zero] * len(self._covariance)]
        parts = rates, self.guards, self._matrices, self.values, feed.held, self._groups, clips, self._corrected
        return Events(Equations(self.plant.time, states, *parts), self.rhs, self.shape)

    def _corrected(self, change: Callable[[sp.Expr], sp.Expr]) -> list[sp.Expr] | None:
        """All the rates with a filter's correction and its covariance written out, unless that would be long."""
        rates, own, n = [change(rate) for rate in (*self.feed.rates, *self._rates)], len(self.feed.states), self.shape.n
        if self._recursion is None or n > _LARGEST_WRITTEN_OUT:
            return None if n else rates
        recursion = self._recursion._mapped(lambda part: _each(lambda entry: change(self.driven([entry])[0]), part))
        upper = np.triu_indices(n)
        p = symmetric(list(np.reshape(self._covariance, (n, n))[upper]), n)
        moved, slope = FilterEquations(recursion, self.states[own:], rates[own:], False).flow(p, False)
        return [sp.S(rate) for rate in (*rates[:own], *moved, *symmetric(list(slope[upper]), n).flat)]

    def series(self) -> Series | None:
        """The equations for the Taylor method, if it can take them."""
        model = self.shape.filter
        if (model and (model.forgets or model.memory.size)) or (rates := self._corrected(lambda rate: rate)) is None:
            return None
        states = [*self.states, *self._covariance]
        return Series.of(rates, self.guards, self.plant.time, states, self.values, self.feed.held, self._groups)

    def trajectory(self, problem: Problem, schedule: Schedule, kept: Integers, deadline: Deadline) -> Trajectory:
        return integrate(problem, schedule.times[kept], deadline, schedule)

    def read(self, path: Trajectory, held: Array) -> Readout:
        found, count, shape = self._evaluated(self._shown, path, held), len(self.feed.shown), self.shape
        if self.observer is None:
            return Readout(found)
        covariance = path.states[shape.plain : shape.size].reshape(shape.n, shape.n, *path.t.shape) if shape.n else None
        readings = _fields(shape.filter.memory, READINGS, path.states[shape.size :]) if shape.n else {}
        whole = Readout(found[:count], found[count:], path.states[shape.plant : shape.plain], covariance, **readings)
        return self._with_innovations(whole, path, held)


class StepDriver(Driver):
    """Takes the observer's step once a sample. A continuous observer takes Runge–Kutta steps of at most `max_step`."""

    def __init__(self, plant: System, observer: Observer | None, feed: Feed, max_step: float | None = None) -> None:
        super().__init__(plant, observer, feed)
        step = observer._step(Style()) if observer else _NO_OBSERVER
        if max_step is not None:
            step = dataclasses.replace(step, settings={**step.settings, "max_step": max_step})
        # A parameter that multiplies a signal which is zero needs no value.
        stand_ins = self._stand_ins | {name: value for name, value in feed.signals.items() if value == 0}
        sizes = len(plant.states) if observer else 0, len(plant.outputs), len(plant.inputs)
        step = with_settling(step.with_replaced(stand_ins), self.values).for_floats()
        step = unrolled(step, sizes, plant.time, False)
        self.step = CompiledStep(step, sizes, plant.time, self.values)
        self.closes_the_loop, self._learned = step.control is not None, step.learned
        self.states = [*feed.states, *(observer.dynamics.states if observer and self.step.model.size else ())]
        self.shape = Shape(len(feed.states), len(feed.states), len(feed.guards), len(feed.held))
        signals = [feed.signals[name] for name in (*plant.inputs, *plant.outputs)]
        self.rhs, self._shown = self._function([*feed.rates, *self.guards, *signals]), self._function(feed.shown)

    def take_values(self) -> None:
        super().take_values()
        self.step = self.step.with_values(self.values, self.bind)

    @property
    def opaque_inputs(self) -> object | None:
        return self.step.formulas if self.observer else None

    def start(self, t: float, setting: Point) -> Array:
        first = [value_at(state, setting) for state in self.plant.states] if self.observer else []
        return self.step.started(t, np.array(first))

    def problem(self, start: Array, sides: Array, rtol: float = 0.0, atol: float = 0.0) -> Problem:
        return Problem(self.rhs, self.shape, start, sides, rtol, atol, step=self.step.model)

    def trajectory(self, problem: Problem, schedule: Schedule, kept: Integers, deadline: Deadline) -> Trajectory:
        return iterate(problem, kept, deadline, schedule)

    def read(self, path: Trajectory, held: Array) -> Readout:
        shown, memory = self._evaluated(self._shown, path, held), self.step.model.memory
        if self.observer is None:
            return Readout(shown)
        fields = _fields(memory, ("estimate", "state", "covariance", *READINGS), path.states[self.shape.size :])
        tables = _fields(memory, self._learned, path.states[self.shape.size :])
        learned = {f"{name}{i}": row for name, table in tables.items() for i, row in enumerate(table, start=1)}
        return self._with_innovations(Readout(shown, learned=learned, **fields), path, held)


def _each(change: Callable[[sp.Expr], sp.Expr], part: Any) -> Any:
    return part.applyfunc(change) if isinstance(part, sp.MatrixBase) else change(part)


def _fields(memory: Layout, names: Sequence[str], samples: Array) -> dict[str, Any]:
    """Those of the named fields that the memory has, from samples of it."""
    places = ((name, memory.by_name[name]) for name in names if name in memory.by_name)
    return {
        name: samples[memory.span(name)].reshape(*place.shape, *samples.shape[1:])
        for name, place in places
        if all(place.shape)
    }


def _stay(model: Known, observer: Memory) -> None:
    """There is nothing to start."""


_NO_OBSERVER = ObserverStep(_stay, pass_over, pass_over)
