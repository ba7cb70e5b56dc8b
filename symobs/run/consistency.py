"""Whether a filter and its data agree. A right filter's normalised innovations are white, with the variance 1.

Each test has a chance of about 1 in 10,000 of faulting a right filter, and passes over what is too small to matter.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from statistics import NormalDist

import numpy as np

from symobs.compile.arrays import Array, Integers
from symobs.core.note import Note
from symobs.model.geometry import output_periods
from symobs.model.names import counted
from symobs.run.innovations import normalised
from symobs.run.result import Run

_CHANCE = 1e-4
_DEVIATIONS = -NormalDist().inv_cdf(_CHANCE)
# The variances and the correlation of neighbours that are not worth a warning, and the variance of a log without noise.
_LEAST, _MOST, _MOST_CORRELATION, _NOISELESS = 0.25, 1.5, 0.3, 1e-4
_FEWEST_TO_JUDGE, _MOST_NAMED = 30, 4
# A quarter of the sizes of a normal variable lie below this many deviations.
_LOWER_QUARTILE = 0.3186
_TURNS = {2 * math.pi: "", 360.0: " every 360"}

# Says where a sample is, as "in row 7".
Place = Callable[[int], str]


def disagreements(run: Run, place: Place) -> list[Note]:
    """A warning for each output whose innovations are not as the filter expects, with the likely cause."""
    if run.innovation is None or run.innovation_covariance is None:
        return []
    found: list[Note] = []
    for j in range(len(run.innovation)):
        own = slice(j, j + 1)
        sizes = normalised(run.innovation[own], run.innovation_covariance[own, own])[0]
        rows = np.flatnonzero(np.isfinite(sizes) if run.skipped is None else np.isfinite(sizes) & ~run.skipped[j])
        if rows.size and (fault := next(_Output(run, j, rows, sizes[rows], place).faults(), None)):
            found.append(Note("inconsistent", f"Warning: the filter and the data disagree. {fault[0]}", fault[1]))
    more = f"Warning: they disagree in {counted(len(found) - _MOST_NAMED, 'more output')} too."
    return found if len(found) <= _MOST_NAMED else [*found[:_MOST_NAMED], Note("inconsistent", more)]


def _variance_limit(count: int, side: int) -> float:
    """The mean of so many squares that is passed with that chance, by Wilson and Hilferty's rule for χ²."""
    return float(max(0, 1 - 2 / (9 * count) + side * _DEVIATIONS * math.sqrt(2 / (9 * count))) ** 3)


class _Output:
    """The output numbered `j`, with its normalised innovations `sizes` at the samples `rows`."""

    def __init__(self, run: Run, j: int, rows: Integers, sizes: Array, place: Place) -> None:
        self._run, self._j, self._rows, self._sizes, self._place = run, j, rows, sizes, place
        self._name, self._variance = run.system.outputs[j], float(np.mean(sizes**2))
        self._correlation = float(sizes[1:] @ sizes[:-1]) / (sizes.size * self._variance or 1)

    def faults(self) -> Iterator[tuple[str, str]]:
        """What is seen, and its likely cause. The likeliest comes first."""
        run, count, variance = self._run, self._sizes.size, self._variance
        limit = max(5, -NormalDist().inv_cdf(_CHANCE / (2 * count * len(run.y))))
        sizes = np.abs(self._sizes)
        if sizes.max() > limit and (is_far := sizes > limit * max(1, np.quantile(sizes, 0.25) / _LOWER_QUARTILE)).any():
            yield self._far_reading(int(is_far.argmax()), int(is_far.sum()))
        is_correlated = self._correlation > max(_MOST_CORRELATION, _DEVIATIONS / math.sqrt(count))
        spread = f"The innovations of {self._name} are {math.sqrt(variance):.2g} times their expected size"
        worst = f"worst {self._place(int(self._rows[sizes.argmax()]))}"
        if variance > max(_MOST, _variance_limit(count, 1)):
            noisy = "The sensor is likely noisier than R says. Raise R."
            noisy += " In so short a run, P0 may be too small instead." * (count < _FEWEST_TO_JUDGE)
            yield f"{spread}, {worst}.", self._slow_cause() if is_correlated else noisy
        # Default noise or an inflated P makes no claim.
        is_claimed = "R" in run.system.noise and not (
            run.observer and run.observer.recursion and run.observer.recursion.forgetting
        )
        if count < _FEWEST_TO_JUDGE or not (run.is_measured and is_claimed):
            return
        if np.median(sizes[count // 2 :]) ** 2 < _NOISELESS:
            return
        if is_correlated and (variance > _LEAST or self._repeats()):
            yield (
                f"The innovations of {self._name} have the correlation {self._correlation:.2f}, {worst}.",
                self._slow_cause(),
            )
        # A continuous filter follows each reading before its row, so its innovations may well be small.
        is_by_readings = run.system.is_discrete or run.system.sampling is not None
        if is_by_readings and variance < min(_LEAST, _variance_limit(count, -1)):
            yield f"{spread}.", "R or Q is likely too large, so the filter trusts its estimate less than it could."

    def _readings(self) -> Array:
        return self._run.y[self._j, self._rows]

    def _repeats(self) -> bool:
        """Whether most readings repeat the last, and the others differ from it by more than a sensor's least step."""
        steps = np.abs(np.diff(self._readings()))
        changes = steps[steps > 0]
        return bool(0 < changes.size < 0.55 * steps.size and np.median(changes) > 1.5 * changes.min())

    def _slow_cause(self) -> str:
        if self._repeats():
            return (
                "Most of its readings repeat the last. If the sensor is slower than the log, "
                f"give --new-only {self._name}."
            )
        return "They keep their sign for long, so the model likely lacks something. Correct it, or raise Q."

    def _far_reading(self, first: int, count: int) -> tuple[str, str]:
        run, row, readings = self._run, int(self._rows[first]), self._readings()
        more = f", and so are {count - 1} more of its readings" if count > 2 else ""
        seen = f"{self._name} is {abs(self._sizes[first]):.3g} σ from its prediction {self._place(row)}{more}."
        if first == 0:
            return seen, "The first estimate is likely further off than P0 says. Raise P0, or give a nearer 'estimate'."
        jump = abs(readings[first] - readings[first - 1])
        for turn, clause in () if self._name in output_periods(run.system) else _TURNS.items():
            if abs(jump / turn - 1) < 0.1 and np.ptp(readings) < 1.05 * turn:
                return seen, f"It jumps by a whole turn there. If it is an angle, add 'angles {self._name}{clause}'."
        # A continuous filter meets a reading on the way to its row already.
        returns = (
            abs(readings[later] - readings[first - 1]) < jump / 2
            for later in range(first + 1, min(first + 4, readings.size))
        )
        if self._repeats():
            return seen, self._slow_cause()
        if first + 1 == readings.size or any(returns):
            return seen, "That reading is likely an outlier. Remove it, or skip such readings with --gate 5."
        return seen, "The plant likely does something there that the model lacks. Correct the model, or raise Q."
