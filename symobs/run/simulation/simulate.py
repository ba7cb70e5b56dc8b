"""Simulating a plant, alone or together with its observer."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from symobs.compile.arrays import Array
from symobs.core.observer import Observer
from symobs.limits import DEFAULT_TIME_LIMIT, Deadline, TimeLimit
from symobs.model.system import System
from symobs.run.result import Run
from symobs.run.simulation.preparation import prepared
from symobs.run.time_grid import DEFAULT_SAMPLES, sample_times
from symobs.solvers.integration import integrate


def simulate(
    observer: Observer | System,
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
    colour: float | None = None,
    prbs: Any = None,
    time_limit: TimeLimit = DEFAULT_TIME_LIMIT,
) -> Run:
    """Run an observer together with its plant, or a system alone, from t = 0.

    The result is sampled at `times`, which then set the end; or else up to `t_end`, at 1001 even times or at each
    step of a discrete system. The mappings add to what the model says, and take numbers, sympy expressions or text
    such as "sin(t)". A run that cannot go on ends early and keeps what was computed: see `Run.status`.

    `noise=True`, or a `seed`, adds the model's Q, R and N; "process" or "measurement" adds one kind. In continuous
    time it is held over short steps, of at most `noise_step`, with the covariance that the intensity gives for them.
    In a discrete model, `colour=c` passes the measurement noise through 1/(z − c), and `prbs` adds a pseudo-random
    binary sequence to inputs: True for all, their names, or a mapping from names to amplitudes.
    """
    deadline, wanted = Deadline.of(time_limit), sample_times(t_end, times)
    changes = {"values": values, "initial": initial, "estimate": estimate, "signals": signals}
    given = {"noise": noise, "seed": seed, "step": noise_step, "colour": colour, "prbs": prbs}
    simulator = prepared(observer, changes, given, rtol, atol, deadline)
    grid = simulator.time_grid(wanted, times is not None, deadline)
    path, held = simulator.path(grid, deadline)
    if path.status != "completed" and path.t[-1] == 0:
        # New numbers have not been tried at the start, so this may raise the error that they deserve.
        prepared(observer, changes, given, rtol, atol, deadline, anew=True)
    ended_soon = path.status not in ("completed", "time-limit") and 0 < path.t[-1] < wanted[-1] / 10
    if ended_soon and times is None and grid.is_smooth:
        # It has few samples, so it is run again with as many as usual.
        finer = integrate(simulator.problem, np.linspace(0, path.t[-1], DEFAULT_SAMPLES)[:-1], deadline)
        if finer.status == "completed":
            t, states = np.append(finer.t, path.t[-1]), np.hstack([finer.states, path.states[:, -1:]])
            path = path._replace(t=t, states=states)
    return simulator.run(grid, path, held)
