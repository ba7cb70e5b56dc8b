"""The plant and its observer as one numeric system, driven by the input signals and the noise."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np
import sympy as sp

from symobs.algebra.domain import Point, value_at
from symobs.analysis.linear.noise import noise_of
from symobs.analysis.linear.sampling import group_places
from symobs.analysis.riccati.periodic import square_roots
from symobs.compile.arrays import Array
from symobs.compile.functions import NumericFunction
from symobs.core.observer import Observer
from symobs.errors import InputError
from symobs.limits import Deadline
from symobs.methods.serial.design import SerialObserver
from symobs.model.coercion import decimal
from symobs.model.functions import is_undefined, substitute
from symobs.model.names import listed
from symobs.model.system import System
from symobs.model.validation import symbols_in
from symobs.model.values import dependents, require_values
from symobs.model.writer import bindings_text
from symobs.run.guards import Guards
from symobs.run.result import Run
from symobs.run.simulation.noise import NoiseSource
from symobs.run.simulation.noise_step import noise_rates
from symobs.run.simulation.stimulus import Stimulus, prbs
from symobs.run.start import initial_estimate, initial_state, is_regular
from symobs.run.time_grid import TimeGrid, discrete_steps, noise_steps, require_few, with_moments
from symobs.solvers.breakpoints import Breakpoints
from symobs.solvers.integration import Problem, Schedule, Trajectory, integrate, iterate, run_each
from symobs.solvers.kernels.shape import Shape
from symobs.solvers.series import Series

_LARGEST_WRITTEN_OUT = 6


class Loop:
    """`prior` is the covariance that the observer expects of its first estimate, if it expects one."""

    def __init__(self, plant: System, observer: Observer | None, stimulus: Stimulus, rtol: float, atol: float) -> None:
        self.plant, self.observer, self.notes, self._stimulus = plant, observer, list[str](), stimulus
        self._noise = source = NoiseSource(plant, stimulus) if stimulus.matrices else None
        self.seed = stimulus.seed if source else None
        own, recursion = (observer.dynamics, observer.recursion) if observer else (None, None)
        if recursion is not None and "R" in plant.noise:
            noise_of(plant, needs_definite_r=True)
        is_sampled = recursion is not None and plant.sampling is not None
        self._stand_ins = {p: sp.Dummy() for p in plant.parameters if p.name in stimulus.varied}
        self._varied = self._stand_ins | dependents(plant, self._stand_ins)
        if source and (fixed := symbols_in(source.joint) & self._varied.keys()):
            names = listed(sorted(fixed, key=str))
            raise InputError(f"The noise depends on {names}, but all runs share its size. Move that into G.")
        if isinstance(observer, SerialObserver) and symbols_in(plant.signals) & self._varied.keys():
            raise InputError("A serial observer's runs share their signals. Vary a parameter that is not in them.")
        u, f, h, held = self._inputs(is_sampled)
        self._signals = u | {name: substitute(value, u) for name, value in zip(plant.outputs, h, strict=True)}
        self._signals |= dict.fromkeys(recursion.gains if recursion else (), sp.S.Zero)

        self._states = [*plant.states, *(own.states if own else ())]
        rates = self._driven([*f, *(own.f if own else ())])
        readings = self._driven([*plant.inputs, *plant.outputs, *(own.h if own else ())])
        parts = self._driven(recursion.parts) if recursion else []
        if any(map(is_undefined, [*rates, *readings, *parts])):
            raise InputError("The model is not defined for these inputs. Give others, as in 'signal u = 1'.")
        self._guards = Guards(plant, observer, source.conditions if source else ())
        edges = self._guards.edges(atol)
        edges = self._driven([e if own and e.has(*own.states) else e.xreplace(self._varied) for e in edges])
        prior = recursion.start if recursion else observer and observer.steady_prior
        extra = [*plant.initial.values(), *([*observer.start, *plant.estimate.values()] if observer else [])]
        needed = [
            rates,
            readings,
            parts,
            edges,
            extra,
            prior,
            plant.sample_time,
            plant.signals,
            plant.sampling and observer and (plant.sampling.times, plant.sampling.frame),
            source and source.joint,
            self._guards.constant,
            list(self._stand_ins),
        ]
        self.values = values = require_values(plant, needed)
        self._guards.require(values)
        resting = dict.fromkeys(held, sp.S.Zero) | {stand_in: values[p] for p, stand_in in self._stand_ins.items()}
        self._held, self._resting = held, np.array([value_at(value, {}) for value in resting.values()])
        self.prior = None if prior is None else self._numbers(prior)
        steady = observer.steady_covariance if observer and not recursion else None
        self._steady = None if steady is None else self._numbers(steady)

        order = len(own.states) if own and recursion else 0
        rhs = NumericFunction([*rates, *[sp.S.Zero] * order**2, *edges, *parts], plant.time, self._states, values, held)
        self.readings = NumericFunction(readings, plant.time, self._states, values, held)
        self._setting = values | {plant.time: sp.S.Zero}
        self._setting |= {name: substitute(signal, self._setting | resting) for name, signal in u.items()}
        self._moving_starts = {
            state: NumericFunction(self._driven([value.xreplace(self._varied)]), plant.time, [], values, held)
            for state, value in plant.initial.items()
            if value.has(*self._varied)
        }
        start = self._start()
        if self.prior is not None and recursion:
            start = np.append(start, square_roots(self.prior) if plant.is_discrete else self.prior)
        at_start = rhs(0.0, start, self._resting)
        sides = self._guards.sides(at_start[start.size :][: len(edges)], self._states)
        if not np.isfinite(at_start[: start.size]).all():
            owner = "estimate" if np.isfinite(at_start[: len(plant.states)]).all() else "initial"
            raise InputError(f"The run cannot start: its equations have no value at t = 0. Change '{owner}'.")
        shape = Shape(
            start.size, len(plant.states), len(edges), len(held), order, len(plant.outputs) * bool(order), is_sampled
        )
        self._is_smooth = not plant.is_discrete and source is None and not (observer and plant.sampling)
        series = self._series(rates, edges, held) if self._is_smooth else None
        moving = [] if plant.is_discrete else [*rates, *parts]
        breakpoints = Breakpoints.of(moving, plant.time, values, held, list(self._stand_ins.values()))
        expansion = None if series is None else (series, series.order(rtol))
        self.problem = Problem(rhs, shape, start, sides, rtol, atol, expansion, breakpoints)

    def _series(self, rates: list[sp.Expr], edges: list[sp.Expr], held: list[sp.Symbol]) -> Series | None:
        """A small filter with a constant R has its Riccati equation written out."""
        states, recursion = self._states, self.observer.recursion if self.observer else None
        if recursion is not None:
            size, first, r = recursion.A.rows, len(self.plant.states), recursion.R.xreplace(self.values)
            if size > _LARGEST_WRITTEN_OUT or not all(entry.is_Rational for entry in r):
                return None
            entries = sp.Matrix(size, size, lambda *_: sp.Dummy())
            p = sp.Matrix(size, size, lambda i, j: entries[min(i, j), max(i, j)])
            a, c, w, z = (
                m.applyfunc(lambda e: self._driven([e])[0])
                for m in (recursion.A, recursion.C, recursion.W, recursion.Z)
            )
            cross = p * c.T + z
            gain, half = cross * r.inv(), a * p
            change = half + half.T + w - gain * cross.T
            pushes = gain * sp.Matrix(self._driven(recursion.innovation))
            rates = [*rates[:first], *(rate + push for rate, push in zip(rates[first:], pushes, strict=True))]
            rates += [change[min(i, j), max(i, j)] for i in range(size) for j in range(size)]
            states = [*states, *entries]
        return Series.of(rates, edges, self.plant.time, states, self.values, held)

    def _inputs(self, is_sampled: bool) -> tuple[Point, list[sp.Expr], list[sp.Expr], list[sp.Symbol]]:
        """The inputs, and f and h with their noise.

        The held signals are some for the inputs, then the parameters that vary, then w, and then v.
        """
        plant, source, binary = self.plant, self._noise, self._stimulus.prbs
        is_stepped = isinstance(self.observer, SerialObserver)
        slots = {name: sp.Dummy() for name in plant.inputs if is_stepped or name.name in binary}
        u = {
            name: slots.get(name, 0)
            + (sp.S.Zero if is_stepped else plant.signals.get(name, sp.S.Zero).xreplace(self._varied))
            for name in plant.inputs
        }
        if (
            silent := [name for name in plant.inputs if name not in plant.signals and name.name not in binary]
        ) and getattr(self.observer, "feedback", None) is None:
            self.notes.append(f"No signal was given for {listed(silent)}, so that input is zero.")
        # A sampled filter is told by a NaN in v that an output is not read.
        v = source.on_outputs if source else [sp.Dummy() for _ in plant.outputs if is_sampled]
        f = [rate + push for rate, push in zip(plant.f, source.on_states, strict=True)] if source else list(plant.f)
        h = [value + error for value, error in zip(plant.h, v, strict=True)] if v else list(plant.h)
        f, h = ([item.xreplace(self._varied) for item in items] if self._varied else items for items in (f, h))
        return u, f, h, [*slots.values(), *self._stand_ins.values(), *(source.symbols if source else v)]

    def _driven(self, expressions: Sequence[sp.Expr]) -> list[sp.Expr]:
        own_time = {self.observer.dynamics.time: self.plant.time} if self.observer else {}
        return [item if item.is_Rational else substitute(item, self._signals | own_time) for item in expressions]

    def _numbers(self, matrix: sp.MatrixBase) -> Array:
        return NumericFunction(matrix.flat(), self.plant.time, [], self.values)(0.0, np.empty(0)).reshape(matrix.shape)

    def _start(self) -> Array:
        plant, observer, setting = self.plant, self.observer, self._setting
        state, origin = initial_state(plant, observer, setting), "starts at"
        guess: Point = initial_estimate(observer, setting, state) if observer else {}
        if not plant.initial and self._noise and self.prior is not None:
            error = square_roots(self.prior) @ self.generator(-1).standard_normal(len(guess))
            drawn = {
                name: guess[name] + decimal(float(f"{e:.3g}")) for name, e in zip(plant.states, error, strict=True)
            }
            if is_regular(plant, observer, setting | drawn):
                state, origin = drawn, "starts at a draw from the filter's first covariance:"
        if not plant.initial:
            self.notes.append(f"No initial state was given, so the plant {origin} {bindings_text(state)}.")
        if observer is not None and len(plant.estimate) < len(state):
            self.notes.append(f"The estimate starts at {bindings_text(guess) if any(guess.values()) else 'zero'}.")
        own = [value_at(item, setting | guess) for item in observer.start] if observer else []
        return np.array([*(value_at(value, {}) for value in state.values()), *own])

    def variants(self, varied: Mapping[str, Array], count: int) -> tuple[Array, Array]:
        """The start and the held signals of each run, from the values of states and parameters by name."""
        plant = self.plant
        starts, held = np.tile(self.problem.start, (count, 1)), np.tile(self._resting, (count, 1))
        for parameter, stand_in in self._stand_ins.items():
            held[:, self._held.index(stand_in)] = varied[parameter.name]
        for place, state in enumerate(plant.states):
            if state.name in varied:
                starts[:, place] = varied[state.name]
            elif state in self._moving_starts:
                starts[:, place] = self._moving_starts[state](np.zeros(count), np.empty(0), held.T)[0]
        return starts, held

    def fresh(self) -> Loop:
        """A copy for one more run, which may add its own notes."""
        found = object.__new__(type(self))
        found.__dict__ = self.__dict__ | {"notes": list(self.notes)}
        return found

    def generator(self, number: int = 0) -> np.random.Generator:
        """Each batch of an ensemble has its own, whatever the order in which they are run."""
        return np.random.default_rng([self._stimulus.seed, number + 1])

    def moments(self, end: float) -> Array:
        """Those at which a sampled observer acts."""
        sampling = self.plant.sampling
        if sampling is None or not self.problem.shape.is_sampled:
            return np.empty(0)
        frame, times = value_at(sampling.frame, self.values), [value_at(time, self.values) for time in sampling.times]
        require_few(len(times) * end / frame, f"with frames of {frame:g}")
        return (frame * np.arange(int(end / frame) + 2)[:, None] + times).ravel()

    def course(
        self, grid: Array, is_chosen: bool, deadline: Deadline, extremes: Sequence[tuple[Array, Array]] = ()
    ) -> TimeGrid:
        """`extremes` are the starts and the held signals of the runs of an ensemble that may be the fastest."""
        if self._is_smooth:
            return TimeGrid(grid, np.arange(grid.size), None, is_smooth=True)
        plant, source, moments = self.plant, self._noise, self.moments(grid[-1])
        steps, kept = grid, np.arange(grid.size)
        is_white = source is not None and not plant.is_discrete and grid[-1] > 0
        if plant.sample_time is not None:
            steps, kept = discrete_steps(grid, is_chosen, value_at(plant.sample_time, self.values))
        elif is_white and (
            plant.sampling is None or source is None or any(source.joint[: -len(plant.outputs) or None, :])
        ):
            steps, kept = noise_steps(grid, *self._noise_rates(grid[-1], extremes, deadline))
            self.notes.append(
                f"The noise is held over steps of at most {np.diff(steps).max():.3g}, and scaled for them."
            )
        elif not moments.size and not is_white:
            return TimeGrid(grid, kept, None, is_smooth=True)
        if not plant.is_discrete and plant.sampling is not None:
            steps, kept = with_moments(steps, kept, moments, is_chosen)
        if source is None:
            return TimeGrid(steps, kept, None)
        last = steps[-1] - steps[kept[-2] if kept.size > 1 else 0] or 1.0
        lengths = np.zeros(steps.size) if plant.is_discrete else np.append(np.diff(steps), last)
        joint = self._driven(source.joint.flat())
        if symbols_in(joint) - {plant.time, *self.values}:
            raise InputError("The noise depends on an input that is itself made during the run. Move that into G.")
        draw = source.sampler(np.minimum(steps + lengths / 2, steps[-1]), joint, plant.time, self.values)
        is_intensity = np.arange(len(source.symbols)) < len(source.symbols) - len(plant.outputs) * (
            plant.sampling is not None
        )
        scale = 1.0 if plant.is_discrete else np.where(is_intensity, 1 / np.sqrt(lengths)[:, None], 1.0)
        return TimeGrid(steps, kept, lambda generator, runs: draw(generator, runs) * scale)

    def rows(self, course: TimeGrid, generator: np.random.Generator | None = None, held: Array | None = None) -> Array:
        """The held signals of each run at each step. `held` has a row for each run, from `variants`."""
        held = self._resting[None] if held is None else held
        rows, stimulus = np.repeat(held[:, None], course.steps.size, axis=1), self._stimulus
        if course.draw is not None:
            drawn = course.draw(generator or self.generator(), len(held))
            rows[..., rows.shape[2] - drawn.shape[2] :] = drawn
        for slot, name in enumerate([u.name for u in self.plant.inputs if u.name in stimulus.prbs]):
            rows[..., slot] = stimulus.prbs[name] * prbs(course.steps.size, stimulus.seed + 1000 * slot)
        return rows

    def _as_read(self, course: TimeGrid, rows: Array) -> Array:
        """With NaN for the noise of each output that is not read at a step."""
        if not self.problem.shape.is_sampled:
            return rows
        groups, moments = group_places(self.plant), self.moments(course.steps[-1])
        places = np.searchsorted(
            course.steps, moments - 1e-10 * course.steps[-1] / max(course.steps.size, moments.size)
        )
        mask = np.full((course.steps.size + 1, len(self.plant.outputs)), np.nan)
        for number, group in enumerate(groups):
            mask[np.ix_(places[number :: len(groups)], group)] = 0
        return rows + np.pad(mask[:-1], ((0, 0), (rows.shape[-1] - mask.shape[1], 0)))

    def _noise_rates(
        self, end: float, extremes: Sequence[tuple[Array, Array]], deadline: Deadline
    ) -> tuple[Array, Array]:
        if self._stimulus.step is not None:
            return np.array([0, end]), np.array([1 / self._stimulus.step])
        usual = [(self.problem.start, self._resting)]
        found = [
            noise_rates(dataclasses.replace(self.problem, start=start), held, end, deadline)
            for start, held in extremes or usual
        ]
        return found[0][0], np.array([rates for _, rates in found], dtype=np.float64).max(axis=0)

    def path(
        self, course: TimeGrid, deadline: Deadline, rows: Array | None = None, start: Array | None = None
    ) -> tuple[Trajectory, Array]:
        """The states, and the held signals beside them."""
        problem = self.problem if start is None else dataclasses.replace(self.problem, start=start)
        if course.is_smooth and not self.plant.is_discrete:
            held = self._resting if rows is None else rows[0]
            path = integrate(problem, course.steps, deadline, held=held)
            return path, held[:, None]
        rows = self.rows(course)[0] if rows is None else rows
        if self.plant.is_discrete:
            path = iterate(problem, course.kept, deadline, Schedule(course.steps, rows))
            return path, rows[np.searchsorted(course.steps, path.t)].T
        path = integrate(
            problem, course.steps[course.kept], deadline, Schedule(course.steps, self._as_read(course, rows))
        )
        return path, self._at_samples(course, rows)[: path.t.size].T

    def _at_samples(self, course: TimeGrid, rows: Array) -> Array:
        """Continuous noise is averaged up to the next sample."""
        if self.plant.is_discrete or self.plant.sampling is not None:
            return rows[..., course.kept, :]
        return np.add.reduceat(rows, course.kept, axis=-2) / np.diff(course.kept, append=course.steps.size)[:, None]

    def paths(self, course: TimeGrid, rows: Array, starts: Array) -> tuple[Trajectory, Array, Array]:
        """Of several runs at once, with the runs before the times; and which of them are finished."""
        samples, finished = run_each(self.problem, starts, course, self._as_read(course, rows), self.plant.is_discrete)
        t = np.broadcast_to(course.steps[course.kept], samples.shape[:2])
        held = self._at_samples(course, rows).transpose(2, 0, 1)
        return Trajectory(t, samples.transpose(2, 0, 1), "completed"), held, finished

    def signals(self, path: Trajectory, held: Array) -> tuple[Array, Array, Array]:
        """The inputs, the outputs and the estimate."""
        first, order = self.problem.shape.plant, self.problem.shape.n
        is_corrected = order and self.plant.is_discrete
        states = np.vstack([path.states[:first], path.states[-order:]]) if is_corrected else path.states
        found, inputs = self.readings(path.t, states, held), len(self.plant.inputs)
        return (
            found[:inputs],
            found[inputs : inputs + len(self.plant.outputs)],
            found[inputs + len(self.plant.outputs) :],
        )

    def covariance(self, path: Trajectory) -> Array | None:
        order = self.problem.shape.n
        if order:
            return path.states[len(self._states) :][: order**2].reshape(order, order, *path.t.shape)
        steady = self._steady
        return None if steady is None else np.broadcast_to(steady.T, (*path.t.shape[::-1], *steady.shape)).T

    def message(self, path: Trajectory) -> str:
        return self._guards.message(path, self._states, len(self.plant.states))

    def run(self, path: Trajectory, held: Array) -> Run:
        plant, observed, notes = self.plant, self.observer is not None, list(self.notes)
        u, y, estimate = self.signals(path, held)
        x, own = path.states[: len(plant.states)], path.states[len(plant.states) : len(self._states)]
        if (
            np.isnan(estimate).any()
            and (gaps := path.t[np.isnan(estimate).any(axis=0) & np.isfinite(path.states).all(axis=0)]).size
        ):
            span = f"between t = {gaps[0]:.4g} and t = {gaps[-1]:.4g}"
            notes.append(f"The estimate is NaN at {gaps.size} times {span}, where the inverse of T has no value.")
        if self._noise is None and self.prior is not None and plant.noise.keys() & {"Q", "R"}:
            notes.append("The run has no noise. To add the model's, give --noise or a seed.")
        return Run(
            system=plant,
            observer=self.observer,
            t=path.t,
            x=x,
            u=u,
            y=y,
            estimate=estimate if observed else None,
            observer_state=own if observed else None,
            status=path.status,
            message=self.message(path),
            notes=tuple(notes),
            covariance=self.covariance(path),
            seed=self.seed,
        )
