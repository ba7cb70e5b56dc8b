"""The times of an observer that takes one step for each group of readings in a frame."""

from __future__ import annotations

from typing import Any

import numpy as np

from symobs.algebra.domain import Point, value_at
from symobs.analysis.linear.sampling import SampledModel, group_places, timing
from symobs.core.observer import Observer
from symobs.run.drivers import Feed, StepDriver


class Frames:
    """The steps are numbered from t = 0 on. Each method takes one number or time, or an array of them."""

    def __init__(self, model: SampledModel, values: Point) -> None:
        self._starts, self._delays, lengths = (
            np.array([value_at(time, values) for time in times])
            for times in (model.starts, model.delays, model.lengths)
        )
        self.frame, self.groups = value_at(timing(model.system).frame, values), group_places(model.system)
        self.shortest = float(lengths.min())

    def start(self, step: Any) -> Any:
        return step // len(self.groups) * self.frame + self._starts[step % len(self.groups)]

    def reading(self, step: Any) -> Any:
        """The time at which the step's group is read."""
        return self.start(step) + self._delays[step % len(self.groups)]

    def step_at(self, t: Any) -> Any:
        frames, rest = np.divmod(t + 1e-9 * self.shortest, self.frame)
        return frames.astype(np.int64) * len(self.groups) + np.searchsorted(self._starts, rest, side="right") - 1


def frame_driver(observer: Observer) -> tuple[StepDriver, Frames]:
    """The driver of the observer's steps, whose rows hold the inputs and then the outputs, and their times."""
    plant, model = observer.plant, observer._frames()
    assert model is not None and plant.sampling is not None
    signals, needed = [*plant.inputs, *plant.outputs], [plant.sampling.times, plant.sampling.frame, observer.gain]
    driver = StepDriver(plant, observer, Feed({name: name for name in signals}, signals, needed=needed))
    return driver, Frames(model, driver.values)
