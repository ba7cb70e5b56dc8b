"""`fit` beside SciPy's least_squares around solve_ivp, on the cascaded tanks of Schoukens and Noël (2017).

python benchmarks/fitting.py FOLDER

FOLDER has logs/tanks.csv and logs/tanks.sys. Each call starts from a new guess. Times are CPU times.
"""

from __future__ import annotations

import statistics
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares

import symobs

SPACING, GUESS, REPEATS = 4.0, np.array([0.05, 0.05, 0.05, 0.04]), 3


def rates(_: float, x: Any, k: Any, inflow: float) -> list[float]:
    upper, lower = max(x[0], 0) ** 0.5, max(x[1], 0) ** 0.5
    return [-k[0] * upper + k[3] * inflow, k[1] * upper - k[2] * lower]


def by_symobs(system: Any, u: Any, y: Any, guess: Any) -> tuple[float, float]:
    start, unknown = time.process_time(), {f"k{i}": float(value) for i, value in enumerate(guess, start=1)}
    found = symobs.fit(system, {"u": u, "y": y}, unknown, every=SPACING, hold=True, time_limit=None)
    return time.process_time() - start, found.rms


def by_scipy(u: Any, y: Any, guess: Any) -> tuple[float, float]:
    """As a notebook has it. With longer steps the integrator passes over the input's changes, and the fit stalls."""
    t = SPACING * np.arange(u.size)

    def residuals(values: Any) -> Any:
        def driven(now: float, x: Any) -> list[float]:
            return rates(now, x, values[:4], u[int(now // SPACING)])

        return solve_ivp(driven, (0, t[-1]), values[4:], t_eval=t, max_step=SPACING).y[1] - y

    start = time.process_time()
    found = least_squares(residuals, [*guess, 5, 5], bounds=(0, np.inf), x_scale="jac")
    return time.process_time() - start, float(np.sqrt(np.mean(found.fun**2)))


def main(folder: Path) -> None:
    system = symobs.load(folder / "logs" / "tanks.sys")
    table = np.genfromtxt(folder / "logs" / "tanks.csv", delimiter=",", names=True)
    u, y = table["uEst"], table["yEst"]
    guesses = GUESS * np.random.default_rng(0).uniform(0.8, 1.25, (REPEATS, 4)).round(2)
    first = by_symobs(system, u, y, GUESS)
    ours, theirs = (
        [by_symobs(system, u, y, guess) for guess in guesses],
        [by_scipy(u, y, guess) for guess in guesses],
    )
    later, rival = (statistics.median(seconds for seconds, _ in runs) for runs in (ours, theirs))
    print("| fit | s | times faster | worst RMS |")
    print(f"| SciPy | {rival:.2f} | 1 | {max(rms for _, rms in theirs):.4f} |")
    print(f"| symobs, the first call | {first[0]:.2f} | {rival / first[0]:.0f} | {first[1]:.4f} |")
    print(f"| symobs, later calls | {later:.2f} | {rival / later:.0f} | {max(rms for _, rms in ours):.4f} |")

    print("| rows | s |")
    generator = np.random.default_rng(1)
    for copies in (10, 100):
        long = np.tile(u, copies)
        levels, readings = np.array([5.0, 5.0]), generator.normal(0, 0.02, long.size)
        for row, inflow in enumerate(long):
            readings[row] += levels[1]
            levels = solve_ivp(rates, (0, SPACING), levels, args=(GUESS, inflow)).y[:, -1]
        print(f"| {long.size} | {by_symobs(system, long, readings, guesses[0])[0]:.2f} |")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
