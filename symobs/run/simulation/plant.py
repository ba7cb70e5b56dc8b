"""A simulated plant as the source of an observer's signals, with its inputs, its noise and its varied parameters."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
import sympy as sp

from symobs.algebra.domain import Point
from symobs.compile.arrays import Array
from symobs.errors import InputError
from symobs.model.functions import substitute
from symobs.model.geometry import on_the_spheres
from symobs.model.names import listed
from symobs.model.system import System
from symobs.model.validation import symbols_in
from symobs.model.values import dependents
from symobs.run.drivers import Feed
from symobs.run.simulation.noise import NoiseSource
from symobs.run.simulation.stimulus import Stimulus, prbs
from symobs.run.time_grid import TimeGrid


class SimulatedPlant:
    """The plant as a feed. Its `held` signals are some for the inputs, the parameters that vary between runs, w and v.

    With `holds_inputs`, the caller sets each input anew for each step. With `marks_gaps`, a NaN in v tells a sampled
    filter that an output is not read. `varied` has the formula of each parameter that varies or follows one that does.
    """

    def __init__(self, system: System, stimulus: Stimulus, holds_inputs: bool, marks_gaps: bool) -> None:
        self.system, self.stimulus = system, stimulus
        self.noise = noise = NoiseSource(system, stimulus) if stimulus.matrices else None
        self.stand_ins = {p: sp.Dummy() for p in system.parameters if p.name in stimulus.varied}
        self.varied = self.stand_ins | dependents(system, self.stand_ins)
        if noise and (fixed := symbols_in(noise.joint) & self.varied.keys()):
            names = listed(sorted(fixed, key=str))
            raise InputError(f"The noise depends on {names}, but all runs share its size. Move that into G.")
        if holds_inputs and symbols_in(system.signals) & self.varied.keys():
            raise InputError("A serial observer's runs share their signals. Vary a parameter that is not in them.")
        slots = {u: sp.Dummy() for u in system.inputs if holds_inputs or u.name in stimulus.prbs}
        given = {} if holds_inputs else system.signals
        self.inputs = {u: slots.get(u, 0) + given.get(u, sp.S.Zero).xreplace(self.varied) for u in system.inputs}
        self._v = noise.on_outputs if noise else [sp.Dummy() for _ in system.outputs if marks_gaps]
        self.held = [*slots.values(), *self.stand_ins.values(), *(noise.symbols if noise else self._v)]

    def feed(self, guards: Sequence[sp.Expr], needed: object) -> Feed:
        system, noise = self.system, self.noise

        def driven(formulas: Sequence[sp.Expr], noises: Sequence[sp.Expr]) -> list[sp.Expr]:
            noisy = [item + push for item, push in zip(formulas, noises, strict=True)] if noises else formulas
            return [substitute(item.xreplace(self.varied), self.inputs) for item in noisy]

        signals = self.inputs | dict(zip(system.outputs, driven(system.h, self._v), strict=True))
        rates = on_the_spheres(system, driven(system.f, noise.on_states if noise else ()))
        needed = [needed, [*system.initial.values()], system.signals, noise and noise.joint, list(self.stand_ins)]
        is_white = noise is not None and not system.is_discrete and system.sampling is None
        white = dict(zip(system.outputs, self._v, strict=True)) if is_white else None
        shown = list(signals.values())
        others: dict[str, Any] = {
            "shown": shown,
            "needed": needed,
            "white_noise": white,
            "groups": driven(system._groups, ()),
        }
        return Feed(signals, self.held, system.states, rates, guards, **others)

    def resting(self, values: Point) -> Point:
        """The held signals without noise, and with the model's own values."""
        return dict.fromkeys(self.held, sp.S.Zero) | {stand_in: values[p] for p, stand_in in self.stand_ins.items()}

    def generator(self, number: int = 0) -> np.random.Generator:
        """Each batch of an ensemble has its own random numbers, whatever the order in which the batches are run."""
        return np.random.default_rng([self.stimulus.seed, number + 1])

    def rows(self, grid: TimeGrid, held: Array, generator: np.random.Generator) -> Array:
        """The held signals of each run at each step, with their noise. `held` has each run's row without it."""
        if grid.is_smooth:
            return held[:, None]
        rows, stimulus = np.repeat(held[:, None], grid.steps.size, axis=1), self.stimulus
        if grid.draw is not None:
            drawn = grid.draw(generator, len(held))
            rows[..., rows.shape[2] - drawn.shape[2] :] = drawn
        for slot, name in enumerate([u.name for u in self.system.inputs if u.name in stimulus.prbs]):
            rows[..., slot] = stimulus.prbs[name] * prbs(grid.steps.size, stimulus.seed + 1000 * slot)
        return rows

    def with_noise_drawn(self, grid: TimeGrid, joint: list[sp.Expr], values: Point) -> TimeGrid:
        """`joint` is the noise's covariance with the inputs filled in. An intensity is scaled to each step."""
        system, steps, kept, noise = self.system, grid.steps, grid.kept, self.noise
        assert noise is not None
        if symbols_in(joint) - {system.time, *values}:
            raise InputError("The noise depends on an input that is itself made during the run. Move that into G.")
        last = steps[-1] - steps[kept[-2] if kept.size > 1 else 0] or 1.0
        lengths = np.zeros(steps.size) if system.is_discrete else np.append(np.diff(steps), last)
        draw = noise.sampler(np.minimum(steps + lengths / 2, steps[-1]), joint, system.time, values)
        intensities = len(noise.symbols) - (len(system.outputs) if system.sampling else 0)
        is_intensity = np.arange(len(noise.symbols)) < intensities
        scale = 1.0 if system.is_discrete else np.where(is_intensity, 1 / np.sqrt(lengths)[:, None], 1.0)
        return dataclasses.replace(grid, draw=lambda generator, runs: draw(generator, runs) * scale)

    @property
    def has_white_noise(self) -> bool:
        """Whether noise acts in continuous time, and not at the readings alone."""
        system, noise = self.system, self.noise
        if noise is None or system.is_discrete:
            return False
        return system.sampling is None or any(noise.joint[: -len(system.outputs) or None, :])
