"""The plant's own run, from its initial state and with its signals. It shows the states' sizes and pace."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator, Sequence

import numpy as np
import sympy as sp

from symobs.algebra.domain import matrix_at, positive_side
from symobs.algebra.jacobian import jacobian
from symobs.compile.arrays import Array
from symobs.compile.functions import NumericFunction
from symobs.errors import InputError
from symobs.limits import Deadline, progress
from symobs.model.system import System
from symobs.model.values import known_values
from symobs.run.duration import TIME_CONSTANTS_SHOWN, cycle_time, nonzero_modes
from symobs.run.simulation.simulate import simulate
from symobs.run.start import starting_point
from symobs.synthesis.poles import signal_speed
from symobs.threads import cached_property

# Each span of the run, as a multiple of the usual one.
SPANS = (25.0, 5.0, 1.0, 0.25)
_SAMPLES, _MOST_DISCRETE_STEPS, _MOST_STEPS = 800, 20_000, 5e6
# A mode that is this much slower than the fastest counts as an integrator.
_SLOWEST_SHARE = 1e-5


def usual_rate(plant: System, follows_signals: bool = False) -> float:
    """A decay rate on the plant's own time scale, from its modes at the start, as a round number.

    A plant of integrators has no modes. Its rate follows from how fast its states move, or else it is 1. An
    observer that `follows_signals` learns an integrator's state at the pace of those, if that is faster.
    """
    point, period = starting_point(plant), cycle_time(plant) or math.nan
    tangent, drift = matrix_at(jacobian(plant.f, plant.states), point), matrix_at(sp.Matrix(plant.f), point)[:, 0]
    state = matrix_at(sp.Matrix(plant.states), point)[:, 0]
    if plant.is_discrete:
        period = period if period > 0 else 1.0
        tangent, drift = (tangent - np.eye(len(state))) / period, (drift - state) / period
    modes = nonzero_modes(tangent)
    modes = modes[np.abs(modes) > _SLOWEST_SHARE * np.abs(modes).max(initial=0)]
    # An estimate should settle faster than a mode that decays by itself.
    speeds = np.abs(modes) + np.abs(modes.real)
    with np.errstate(all="ignore"):
        motion = 4 * np.nan_to_num(np.abs(drift / state), posinf=0).max()
    rate = math.sqrt(speeds.min() * np.exp(np.log(speeds).mean())) if modes.size else motion or 1.0
    if follows_signals and modes.size < len(state):
        rate = max(rate, signal_speed(plant) / (period if plant.is_discrete else 1) / 2)
    return next(round_rates(min(rate, 0.5 / period) if period > 0 else rate))


def round_rates(highest: float) -> Iterator[float]:
    """The numbers …, 5, 2, 1, 0.5, … from the one at or just above `highest` down."""
    decade = math.floor(math.log10(highest)) + 1
    while True:
        yield from (rate for digit in (5, 2, 1) if (rate := float(f"{digit}e{decade}")) <= 1.25 * highest)
        decade -= 1


class OwnRun:
    """The plant alone, without noise, for as long as it keeps its assumptions. It is simulated when first needed.

    `rate` is the plant's usual rate, and `usual` the length of a run that shows an observer of that rate at work.
    """

    def __init__(self, plant: System, deadline: Deadline, follows_signals: bool = False) -> None:
        self._plant, self._deadline, self.rate = plant, deadline, usual_rate(plant, follows_signals)
        usual = TIME_CONSTANTS_SHOWN / self.rate
        # It lasts as long as `simulate` does by default, unless the plant is far faster than that.
        self.usual = usual if usual < 1 else max(usual, 10.0)
        self.failure = ""

    @cached_property
    def _table(self) -> Array:
        """A row for the time, each state and each input. It has no columns if the plant cannot be run."""
        plant = dataclasses.replace(self._plant, sampling=None)
        progress("running the plant")
        try:
            run = simulate(plant, times=self._times(), rtol=1e-6, time_limit=self._deadline.with_steps(_MOST_STEPS))
        except InputError as error:
            self.failure = str(error)
            return np.empty((1 + len(plant.states) + len(plant.inputs), 0))
        table = np.vstack([run.t, run.x, run.u])
        gaps = [gap for item in plant.assumptions if (gap := positive_side(item)) is not None]
        is_broken = (self._evaluated(gaps, table) < 0).any(axis=0) | ~np.isfinite(table).all(axis=0)
        end = int(is_broken.argmax()) if is_broken.any() else run.t.size
        # The last stretch before a blow-up or a singularity says nothing about the plant's usual sizes.
        if run.status in ("blow-up", "singular", "stalled") and end == run.t.size:
            end = int(np.searchsorted(run.t, 0.8 * run.t[-1]))
        return table[:, : max(end, 1)]

    def _times(self) -> Array:
        if self._plant.is_discrete and (period := cycle_time(self._plant) or 0) > 0:
            steps = min(_MOST_DISCRETE_STEPS, max(200, round(SPANS[0] * self.usual / period)))
            return np.arange(steps, dtype=float) * period
        return np.unique(np.concatenate([np.linspace(0, span * self.usual, _SAMPLES + 1) for span in SPANS]))

    def _evaluated(self, expressions: Sequence[sp.Expr], table: Array) -> Array:
        plant = self._plant
        function = NumericFunction(expressions, plant.time, [*plant.states, *plant.inputs], known_values(plant))
        return function(table[0], table[1:])

    def times(self, until: float = math.inf) -> Array:
        return self._table[0, self._table[0] <= until]

    def values(self, expressions: Sequence[sp.Expr], until: float = math.inf) -> Array:
        """A row for each expression in the states, the inputs and the time, with a column for each of the `times`."""
        return self._evaluated(expressions, self._table[:, : self.times(until).size])

    def sizes(self, expressions: Sequence[sp.Expr]) -> Array:
        """How far each moves over the usual span, or a part of its size if that is more, or else 1."""
        values = np.nan_to_num(self.values(expressions, self.usual), posinf=0, neginf=0)
        if not values.size:
            return np.ones(len(expressions))
        sizes = np.maximum(np.ptp(values, axis=1), 0.2 * np.abs(values).max(axis=1))
        return np.where(sizes > 1e-30, sizes, 1.0)
