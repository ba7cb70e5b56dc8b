"""The result of a simulation, or of an observer over a log."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from symobs.algebra.domain import value_at
from symobs.compile.arrays import Array
from symobs.core.observer import Observer
from symobs.display import Plotted
from symobs.errors import InputError
from symobs.model.system import System
from symobs.model.validation import resolved_values
from symobs.run.angles import errors_of
from symobs.run.innovations import log_likelihood
from symobs.solvers.problem import Status


@dataclass(frozen=True, eq=False, repr=False)
class Run(Plotted):
    """The run of `observer` on `system`: a simulation, or a log where it `is_measured`.

    `x` is the plant's state, `u` its inputs, `y` its outputs, `estimate` the observer's estimate of x, and
    `observer_state` the observer's own state. Each has one row for each signal, and one column for each time in `t`.
    The last two are None without an observer.

    `status` is "completed", or the cause of an early end: "blow-up", "singular", "stalled" or "time-limit". Then the
    last column is the moment of the end. `message` says the same in words, and `notes` say what was chosen for the
    user.

    `covariance[:, :, k]` is what a Kalman filter expects of its error at `t[k]`. `seed` is None without noise.
    `parameters` are the estimates of those that an adaptive observer learns.

    `error_bound` is the factor c(t) in |e(t)| ≤ c(t) |e(0)|, for the model without noise. It is NaN once the proof has
    lapsed, and None for a method that gives no such bound.

    A filter has the `innovation`, each reading less its prediction, and the `innovation_covariance` that it expects of
    that. The innovation is NaN where nothing was read. With a gate, `skipped` marks the readings that it left out. In a
    run that `is_smoothed`, each estimate and its covariance rest on the later readings too.
    """

    system: System
    observer: Observer | None
    t: Array
    x: Array
    u: Array
    y: Array
    estimate: Array | None
    observer_state: Array | None
    status: Status
    message: str
    notes: tuple[str, ...]
    covariance: Array | None = None
    seed: int | None = None
    parameters: Mapping[str, Array] = field(default_factory=dict)
    is_measured: bool = False
    error_bound: Array | None = None
    innovation: Array | None = None
    innovation_covariance: Array | None = None
    skipped: Any = None
    is_smoothed: bool = False

    @property
    def error(self) -> Array | None:
        """`estimate` − `x`, the short way round for an angle."""
        return None if self.estimate is None else errors_of(self.system, self.estimate, self.x)

    @cached_property
    def log_likelihood(self) -> float | None:
        """The sum of −(νᵀ S⁻¹ ν + log det 2πS)/2 over the run's times, for the readings that a filter has used."""
        if self.innovation is None or self.innovation_covariance is None:
            return None
        used = self.innovation if self.skipped is None else np.where(self.skipped, np.nan, self.innovation)
        return log_likelihood(used, self.innovation_covariance)

    def __repr__(self) -> str:
        return f"<Run of {self.system.name}: {self.message}>"


def require_run(run: object) -> Run:
    if not isinstance(run, Run):
        raise InputError(f"Expected a Run, but got a {type(run).__name__}. Make one with symobs.simulate.")
    return run


def true_parameters(run: Run) -> dict[str, float]:
    """The simulated plant's values of the parameters that the observer learns."""
    if run.is_measured or run.observer is None:
        return {}
    values = resolved_values(run.system)
    return {name: value_at(true, values) for name, true in zip(run.parameters, run.observer._learned(), strict=True)}


def deviations(covariances: Array) -> Array:
    """The standard deviations, one row for each state, from covariances that have time as their last axis."""
    return np.sqrt(np.maximum(np.einsum("iik->ik", covariances), 0))
