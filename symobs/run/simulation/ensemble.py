"""Many runs, of which only the statistics are kept."""

from __future__ import annotations

import math
import numbers
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from symobs.compile.arrays import Array
from symobs.compile.functions import NumericFunction
from symobs.core.note import Note
from symobs.core.observer import Observer, require_observer
from symobs.display import Plotted
from symobs.errors import InputError
from symobs.limits import DEFAULT_TIME_LIMIT, Deadline, TimeLimit
from symobs.model.coercion import select
from symobs.model.system import System
from symobs.model.validation import symbols_in
from symobs.model.values import dependents, known_values
from symobs.model.writer import text
from symobs.run.guards import notes_on
from symobs.run.result import deviations
from symobs.run.simulation.batches import Ensemble, Job
from symobs.run.simulation.stimulus import Stimulus
from symobs.run.time_grid import sample_times

_SAMPLES = 101
# An error below this share of the state may be rounding.
_RESOLUTION = 1e-11
# The chance that a filter which is right is said to disagree.
_FALSE_ALARM = 1e-3


@dataclass(frozen=True, eq=False, repr=False)
class MonteCarlo(Plotted):
    """The error x̂ − x of `observer` on `system` over `runs` runs, whose random numbers come from `seed`.

    `mean[:, k]` is its mean at the time `t[k]`, and `covariance[:, :, k]` its sample covariance. `notes` say what was
    chosen for the user.

    `predicted` is the mean P that a filter expects. `deviation` is the largest gap between the two, in standard
    deviations of the sampling error, and they agree if it is within `allowed_deviation`. Without a P these are None.
    """

    system: System
    observer: Observer
    runs: int
    seed: int
    t: Array
    mean: Array
    covariance: Array
    predicted: Array | None
    deviation: float | None
    allowed_deviation: float | None
    notes: tuple[str, ...]

    @property
    def agrees(self) -> bool | None:
        return (
            None
            if self.deviation is None or self.allowed_deviation is None
            else self.deviation <= self.allowed_deviation
        )

    def __repr__(self) -> str:
        return f"<MonteCarlo of {self.system.name}: {self}>"

    def __str__(self) -> str:
        if self.deviation is None:
            trace = self.covariance[:, :, -1].trace()
            return f"Over {self.runs} runs, the error's covariance ends with the trace {trace:.3g}."
        gap = (
            f"the largest gap is {self.deviation:.2g} standard deviations, "
            f"and chance allows {self.allowed_deviation:.2g}"
        )
        return f"The covariance over {self.runs} runs {'agrees' if self.agrees else 'does not agree'} with P(t): {gap}."


def monte_carlo(
    observer: Observer,
    runs: int = 1000,
    t_end: float = 10,
    times: Sequence[float] | Array | None = None,
    *,
    seed: int = 0,
    vary: Mapping[Any, Any] | None = None,
    noise: bool | str | None = None,
    noise_step: float | None = None,
    initial: Mapping[Any, Any] | None = None,
    signals: Mapping[Any, Any] | None = None,
    values: Mapping[Any, Any] | None = None,
    rtol: float = 1e-6,
    atol: float = 1e-10,
    workers: int | None = None,
    client: Any = None,
    time_limit: TimeLimit = DEFAULT_TIME_LIMIT,
) -> MonteCarlo:
    """Simulate with new noise each time, sampled at `times` or else at 101 even times. See `simulate` for the rest.

    A Kalman filter's first error is drawn from the covariance that it expects. Other observers start as usual.

    `vary` changes the plant from run to run, and not its observer. It maps a state (for its initial value) or a
    parameter to a pair (low, high), to a distribution of scipy.stats, or to an array with one value for each run.
    The runs are shared among `workers` threads, by default one for each core, or among the workers of a Dask `client`.
    The result for a seed is the same either way.
    """
    require_observer(observer)
    if not isinstance(runs, numbers.Integral) or runs < 2:
        raise InputError(f"A covariance needs at least 2 runs, not {runs!r}.")
    if workers is not None and not (isinstance(workers, numbers.Integral) and workers > 0):
        raise InputError(f"The number of workers is a whole number from 1 on, not {workers!r}.")
    if client is not None and not hasattr(client, "get_executor"):
        raise InputError(f"Expected a dask.distributed.Client, but got a {type(client).__name__}.")
    if noise is None:
        noise = not vary or bool(observer.plant.noise.keys() & {"Q", "R"})
    if not noise and not vary:
        raise InputError("Without noise all runs are the same. Vary a state or a parameter, or add the noise.")
    deadline, grid = Deadline.of(time_limit), sample_times(t_end, times, _SAMPLES)
    changes = {"values": values, "initial": initial, "signals": signals}
    driving = {"noise": noise, "seed": seed, "step": noise_step}
    Stimulus.of(observer.plant, noise, seed, noise_step)
    varied = _drawn(observer.plant, vary, int(runs), seed)
    job = Job(observer, changes, driving, (rtol, atol), grid, times is not None, int(runs), varied)
    ensemble = Ensemble(job, deadline)
    _require_assumptions(ensemble.simulator.plant, varied)
    sums = (
        ensemble.on_threads(workers or _cores(), deadline) if client is None else ensemble.on_cluster(client, deadline)
    )
    plant, t, spread = ensemble.simulator.plant, ensemble.grid.steps[ensemble.grid.kept], ensemble.spread
    mean, squares, reach, notes = sums.mean, sums.squares, sums.reach, [*ensemble.simulator.notes, *ensemble.grid.notes]
    notes += notes_on(sums.remarks)
    predicted = None if sums.predicted is None or not noise else sums.predicted / runs
    if spread is not None:
        notes = [note for note in notes if not (isinstance(note, Note) and note.code == "first-estimate")]
        notes.append("In each run, the first estimate is the state plus a draw from the filter's first covariance.")
    moments = squares / runs + mean[:, None] * mean
    gap = (None, None) if predicted is None else _largest_gap(moments, predicted, runs, _RESOLUTION * reach)
    if (
        predicted is not None
        and (lost := (deviations(predicted) < _RESOLUTION * reach).any(axis=0) & (reach > 1e4)).any()
    ):
        notes.append(
            f"From t = {t[lost][0]:g} the state is so large that floats lose the error, so it is not compared."
        )
    return MonteCarlo(
        plant, observer, int(runs), int(seed), t, mean, squares / (runs - 1), predicted, *gap, tuple(notes)
    )


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _drawn(plant: System, vary: Mapping[Any, Any] | None, runs: int, seed: int) -> dict[str, Array]:
    if vary is not None and not isinstance(vary, Mapping):
        raise InputError(f"Give vary as a dictionary from names to ranges, not {vary!r}.")
    found, known = {}, (*plant.states, *plant.parameters)
    for key, spread in (vary or {}).items():
        symbol = select(key, known, "state or parameter")
        generator = np.random.default_rng([seed, 0, 1 + known.index(symbol)])
        if symbol in symbols_in([plant.sample_time, plant.sampling and [plant.sampling.times, plant.sampling.frame]]):
            raise InputError(f"{symbol} sets the sampling times, which all runs share. Vary something else.")
        try:
            if hasattr(spread, "rvs"):
                spread = spread.rvs(size=runs, random_state=generator)
            elif len(spread) == 2 and (runs != 2 or isinstance(spread, tuple)):
                spread = generator.uniform(float(spread[0]), float(spread[1]), runs)
            found[symbol.name] = values = np.array(spread, dtype=float)
        except (TypeError, ValueError, OverflowError):
            values = np.empty(0)
        if values.shape != (runs,) or not np.isfinite(values).all():
            raise InputError(
                f"{symbol} varies over a pair (low, high), a distribution of scipy.stats, or {runs} numbers."
            )
    return found


def _require_assumptions(plant: System, varied: Mapping[str, Array]) -> None:
    """Each run's parameters must meet the assumptions, since those may have simplified the equations."""
    moving = [p for p in plant.parameters if p.name in varied]
    formulas = {p: p for p in moving} | dependents(plant, {p: p for p in moving})
    for relation in plant.assumptions:
        if relation.has(*formulas) and relation.free_symbols <= {*known_values(plant)}:
            gap = NumericFunction(
                [(relation.lhs - relation.rhs).xreplace(formulas)], plant.time, moving, known_values(plant)
            )
            values = np.array([varied[p.name] for p in moving])
            gaps = gap(np.zeros(values.shape[1]), values)[0]
            is_met = {">": gaps > 0, ">=": gaps >= 0, "<": gaps < 0, "<=": gaps <= 0}.get(relation.rel_op, gaps != 0)
            if not is_met.all():
                raise InputError(f"Run {is_met.argmin() + 1} breaks the assumption {text(relation)}. Vary it less.")


def _largest_gap(moments: Array, predicted: Array, runs: int, resolution: Array) -> tuple[float, float]:
    """Each error, and each sum and difference of two, has a mean square that is χ² if P is right.

    Those that P says are next to nothing are compared with the least that a run can resolve.
    """
    size = len(moments)
    spreads = deviations(predicted)
    scales = np.maximum(spreads, 1e-6 * spreads.max(axis=1, keepdims=True) + resolution + 1e-150)
    rows, columns = np.triu_indices(size, 1)

    def variances(matrices: Array) -> Array:
        scaled = matrices / scales / scales[:, None]
        own = np.einsum("iik->ik", scaled)
        return np.vstack([own, *(own[rows] + own[columns] + sign * 2 * scaled[rows, columns] for sign in (1, -1))])

    found, expected = variances(moments), variances(predicted)
    is_resolved = expected > 1e-3
    statistics = runs * found[is_resolved] / expected[is_resolved]
    tails = np.minimum(scipy.special.chdtr(runs, statistics), scipy.special.chdtrc(runs, statistics))
    gaps = -scipy.special.ndtri(np.maximum(tails, 1e-300))
    allowed = -scipy.special.ndtri(_FALSE_ALARM / (2 * max(1, gaps.size)))
    is_wild = not np.isfinite(found).all() or (found[~is_resolved] > 0.1).any()
    return (math.inf if is_wild else float(gaps.max(initial=0))), float(allowed)
