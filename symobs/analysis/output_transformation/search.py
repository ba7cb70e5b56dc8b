"""The verdict on an output transformation, alone or together with filters."""

from __future__ import annotations

import contextlib
import dataclasses
import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import sympy as sp

from symobs.analysis.derivation import Derivation, Item, Step, Text, Verbatim, say
from symobs.analysis.extension import Extension, Orders, extended, extension_of, measured_filters, with_total
from symobs.analysis.given_values import beside, carries_over, for_given_values
from symobs.analysis.model_step import model_step, titled
from symobs.analysis.normal_form.decision import NormalForm, PlainForms, decide, result_of
from symobs.analysis.normal_form.plant import Plant
from symobs.analysis.output_transformation import explanation
from symobs.analysis.output_transformation.several import Psi, function_of_each, seen_through, triangular
from symobs.analysis.output_transformation.single import OneOutput, Quadrature, closed_form, integral
from symobs.analysis.verdict import Answer, Verdict
from symobs.errors import TimeLimitError, UndecidedError
from symobs.limits import DEFAULT_TIME_LIMIT, Deadline, TimeLimit, attempt, progress
from symobs.model.names import Names, counted
from symobs.model.system import FrozenMapping, System, all_symbols, require_system
from symobs.model.validation import is_false
from symobs.model.writer import text

_USUAL_FILTERS = 2
# A search that can end in "undecided" alone takes this share of the time that is left, within these seconds.
_SHARE, _LEAST_SECONDS, _MOST_SECONDS = 0.1, 3.0, 120.0


@dataclass(frozen=True)
class OutputTransformation(Answer):
    """Whether the system has a normal form in which `psi` is measured in place of the outputs.

    `psi` is written in the outputs, the inputs, and the states of the `filters`, of which each output has its number
    of `orders`. `form` is the normal form for those new outputs. For one output, `kappa` is ψ″/ψ′. Where an integral
    has no closed form, `form` is None, perhaps `psi` too, and the observer uses quadratures. "No" has a `witness`.
    """

    system: System
    derivation: Derivation = dataclasses.field(repr=False)
    psi: Psi | None = None
    kappa: sp.Expr | None = None
    orders: Orders | None = None
    filters: Mapping[sp.Symbol, sp.Expr] = dataclasses.field(default_factory=lambda: FrozenMapping({}))
    form: NormalForm | None = None
    witness: sp.Basic | None = None
    timed_out: bool = False
    at_given_values: OutputTransformation | None = None
    _quadrature: Quadrature | None = dataclasses.field(default=None, repr=False)

    @property
    def region(self) -> tuple[sp.Rel, ...] | None:
        """Where the form is regular, or None if no observer follows from this result."""
        found = self._quadrature if self.form is None else self.form
        return None if found is None else found.region


def output_transformation(
    system: System, *, max_filters: int | None = None, time_limit: TimeLimit = DEFAULT_TIME_LIMIT
) -> OutputTransformation:
    """Find ψ such that the system has a normal form for the outputs ψ(y).

    One output is decided. For several, the search covers a function of each output, followed by up to `max_filters`
    filters (2 by default) and by triangular changes, which include the linear mixes. Beyond these it is "undecided".
    """
    plain = PlainForms(require_system(system), Deadline.of(time_limit))
    return transformation_of(plain, extension_of(plain, None, max_filters), None, max_filters)


def transformation_of(
    plain: PlainForms, extension: Extension, orders: Sequence[int] | None, max_filters: int | None
) -> OutputTransformation:
    """It must take fewer filters than the `extension` does."""
    count, most = len(plain.generic.system.h), _USUAL_FILTERS if max_filters is None else max_filters

    def search(form: NormalForm, known: Extension) -> OutputTransformation:
        bound = sum(known.orders or ()) - 1 if known.verdict == "yes" else most
        every = (choice for total in range(bound + 1) for choice in with_total(total, count))
        wanted = every if orders is None else [tuple(orders)] * (known.verdict != "yes")
        return _Transformer(form, plain.deadline).result(iter(wanted), bound if orders is None else sum(orders))

    generic = search(plain.generic, extension)
    if generic.timed_out or carries_over(generic.system, generic.region, plain.deadline):
        return generic
    return beside(generic, search(plain.special, for_given_values(extension)))


class _Transformer:
    def __init__(self, plain: NormalForm, deadline: Deadline) -> None:
        self._plain, self._system, self._deadline = plain, plain.system, deadline

    def result(self, candidates: Iterator[Orders], bound: int) -> OutputTransformation:
        plain, system = self._plain, self._system
        zeros = (0,) * len(system.h)
        if plain.verdict == "yes":
            statement = say("None is needed: the outputs serve as they are.")
            return self._result("yes", statement, psi=tuple(system.outputs), orders=zeros, form=plain)
        if plain.increments is None or plain.timed_out:
            return self._result("undecided", plain.statement, timed_out=plain.timed_out)
        if sum(plain.increments) < len(system.states):
            statement = say("A function of the outputs adds no information, and ", plain.conditions[0].statement)
            return self._result("no", statement, witness=plain.witness)
        try:
            if len(zeros) > 1:
                return self._deadline.run("searching for ψ", lambda: self._for_several(candidates, bound))
            return self._deadline.run("testing for an output transformation", self._for_one)
        except UndecidedError as error:
            return self._result("undecided", say(Verbatim(str(error))), timed_out=isinstance(error, TimeLimitError))

    def _for_one(self) -> OutputTransformation:
        system, first = self._system, self._plain.conditions[0]
        if first.verdict != "yes" or len(system.states) == 1:
            statement = say("A regular function of the output keeps the ranks, and ", first.statement)
            is_no = first.verdict == "no"
            return self._result(
                "no" if is_no else "undecided",
                statement if is_no else self._plain.statement,
                witness=self._plain.witness,
            )
        plant, (y,) = Plant(system), system.outputs
        field, found = plant.field, OneOutput(plant)
        obstacle = found.obstacle()
        formula = None if obstacle is not None and not obstacle[1].is_Matrix else found.formula
        kappa, items = (
            field.expression(found.kappa if formula is None else formula),
            explanation.one_output(found, formula),
        )
        if obstacle is not None:
            statement, evidence = explanation.refutation(kappa, *obstacle)
            return self._result("no", statement, [*items, *evidence], kappa=kappa, witness=obstacle[1])
        if field.is_zero(found.kappa):
            return self._result("undecided", say("The output can serve only as it is. ", self._plain.statement), items)
        logarithm = None if formula is None else integral(plant, formula, y)
        closed, items = closed_form(plant, logarithm, y), [*items, *explanation.commuting(found)]
        psi = None if closed is None else (field.expression(closed),)
        seconds = _LEAST_SECONDS + _SHARE * self._seconds
        if psi is not None and (answer := attempt(seconds, partial(self._tested, plant, psi, items))):
            return dataclasses.replace(answer[0], kappa=kappa)
        quadrature = found.quadrature(logarithm)
        for relation in quadrature.region if quadrature and system.at else ():
            if is_false(relation, system.at):
                raise UndecidedError(f"The ψ that was found needs {text(relation)}, which fails at the point.")
        psi = psi and (psi[0].xreplace({y: y - field.expression(plant.feedthrough[0])}),)
        statement, more = explanation.by_quadrature(system, kappa, psi, quadrature)
        return self._result(
            "yes", statement, [*items, *more], psi=psi, kappa=kappa, orders=(0,), _quadrature=quadrature
        )

    @property
    def _seconds(self) -> float:
        return min(self._deadline.remaining, _MOST_SECONDS / _SHARE)

    def _for_several(self, candidates: Iterator[Orders], bound: int) -> OutputTransformation:
        def search() -> list[OutputTransformation]:
            plant, each = Plant(self._system), None
            with contextlib.suppress(UndecidedError):
                each = function_of_each(plant)
            for orders in candidates:
                progress(f"searching for ψ with the filter orders {orders}")
                for first in (tuple(plant.outputs), *([each] if each else [])):
                    with contextlib.suppress(UndecidedError, ZeroDivisionError):
                        if found := self._tested(plant, first, explanation.several_outputs(), orders):
                            return found
            return []

        found = attempt(max(_LEAST_SECONDS, _SHARE * self._seconds), search)
        if found:
            return found[0]
        filters = f", with up to {counted(bound, 'filter')}" if bound > 0 else ""
        ending = "was cut short" if found is None else "found none"
        statement = say(f"The search among functions of each output and triangular changes{filters} {ending}.")
        return self._result("undecided", say(statement, " Others are not ruled out."), explanation.several_outputs())

    def _tested(
        self, plant: Plant, first: Psi, items: Sequence[Item], orders: Orders = (0,)
    ) -> list[OutputTransformation]:
        """The result for `first`, the filters and then a triangular change, if that gives an observer."""
        size, names = len(self._system.states), Names(all_symbols(self._system))
        inner = Plant(seen_through(plant, first))
        outer = Plant(extended(inner, orders)) if any(orders) else inner
        plain = {y: y - plant.field.expression(d) for y, d in zip(plant.outputs, plant.feedthrough, strict=True)}
        filters = outer.system.states[size:]
        rates, virtual = measured_filters([item.xreplace(plain) for item in first], orders, filters)
        outputs = names.numbered(len(first), "psi", "eta") if first[1:] else (names.one("psi"),)
        for last in itertools.chain([tuple(outer.outputs)], triangular(outer) if first[1:] else ()):
            changed = seen_through(outer, last)
            changed = dataclasses.replace(changed, outputs=outputs, noise={}, poles=(), signals={}, estimate={})
            if decide(changed, [], quick=True)[0].verdict != "yes":
                continue
            form = result_of(*decide(changed, []), timed_out=False)
            if form.verdict == "yes" and not any(item.has(*changed.states) for item in form.injection):
                psi = tuple(item.xreplace(dict(zip(outer.outputs, virtual, strict=True))) for item in last)
                running = FrozenMapping(dict(zip(filters, rates, strict=True)))
                statement, more = explanation.found(form, psi, running)
                later = [
                    Step(f"{step.title} (new outputs)", step.items, is_part=True) for step in form.derivation.steps[2:]
                ]
                fields = {"psi": psi, "orders": orders, "filters": running, "form": form}
                return [self._result("yes", statement, [*items, *more], later, **fields)]
        return []

    def _result(
        self, verdict: Verdict, statement: Text, items: Sequence[Item] = (), later: Sequence[Step] = (), **fields: Any
    ) -> OutputTransformation:
        own = [Step("Output transformation", tuple(items)), *later] if items else []
        steps = (model_step(self._system), *own)
        derivation = Derivation(titled("An output transformation for", self._system), (statement,), steps)
        return OutputTransformation(verdict, statement, self._system, derivation, **fields)
