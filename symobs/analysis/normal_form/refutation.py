"""Recording the conditions that fail at a random point."""

from __future__ import annotations

import contextlib

from symobs.analysis.derivation import Text, ad_name, at_values, lie_name, named, numbers, say
from symobs.analysis.normal_form import explanation
from symobs.analysis.normal_form.explanation import Items
from symobs.analysis.normal_form.ledger import BRACKETS, RANK, SPANS, Ledger
from symobs.analysis.normal_form.plant import Plant
from symobs.analysis.normal_form.screening import Screen, Witness
from symobs.analysis.observability.explanation import certainty
from symobs.errors import UndecidedError
from symobs.threads import cached_property


class Refutation:
    """Each method says whether it refuted the form. If not, it has recorded nothing."""

    def __init__(self, plant: Plant, ledger: Ledger) -> None:
        self._plant, self._ledger = plant, ledger

    @cached_property
    def _screen(self) -> Screen | None:
        try:
            return Screen(self._plant)
        except UndecidedError:
            return None

    def by_ranks(self) -> bool:
        screen, quick = self._screen, self._ledger.quick
        with contextlib.suppress(UndecidedError):
            if screen is not None and sum(screen.increments) < len(self._plant.system.states):
                statement = explanation.low_rank(self._plant, screen.increments)
                witness = None if quick else screen.unseen_direction()
                return self._refute(screen, RANK, statement, r"\text{an unseen direction}", witness)
            if screen is not None and screen.tie is not None:
                name = f"d {lie_name(self._plant.used[screen.tie[0]], screen.tie[1])}"
                statement = explanation.tie_statement(say(f"${name}$"), say("others of its order"))
                witness = None if quick else screen.tie_coefficients(*screen.tie)
                return self._refute(screen, SPANS, statement, r"\text{the coefficients}", witness)
        return False

    def by_brackets(self) -> bool:
        with contextlib.suppress(UndecidedError):
            if self._screen is not None and (found := self._screen.bracket()) is not None:
                name = "[{}, {}]".format(*(ad_name(self._plant.used[chain], k) for chain, k in found[:2]))
                statement = say(f"${name}$ is not zero, as ball arithmetic proves at a point.")
                return self._refute(self._screen, BRACKETS, statement, name, found[2])
        return False

    def _refute(self, screen: Screen, condition: str, statement: Text, name: str, witness: Witness | None) -> bool:
        ledger, size = self._ledger, len(self._plant.system.states)
        ledger.increments = screen.increments
        method: Items = [say("The formulas are too large to show. ", certainty("finite field", screen.error, seed=0))]
        if condition != RANK:
            figures = f"$s$ = {numbers(screen.increments)}, and the rank is {size}."
            if ledger.system.at:
                ledger.record(RANK, "undecided", say(f"Generically {figures} The point was not examined."), method.copy)
            else:
                ledger.record(RANK, "yes", say(figures), method.copy)
            method = []
        if condition == BRACKETS:
            ledger.record(SPANS, "yes", say(f"the spans agree for the chains {numbers(screen.lengths)}."))
        if witness is None:
            return not ledger.record(condition, "no", statement)
        evidence = [
            *method,
            say("At the point ", at_values(witness.point.items(), whole=True), ","),
            named(name, witness.vector, "≈"),
        ]
        return not ledger.record(condition, "no", statement, evidence.copy, lambda: witness.vector, witness.point)
