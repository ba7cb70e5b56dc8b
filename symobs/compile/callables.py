"""A system's equations and their Jacobians as ordinary functions of numbers."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import sympy as sp

from symobs.algebra.jacobian import jacobian
from symobs.compile.arrays import Array, Function
from symobs.compile.functions import NumericFunction
from symobs.compile.native.program import program
from symobs.errors import InputError
from symobs.model.functions import substitute
from symobs.model.names import counted, listed
from symobs.model.options import overridden
from symobs.model.system import System, require_system
from symobs.model.values import require_values


class Formula:
    """Call it as (t, x) or (t, x, u). The first axis of x and of u runs over the signals.

    Further axes broadcast against each other and against t, and come after the result's own `shape`. Without u, the
    inputs are the model's signals at t, or zero. One point is worked out by compiled code, and arrays by numpy.
    """

    def __init__(self, system: System, entries: Sequence[sp.Expr], shape: tuple[int, ...]) -> None:
        self._system, self._entries, self.shape = system, entries, shape

    @functools.cached_property
    def _with_inputs(self) -> NumericFunction:
        system = self._system
        return NumericFunction(
            self._entries, system.time, system.states, require_values(system, self._entries), system.inputs
        )

    @functools.cached_property
    def _with_signals(self) -> NumericFunction:
        system = self._system
        signals = {u: system.signals.get(u, sp.S.Zero) for u in system.inputs}
        entries = [substitute(entry, signals) for entry in self._entries]
        return NumericFunction(entries, system.time, system.states, require_values(system, entries))

    def __call__(self, t: Any, x: Any, u: Any = None) -> Array:
        function, states = self._with_signals if u is None else self._with_inputs, _signals(x, self._system.states, "x")
        inputs = _NONE if u is None else _signals(u, self._system.inputs, "u")
        if states.ndim == inputs.ndim == 1 and isinstance(t, float | int):
            parameters, out = function.parameters.copy(), np.empty(math.prod(self.shape))
            parameters[: inputs.size] = inputs
            program(_evaluate, function.kernel)(float(t), np.ascontiguousarray(states), parameters, out)
            return out.reshape(self.shape)
        try:
            times = np.asarray(t, dtype=float)
            axes = np.broadcast_shapes(times.shape, states.shape[1:], inputs.shape[1:])
        except (TypeError, ValueError):
            shapes = f"{np.shape(t)}, {states.shape[1:]} and {inputs.shape[1:]}"
            raise InputError(
                f"t must be numbers, and its axes must broadcast with the later ones of x and u: {shapes}."
            ) from None
        return function(np.broadcast_to(times, axes), states, inputs).reshape(*self.shape, *axes)


_NONE = np.empty(0)


def _evaluate(formulas: Function, t: float, state: Array, parameters: Array, out: Array) -> int:
    formulas(t, state, parameters, out)
    return 0


def _signals(values: Any, names: Sequence[sp.Symbol], role: str) -> Array:
    try:
        found = np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        try:
            found = np.array(np.broadcast_arrays(*values), dtype=float)
        except (TypeError, ValueError):
            raise InputError(f"{role} must be numbers, or arrays of them that broadcast.") from None
    found = found if found.ndim else found[None]
    if len(found) != len(names):
        wanted = f"{counted(len(names), 'row')}{': ' * bool(names)}{listed(names)}"
        raise InputError(f"{role} has the shape {found.shape}, but needs {wanted}.")
    return found


class Functions:
    """`f` and `h`; their Jacobians `A` and `C` by the states, and `B` and `D` by the inputs.

    `solve_ivp(functions.f, span, x0, jac=functions.A)` integrates the system. For an observer, pass its `dynamics`.
    """

    def __init__(self, system: System, values: Mapping[Any, Any] | None = None) -> None:
        self._system = system = overridden(require_system(system), {"values": values})
        require_values(system, [system.f, system.h])
        self.f, self.h = (Formula(system, entries, (len(entries),)) for entries in (system.f, system.h))

    def _slopes(self, entries: Sequence[sp.Expr], variables: Sequence[sp.Symbol]) -> Formula:
        return Formula(self._system, jacobian(entries, variables).flat(), (len(entries), len(variables)))

    @functools.cached_property
    def A(self) -> Formula:
        return self._slopes(self._system.f, self._system.states)

    @functools.cached_property
    def B(self) -> Formula:
        return self._slopes(self._system.f, self._system.inputs)

    @functools.cached_property
    def C(self) -> Formula:
        return self._slopes(self._system.h, self._system.states)

    @functools.cached_property
    def D(self) -> Formula:
        return self._slopes(self._system.h, self._system.inputs)
