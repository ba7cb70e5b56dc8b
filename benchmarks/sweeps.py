"""What new numbers cost in `simulate`, beside a call that is repeated unchanged; and one call of `lambdify`'s f.

python benchmarks/sweeps.py

Each time is the median of 300 calls, which take turns. Each call for new gains has an observer that is simulated for
the first time. Designing it is not timed.
"""

from __future__ import annotations

import statistics
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import sympy as sp

import symobs

EXAMPLES = Path(__file__).parent.parent / "examples"
CALLS = 300
# The model, the options of its design for a number near 1, and the end of the run.
PROBLEMS: dict[str, tuple[str, Callable[[float], dict[str, Any]], float]] = {
    "pendulum": ("pendulum", lambda k: {"poles": [-3 * k, -4]}, 50),
    "Rössler": ("rossler", lambda k: {"poles": [-2 * k, -3, -4]}, 50),
    "flexible joint": ("gallery/flexible-joint", lambda k: {"theta": 20 * k}, 20),
}


def microseconds(calls: dict[str, Callable[[int], Any]]) -> dict[str, float]:
    taken: dict[str, list[float]] = {name: [] for name in calls}
    for first in range(0, CALLS, 30):
        for name, call in calls.items():
            for k in range(first, first + 30):
                began = time.perf_counter()
                call(k)
                taken[name].append(time.perf_counter() - began)
    return {name: 1e6 * statistics.median(seconds) for name, seconds in taken.items()}


def sweeps(system: symobs.System, options: Callable[[float], dict[str, Any]], end: float) -> dict[str, float]:
    factors = np.random.default_rng(0).uniform(0.99, 1.01, CALLS).tolist()
    observer, others = symobs.design(system, **options(1)), [symobs.design(system, **options(k)) for k in factors]
    (name, value), (state, start) = (next(iter(given.items())) for given in (system.values, system.initial))
    name, value, state, start, times = str(name), float(value), str(state), float(start), np.linspace(0, end, 101)
    for _ in range(20):
        symobs.simulate(observer, times=times)
    return microseconds(
        {
            "repeated": lambda k: symobs.simulate(observer, times=times),
            "value": lambda k: symobs.simulate(observer, times=times, values={name: value * factors[k]}),
            "state": lambda k: symobs.simulate(observer, times=times, initial={state: start * factors[k]}),
            "gains": lambda k: symobs.simulate(others[k], times=times),
        }
    )


def one_call(system: symobs.System) -> float:
    """The time of our f over that of sympy's, for one point."""
    ours, values = symobs.lambdify(system), {name: float(value) for name, value in system.values.items()}
    rates = [rate.subs({u: system.signals.get(u, 0) for u in system.inputs}).subs(values) for rate in system.f]
    functions = {"ours": ours.f, "sympy": sp.lambdify([system.time, system.states], rates, "numpy", cse=True)}
    points = ours.initial_state + np.random.default_rng(0).uniform(0, 0.1, (100, len(system.states)))
    rows = list(points)
    taken = microseconds({name: lambda k, f=f: [f(0.5, x) for x in rows] for name, f in functions.items()})
    return taken["ours"] / taken["sympy"]


def main() -> None:
    print("| problem | repeated, µs | a new value | a new initial state | new gains | f over sympy's |")
    print("|" + " --- |" * 6)
    for title, (name, options, end) in PROBLEMS.items():
        system = symobs.load(EXAMPLES / f"{name}.sys")
        repeated, *others = sweeps(system, options, end).values()
        ratios = " | ".join(f"{other / repeated:.2f}" for other in others)
        print(f"| {title} | {repeated:.0f} | {ratios} | {one_call(system):.2f} |", flush=True)


if __name__ == "__main__":
    main()
