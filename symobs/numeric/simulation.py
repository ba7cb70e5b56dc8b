"""Simulating a plant, alone or together with its observer."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy as sp

from symobs.algebra.domain import Point, positive_side, restrictions, value_at
from symobs.errors import InputError
from symobs.limits import DEFAULT_TIME_LIMIT, Deadline, TimeLimit
from symobs.model.coercion import exact
from symobs.model.functions import is_undefined, substitute
from symobs.model.names import listed
from symobs.model.options import overridden
from symobs.model.system import System, require_system
from symobs.model.writer import bindings_text, text
from symobs.numeric.functions import Array, NumericFunction
from symobs.numeric.integration import Problem, Status, Trajectory, integrate
from symobs.numeric.start import initial_estimate, initial_state, require_values
from symobs.observers.observer import Observer

DEFAULT_SAMPLES = 1001
_SMALLEST_RTOL = 1e-14
_SLACK = 1000


@dataclass(frozen=True, eq=False, repr=False)
class Run:
    """A simulation. Each array has one row for each state or signal, and one column for each time in `t`.

    `estimate` and `observer_state` are None without an observer. `status` is "completed", or the cause of an
    early end: "blow-up", "singular", "stalled" or "time-limit". Then the last column is the moment of the end.
    `message` says the same in words, and `notes` say what was chosen for the user.
    """

    system: System
    observer: Observer | None
    t: Array
    x: Array
    u: Array
    y: Array
    estimate: Array | None
    observer_state: Array | None
    status: Status
    message: str
    notes: tuple[str, ...]

    def __repr__(self) -> str:
        return f"<Run of {self.system.name}: {self.message}>"


def simulate(
    observer: Observer | System,
    t_end: float = 10,
    times: Sequence[float] | Array | None = None,
    rtol: float = 1e-8,
    atol: float = 1e-10,
    *,
    initial: Mapping[Any, Any] | None = None,
    estimate: Mapping[Any, Any] | None = None,
    signals: Mapping[Any, Any] | None = None,
    values: Mapping[Any, Any] | None = None,
    time_limit: TimeLimit = DEFAULT_TIME_LIMIT,
) -> Run:
    """Run an observer together with its plant, or a system alone, from t = 0.

    The result is sampled at `times`, which then set the end, or else at 1001 even times up to `t_end`. The
    mappings add to what the model says, and take numbers, sympy expressions or text such as "sin(t)".
    A run that cannot go on ends early and keeps what was computed: see `Run.status`.
    """
    deadline, grid = Deadline.of(time_limit), time_grid(t_end, times)
    if not (_is_positive(rtol) and _SMALLEST_RTOL <= rtol < 1 and _is_positive(atol)):
        raise InputError(f"rtol must lie between {_SMALLEST_RTOL} and 1, and atol must be positive.")
    watcher = observer if isinstance(observer, Observer) else None
    plant = overridden(
        watcher.plant if watcher else require_system(observer),
        {"values": values, "initial": initial, "estimate": estimate, "signals": signals},
    )
    if plant.is_discrete:
        raise InputError("symobs simulates continuous systems only, and this one is discrete.")
    if watcher and any(plant.values[name] != value for name, value in watcher.fixed_values.items()):
        raise InputError(f"The observer was designed for {bindings_text(watcher.fixed_values)}. Design it again.")
    watcher = watcher and dataclasses.replace(watcher, plant=plant)
    loop = deadline.run("preparing the simulation", lambda: _Loop(plant, watcher, float(rtol), float(atol)))
    path = integrate(loop.problem, grid, deadline)
    if times is None and path.status not in ("completed", "time-limit") and 0 < path.t[-1] < grid[-1] / 10:
        finer = integrate(loop.problem, np.linspace(0, path.t[-1], DEFAULT_SAMPLES)[:-1], deadline)
        if finer.status == "completed":
            t, states = np.append(finer.t, path.t[-1]), np.hstack([finer.states, path.states[:, -1:]])
            path = dataclasses.replace(path, t=t, states=states)
    return loop.run(path)


def require_run(run: object) -> Run:
    if not isinstance(run, Run):
        raise InputError(f"Expected a Run, but got a {type(run).__name__}. Make one with symobs.simulate.")
    return run


def _is_positive(number: Any) -> bool:
    try:
        return not isinstance(number, str) and 0 < float(number) < math.inf
    except (TypeError, ValueError):
        return False


def time_grid(t_end: float, times: Sequence[float] | Array | None) -> Array:
    if times is None:
        if not _is_positive(t_end):
            raise InputError(f"The end time must be a positive number, not {t_end!r}.")
        return np.linspace(0, float(t_end), DEFAULT_SAMPLES)
    try:
        grid = np.array(times, dtype=float)
    except (TypeError, ValueError):
        grid = np.array([])
    if grid.ndim != 1 or not grid.size or not np.isfinite(grid).all() or grid[0] < 0 or (np.diff(grid) <= 0).any():
        raise InputError("The times must be a list of finite numbers that rise, from 0 or later.")
    return grid


class _Loop:
    """The plant and its observer as one system, driven by the input signals."""

    def __init__(self, plant: System, observer: Observer | None, rtol: float, atol: float) -> None:
        self._plant, self._observer = plant, observer
        self._notes: list[str] = []
        u = {name: plant.signals.get(name, sp.S.Zero) for name in plant.inputs}
        if silent := [name for name in plant.inputs if name not in plant.signals]:
            self._notes.append(f"No signal was given for {listed(silent)}, so that input is zero.")
        signals = u | {name: substitute(value, u) for name, value in zip(plant.outputs, plant.h, strict=True)}

        def driven(expressions: Sequence[sp.Expr]) -> list[sp.Expr]:
            if observer is not None:
                expressions = [item.xreplace({observer.dynamics.time: plant.time}) for item in expressions]
            return [substitute(item, signals) for item in expressions]

        own = observer.dynamics if observer else None
        self._states = [*plant.states, *(own.states if own else ())]
        rates = driven([*plant.f, *(own.f if own else ())])
        readings = [*signals.values(), *driven(own.h if own else ())]
        if any(map(is_undefined, [*rates, *readings])):
            raise InputError("The model is not defined for these inputs. Give others, as in 'signal u = 1'.")
        self._guards = self._all_guards()
        edges = driven([self._edge(relation, atol) for relation in self._guards])
        extra = [*plant.initial.values(), *([*observer.start, *plant.estimate.values()] if observer else [])]
        values = require_values(plant, [rates, readings, edges, extra])

        parameters = np.array([float(value) for value in values.values()])
        rhs = NumericFunction([*rates, *edges], plant.time, self._states, list(values))
        self._readings = NumericFunction(readings, plant.time, self._states, list(values))
        setting = values | {plant.time: sp.S.Zero}
        start = self._start(setting | {name: substitute(signal, setting) for name, signal in u.items()})
        sides = self._sides(rhs(0.0, start, parameters))
        self.problem = Problem(rhs, parameters, start, sides, len(plant.states), rtol, atol)

    def _all_guards(self) -> dict[sp.Rel, str]:
        """Each condition that the run must keep, with what it means to break it."""
        plant, observer = self._plant, self._observer
        guards = dict.fromkeys(restrictions([*plant.f, *plant.h]), "the plant reached a singularity of its equations")
        if observer is not None:
            for relation in observer.region:
                place = (
                    "the edge of an assumption"
                    if relation in plant.assumptions
                    else "the singular set of the transformation"
                )
                guards.setdefault(relation, f"the plant reached {place}")
            for relation in restrictions(observer.dynamics.f):
                guards.setdefault(relation, "the observer reached a singularity of its equations")
        return guards

    def _edge(self, relation: sp.Rel, atol: float) -> sp.Expr:
        """What must keep its sign. A state that decays towards an assumed bound may pass it by a rounding error."""
        side = positive_side(relation)
        if side is None:
            return relation.lhs - relation.rhs
        return side + _SLACK * exact(atol, "atol") if relation in self._plant.assumptions else side

    def _start(self, setting: Point) -> Array:
        state = initial_state(self._plant, self._observer, setting)
        if not self._plant.initial:
            self._notes.append(f"No initial state was given, so the plant starts at {bindings_text(state)}.")
        numbers = [value_at(value, {}) for value in state.values()]
        if self._observer is not None:
            guess = initial_estimate(self._observer, setting, state)
            if len(self._plant.estimate) < len(state):
                place = bindings_text(guess) if any(guess.values()) else "zero"
                self._notes.append(f"The estimate starts at {place}.")
            numbers += [value_at(item, setting | guess) for item in self._observer.start]
        return np.array(numbers)

    def _sides(self, at_start: Array) -> Array:
        """The sign that each guard must keep. Refuses a start from which the run is not defined."""
        rates, edges = np.split(at_start, [len(self._states)])
        for (relation, meaning), edge in zip(self._guards.items(), edges, strict=True):
            if edge == 0 if relation.rel_op == "!=" else edge < 0:
                owner = "estimate" if meaning.startswith("the observer") else "initial"
                remedy = f"Change '{owner}'" if relation.has(*self._states) else "Change the values or the signals"
                raise InputError(f"The run cannot start: it needs {text(relation)}, which fails at t = 0. {remedy}.")
        if not np.isfinite(rates).all():
            owner = "estimate" if np.isfinite(rates[: len(self._plant.states)]).all() else "initial"
            raise InputError(f"The run cannot start: its equations have no value at t = 0. Change '{owner}'.")
        return np.where(edges < 0, -1.0, 1.0)

    def run(self, path: Trajectory) -> Run:
        plant, observed = self._plant, self._observer is not None
        readings = self._readings(path.t, path.states, self.problem.parameters)
        u, y, estimate = np.split(readings, np.cumsum([len(plant.inputs), len(plant.outputs)]))
        x, own = np.split(path.states, [len(plant.states)])
        gaps = path.t[~np.isfinite(estimate).all(axis=0)]
        if gaps.size:
            span = f"between t = {gaps[0]:.4g} and t = {gaps[-1]:.4g}"
            self._notes.append(f"The estimate is NaN at {gaps.size} times {span}, where the inverse of T has no value.")
        return Run(
            system=plant,
            observer=self._observer,
            t=path.t,
            x=x,
            u=u,
            y=y,
            estimate=estimate if observed else None,
            observer_state=own if observed else None,
            status=path.status,
            message=self._message(path),
            notes=tuple(self._notes),
        )

    def _message(self, path: Trajectory) -> str:
        if path.status == "completed":
            return f"The run reached t = {path.t[-1]:g}."
        if path.status == "singular":
            relation, meaning = list(self._guards.items())[path.culprit]
            cause = f"{meaning}, where {text(relation.lhs)} = {text(relation.rhs)}"
            cause += ". Start the estimate nearer to the state" if meaning.startswith("the observer") else ""
        elif path.status == "blow-up":
            owner = "plant" if path.culprit < len(self._plant.states) else "observer"
            cause = f"the {owner} blows up, with {self._states[path.culprit]} = {path.states[path.culprit, -1]:.3g}"
        elif path.status == "stalled":
            cause = "the step size fell to nothing, as it does at a jump in the equations or with too tight a tolerance"
        else:
            cause = "the time limit ran out. The run may be very long, or the model stiff, or chattering at a switch"
        return f"The run ended at t = {path.t[-1]:.6g}: {cause}."
