"""An observer's step with numbers for its parameters, as the library runs it."""

from __future__ import annotations

import copy
import functools
import math
import types
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import sympy as sp

from symobs.algebra.domain import Point, matrix_at
from symobs.compile.arrays import Array
from symobs.compile.functions import NumericFunction, as_kernel
from symobs.compile.native import cache
from symobs.compile.native.program import Program, program
from symobs.compile.native.records import Known, Layout, Memory
from symobs.model.coercion import decimal
from symobs.steps.step import Formulas, Kernel, ObserverStep
from symobs.threads import cached_property

# The fields in which a filter tells of its last readings.
READINGS = ("innovation", "innovation_covariance", "misses")


class CompiledStep:
    """`model` is the kernels' known argument, and `model.memory` the layout of their memory.

    The memory begins with the `model.size` entries of the field `state`, if there is one. The `model.recorded` entries
    after those hold the estimate, the covariance, the `READINGS` and what is learned.
    """

    def __init__(self, step: ObserverStep, sizes: tuple[int, int, int], time: sp.Symbol, values: Point) -> None:
        self._step, self._time, self._values = step, time, values
        self._constants, self._functions = list[float](), list[NumericFunction]()
        for_the_start = {key: item for key, item in step.formulas.items() if "state" not in item.arguments}
        running = {key: self._kernel(item) for key, item in step.formulas.items() if key not in for_the_start}
        shapes = {"estimate": sizes[:1]} | {field.name: field.shape for field in step.fields}
        recorded = [name for name in ("estimate", "covariance", *READINGS, *step.learned) if name in shapes]
        shapes = {name: shapes.get(name, (0,)) for name in ("state", *recorded)} | shapes
        memory = Layout.of(
            shapes | {"t": (), "parameters": (len(self._constants),)},
            [field.name for field in step.fields if field.is_integer],
        )
        known = {**dict(zip("nmp", sizes, strict=True)), **step.known, **running}
        known |= {"memory": memory, "size": shapes["state"][0], "recorded": sum(math.prod(shapes[n]) for n in recorded)}
        vital = tuple((span.start, span.stop) for span in map(memory.span, step.vital))
        self.model = Known(**known, correct=step.correct, predict=step.predict, timing=step.timing, vital=vital)
        self._known, self._for_the_start = known, for_the_start

    @property
    def formulas(self) -> list[Sequence[sp.Expr]]:
        return [item.entries for item in self._step.formulas.values()]

    def with_values(self, values: Point, bind: Callable[[NumericFunction], Array]) -> CompiledStep:
        """The same kernels for other values. `bind` gives a function's parameters for those."""
        other = copy.copy(self)
        other._values, other._constants = values, [x for function in self._functions for x in bind(function).tolist()]
        return other

    def started(self, t: float, estimate: Array) -> Array:
        """The memory for this first estimate."""
        array = np.zeros(self.model.memory.size)
        given = {"t": t, "estimate": estimate, "parameters": self._constants, **self._step.settings}
        for name in given.keys() & self.model.memory.by_name.keys():
            array[self.model.memory.span(name)] = given[name]
        exact = {key: functools.partial(self._exactly, item) for key, item in self._for_the_start.items()}
        with np.errstate(all="ignore"):
            self._step.start(
                types.SimpleNamespace(**self._known, **exact, **self._step.settings), self.model.memory(array)
            )
        return array

    @cached_property
    def take(self) -> Program:
        """`take(memory, u, y, recorded, feedback)` takes a step for each row of u and y, where no time is needed.

        It fills a row of `recorded` for each step, and then writes the feedback if the observer closes a loop.
        """
        return program(_take_steps, self.model, self._step.control or _no_feedback)

    def _exactly(self, formulas: Formulas, *given: Any) -> None:
        """Formulas that are needed once are worked out in full precision, and not compiled."""
        names = [self._time, *(symbol for symbols in formulas.arguments.values() for symbol in symbols)]
        numbers = np.hstack(given[: len(formulas.arguments) + 1]).tolist() if formulas.arguments else []
        point = self._values | {name: decimal(x) for name, x in zip(names, numbers, strict=False)}
        entries = iter(matrix_at(sp.Matrix(formulas.entries), point).ravel())
        fields = [getattr(given[-1], name) for name in formulas.shapes] if isinstance(given[-1], Memory) else None
        for result in fields or given[-len(formulas.shapes) :]:
            result.flat = np.fromiter(entries, float, result.size)

    def _kernel(self, formulas: Formulas) -> Kernel:
        """The formulas with the arguments that generated code has. Their constants join the memory's parameters."""
        others = {name: symbols for name, symbols in formulas.arguments.items() if name != "state"}
        held = [symbol for symbols in others.values() for symbol in symbols]
        function = NumericFunction(formulas.entries, self._time, formulas.arguments["state"], self._values, held)
        given, found = Layout.of({name: (len(item),) for name, item in others.items()}), Layout.of(formulas.shapes)
        lines = [
            f"def {formulas.name}(t, {', '.join([*formulas.arguments, 'parameters', *formulas.shapes])}):",
            f"own, all_results = parameters[{len(self._constants)}:], np.zeros({found.size})",
            *(f"own[{given.span(name).start}:{given.span(name).stop}] = {name}" for name in others),
            "formulas(t, state, own, all_results)",
        ]
        for name, shape in formulas.shapes.items():
            lines.append(f"new_{name} = all_results[{found.span(name).start}:{found.span(name).stop}].reshape{shape}")
            lines.append(f"{name}[:] = new_{name}")
        self._constants += function.parameters.tolist()
        self._functions.append(function)
        kernel = as_kernel("\n    ".join(lines), formulas.name)
        kernel.__globals__.update(np=np, formulas=function.kernel)
        kernel.fingerprint = kernel.source, cache.identity(function.kernel)
        return kernel


def _take_steps(
    model: Known, control: Kernel, memory: Array, u: Array, y: Array, recorded: Array, feedback: Array
) -> int:
    observer = model.memory(memory)
    for k in range(y.shape[0]):
        model.correct(model, observer, y[k][: model.m], u[k][: model.p])
        recorded[k, :] = memory[: model.recorded]
        model.predict(model, observer, y[k][: model.m], u[k][: model.p])
    control(model, observer, feedback[: model.p])
    return 0


def _no_feedback(model: Known, observer: Memory, u: Array) -> None:
    """The feedback stays at zero."""
