"""The plant and its observer as one numeric system, driven by the input signals and the noise."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import numpy as np
import sympy as sp

from symobs.algebra.domain import Point, value_at
from symobs.analysis.linear.noise import noise_of
from symobs.errors import InputError
from symobs.limits import Deadline
from symobs.model.coercion import decimal
from symobs.model.functions import is_undefined, substitute
from symobs.model.names import listed
from symobs.model.system import System
from symobs.model.writer import bindings_text
from symobs.numeric.course import Course, discrete_steps, noise_steps
from symobs.numeric.functions import Array, NumericFunction
from symobs.numeric.guards import Guards
from symobs.numeric.integration import Problem, Schedule, Trajectory, integrate, iterate
from symobs.numeric.noise import NoiseRequest, NoiseSource, square_roots
from symobs.numeric.run import Run
from symobs.numeric.start import initial_estimate, initial_state, is_regular, require_values
from symobs.observers.observer import Observer

# Noise that is held for this share of a time constant gives a variance that is right to about 0.1 %.
_NOISE_SHARE = 0.1
_PILOT_SAMPLES, _PILOT_WORK = 1000, 200_000


class Loop:
    """`prior` is the covariance that the observer expects of its first estimate, if it expects one."""

    def __init__(
        self, plant: System, observer: Observer | None, noise: NoiseRequest | None, rtol: float, atol: float
    ) -> None:
        self.plant, self.observer, self.notes = plant, observer, list[str]()
        self._noise = source = NoiseSource(plant, noise) if noise else None
        own, recursion = (observer.dynamics, observer.recursion) if observer else (None, None)
        if recursion is not None:
            noise_of(plant, needs_definite_r=True)
        u = {name: plant.signals.get(name, sp.S.Zero) for name in plant.inputs}
        if silent := [name for name in plant.inputs if name not in plant.signals]:
            self.notes.append(f"No signal was given for {listed(silent)}, so that input is zero.")
        f, h = list(plant.f), list(plant.h)
        if source:
            f, h = (
                [a + b for a, b in zip(*pair, strict=True)] for pair in ((f, source.on_states), (h, source.on_outputs))
            )
        self._signals = u | {name: substitute(value, u) for name, value in zip(plant.outputs, h, strict=True)}
        self._signals |= dict.fromkeys(recursion.gains if recursion else (), sp.S.Zero)

        self._states = [*plant.states, *(own.states if own else ())]
        rates = self._driven([*f, *(own.f if own else ())])
        readings = self._driven([*plant.inputs, *plant.outputs, *(own.h if own else ())])
        parts = self._driven(recursion.parts) if recursion else []
        if any(map(is_undefined, [*rates, *readings, *parts])):
            raise InputError("The model is not defined for these inputs. Give others, as in 'signal u = 1'.")
        self._guards = Guards(plant, observer, source.conditions if source else ())
        edges = self._driven(self._guards.edges(atol))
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
            source and source.joint,
            self._guards.constant,
        ]
        self._values = values = require_values(plant, needed)
        self._guards.require(values)
        self.prior = None if prior is None else self._numbers(prior)

        held, order = source.symbols if source else [], len(plant.states) if recursion else 0
        rhs = NumericFunction([*rates, *[sp.S.Zero] * order**2, *edges, *parts], plant.time, self._states, values, held)
        self._readings = NumericFunction(readings, plant.time, self._states, values, held)
        self._setting = values | {plant.time: sp.S.Zero}
        self._setting |= {name: substitute(signal, self._setting) for name, signal in u.items()}
        start = self._start()
        if self.prior is not None and recursion:
            start = np.append(start, square_roots(self.prior) if plant.is_discrete else self.prior)
        at_start = rhs(0.0, start)
        sides = self._guards.sides(at_start[start.size :][: len(edges)], self._states)
        if not np.isfinite(at_start[: start.size]).all():
            owner = "estimate" if np.isfinite(at_start[: len(plant.states)]).all() else "initial"
            raise InputError(f"The run cannot start: its equations have no value at t = 0. Change '{owner}'.")
        self.problem = Problem(rhs, start, sides, (len(plant.states), order, len(plant.outputs)), rtol, atol)

    def _driven(self, expressions: Sequence[sp.Expr]) -> list[sp.Expr]:
        own_time = {self.observer.dynamics.time: self.plant.time} if self.observer else {}
        return [item if item.is_Rational else substitute(item, self._signals | own_time) for item in expressions]

    def _numbers(self, matrix: sp.MatrixBase) -> Array:
        return NumericFunction(matrix.flat(), self.plant.time, [], self._values)(0.0, np.empty(0)).reshape(matrix.shape)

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

    def generator(self, number: int = 0) -> np.random.Generator:
        """Each run of an ensemble has its own, whatever the order in which they are run."""
        return np.random.default_rng([self._noise.request.seed if self._noise else 0, number + 1])

    def course(self, grid: Array, is_chosen: bool, deadline: Deadline) -> Course:
        plant, source = self.plant, self._noise
        if plant.sample_time is not None:
            steps, kept = discrete_steps(grid, is_chosen, value_at(plant.sample_time, self._values))
        elif source is None or not grid[-1]:
            return Course(grid, np.arange(grid.size), None, is_smooth=True)
        else:
            steps, kept = noise_steps(grid, *self._noise_rates(grid[-1], source.request.step, deadline))
            self.notes.append(
                f"The noise is held over steps of at most {np.diff(steps).max():.3g}, and scaled for them."
            )
        if source is None:
            return Course(steps, kept, None)
        lengths = (
            np.zeros(steps.size)
            if plant.is_discrete
            else np.append(np.diff(steps), steps[-1] - steps[kept[-2] if kept.size > 1 else 0])
        )
        draw = source.sampler(
            np.minimum(steps + lengths / 2, steps[-1]), self._driven(source.joint.flat()), plant.time, self._values
        )
        scale = 1.0 if plant.is_discrete else 1 / np.sqrt(lengths)[:, None]
        return Course(steps, kept, lambda generator: draw(generator) * scale)

    def _noise_rates(self, end: float, step: float | None, deadline: Deadline) -> tuple[Array, Array]:
        """Moments, and the steps in unit time between them: by the fastest mode along the run without noise."""
        if step is not None:
            return np.array([0, end]), np.array([1 / step])
        size, (first, n, m) = len(self._states), self.problem.layout
        moments = np.linspace(0, end, 1 + min(_PILOT_SAMPLES, 8 + _PILOT_WORK // size**2))
        pilot = integrate(self.problem, moments, deadline)
        reached = slice(None if pilot.status == "completed" else max(1, pilot.t.size - 1))
        t, states = pilot.t[reached], pilot.states[:, reached]
        shifts = 1e-6 * (1 + np.abs(states[:size]))
        nearby = states[:size, :, None] + shifts[:, :, None] * np.eye(size, size + 1, 1)[:, None]
        rows = self.problem.rhs(t[:, None] + np.zeros(size + 1), nearby)
        with np.errstate(all="ignore"):
            slopes = (rows[:size, :, 1:] - rows[:size, :, :1]).transpose(1, 0, 2) / shifts.T[:, None]
        if n:
            parts = np.nan_to_num(rows[len(states) + self.problem.sides.size + m + n * n :, :, 0].T)
            c, joint = parts[:, : m * n].reshape(-1, m, n), parts[:, m * n :].reshape(-1, m + n, m + n)
            cross = states[size:].T.reshape(-1, n, n) @ c.transpose(0, 2, 1) + joint[:, m:, :m]
            slopes[:, first:, first:] -= cross @ np.linalg.pinv(joint[:, :m, :m], rcond=1e-300) @ c
        speeds = np.abs(np.linalg.eigvals(np.nan_to_num(slopes, posinf=0, neginf=0))).max(axis=1)
        # A large first covariance is fast for a moment only, and held noise serves that well.
        speeds[0] = speeds[min(1, t.size - 1)] if n else speeds[0]
        speeds = np.pad(speeds, (0, moments.size - t.size), mode="edge")
        return moments, np.maximum(np.maximum(speeds[1:], speeds[:-1]) / _NOISE_SHARE, _PILOT_SAMPLES / end)

    def path(
        self, course: Course, deadline: Deadline, generator: np.random.Generator, start: Array | None = None
    ) -> tuple[Trajectory, Array]:
        """The states, and the held signals beside them. Continuous noise is averaged up to the next sample."""
        problem = self.problem if start is None else dataclasses.replace(self.problem, start=start)
        rows = course.draw(generator) if course.draw else np.empty((course.steps.size, 0))
        if self.plant.is_discrete:
            path = iterate(problem, course.kept, deadline, Schedule(course.steps, rows))
            return path, rows[np.searchsorted(course.steps, path.t)].T
        if course.is_smooth:
            path = integrate(problem, course.steps, deadline)
            return path, np.zeros((len(self._noise.symbols) if self._noise else 0, path.t.size))
        path = integrate(problem, course.steps[course.kept], deadline, Schedule(course.steps, rows))
        means = np.add.reduceat(rows, course.kept) / np.diff(course.kept, append=course.steps.size)[:, None]
        return path, means[: path.t.size].T

    def signals(self, path: Trajectory, held: Array) -> tuple[Array, Array, Array]:
        """The inputs, the outputs and the estimate."""
        first, order, _ = self.problem.layout
        is_corrected = order and self.plant.is_discrete
        states = np.vstack([path.states[:first], path.states[-order:]]) if is_corrected else path.states
        u, y, estimate = np.split(
            self._readings(path.t, states, held), np.cumsum([len(self.plant.inputs), len(self.plant.outputs)])
        )
        return u, y, estimate

    def covariance(self, path: Trajectory) -> Array | None:
        order, steady = self.problem.layout[1], self.observer.steady_covariance if self.observer else None
        if not order:
            return (
                None
                if steady is None
                else np.broadcast_to(self._numbers(steady)[:, :, None], (*steady.shape, path.t.size))
            )
        kept = path.states[len(self._states) :][: order**2].reshape(order, order, -1)
        return np.einsum("ijk,ljk->ilk", kept, kept) if self.plant.is_discrete else kept

    def message(self, path: Trajectory) -> str:
        return self._guards.message(path, self._states, len(self.plant.states))

    def run(self, path: Trajectory, held: Array) -> Run:
        plant, observed, notes = self.plant, self.observer is not None, list(self.notes)
        u, y, estimate = self.signals(path, held)
        x, own = np.split(path.states[: len(self._states)], [len(plant.states)])
        gaps = path.t[np.isnan(estimate).any(axis=0) & np.isfinite(path.states).all(axis=0)]
        if gaps.size:
            span = f"between t = {gaps[0]:.4g} and t = {gaps[-1]:.4g}"
            notes.append(f"The estimate is NaN at {gaps.size} times {span}, where the inverse of T has no value.")
        if self._noise is None and self.prior is not None:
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
            seed=self._noise.request.seed if self._noise else None,
        )
