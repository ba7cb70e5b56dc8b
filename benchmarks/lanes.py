"""An ensemble on one core: `monte_carlo` beside heyoka's batch mode, at equal achieved error.

python benchmarks/lanes.py

Each run has its own initial state. Both give the mean and the covariance of the observer's error at 101 times. heyoka
gets its better batch size, and its statistics come from numpy. Each gets the loosest tolerance, in half decades, at
which those are within the target. Each time is the least of several.
"""

from __future__ import annotations

import statistics
from collections.abc import Callable
from typing import Any

import heyoka
import numpy as np
import sympy as sp
from simulation import PROBLEMS, Equations, for_heyoka, milliseconds

import symobs

RUNS, TARGET, AT_ONCE = 4096, 1e-7, 256
TOLERANCES = [10 ** (-k / 2) for k in range(8, 28)]
ENDS = {"pendulum": 10, "Rössler": 10, "flexible joint": 5, "Lorenz, with Riccati": 2}


def by_symobs(observer: Any, times: Any, firsts: Any, tolerance: float) -> Callable[[], Any]:
    def run() -> Any:
        options = {"vary": {observer.plant.states[0].name: firsts}, "noise": False, "workers": 1}
        found = symobs.monte_carlo(observer, RUNS, times=times, rtol=tolerance, atol=tolerance, **options)
        return found.mean, found.covariance

    return run


def by_heyoka(observer: Any, times: Any, firsts: Any, tolerance: float, lanes: int) -> Callable[[], Any]:
    plant, equations, size = observer.plant, Equations.of(observer), len(observer.plant.states)
    starts, grid = np.tile(equations.start[:, None], lanes), np.tile(times[:, None], lanes)
    integrator = heyoka.taylor_adaptive_batch(for_heyoka(equations, equations.value), starts, tol=tolerance)
    readings = dict(zip(plant.outputs, plant.h, strict=True))
    errors = [
        (own.xreplace(readings) - x).subs(plant.values)
        for own, x in zip(observer.dynamics.h, plant.states, strict=True)
    ]
    errors_at = sp.lambdify([equations.states], [error.evalf(17) for error in errors], "numpy", cse=True)

    def run() -> Any:
        states, total, squares = np.empty((times.size, len(starts), AT_ONCE)), 0, 0
        for part in firsts.reshape(-1, AT_ONCE // lanes, lanes):
            for k, own in enumerate(part):
                starts[0] = own
                integrator.set_time(0.0)
                integrator.state[:] = starts
                states[:, :, k * lanes : (k + 1) * lanes] = integrator.propagate_grid(grid)[-1]
            found = np.stack(errors_at(states.transpose(1, 0, 2)), axis=1)
            total, squares = total + found.sum(axis=2), squares + found @ found.transpose(0, 2, 1)
        mean = (total / RUNS).reshape(-1, size).T
        return mean, (squares.T - RUNS * mean[:, None] * mean) / (RUNS - 1)

    return run


def calibrated(solver: Callable[[float], Callable[[], Any]], truth: Any) -> Callable[[], Any]:
    for tolerance in TOLERANCES:
        pairs = zip((run := solver(tolerance))(), truth, strict=True)
        if all(np.abs(found - right).max() <= TARGET * np.abs(right).max() for found, right in pairs):
            break
    return run


def compared(observer: Any, times: Any) -> tuple[float, float]:
    """The microseconds of one run, ours and heyoka's."""
    firsts = symobs.simulate(observer, times=[0]).x[0, 0] + np.random.default_rng(0).uniform(-0.3, 0.3, RUNS)
    truth = by_heyoka(observer, times, firsts, 1e-15, 4)()
    runs = {"ours": calibrated(lambda tolerance: by_symobs(observer, times, firsts, tolerance), truth)}
    for lanes in (4, 8):
        runs[f"{lanes}"] = calibrated(
            lambda tolerance, n=lanes: by_heyoka(observer, times, firsts, tolerance, n), truth
        )
    ours, *others = (1e3 * taken / RUNS for taken in milliseconds(runs).values())
    return ours, min(others)


def main() -> None:
    print("| problem | symobs, µs a run | heyoka, µs a run | ratio |\n| --- | --- | --- | --- |")
    ratios = []
    for name, end in ENDS.items():
        ours, theirs = compared(PROBLEMS[name][0](), np.linspace(0, end, 101))
        ratios.append(theirs / ours)
        print(f"| {name} | {ours:.1f} | {theirs:.1f} | {theirs / ours:.2f} |", flush=True)
    print(f"\nheyoka's time over ours, as a geometric mean: {statistics.geometric_mean(ratios):.2f}")


if __name__ == "__main__":
    main()
