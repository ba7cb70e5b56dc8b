"""A step with its kernels written out for one model, and with what depends on parameters alone worked out once."""

from __future__ import annotations

import dataclasses
import functools
import inspect
import types
from collections.abc import Mapping
from typing import Any

import numpy as np
import sympy as sp

from symobs.compile.native.maths import Pattern
from symobs.compile.native.records import Known
from symobs.compile.tracing.expressions import Expressions
from symobs.compile.tracing.graph import Graph, Node, TooLong, Value
from symobs.compile.tracing.running import on_nodes
from symobs.compile.tracing.writing import written
from symobs.steps import factored
from symobs.steps.step import Field, Formulas, ObserverStep

# Beyond these, the code would outgrow a microcontroller, and take long to compile. A dense model gains little.
_MOST_STATES, _MOST_DENSE_STATES, _MOST_OPERATIONS, _MOST_TRIED = 32, 8, 25_000, 100_000


def unrolled(step: ObserverStep, sizes: tuple[int, int, int], time: sp.Symbol, keeps_numbers: bool) -> ObserverStep:
    """The step as it is, if the model is too large. Without `keeps_numbers`, other numbers give the same kernels."""
    if not step.unrollable or (n := step.known["n"]) > _MOST_STATES:
        return step
    zeros = "".join(step.known["a_pattern"] or ()).count("0")
    if n > _MOST_DENSE_STATES and 2 * zeros < n * n:
        return step
    job = _Job(step, sizes, time, keeps_numbers)
    if (found := _written_out(job)) is None:
        return step
    kernels, terms, count = found
    purpose = "The parts of the equations that depend on the parameters alone."
    return dataclasses.replace(
        step,
        known={**step.known, **kernels, "has_constants": bool(count)},
        fields=(*step.fields, *[Field("constants", (count,))] * bool(count)),
        formulas={
            **step.formulas,
            **({"terms": Formulas.of("parameter_terms", purpose, {}, out=terms)} if count else {}),
        },
    )


class _Job:
    """All that the kernels depend on, so that an equal job need not be done again."""

    def __init__(self, step: ObserverStep, sizes: tuple[int, int, int], time: sp.Symbol, keeps_numbers: bool) -> None:
        self.step, self.sizes, self.time, self.keeps_numbers = step, sizes, time, keeps_numbers
        self.formulas = {key: item for key, item in step.formulas.items() if "state" in item.arguments}
        parts = [(key, *map(tuple, item.arguments.values()), *item.entries) for key, item in self.formulas.items()]
        self._key = Known(**step.known), step.fields, sizes, time, keeps_numbers, *parts

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Job) and self._key == other._key


@functools.lru_cache(maxsize=64)
def _written_out(job: _Job) -> tuple[dict[str, Any], list[sp.Expr], int] | None:
    """The kernels, the terms that the kernel `work_out_constants` needs, and how many constants that makes."""
    variables = {job.time, *(x for item in job.formulas.values() for names in item.arguments.values() for x in names)}
    entries = [entry for item in job.formulas.values() for entry in item.entries]
    tracer, constants = _Tracer(job, Expressions(entries, variables, job.keeps_numbers)), dict[Node, str]()

    def place_of(node: Node) -> str | None:
        if node.is_steady and node.operation != "neg":
            return constants.setdefault(node, f"observer.constants[{len(constants)}]")
        return None if node.operands else node.operation

    kernels = {}
    for name in job.step.unrollable:
        kernel = job.step.known[name]
        try:
            results = tracer.results(kernel)
        except TooLong:
            return None
        head = f"{name}({', '.join(f'{key}: {kind}' for key, kind in _arguments(kernel).items())})"
        kernels[name] = written(head, inspect.getdoc(kernel) or "", results, place_of)
    if sum(kernel.operations for kernel in kernels.values()) > _MOST_OPERATIONS:
        return None
    terms, count = list(tracer.expressions.terms), len(constants)
    if count:
        kernels["work_out_constants"] = written(
            "work_out_constants(model: Known, observer: Memory)",
            "Works out what depends on the parameters alone.",
            {place: node for node, place in constants.items()},
            lambda node: None if node.operands else node.operation,
            [f"terms = np.zeros({len(terms)})", "model.terms(observer.parameters, terms)"],
        )
        kernels["work_out_constants"].__globals__["np"] = np
    return kernels, terms, count


def _arguments(kernel: Any) -> dict[str, str]:
    return {name: kind for name, kind in kernel.__annotations__.items() if name != "return"}


class _Tracer:
    def __init__(self, job: _Job, expressions: Expressions) -> None:
        step, self.expressions, self._job = job.step, expressions, job
        self._graph = graph = Graph(step.known["is_single"], _MOST_TRIED)
        self._terms = {x: graph.given(f"terms[{k}]", is_steady=True) for k, x in enumerate(expressions.terms.values())}
        known = dict(zip("nmp", job.sizes, strict=True)) | dict(step.known)
        if known["spread"] is factored.spread:
            known["spread"] = factored.spread_sparsely
        known |= {key: on_nodes(item, graph) for key, item in known.items() if isinstance(item, types.FunctionType)}
        known |= {key: functools.partial(self._evaluate, item) for key, item in job.formulas.items()}
        self._model = types.SimpleNamespace(**known)

    def _evaluate(self, formulas: Formulas, t: Value, *arrays: Any) -> None:
        pairs = zip(formulas.arguments.values(), arrays, strict=False)
        point = {x: value for names, array in pairs for x, value in zip(names, array, strict=True)}
        entries = map(self.expressions.at(self._graph, {self._job.time: t} | point | self._terms), formulas.entries)
        found = iter(list(entries))
        for result in arrays[-len(formulas.shapes) :]:
            result.flat = [next(found) for _ in range(result.size)]

    def _cells(self, name: str, shape: tuple[int, ...], pattern: Pattern = None) -> Any:
        if not shape:
            return self._graph.given(name)
        cells = np.empty(shape, dtype=object)
        for index in np.ndindex(shape):
            letter = pattern[index[0]][index[1]] if pattern else "*"
            cells[index] = self._graph.given(f"{name}{list(index)}") if letter == "*" else float(letter)
        return cells

    def results(self, kernel: Any) -> Mapping[str, Value]:
        """The new value of each place in the memory that the kernel changes."""
        (size, m, p), step = self._job.sizes, self._job.step
        fields = (Field("t"), Field("estimate", (size,)), *step.fields)
        before = {field.name: self._cells(f"observer.{field.name}", field.shape, field.pattern) for field in fields}
        memory = types.SimpleNamespace(**{name: np.copy(cells)[()] for name, cells in before.items()}, parameters=None)
        signals = [
            self._cells(name, () if kind == "float" else (p if name[0] == "u" else m,))
            for name, kind in list(_arguments(kernel).items())[2:]
        ]
        on_nodes(kernel, self._graph)(self._model, memory, *signals)
        return {
            f"observer.{name}{list(index)}": self._graph.number(getattr(memory, name)[index])
            for name, cells in before.items()
            if isinstance(cells, np.ndarray)
            for index in np.ndindex(cells.shape)
            if getattr(memory, name)[index] != cells[index]
        }
