"""The public Lie calculus: sympy in, sympy out, exact.

Vector fields are columns and one-forms are rows, but any list of entries is accepted for either. Every symbol
is real, and those outside `x` are constants. A question that can be neither proved nor refuted raises
UndecidedError, and so does one that outlasts `time_limit` seconds.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterable
from typing import Any, TypeAlias

import sympy as sp

from symobs.algebra.domain import Domain
from symobs.algebra.field import Field
from symobs.algebra.integration import potential
from symobs.algebra.lie import VectorField
from symobs.algebra.linear import Echelon
from symobs.errors import InputError
from symobs.limits import DEFAULT_TIME_LIMIT, Deadline, TimeLimit
from symobs.model.coercion import as_sequence, exact, expressions, relations
from symobs.model.validation import symbols_in
from symobs.model.writer import text

Entries: TypeAlias = Iterable[Any] | sp.MatrixBase


class _Space:
    """Coordinates, and a field that holds the vectors given."""

    def __init__(self, x: Entries, vectors: Iterable[Entries], scalars: Iterable[sp.Expr] = ()) -> None:
        self.x = as_sequence(x)
        if not self.x or not all(isinstance(item, sp.Symbol) for item in self.x) or len(set(self.x)) < len(self.x):
            raise InputError(f"The coordinates must be distinct sympy symbols, not {self.x}.")
        given = [expressions(vector, "a vector") for vector in vectors]
        for vector in given:
            if len(vector) != len(self.x):
                raise InputError(f"{list(vector)} needs one entry for each of the coordinates {self.x}.")
        self.field = _field([*self.x, *itertools.chain(*given), *scalars])
        self.vectors = [VectorField(self.field, self.x, self.field.vector(vector)) for vector in given]


def _field(entries: list[sp.Expr]) -> Field:
    return Field(entries, Domain(relations((), sorted(symbols_in(entries), key=sp.default_sort_key))))


def _repeats(order: int) -> range:
    if not isinstance(order, int | sp.Integer) or order < 0:
        raise InputError(f"The order must be a whole number from 0 up, not {order!r}.")
    return range(order)


def lie_derivative(
    h: Any, f: Entries, x: Entries, order: int = 1, *, time_limit: TimeLimit = DEFAULT_TIME_LIMIT
) -> sp.Expr:
    """L_f^order h for a function h, where L_f h = (∂h/∂x) f."""
    if isinstance(h, Iterable | sp.MatrixBase) and not isinstance(h, str):
        raise InputError("h must be one function. For a one-form, use lie_derivative_of_form.")

    def work() -> sp.Expr:
        function = exact(h, "h")
        space = _Space(x, [f], [function])
        (result,) = space.field.vector([function])
        for _ in _repeats(order):
            result = space.vectors[0].derivative(result)
        return space.field.expression(result)

    return Deadline.of(time_limit).run("taking a Lie derivative", work)


def lie_derivative_of_form(
    form: Entries, f: Entries, x: Entries, order: int = 1, *, time_limit: TimeLimit = DEFAULT_TIME_LIMIT
) -> sp.ImmutableMatrix:
    """L_f^order ω as a row, where L_f ω = fᵀ (∂ωᵀ/∂x)ᵀ + ω ∂f/∂x. So L_f dh = d L_f h."""

    def work() -> sp.ImmutableMatrix:
        space = _Space(x, [f, form])
        result = space.vectors[1].components
        for _ in _repeats(order):
            result = space.vectors[0].form_derivative(result)
        return sp.ImmutableMatrix([space.field.expressions(result)])

    return Deadline.of(time_limit).run("taking a Lie derivative", work)


def ad(
    f: Entries, g: Entries, x: Entries, order: int = 1, *, time_limit: TimeLimit = DEFAULT_TIME_LIMIT
) -> sp.ImmutableMatrix:
    """ad_f^order g as a column, where ad_f^0 g = g and ad_f^k g = [f, ad_f^(k−1) g]."""

    def work() -> sp.ImmutableMatrix:
        along, result = _Space(x, [f, g]).vectors
        for _ in _repeats(order):
            result = along.bracket(result)
        return result.matrix()

    return Deadline.of(time_limit).run("taking a Lie bracket", work)


def lie_bracket(
    f: Entries, g: Entries, x: Entries, *, time_limit: TimeLimit = DEFAULT_TIME_LIMIT
) -> sp.ImmutableMatrix:
    """[f, g] = (∂g/∂x) f − (∂f/∂x) g, as a column."""
    return ad(f, g, x, time_limit=time_limit)


def is_involutive(fields: Entries, x: Entries, *, time_limit: TimeLimit = DEFAULT_TIME_LIMIT) -> bool:
    """Whether every bracket of the fields lies in their span, off a thin set. A matrix gives its columns."""

    def work() -> bool:
        space = _Space(x, fields.T.tolist() if isinstance(fields, sp.MatrixBase) else fields)
        span = Echelon(space.field, len(space.x), [vector.components for vector in space.vectors])
        return all(span.spans(a.bracket(b).components) for a, b in itertools.combinations(space.vectors, 2))

    return Deadline.of(time_limit).run("testing for involutivity", work)


def generic_rank(matrix: Entries, *, time_limit: TimeLimit = DEFAULT_TIME_LIMIT) -> int:
    """The rank of a matrix of functions, off a thin set. Hidden zeros such as sin² + cos² − 1 count as zero."""

    def work() -> int:
        given = matrix.tolist() if isinstance(matrix, sp.MatrixBase) else as_sequence(matrix)
        rows = [expressions(row, "the matrix") for row in given]
        if len({len(row) for row in rows}) > 1:
            raise InputError("The rows of the matrix differ in length. Make them equal.")
        field = _field(list(itertools.chain(*rows)))
        return len(Echelon(field, len(rows[0]), [field.vector(row) for row in rows])) if rows else 0

    return Deadline.of(time_limit).run("computing a rank", work)


def integrate_form(form: Entries, x: Entries, *, time_limit: TimeLimit = DEFAULT_TIME_LIMIT) -> sp.Expr:
    """A function φ with dφ = form. Raises InputError, with the witness, when the form is not closed."""

    def work() -> sp.Expr:
        space = _Space(x, [form])
        field, entries = space.field, space.vectors[0].components
        for (first, a), (second, b) in itertools.combinations(zip(space.x, entries, strict=True), 2):
            curl = field.partial(b, first) - field.partial(a, second)
            if not field.is_zero(curl):
                witness = f"its exterior derivative has {text(field.expression(curl))} at d{first}∧d{second}"
                raise InputError(f"The one-form is not closed, so it has no potential: {witness}.")
        return field.expression(potential(field, entries, space.x, {}))

    return Deadline.of(time_limit).run("integrating a one-form", work)
