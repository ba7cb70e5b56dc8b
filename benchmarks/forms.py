"""The table of forms for each plant in a folder, and what `check` takes for it.

python benchmarks/forms.py FOLDER

The plants run one after another in one process. Each time is that of `check` together with its `forms`.
"""

from __future__ import annotations

import argparse
import statistics
import time
from pathlib import Path

import symobs


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    paths = sorted(parser.parse_args().folder.glob("*.sys"))
    if not paths:
        parser.error("there is no .sys file in that folder")
    times, undecided = [], []
    for path in paths:
        system, start = symobs.load(path), time.perf_counter()
        forms = symobs.check(system).forms
        times.append(time.perf_counter() - start)
        if len(times) == 1:
            print(f"| plant | {' | '.join(forms)} | seconds |\n" + "| --- " * (len(forms) + 2) + "|")
        print(f"| {path.stem} | {' | '.join(row.verdict for row in forms.values())} | {times[-1]:.2f} |", flush=True)
        undecided += [path.stem] * (forms["output-transformation"].verdict == "undecided")
    print(f"\nundecided on ψ alone: {len(undecided)} of {len(paths)} ({', '.join(undecided)})")
    print(f"median {statistics.median(times):.2f} s, at most {max(times):.1f} s")


if __name__ == "__main__":
    main()
