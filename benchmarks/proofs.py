"""What `auto` proves for each plant, and what that costs. Each design runs in a new process, with an empty cache.

python benchmarks/proofs.py FOLDER [FOLDER ...]

The time is that of `design`, imports aside. The peak is the largest error on the model's own run, in units of the
first error.
"""

from __future__ import annotations

import json
import os
import resource
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import symobs
from symobs.run.duration import usual_duration

GALLERY = Path(__file__).parent.parent / "examples" / "gallery"


def pendulum_chain(count: int = 10, read: tuple[int, ...] = (1, 4, 7, 10)) -> str:
    """Pendulums on springs, of which a few have an encoder."""
    lines = [f"output y{i} = q{i}" for i in read] + ["initial q1 = 1, q5 = -0.5"]
    for i in range(1, count + 1):
        spring = f"q{max(i - 1, 1)} - 2*q{i} + q{min(i + 1, count)}"
        lines += [f"q{i}' = v{i}", f"v{i}' = -sin(q{i}) - 0.5*v{i} + 4*({spring})"]
    return "\n".join(lines)


def measured(path: str, method: str) -> dict[str, object]:
    system, design, began = symobs.load(path), symobs.design, time.perf_counter()
    observer = design(system, method)
    seconds, megabytes = time.perf_counter() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    run = symobs.simulate(observer, usual_duration(observer))
    errors = np.linalg.norm(run.estimate - run.x, axis=0)
    bound = np.inf if run.error_bound is None else run.error_bound * errors[0]
    assert not (errors > 1.000001 * bound + 1e-6 * np.abs(run.x).max()).any(), "The error passes its bound."
    return {
        "method": observer.method,
        "proof": (observer.proof or "none") + (f", {observer.certificate.scope}" if observer.certificate else ""),
        "rate": f"{float(observer.rate):g}" if hasattr(observer, "rate") else "",
        "peak": f"{np.nanmax(errors) / errors[0]:.3g}" + ("" if run.status == "completed" else f" ({run.status})"),
        "seconds": round(seconds, 1),
        "megabytes": round(megabytes),
    }


def row(path: Path, method: str = "auto") -> dict[str, object]:
    with tempfile.TemporaryDirectory() as cache:
        command = [sys.executable, __file__, "--one", str(path), method]
        found = json.loads(subprocess.check_output(command, env=os.environ | {"SYMOBS_CACHE": cache}))
    print(f"| {path.stem} | {' | '.join(map(str, found.values()))} |", flush=True)
    return found


def main(folders: list[Path]) -> None:
    for folder in folders:
        print(f"\n| {folder.name} | method | proof | rate | error peak | s | MB |\n{'| --- ' * 7}|")
        rows = [row(path) for path in sorted(folder.glob("*.sys"))]
        proved, times = sum(item["proof"] != "none" for item in rows), [item["seconds"] for item in rows]
        print(f"\n{proved} of {len(rows)} are proved. The median is {statistics.median(times):.1f} s.\n")
    with tempfile.TemporaryDirectory() as place:
        (path := Path(place, "pendulum-chain.sys")).write_text(pendulum_chain())
        for method in ("lmi", "auto"):
            row(path, method)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--one"]:
        print(json.dumps(measured(*sys.argv[2:])))
    else:
        main([GALLERY, *map(Path, sys.argv[1:])])
