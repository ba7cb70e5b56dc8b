"""The directions and combinations that remain once the start and the other sides of the switches are known."""

from __future__ import annotations

from collections.abc import Sequence

import sympy as sp

from symobs.algebra.domain import Domain
from symobs.algebra.field import Field
from symobs.algebra.linear import Echelon
from symobs.analysis.observability.directions import Direction, direction_of
from symobs.analysis.observability.question import Question
from symobs.model.functions import is_undefined, substitute


def still_unseen(
    question: Question, hidden: Sequence[sp.Symbol], directions: Sequence[Direction], combinations: Sequence[sp.Expr]
) -> tuple[tuple[Direction, ...], tuple[sp.Expr, ...]]:
    """From those for any start and one side: the directions that keep the ties and all sides share, at the start."""
    start, variables = dict(question.start), question.variables
    ties = [state - value for state, value in start.items()]
    start |= {question.system.time: sp.S.Zero} if start else {}
    shared = [item.components for item in directions if not any(x.has(sp.sign) for x in item.components.values())]
    columns = [[substitute(item.get(name, sp.S.Zero), start) for name in variables] for item in shared]
    columns = [column for column in columns if not any(map(is_undefined, column))]
    functions = [item for item in (*(substitute(c, start) for c in combinations), *ties) if not is_undefined(item)]
    field = Field([*variables, *functions, *(x for column in columns for x in column)], Domain.of(question.system))
    vectors = list(map(field.vector, columns))
    # A mixture must keep each tie, and each variable that is observable by now.
    kept = [*ties, *(name for name in variables if name not in hidden)]
    rows = [[field.ring.dot(field.gradient(item, variables), v) for v in vectors] for item in field.vector(kept)]
    mixtures = Echelon(field, len(vectors), rows).null_vectors() if vectors else []
    mixed = [[field.ring.dot(weights, entries) for entries in zip(*vectors, strict=True)] for weights in mixtures]
    unseen, seen = Echelon(field, len(variables)), Echelon(field, len(hidden))
    return (
        tuple(direction_of("general", field, variables, vector) for vector in mixed if unseen.add(vector)),
        tuple(item for item in functions if seen.add(field.gradient(field.convert(item), hidden))),
    )
