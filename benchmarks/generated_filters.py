"""A step of the generated filter in float, beside a straight-line filter and Eigen, on the host and on a Cortex-M4F.

python benchmarks/generated_filters.py FOLDER [MODEL ...]

FOLDER has filters/*.sys, which join those in benchmarks/firmware. A sampled model without a discrete twin gets the one
of Euler's method. It needs gcc, libeigen3-dev, gcc-arm-none-eabi, libnewlib-arm-none-eabi and qemu-system-arm.
"""

from __future__ import annotations

import dataclasses
import statistics
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from firmware.board import HERE, generated, measured
from firmware.peers import eigen, straight_line

import symobs

ROWS = 500
RATIOS = [("plain", "straight-line"), ("default", "straight-line"), ("sampled plain", "plain"), ("sampled", "default")]


def twins(path: Path) -> tuple[Any, Any]:
    sampled, twin = symobs.load(path), path.with_name(path.name.replace("sampled", "discrete"))
    # The peers have no rule of their own for the first estimate.
    sampled = dataclasses.replace(sampled, estimate={x: sampled.estimate.get(x, 0) for x in sampled.states})
    if twin != path and twin.exists():
        return dataclasses.replace(symobs.load(twin), estimate=sampled.estimate), sampled
    period = sampled.sampling.frame
    f = [x + period * rate for x, rate in zip(sampled.states, sampled.f, strict=True)]
    noise = {**sampled.noise, "Q": period * sampled.noise["Q"]}
    return dataclasses.replace(sampled, f=f, noise=noise, sampling=None, sample_time=period), sampled


def costs(path: Path, folder: Path) -> dict[str, tuple[float, float]]:
    """The ns on the host and the instructions on the M4F, for each filter."""
    discrete, sampled = twins(path)
    observer, other = (symobs.design(system, "ekf") for system in (discrete, sampled))
    signals = {u: f"0.3*sin({k + 1}*t) + 0.1" for k, u in enumerate(discrete.inputs) if u not in discrete.signals}
    times = float(discrete.sample_time) * np.arange(ROWS)
    run = symobs.simulate(observer, times=times, signals=signals, noise="measurement", seed=0)
    filters = {
        "straight-line": straight_line(discrete),
        "Eigen": eigen(discrete),
        "plain": generated(observer, update="plain"),
        "default": generated(observer),
        "sampled plain": generated(other, update="plain"),
        "sampled": generated(other),
    }
    found = {}
    for name, files in filters.items():
        boards = (False,) if name == "Eigen" else (False, True)
        results = [measured(files, len(run.x), run.y, run.u, folder, on_board) for on_board in boards]
        errors = [
            np.abs(item.estimate - run.estimate[:, -1]) / np.sqrt(run.covariance[..., -1].diagonal())
            for item in results
        ]
        if "sampled" not in name and not np.max(errors) < 0.5:
            raise RuntimeError(f"{path.name}: the filter '{name}' ends {np.max(errors):.2g} σ from the library's.")
        found[name] = results[0].cost, results[1].cost if results[1:] else np.nan
    return found


def main(folder: Path, names: list[str]) -> None:
    paths = [*sorted((folder / "filters").glob("*-sampled.sys")), *sorted(HERE.glob("*.sys"))]
    rows = []
    print("Each cell has ns on the host / instructions on the M4F.")
    print("| model | straight-line | Eigen | plain | default | sampled plain | sampled |")
    for path in (path for path in paths if not names or path.stem.removesuffix("-sampled") in names):
        with tempfile.TemporaryDirectory() as work:
            rows.append(costs(path, Path(work)))
        cells = " | ".join(f"{host:.0f} / {board:.0f}".removesuffix(" / nan") for host, board in rows[-1].values())
        print(f"| {path.stem.removesuffix('-sampled')} | {cells} |", flush=True)
    for ours, theirs in RATIOS:
        host, board = (statistics.geometric_mean(row[ours][k] / row[theirs][k] for row in rows) for k in (0, 1))
        print(f"{ours} over {theirs}, in the geometric mean: {host:.2f} / {board:.2f}")


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2:])
