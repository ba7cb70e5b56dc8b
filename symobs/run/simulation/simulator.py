"""A plant and its observer, prepared for any number of runs."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Mapping, Sequence

import numpy as np
import sympy as sp

from symobs.algebra.domain import Point, value_at
from symobs.analysis.linear.sampling import group_places
from symobs.analysis.riccati.periodic import square_roots
from symobs.compile.arrays import Array, Flags, Integers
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
from symobs.run.guards import Guards, cannot_start, notes_on
from symobs.run.result import Run
from symobs.run.simulation.gains import with_fields
from symobs.run.simulation.noise_step import NoiseRates, noisy_rates, quiet_rates
from symobs.run.simulation.plant import SimulatedPlant
from symobs.run.simulation.stimulus import Stimulus
from symobs.run.start import first_estimate_note, initial_estimate, initial_state, is_regular
from symobs.run.time_grid import TimeGrid, discrete_steps, noise_steps, require_few, with_moments
from symobs.solvers.ensembles import run_each
from symobs.solvers.integration import integrate
from symobs.solvers.kernels.shape import HIGHEST_ORDER
from symobs.solvers.problem import Binding, Schedule, Trajectory
from symobs.solvers.series import Series
from symobs.threads import cached_property

# The steps of noise that a jump in the equations may ask for, in a run that is not one of an ensemble.
_MOST_STEPS_FOR_A_JUMP = 200_000


class Simulator:
    """`notes` say what was chosen for the user. It does not change after it is made, so threads may share it."""

    # Whether the inputs are held over the steps of a frame. Such runs go one by one, and others in batches too.
    holds_inputs = False

    def __init__(self, plant: System, observer: Observer | None, stimulus: Stimulus, rtol: float, atol: float) -> None:
        self.plant, self.observer, self.notes = plant, observer, list[str]()
        is_sampled = observer is not None and observer.recursion is not None and plant.sampling is not None
        self.source = source = SimulatedPlant(plant, self._completed(stimulus), self.holds_inputs, is_sampled)
        self.seed = stimulus.seed if source.noise else None
        self.guards = Guards(plant, observer, source.noise.conditions if source.noise else ())
        self.driver = (StepDriver if plant.is_discrete else EquationDriver)(plant, observer, self._feed(atol))
        self.values = self.driver.values
        self.guards.require(self.values)
        self._resting = np.array([value_at(value, {}) for value in source.resting(self.values).values()])
        self._is_smooth = not plant.is_discrete and source.noise is None and not (observer and plant.sampling)
        self._first_notes, start = tuple(self.notes), self._start()
        self.problem = self.driver.problem(start, self._sides(start), rtol, atol)
        if series := self.driver.series() if self._is_smooth and isinstance(self.driver, EquationDriver) else None:
            self.problem = self.problem._replace(series=(series, series.order(rtol)))

    def moved(self, plant: System, observer: Observer | None, values: Point, bind: Binding, seed: int) -> Simulator:
        """A copy with other numbers, which has yet to be given its `problem`."""
        copy = with_fields(self, plant=plant, observer=observer, values=values)
        copy.driver = with_fields(self.driver, values=values, bind=bind)
        if seed != self.source.stimulus.seed:
            copy.source = with_fields(self.source, stimulus=with_fields(self.source.stimulus, seed=seed))
            copy.seed = seed if self.source.noise else None
        return copy

    def restart(self) -> None:
        """Finds the start of such a copy, with all the choices and the checks of a new run."""
        own = self.driver.observer
        self.driver.take_values()
        self.driver.plant = with_fields(self.driver.plant, initial=self.plant.initial, estimate=self.plant.estimate)
        self.driver.observer = own and with_fields(own, plant=self.driver.plant)
        self.notes = list(self._first_notes)
        start = self._start()
        self.problem = self.problem._replace(start=start, sides=self._sides(start), bind=self.driver.bind)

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
        edges = [e if own and e.has(*own) else e.xreplace(self.source.varied) for e in self.guards.edges(atol)]
        return self.source.feed(edges, [self.guards.constant, own and sampling and (sampling.times, sampling.frame)])

    def _start(self) -> Array:
        plant, observer, prior = self.driver.plant, self.driver.observer, self.driver.prior_of_states
        setting, resting = self.values | {plant.time: sp.S.Zero}, self.source.resting(self.values)
        setting |= {name: substitute(signal, setting | resting) for name, signal in self.source.inputs.items()}
        state, origin = initial_state(plant, observer, setting), "starts at"
        guess: Point = initial_estimate(observer, setting, state) if observer else {}
        self.has_drawn_start = not plant.initial and self.source.noise is not None and prior is not None
        if self.has_drawn_start and prior is not None:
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
        self.first_points = state, guess
        return np.append([value_at(value, {}) for value in state.values()], self.driver.start(0.0, setting | guess))

    def _sides(self, start: Array) -> Array:
        """The sign that each guard must keep. Refuses a start at which the equations have no value."""
        driver, shape = self.driver, self.driver.shape
        at_start = driver.rhs(0.0, start, self._resting, driver.bind(driver.rhs))
        sides = self.guards.sides(at_start[shape.size :][: shape.guards], driver.states)
        if not np.isfinite([*at_start[: shape.size], *start[: len(driver.states)]]).all():
            owner = "estimate" if np.isfinite(at_start[: shape.plant]).all() else "initial"
            raise cannot_start("its equations have no value at t = 0", f"Change '{owner}'.")
        return sides

    @cached_property
    def _series_of_batches(self) -> tuple[Series, int] | None:
        """Taylor steps run in vector lanes, so they pay under noise too. Its steps are short, and need a low order."""
        driver, problem = self.driver, self.problem
        if self._is_smooth or problem.shape.is_sampled or not isinstance(driver, EquationDriver):
            return problem.series
        series, order = driver.series(), min(max(4, round(-math.log10(problem.rtol))), HIGHEST_ORDER)
        return None if series is None else (series, order)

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

    @cached_property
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
        self, times: Array, is_chosen: bool, deadline: Deadline, extremes: Sequence[tuple[Array, Array]] | None = None
    ) -> TimeGrid:
        """The steps of a run that is recorded at these times.

        For an ensemble, `extremes` are the starts and the held signals of those runs that may be the fastest.
        """
        plant, source, steps, kept = self.plant, self.source, times, np.arange(times.size)
        if self._is_smooth:
            return TimeGrid(steps, kept, is_smooth=True)
        if plant.sample_time is not None:
            return self._with_noise(*discrete_steps(times, is_chosen, value_at(plant.sample_time, self.values)), True)
        if source.has_white_noise and times[-1] > 0:
            rates = self._noise_rates(times[-1], extremes, deadline)
            steps, kept = noise_steps(times, rates.moments, rates.rates)
            notes = [f"The noise is held over steps of at most {np.diff(steps).max():.3g}, and scaled for them."]
            if rates.wanted:
                notes.append(
                    f"Warning: where the noise takes this model it needs steps of {1 / rates.wanted:.2g}, which are "
                    "too many. So the noise may have too little effect. Set --noise-step, or shorten the run."
                )
            return dataclasses.replace(self._with_noise(steps, kept, is_chosen), notes=tuple(notes))
        if not self._moments(times[-1]).size and not (source.noise and times[-1] > 0):
            return TimeGrid(steps, kept, is_smooth=True)
        return self._with_noise(steps, kept, is_chosen)

    def _with_noise(self, steps: Array, kept: Integers, is_chosen: bool) -> TimeGrid:
        """The grid of these steps and of the readings, with the way to draw its noise."""
        source = self.source
        grid = TimeGrid(steps, kept)
        if self.plant.sampling is not None:
            grid = TimeGrid(*with_moments(steps, kept, self._moments(steps[-1]), is_chosen))
        if source.noise is None:
            return grid
        return source.with_noise_drawn(grid, self.driver.driven(source.noise.joint.flat()), self.values)

    def _noise_rates(
        self, end: float, extremes: Sequence[tuple[Array, Array]] | None, deadline: Deadline
    ) -> NoiseRates:
        if (step := self.source.stimulus.step) is not None:
            return NoiseRates(np.array([0, end]), np.array([1 / step]))
        runs = [(self.problem._replace(start=start), held) for start, held in extremes or ()]
        runs = runs or [(self.problem, self._resting)]
        quiet = [quiet_rates(problem, held, end, deadline) for problem, held in runs]
        found = NoiseRates(quiet[0].moments, np.max([item.rates for item in quiet], axis=0))
        most = _MOST_STEPS_FOR_A_JUMP if extremes is None else _MOST_STEPS_FOR_A_JUMP // 10
        for problem, held in () if self.driver.is_linear else runs:
            pilot = functools.partial(self._pilot, problem.start, held, deadline)
            raised = noisy_rates(problem, held, found, pilot, most)
            found = raised._replace(wanted=max(raised.wanted, found.wanted))
        return found

    def _pilot(
        self, start: Array, held: Array, deadline: Deadline, times: Array, rates: NoiseRates
    ) -> tuple[Trajectory, Array, Array]:
        """Its noise does not depend on the seed, so that all seeds get the same steps."""
        grid = self._with_noise(*noise_steps(times, rates.moments, rates.rates), True)
        rows = self.source.rows(grid, held[None], np.random.default_rng(0))[0]
        lengths = np.diff(grid.steps, append=2 * grid.steps[-1] - grid.steps[-2])
        return self.path(grid, deadline, rows, start)[0], rows[grid.kept].T, lengths[grid.kept]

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
        problem = self.problem if start is None else self.problem._replace(start=start)
        if grid.is_smooth:
            held = self._resting if rows is None else rows[0]
            return integrate(problem, grid.steps, deadline, held=held), held[:, None]
        rows = self._rows(grid) if rows is None else rows
        path = self.driver.trajectory(problem, self._schedule(grid, rows), grid.kept, deadline)
        if self.plant.is_discrete:
            return path, rows[np.searchsorted(grid.steps, path.t)].T
        return path, self._at_samples(grid, rows)[: path.t.size].T

    def paths(self, grid: TimeGrid, rows: Array, starts: Array, deadline: Deadline) -> tuple[Trajectory, Array, Flags]:
        """The same for several runs at once, with the runs as the last axis, and which of them have finished."""
        schedule = Schedule(grid.steps, rows) if grid.is_smooth else self._schedule(grid, rows)
        problem = self.problem._replace(series=self._series_of_batches)
        states, finished = run_each(problem, starts, grid.kept, schedule, grid.is_smooth, deadline)
        t = np.broadcast_to(grid.steps[grid.kept, None], states.shape[1:])
        return (
            Trajectory(t, states, "completed"),
            (rows if grid.is_smooth else self._at_samples(grid, rows)).T,
            finished,
        )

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
        return self.guards.message(path, self.driver.states)

    def run(self, grid: TimeGrid, path: Trajectory, held: Array) -> Run:
        plant, found, notes = self.plant, self.read(path, held), [*self.notes, *grid.notes]
        notes += notes_on(path.remarks) if path.remarks else ()
        if found.estimate is not None and math.isnan(np.maximum.reduce(found.estimate, None)):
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
