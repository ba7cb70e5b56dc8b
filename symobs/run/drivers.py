"""The two drivers of an observer: one integrates its equations, and one takes its step once a sample.

A driver does not know where the signals come from. A simulated plant and a log both reach it as a `Feed`.
"""

from __future__ import annotations

import abc
import dataclasses
import functools
from collections.abc import Mapping, Sequence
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
from symobs.core.equations_step import constraint_fields
from symobs.core.filter_step import reading_fields
from symobs.core.observer import Observer
from symobs.core.running import nearest_readings, running
from symobs.errors import InputError
from symobs.limits import Deadline
from symobs.model.functions import is_undefined, substitute
from symobs.model.system import FrozenMapping, System
from symobs.model.values import require_values
from symobs.solvers.breakpoints import Breakpoints
from symobs.solvers.integration import Problem, Schedule, Trajectory, integrate, iterate
from symobs.solvers.kernels.shape import Shape
from symobs.solvers.series import Series
from symobs.steps.compiled import READINGS, CompiledStep
from symobs.steps.constraints import keep_constraints
from symobs.steps.covariance import add_riccati
from symobs.steps.settling import with_settling
from symobs.steps.step import ObserverStep, Style, pass_over
from symobs.steps.unrolling import unrolled

# A larger filter's Riccati equation is not written out for the Taylor method.
_LARGEST_WRITTEN_OUT = 6


@dataclass(frozen=True)
class Feed:
    """`signals` are the inputs and the outputs, written in time, the feed's own `states` and the `held` signals.

    The states move by `rates`. The held signals are numbers that change from one interval to the next. A run ends when
    one of the `guards` changes its sign. The outputs in `gaps` are NaN where they did not report. `shown` is worked
    out beside the estimate. `needed` has further expressions whose parameters must have values.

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
        self._guards = self.driven(feed.guards)
        formulas = [*feed.rates, *feed.shown, *self._rates, *self._estimates, *self._matrices]
        if feed.states and any(map(is_undefined, formulas)):
            raise InputError("The model is not defined for these inputs. Give others, as in 'signal u = 1'.")
        prior = recursion.start if recursion else observer and observer.steady_prior
        starting = (
            [observer.start, [*plant.estimate.values()], prior, recursion and recursion.constraints] if observer else []
        )
        self.values = require_values(plant, [formulas, self._guards, starting, plant.sample_time, feed.needed])
        # The covariance that the observer expects of its first estimate, if it expects one.
        self.prior = None if prior is None else matrix_at(prior, self.values)
        # The same, if it is that of the plant's states alone.
        self.prior_of_states = self.prior if self.prior is not None and len(self.prior) == len(plant.states) else None
        steady = observer.steady_covariance if observer and not recursion and not feed.gaps else None
        self._steady = None if steady is None else matrix_at(steady, self.values)

    def driven(self, expressions: Sequence[sp.Expr]) -> list[sp.Expr]:
        """The expressions with the feed's signals in place of the inputs and the outputs."""
        return [item if item.is_Rational else substitute(item, self._signals) for item in expressions]

    def steady_covariance(self, times: tuple[int, ...]) -> Array | None:
        """The covariance that the design fixes, if it fixes one, repeated for times of this shape."""
        return None if self._steady is None else np.broadcast_to(self._steady.T, (*times[::-1], *self._steady.shape)).T

    def _function(self, expressions: Sequence[sp.Expr]) -> NumericFunction:
        return NumericFunction(expressions, self.plant.time, self.states, self.values, self.feed.held)

    @functools.cached_property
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
        m, parts = len(self.plant.outputs), self._watch(path.t, path.states, held)
        c, r = parts[m : -m * m].reshape(m, -1, path.t.size), parts[-m * m :].reshape(m, m, -1)
        p = np.asarray(self.prior)[..., None] if found.covariance is None else found.covariance
        with np.errstate(all="ignore"):
            if not self.plant.is_discrete:
                roots = np.sqrt(self.feed.strides or [1] * m)
                r = r / np.outer(roots, roots)[..., None] / np.diff(path.t, append=2 * path.t[-1] - path.t[-2])
            covariance = np.einsum("iak,jak->ijk", np.einsum("iak,abk->ibk", c, p), c) + r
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
        self.rhs = self._function([*feed.rates, *self._rates, *[sp.S.Zero] * entries, *self._guards, *self._matrices])
        self._shown = self._function([*feed.shown, *self._estimates])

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
        return Problem(self.rhs, self.shape, start, sides, rtol, atol)

    def breakpoints(self, steady: Sequence[sp.Symbol]) -> Breakpoints | None:
        """`steady` are the held signals that stay the same over a run."""
        moving = [*self.feed.rates, *self._rates, *self._matrices]
        return Breakpoints.of(moving, self.plant.time, self.values, self.feed.held, steady)

    def series(self) -> Series | None:
        """The equations for the Taylor method. A filter's are traced by running its kernel on symbols."""
        states, rates, model, n = self.states, np.array(self._rates, dtype=object), self.shape.filter, self.shape.n
        slope = np.zeros((n, n), dtype=object)
        if n:
            at, m = model.matrices(np.array(self._matrices, dtype=object)), model.m
            noise = [entry.xreplace(self.values) for entry in at.joint[:m, :m].flat]
            if (
                n > _LARGEST_WRITTEN_OUT
                or model.forgets
                or model.memory.size
                or not all(entry.is_Rational for entry in noise)
            ):
                return None
            at.joint[:m, :m] = np.reshape(noise, (m, m))
            entries = np.array([[sp.Dummy() for _ in range(n)] for _ in range(n)])
            p, seen = np.triu(entries) + np.triu(entries, 1).T, np.zeros((m, n + 1), dtype=object)
            add_riccati(model, np.zeros(m), at.innovation, at.a, at.c, at.joint, p, seen, rates, slope)
            states = [*states, *entries.flat]
        return Series.of(
            [*self.feed.rates, *rates, *slope.flat], self._guards, self.plant.time, states, self.values, self.feed.held
        )

    def trajectory(self, problem: Problem, schedule: Schedule, kept: Integers, deadline: Deadline) -> Trajectory:
        return integrate(problem, schedule.times[kept], deadline, schedule)

    def read(self, path: Trajectory, held: Array) -> Readout:
        found, count, shape = self._shown(path.t, path.states, held), len(self.feed.shown), self.shape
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
        self.rhs, self._shown = self._function([*feed.rates, *self._guards, *signals]), self._function(feed.shown)

    def start(self, t: float, setting: Point) -> Array:
        first = [value_at(state, setting) for state in self.plant.states] if self.observer else []
        return self.step.started(t, np.array(first))

    def problem(self, start: Array, sides: Array, rtol: float = 0.0, atol: float = 0.0) -> Problem:
        return Problem(self.rhs, self.shape, start, sides, rtol, atol, step=self.step.model)

    def trajectory(self, problem: Problem, schedule: Schedule, kept: Integers, deadline: Deadline) -> Trajectory:
        return iterate(problem, kept, deadline, schedule)

    def read(self, path: Trajectory, held: Array) -> Readout:
        shown, memory = self._shown(path.t, path.states, held), self.step.model.memory
        if self.observer is None:
            return Readout(shown)
        fields = _fields(memory, ("estimate", "state", "covariance", *READINGS), path.states[self.shape.size :])
        tables = _fields(memory, self._learned, path.states[self.shape.size :])
        learned = {f"{name}{i}": row for name, table in tables.items() for i, row in enumerate(table, start=1)}
        return self._with_innovations(Readout(shown, learned=learned, **fields), path, held)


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
