"""Observability: the rank, the indices, the singular set, and what cannot be observed."""

from __future__ import annotations

import contextlib
import dataclasses
import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import sympy as sp

from symobs.algebra.domain import Domain, nonzero, restrictions
from symobs.algebra.field import Field, Vector
from symobs.algebra.lie import VectorField
from symobs.algebra.linear import Echelon, unit
from symobs.algebra.ring import Fraction
from symobs.analysis.derivation import (
    Derivation,
    Equation,
    Item,
    Step,
    Text,
    Verbatim,
    at_values,
    lie_name,
    named,
    numbers,
    say,
    series,
    shown,
)
from symobs.analysis.flag import Flag, increments_at, indices_of, is_nonzero_at, require_smooth, successive
from symobs.analysis.given_values import given_values, warning
from symobs.analysis.model_step import model_step, titled
from symobs.errors import UndecidedError
from symobs.limits import DEFAULT_TIME_LIMIT, Deadline, TimeLimit, attempt
from symobs.model.coercion import as_sequence, select
from symobs.model.names import Names
from symobs.model.system import System, all_symbols, require_system, with_values_substituted

_SECONDS_PAST_N_ORDERS = 2.0
_LARGEST_MATRIX_SHOWN = 6
_MOST_TERMS_READ = 30


@dataclass(frozen=True)
class Observability:
    """The generic rank of the differentials of the outputs and their derivatives.

    `increments` are s_0 … s_(n−1), the rank that each order of derivative adds, and `indices` has one k_i for
    each output, the number of k with s_k ≥ i. Both hold wherever no expression in `singular_set` vanishes.
    With an `at` point, `regular` says whether the s_k there are the generic ones; it is None without a point.
    `at_given_values` is the answer for the parameters' values, where that differs from the generic one.
    """

    dimension: int
    rank: int
    indices: tuple[int, ...]
    increments: tuple[int, ...]
    unobservable: tuple[str, ...]
    singular_set: tuple[sp.Expr, ...]
    regular: bool | None
    increments_at_point: tuple[int, ...] | None
    indices_at_point: tuple[int, ...] | None
    derivation: Derivation = dataclasses.field(repr=False)
    at_given_values: Observability | None = None

    @property
    def is_observable(self) -> bool:
        return self.rank == self.dimension

    def __str__(self) -> str:
        return " ".join(map(str, self.derivation.summary))


def observability(
    system: System,
    unknown: str | Iterable[str | sp.Symbol] | None = None,
    *,
    time_limit: TimeLimit = DEFAULT_TIME_LIMIT,
) -> Observability:
    """Whether the state, and the parameters named by `unknown` ("all", or a list), follow from the outputs.

    The question is local and generic, and the inputs are known and generic. An unknown parameter is a state
    that does not change.
    """
    return _with_given_values(require_system(system), _unknown_parameters(system, unknown), Deadline.of(time_limit))


def _with_given_values(system: System, unknown: Sequence[sp.Symbol], deadline: Deadline) -> Observability:
    generic = deadline.run("testing observability", lambda: _Analysis(system, unknown).result())
    known = (
        dataclasses.replace(system, values={p: v for p, v in system.values.items() if p not in unknown})
        if unknown
        else system
    )
    if not given_values(known):
        return generic
    task = "testing observability at the given values"
    special = deadline.run(task, lambda: _Analysis(with_values_substituted(known), unknown).result())
    if _answer(special) == _answer(generic):
        return generic
    remark = warning(known, special.derivation.summary[0])
    if special.regular is False:
        remark = say(remark, " ", special.derivation.summary[-1])
    derivation = dataclasses.replace(generic.derivation, summary=(*generic.derivation.summary, remark))
    return dataclasses.replace(generic, derivation=derivation, at_given_values=special)


def _answer(result: Observability) -> object:
    return result.increments, result.unobservable, result.increments_at_point


def _unknown_parameters(system: System, unknown: str | Iterable[str | sp.Symbol] | None) -> list[sp.Symbol]:
    if unknown == "all":
        return list(system.parameters)
    names = unknown.replace(",", " ").split() if isinstance(unknown, str) else as_sequence(unknown or [])
    return list(dict.fromkeys(select(name, system.parameters, "parameter") for name in names))


def derivative_equations(field: Field, orders: Iterable[Vector], count: int, discrete: bool = False) -> list[Equation]:
    """The outputs' derivatives below order `count`, for as long as they are short enough to read."""
    found = []
    for order, functions in enumerate(itertools.islice(orders, count)):
        if sum(function.size for function in functions) > _MOST_TERMS_READ:
            break
        for output, function in enumerate(functions if order else []):
            name = rf"h_{{{output + 1}}} \circ f^{{{order}}}" if discrete else lie_name(output, order)
            found.append(named(name, shown(field, function)))
    return found


class _Analysis:
    def __init__(self, system: System, unknown: Sequence[sp.Symbol]) -> None:
        self._system = system
        self._variables = [*system.states, *unknown]
        self._unknown = unknown
        self._field = field = Field([*system.f, *system.h, *self._variables], Domain(system.assumptions))
        self._f, self._h = field.vector(system.f), field.vector(system.h)
        self._most_orders = 2 * len(self._variables) + 4
        self._later = self._later_inputs()
        rates = [*self._f, *[field.zero] * len(unknown)]
        self._flow = VectorField(field, self._variables, rates, self._later | {system.time: field.one})

    def _later_inputs(self) -> dict[sp.Symbol, Fraction]:
        """Each input, and each derivative or later value of it, mapped to the next one."""
        system, names, later = self._system, Names(all_symbols(self._system)), {}
        for name in system.inputs:
            current = name
            for order in range(1, self._most_orders if system.at else len(self._variables) + 1):
                suffix = f"next{order}" if system.is_discrete else {1: "dot", 2: "ddot"}.get(order, f"d{order}")
                following = names.one(f"{name}_{suffix}")
                later[current], current = self._field.convert(following), following
        return later

    def _orders(self) -> Iterator[Vector]:
        system, field = self._system, self._field
        if not system.is_discrete:
            return successive(self._h, self._flow.derivative)
        shift = dict(zip(system.states, self._f, strict=True)) | self._later
        shift[system.time] = field.convert(system.time + system.sample_time)

        def step(function: Fraction) -> Fraction:
            try:
                return field.substitute(function, shift)
            except ZeroDivisionError:
                raise UndecidedError("A later output is nowhere defined: it divides by zero.") from None

        return successive(self._h, step)

    def _span(self) -> tuple[Echelon, tuple[int, ...]]:
        if not self._system.is_discrete:
            flag = Flag(self._h, self._flow)
            return flag.echelon, flag.increments
        # A map that is not of full rank can add rank again after a step that added none.
        size = len(self._variables)
        echelon, increments = Echelon(self._field, size), []
        for functions in itertools.islice(self._orders(), size):
            increments.append(sum(echelon.add(self._field.gradient(item, self._variables)) for item in functions))
            if len(echelon) == size:
                break
        return echelon, (*increments, *[0] * (size - len(increments)))

    def _at_point(self, echelon: Echelon, generic: tuple[int, ...]) -> tuple[int, ...]:
        system, point = self._system, dict(self._system.at)
        require_smooth([*system.f, *system.h], point)
        if is_nonzero_at(self._field, echelon.minor, point):
            return generic

        def up_to(most: int) -> tuple[int, ...]:
            fresh = _Analysis(system, self._unknown)
            return increments_at(fresh._field, fresh._orders(), self._variables, point, len(echelon), most)

        found = up_to(len(self._variables))
        if sum(found) < len(echelon):
            # At a point the rank can still rise after n orders, as it does for x' = 1, y = x^3 at 0.
            with contextlib.suppress(UndecidedError):
                return attempt(_SECONDS_PAST_N_ORDERS, lambda: up_to(self._most_orders)) or found
        return found

    def result(self) -> Observability:
        system, field, size = self._system, self._field, len(self._variables)
        echelon, increments = self._span()
        indices = indices_of(increments, len(system.h))
        candidates = enumerate(self._variables if len(echelon) < size else [])
        hidden = [name for place, name in candidates if not echelon.spans(unit(field, size, place))]
        edges = [nonzero(item.lhs - item.rhs) for item in restrictions([*system.f, *system.h], smooth=True)]
        singular = dict.fromkeys([*field.factors(echelon.minor), *(item.lhs for item in field.open_conditions(edges))])

        summary = [
            _generic_statement(len(echelon), size, indices, hidden),
            _singular_statement(list(singular)),
        ]
        local = None
        if system.at:
            try:
                local = self._at_point(echelon, increments)
                summary.append(_point_statement(system, increments, local))
            except UndecidedError as error:
                summary.append(say("At the point the indices are undecided. ", Verbatim(str(error))))
        steps = (model_step(system), self._step(echelon, increments, summary))
        return Observability(
            dimension=size,
            rank=len(echelon),
            indices=indices,
            increments=increments,
            unobservable=tuple(name.name for name in hidden),
            singular_set=tuple(singular),
            regular=None if local is None else local == increments,
            increments_at_point=local,
            indices_at_point=None if local is None else indices_of(local, len(system.h)),
            derivation=Derivation(titled("Observability of", system), tuple(summary), steps),
        )

    def _independent_rows(self, count: int) -> sp.ImmutableMatrix | None:
        field, rows = self._field, []
        echelon = Echelon(field, len(self._variables))
        for functions in itertools.islice(self._orders(), count):
            if sum(function.size for function in functions) > _MOST_TERMS_READ:
                return None
            gradients = (field.gradient(function, self._variables) for function in functions)
            rows += [field.expressions(row) for row in gradients if echelon.add(row)]
        return sp.ImmutableMatrix(rows)

    def _step(self, echelon: Echelon, increments: tuple[int, ...], summary: list[Text]) -> Step:
        system = self._system
        if system.is_discrete:
            opening = say(r"The outputs after $k$ steps are $h \circ f^k$, with fresh inputs at each step.")
        else:
            opening = say(
                r"The time derivatives of the outputs are $L_f^k h$, where $L_f h = (\partial h/\partial x) f$."
            )
            if system.inputs or any(item.has(system.time) for item in (*system.f, *system.h)):
                opening = say(opening, " Here $L_f$ is the total derivative: it acts on time and on the inputs too.")
        if self._unknown:
            opening = say(opening, " These parameters are unknown, and count as states: ", series(self._unknown), ".")
        orders = max((order + 1 for order, increment in enumerate(increments) if increment), default=0)
        items: list[Item] = [
            opening,
            *derivative_equations(self._field, self._orders(), orders, system.is_discrete),
            say(
                "Let $s_k$ be the rank that the differentials of order $k$ add to those of lower order. The index ",
                rf"$k_i$ is the number of $k$ with $s_k \ge i$. Exact elimination gives $s$ = {numbers(increments)}.",
            ),
        ]
        if len(echelon):
            rows = self._independent_rows(orders) if len(self._variables) <= _LARGEST_MATRIX_SHOWN else None
            items.append(say("Take the differentials that add rank, by rising order, as the rows of a matrix $Q$."))
            items += [] if rows is None else [named("Q", rows)]
            what = "determinant" if len(echelon) == len(self._variables) else "minor at the pivot columns"
            items += [say(f"Up to its sign, its {what} is"), named(r"\Delta", shown(self._field, echelon.minor))]
        return Step("Observability", (*items, say(*(say(line, " ") for line in summary))))


def _generic_statement(rank: int, size: int, indices: tuple[int, ...], hidden: list[sp.Symbol]) -> Text:
    figures = f"rank {rank} of {size}, indices {numbers(indices)}."
    if rank == size:
        return say(f"The system is locally observable: {figures}")
    return say(f"The system is not observable: {figures} The outputs do not determine ", series(hidden, " or "), ".")


def _singular_statement(singular: list[sp.Expr]) -> Text:
    if not singular:
        return say("The indices are regular everywhere.")
    if sum(len(sp.Add.make_args(factor)) for factor in singular) > _MOST_TERMS_READ:
        return say("The indices are regular off a singular set whose equation is too long to show here.")
    return say("The indices are regular wherever ", series(map(nonzero, singular)), ".")


def _point_statement(system: System, generic: tuple[int, ...], local: tuple[int, ...]) -> Text:
    place = say("At ", at_values(system.at.items()))
    if local == generic:
        return say(place, " they are regular.")
    indices = numbers(indices_of(local, len(system.h)))
    return say(
        place,
        f" they are not regular: $s$ = {numbers(local)} there, against {numbers(generic)} nearby. ",
        f"The orders examined give rank {sum(local)} and indices {indices} there.",
    )
