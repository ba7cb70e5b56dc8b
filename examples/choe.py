"""Choe (1991): the serial observer against observers that read all outputs at once, on both examples."""

import cmath
import re
from pathlib import Path

import numpy as np

import symobs

SEEDS = range(5)
PAPER_GAINS = "[1.9547 1.5933 -0.5676; -0.7527 0.0236 -1.0516; 0.0740 0.1584 -0.8106; -0.8735 -0.8979 -0.3910]"


def model(name, sample=None):
    """The example with sensor noise of deviation 0.01, and perhaps with another timing."""
    text = Path(__file__).with_name(f"{name}.sys").read_text(encoding="utf-8")
    text = re.sub(r"(?m)^sample .*", f"sample {sample}", text) if sample else text
    return symobs.parse(f"{text}\nR = 0.0001*eye({len(symobs.parse(text).outputs)})")


def half_frame(pole):
    """A pole that decays as fast in two steps. A negative one has no real root, and keeps its sign."""
    root = cmath.sqrt(pole) if pole.imag else np.sign(pole.real) * abs(pole) ** 0.5
    return complex(round(root.real, 6), round(root.imag, 6))


def observers(name, period, delay):
    system = model(name)
    at_once = f"({', '.join(map(str, system.outputs))})"
    slow, fast = (model(name, f"{at_once} every {every} delay {delay}") for every in (2 * period, period))
    return {
        "serial": symobs.design(system, "serial", start_up=False),
        "serial, start-up rule": symobs.design(system, "serial", start_up=True),
        "all outputs every 2 T": symobs.design(slow, "serial", start_up=False),
        "all outputs every T": symobs.design(
            fast, "serial", [half_frame(complex(pole)) for pole in system.poles], start_up=False
        ),
    }


def figures(observer, period, t_end):
    """Without noise, the integrals of the squared error and of the cost. With noise, the settled RMS error."""
    # The middles of short intervals, since the estimate and the input jump at the ends of some.
    width = period / 20
    times = (np.arange(round(t_end / width)) + 0.5) * width
    run = symobs.simulate(observer, times=times)
    found = {"transient": np.sum((run.estimate - run.x) ** 2) * width}
    if cost := observer.plant.cost:
        q, r = (np.array(cost[key], dtype=float) for key in ("states", "inputs"))
        found["cost"] = (np.sum(run.x * (q @ run.x)) + np.sum(run.u * (r @ run.u))) * width
    runs = [symobs.simulate(observer, times=times[times > 20 * period][::7], seed=seed) for seed in SEEDS]
    noisy = [np.sqrt(np.mean(np.sum((run.estimate - run.x) ** 2, axis=0))) for run in runs]
    return found | {"noisy": np.mean(noisy), "spread": np.std(noisy, ddof=1)}


def comparison():
    free, pendulums = observers("choe-1", 1, 0.8), observers("choe-2", 0.01, 0.005)
    free["serial, the paper's gains"] = symobs.design(model("choe-1"), gain=PAPER_GAINS)
    return {
        title: {name: figures(observer, period, 150 * period) for name, observer in group.items()}
        for title, group, period in (("Example 1", free, 1), ("Example 2", pendulums, 0.01))
    }


if __name__ == "__main__":
    for title, rows in comparison().items():
        print(f"{title:28}", *(f"{key:>10}" for key in rows["serial"]))
        for name, row in rows.items():
            print(f"  {name:26}", *(f"{value:10.4g}" for value in row.values()))
