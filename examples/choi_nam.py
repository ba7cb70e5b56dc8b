"""Choi and Nam: Suzuki's observer and the two-stage observer under three kinds of noise, as medians over seeds."""

import dataclasses
from pathlib import Path

import numpy as np

import symobs

system = symobs.load(Path(__file__).with_name("choi-nam.sys"))
truth = [float(value) for value in system.values.values()]
# Each has the model's noise, and the pole of the filter that colours it.
experiments = {
    "white": ({"R": 0.1**2}, None),
    "coloured": ({"R": 0.01**2}, 0.99),
    "process": ({"Q": 0.04**2, "G": [[1], [1]]}, None),
}
methods = {"Suzuki": 0, "two-stage": 16}


def figures(run):
    """The largest error of a parameter at the end, and each state's mean square error over the second half."""
    last = [row[-1] for row in run.parameters.values()]
    errors = (run.estimate - run.x)[:, run.t.size // 2 :]
    return [np.abs(np.subtract(last, truth)).max(), *np.mean(errors**2, axis=1)]


print("| noise | samples | observer | parameters | x1 | x2 |")
for name, (noise, colour) in experiments.items():
    plant = dataclasses.replace(system, noise=noise)
    for samples in (500, 5000):
        for method, taps in methods.items():
            observer = symobs.design(plant, "adaptive", taps=taps, filter=[1.49, -0.9])
            runs = [symobs.simulate(observer, samples - 1, seed=seed, colour=colour) for seed in range(10)]
            medians = np.median([figures(run) for run in runs], axis=0)
            print(f"| {name} | {samples} | {method} | {' | '.join(f'{value:#.2g}' for value in medians)} |")
