"""The result of a simulation."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import sympy as sp

from symobs.algebra.domain import value_at
from symobs.compile.arrays import Array
from symobs.core.observer import Observer
from symobs.display import Plotted
from symobs.errors import InputError
from symobs.methods.adaptive.design import AdaptiveObserver
from symobs.model.system import System
from symobs.model.validation import resolved_values
from symobs.solvers.integration import Status


@dataclass(frozen=True, eq=False, repr=False)
class Run(Plotted):
    """A simulation. Each array has one row for each state or signal, and one column for each time in `t`.

    `estimate` and `observer_state` are None without an observer. `status` is "completed", or the cause of an
    early end: "blow-up", "singular", "stalled" or "time-limit". Then the last column is the moment of the end.
    `message` says the same in words, and `notes` say what was chosen for the user.

    `covariance[:, :, k]` is what a Kalman filter expects of its error at `t[k]`. `seed` is None without noise.
    `parameters` are the estimates of those that the observer does not know. A run that `is_measured` is over a log.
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

    def __repr__(self) -> str:
        return f"<Run of {self.system.name}: {self.message}>"


def require_run(run: object) -> Run:
    if not isinstance(run, Run):
        raise InputError(f"Expected a Run, but got a {type(run).__name__}. Make one with symobs.simulate.")
    return run


def true_parameters(run: Run) -> dict[str, float]:
    """The simulated plant's values of the parameters that the observer estimates."""
    observer, values = run.observer, resolved_values(run.system)
    formulas = [*observer.a, *observer.b] if isinstance(observer, AdaptiveObserver) else map(sp.Symbol, run.parameters)
    by_name = {symbol.name: value for symbol, value in values.items()}
    found = (value_at(f.xreplace({s: by_name.get(s.name, s) for s in f.free_symbols}), {}) for f in formulas)
    return {} if run.is_measured else dict(zip(run.parameters, found, strict=True))


def deviations(covariances: Array) -> Array:
    """One row a state, from covariances with time as their last axis."""
    return np.sqrt(np.maximum(np.einsum("iik->ik", covariances), 0))
