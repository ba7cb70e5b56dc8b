"""The record of a search for a normal form: each condition as it is settled, and the verdict that follows."""

from __future__ import annotations

from collections.abc import Callable

import sympy as sp

from symobs.algebra.domain import Point
from symobs.analysis.derivation import Step, Text, Verbatim, numbers, say
from symobs.analysis.normal_form import explanation
from symobs.analysis.normal_form.explanation import Items
from symobs.analysis.normal_form.verification import Form
from symobs.analysis.verdict import Answer, Condition, Verdict
from symobs.model.system import FrozenMapping, System

RANK, SPANS, BRACKETS, INPUTS = "rank", "spans", "brackets", "inputs"
NUMBERS = {RANK: 1, SPANS: 2, BRACKETS: 3, INPUTS: 4}

_REFUSAL = "There is no observer normal form with the outputs as they are."
_CLAIMS = {
    RANK: "The $s_k$ must be constant, and the differentials $d L_f^k h_i$ with $k < k_i$ must have full rank.",
    SPANS: (
        "For each $j$, let $Q_j$ hold the differentials $d L_f^k h_i$ with $k < k_j$, less $d L_f^{k_j-1} h_j$. "
        "Its span must be that of its members with $k < k_i$."
    ),
    BRACKETS: (
        r"There must be fields $\tau_i$ such that $L_{\tau_i} L_f^k h_j$, for $k < k_i$, is 1 if $j = i$ and "
        r"$k = k_i - 1$, and 0 otherwise, and such that all $\operatorname{ad}_{-f}^k \tau_i$ with $k < k_i$ commute."
    ),
    INPUTS: r"The input field $g$ must commute with every $\operatorname{ad}_{-f}^k \tau_i$ with $k \le k_i - 2$.",
}


def cause(answer: Answer) -> Text:
    """The statement without its opening sentence, for a list of failures."""
    parts = answer.statement.parts
    return Text(parts[1:]) if parts[0] == _REFUSAL else say(" ", answer.statement)


class Ledger:
    """It is filled in as the work goes, so that a time limit leaves what is settled.

    A `quick` one holds no witnesses and no derivation.
    """

    def __init__(self, system: System, quick: bool) -> None:
        self.system, self.quick = system, quick
        self._settled: dict[str, Condition] = {}
        self.steps: list[Step] = []
        self.obstacle: str | None = None
        self.increments: tuple[int, ...] | None = None
        self.form: Form | None = None

    @property
    def failed(self) -> list[Condition]:
        return [condition for condition in self._settled.values() if condition.verdict == "no"]

    @property
    def conditions(self) -> tuple[Condition, ...]:
        """Every condition, those that were not reached too."""
        names = [RANK, SPANS, BRACKETS, *([INPUTS] if self.system.inputs else [])]
        cause = say("It has a meaning only once the conditions before it hold.")
        cause = say(Verbatim(self.obstacle)) if self.obstacle else cause
        return tuple(self._settled.get(name, Condition("undecided", cause, name)) for name in names)

    @property
    def answer(self) -> Answer:
        if failed := self.failed:
            parts = (say(f" Condition {NUMBERS[c.name]} fails: ", c.statement) for c in failed)
            return Answer("no", say(_REFUSAL, *parts))
        doubts = [condition.statement for condition in self.conditions if condition.verdict != "yes"]
        if doubts:
            return Answer("undecided", say("The normal form is undecided. ", doubts[0]))
        if self.form is None:
            lead = "The conditions for a normal form hold, but no checked transformation was found. "
            return Answer("undecided", say(lead, Verbatim(self.obstacle or "")))
        where = explanation.region_statement(self.form.region, self.system)
        return Answer(
            "yes",
            say(f"The system has a normal form with chains {numbers(self.form.chains)}, valid ", where, "."),
        )

    def record(
        self,
        name: str,
        verdict: Verdict,
        statement: Text,
        evidence: Callable[[], Items] = list,
        witness: Callable[[], sp.Basic | None] = lambda: None,
        point: Point | None = None,
    ) -> bool:
        self._settled[name] = Condition(
            verdict, statement, name, None if self.quick else witness(), point and FrozenMapping(point)
        )
        if not self.quick:
            outcome = {"yes": "The condition holds: ", "no": "The condition fails: ", "undecided": ""}[verdict]
            items = (say(_CLAIMS[name]), *evidence(), say(outcome, statement))
            self.steps.append(Step(f"Condition {NUMBERS[name]}: {name}", items, is_part=True))
        return verdict == "yes"
