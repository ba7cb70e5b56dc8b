"""From the statements of a model file to a System."""

from __future__ import annotations

import os
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import sympy as sp
from lark import Token

from symobs.errors import InputError, ModelError
from symobs.files import as_path
from symobs.model.expressions import as_matrix, is_step
from symobs.model.names import suggestion
from symobs.model.scope import Scope
from symobs.model.source import Node, Source
from symobs.model.syntax import parse_statements
from symobs.model.system import Sampling, System
from symobs.model.validation import NOISE_MATRICES, Fault

_LINEAR_MATRICES = ("A", "B", "C", "D")
_DOTTED = re.compile(r"(.+?)_?dot")


def load(path: str | os.PathLike[str]) -> System:
    """Read a model file. Without a `system` line, the system takes the file's name."""
    path = as_path(path)
    name = re.sub(r"\W+", "_", path.stem).strip("_")
    return _read(Source.of_file(path), name or "system")


def parse(text: str) -> System:
    """Read a model from its text."""
    if not isinstance(text, str):
        raise InputError(f"Expected the text of a model, but got a {type(text).__name__}.")
    return _read(Source.of_text(text, "<text>"), "system")


def located(path: str | os.PathLike[str], fault: Fault) -> ModelError:
    """The fault at its line in the file, for one that shows only when a method comes to use that part."""
    try:
        reader = _Reader(Source.of_file(as_path(path)))
        reader.system("system")
    except InputError:  # the file has changed, or was a pipe
        return fault
    return reader.located(fault)


def _read(source: Source, name: str) -> System:
    try:
        return _Reader(source).system(name)
    except RecursionError:
        raise ModelError("An expression is nested too deeply. Simplify it.", source.name) from None


class _Reader:
    def __init__(self, source: Source) -> None:
        self._source = source
        self._scope = Scope(source)
        # Where each part of the System was written, by the subject of a validation fault.
        self._places: dict[tuple[str, object], Node] = {}
        self._matrix_names: dict[str, Token] = {}
        self._equations: list[tuple[Token, Node]] = []
        self._statements: dict[str, list[Any]] = defaultdict(list)
        for statement in parse_statements(source):
            self._statements[statement.data.partition("_")[0]].append(statement)
            if statement.data in ("derivative", "update", "assignment"):
                self._sort_equation(statement)

    def system(self, default_name: str) -> System:
        parameters = [self._scope.declare(item.children[0], "a parameter") for item in self._items("params")]
        inputs = [self._scope.declare(name, "an input") for name in self._items("inputs")]
        states = [self._scope.declare(name, "a state") for name, _ in self._equations]
        for keyword, kind in (("let", "a 'let' name"), ("output", "an output")):
            for binding in self._items(keyword):
                self._scope.declare(binding.children[0], kind, binding.children[1])
        sample_time = self._sample_time()

        plant = self._linear_plant(inputs) if self._is_linear() else self._plant(states, inputs)
        for binding in self._items("let"):
            self._scope.lookup(binding.children[0])
        outputs = plant.pop("outputs", {}) | self._bindings("h", self._items("output"), None)
        states, inputs = plant["states"], plant["inputs"]
        title = self._single("system")
        try:
            return System(
                **plant,
                h=list(outputs.values()),
                outputs=list(outputs),
                name=str(title.children[0]) if title else default_name,
                parameters=parameters,
                values=self._bindings("values", [p for p in self._items("params") if p.children[1:]], None),
                assumptions=list(self._assumptions()),
                sample_time=sample_time,
                initial=self._bindings("initial", self._items("initial"), ("a state", states)),
                estimate=self._bindings("estimate", self._items("estimate"), ("a state", states)),
                signals=self._bindings("signals", self._items("signal"), ("an input", inputs)),
                at=self._bindings("at", self._items("at"), ("a state or an input", [*states, *inputs, sp.Symbol("t")])),
                poles=self._poles(),
                noise={key: self._matrix(key) for key in NOISE_MATRICES if key in self._matrix_names},
                cost=self._cost(),
                sampling=self._sampling(list(outputs)),
            )
        except ModelError as error:
            if error.file is not None:
                raise
            raise self.located(error) from None

    def located(self, error: ModelError) -> ModelError:
        place = self._places.get(error.subject) if isinstance(error, Fault) else None
        return self._source.error_at(1, 1, error.message) if place is None else self._source.error(place, error.message)

    def _items(self, keyword: str) -> list[Any]:
        return [item for statement in self._statements[keyword] for item in statement.children]

    def _single(self, keyword: str) -> Any:
        statements = self._statements[keyword]
        if len(statements) > 1:
            message = f"There is already a '{keyword}' line (line {statements[0].meta.line}). Keep one."
            raise self._source.error(statements[1], message)
        return statements[0] if statements else None

    def _sort_equation(self, statement: Any) -> None:
        name, right = statement.children[0], statement.children[-1]
        if statement.data == "assignment" and name in (*_LINEAR_MATRICES, *NOISE_MATRICES):
            if name in self._matrix_names:
                raise self._source.error(
                    name, f"{name} is already given (line {self._matrix_names[name].line}). Keep one."
                )
            self._matrix_names[str(name)] = self._places["noise", str(name)] = name
            self._scope.matrices[str(name)] = right
            return
        if statement.data == "assignment":
            dotted = _DOTTED.fullmatch(name)
            if not dotted:
                forms = f"{name}' = … for a state, 'output {name} = …', 'params {name} = …' or 'let {name} = …'"
                hint = f"Write '{name} …' without the '='." if name == "poles" else f"Write {forms}."
                if "\u0307" in (bare := unicodedata.normalize("NFD", name)):
                    hint = "Write the derivative as {}' = ….".format(bare.replace("\u0307", ""))
                raise self._source.error(name, f"'{name} = …' is not a statement. {hint}")
            name = name.update(value=dotted[1])
        discrete = statement.data == "update"
        if discrete and not is_step(statement.children[1], ahead=1):
            raise self._source.error(statement.children[1], f"Write the next value of {name} as {name}[k+1].")
        if self._equations and discrete != self._scope.discrete:
            raise self._source.error(name, "This mixes x' = … with x[k+1] = …. Use one kind for all states.")
        self._scope.discrete = discrete
        self._equations.append((name, right))

    def _sample_time(self) -> sp.Expr | None:
        statement = self._single("discrete")
        if statement is None:
            return sp.S.One if self._scope.discrete else None
        if self._equations and not self._scope.discrete:
            raise self._source.error(statement, "The equations are continuous. Write x[k+1] = …, or remove this.")
        self._scope.discrete = True
        self._places["sample_time", None] = statement
        return self._scope.evaluator.scalar(statement.children[0]) if statement.children else sp.S.One

    def _is_linear(self) -> bool:
        given = [self._matrix_names[key] for key in _LINEAR_MATRICES if key in self._matrix_names]
        if given and self._equations:
            message = f"{given[0]} = … is a matrix of a linear system, but this model has equations."
            raise self._source.error(given[0], f"{message} For a constant, write 'params {given[0]} = …'.")
        if given and given[0] != "A":
            raise self._source.error(given[0], f"{given[0]} needs the matrix A. Add a line A = ….")
        return bool(given)

    def _plant(self, states: list[sp.Symbol], inputs: list[sp.Symbol]) -> dict[str, Any]:
        rates = [self._scope.evaluator.scalar(right) for _, right in self._equations]
        return {"states": states, "inputs": inputs, "f": rates}

    def _matrix(self, key: str) -> sp.ImmutableMatrix:
        return as_matrix(self._scope.evaluator.value(self._scope.matrices[key]))

    def _linear_plant(self, inputs: list[sp.Symbol]) -> dict[str, Any]:
        given = {key: self._matrix(key) for key in _LINEAR_MATRICES if key in self._matrix_names}
        if "D" in given and given["D"] == sp.zeros(1, 1):
            del given["D"]
        n, m = given["A"].rows, given["C"].rows if "C" in given else 0
        if "B" in given and given["B"].rows != n:
            message = f"B needs a row for each of the {n} states, but has {given['B'].rows}."
            raise self._source.error(self._matrix_names["B"], f"{message} Rows are separated by ';'.")
        p = len(inputs) or next((given[key].cols for key in "BD" if key in given), 0)
        shapes = {"A": (n, n), "B": (n, p), "C": (m, n), "D": (m, p)}
        for key, matrix in given.items():
            if matrix.shape != shapes[key]:
                message = "{} must be {}×{} for this model, but is {}×{}.".format(key, *shapes[key], *matrix.shape)
                raise self._source.error(self._matrix_names[key], f"{message} Rows are separated by ';'.")

        def declared(stem: str, count: int, kind: str) -> list[sp.Symbol]:
            names = (self._matrix_names["A"].update(value=f"{stem}{index + 1}") for index in range(count))
            return [self._scope.declare(name, kind) for name in names]

        states, outputs = declared("x", n, "a state"), declared("y", m, "an output")
        inputs = inputs or declared("u", p, "an input")
        a, b, c, d = (given.get(key, sp.zeros(*shapes[key])) for key in _LINEAR_MATRICES)
        x, u = sp.Matrix(n, 1, states), sp.Matrix(p, 1, inputs)
        readings = dict(zip(outputs, c * x + d * u, strict=True))
        return {"states": states, "inputs": inputs, "f": list(a * x + b * u), "outputs": readings}

    def _bindings(
        self, field: str, bindings: list[Any], allowed: tuple[str, list[sp.Symbol]] | None
    ) -> dict[sp.Symbol, sp.Expr]:
        values: dict[sp.Symbol, sp.Expr] = {}
        for binding in bindings:
            name, right = binding.children
            symbol = sp.Symbol(str(name))
            if allowed is not None:
                self._require(name, *allowed)
            if symbol in values:
                raise self._source.error(name, f"'{name}' already has a value here. Keep one.")
            self._places[field, symbol] = right
            values[symbol] = self._scope.evaluator.scalar(right)
        return values

    def _require(self, name: Token, kind: str, known: list[sp.Symbol]) -> sp.Symbol:
        names = [symbol.name for symbol in known]
        if name not in names:
            hint = suggestion(name, names) or (f" Use one of {', '.join(names)}." if names else " Declare it.")
            raise self._source.error(name, f"'{name}' is not {kind}.{hint}")
        return sp.Symbol(str(name))

    def _assumptions(self) -> Iterator[sp.Rel]:
        for comparison in self._items("assume"):
            sides = [self._scope.evaluator.scalar(side) for side in comparison.children[::2]]
            for left, operator, right in zip(sides, comparison.children[1::2], sides[1:], strict=False):
                relation = sp.Rel(left, right, str(operator), evaluate=False)
                self._places["assumptions", relation] = comparison
                yield relation

    def _poles(self) -> list[sp.Expr]:
        statement = self._single("poles")
        self._places["poles", None] = statement
        return [pole for item in self._items("poles") for pole in as_matrix(self._scope.evaluator.value(item))]

    def _cost(self) -> dict[str, sp.ImmutableMatrix]:
        statement = self._single("cost")
        weights = dict(zip(("states", "inputs"), statement.children, strict=True)) if statement else {}
        self._places |= {("cost", key): node for key, node in [*weights.items(), (None, statement)]}
        return {key: as_matrix(self._scope.evaluator.value(node)) for key, node in weights.items()}

    def _sampling(self, outputs: list[sp.Symbol]) -> Sampling | None:
        statement = self._single("sample")
        if statement is None:
            return None
        self._places["sampling", None] = statement
        scalar = self._scope.evaluator.scalar
        groups: list[Any]
        if statement.data == "sample_evenly":
            *groups, spacing, delay = statement.children
            times = [index * scalar(spacing) + (scalar(delay) if delay else 0) for index in range(len(groups))]
            frame = len(groups) * scalar(spacing)
        else:
            *readings, length = statement.children
            groups = [reading.children[0] for reading in readings]
            times, frame = [scalar(reading.children[1]) for reading in readings], scalar(length)
        members = (tuple(self._require(name, "an output", outputs) for name in group.children) for group in groups)
        return Sampling(tuple(members), tuple(times), frame)
