"""All the questions about a system at once, and which observers they allow."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

from symobs.analysis.derivation import Derivation, Text, Verbatim, say
from symobs.analysis.extension import Extension, extension_of
from symobs.analysis.given_values import for_given_values
from symobs.analysis.linear.methods import linear_methods
from symobs.analysis.model_step import titled
from symobs.analysis.normal_form.decision import NormalForm, PlainForms
from symobs.analysis.observability.result import Observability, observability
from symobs.analysis.verdict import Answer
from symobs.errors import TimeLimitError, UndecidedError
from symobs.limits import DEFAULT_TIME_LIMIT, Deadline, TimeLimit
from symobs.model.system import System, require_system


@dataclass(frozen=True)
class Check:
    """`methods` are the values of `design`'s method that give an observer, for the parameters' given values.

    `observability` is None when it could not be decided. `timed_out` says that the time limit left a
    question open.
    """

    system: System
    observability: Observability | None
    normal_form: NormalForm
    output_transformation: Answer
    dynamic_extension: Extension
    methods: tuple[str, ...]
    timed_out: bool
    derivation: Derivation = dataclasses.field(repr=False)

    def __str__(self) -> str:
        return "\n".join(map(str, self.derivation.summary))


def check(
    system: System,
    *,
    orders: Sequence[int] | None = None,
    max_filters: int | None = None,
    time_limit: TimeLimit = DEFAULT_TIME_LIMIT,
) -> Check:
    """Test observability, the normal form and dynamic extension. `orders` fixes the filters to test."""
    system, deadline = require_system(system), Deadline.of(time_limit)
    observed, timed_out = None, False
    try:
        observed = observability(system, time_limit=deadline)
        summary, steps = observed.derivation.summary, observed.derivation.steps[1:]
    except UndecidedError as error:
        summary, steps = (say("Observability is undecided. ", Verbatim(str(error))),), ()
        timed_out = isinstance(error, TimeLimitError)
    unfiltered = PlainForms(system, deadline)
    plain, extension = unfiltered.result(), extension_of(unfiltered, orders, max_filters)

    opening, *later = extension.derivation.steps
    summary += (plain.statement, *_news(extension, plain))
    derivation = Derivation(titled("Observers for", system), summary, (opening, *steps, *later))
    forms = {"normal-form": for_given_values(plain), "extension": for_given_values(extension).form}
    methods = tuple(name for name, form in forms.items() if form is not None and design_obstacle(system, form) is None)
    try:
        methods += deadline.run("testing the linear methods", lambda: linear_methods(system))
    except UndecidedError as error:
        timed_out = timed_out or isinstance(error, TimeLimitError)
    timed_out = timed_out or plain.timed_out or extension.timed_out
    return Check(
        system, observed, plain, _output_transformation(unfiltered.generic), extension, methods, timed_out, derivation
    )


def _news(extension: Extension, plain: NormalForm) -> tuple[Text, ...]:
    """What the extension has to add to the answer without filters."""
    adds_nothing = extension.orders is not None and not any(extension.orders) and plain.at_given_values is None
    return () if adds_nothing or plain.system.is_discrete else (extension.statement,)


def design_obstacle(system: System, form: NormalForm) -> str | None:
    """Why the form gives no observer for the system, if it gives none."""
    if form.verdict != "yes":
        return form.reason
    if system.sampling is not None:
        return "The outputs are sampled, and these observers need them at all times. Remove the 'sample' line."
    if any(value.has(*form.system.states) for value in form.injection):
        return (
            "The normal form exists, but γ has no closed formula in the outputs. "
            "If a sensor's curve can be inverted, declare the inverted signal as the output."
        )
    return None


def _output_transformation(plain: NormalForm) -> Answer:
    if plain.verdict == "yes":
        return Answer("yes", say("None is needed: the outputs serve as they are."))
    if plain.increments is not None and sum(plain.increments) < len(plain.system.states):
        return Answer("no", say("A function of the outputs adds no information, and ", plain.conditions[0].statement))
    return Answer("undecided", say("symobs does not search for a transformation of the outputs."))
