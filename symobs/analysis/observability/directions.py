"""The directions in which the unknowns can move unseen: guessed from samples, then proved exactly."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

import sympy as sp

from symobs.algebra.arithmetic import Row
from symobs.algebra.domain import Domain
from symobs.algebra.field import Field, Vector
from symobs.algebra.lie import VectorField
from symobs.algebra.linear import Echelon
from symobs.algebra.ring import Fraction
from symobs.analysis.flag import Flag
from symobs.analysis.observability.question import Question
from symobs.analysis.observability.samples import Monomial, Samples, monomials, whole_numbers
from symobs.analysis.observability.span import Span
from symobs.errors import UndecidedError
from symobs.model.system import FrozenMapping

Kind = Literal["scaling", "translation", "general"]

_HIGHEST_DEGREE = 6
_MOST_TERMS = 20_000


@dataclass(frozen=True)
class Direction:
    """The vector field Σ components[x] ∂/∂x, along which no output changes, now or later.

    A "scaling" has whole multiples of the variables as its components, and a "translation" has numbers.
    """

    kind: Kind
    components: Mapping[sp.Symbol, sp.Expr]


class DirectionSearch:
    """`found` holds what is proved so far, so that a time limit loses nothing."""

    def __init__(self, question: Question) -> None:
        self._question, self._variables, system = question, question.variables, question.system
        self._field = Field([*system.f, *system.h, *self._variables], Domain.of(system), _MOST_TERMS)
        self._span = Echelon(self._field, len(self._variables))
        self._guesses: list[tuple[Direction, Vector]] = []
        self.found: list[Direction] = []

    def run(self, samples: Samples) -> None:
        wanted = len(samples.base.null_space)
        for guesses in (
            self._translations(),
            _scalings(samples, self._variables),
            _interpolated(samples, self._variables, self._field),
            self._eliminated(),
        ):
            if len(self._guesses) < wanted:
                with contextlib.suppress(UndecidedError):
                    self.offer(guesses, wanted)

    def _translations(self) -> Iterator[Direction]:
        """The largest constant subspace that dh annihilates and ∂f/∂x keeps, found through its annihilator."""
        field, system, size = self._field, self._question.system, len(self._variables)
        f, h = field.vector(system.f), field.vector(system.h)
        annihilator, pending = Echelon(field, size), list(h)
        for function in pending:
            gradient = field.gradient(function, self._variables)
            common = field.ring.common_denominator(gradient)
            varying = {index for index, generator in enumerate(field.generators) if generator.symbols}
            tables = [field.ring.collected((entry * common).numerator, varying) if entry else {} for entry in gradient]
            for key in dict.fromkeys(key for table in tables for key in table):
                if annihilator.add([table.get(key, field.zero) for table in tables]):
                    pending.append(field.ring.dot(annihilator.rows[-1][: len(f)], f))
            if len(annihilator) == size:
                return
        yield from (
            direction_of("translation", field, self._variables, vector) for vector in annihilator.null_vectors()
        )

    def _eliminated(self) -> Iterator[Direction]:
        """The null space of the exact rows, for a small model whose coefficients were too long to be recognised."""
        field, system = self._field, self._question.system
        if not system.is_discrete:
            for vector in Flag(field.vector(system.h), self._flow()).echelon.null_vectors():
                yield direction_of("general", field, self._variables, vector)

    def _flow(self) -> VectorField:
        field, question = self._field, self._question
        rates = [*field.vector(question.system.f), *[field.zero] * len(question.unknown)]
        return VectorField(field, self._variables, rates, {question.system.time: field.one})

    def offer(self, guesses: Iterator[Direction], wanted: int | None = None) -> None:
        for guess in guesses:
            vector = self._field.vector(guess.components.get(name, sp.S.Zero) for name in self._variables)
            with contextlib.suppress(UndecidedError):
                if self._span.add(vector):
                    self._guesses.append((guess, vector))
                    self.found = self._proved()
            if len(self._guesses) == wanted:
                return

    def _proved(self) -> list[Direction]:
        """The largest set whose span the outputs do not see, and which the dynamics map into itself."""
        kept = [(guess, vector) for guess, vector in self._guesses if self._is_unseen(vector)]
        while True:
            span = Echelon(self._field, len(self._variables), [self._later(vector) for _, vector in kept])
            closed = [(guess, vector) for guess, vector in kept if span.spans(self._image(vector))]
            if len(closed) == len(kept):
                return [guess for guess, _ in kept]
            kept = closed

    def _along(self, vector: Vector) -> VectorField:
        return VectorField(self._field, self._variables, vector)

    def _is_unseen(self, vector: Vector) -> bool:
        field, system = self._field, self._question.system
        is_free = all(field.symbols(entry).isdisjoint(system.inputs) for entry in vector)
        return is_free and field.all_zero(map(self._along(vector).derivative, field.vector(system.h)))

    def _image(self, vector: Vector) -> Vector:
        """[∂/∂t + f, v]; in discrete time (∂f/∂x) v, which must lie in the span at the next state."""
        field, question = self._field, self._question
        system, along = question.system, self._along(vector)
        if system.is_discrete:
            return [along.derivative(entry) for entry in field.vector((*system.f, *question.unknown))]
        return self._flow().bracket(along).components

    def _later(self, vector: Vector) -> Vector:
        field, system = self._field, self._question.system
        if not system.is_discrete:
            return vector
        shift = dict(
            zip((*system.states, system.time), field.vector((*system.f, system.time + system.sample_time)), strict=True)
        )
        return [field.substitute(entry, shift) for entry in vector]


def direction_of(kind: Kind, field: Field, variables: Sequence[sp.Symbol], vector: Vector) -> Direction:
    common = field.ring.common_denominator(vector)
    pairs = zip(variables, vector, strict=True)
    return Direction(kind, FrozenMapping({name: field.expression(entry * common) for name, entry in pairs if entry}))


def _scalings(samples: Samples, variables: Sequence[sp.Symbol]) -> Iterator[Direction]:
    """Σ w_i x_i ∂/∂x_i, with the same rational w at every sample."""
    nodes = {place: samples.model.program.symbols[variables[place]] for place in samples.base.hidden}
    equations = (
        [[row[place] * span.probe.values[node] for place, node in nodes.items()] for row in span.rows]
        for span in samples.pool
    )
    for weights in samples.relations(equations, len(nodes)):
        pairs = zip((variables[place] for place in nodes), whole_numbers(weights), strict=True)
        yield Direction("scaling", FrozenMapping({name: weight * name for name, weight in pairs if weight}))


def _interpolated(samples: Samples, variables: Sequence[sp.Symbol], field: Field) -> Iterator[Direction]:
    """The vectors of the reduced null space, whose entries are fitted as quotients in the symbols that move them."""
    base, is_zero = samples.base, samples.arithmetic.is_zero
    moved = {symbol: samples.moved([symbol]).null_space for symbol in samples.model.program.symbols}
    movers = {
        (free, place): [symbol for symbol, space in moved.items() if not is_zero(space[free][place] - entry)]
        for free, vector in base.null_space.items()
        for place, entry in enumerate(vector)
        if not is_zero(entry)
    }
    hardness = {free: max(len(found) for key, found in movers.items() if key[0] == free) for free in base.null_space}
    for free in sorted(base.null_space, key=hardness.__getitem__):
        entries = {}
        for key in sorted((key for key in movers if key[0] == free), key=lambda key: -len(movers[key])):
            entry = _fitted(samples, field, key, movers[key])
            if entry is None:
                break
            entries[key[1]] = entry
        else:
            yield direction_of("general", field, variables, [entries.get(i, field.zero) for i in range(len(variables))])


def _fitted(samples: Samples, field: Field, key: tuple[int, int], movers: list[sp.Symbol]) -> Fraction | None:
    """P/Q with P − entry·Q = 0 at every sample, by rising degree; in the symbols, or in the calls of them too."""
    program, (free, place) = samples.model.program, key
    symbols = [program.symbols[symbol] for symbol in movers]
    calls = [
        node
        for node, call in program.calls.items()
        if call.symbols <= {*movers} and not isinstance(call.expression, sp.sign)
    ]
    choices = [symbols, symbols + calls] if calls else [symbols]
    plans = [(math.comb(len(nodes) + d, d), d, nodes) for nodes in choices for d in range(_HIGHEST_DEGREE + 1)]
    for count, degree, nodes in sorted(plans, key=lambda plan: plan[0]):
        if 2 * count > samples.most_unknowns:
            break
        terms = monomials(nodes, degree)

        def equation(span: Span, terms: list[Monomial] = terms) -> list[Row]:
            values = [samples.value(span, term) for term in terms]
            return [values + [-span.null_space[free][place] * value for value in values]]

        for solution in samples.relations(map(equation, samples.pool), 2 * count):
            above, below = (
                field.convert(sp.Add(*(c * samples.expression(term) for c, term in zip(half, terms, strict=True))))
                for half in (solution[:count], solution[count:])
            )
            if not field.is_zero(below):
                return above / below
    return None
