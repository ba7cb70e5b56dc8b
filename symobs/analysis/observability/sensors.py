"""The smallest sets of measurements that make a system, or some quantities in it, observable."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import sympy as sp

from symobs.algebra.arithmetic import Row
from symobs.algebra.probes import Probe
from symobs.analysis.derivation import Derivation, Item, Points, Step, Text, say, series
from symobs.analysis.given_values import given_values, warning
from symobs.analysis.model_step import model_step, titled
from symobs.analysis.observability.explanation import ACROSS_THE_SWITCHES, certainty, setting
from symobs.analysis.observability.knowledge import informed
from symobs.analysis.observability.question import InputKinds, NameList, Question, quantities, question
from symobs.analysis.observability.ranks import at_probes, error_bound
from symobs.analysis.observability.result import require_seed
from symobs.analysis.observability.rows import Model
from symobs.analysis.observability.span import full_span
from symobs.display import Displayed
from symobs.errors import InputError, TimeLimitError, UndecidedError
from symobs.limits import DEFAULT_TIME_LIMIT, Deadline, TimeLimit, progress
from symobs.model.functions import substitute
from symobs.model.names import counted
from symobs.model.system import System
from symobs.model.validation import resolved_values
from symobs.model.writer import text

Choice = tuple[int, ...]

_MOST_SHOWN = 12


@dataclass(frozen=True)
class Sensors(Displayed):
    """`sets` are the smallest sets of measurements that were found, each by the names of its members.

    It holds one empty set when nothing need be added, and none when all candidates together are not enough.
    `minimal` says that every smaller set was ruled out, and `complete` that every set of this size is listed.
    `essential` are the candidates that no set can do without. `at_given_values` is the answer for the parameters'
    values, where that differs. `route`, `error_probability` and `seed` are as in `Observability`.
    `timed_out` says that the time limit ended the search, and `derivation` explains the answer.
    """

    sets: tuple[tuple[str, ...], ...]
    minimal: bool
    complete: bool
    essential: tuple[str, ...]
    timed_out: bool
    route: str
    error_probability: float | None
    seed: int
    derivation: Derivation = dataclasses.field(repr=False)
    at_given_values: Sensors | None = None

    def __str__(self) -> str:
        return " ".join(map(str, self.derivation.summary))


def sensors(
    system: System,
    unknown: NameList = None,
    *,
    candidates: Any = None,
    targets: Any = None,
    from_scratch: bool = False,
    inputs: InputKinds = "generic",
    biases: NameList = None,
    max_sets: int = 100,
    seed: int = 0,
    time_limit: TimeLimit = DEFAULT_TIME_LIMIT,
) -> Sensors:
    """The fewest `candidates` (expressions; the states by default) to measure beside the model's outputs.

    With them, the `targets` become observable; by default, every state and unknown parameter. `from_scratch` sets
    the model's outputs aside. The other arguments are those of `observability`. At the time limit, the best sets
    found so far are returned.
    """
    deadline, asked = Deadline.of(time_limit), question(system, unknown, inputs, biases, targets)
    require_seed(seed)
    if not isinstance(max_sets, int) or max_sets < 1:
        raise InputError(f"The most sets to list must be a whole number from 1 up, not {max_sets!r}.")
    resting = dict.fromkeys(asked.zero_inputs, sp.S.Zero)
    options = quantities(asked.system.states if candidates is None else candidates, asked.system, "candidates", resting)
    generic = _Search(asked, options, options, from_scratch, seed).result(max_sets, deadline)
    if not given_values(asked.system) or generic.timed_out:
        return generic
    filled = [substitute(option, resolved_values(asked.system)) for option in options]
    try:
        special = _Search(asked.at_given_values(), filled, options, from_scratch, seed).result(max_sets, deadline)
    except TimeLimitError:
        return dataclasses.replace(generic, timed_out=True)
    if special.sets == generic.sets:
        return generic
    summary = (
        *generic.derivation.summary,
        warning(asked.system, special.derivation.summary[0], "may fail" if special.timed_out else "fails"),
    )
    derivation = dataclasses.replace(generic.derivation, summary=summary)
    return dataclasses.replace(generic, derivation=derivation, at_given_values=special, timed_out=special.timed_out)


class _View:
    """At one probe: what each candidate adds, and what is wanted, as rows on the null space of the outputs.

    The span of several measurements is the sum of their spans, so the search needs linear algebra alone.
    """

    def __init__(self, model: Model, probe: Probe, outputs: int, candidates: int) -> None:
        self._arithmetic = arithmetic = probe.arithmetic
        span = informed(model, full_span(model, probe, outputs), outputs)
        null, self.is_conclusive = list(span.null_space.values()), span.is_conclusive
        self.dimension, width = len(null), len(model.variables)
        # Beside an invariant span, each order of a candidate adds rank until one adds none.
        self.orders = width if model.system.is_discrete or span.known else len(null)
        targets = len(model.functions) - outputs - candidates
        with arithmetic.active():
            table = model.rows(probe, [0] * outputs + [self.orders] * candidates + [1] * targets) if null else []
            projected = [
                (arithmetic.matrix(rows) * arithmetic.matrix(null).transpose()).tolist() for rows in table[outputs:]
            ]
            self.spaces = [self._basis(rows) for rows in projected[:candidates]] or [[]] * candidates
            self._wanted = self._basis([rows[0] for rows in projected[candidates:]]) if targets else None

    def _basis(self, rows: list[Row]) -> list[Row]:
        return [rows[place] for place in self._arithmetic.independent(rows)]

    def missing(self, choice: Sequence[int]) -> int:
        """The rank that is still wanted when the candidates in `choice` are measured."""
        rows = [row for candidate in choice for row in self.spaces[candidate]]
        with self._arithmetic.active():
            independent = self._arithmetic.independent(rows + (self._wanted or []))
        return self.dimension - len(independent) if self._wanted is None else sum(i >= len(rows) for i in independent)


class _Search:
    def __init__(
        self, asked: Question, options: Sequence[sp.Expr], names: Sequence[sp.Expr], from_scratch: bool, seed: int
    ) -> None:
        self._asked, self._options, self._names, self._seed = asked, options, names, seed
        self._outputs = asked.system.h[len(asked.system.h) - len(asked.system.unit_vectors) if from_scratch else 0 :]
        self._tests = 0
        self._essential: Choice = ()
        self._sets: list[Choice] = []
        self._minimal = self._complete = False

    def _missing(self, choice: Sequence[int]) -> int:
        self._tests += 1
        return max(view.missing(choice) for view in self._views)

    def _prepare(self) -> None:
        asked, outputs, count = self._asked, len(self._outputs), len(self._options)
        self._model = model = Model(
            asked.system,
            asked.variables,
            [*self._outputs, *self._options, *asked.targets],
            self._seed,
            start=dict(asked.start),
        )
        # A set must serve on every side of each switch.
        self._views = [
            view
            for region in model.prober.regions()
            for view in itertools.islice(
                at_probes(model, region, lambda probe: _View(model, probe, outputs, count)),
                model.prober.needed,
            )
        ]
        if not self._views:
            raise UndecidedError("No point was found at which the model and the candidates are defined.")

    def _run(self, most: int) -> None:
        self._prepare()
        every = [place for place in range(len(self._options)) if any(view.spaces[place] for view in self._views)]
        if self._missing(every) == 0:
            self._sets = [self._greedy(every)]
            self._essential = tuple(c for c in self._sets[0] if self._missing([o for o in every if o != c]))
            others = [place for place in every if place not in self._essential]
            for size in range(len(self._sets[0]) - len(self._essential) + 1):
                progress(f"trying sets of {counted(len(self._essential) + size, 'measurement')}")
                self._minimal = len(self._essential) + size == len(self._sets[0])
                for count, choice in enumerate(self._completions(self._essential, others, size)):
                    if count == most:
                        return
                    self._sets, self._minimal = [*self._sets[:count], tuple(sorted(choice))], True
                if self._minimal:
                    break
        self._minimal = self._complete = True

    def _greedy(self, every: Sequence[int]) -> Choice:
        """A set that serves, to have an answer in hand, with nothing to spare."""
        chosen: list[int] = []
        while self._missing(chosen):
            chosen.append(min((c for c in every if c not in chosen), key=lambda c: self._missing([*chosen, c])))
        for candidate in list(chosen):
            if not self._missing([other for other in chosen if other != candidate]):
                chosen.remove(candidate)
        return tuple(sorted(chosen))

    def _completions(self, chosen: Choice, others: Sequence[int], size: int) -> Iterator[Choice]:
        """The sets that serve and have `size` more members. A branch ends when even the best could not."""
        missing = self._missing(chosen)
        if size == 0:
            yield from [] if missing else [chosen]
            return
        ranks = sorted((max(len(view.spaces[c]) for view in self._views) for c in others), reverse=True)
        if sum(ranks[:size]) < missing:
            return
        for place, candidate in enumerate(others[: len(others) - size + 1]):
            if size > 1 and self._missing([*chosen, *others[place:]]):
                return
            yield from self._completions((*chosen, candidate), others[place + 1 :], size - 1)

    def result(self, most: int, deadline: Deadline) -> Sensors:
        timed_out = False
        try:
            deadline.run("searching for sensors", lambda: self._run(most))
        except TimeLimitError:
            if not self._sets:
                raise
            timed_out = True
        model, error = self._model, None
        route = "finite field" if model.prober.is_exact else "ball arithmetic"
        if model.prober.is_exact:
            width = len(model.variables)
            bound = error_bound(model, width, (2 * self._tests + width) * len(self._views))
            error = bound if bound < 1 else None
        summary = (self._verdict(), *self._extent(timed_out))
        step = Step("The choice of sensors", (*self._method(), certainty(route, error, self._seed), Points(summary)))
        derivation = Derivation(
            titled("Sensors for", self._asked.system), summary, (model_step(self._asked.system), step)
        )
        sets = tuple(tuple(text(self._names[c]) for c in choice) for choice in self._sets)
        essential = tuple(text(self._names[c]) for c in self._essential)
        return Sensors(sets, self._minimal, self._complete, essential, timed_out, route, error, self._seed, derivation)

    def _verdict(self) -> Text:
        goal = series(self._asked.targets) if self._asked.targets else say("the system")
        if not self._sets:
            return say("Even all the candidates together do not make ", goal, " observable.")
        if not self._sets[0]:
            return say("No measurement need be added to make ", goal, " observable.")
        shown = [series((self._names[c] for c in choice), " and ") for choice in self._sets[:_MOST_SHOWN]]
        rest = f"; or one of {len(self._sets) - _MOST_SHOWN} more sets" if self._sets[_MOST_SHOWN:] else ""
        choices = say(shown[0], *(say("; or ", item) for item in shown[1:]))
        return say("To make ", goal, f" observable, {'also ' if self._outputs else ''}measure ", choices, rest, ".")

    def _extent(self, timed_out: bool) -> list[Text]:
        if self._sets and not self._sets[0]:
            return []
        caveat = [] if all(view.is_conclusive for view in self._views) else [ACROSS_THE_SWITCHES]
        if not self._sets:
            return caveat
        lines = [
            say(
                "No smaller set will do: each was ruled out."
                if self._minimal
                else "The search was cut short, so a smaller set may exist."
            )
        ]
        if self._minimal and not self._complete:
            lines.append(say(f"There {'may be' if timed_out else 'are'} more sets of this size than those listed."))
        if self._essential and len(self._sets) > 1:
            lines.append(say("Every set needs ", series(self._names[c] for c in self._essential), "."))
        return lines + caveat

    def _method(self) -> list[Item]:
        view = self._views[0]
        start = "The model's outputs leave" if self._outputs else "With no output there is"
        gains = [(name, len(space)) for name, space in zip(self._names, view.spaces, strict=True) if space]
        items: list[Item] = [
            setting(self._asked),
            say(
                f"{start} a null space of dimension {view.dimension}. The differentials of a candidate and of its ",
                "derivatives span a part of its dual, and a set of candidates spans the sum of these parts. ",
                "The sets were tested by rising size.",
            ),
        ]
        if gains:
            items.append(
                say("By itself, a candidate adds this rank: ", series(say(n, f" adds {k}") for n, k in gains), ".")
            )
        return items
