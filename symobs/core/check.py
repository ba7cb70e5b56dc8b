"""All the questions about a system at once, and which observers they allow."""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from symobs.analysis.derivation import Derivation, Text, Verbatim, say
from symobs.analysis.extension import Extension, extension_of
from symobs.analysis.given_values import for_given_values
from symobs.analysis.linear.methods import linear_methods
from symobs.analysis.model_step import titled
from symobs.analysis.normal_form.decision import NormalForm, PlainForms
from symobs.analysis.observability.result import Observability, observability
from symobs.analysis.output_transformation.search import OutputTransformation, transformation_of
from symobs.analysis.triangular import observability_map
from symobs.display import Displayed
from symobs.errors import InputError, TimeLimitError, UndecidedError
from symobs.limits import DEFAULT_TIME_LIMIT, Allowance, Deadline, TimeLimit
from symobs.model.system import System, require_system, with_values_substituted

_SECONDS_FOR_HIGH_GAIN = 3.0
_SAMPLED = "The outputs are sampled, and these observers need them at all times. Remove the 'sample' line."


@dataclass(frozen=True)
class Check(Displayed):
    """`methods` are the values of `design`'s method that give an observer, for the parameters' given values.

    `observability` is None when it could not be decided. `timed_out` says that the time limit left a
    question open. `found_methods` are the methods whose test was part of the check, which leaves out "high-gain" and
    "ekf". `without_transformation` is the derivation up to the dynamic extension.
    """

    system: System
    observability: Observability | None
    normal_form: NormalForm
    output_transformation: OutputTransformation
    dynamic_extension: Extension
    timed_out: bool
    derivation: Derivation = dataclasses.field(repr=False)
    without_transformation: Derivation = dataclasses.field(repr=False)
    found_methods: tuple[str, ...] = dataclasses.field(repr=False)
    _allowance: Allowance = dataclasses.field(repr=False, compare=False)

    @cached_property
    def methods(self) -> tuple[str, ...]:
        """The high-gain observer is left out where its formulas take more than a few seconds."""
        seen, found = self.observability and (self.observability.at_given_values or self.observability), None
        if seen is None or not seen.is_observable:
            return self.found_methods
        with contextlib.suppress(UndecidedError, InputError):
            plant = with_values_substituted(self.system) if self.system.values else self.system
            found = self._allowance.spend("testing for a high-gain observer", lambda: observability_map(plant))
        return (*self.found_methods, *["high-gain"] * (found is not None and found.obstacle is None), "ekf")

    def __str__(self) -> str:
        return "\n".join(map(str, self.derivation.summary))


def check(
    system: System,
    *,
    orders: Sequence[int] | None = None,
    max_filters: int | None = None,
    time_limit: TimeLimit = DEFAULT_TIME_LIMIT,
) -> Check:
    """Test observability, the normal form, dynamic extension and output transformation.

    `orders` fixes the filters to test.
    """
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

    transformation = transformation_of(unfiltered, extension, orders, max_filters)

    opening, *later = extension.derivation.steps
    summary += (plain.statement, *_news(extension, plain))
    short = Derivation(titled("Observers for", system), summary, (opening, *steps, *later))
    own = tuple(
        step
        for step in transformation.derivation.steps
        if step.title != opening.title and not step.title.startswith(f"{opening.title},")
    )
    whole = Derivation(short.title, summary + (transformation.statement,) * bool(own), short.steps + own)
    forms = {"normal-form": for_given_values(plain), "extension": for_given_values(extension).form}
    methods = tuple(name for name, form in forms.items() if form is not None and design_obstacle(system, form) is None)
    methods += ("output-transformation",) * (transformation_obstacle(system, for_given_values(transformation)) is None)
    try:
        methods += deadline.run("testing the linear methods", lambda: linear_methods(system))
    except UndecidedError as error:
        timed_out = timed_out or isinstance(error, TimeLimitError)
    timed_out = timed_out or plain.timed_out or extension.timed_out or transformation.timed_out
    allowance = Allowance(min(deadline.remaining, 2 * _SECONDS_FOR_HIGH_GAIN))
    return Check(system, observed, plain, transformation, extension, timed_out, whole, short, methods, allowance)


def _news(extension: Extension, plain: NormalForm) -> tuple[Text, ...]:
    """What the extension has to add to the answer without filters."""
    adds_nothing = extension.orders is not None and not any(extension.orders) and plain.at_given_values is None
    return () if adds_nothing or plain.system.is_discrete else (extension.statement,)


def design_obstacle(system: System, form: NormalForm) -> str | None:
    """Why the form gives no observer for the system, if it gives none."""
    if form.verdict != "yes":
        return form.reason
    if system.sampling is not None:
        return _SAMPLED
    if any(value.has(*form.system.states) for value in form.injection):
        return (
            "The normal form exists, but γ has no closed formula in the outputs. "
            "If a sensor's curve can be inverted, declare the inverted signal as the output."
        )
    return None


def transformation_obstacle(system: System, found: OutputTransformation) -> str | None:
    if found.verdict != "yes" or found.region is None:
        return found.reason
    return design_obstacle(system, found.form) if found.form is not None else _SAMPLED if system.sampling else None
