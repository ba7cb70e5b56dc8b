"""The adaptive observer beside its plant. Nothing flows back from it, so the plant is run first."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np

from symobs.algebra.domain import value_at
from symobs.compile.arrays import Array
from symobs.limits import Deadline
from symobs.model.functions import substitute
from symobs.model.system import FrozenMapping, System
from symobs.run.replay.estimate import adapted
from symobs.run.result import Run
from symobs.run.simulation.simulator import Loop
from symobs.run.simulation.stimulus import Stimulus
from symobs.run.time_grid import TimeGrid
from symobs.solvers.integration import Trajectory


class AdaptiveLoop(Loop):
    def __init__(self, plant: System, observer: Any, stimulus: Stimulus, rtol: float, atol: float) -> None:
        is_silent = not plant.signals and not stimulus.prbs
        stimulus = dataclasses.replace(stimulus, prbs={plant.inputs[0].name: 1.0}) if is_silent else stimulus
        super().__init__(plant, None, stimulus, rtol, atol)
        self._adaptive = observer
        self.notes += [f"No signal was given for {plant.inputs[0]}, so it is a PRBS of ±1."] * is_silent

    def path(
        self, course: TimeGrid, deadline: Deadline, rows: Array | None = None, start: Array | None = None
    ) -> tuple[Trajectory, Array]:
        path, held = super().path(dataclasses.replace(course, kept=np.arange(course.steps.size)), deadline, rows, start)
        u, y, _ = super().signals(path, held)
        first = np.array(
            [value_at(substitute(self.plant.estimate.get(x, 0 * x), self.values), {}) for x in self.plant.states]
        )
        followed = deadline.run(
            "adapting", lambda: adapted(self._adaptive, first, u[0], np.where(np.isinf(y[0]), np.nan, y[0]))
        )
        kept = (
            course.kept
            if path.status == "completed"
            else np.append(course.kept[course.kept < path.t.size - 1], path.t.size - 1)
        )
        self._estimate = followed.estimate[:, kept]
        self._parameters = FrozenMapping({name: row[kept] for name, row in followed.parameters.items()})
        return dataclasses.replace(path, t=path.t[kept], states=path.states[:, kept]), held[:, kept]

    def signals(self, path: Trajectory, held: Array) -> tuple[Array, Array, Array]:
        return *super().signals(path, held)[:2], self._estimate

    def run(self, path: Trajectory, held: Array) -> Run:
        found = super().run(path, held)
        return dataclasses.replace(found, observer=self._adaptive, estimate=self._estimate, parameters=self._parameters)
