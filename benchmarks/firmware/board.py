"""Building and running a filter in float, on the host and on a Cortex-M4F under QEMU."""

from __future__ import annotations

import subprocess
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import symobs

HERE = Path(__file__).parent
M4F = ["-mcpu=cortex-m4", "-mthumb", "-mfpu=fpv4-sp-d16", "-mfloat-abi=hard"]
QEMU = ["qemu-system-arm", "-M", "mps2-an386", "-nographic", "-semihosting", "-icount", "shift=0", "-nic", "none"]


class Measured(NamedTuple):
    """The `cost` of a step is in ns on the host, and in instructions on the M4F, where the `stack` is in bytes."""

    cost: float
    stack: int
    estimate: Any


def generated(observer: Any, **options: Any) -> dict[str, str]:
    """symobs's code, with the three functions that the harness calls."""
    files, sampling = symobs.codegen(observer, "c", precision="float", name="it", **options), observer.plant.sampling
    arguments = f"{float(sampling.frame)}f, y, u, 0" if sampling else "y, u"
    glue = f"""#include "it.h"
static it observer;
void filter_start(void) {{ it_init(&observer, 0, 0, 0); }}
int filter_step(const float *y, const float *u) {{ return it_step(&observer, {arguments}); }}
const float *filter_estimate(void) {{ return it_estimate(&observer); }}
"""
    return {"it.h": files["it.h"], "it.c": files["it.c"], "glue.c": glue}


def measured(files: dict[str, str], states: int, y: Any, u: Any, folder: Path, on_board: bool) -> Measured:
    """`y` and `u` have a row for each signal."""
    rows = ",\n".join(
        "{" + ", ".join(f"{value:.9e}f".replace("nanf", '__builtin_nanf("")') for value in row) + "}"
        for row in np.vstack([y, u]).T
    )
    log = f"enum {{ ROWS = {y.shape[1]}, STATES = {states}, OUTPUTS = {len(y)} }};\n"
    log += f"static const float rows[ROWS][{len(y) + len(u)}] = {{\n{rows}\n}};\n"
    for name, text in (files | {"log.h": log}).items():
        (folder / name).write_text(text, encoding="utf-8")
    sources = [str(HERE / "harness.c"), *(name for name in files if not name.endswith(".h"))]
    compiler = ["arm-none-eabi-gcc", *M4F, "-nostartfiles", f"-T{HERE / 'board.ld'}"] if on_board else ["gcc"]
    libraries = ["-lm", *["-lstdc++"] * any(name.endswith(".cpp") for name in files)]
    line = [*compiler, "-O2", "-DNDEBUG", "-I.", "-I/usr/include/eigen3", *sources, *libraries, "-o", "program"]
    subprocess.run(line, cwd=folder, check=True)
    command = [*QEMU, "-kernel", "program"] if on_board else ["./program"]
    done = subprocess.run(command, cwd=folder, check=True, capture_output=True, stdin=subprocess.DEVNULL, timeout=60)
    cost, stack, faults, *bits = (
        int(line) for line in (done.stdout + done.stderr).split(b"\n") if line.strip().isdigit()
    )
    if faults:
        raise RuntimeError(f"A step has returned the status {faults}.")
    return Measured(cost if on_board else cost / 1000, stack, np.array(bits, dtype=np.uint32).view(np.float32))
