"""A continuous plant beside an observer that takes one step for each group of readings, and may close the loop."""

from __future__ import annotations

import numpy as np
import sympy as sp

from symobs.compile.arrays import Array
from symobs.compile.functions import NumericFunction
from symobs.core.observer import Observer
from symobs.limits import Deadline
from symobs.model.system import System
from symobs.run.frames import frame_driver
from symobs.run.simulation.simulator import Simulator
from symobs.run.simulation.stimulus import Stimulus
from symobs.run.time_grid import TimeGrid, require_few
from symobs.solvers.events import Remark
from symobs.solvers.integration import integrate
from symobs.solvers.problem import Schedule, Trajectory


class FramedSimulator(Simulator):
    """The plant is integrated step by step, with its input held. The observer's step sees the readings alone."""

    holds_inputs = True

    def __init__(self, plant: System, observer: Observer, stimulus: Stimulus, rtol: float, atol: float) -> None:
        self._stepper, self._frames = frame_driver(observer)
        super().__init__(plant, observer, stimulus, rtol, atol)
        self._signals = NumericFunction(
            [plant.signals.get(u, sp.S.Zero) for u in plant.inputs], plant.time, [], self.values
        )

    def _closes_the_loop(self) -> bool:
        return self._stepper.closes_the_loop

    def _moments(self, end: float) -> Array:
        frames = self._frames
        require_few(2 * end / frames.shortest, f"with a reading every {frames.shortest:g}")
        numbers = np.arange(frames.step_at(np.float64(end)) + 1)
        return np.sort(np.concatenate([frames.start(numbers), frames.reading(numbers)]))

    def path(
        self, grid: TimeGrid, deadline: Deadline, rows: Array | None = None, start: Array | None = None
    ) -> tuple[Trajectory, Array]:
        size, inputs, edges, frames = len(self.plant.states), len(self.plant.inputs), grid.steps, self._frames
        state, rows = (
            (self.problem.start if start is None else start).copy(),
            self._rows(grid) if rows is None else rows,
        )
        step, numbers = self._stepper.step, np.arange(frames.step_at(edges[-1]) + 1)
        firsts, readings = (
            np.searchsorted(edges, times - 1e-9 * edges[-1] / edges.size)
            for times in (frames.start(numbers), frames.reading(numbers))
        )
        signals, states = self._signals(edges[firsts], np.empty(0)).T, np.empty((state.size, edges.size))
        memory, feedback, recorded = (
            step.started(0.0, state[size:]),
            np.zeros(inputs),
            np.empty((1, step.model.recorded)),
        )
        step.take(memory, rows[:0], rows[:0], recorded, feedback)  # With no rows, it gives the first feedback.
        remarks: tuple[Remark, ...] = ()
        for first, last, reading, signal in zip(firsts, [*firsts[1:], edges.size - 1], readings, signals, strict=True):
            span = slice(first, last + 1)
            rows[span, :inputs] = u = signal + feedback
            state[size:] = memory[step.model.memory.span("estimate")]
            problem = self.problem._replace(start=state)
            part = integrate(problem, edges[span], deadline, Schedule(edges[span], rows[span]))
            states[:, first : first + part.t.size], remarks = part.states, (*dict.fromkeys(remarks + part.remarks),)
            if part.status != "completed":
                kept = grid.kept[grid.kept < first + part.t.size - 1]
                t, states = np.append(edges[kept], part.t[-1]), np.hstack([states[:, kept], part.states[:, -1:]])
                return part._replace(t=t, states=states, remarks=remarks), rows[np.append(kept, first)].T
            state = part.states[:, -1].copy()
            if reading < edges.size:
                at = Trajectory(edges[reading], states[:, reading], "completed")
                y = self.driver.read(at, rows[reading]).shown[inputs:]
                step.take(memory, u[None], np.array([y]), recorded, feedback)
        return Trajectory(edges[grid.kept], states[:, grid.kept], "completed", remarks=remarks), rows[grid.kept].T
