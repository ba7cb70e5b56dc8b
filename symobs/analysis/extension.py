"""Dynamic extension: stable filters on the outputs that give the system a normal form."""

from __future__ import annotations

import contextlib
import dataclasses
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import sympy as sp
from sympy.utilities.iterables import multiset_permutations

from symobs.analysis.derivation import Derivation, Equation, Item, Points, Rate, Step, Text, Verbatim, numbers, say
from symobs.analysis.discrete_form.attempt import attempt
from symobs.analysis.filter_conditions import FilterConditions, filter_conditions
from symobs.analysis.flag import Flag, indices_of
from symobs.analysis.given_values import beside, carries_over, given_values
from symobs.analysis.model_step import titled
from symobs.analysis.normal_form.decision import (
    NormalForm,
    PlainForms,
    decide,
    discrete_result,
    region_of,
    result_of,
    with_most_outputs,
)
from symobs.analysis.normal_form.explanation import region_statement
from symobs.analysis.normal_form.ledger import cause
from symobs.analysis.normal_form.plant import Plant
from symobs.analysis.normal_form.search import Search
from symobs.analysis.verdict import Answer, Verdict
from symobs.errors import InputError, TimeLimitError, UndecidedError
from symobs.limits import DEFAULT_TIME_LIMIT, Deadline, TimeLimit
from symobs.model.coercion import as_sequence
from symobs.model.names import Names, counted
from symobs.model.system import FrozenMapping, System, all_symbols, require_system
from symobs.threads import cached_property
from symobs.work import within

Orders = tuple[int, ...]

HIGHEST_ORDER = 50
_USUAL_TOTAL = 4
_MOST_CANDIDATES = 130
_SECONDS_FOR_FEWER_OUTPUTS = 1.0
_MOST_ATTEMPTS_SHOWN = 6

_ONE_OUTPUT = (
    "With one output, no chain of Jo's filters $w' = -w + y$ gives a form that the plant lacks. Other auxiliary "
    "dynamics, such as $w' = y$ or $w' = u$, are not ruled out."
)
_ONE_OUTPUT_PROOF = (
    " The extended system could have a normal form only if the plant were linear in $y$ and its derivatives, and then "
    "the plant would have one itself. To see this, add a solution "
    "of the unforced filters to their states. That changes $v$ but not $y$, so the "
    r"equation of the extended system can change only by terms that are linear in $v$. Its highest term holds "
    r"$\partial\gamma/\partial v$, which is therefore free of $v$. Take that term off, and repeat."
)


@dataclass(frozen=True)
class Extension(Answer):
    """Whether `system` has a normal form once output j passes through q_j filters.

    The filters are w_1' = −w_1 + h_j(x) and w_s' = −w_s + w_(s−1), and the last one replaces the output. `orders` are
    the q_j, `filters` maps each new state to its right-hand side, and `form` is the result for the extended system,
    `form.system`. `filter_conditions` has the same test in the original coordinates. `attempts` holds the answer for
    each of the orders that were tried, and `timed_out` says that the time limit ended the search. `derivation` proves
    the answer. `at_given_values` is the answer for the parameters' values, where the generic one does not carry over.

    In discrete time the filters are delays, and the right-hand sides their next values. Each order is the number N of
    past steps whose outputs and inputs γ takes, and `form` has T in the state of N steps ago.
    """

    system: System
    derivation: Derivation = dataclasses.field(repr=False)
    orders: Orders | None = None
    filters: Mapping[sp.Symbol, sp.Expr] = dataclasses.field(default_factory=lambda: FrozenMapping({}))
    form: NormalForm | None = None
    filter_conditions: FilterConditions | None = None
    attempts: Mapping[Orders, Answer] = dataclasses.field(default_factory=lambda: FrozenMapping({}), repr=False)
    timed_out: bool = False
    at_given_values: Extension | None = None


def dynamic_extension(
    system: System,
    orders: Sequence[int] | None = None,
    *,
    max_filters: int | None = None,
    time_limit: TimeLimit = DEFAULT_TIME_LIMIT,
) -> Extension:
    """Find the fewest filters that give a normal form, or test the given `orders`, one for each output.

    The search goes by rising total up to `max_filters`. By default that is 4, or m·k_1 − n if that is more,
    which is the total that makes all indices equal. A search that finds nothing gives "undecided".
    """
    return extension_of(PlainForms(require_system(system), Deadline.of(time_limit)), orders, max_filters)


def extension_of(plain: PlainForms, orders: Sequence[int] | None, max_filters: int | None) -> Extension:
    system, deadline = plain.generic.system, plain.deadline
    wanted = None if orders is None else checked_orders(orders, system)
    if max_filters is not None and not (isinstance(max_filters, int) and 0 <= max_filters <= HIGHEST_ORDER):
        raise InputError(f"The most filters must be a whole number from 0 to {HIGHEST_ORDER}, not {max_filters!r}.")
    generic = _Extender(plain.generic, deadline).result(wanted, max_filters)
    holds, total = carries_over(system, region_of(generic.form), deadline), sum(generic.orders or ())
    if holds and (wanted is not None or not total or not given_values(system)):
        return generic
    extender = _Extender(plain.special, deadline)
    if not holds:
        return beside(generic, extender.result(wanted, max_filters))
    smaller = extender.result(None, min(total - 1, _USUAL_TOTAL))
    return beside(generic, smaller, "can be bettered") if smaller.verdict == "yes" else generic


def checked_orders(orders: Sequence[int], system: System) -> Orders:
    given = as_sequence(orders)
    if len(given) != len(system.h) or not all(order in range(HIGHEST_ORDER + 1) for order in given):
        need = f"{counted(len(system.h), 'whole number')} from 0 to {HIGHEST_ORDER}, one for each output"
        raise InputError(f"The filter orders must be {need}, not {given}.")
    return tuple(map(int, given))


def extended(plant: Plant, orders: Orders) -> System:
    system, names = plant.system, Names(all_symbols(plant.system))
    filters = names.numbered(sum(orders), "w", "phi", "mu")
    drives = [
        plant.field.expression(plant.field.convert(reading) - part) if part and order else reading
        for reading, part, order in zip(system.h, plant.feedthrough, orders, strict=True)
    ]
    rates, readings = measured_filters(drives, orders, filters)
    return System(
        (*system.states, *filters),
        (*system.f, *rates),
        readings,
        outputs=names.numbered(len(readings), "v", "sigma", "kappa"),
        **{
            name: getattr(system, name)
            for name in ("inputs", "parameters", "values", "assumptions", "name", "initial", "at")
        },
    )


def measured_filters(
    signals: Sequence[sp.Expr], orders: Sequence[int], states: Sequence[sp.Symbol]
) -> tuple[list[sp.Expr], list[sp.Expr]]:
    """The rates of the filters that these signals drive, and the virtual outputs."""
    unused, rates, virtual = iter(states), [], []
    for signal, order in zip(signals, orders, strict=True):
        for state in itertools.islice(unused, order):
            rates.append(signal - state)
            signal = state
        virtual.append(signal)
    return rates, virtual


def with_total(total: int, count: int) -> Iterator[Orders]:
    for chosen in itertools.combinations_with_replacement(range(count), total):
        yield tuple(chosen.count(output) for output in range(count))


def _candidates(indices: Orders, max_filters: int | None) -> tuple[list[Orders], int]:
    """The orders to try, and the total up to which that is all of them."""
    gaps = [indices[0] - index for index in indices]
    levelling = [tuple(orders) for orders in itertools.islice(multiset_permutations(gaps), _MOST_CANDIDATES)]
    if max_filters is None:
        totals = range(max(_USUAL_TOTAL, sum(gaps)) + 1)
        bound = max(total for total in totals if total < 2 or math.comb(total + len(gaps), total) <= _MOST_CANDIDATES)
    else:
        bound = max_filters
        levelling = [orders for orders in levelling if sum(orders) <= bound]
    every = (orders for total in range(bound + 1) for orders in with_total(total, len(gaps)))
    return sorted(dict.fromkeys([*reversed(levelling), *every]), key=sum), bound


class _Extender:
    def __init__(self, plain: NormalForm, deadline: Deadline) -> None:
        self._plain, self._system, self._deadline = plain, plain.system, deadline
        self._attempts: dict[Orders, Answer] = {}

    @cached_property
    def _plant(self) -> Plant:
        return Plant(self._system)

    def result(self, orders: Orders | None, max_filters: int | None) -> Extension:
        plain, system = self._plain, self._system
        zeros = (0,) * len(system.h)
        if orders is None and plain._is_stopgap:
            with contextlib.suppress(UndecidedError):
                flag = self._deadline.run("finding the indices", lambda: Flag(self._plant.h, self._plant.flow))
                if (found := self._searched(indices_of(flag.increments, len(zeros)), max_filters)).verdict == "yes":
                    return found
            self._attempts = {}
        if orders == zeros or (orders is None and plain.verdict == "yes"):
            statement = say("No filter is needed.") if plain.verdict == "yes" else plain.statement
            return self._plain_result(plain.verdict, statement, orders=zeros, form=plain, timed_out=plain.timed_out)
        if plain.increments is None or plain.timed_out:
            return self._plain_result("undecided", plain.conditions[-1].statement, timed_out=plain.timed_out)
        if sum(plain.increments) < len(system.states):
            return self._plain_result("no", say("Filters add no information, and ", plain.conditions[0].statement))
        if orders is None and len(zeros) == 1 and not system.is_discrete:
            rest = "" if plain.verdict == "no" else " That question is undecided."
            return self._plain_result(plain.verdict, say(_ONE_OUTPUT, rest))
        try:
            if system.is_discrete:
                return self._deadline.run("testing past outputs", lambda: self._with_past(orders, max_filters))
            if orders is not None:
                return self._deadline.run(
                    f"testing the filter orders {numbers(orders)}", lambda: self._examined(orders)
                )
            return self._searched(indices_of(plain.increments, len(zeros)), max_filters)
        except TimeLimitError as error:
            return self._plain_result("undecided", say(Verbatim(str(error))), timed_out=True)

    def _with_past(self, orders: Orders | None, most: int | None) -> Extension:
        """In discrete time the filters are delays, and each output has as many."""
        system, longest = self._system, sum(map(bool, self._plain.increments or ())) - 1
        pasts = range(1, 1 + (longest if most is None else min(most, longest))) if orders is None else [max(orders)]
        for past in pasts:
            found = attempt(system, past)
            if found.memory is not None or orders is not None:
                is_least = orders is None and all(x.verdict == "no" for x in (self._plain, *self._attempts.values()))
                statement = say(found.statement, " Fewer past steps will not do." * is_least)
                form, past = discrete_result(system, found), past if found.memory is None else found.memory.past
                filters = FrozenMapping({} if found.memory is None else found.memory.registers)
                fields = {"orders": (past,) * len(system.h), "filters": filters, "form": form}
                return self._extension(found.verdict, statement, [Step("Past outputs", found.items)], **fields)
            self._attempts[(past,) * len(system.h)] = Answer(found.verdict, found.statement)
        is_refuted = all(answer.verdict == "no" for answer in (self._plain, *self._attempts.values()))
        bound = counted(len(pasts), "past step")
        words = f"No form {'exists' if is_refuted else 'was found'} with the signals of up to {bound}."
        return self._plain_result("no" if is_refuted else "undecided", say(words))

    def _searched(self, indices: Orders, max_filters: int | None) -> Extension:
        candidates, bound = self._deadline.run("listing filter orders", lambda: _candidates(indices, max_filters))
        for orders in filter(any, candidates):
            task = f"testing the filter orders {numbers(orders)}"
            answer = self._deadline.run(task, partial(self._quick_answer, orders))
            if answer.verdict == "yes":
                return self._deadline.run(task, partial(self._examined, orders))
            self._attempts[orders] = answer
        # With fewer outputs a form tends to have a smaller region, so those come last.
        if len(indices) > 2 and not self._plain._is_stopgap:
            task, search = "testing filters with fewer outputs", partial(self._with_fewer_outputs, candidates)
            if found := self._deadline.run(task, lambda: within(_SECONDS_FOR_FEWER_OUTPUTS, search)):
                del self._attempts[found]
                return self._deadline.run(task, partial(self._examined, found))
        open_ones = sum(answer.verdict == "undecided" for answer in self._attempts.values())
        statement = say(
            f"No extension with up to {counted(bound, 'filter')} was found",
            f"; {open_ones} of the orders tried are undecided" if open_ones else "",
            ". One with more filters is not ruled out.",
        )
        return self._plain_result("undecided", statement)

    def _quick_answer(self, orders: Orders) -> Answer:
        return with_most_outputs(extended(self._plant, orders), [], quick=True)[0]

    def _with_fewer_outputs(self, candidates: Sequence[Orders]) -> Orders | None:
        some = (orders for orders in candidates if any(orders) and not all(orders))
        return next((q for q in some if decide(extended(self._plant, q), [], quick=True)[0].verdict == "yes"), None)

    def _examined(self, orders: Orders) -> Extension:
        answer, search = decide(extended(self._plant, orders), [])
        form, size = result_of(answer, search, timed_out=False), len(self._system.states)
        filters = dict(zip(form.system.states[size:], form.system.f[size:], strict=True))
        lead = f"With the filter orders {numbers(orders)}"
        if answer.verdict == "yes":
            statement = say(
                f"{lead} there is a normal form, with chains {numbers(form.chains)}, valid ",
                region_statement(form.region, form.system),
                ".",
            )
        else:
            statement = say(f"{lead}: ", form.statement)
        definition: tuple[Item, ...] = (
            say(
                f"We take $q$ = {numbers(orders)}. The filters run on measured signals, so their states are known. ",
                "They, and the virtual outputs, are",
            ),
            *(Equation(Rate(state), rate) for state, rate in filters.items()),
            *(Equation(name, value) for name, value in zip(form.system.outputs, form.system.h, strict=True)),
            say("In the conditions for the extended system, $x$, $f$ and $h$ stand for its state, field and outputs."),
        )
        steps = [self._opening(*definition)]
        conditions = None
        with contextlib.suppress(UndecidedError):
            if (found := _filter_conditions(self._plant, orders, search)) is not None:
                conditions = found[0]
                steps.append(found[1])
        steps += [
            Step(f"{step.title} (extended system)", step.items, is_part=True) for step in form.derivation.steps[2:]
        ]
        self._attempts[orders] = answer
        fields = {
            "orders": orders,
            "filters": FrozenMapping(filters),
            "form": form,
            "filter_conditions": conditions,
        }
        return self._extension(answer.verdict, statement, steps, **fields)

    def _opening(self, *items: Item) -> Step:
        method = say(
            r"Pass output $j$ through $q_j$ stable filters, $\dot w_1 = -w_1 + h_j$ and $\dot w_s = -w_s + w_{s-1}$, ",
            "and measure the last of them in its place (Jo, 2004). The extended system may have a normal form.",
        )
        attempts = list(self._attempts.items())
        tried = [say(f"$q$ = {numbers(q)}.", cause(answer)) for q, answer in attempts[:_MOST_ATTEMPTS_SHOWN]]
        if rest := attempts[_MOST_ATTEMPTS_SHOWN:]:
            tried.append(say(f"Likewise {', '.join(numbers(orders) for orders, _ in rest)}."))
        failures = (say("These orders gave none:"), Points(tuple(tried))) if tried else ()
        return Step("Dynamic extension", (method, *failures, *items))

    def _plain_result(self, verdict: Verdict, statement: Text, **fields: Any) -> Extension:
        needless = self._plain.verdict == "yes" or self._system.is_discrete or bool(self._system.unit_vectors)
        proof = [say(_ONE_OUTPUT_PROOF)] if statement.parts[0] == _ONE_OUTPUT else []
        return self._extension(verdict, statement, [] if needless else [self._opening(statement, *proof)], **fields)

    def _extension(self, verdict: Verdict, statement: Text, steps: list[Step], **fields: Any) -> Extension:
        plain = self._plain.derivation
        summary = (*plain.summary, statement) if steps else plain.summary
        derivation = Derivation(titled("Dynamic extension of", self._system), summary, (*plain.steps, *steps))
        return Extension(verdict, statement, self._system, derivation, attempts=FrozenMapping(self._attempts), **fields)


def _filter_conditions(plant: Plant, orders: Orders, search: Search) -> tuple[FilterConditions, Step] | None:
    """Jo's conditions, where they have a meaning: each τ_i must be a field in x alone."""
    if not search.uses_every_output or len(search.frame) < len(orders):
        return None
    lengths, size = search.flag.lengths, len(plant.system.states)
    if len(set(lengths)) == 1:
        return filter_conditions(plant, orders, lengths, None) if lengths[0] > max(orders) else None
    taus = [search.frame[chain][0].matrix() for chain in range(len(orders))]
    if any(any(tau[size:]) or tau.has(*search.system.states[size:]) for tau in taus):
        return None
    return filter_conditions(plant, orders, lengths, [tau[:size] for tau in taus])
