"""10,000 noisy runs on one thread and on two, and their peak memory.

python benchmarks/ensembles.py
"""

from __future__ import annotations

import time
import tracemalloc

import symobs

RUNS, REPEATS = 10_000, 5
PENDULUM = "params g = 9.81\nx1' = x2\nx2' = -g*sin(x1)\noutput y = x1\ninitial x1 = 1\nQ = eye(2)/100\nR = 1e-4\n"
CASES = {
    "normal form, noise": (PENDULUM, "normal-form", {}),
    "normal form, initial state and parameter": (
        PENDULUM,
        "normal-form",
        {"vary": {"x1": (0, 2), "g": (9, 11)}, "noise": False},
    ),
    "discrete Kalman filter, noise": (
        "discrete\nA = [1 0.1; 0 0.9]\nC = [1 0]\nQ = eye(2)\nR = 1\nP0 = eye(2)",
        "kalman",
        {"t_end": 500},
    ),
}


def main() -> None:
    print("| runs over | one thread, s | two, s | ratio | peak MB |\n| --- | --- | --- | --- | --- |")
    for name, (text, method, options) in CASES.items():
        observer, seconds = symobs.design(symobs.parse(text), method), {1: list[float](), 2: list[float]()}
        symobs.monte_carlo(observer, 100, **options)
        for workers in (1, 2) * REPEATS:
            began = time.perf_counter()
            symobs.monte_carlo(observer, RUNS, workers=workers, **options)
            seconds[workers].append(time.perf_counter() - began)
        tracemalloc.start()
        symobs.monte_carlo(observer, RUNS, workers=2, **options)
        peak, one, two = tracemalloc.get_traced_memory()[1], min(seconds[1]), min(seconds[2])
        tracemalloc.stop()
        print(f"| {name} | {one:.2f} | {two:.2f} | {one / two:.2f} | {peak / 1e6:.0f} |", flush=True)


if __name__ == "__main__":
    main()
