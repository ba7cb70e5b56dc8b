"""The runs of an ensemble in batches, on threads or on a Dask cluster.

The batches, their random numbers and the order in which they are added up follow from the request alone. So the result
does not depend on who works them out.
"""

from __future__ import annotations

import dataclasses
import functools
import math
import threading
import uuid
from collections.abc import Mapping
from concurrent import futures
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy as sp

from symobs.analysis.riccati.periodic import square_roots
from symobs.compile.arrays import Array
from symobs.compile.functions import NumericFunction
from symobs.core.observer import Observer
from symobs.errors import UndecidedError
from symobs.limits import Deadline, one_thread, progress
from symobs.run.angles import errors_of
from symobs.run.simulation.preparation import prepared
from symobs.solvers.events import Remark
from symobs.solvers.problem import Trajectory

# Steps times states in a batch: enough that Python's share is small, and few enough for Ctrl-C and the cache.
_WORK_IN_A_BATCH, _MOST_IN_A_BATCH = 400_000, 256
_MOST_TASKS, _PAUSE = 64, 0.1


@dataclass(frozen=True, eq=False)
class Job:
    """All that a worker needs. `varied` has a value for each run, by the name of a state or a parameter."""

    observer: Observer
    changes: Mapping[str, Any]
    driving: Mapping[str, Any]
    tolerances: tuple[float, float]
    grid: Array
    is_chosen: bool
    runs: int
    varied: Mapping[str, Array]
    token: str = dataclasses.field(default_factory=lambda: uuid.uuid4().hex)

    def __hash__(self) -> int:
        return hash(self.token)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Job) and self.token == other.token


@dataclass(frozen=True)
class Sums:
    """The `mean` of the errors of `count` runs and their summed `squares` about it, with time as the last axis.

    `reach` is the largest state, and `predicted` the sum of P.
    """

    count: int
    mean: Array
    squares: Array
    reach: Array
    predicted: Array | None
    remarks: tuple[Remark, ...]

    def __add__(self, other: Sums) -> Sums:
        count, gap = self.count + other.count, other.mean - self.mean
        squares = self.squares + other.squares + gap[:, None] * gap * (self.count * other.count / count)
        predicted = None if self.predicted is None or other.predicted is None else self.predicted + other.predicted
        mean, remarks = self.mean + gap * (other.count / count), tuple(dict.fromkeys(self.remarks + other.remarks))
        return Sums(count, mean, squares, np.maximum(self.reach, other.reach), predicted, remarks)


class Ensemble:
    def __init__(self, job: Job, deadline: Deadline) -> None:
        plant = job.observer.plant
        parameters = tuple(p.name for p in plant.parameters if p.name in job.varied)
        self._job, self._stop = job, threading.Event()
        self.simulator = simulator = prepared(
            job.observer, job.changes, job.driving, *job.tolerances, deadline, parameters
        )
        self.grid = simulator.time_grid(job.grid, job.is_chosen, deadline, self._extremes())
        starts = [item.xreplace({plant.time: sp.S.Zero}) for item in job.observer.start]
        self._own_start = NumericFunction(starts, plant.time, plant.states, simulator.values)
        prior = simulator.driver.prior_of_states
        self.spread = None if prior is None or simulator.seed is None else square_roots(prior)
        work = max(self.grid.steps.size, 300) * (
            len(simulator.driver.states) + (len(plant.states) ** 2 if job.observer.recursion else 0)
        )
        self._size = max(1, min(_WORK_IN_A_BATCH // work, _MOST_IN_A_BATCH, math.ceil(job.runs / 16)))
        batches = range(math.ceil(job.runs / self._size))
        self.tasks = [part.tolist() for part in np.array_split(np.array(batches), min(_MOST_TASKS, len(batches)))]

    def _extremes(self) -> list[tuple[Array, Array]]:
        """The runs with the least and the greatest of each value."""
        varied = self._job.varied
        runs = sorted({int(place) for values in varied.values() for place in (values.argmin(), values.argmax())})
        return list(
            zip(*self.simulator.variants({name: row[runs] for name, row in varied.items()}, len(runs)), strict=True)
        )

    def on_threads(self, workers: int, deadline: Deadline) -> Sums:
        """Native code and numpy let go of Python's lock. The first batch comes alone, and has the code compiled."""
        with one_thread(), futures.ThreadPoolExecutor(workers) as pool:
            try:
                first = self._batch(0, deadline)
                tasks = [part for part in (self.tasks[0][1:], *self.tasks[1:]) if part]
                return self._total(first, [pool.submit(self.task, part, deadline) for part in tasks], deadline)
            finally:
                self._stop.set()
                pool.shutdown(cancel_futures=True)

    def on_cluster(self, client: Any, deadline: Deadline) -> Sums:
        pool, seconds = client.get_executor(pure=False), max(deadline.remaining, 1e-3)
        (job,) = client.scatter([self._job], hash=False)
        tasks = [part for part in ([0], self.tasks[0][1:], *self.tasks[1:]) if part]
        pending = [pool.submit(_elsewhere, job, part, seconds) for part in tasks]
        try:
            return self._total(None, pending, deadline)
        finally:
            for future in pending:
                future.cancel()

    def _total(self, total: Sums | None, pending: list[futures.Future[Sums]], deadline: Deadline) -> Sums:
        while pending:
            task = f"simulating run {total.count + 1 if total else 1} of {self._job.runs}"
            progress(task)
            while not futures.wait(pending[:1], _PAUSE).done:
                if deadline.remaining <= 0:
                    raise deadline.error(task)
            found = pending.pop(0).result()
            total = found if total is None else total + found
        assert total is not None
        return total

    def task(self, batches: list[int], deadline: Deadline) -> Sums:
        return functools.reduce(Sums.__add__, (self._batch(number, deadline) for number in batches))

    def _batch(self, number: int, deadline: Deadline) -> Sums:
        simulator, size, first = self.simulator, len(self.simulator.plant.states), number * self._size
        runs, generator = slice(first, min(first + self._size, self._job.runs)), simulator.source.generator(number)
        count = runs.stop - first
        starts, held = simulator.variants({name: row[runs] for name, row in self._job.varied.items()}, count)
        rows = simulator.source.rows(self.grid, held, generator)
        if self.spread is not None:
            guesses = starts[:, :size].T + self.spread @ generator.standard_normal((size, count))
            starts[:, size : size + len(self._job.observer.start)] = self._own_start(np.zeros(count), guesses).T
        with np.errstate(all="ignore"):
            path, held = self._paths(first, rows, starts, deadline)
            found, x = simulator.read(path, held), path.states[:size]
            errors = errors_of(simulator.plant, np.asarray(found.estimate), x).transpose(1, 0, 2)
            mean = errors.mean(axis=2)
            errors -= mean[..., None]
            squares = np.einsum("kir,kjr->ijk", errors, errors) if size < 4 else (errors @ errors.swapaxes(1, 2)).T
        # A filter that forgets keeps its P larger than its error's covariance, so the two are not compared.
        is_inflated = (recursion := self._job.observer.recursion) is not None and recursion.forgetting
        predicted = None if found.covariance is None or is_inflated else found.covariance.sum(axis=3)
        reach = np.maximum(x.max(axis=(0, 2)), -x.min(axis=(0, 2)))
        return Sums(count, mean.T, squares, reach, predicted, path.remarks)

    def _paths(self, first: int, rows: Array, starts: Array, deadline: Deadline) -> tuple[Trajectory, Array]:
        """The runs and their held signals, with the runs as the last axis. Those that a batch leaves go alone."""
        simulator, limit = self.simulator, _Stoppable(deadline, self._stop)
        if simulator.holds_inputs or limit.remaining <= 0:
            runs = [self._alone(first + k, rows[k], start, limit) for k, start in enumerate(starts)]
            alone, signals = zip(*runs, strict=True)
            t, states = (np.stack(tables, -1) for tables in zip(*((run.t, run.states) for run in alone), strict=True))
            path, held = Trajectory(t, states, "completed"), np.stack(signals, -1)
        else:
            path, held, finished = simulator.paths(self.grid, rows, starts, deadline)
            left = np.flatnonzero(~finished).tolist()
            alone = tuple(self._alone(first + k, rows[k], starts[k], limit)[0] for k in left)
            for k, run in zip(left, alone, strict=True):
                path.states[..., k] = run.states
        return path._replace(remarks=tuple(r for run in alone for r in run.remarks if r.code == "unresolved")), held

    def _alone(self, number: int, rows: Array, start: Array, deadline: Deadline) -> tuple[Trajectory, Array]:
        path, held = self.simulator.path(self.grid, deadline, rows, start)
        if path.status == "time-limit":
            raise deadline.error(f"simulating run {number + 1} of {self._job.runs}")
        if path.status != "completed":
            values = "".join(f", with {name} = {row[number]:.6g}" for name, row in self._job.varied.items())
            cause = self.simulator.message(path, held)
            raise UndecidedError(f"Run {number + 1} ended early{values}, so there are no statistics. {cause}")
        return path, held


class _Stoppable(Deadline):
    """A deadline that also ends when the caller has left, as after Ctrl-C."""

    def __init__(self, deadline: Deadline, stop: threading.Event) -> None:
        self.__dict__, self._stop = dict(deadline.__dict__), stop

    @property
    def remaining(self) -> float:
        return 0.0 if self._stop.is_set() else super().remaining


@functools.lru_cache(maxsize=2)
def _on_this_worker(job: Job, seconds: float) -> Ensemble:
    return Ensemble(job, Deadline(seconds))


def _elsewhere(job: Job, batches: list[int], seconds: float) -> Sums:
    return _on_this_worker(job, seconds).task(batches, Deadline(seconds))
