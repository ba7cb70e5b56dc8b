"""The adaptive observer at work, in constant memory."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np
import sympy as sp

from symobs.compile.arrays import Array
from symobs.errors import InputError
from symobs.identification.adaptive_step import Tuning, adaptive_step
from symobs.limits import progress
from symobs.steps.compiled import CompiledStep

# Operations in one call, so that Ctrl-C is heard.
_WORK_AT_ONCE, _WORK_IN_PYTHON = 30_000_000, 30_000


class OnlineIdentifier:
    """Estimates a, b and x of x[k+1] = A x + b u, y = x₁, where A has the first column a and ones above its diagonal.

    With `taps`, a first stage fits the impulse response and hands its output on, which removes the bias from noise.
    With 0 it is Suzuki's observer. `filter` is the first column of a stable F; by default its poles are at 0.5,
    or at 0 above order 8. `forgetting` below 1 follows a plant that changes. `estimate` is the first x̂.
    `state`, `a` and `b` are the estimates after the latest sample.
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
        self._tuning = Tuning.checked(order, filter, taps, forgetting, covariance)
        first = np.zeros(order) if estimate is None else signal(estimate, "first estimate", order)
        self._memory = _compiled(self._tuning).started(0.0, first)

    def __getstate__(self) -> dict[str, Any]:
        """The memory is stored by the names of its fields, so that their order may change."""
        names = _compiled(self._tuning).model.memory.by_name
        return {"_tuning": self._tuning, "fields": {name: self._field(name) for name in names}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._tuning, step = state["_tuning"], _compiled(state["_tuning"])
        if (fields := state.get("fields")) is None:  # format version 1
            names = ("filter", "filters", "past", "response_fit", "response", "fit", "solution")
            fields = dict(zip(names, state["_memory"], strict=False)) | {"turn": state["_count"] % step.model.turns}
            fields |= dict(zip(("estimate", "a", "b"), np.split(state["_latest"], 3), strict=True))
        self._memory = step.started(0.0, fields["estimate"])
        for name in fields.keys() & step.model.memory.by_name.keys():
            self._memory[step.model.memory.span(name)] = np.ravel(fields[name])

    def _field(self, name: str) -> Array:
        return self._memory[_compiled(self._tuning).model.memory.span(name)].copy()

    @property
    def state(self) -> Array:
        return self._field("estimate")

    @property
    def a(self) -> Array:
        return self._field("a")

    @property
    def b(self) -> Array:
        return self._field("b")

    def step(self, u: float, y: float) -> Array:
        """Take one sample, and return x̂ for it. A y that is NaN did not report."""
        self.run([u], [y])
        return self.state

    def run(self, u: Any, y: Any) -> tuple[Array, Array, Array]:
        """Take many samples. Returns x̂, â and b̂ after each, with one column a sample."""
        inputs = signal(u, "input")
        outputs, step = signal(y, "output", inputs.size, may_miss=True), _compiled(self._tuning)
        model, out, done = step.model, np.empty((inputs.size, step.model.recorded)), 0
        while done < inputs.size:
            work = _WORK_AT_ONCE if step.take.is_compiled else _WORK_IN_PYTHON
            part = slice(done, min(inputs.size, done + 1 + work // (50 + model.taps**2 + 6 * model.n**2)))
            step.take(self._memory, inputs[part, None], outputs[part, None], out[part], np.empty(1))
            done = part.stop
            progress(f"adapting, at sample {done} of {inputs.size}" if done < inputs.size else "")
        x, a, b = np.split(out.T, 3)
        return x, a, b


@functools.lru_cache(maxsize=64)
def _compiled(tuning: Tuning) -> CompiledStep:
    return CompiledStep(adaptive_step(tuning), (len(tuning.filter), 1, 1), sp.Dummy(), {})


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
