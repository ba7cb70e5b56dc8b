"""A discrete Kalman filter and smoother over a long log: the time beside filterpy's and statsmodels', and its growth.

python benchmarks/estimation.py [--quick]

With --quick, filterpy runs over the first 50 000 samples, and its time is scaled to the million. Times are CPU times.
"""

from __future__ import annotations

import itertools
import statistics
import sys
import time
import tracemalloc
from typing import Any

import numpy as np
from filterpy.kalman import KalmanFilter
from statsmodels.tsa.statespace import kalman_smoother

import symobs

SAMPLES, QUICK, REPEATS = 1_000_000, 50_000, 3
# The share of the rows in which the sensors do not report. With any, the gain never settles.
CASES = {"settles": 0.0, "never settles": 0.2}
JOBS = {"filter": False, "smoother": True}

# A target in a plane, with its position measured.
MODEL = """
discrete
A = [1 0.1 0 0; 0 1 0 0; 0 0 1 0.1; 0 0 0 1]
C = [1 0 0 0; 0 0 1 0]
Q = diag(0.001, 0.01, 0.001, 0.01)
R = diag(0.25, 0.25)
P0 = 10*eye(4)
"""
A, C = np.kron(np.eye(2), [[1, 0.1], [0, 1]]), np.kron(np.eye(2), [[1.0, 0]])
Q, R, P0 = np.diag([0.001, 0.01, 0.001, 0.01]), 0.25 * np.eye(2), 10 * np.eye(4)


def measured(count: int, empty: float) -> dict[str, Any]:
    generator, t = np.random.default_rng(0), np.arange(count, dtype=float)
    y = 10 * np.array([np.sin(t / 200), np.cos(t / 300)]) + 0.5 * generator.normal(size=(2, count))
    y[:, generator.random(count) < empty] = np.nan
    return {"t": t, "y1": y[0], "y2": y[1]}


def by_symobs(observer: Any, log: dict[str, Any], smooth: bool = False) -> tuple[float, Any]:
    seconds = []
    for _ in range(REPEATS):
        run, start = None, time.process_time()
        run = symobs.estimate(observer, log, smooth=smooth, time_limit=None)
        seconds.append(time.process_time() - start)
    return statistics.median(seconds), run and run.estimate


def by_filterpy(log: dict[str, Any], count: int) -> tuple[float, Any]:
    rival = KalmanFilter(4, 2)
    rival.F, rival.H, rival.Q, rival.R, rival.P = A, C, Q, R, P0.copy()
    readings = [None if np.isnan(y[0]) else y for y in np.column_stack([log["y1"], log["y2"]])[:count]]
    estimates, start = np.empty((count, 4)), time.process_time()
    for k, reading in enumerate(readings):
        rival.update(reading)
        estimates[k] = rival.x[:, 0]
        rival.predict()
    return time.process_time() - start, estimates.T


def by_statsmodels(log: dict[str, Any], smooth: bool) -> tuple[float, Any]:
    """It is asked for what symobs gives: the states, their covariances and the innovations."""
    seconds, wanted = [], kalman_smoother.SMOOTHER_STATE | kalman_smoother.SMOOTHER_STATE_COV
    for _ in range(REPEATS):
        found, start = None, time.process_time()
        rival = kalman_smoother.KalmanSmoother(
            2, 4, transition=A, design=C, selection=np.eye(4), state_cov=Q, obs_cov=R
        )
        rival.bind(np.column_stack([log["y1"], log["y2"]]))
        rival.initialize_known(np.zeros(4), P0)
        found = rival.smooth(smoother_output=wanted).smoothed_state if smooth else rival.filter().filtered_state
        seconds.append(time.process_time() - start)
    return statistics.median(seconds), found


def beside_statsmodels(observer: Any) -> None:
    print("| job | gain | symobs, s | statsmodels, s | times faster | largest difference |")
    for (job, smooth), (name, empty) in itertools.product(JOBS.items(), CASES.items()):
        log = measured(SAMPLES, empty)
        (ours, found), (theirs, expected) = by_symobs(observer, log, smooth), by_statsmodels(log, smooth)
        difference = np.abs(found - expected).max()
        print(f"| {job} | {name} | {ours:.3f} | {theirs:.2f} | {theirs / ours:.1f} | {difference:.0e} |")


def speed(observer: Any, count: int) -> None:
    print(f"| gain | symobs, s | filterpy, s (from {count} samples) | times faster | largest difference |")
    for name, empty in CASES.items():
        log = measured(SAMPLES, empty)
        (ours, found), (theirs, expected) = by_symobs(observer, log), by_filterpy(log, count)
        theirs, difference = theirs * SAMPLES / count, np.abs(found[:, :count] - expected).max()
        print(f"| {name} | {ours:.3f} | {theirs:.1f} | {theirs / ours:.0f} | {difference:.0e} |")


def growth(observer: Any) -> None:
    print("| job | gain | samples | s | arrays read and written, MB | peak, MB | peak / arrays |")
    for (job, smooth), (name, empty) in itertools.product(JOBS.items(), CASES.items()):
        for count in (SAMPLES, 10 * SAMPLES):
            log = measured(count, empty)
            seconds = by_symobs(observer, log, smooth)[0]
            tracemalloc.start()
            run: Any = symobs.estimate(observer, log, smooth=smooth, time_limit=None)
            read = sum(column.nbytes for column in log.values())
            peak = read + tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            written = run.estimate, run.covariance, run.innovation, run.innovation_covariance
            arrays = read + sum(table.nbytes for table in written)
            sizes = f"{arrays / 1e6:.0f} | {peak / 1e6:.0f} | {peak / arrays:.2f}"
            print(f"| {job} | {name} | {count} | {seconds:.2f} | {sizes} |")
            del run, written


if __name__ == "__main__":
    kalman = symobs.design(symobs.parse(MODEL), "kalman")
    for is_smoothed in JOBS.values():
        symobs.estimate(kalman, measured(SAMPLES, 0.2), smooth=is_smoothed)  # compiles the stepper
    speed(kalman, QUICK if "--quick" in sys.argv else SAMPLES)
    beside_statsmodels(kalman)
    growth(kalman)
