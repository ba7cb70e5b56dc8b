"""What a first run costs in a new process, imports aside: with an empty cache, and with the code on disk.

python benchmarks/compilation.py
"""

from __future__ import annotations

import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

EXAMPLES = Path(__file__).parent.parent / "examples"
REPEATS = 3
RUNS = {
    "Taylor steps, 6 states": ("rossler.sys", "auto", "t_end=1000"),
    "explicit steps under noise, with Riccati": ("ko-hong.sys", "ekf", "t_end=100, seed=0"),
}
SCRIPT = """
import time, llvmlite.binding, llvmlite.ir, scipy.integrate, symobs
observer = symobs.design(symobs.load({path!r}), {method!r})
simulate, began = symobs.simulate, time.perf_counter()
assert simulate(observer, {arguments}).status == "completed"
print(time.perf_counter() - began)
"""


def seconds(script: str, cache: str) -> float:
    return float(subprocess.check_output([sys.executable, "-c", script], env=os.environ | {"SYMOBS_CACHE": cache}))


def main() -> None:
    print("| run | empty cache, s | from disk, s |\n| --- | --- | --- |")
    for name, (file, method, arguments) in RUNS.items():
        script, pairs = SCRIPT.format(path=str(EXAMPLES / file), method=method, arguments=arguments), []
        for _ in range(REPEATS):
            with tempfile.TemporaryDirectory() as cache:
                pairs.append((seconds(script, cache), seconds(script, cache)))
        print(f"| {name} | {' | '.join(f'{statistics.median(column):.2f}' for column in zip(*pairs, strict=True))} |")


if __name__ == "__main__":
    main()
