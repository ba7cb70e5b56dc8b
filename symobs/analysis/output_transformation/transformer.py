"""The search for ψ with one choice of outputs, all of which it must use."""

from __future__ import annotations

import contextlib
import dataclasses
import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import sympy as sp

from symobs.algebra.domain import Domain, positive_side, restrictions
from symobs.algebra.field import Field
from symobs.algebra.replay import Replay
from symobs.analysis.derivation import Item, Step, Text, Verbatim, say, series
from symobs.analysis.extension import Orders, extended, measured_filters
from symobs.analysis.flag import Flag
from symobs.analysis.normal_form.decision import NormalForm, decide, result_of, with_most_outputs
from symobs.analysis.normal_form.plant import Plant
from symobs.analysis.output_transformation import explanation
from symobs.analysis.output_transformation.connection import Connection
from symobs.analysis.output_transformation.integrals import integrals
from symobs.analysis.output_transformation.result import OutputTransformation, transformation_result
from symobs.analysis.output_transformation.sensors import Bare, without_curves
from symobs.analysis.output_transformation.several import Psi, function_of_each, seen_through, triangular
from symobs.analysis.output_transformation.single import OneOutput, early_bracket
from symobs.analysis.output_transformation.unequal import ChainEnds
from symobs.analysis.sides import on_sides, sides_at_point
from symobs.analysis.verdict import Verdict
from symobs.errors import TimeLimitError, UndecidedError
from symobs.limits import Deadline, progress
from symobs.model.names import Names
from symobs.model.system import FrozenMapping, all_symbols
from symobs.model.validation import is_false
from symobs.model.writer import text
from symobs.threads import cached_property
from symobs.work import within

# One output can be decided, and so gets this many times as long.
_PATIENCE = 3
# A search that can end in "undecided" alone may count this share of the time limit, within these seconds.
_SHARE, _LEAST_SECONDS, _MOST_SECONDS = 0.08, 3.0, 120.0


def share_of(deadline: Deadline) -> float:
    return max(_LEAST_SECONDS, min(_SHARE * deadline.seconds, _MOST_SECONDS))


class Transformer:
    def __init__(self, plain: NormalForm, deadline: Deadline) -> None:
        self._plain, self._system, self._deadline = plain, plain.system, deadline
        self._tests: dict[int, Connection | ChainEnds] = {}
        self._each: dict[int, Psi | None] = {}

    def alone(self) -> OutputTransformation:
        """The answer without filters."""
        plain, system = self._plain, self._system
        as_they_are: dict[str, Any] = {"psi": tuple(system.outputs), "orders": (0,) * len(system.h), "form": plain}
        needless = self._result("yes", say("None is needed: the outputs serve as they are."), **as_they_are)
        if plain.verdict == "yes" and _gives_observer(plain) and not plain._is_stopgap:
            return needless
        if plain.timed_out or system.unit_vectors or (system.is_discrete and plain.increments is None):
            return self._result("undecided", plain.statement, timed_out=plain.timed_out)
        if plain.increments is not None and sum(plain.increments) < len(system.states):
            statement = say("A function of the outputs adds no information, and ", plain.conditions[0].statement)
            return self._result("no", statement, witness=plain.witness)
        try:
            if len(system.h) > 1:
                found = self._deadline.run("searching for ψ", self._for_several)
            else:
                found = self._deadline.run("testing for an output transformation", self._for_one)
        except UndecidedError as error:
            found = self._result("undecided", say(Verbatim(str(error))), timed_out=isinstance(error, TimeLimitError))
        return needless if plain.verdict == "yes" and found.region is None else found

    @cached_property
    def _views(self) -> list[Bare]:
        """The system without its sensors' curves, which is the simpler one, and then as it is."""
        system = self._system
        whole = Bare(system, {y: y for y in system.outputs}, tuple(restrictions(system.h)))
        return [view for view in (without_curves(system, with_time=True), whole) if view is not None]

    def _for_one(self) -> OutputTransformation:
        first = self._plain.conditions[0]
        if first.verdict == "no":
            statement = say("A regular function of the output keeps the ranks, and ", first.statement)
            return self._result("no", statement, witness=self._plain.witness)
        *bare, whole = self._views
        for view in bare:
            with contextlib.suppress(UndecidedError, ZeroDivisionError):
                if (found := self._through_curve(view)) is not None:
                    return found
        if first.verdict != "yes" or len(self._system.states) == 1:
            return self._result("undecided", self._plain.statement)
        if any(condition.point for condition in self._plain.conditions):
            return self._for_large(whole)
        try:
            return self._by_kappa(whole)
        except UndecidedError:
            if not (sides := sides_at_point(self._system)):
                raise
        local = self._by_kappa(dataclasses.replace(whole, system=on_sides(self._system, sides)))
        statement = say("On the side of the point, where ", series(sides), ": ", local.statement)
        derivation = dataclasses.replace(local.derivation, summary=(statement,))
        return dataclasses.replace(local, statement=statement, derivation=derivation)

    def _for_large(self, view: Bare) -> OutputTransformation:
        """The plain form was refuted at a point, as its formulas are too large."""
        if (bracket := early_bracket(Plant(view.system))) is not None:
            statement, items = explanation.early_bracket(*bracket)
            return self._result("no", statement, items, witness=bracket[2].vector)
        found = within(_PATIENCE * self._seconds(), partial(self._by_kappa, view))
        if found is None:
            raise UndecidedError("The test was cut short, as its formulas are large. Raise the time limit.")
        return found

    def _through_curve(self, view: Bare) -> OutputTransformation | None:
        """A result with an observer. A "no" is left to the real output, whose witness is the one to show."""
        if found := self._tested(view, tuple(view.system.outputs), explanation.curves(view), (0,)):
            return found[0]
        first = decide(view.system, [], quick=True)[1].conditions[0]
        if first.verdict != "yes" or len(view.system.states) == 1:
            return None
        result = self._by_kappa(view)
        return None if result.region is None else result

    def _by_kappa(self, view: Bare) -> OutputTransformation:
        plant, (y,) = Plant(view.system), view.system.outputs
        field, found = plant.field, OneOutput(plant)
        obstacle = found.obstacle()
        formula = None if obstacle is not None and not obstacle[1].is_Matrix else found.formula
        kappa = field.expression(found.kappa if formula is None else formula)
        items = [*explanation.curves(view), *explanation.one_output(found, formula)]
        if obstacle is not None:
            statement, evidence = explanation.refutation(kappa, *obstacle)
            return self._result("no", statement, [*items, *evidence], kappa=kappa, witness=obstacle[1])
        if field.is_zero(found.kappa):
            raise UndecidedError(f"The output can serve only as it is. {self._plain.reason}")
        logarithm, closed = (None, None) if formula is None else integrals(plant, formula, y)
        items += explanation.commuting(found)
        if closed is not None:
            with contextlib.suppress(UndecidedError, ZeroDivisionError):
                if answer := within(self._seconds(), partial(self._tested, view, (closed,), items, (0,))):
                    return answer[0]
        quadrature, reading = found.quadrature(logarithm), view.readings[y]
        if quadrature is not None:
            quadrature = dataclasses.replace(
                quadrature,
                reading=quadrature.reading.xreplace(view.readings),
                region=self._region(view, quadrature.region),
            )
        measured = reading - field.expression(plant.feedthrough[0])
        psi = None if closed is None else (closed.xreplace({y: measured}),)
        if formula is not None:
            kappa = kappa.xreplace({y: measured}) * reading.diff(y) + _kappa(reading, y)
        statement, more = explanation.by_quadrature(self._system, kappa, psi, quadrature)
        fields = {"psi": psi, "kappa": kappa, "orders": (0,), "quadrature": quadrature}
        return self._result("yes", statement, [*items, *more], **fields)

    def _seconds(self) -> float:
        return share_of(self._deadline)

    def _for_several(self) -> OutputTransformation:
        first, whole = self._plain.conditions[0], self._views[-1]
        if first.verdict == "no":
            statement = say("A regular change of the outputs keeps the ranks, and ", first.statement)
            return self._result("no", statement, witness=self._plain.witness)
        tested = None
        with contextlib.suppress(UndecidedError, ZeroDivisionError):
            tested = within(self._seconds(), lambda: self._obstacle(whole))
        # A view that takes time off the outputs lies outside what that test covers.
        views = [view for view in self._views if not tested or tested[1] is None or _is_timed(view)]
        found = within(self._seconds(), lambda: self.searched([(0,) * len(self._system.h)], views))
        if found:
            return found[0]
        if tested and tested[1] is not None:
            statement, items = explanation.several_refuted(tested[0], *tested[1])
            return self._result("no", statement, items, witness=tested[1][1])
        if tested and isinstance(tested[0], Connection) and first.verdict == "yes":
            answer = within(_PATIENCE * self._seconds(), partial(self._by_frame, tested[0]))
            if answer is not None:
                return answer
        if self._plain.increments is None:
            return self._result("undecided", self._plain.statement)
        statement = explanation.several_undecided(is_tested=bool(tested), is_cut=found is None)
        return self._result("undecided", statement, [*explanation.several_outputs(), statement])

    def _test_of(self, view: Bare) -> Connection | ChainEnds:
        """Raises UndecidedError where an output has no chain, or the state is not observable."""
        if (key := id(view)) not in self._tests:
            plant = Plant(view.system)
            flag = Flag(plant.h, plant.flow)
            if not all(flag.lengths) or sum(flag.lengths) < len(view.system.states) or max(flag.lengths) < 2:
                raise UndecidedError("The outputs do not each have a chain.")
            self._tests[key] = (Connection if len(set(flag.lengths)) == 1 else ChainEnds)(plant, flag)
        return self._tests[key]

    def _obstacle(self, view: Bare) -> tuple[Connection | ChainEnds, tuple[Text, sp.Basic] | None]:
        test = self._test_of(view)
        return test, test.obstacle()

    def _by_frame(self, test: Connection) -> OutputTransformation:
        quadrature = test.quadrature()
        if quadrature is not None:
            quadrature = dataclasses.replace(quadrature, region=self._region(self._views[-1], quadrature.region))
        statement, items = explanation.by_frame(test, quadrature)
        offsets = zip(test.plant.outputs, test.plant.field.expressions(test.plant.feedthrough), strict=True)
        measured, parts = {y: y - offset for y, offset in offsets}, test.parts_of_psi
        closed = tuple(part.xreplace(measured) for part in parts if part is not None)
        psi = closed if len(closed) == len(measured) else None
        return self._result("yes", statement, items, psi=psi, orders=(0,) * len(measured), quadrature=quadrature)

    def _starts(self, view: Bare, orders: Orders) -> Iterator[tuple[Psi, list[Item]]]:
        """Changes of the outputs after which a triangular one may do, each with the words that lead to it."""
        yield tuple(view.system.outputs), explanation.several_outputs()
        if (key := id(view)) not in self._each:
            self._each[key] = None
            with contextlib.suppress(UndecidedError):
                self._each[key] = function_of_each(Plant(view.system))
        if (each := self._each[key]) is not None:
            yield each, explanation.several_outputs()
        with contextlib.suppress(UndecidedError, ZeroDivisionError):
            test, obstacle = (None, None) if any(orders) else self._obstacle(view)
            if isinstance(test, ChainEnds) and obstacle is None:
                yield test.solution(), explanation.chain_ends()
            elif isinstance(test, Connection) and obstacle is None:
                closed = tuple(part for part in test.parts_of_psi if part is not None)
                if len(closed) == len(orders):
                    yield closed, explanation.connection(test, is_flat=True)

    def searched(self, candidates: Iterable[Orders], views: Sequence[Bare] | None = None) -> list[OutputTransformation]:
        """The first result that gives an observer with one of these filter orders, if any does."""
        every = Replay(iter(candidates))
        for view in self._views if views is None else views:
            for orders in every:
                progress(f"searching for ψ with the filter orders {orders}")
                for first, items in self._starts(view, orders):
                    with contextlib.suppress(UndecidedError, ZeroDivisionError):
                        if found := self._tested(view, first, [*explanation.curves(view), *items], orders):
                            return found
        return []

    def _tested(self, view: Bare, first: Psi, items: Sequence[Item], orders: Orders) -> list[OutputTransformation]:
        """The result for `first`, the filters and then a triangular change, if that gives an observer."""
        plant, names = Plant(view.system), Names(all_symbols(self._system))
        inner = Plant(seen_through(plant, first))
        outer = Plant(extended(inner, orders)) if any(orders) else inner
        offsets = zip(plant.outputs, plant.field.expressions(plant.feedthrough), strict=True)
        measured = {y: view.readings[y] - offset for y, offset in offsets}
        filters = outer.system.states[len(self._system.states) :]
        rates, virtual = measured_filters([item.xreplace(measured) for item in first], orders, filters)
        outputs = names.numbered(len(first), "psi", "eta") if first[1:] else (names.one("psi"),)
        # ψ must be defined on the outputs, even where that no longer shows in ψ(h).
        readings = dict(zip(plant.outputs, plant.field.expressions(plant.h), strict=True))
        defined = [item.func(item.lhs.xreplace(readings), item.rhs, evaluate=False) for item in restrictions(first)]
        unchanged = tuple(outer.outputs)
        changes = (last for last in triangular(outer) if last != unchanged) if first[1:] else ()
        is_known = view.system is self._system and first == tuple(plant.outputs)  # as a dynamic extension
        for last in itertools.chain([] if is_known else [unchanged], changes):
            changed = seen_through(outer, last)
            changed = dataclasses.replace(changed, outputs=outputs, noise={}, poles=(), signals={}, estimate={})
            if with_most_outputs(changed, [], quick=True)[0].verdict != "yes":
                continue
            form = result_of(*with_most_outputs(changed, []), timed_out=False)
            if form.verdict == "yes" and not filters:
                form = _with_measured_injection(form, plant, measured)
            if form.verdict == "yes" and _gives_observer(form):
                form = dataclasses.replace(form, region=self._region(view, form.region, defined))
                psi = tuple(item.xreplace(dict(zip(outer.outputs, virtual, strict=True))) for item in last)
                return [self._found(form, psi, orders, dict(zip(filters, rates, strict=True)), items)]
        return []

    def _region(self, view: Bare, known: Sequence[sp.Rel], more: Sequence[sp.Rel] = ()) -> tuple[sp.Rel, ...]:
        system = view.system
        needed = [*view.region, *more]
        field = Field([item.lhs - item.rhs for item in needed], Domain.of(system))
        region = tuple(dict.fromkeys([*known, *field.open_conditions(needed)]))
        for relation in region:
            if system.at and is_false(relation, system.at):
                raise UndecidedError(f"The ψ that was found needs {text(relation)}, which fails at the point.")
            if (gap := positive_side(relation)) is not None and field.domain.sign(gap) == -1:
                raise UndecidedError(f"The ψ that was found needs {text(relation)}, which holds nowhere.")
        return region

    def _found(
        self, form: NormalForm, psi: Psi, orders: Orders, filters: dict[sp.Symbol, sp.Expr], items: Sequence[Item]
    ) -> OutputTransformation:
        statement, more = explanation.found(form, psi, filters)
        later = [Step(f"{step.title} (new outputs)", step.items, is_part=True) for step in form.derivation.steps[2:]]
        kappa = None if psi[1:] else _kappa(psi[0], self._system.outputs[0])
        fields = {"psi": psi, "kappa": kappa, "orders": orders, "filters": FrozenMapping(filters), "form": form}
        return self._result("yes", statement, [*items, *more], later, **fields)

    def _result(
        self, verdict: Verdict, statement: Text, items: Sequence[Item] = (), later: Sequence[Step] = (), **fields: Any
    ) -> OutputTransformation:
        return transformation_result(self._system, verdict, statement, items, later, **fields)


def _is_timed(view: Bare) -> bool:
    return any(reading.has(view.system.time) for reading in view.readings.values())


def _gives_observer(form: NormalForm) -> bool:
    return not any(item.has(*form.system.states) for item in form.injection)


def _with_measured_injection(form: NormalForm, plant: Plant, measured: Mapping[sp.Symbol, sp.Expr]) -> NormalForm:
    """Where ψ has no inverse in closed form, γ has no formula in ψ. It may still have one in y."""

    def written(item: sp.Expr) -> sp.Expr:
        formula = plant.readout.in_outputs(plant.field.convert(item)) if item.has(*plant.system.states) else None
        return item if formula is None else plant.field.expression(formula).xreplace(measured)

    return dataclasses.replace(form, injection=tuple(map(written, form.injection)))


def _kappa(psi: sp.Expr, y: sp.Symbol) -> sp.Expr:
    """ψ″/ψ′."""
    field = Field([psi, y], Domain())
    slope = field.partial(field.convert(psi), y)
    return field.expression(field.partial(slope, y) / slope)
