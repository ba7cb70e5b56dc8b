"""From the statements of a model file to a System."""

from __future__ import annotations

import os
import re
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import sympy as sp
from lark import Token

from symobs.errors import InputError, ModelError
from symobs.files import as_path
from symobs.model.bounds import MOST_STATES, TOO_DEEP
from symobs.model.equations import Equation, Target, is_step, read_equations
from symobs.model.expressions import MATRIX_FUNCTIONS, as_matrix
from symobs.model.functions import FUNCTIONS
from symobs.model.names import suggestion
from symobs.model.scope import BUILT_IN, Scope
from symobs.model.source import Node, Source
from symobs.model.spelling import folded
from symobs.model.syntax import parse_statements
from symobs.model.system import Sampling, System
from symobs.model.trial import try_values
from symobs.model.validation import NOISE_MATRICES, Fault

_LINEAR_MATRICES = ("A", "B", "C", "D")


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


def located(path: str | os.PathLike[str], error: Fault) -> ModelError:
    """The fault at its line in the file, for one that shows only when a method comes to use that part."""
    try:
        reader = _Reader(Source.of_file(as_path(path)))
        reader.system("system")
    except InputError:  # the file has changed, or was a pipe
        return error
    return reader.located(error)


def _read(source: Source, name: str) -> System:
    try:
        return _Reader(source).system(name)
    except RecursionError:
        raise source.error_at(1, 1, TOO_DEEP) from None


class _Reader:
    def __init__(self, source: Source) -> None:
        self._source = source
        self._scope = Scope(source)
        # Where each part of the System was written, by the subject of a validation fault.
        self._places: dict[tuple[str, object], Node] = {}
        self._matrix_names: dict[str, Token] = {}
        self._statements: dict[str, list[Any]] = defaultdict(list)
        for statement in parse_statements(source):
            self._statements[statement.data.partition("_")[0]].append(statement)
        self._starts: list[Any] = []
        self._equations = self._sorted_equations()
        self._scope.discrete = any(equation.is_discrete for equation in self._equations)

    def system(self, default_name: str) -> System:
        parameters = [self._scope.declare(item.children[0], "a parameter") for item in self._items("params")]
        inputs = [self._scope.declare(self._new_name(item), "an input") for item in self._items("inputs")]
        for equation in self._equations:
            self._scope.declare(equation.name, "a state")
        for keyword, kind in (("let", "a 'let' name"), ("output", "an output")):
            for binding in self._items(keyword):
                self._scope.declare(self._new_name(binding.children[0]), kind, binding.children[1])
        sample_time = self._sample_time()

        plant = self._linear_plant(inputs) if self._is_linear() else self._plant(inputs)
        named = [self._scope.lookup(binding.children[0].children[0]) for binding in self._items("let")]
        sums = [item for value in named for item in as_matrix(value).values() if item.is_Add]
        outputs = plant.pop("outputs", {}) | self._bindings("h", self._items("output"), None)
        states, inputs = plant["states"], plant["inputs"]
        title = self._single("system")
        try:
            fields: dict[str, Any] = dict(
                **plant,
                h=list(outputs.values()),
                outputs=list(outputs),
                name=str(title.children[0]) if title else default_name,
                parameters=parameters,
                values=self._bindings("values", [p for p in self._items("params") if p.children[1:]], None),
                assumptions=list(self._assumptions()),
                sample_time=sample_time,
                initial=self._bindings("initial", [*self._items("initial"), *self._starts], ("a state", states)),
                estimate=self._bindings("estimate", self._items("estimate"), ("a state", states)),
                signals=self._bindings("signals", self._items("signal"), ("an input", inputs)),
                at=self._bindings("at", self._items("at"), ("a state or an input", [*states, *inputs, sp.Symbol("t")])),
                poles=self._poles(),
                noise={key: self._matrix(key) for key in NOISE_MATRICES if key in self._matrix_names},
                cost=self._cost(),
                sampling=self._sampling(list(outputs)),
                angles=self._angles([*states, *inputs, *outputs]),
                unit_vectors=[self._named_in(statement, "a state", states) for statement in self._statements["unit"]],
                _groups=tuple(sums),
            )
            try_values(fields, self._scope.evaluator.budget)
            return System(**fields)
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

    def _new_name(self, tree: Any) -> Token:
        target = Target.of(tree)
        if target.order or (target.moment and not is_step(target.moment)):
            raise self._source.error(tree, f"This declares a name. Write {target.name} alone, or {target.name}(t).")
        return target.name

    def _sorted_equations(self) -> list[Equation]:
        """The equations of the states. Matrices and initial values, which look alike, are set aside."""
        sides: list[tuple[Target, Node]] = []
        for statement in self._statements["equation"]:
            target, right = Target.of(statement.children[0]), statement.children[1]
            name = target.name.update(value=folded(target.name))
            if target.moment == "0":
                self._starts.append(statement)
            elif name not in (*_LINEAR_MATRICES, *NOISE_MATRICES) or target.order or target.moment:
                sides.append((target, right))
            elif name in self._matrix_names:
                message = f"{name} is already given (line {self._matrix_names[name].line}). Keep one."
                raise self._source.error(name, message)
            else:
                self._matrix_names[str(name)] = self._places["noise", str(name)] = name
                self._scope.matrices[str(name)] = right
        declarations = [item for key in ("params", "inputs", "let", "output") for item in self._items(key)]
        declared = {next(item.scan_values(lambda _: True)) for item in declarations}
        trees = (tree for group in self._statements.values() for item in group for tree in item.iter_subtrees())
        lefts = {id(target.name) for target, _ in sides}
        names = (tree.children[0] for tree in trees if tree.data in ("name", "call", "target"))
        used = {name for name in names if id(name) not in lefts} - {*BUILT_IN, *FUNCTIONS, *MATRIX_FUNCTIONS}
        return read_equations(sides, {*declared, *self._matrix_names}, used, self._source)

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

    def _plant(self, inputs: list[sp.Symbol]) -> dict[str, Any]:
        chains, count = [], 0
        for name, order, _, _ in self._equations:
            count += order
            if count > MOST_STATES:
                raise self._source.error(name, f"A model may have {MOST_STATES} states at most. Make it smaller.")
            chains.append([sp.Symbol(str(name)), *self._scope.declare_derivatives(name, order - 1)])
        rates = []
        for chain, equation in zip(chains, self._equations, strict=True):
            rates += [*chain[1:], self._scope.evaluator.scalar(equation.right)]
            self._places["f", chain[-1]] = equation.right
        return {"states": [state for chain in chains for state in chain], "inputs": inputs, "f": rates}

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
        readings = dict(zip(outputs, _combinations(c.row_join(d), [*states, *inputs]), strict=True))
        rates = _combinations(a.row_join(b), [*states, *inputs])
        return {"states": states, "inputs": inputs, "f": rates, "outputs": readings}

    def _bindings(
        self, field: str, bindings: list[Any], allowed: tuple[str, list[sp.Symbol]] | None
    ) -> dict[sp.Symbol, sp.Expr]:
        values: dict[sp.Symbol, sp.Expr] = {}
        for binding in bindings:
            name, right = binding.children
            if not isinstance(name, Token):
                name = self._scope.named(Target.of(name), at_start=field in ("initial", "estimate"))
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
        name = name.update(value=self._scope.resolve(name) or str(name))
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

    def _angles(self, known: list[sp.Symbol]) -> dict[sp.Symbol, sp.Expr]:
        found: dict[sp.Symbol, sp.Expr] = {}
        for statement in self._statements["angles"]:
            period = statement.children[-1]
            for name in self._named_in(statement, "a state, an input or an output", known):
                if name in found:
                    raise self._source.error(statement, f"'{name}' is already an angle. Name it once.")
                found[name] = 2 * sp.pi if period is None else self._scope.evaluator.scalar(period)
        return found

    def _named_in(self, statement: Any, kind: str, known: list[sp.Symbol]) -> list[sp.Symbol]:
        targets = statement.children[:-1] if statement.data == "angles" else statement.children
        names = [self._require(self._scope.named(Target.of(target)), kind, known) for target in targets]
        self._places |= {(statement.data, name): target for name, target in zip(names, targets, strict=True)}
        return names

    def _poles(self) -> list[sp.Expr]:
        statement = self._single("poles")
        self._places["poles", None] = statement
        return self._scope.evaluator.poles(self._items("poles"))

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


def _combinations(matrix: sp.MatrixBase, symbols: list[sp.Symbol]) -> list[sp.Expr]:
    """The matrix times the symbols, without a visit to its zeros."""
    rows: list[list[sp.Expr]] = [[] for _ in range(matrix.rows)]
    for (row, column), entry in matrix.todok().items():
        rows[row].append(entry * symbols[column])
    return [sp.Add(*terms) for terms in rows]
