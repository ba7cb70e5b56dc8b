"""A plant and its observer, prepared for any number of runs."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Mapping, Sequence

import numpy as np
import sympy as sp

from symobs.algebra.domain import Point, value_at
from symobs.analysis.linear.sampling import group_places
from symobs.analysis.riccati.periodic import square_roots
from symobs.compile.arrays import Array
from symobs.compile.functions import NumericFunction
from symobs.core.note import Note
from symobs.core.observer import Observer
from symobs.limits import Deadline
from symobs.model.coercion import decimal
from symobs.model.functions import substitute
from symobs.model.geometry import normalised
from symobs.model.names import listed
from symobs.model.system import FrozenMapping, System
from symobs.model.writer import bindings_text
from symobs.run.angles import periods_in, wrapped_rows
from symobs.run.assessment import assessed
from symobs.run.drivers import EquationDriver, Feed, Readout, StepDriver
from symobs.run.guards import Guards, cannot_start
from symobs.run.result import Run
from symobs.run.simulation.noise_step import noise_rates
from symobs.run.simulation.plant import SimulatedPlant
from symobs.run.simulation.stimulus import Stimulus
from symobs.run.start import first_estimate_note, initial_estimate, initial_state, is_regular
from symobs.run.time_grid import TimeGrid, discrete_steps, noise_steps, require_few, with_moments
from symobs.solvers.integration import Problem, Schedule, Trajectory, integrate, run_each


class Simulator:
    """`notes` say what was chosen for the user. It does not change after it is made, so threads may share it."""

    # Whether the inputs are held over the steps of a frame. Such runs go one by one, and others in batches too.
    holds_inputs = False

    def __init__(self, plant: System, observer: Observer | None, stimulus: Stimulus, rtol: float, atol: float) -> None:
        self.plant, self.observer, self.notes = plant, observer, list[str]()
        is_sampled = observer is not None and observer.recursion is not None and plant.sampling is not None
        self.source = source = SimulatedPlant(plant, self._completed(stimulus), self.holds_inputs, is_sampled)
        self.seed = stimulus.seed if source.noise else None
        self._guards = Guards(plant, observer, source.noise.conditions if source.noise else ())
        self.driver = (StepDriver if plant.is_discrete else EquationDriver)(plant, observer, self._feed(atol))
        self.values = self.driver.values
        self._guards.require(self.values)
        self._resting = np.array([value_at(value, {}) for value in source.resting(self.values).values()])
        self._is_smooth = not plant.is_discrete and source.noise is None and not (observer and plant.sampling)
        self.problem = self._problem(self._start(), rtol, atol)

    def _completed(self, stimulus: Stimulus) -> Stimulus:
        """Note the inputs that have no signal. An observer that learns gets a PRBS, since it needs excitation."""
        plant = self.plant
        silent = [u for u in plant.inputs if u not in plant.signals and u.name not in stimulus.prbs]
        if silent and self.observer is not None and self.observer._learned():
            self.notes.append(f"No signal was given for {listed(silent)}, so it is a PRBS of ±1.")
            return dataclasses.replace(stimulus, prbs={**stimulus.prbs, **dict.fromkeys(map(str, silent), 1.0)})
        if silent and not self._closes_the_loop():
            self.notes.append(f"No signal was given for {listed(silent)}, so that input is zero.")
        return stimulus

    def _closes_the_loop(self) -> bool:
        return False

    def _feed(self, atol: float) -> Feed:
        """The plant's guards move with its varied parameters, and the observer's do not."""
        own, sampling = self.observer.dynamics.states if self.observer else (), self.plant.sampling
        edges = [e if own and e.has(*own) else e.xreplace(self.source.varied) for e in self._guards.edges(atol)]
        return self.source.feed(edges, [self._guards.constant, own and sampling and (sampling.times, sampling.frame)])

    def _start(self) -> Array:
        plant, observer, prior = self.plant, self.observer, self.driver.prior_of_states
        setting, resting = self.values | {plant.time: sp.S.Zero}, self.source.resting(self.values)
        setting |= {name: substitute(signal, setting | resting) for name, signal in self.source.inputs.items()}
        state, origin = initial_state(plant, observer, setting), "starts at"
        guess: Point = initial_estimate(observer, setting, state) if observer else {}
        if not plant.initial and self.source.noise and prior is not None:
            errors = square_roots(prior) @ self.source.generator(-1).standard_normal(len(guess))
            drawn = {
                x: guess[x] + decimal(float(f"{error:.3g}")) for x, error in zip(plant.states, errors, strict=True)
            }
            if is_regular(plant, observer, setting | (drawn := normalised(plant, drawn))):
                state, origin = drawn, "starts at a draw from the filter's first covariance:"
        if not plant.initial:
            shown = state | {x: decimal(round(float(state[x]), 4)) for vector in plant.unit_vectors for x in vector}
            self.notes.append(f"No initial state was given, so the plant {origin} {bindings_text(shown)}.")
        self.notes += first_estimate_note(plant, guess)
        return np.append([value_at(value, {}) for value in state.values()], self.driver.start(0.0, setting | guess))

    def _problem(self, start: Array, rtol: float, atol: float) -> Problem:
        driver, shape = self.driver, self.driver.shape
        at_start = driver.rhs(0.0, start, self._resting)
        sides = self._guards.sides(at_start[shape.size :][: shape.guards], driver.states)
        if not np.isfinite([*at_start[: shape.size], *start[: len(driver.states)]]).all():
            owner = "estimate" if np.isfinite(at_start[: shape.plant]).all() else "initial"
            raise cannot_start("its equations have no value at t = 0", f"Change '{owner}'.")
        problem = driver.problem(start, sides, rtol, atol)
        if not isinstance(driver, EquationDriver):
            return problem
        series, breakpoints = (
            driver.series() if self._is_smooth else None,
            driver.breakpoints([*self.source.stand_ins.values()]),
        )
        return dataclasses.replace(
            problem, series=(series, series.order(rtol)) if series else None, breakpoints=breakpoints
        )

    def variants(self, varied: Mapping[str, Array], count: int) -> tuple[Array, Array]:
        """The start and the held signals of each run, from the values of states and parameters by name."""
        plant, source = self.plant, self.source
        starts, held = np.tile(self.problem.start, (count, 1)), np.tile(self._resting, (count, 1))
        for parameter, stand_in in source.stand_ins.items():
            held[:, source.held.index(stand_in)] = varied[parameter.name]
        for place, state in enumerate(plant.states):
            if state.name in varied:
                starts[:, place] = varied[state.name]
            elif state in self._varied_starts:
                starts[:, place] = self._varied_starts[state](np.zeros(count), np.empty(0), held.T)[0]
        return starts, held

    @functools.cached_property
    def _varied_starts(self) -> dict[sp.Symbol, NumericFunction]:
        varied, time = self.source.varied, self.plant.time
        return {
            state: NumericFunction(
                self.driver.driven([value.xreplace(varied)]), time, [], self.values, self.source.held
            )
            for state, value in self.plant.initial.items()
            if value.has(*varied)
        }

    def _moments(self, end: float) -> Array:
        """The times up to `end`, and a little beyond, at which an observer with sampled outputs acts."""
        sampling = self.plant.sampling
        if sampling is None or not self.problem.shape.is_sampled:
            return np.empty(0)
        frame, times = value_at(sampling.frame, self.values), [value_at(time, self.values) for time in sampling.times]
        require_few(len(times) * end / frame, f"with frames of {frame:g}")
        return (frame * np.arange(int(end / frame) + 2)[:, None] + times).ravel()

    def time_grid(
        self, times: Array, is_chosen: bool, deadline: Deadline, extremes: Sequence[tuple[Array, Array]] = ()
    ) -> TimeGrid:
        """The steps of a run that is recorded at these times.

        `extremes` are the starts and the held signals of those runs of an ensemble that may be the fastest.
        """
        plant, source, steps, kept = self.plant, self.source, times, np.arange(times.size)
        if self._is_smooth:
            return TimeGrid(steps, kept, is_smooth=True)
        moments, notes = self._moments(times[-1]), []
        if plant.sample_time is not None:
            steps, kept = discrete_steps(times, is_chosen, value_at(plant.sample_time, self.values))
        elif source.has_white_noise and times[-1] > 0:
            steps, kept = noise_steps(times, *self._noise_rates(times[-1], extremes, deadline))
            notes.append(f"The noise is held over steps of at most {np.diff(steps).max():.3g}, and scaled for them.")
        elif not moments.size and not (source.noise and times[-1] > 0):
            return TimeGrid(steps, kept, is_smooth=True)
        if not plant.is_discrete and plant.sampling is not None:
            steps, kept = with_moments(steps, kept, moments, is_chosen)
        grid = TimeGrid(steps, kept, notes=tuple(notes))
        if source.noise is None:
            return grid
        return source.with_noise_drawn(grid, self.driver.driven(source.noise.joint.flat()), self.values)

    def _noise_rates(
        self, end: float, extremes: Sequence[tuple[Array, Array]], deadline: Deadline
    ) -> tuple[Array, Array]:
        if (step := self.source.stimulus.step) is not None:
            return np.array([0, end]), np.array([1 / step])
        found = [
            noise_rates(dataclasses.replace(self.problem, start=start), held, end, deadline)
            for start, held in extremes or [(self.problem.start, self._resting)]
        ]
        return found[0][0], np.array([rates for _, rates in found], dtype=np.float64).max(axis=0)

    def _rows(self, grid: TimeGrid) -> Array:
        return self.source.rows(grid, self._resting[None], self.source.generator())[0]

    def _schedule(self, grid: TimeGrid, rows: Array) -> Schedule:
        """The held signals over the grid.

        For a sampled filter, an output's noise is NaN at the steps that do not read it.
        """
        if not self.problem.shape.is_sampled:
            return Schedule(grid.steps, rows)
        groups, moments = group_places(self.plant), self._moments(grid.steps[-1])
        places = np.searchsorted(grid.steps, moments - 1e-10 * grid.steps[-1] / max(grid.steps.size, moments.size))
        mask = np.full((grid.steps.size + 1, len(self.plant.outputs)), np.nan)
        for number, group in enumerate(groups):
            mask[np.ix_(places[number :: len(groups)], group)] = 0
        return Schedule(grid.steps, rows + np.pad(mask[:-1], ((0, 0), (rows.shape[-1] - mask.shape[1], 0))))

    def _at_samples(self, grid: TimeGrid, rows: Array) -> Array:
        """The held signals at the recorded times. Continuous noise is averaged up to the next of them."""
        if self.plant.is_discrete or self.plant.sampling is not None:
            return rows[..., grid.kept, :]
        return np.add.reduceat(rows, grid.kept, axis=-2) / np.diff(grid.kept, append=grid.steps.size)[:, None]

    def path(
        self, grid: TimeGrid, deadline: Deadline, rows: Array | None = None, start: Array | None = None
    ) -> tuple[Trajectory, Array]:
        """One run's state vectors, and the held signals beside them. An ensemble gives its own `rows` and `start`."""
        problem = self.problem if start is None else dataclasses.replace(self.problem, start=start)
        if grid.is_smooth:
            held = self._resting if rows is None else rows[0]
            return integrate(problem, grid.steps, deadline, held=held), held[:, None]
        rows = self._rows(grid) if rows is None else rows
        path = self.driver.trajectory(problem, self._schedule(grid, rows), grid.kept, deadline)
        if self.plant.is_discrete:
            return path, rows[np.searchsorted(grid.steps, path.t)].T
        return path, self._at_samples(grid, rows)[: path.t.size].T

    def paths(self, grid: TimeGrid, rows: Array, starts: Array) -> tuple[Trajectory, Array, Array]:
        """The same for several runs at once, with the runs before the times, and which of them have finished."""
        samples, finished = run_each(self.problem, starts, grid.kept, self._schedule(grid, rows), grid.is_smooth)
        t, held = np.broadcast_to(grid.steps[grid.kept], samples.shape[:2]), self._at_samples(grid, rows)
        return Trajectory(t, samples.transpose(2, 0, 1), "completed"), held.transpose(2, 0, 1), finished

    def read(self, path: Trajectory, held: Array) -> Readout:
        found, steady = self.driver.read(path, held), self.driver.steady_covariance(path.t.shape)
        return found if steady is None else found._replace(covariance=steady)

    def message(self, path: Trajectory, held: Array) -> Note:
        """How the run ended. An input without a value is its signal's fault, unless a feedback adds to it."""
        if path.status == "blow-up" and not self._closes_the_loop():
            last = Trajectory(path.t[-1:], path.states[:, -1:], path.status)
            inputs = zip(self.plant.inputs, self.driver.read(last, held[:, -1:]).shown[:, 0], strict=False)
            if bad := [u for u, value in inputs if not np.isfinite(value)]:
                cause = f"The run ended at t = {path.t[-1]:.6g}: the signal of {listed(bad)} has no finite value there."
                return Note("bad-signal", cause, "Correct that signal.")
        return self._guards.message(path, self.driver.states)

    def run(self, grid: TimeGrid, path: Trajectory, held: Array) -> Run:
        plant, found, notes = self.plant, self.read(path, held), [*self.notes, *grid.notes]
        if found.estimate is not None and np.isnan(found.estimate).any():
            gaps = path.t[
                np.isnan(found.estimate).any(axis=0) & np.isfinite(path.states[: len(self.driver.states)]).all(axis=0)
            ]
            if gaps.size:
                span = f"between t = {gaps[0]:.4g} and t = {gaps[-1]:.4g}"
                notes.append(f"The estimate is NaN at {gaps.size} times {span}, where the inverse of T has no value.")
        if self.source.noise is None and self.driver.prior is not None and plant.noise.keys() & {"Q", "R"}:
            notes.append("The run has no noise. To add the model's, give --noise or a seed.")
        run = Run(
            system=plant,
            observer=self.observer,
            t=path.t,
            x=wrapped_rows(path.states[: len(plant.states)], periods_in(plant, plant.angles, plant.states)),
            u=found.shown[: len(plant.inputs)],
            y=wrapped_rows(found.shown[len(plant.inputs) :], periods_in(plant, plant.angles, plant.outputs)),
            estimate=found.estimate,
            observer_state=found.state,
            status=path.status,
            message=self.message(path, held),
            notes=tuple(notes),
            covariance=found.covariance,
            seed=self.seed,
            parameters=FrozenMapping(found.learned) if found.learned else {},
            innovation=found.innovation,
            innovation_covariance=found.innovation_covariance,
        )
        return assessed(run, (lambda k: f"at t = {run.t[k]:.6g}") if self.seed is not None else None)
