"""`identify` on long logs of Choi and Nam's plant: time, memory and accuracy. The online observer's time too.

python benchmarks/identification.py
"""

from __future__ import annotations

import time
import tracemalloc
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.signal import lfilter

import symobs

A, B = np.array([1.52, -0.6]), np.array([0.43, -0.35])
REPEATS = 3


def log(samples: int) -> dict[str, Any]:
    u = symobs.prbs(samples)
    return {"u": u, "y": lfilter([0, *B], [1, *-A], u) + np.random.default_rng(0).normal(0, 0.1, samples)}


def timed(work: Callable[[], Any]) -> str:
    """The medians of the time on the clock and on the processor."""
    seconds = []
    for _ in range(REPEATS):
        start = np.array([time.perf_counter(), time.process_time()])
        work()
        seconds.append([time.perf_counter(), time.process_time()] - start)
    return " | ".join(f"{median:.2f}" for median in np.median(seconds, axis=0))


def whole(samples: int) -> None:
    given = log(samples)

    def work() -> tuple[Any, Any]:
        found = symobs.identify(given, 2)
        return found, found.estimate

    tracemalloc.start()
    found, estimate = work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    arrays = sum(array.nbytes for array in (*given.values(), estimate))
    error = np.abs([found.a - A, found.b - B]).max()
    print(f"| {samples:,} | {timed(work)} | {peak / 1e6:.0f} | {peak / arrays:.2f} | {error:.0e} |", flush=True)


def online(taps: int) -> None:
    given = log(10**6)
    print(f"| {taps} | {timed(lambda: symobs.OnlineIdentifier(2, taps).run(given['u'], given['y']))} |", flush=True)


if __name__ == "__main__":
    symobs.identify(log(1000), 2)  # for the imports
    print("| samples | s | CPU s | peak extra MB | peak / (u, y and the estimate) | largest error |")
    for samples in (10**6, 10**7):
        whole(samples)
    print("| online, a million samples: taps | s | CPU s |")
    for taps in (0, 16, 40):
        online(taps)
