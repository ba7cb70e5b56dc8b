"""Robust pole placement beside scipy.signal.place_poles: κ₂ on published problems, and time on random ones.

python benchmarks/eigenstructure.py FOLDER/poles.json
"""

from __future__ import annotations

import json
import statistics
import sys
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import scipy.signal

import symobs

SEEDS = range(3)


def system_of(a: Any, c: Any) -> symobs.System:
    return symobs.parse(f"A = {np.asarray(a).tolist()}\nC = {np.asarray(c).tolist()}")


def condition(a: Any, gain: Any, c: Any) -> float:
    """Measured from the gain alone, in the same way for both."""
    return float(np.linalg.cond(np.linalg.eig((a - gain @ c).T)[1]))


def by_scipy(a: Any, c: Any, poles: Any) -> Any:
    return scipy.signal.place_poles(a.T, c.T, poles).gain_matrix.T


def published(path: Path) -> None:
    print("| problem | symobs | SciPy | best known | symobs / best |")
    for name, entry in json.loads(path.read_text()).items():
        a, c, poles = np.array(entry["A"]).T, np.array(entry["B"]).T, [complex(*pole) for pole in entry["poles"]]
        observer = symobs.design(system_of(a, c), "eigenstructure", poles)
        if (best := entry["best_found_kappa2"]) is None:
            print(f"{name}: exact gain: {observer.is_exact}. {' '.join(observer.notes)}")
        else:
            ours, theirs = condition(a, observer.gain_values, c), condition(a, by_scipy(a, c, poles), c)
            print(f"| {name} | {ours:.6g} | {theirs:.6g} | {best} | {ours / best:.4f} |")


def at_random() -> None:
    print(
        "| n, outputs | poles | symobs, s | SciPy, s | ratio | lowest ratio | κ₂, symobs | κ₂, SciPy | highest share |"
    )
    for size, outputs, kind in ((20, 4, "real"), (20, 4, "pairs"), (50, 10, "real"), (50, 10, "pairs")):
        rows = []
        for seed in SEEDS:
            generator = np.random.default_rng(seed)
            a, c = generator.normal(size=(size, size)), generator.normal(size=(outputs, size))
            upper = -generator.uniform(1, 6, size // 2) + 1j * generator.uniform(0.5, 5, size // 2)
            poles = -np.linspace(1, 10, size) if kind == "real" else np.concatenate([upper, upper.conj()])
            system, start = system_of(a, c), time.perf_counter()
            gain = symobs.design(system, "eigenstructure", poles).gain_values
            middle = time.perf_counter()
            theirs = by_scipy(a, c, poles)
            rows.append((middle - start, time.perf_counter() - middle, condition(a, gain, c), condition(a, theirs, c)))
        ours, peer, mine, other = (statistics.geometric_mean(column) for column in zip(*rows, strict=True))
        lowest, share = min(row[1] / row[0] for row in rows), max(row[2] / row[3] for row in rows)
        figures = f"{ours:.2f} | {peer:.2f} | {peer / ours:.1f} | {lowest:.1f} | {mine:.4g} | {other:.4g} | {share:.2f}"
        print(f"| {size}, {outputs} | {kind} | {figures} |")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    published(Path(sys.argv[1]))
    at_random()
