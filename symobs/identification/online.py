"""The adaptive observer at work, in constant memory."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from symobs.compile.arrays import Array
from symobs.compile.native.program import program
from symobs.errors import InputError
from symobs.limits import progress
from symobs.methods.adaptive.design import Tuning
from symobs.solvers.kernels.adaptive import adapt

# Operations in one call, so that Ctrl-C is heard.
_WORK_AT_ONCE, _WORK_IN_PYTHON = 30_000_000, 30_000


class OnlineIdentifier:
    """Estimates a, b and x of x[k+1] = A x + b u, y = x₁, where A has the first column a and ones above its diagonal.

    With `taps`, a first stage fits the impulse response and hands its output on, which removes the bias from noise.
    With 0 it is Suzuki's observer. `filter` is the first column of a stable F; by default its poles are at 0.5,
    or at 0 above order 8. `forgetting` below 1 follows a plant that changes. `estimate` is the first x̂.
    """

    def __init__(
        self,
        order: int,
        taps: int = 40,
        filter: Any = None,
        *,
        forgetting: float = 1.0,
        covariance: float = 100.0,
        estimate: Any = None,
    ) -> None:
        self._tuning = tuning = Tuning.checked(order, filter, taps, forgetting, covariance)
        self._order, self._count, self._prior = int(order), 0, 1 / math.sqrt(tuning.covariance)
        self._latest = np.zeros(3 * order)
        self._latest[:order] = 0 if estimate is None else signal(estimate, "first estimate", order)
        f, filters = np.array(tuning.filter), np.zeros((order, 2 * order + 1))
        filters[:, -1], p = self.state, np.concatenate([-f, np.zeros(order)])
        first, second = (self._prior * np.eye(size, size + 1) for size in (tuning.taps, 2 * order))
        second[:, -1] = self._prior * p
        self._memory = f, filters, np.zeros(taps), first, np.zeros(taps), second, p, np.zeros(max(taps, 2 * order) + 1)

    @property
    def state(self) -> Array:
        return self._latest[: self._order].copy()

    @property
    def a(self) -> Array:
        return self._latest[self._order : 2 * self._order].copy()

    @property
    def b(self) -> Array:
        return self._latest[2 * self._order :].copy()

    def step(self, u: float, y: float) -> Array:
        """Take one sample, and return x̂ for it. A y that is NaN did not report."""
        self.run([u], [y])
        return self.state

    def run(self, u: Any, y: Any) -> tuple[Array, Array, Array]:
        """Take many samples. Returns x̂, â and b̂ after each, with one column a sample."""
        inputs = signal(u, "input")
        outputs, tuning = signal(y, "output", inputs.size, may_miss=True), self._tuning
        out, kernel, done = np.empty((inputs.size, 3 * self._order)), program(adapt, self._order, tuning.taps), 0
        while done < inputs.size:
            work = _WORK_AT_ONCE if kernel.is_compiled else _WORK_IN_PYTHON
            part = slice(done, min(inputs.size, done + 1 + work // (50 + tuning.taps**2 + 6 * self._order**2)))
            kernel(*self._memory, inputs[part], outputs[part], out[part], tuning.forgetting, self._prior, self._count)
            self._count, done, self._latest = self._count + part.stop - done, part.stop, out[part.stop - 1].copy()
            progress(f"adapting, at sample {done} of {inputs.size}" * (done < inputs.size))
        x, a, b = np.split(out.T, 3)
        return x, a, b


def signal(values: Any, role: str, size: int | None = None, may_miss: bool = False) -> Array:
    try:
        found = np.ascontiguousarray(np.squeeze(np.asarray(values, dtype=float)))
    except (TypeError, ValueError):
        raise InputError(f"The {role} must be numbers.") from None
    if found.ndim != 1 or size not in (None, found.size):
        raise InputError(f"The {role} must be one row of {size or 'finite'} numbers, but has the shape {found.shape}.")
    if (bad := np.isinf(found) if may_miss else ~np.isfinite(found)).any():
        raise InputError(f"The {role} is not finite at sample {np.argmax(bad)}. Correct it.")
    return found
