"""What the analysis of robustness returns, for one observer and for several."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from symobs.compile.arrays import Array
from symobs.core.observer import Observer
from symobs.display import Displayed, Plotted


@dataclass(frozen=True, eq=False)
class SteadyError:
    """`absolute` is x̂ − x for each state, and `relative` is its size as a share of x.

    They are NaN where the plant or the error does not settle.
    """

    absolute: Array
    relative: Array


@dataclass(frozen=True, eq=False, repr=False)
class Robustness(Displayed):
    """How the `observer` bears a first error, faults in the model, and noise.

    The error in its state obeys ‖e(t)‖ ≤ `condition_number` exp(−`decay_rate` t) ‖e(0)‖. That condition number belongs
    to the left eigenvectors, and `right_condition_number` to the right ones, each of length 1. `gain_norm` is the
    2-norm of the gain. `rho[r, i]` and `g[i]` measure how well output r, and all outputs, see the mode of `poles[i]`;
    they are None for a Jordan block or an observer that is not of full order.

    From the error `initial_error`, each state's `error` at the times `t` has its `peak` and the `integral` of its size.
    `worst_peak` is the most that any first error can grow. `steady_errors` has the lasting error under each fault, by
    the fault's name. `covariance` is the steady one under the model's noise.
    """

    observer: Observer
    poles: Any
    condition_number: float
    right_condition_number: float
    gain_norm: float
    decay_rate: float
    rho: Array | None
    g: Array | None
    initial_error: Array
    t: Array
    error: Array
    peak: Array
    integral: Array
    worst_peak: float
    steady_errors: Mapping[str, SteadyError]
    covariance: Array | None

    def __repr__(self) -> str:
        return f"<Robustness: condition number {self.condition_number:.4g}, gain norm {self.gain_norm:.4g}>"


class Comparison(Mapping[str, Robustness], Plotted):
    """The Robustness of several observers, by name. `symobs.plot` draws their errors in one figure."""

    def __init__(self, results: Mapping[str, Robustness]) -> None:
        self._results = dict(results)

    def __getitem__(self, name: str) -> Robustness:
        return self._results[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._results)

    def __len__(self) -> int:
        return len(self._results)

    def rows(self) -> list[list[str]]:
        """The table, with a column for each observer."""
        first = next(iter(self.values()))
        states = [state.name for state in first.observer.plant.states]
        figures: dict[str, list[float]] = {
            title: [getattr(result, name) for result in self.values()]
            for title, name in {
                "κ₂": "condition_number",
                "‖L‖₂": "gain_norm",
                "decay rate": "decay_rate",
                "worst peak": "worst_peak",
            }.items()
        }
        figures["least g"] = [math.nan if result.g is None else result.g.min() for result in self.values()]
        if first.covariance is not None:
            figures["tr P"] = [math.nan if r.covariance is None else r.covariance.trace() for r in self.values()]
        for place, state in enumerate(states):
            figures[f"{state}: peak"] = [result.peak[place] for result in self.values()]
            figures[f"{state}: integral"] = [result.integral[place] for result in self.values()]
            for fault, found in first.steady_errors.items():
                is_relative = np.isfinite(found.relative[place])
                errors = (result.steady_errors[fault] for result in self.values())
                title = f"{state}: steady, {fault.replace('_', ' ')}{', %' * bool(is_relative)}"
                figures[title] = [100 * e.relative[place] if is_relative else e.absolute[place] for e in errors]
        return [
            ["", *self],
            *([title, *("-" if math.isnan(x) else f"{x:.5g}" for x in row)] for title, row in figures.items()),
        ]

    def __str__(self) -> str:
        rows = self.rows()
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        return "\n".join("  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows)
