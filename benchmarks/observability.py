"""Time `symobs.observability` beside symident on a folder of models, and alone on long chains.

    python benchmarks/observability.py FOLDER [--repeats 7]

Every parameter is unknown, and the inputs are known and generic. Both tools run warm, in this one process, on a
model that is already built. Each time is the median of the repeats.
"""

import argparse
import resource
import statistics
import time
from pathlib import Path

import symobs


def median_time(work, repeats):
    work()
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def whole_folder(paths):
    """Cold, from the files, and then with the symbolic parts of each result as well."""
    start = time.perf_counter()
    systems = [symobs.load(path) for path in paths]
    results = [symobs.observability(system, "all") for system in systems]
    print(f"{len(paths)} models, loaded and ranked: {time.perf_counter() - start:.2f} s, {peak_megabytes():.0f} MB")
    found = sum(len(result.directions) for result in results)
    missing = sum(result.dimension - result.rank for result in results)
    print(f"with {found} of their {missing} directions, and the combinations: {time.perf_counter() - start:.2f} s")
    for result in results:
        str(result)
    print(f"with singular sets and derivations: {time.perf_counter() - start:.2f} s, {peak_megabytes():.0f} MB\n")
    return [system for system, result in zip(systems, results, strict=True) if result.is_observable]


def chains():
    print("| states | seconds | peak MB |\n" + "| --- " * 3 + "|")
    for size in (20, 50, 100, 200, 400, 1000):
        flows = [f"x{i}/({i} + x{i})" for i in range(1, size + 1)]
        lines = [f"x{i + 1}' = {inflow} - {flows[i]}" for i, inflow in enumerate(["u", *flows[:-1]])]
        system = symobs.parse("\n".join(["inputs u", *lines, f"output y = x{size}"]))
        start = time.perf_counter()
        if symobs.observability(system).rank != size:
            raise RuntimeError(f"the chain of {size} states should be observable")
        print(f"| {size} | {time.perf_counter() - start:.3f} | {peak_megabytes():.0f} |", flush=True)
    print()


def beside_the_peer(systems, repeats):
    import symident

    print("| model | unknowns | symobs, ms | symident, ms | ratio |\n" + "| --- " * 5 + "|")
    ratios = []
    for system in systems:
        odes = {state.name: str(rate) for state, rate in zip(system.states, system.f, strict=True)}
        outputs = {name.name: str(value) for name, value in zip(system.outputs, system.h, strict=True)}
        peer = symident.Model(odes, outputs, known_inputs=[name.name for name in system.inputs])
        answer = symident.detect(peer)
        if answer.rank != answer.dim:
            raise RuntimeError(f"symident finds {system.name} unobservable")
        ours = median_time(lambda system=system: symobs.observability(system, "all"), repeats)
        theirs = median_time(lambda peer=peer: symident.detect(peer), repeats)
        ratios.append(theirs / ours)
        size = len(system.states) + len(system.parameters)
        print(f"| {system.name} | {size} | {1000 * ours:.1f} | {1000 * theirs:.1f} | {ratios[-1]:.1f} |", flush=True)
    print(f"\ngeometric mean {statistics.geometric_mean(ratios):.1f}, lowest {min(ratios):.1f}")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--repeats", type=int, default=7)
    options = parser.parse_args()
    paths = sorted(options.folder.glob("*.sys"))
    if not paths:
        parser.error(f"there is no .sys file in {options.folder}")
    observable = whole_folder(paths)
    chains()
    beside_the_peer(observable, options.repeats)


if __name__ == "__main__":
    main()
