"""The step of the two-stage adaptive observer.

The plant is x[k+1] = A x + b u, y = x₁, where A has the first column a and ones above its diagonal. `filters` holds
[S, Fᵏ x̂(0)], and x̂ = S p̂ + Fᵏ x̂(0) for the least-squares `solution` p̂ = (â − f, b̂). Each fit keeps the triangular
factor [R z] of its problem and turns new rows into it by rotations. So it never forms a covariance, and stays sound
over any number of samples.
"""

from __future__ import annotations

import math
import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np

from symobs.compile.arrays import Array
from symobs.compile.native.maths import isnan, outer, product, sqrt
from symobs.compile.native.records import Known, Memory
from symobs.errors import InputError
from symobs.model.names import counted
from symobs.steps.step import Field, ObserverStep

MOST_TAPS = 2000


def usual_pole(order: int) -> float:
    """The default pole of the filter. n poles at 0.5 magnify rounding by 3ⁿ, so a high order gets plain delays."""
    return 0.5 if order <= 8 else 0.0


@dataclass(frozen=True)
class Tuning:
    """The settings of an adaptive observer.

    `filter` is f, the first column of F. `taps` is the length of the first stage's impulse response, and 0 gives
    Suzuki's observer. Both fits weigh the past by the factor `forgetting`, and start from `covariance` times I.
    """

    filter: tuple[float, ...]
    taps: int
    forgetting: float
    covariance: float

    @staticmethod
    def checked(order: Any, filter: Any, taps: Any, forgetting: Any, covariance: Any) -> Tuning:
        if not isinstance(order, numbers.Integral) or not 1 <= int(order) <= 50:
            raise InputError(f"The order is a whole number from 1 to 50, not {order!r}.")
        if not isinstance(taps, numbers.Integral) or not 0 <= int(taps) <= MOST_TAPS:
            raise InputError(
                f"The taps are a whole number up to {MOST_TAPS}, or 0 for Suzuki's observer, not {taps!r}."
            )
        if not (isinstance(forgetting, numbers.Real) and 0 < float(forgetting) <= 1):
            raise InputError(
                f"The forgetting factor lies above 0 and up to 1, not at {forgetting!r}. 0.999 recalls 1000 samples."
            )
        if not (isinstance(covariance, numbers.Real) and 0 < float(covariance) < math.inf):
            raise InputError(f"The first covariance is a positive number, not {covariance!r}.")
        try:
            usual = 0.0 - np.poly([usual_pole(int(order))] * int(order))[1:]
            f = usual if filter is None else np.array(filter, dtype=float).ravel()
        except (TypeError, ValueError):
            f = np.empty(0)
        if f.size != order or not np.isfinite(f).all():
            raise InputError(f"The filter is the first column of F: {counted(int(order), 'number')}, not {filter!r}.")
        if (radius := np.abs(np.roots([1, *-f])).max()) >= 1:
            raise InputError(
                f"The filter must be stable, but has a pole of size {radius:.3g}. "
                "Its poles solve z^n = f1 z^(n-1) + … + fn."
            )
        return Tuning(tuple(f.tolist()), int(taps), float(forgetting), float(covariance))


def adaptive_step(tuning: Tuning) -> ObserverStep:
    n, taps = len(tuning.filter), tuning.taps
    fields = [
        Field("a", (n,), "the estimates of the parameters", is_public=True),
        Field("b", (n,), is_public=True),
        Field("filters", (n, 2 * n + 1), kind="nested"),
        Field("fit", (2 * n, 2 * n + 1)),
        Field("solution", (2 * n,)),
    ]
    if taps:
        fields += [Field("past", (taps,)), Field("response_fit", (taps, taps + 1)), Field("response", (taps,))]
    fields += [
        Field("turn", kind="integer"),
        Field("count", (), "of the samples so far"),
        Field("filter", (n,), "the first column of F"),
        Field("forgetting"),
        Field("prior", about="one over the root of the first covariance"),
    ]
    return ObserverStep(
        start,
        correct,
        predict,
        fields=tuple(fields),
        known={"taps": taps, "turns": 2 * n * max(taps, 1), "forgets": tuning.forgetting < 1},
        settings={"filter": tuning.filter, "forgetting": tuning.forgetting, "covariance": tuning.covariance},
        may_miss=True,
        learned=("a", "b"),
        remark="a_hat and b_hat follow by recursive least squares.",
    )


def start_fit(factor: Array, solution: Array, prior: float) -> None:
    """A fit keeps the triangular factor [R z] of its least-squares problem, and never forms a covariance."""
    count, _ = factor.shape
    factor[:, :] = 0.0
    for j in range(count):
        factor[j, j] = prior
        factor[j, count] = prior * solution[j]


def rotate_in(factor: Array, row: Array) -> None:
    """Turns the row into the factor, by Givens rotations."""
    count, width = factor.shape
    for j in range(count):
        if row[j] != 0:
            length = sqrt(factor[j, j] * factor[j, j] + row[j] * row[j])
            cosine, sine = factor[j, j] / length, row[j] / length
            factor[j, j:], row[j:width] = (
                cosine * factor[j, j:] + sine * row[j:width],
                cosine * row[j:width] - sine * factor[j, j:],
            )


def fit(model: Known, factor: Array, row: Array, solution: Array, forgetting: float, prior: float, turn: int) -> None:
    """One step of recursive least squares. The row holds the regressors and then the target."""
    count, _ = factor.shape
    if model.forgets:
        root = sqrt(forgetting)
        for j in range(count):
            factor[j, j:] *= root
    rotate_in(factor, row)
    if model.forgets:
        # What is forgotten of the first covariance is given back, so that it cannot wind up while the input rests.
        place = turn % count
        row[:count] = 0.0
        row[place] = prior * sqrt(count * (1 - forgetting))
        row[count] = row[place] * solution[place]
        rotate_in(factor, row)
    for j in range(count - 1, -1, -1):
        solution[j] = (factor[j, count] - product(factor[j, j + 1 : count], solution[j + 1 : count])) / factor[j, j]


def start(model: Known, observer: Memory) -> None:
    """Starts from a = b = 0 and the first estimate."""
    n = model.n
    observer.prior = 1 / sqrt(model.covariance)
    observer.a[:] = 0.0
    observer.b[:] = 0.0
    observer.filters[:, : 2 * n] = 0.0
    observer.filters[:, 2 * n] = observer.estimate
    observer.solution[:n] = -observer.filter
    observer.solution[n:] = 0.0
    start_fit(observer.fit, observer.solution, observer.prior)
    if model.taps:
        observer.past[:] = 0.0
        observer.response[:] = 0.0
        start_fit(observer.response_fit, observer.response, observer.prior)
    observer.turn = 0
    observer.count = 0.0


def correct(model: Known, observer: Memory, y: Array, u: Array) -> None:
    """Fits a and b to this sample too, and makes the estimate for its time."""
    n, taps = model.n, model.taps
    row = np.zeros(taps + 2 * n + 1)
    target = y[0]
    if model.taps:
        # The first stage fits the impulse response, and hands on its own output.
        if not isnan(target):
            row[:taps] = observer.past
            row[taps] = target
            fit(
                model, observer.response_fit, row, observer.response, observer.forgetting, observer.prior, observer.turn
            )
        target = product(observer.response, observer.past)
    if not isnan(target):
        row[: 2 * n] = observer.filters[0, : 2 * n]
        row[2 * n] = target - observer.filters[0, 2 * n]
        fit(model, observer.fit, row, observer.solution, observer.forgetting, observer.prior, observer.turn)
    observer.estimate[:] = observer.filters[:, 2 * n] + product(observer.filters[:, : 2 * n], observer.solution)
    observer.a[:] = observer.solution[:n] + observer.filter
    observer.b[:] = observer.solution[n:]


def predict(model: Known, observer: Memory, y: Array, u: Array) -> None:
    """The filters take this sample, or its estimate if it is missing."""
    n = model.n
    moved = np.zeros((n, 2 * n + 1))
    target = y[0]
    if model.taps:
        target = product(observer.response, observer.past)
        for j in range(model.taps - 1, 0, -1):
            observer.past[j] = observer.past[j - 1]
        observer.past[0] = u[0]
    if isnan(target):
        target = observer.estimate[0]
    moved[: n - 1, :] = observer.filters[1:, :]
    moved[:, :] += outer(observer.filter, observer.filters[0, :])
    for i in range(n):
        moved[i, i] += target
        moved[i, n + i] += u[0]
    observer.filters[:, :] = moved
    observer.turn = (observer.turn + 1) % model.turns
    observer.count += 1.0
