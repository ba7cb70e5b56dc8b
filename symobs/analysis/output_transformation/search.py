"""The verdict on an output transformation, alone or together with filters, over the choices of outputs."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

from symobs.analysis.derivation import Text, Verbatim, say
from symobs.analysis.extension import Extension, Orders, extension_of, with_total
from symobs.analysis.given_values import beside, carries_over, for_given_values
from symobs.analysis.normal_form.decision import NormalForm, PlainForms
from symobs.analysis.normal_form.subsets import MOST_SETS, is_wider, is_widest
from symobs.analysis.output_transformation.choices import Choice, paired, subsets
from symobs.analysis.output_transformation.discrete import in_discrete_time
from symobs.analysis.output_transformation.result import OutputTransformation as OutputTransformation
from symobs.analysis.output_transformation.result import transformation_result
from symobs.analysis.output_transformation.transformer import Transformer, share_of
from symobs.errors import TimeLimitError
from symobs.limits import DEFAULT_TIME_LIMIT, Deadline, TimeLimit
from symobs.model.names import counted
from symobs.model.system import System, require_system
from symobs.work import within

_USUAL_FILTERS = 2
_SECONDS_FOR_FEWER_OUTPUTS = 2.0


def output_transformation(
    system: System, *, max_filters: int | None = None, time_limit: TimeLimit = DEFAULT_TIME_LIMIT
) -> OutputTransformation:
    """Find ψ such that the system has a normal form for the outputs ψ(y).

    A sensor's curve is inverted where that has a formula. One output is decided, and so are several with equal indices.
    For unequal ones, ψ's differential equations refute the form or are solved. Where ψ alone gives none, a search adds
    up to `max_filters` filters (2 by default). If that finds nothing, the verdict is "undecided".
    """
    plain = PlainForms(require_system(system), Deadline.of(time_limit))
    return transformation_of(plain, extension_of(plain, None, max_filters), None, max_filters)


def transformation_of(
    plain: PlainForms, extension: Extension, orders: Sequence[int] | None, max_filters: int | None
) -> OutputTransformation:
    """It must take fewer filters than the `extension` does."""
    count, most = len(plain.generic.system.h), _USUAL_FILTERS if max_filters is None else max_filters

    def search(form: NormalForm, known: Extension) -> OutputTransformation:
        is_open = form.verdict != "yes" and sum(form.increments or ()) == len(form.system.states)
        if form.system.is_discrete and is_open:
            return _discrete(form.system, known, orders, max_filters, plain.deadline)
        bound = sum(known.orders or ()) - 1 if known.verdict == "yes" else most
        every = (choice for total in range(1, bound + 1) for choice in with_total(total, count))
        if orders is not None and any(orders):
            every = (choice for choice in [tuple(orders)] if known.verdict != "yes")
        wanted = list(every) if orders is None or any(orders) else []
        return _Chooser(form, plain.deadline).result(wanted, must_filter=orders is not None and any(orders))

    generic = search(plain.generic, extension)
    if generic.timed_out or carries_over(generic.system, generic.region, plain.deadline):
        return generic
    special = search(plain.special, for_given_values(extension))
    found: OutputTransformation = beside(generic, special)
    if generic._alone is not None or special._alone is not None:
        found = dataclasses.replace(found, _alone=beside(generic.without_filters, special.without_filters))
    return found


def _discrete(
    system: System, known: Extension, orders: Sequence[int] | None, most: int | None, deadline: Deadline
) -> OutputTransformation:
    bound = max(known.orders or ()) - 1 if known.verdict == "yes" else len(system.states) - 2
    pasts: Sequence[int] = range(1, 1 + (bound if most is None else min(most, bound)))
    if orders is not None:
        pasts = [max(orders)] * (any(orders) and known.verdict != "yes")
    try:
        return deadline.run("searching for ψ", lambda: in_discrete_time(system, pasts, bool(orders and pasts)))
    except TimeLimitError as error:
        return transformation_result(system, "undecided", say(Verbatim(str(error))), timed_out=True)


class _Chooser:
    def __init__(self, plain: NormalForm, deadline: Deadline) -> None:
        self._plain, self._system, self._deadline = plain, plain.system, deadline
        self._whole = Transformer(plain, deadline)
        self._parts: list[tuple[Choice, Transformer]] = []

    def result(self, candidates: Sequence[Orders], must_filter: bool) -> OutputTransformation:
        alone = self._whole.alone()
        is_blind = sum(self._plain.increments or (len(self._system.states),)) < len(self._system.states)
        if (
            len(self._system.h) < 2
            or alone.timed_out
            or is_blind
            or self._system.unit_vectors
            or self._system.is_discrete
        ):
            return alone
        try:
            alone = self._deadline.run("searching for ψ with fewer outputs", lambda: self._with_fewer(alone))
            if self._plain.verdict == "yes" or (not must_filter and (alone._gives_observer or not candidates)):
                return alone
            found = self._deadline.run("searching for ψ with filters", lambda: self._with_filters(candidates, alone))
            if must_filter and found is alone:
                statement = say("No $\\psi$ was found that adds to the given filters. ", alone.statement)
                found = transformation_result(self._system, "undecided", statement)
        except TimeLimitError as error:
            found = transformation_result(self._system, "undecided", say(Verbatim(str(error))), timed_out=True)
            found = alone if alone._gives_observer else found
        return alone if found is alone else dataclasses.replace(found, _alone=alone)

    def _with_fewer(self, whole: OutputTransformation) -> OutputTransformation:
        """A choice of fewer outputs is taken where only it gives an observer, or where its region is wider."""
        if whole._gives_observer and is_widest(whole.region or (), self._system):
            return whole
        best, choices, answers = whole, [*paired(self._system), *subsets(self._system)], list[OutputTransformation]()

        def try_each() -> bool:
            nonlocal best
            for choice in choices[:MOST_SETS]:
                if (plain := choice.plain_form()) is None:
                    continue
                self._parts.append((choice, Transformer(plain, self._deadline)))
                answers.append(found := self._parts[-1][1].alone())
                if found.timed_out:
                    raise self._deadline.error("searching for ψ with fewer outputs")
                if found.verdict == "yes" and _is_better(found := choice.lifted(found), best):
                    best = found
                if best._gives_observer and is_widest(best.region or (), self._system):
                    break
            return len(choices) <= MOST_SETS

        is_complete = within(_SECONDS_FOR_FEWER_OUTPUTS, try_each)
        if best.verdict == "yes":
            return best
        is_refuted = is_complete and all(answer.verdict == "no" for answer in answers)
        own = [answer for (choice, _), answer in zip(self._parts, answers, strict=False) if choice.is_largest]
        if whole.verdict == "undecided" and is_refuted and own:
            # Some outputs are functions of the others, so a largest independent set says all that they do.
            whole = self._parts[answers.index(own[0])][0].lifted(own[0])
        if whole.verdict != "no":
            return whole
        rest = (
            "Nor does a smaller set of the outputs give one. A mix of them with fewer chains is not ruled out."
            if is_refuted
            else "One with fewer chains is not ruled out."
        )
        return _restated(whole, say(whole.statement, " ", rest))

    def _with_filters(self, candidates: Sequence[Orders], alone: OutputTransformation) -> OutputTransformation:
        def search() -> list[OutputTransformation]:
            found = self._whole.searched(candidates)
            for choice, transformer in self._parts:
                if not found and len(choice.used) > 1 and not choice.angles:
                    own = (tuple(orders[place] for place in choice.used) for orders in candidates)
                    found = list(map(choice.lifted, transformer.searched(filter(any, dict.fromkeys(own)))))
            return found

        found = within(share_of(self._deadline), search)
        if found or not candidates or alone.verdict == "yes" or self._plain.increments is None:
            return found[0] if found else alone
        ending = "was cut short" if found is None else "found none"
        rest = f" With up to {counted(max(map(sum, candidates)), 'filter')}, the search {ending}."
        statement = say(alone.statement, rest, " Others are not ruled out.")
        return dataclasses.replace(_restated(alone, statement), verdict="undecided", witness=None)


def _is_better(found: OutputTransformation, known: OutputTransformation) -> bool:
    if not (known._gives_observer and found._gives_observer):
        return known.verdict != "yes" or found._gives_observer
    return is_wider(found.region or (), known.region or ())


def _restated(found: OutputTransformation, statement: Text) -> OutputTransformation:
    derivation = dataclasses.replace(found.derivation, summary=(statement,))
    return dataclasses.replace(found, statement=statement, derivation=derivation)
