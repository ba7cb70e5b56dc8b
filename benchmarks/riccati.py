"""The Riccati solver beside SciPy and python-control: accuracy on published problems, and time at 100 states.

python benchmarks/riccati.py FOLDER/riccati.json
"""

from __future__ import annotations

import statistics
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import control
import numpy as np

import symobs

sys.path.insert(0, str(Path(__file__).parent.parent))
from tests.riccati_truth import by_scipy, problems, relative_error, true_solution

REPEATS = 9


def by_control(a: Any, c: Any, q: Any, r: Any, is_discrete: bool) -> Any:
    return (control.dare if is_discrete else control.care)(a.T, c.T, q, r, method="slycot")[0]


def by_symobs(a: Any, c: Any, q: Any, r: Any, is_discrete: bool) -> Any:
    return symobs.solve_riccati(a, c, q, r, discrete=is_discrete).covariance_values


SOLVERS: dict[str, Callable[..., Any]] = {"symobs": by_symobs, "SciPy": by_scipy, "python-control": by_control}


def accuracy(path: Path) -> None:
    print(f"| problem | n | route | {' | '.join(SOLVERS)} |")
    for name, problem in problems(path).items():
        truth, errors = true_solution(problem), []
        for solver in SOLVERS.values():
            try:
                errors.append(f"{relative_error(solver(*problem.arrays, problem.is_discrete), truth):.0e}")
            except (ValueError, ArithmeticError):
                errors.append("fails")
        route = symobs.solve_riccati(*problem.arrays, discrete=problem.is_discrete).route
        print(f"| {name} | {truth.rows} | {route} | {' | '.join(errors)} |")


def speed() -> None:
    print(f"| equation | outputs | {', s | '.join(SOLVERS)}, s | symobs / SciPy |")
    for is_discrete, outputs in ((False, 10), (False, 50), (True, 10), (True, 50)):
        generator = np.random.default_rng(0)
        a, c, root = (generator.normal(size=(rows, 100)) for rows in (100, outputs, 100))
        given = a / 10, c, root @ root.T, np.eye(outputs), is_discrete
        seconds: dict[str, list[float]] = {name: [] for name in SOLVERS}
        for _ in range(REPEATS):
            for name, solver in SOLVERS.items():
                start = time.perf_counter()
                solver(*given)
                seconds[name].append(time.perf_counter() - start)
        medians = [statistics.median(times) for times in seconds.values()]
        shown = " | ".join(f"{median:.3f}" for median in medians)
        print(
            f"| {'discrete' if is_discrete else 'continuous'} | {outputs} | {shown} | {medians[0] / medians[1]:.1f} |"
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    accuracy(Path(sys.argv[1]))
    speed()
