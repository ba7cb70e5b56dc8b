"""Several observers on the same plant, from the same start and under the same noise."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from symobs.compile.arrays import Array
from symobs.core.observer import Observer, require_observer
from symobs.display import Plotted
from symobs.errors import InputError
from symobs.limits import DEFAULT_TIME_LIMIT, Deadline, TimeLimit
from symobs.model.coercion import decimal
from symobs.model.system import FrozenMapping
from symobs.run.result import Run
from symobs.run.simulation.preparation import prepared
from symobs.run.start import default_estimate
from symobs.run.time_grid import sample_times

_SETTLED = 0.02


class Runs(FrozenMapping[str, Run], Plotted):
    """Each observer's run, by its name. `figures` compares them in the `size` states that all of them estimate."""

    @property
    def size(self) -> int:
        return min(len(run.x) for run in self.values())

    @property
    def figures(self) -> dict[str, dict[str, float]]:
        """For each observer, four figures of its largest error: the `peak`, the `rms` over the second half, the `final`
        value, and the `settling_time` from which it stays below 2 % of the largest first error, or NaN."""
        errors = {name: self.errors(name).max(axis=0) for name in self}
        bound, found = _SETTLED * max(error[0] for error in errors.values()), {}
        for name, error in errors.items():
            run, outside = self[name], np.flatnonzero(~(error <= bound))
            last = outside[-1] + 1 if outside.size else 0
            with np.errstate(all="ignore"):
                rms = np.sqrt(np.mean(error[error.size // 2 :] ** 2))
            settling = run.t[last] if last < error.size and run.status == "completed" else np.nan
            values = {"peak": error.max(), "settling_time": settling, "rms": rms, "final": error[-1]}
            found[name] = {key: float(value) for key, value in values.items()}
        return found

    def label(self, name: str) -> str:
        """The name, with the method that "auto" chose."""
        observer = self[name].observer
        return f"auto ({observer.method})" if name == "auto" and observer else name

    def errors(self, name: str) -> Array:
        with np.errstate(all="ignore"):
            return np.abs(np.asarray(self[name].error))[: self.size]


def simulate_together(
    observers: Sequence[Observer] | Mapping[str, Observer],
    t_end: float = 10,
    times: Sequence[float] | Array | None = None,
    rtol: float = 1e-8,
    atol: float = 1e-10,
    *,
    initial: Mapping[Any, Any] | None = None,
    estimate: Mapping[Any, Any] | None = None,
    signals: Mapping[Any, Any] | None = None,
    values: Mapping[Any, Any] | None = None,
    noise: bool | str | None = None,
    seed: int | None = None,
    noise_step: float | None = None,
    time_limit: TimeLimit = DEFAULT_TIME_LIMIT,
) -> Runs:
    """`simulate` for each observer, with the same initial state, first estimate and noise.

    A list is named by method.
    """
    deadline, grid, named = Deadline.of(time_limit), sample_times(t_end, times), _named(observers)
    changes = {"values": values, "initial": initial, "estimate": estimate, "signals": signals}
    driving = {"noise": noise, "seed": seed, "step": noise_step}
    # The observer with the most conditions picks a start that suits the others too.
    leader = max(named.values(), key=lambda observer: len(observer.region))
    lead = prepared(leader, changes, driving, rtol, atol, deadline)
    shared = leader.plant.states[: min(len(observer.plant.states) for observer in named.values())]
    guess = default_estimate(dataclasses.replace(leader, plant=lead.plant)) or {}
    # A design that needs a nearer first estimate has put one into its plant.
    for observer in named.values():
        guess |= {x: value for x, value in observer.plant.estimate.items() if value.is_number}
    changes["initial"] = {
        **(initial or {}),
        **{x.name: decimal(float(v)) for x, v in zip(shared, lead.problem.start, strict=False)},
    }
    changes["estimate"] = {**{x.name: guess[x] for x in shared if x in guess}, **(estimate or {})}
    simulators = {name: prepared(observer, changes, driving, rtol, atol, deadline) for name, observer in named.items()}
    grids = [simulator.time_grid(grid, times is not None, deadline) for simulator in simulators.values()]
    finest = max(grids, key=lambda found: found.steps.size)
    return Runs(
        {name: simulator.run(finest, *simulator.path(finest, deadline)) for name, simulator in simulators.items()}
    )


def _named(observers: Sequence[Observer] | Mapping[str, Observer]) -> dict[str, Observer]:
    if isinstance(observers, Mapping):
        named = {str(name): require_observer(observer) for name, observer in observers.items()}
    elif isinstance(observers, Sequence):
        methods = [require_observer(observer).method for observer in observers]
        names = [m if methods.count(m) == 1 else f"{m} {place}" for place, m in enumerate(methods, start=1)]
        named = dict(zip(names, observers, strict=True))
    else:
        named = {}
    if not named:
        raise InputError("Give a list of observers, or a mapping from names to observers.")
    plants = [observer.plant for observer in named.values()]
    size = min(len(plant.states) for plant in plants)
    kinds = {(plant.states[:size], plant.inputs, plant.outputs, plant.sample_time, plant.sampling) for plant in plants}
    if len(kinds) > 1:
        raise InputError("These observers are not for the same plant. Design them from one model, sampled in one way.")
    return named
