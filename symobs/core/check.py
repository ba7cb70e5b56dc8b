"""All the questions about a system at once, and which observers they allow."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from symobs.analysis.derivation import Derivation, Text, Verbatim, say
from symobs.analysis.extension import Extension, extension_of
from symobs.analysis.given_values import for_given_values
from symobs.analysis.linear.properties import LinearProperties, linear_properties
from symobs.analysis.model_step import titled
from symobs.analysis.normal_form.decision import NormalForm, PlainForms
from symobs.analysis.observability.result import Observability, observability
from symobs.analysis.output_transformation.search import OutputTransformation, transformation_of
from symobs.analysis.time_scaling import TimeScaling, scaling_of
from symobs.core import registry
from symobs.core.forms import FormVerdict, verdict_of
from symobs.display import Displayed
from symobs.errors import InputError, TimeLimitError, UndecidedError
from symobs.limits import DEFAULT_TIME_LIMIT, Allowance, Deadline, TimeLimit
from symobs.model.system import FrozenMapping, System, require_system
from symobs.stored import TESTED_ON_DEMAND
from symobs.threads import cached_property

# For the methods' own tests: those on demand, and the others once the time limit has run out.
_SECONDS_ON_DEMAND, _SECONDS_AFTER_THE_LIMIT = 6.0, 0.2


@dataclass(frozen=True)
class Check(Displayed):
    """The answers about `system`: `observability`, `normal_form`, `dynamic_extension` and `output_transformation`.

    `forms` has one verdict for each canonical form. It and `time_scaling` are worked out when they are first read.
    `observability` is None when it could not be decided, and `timed_out` says that the time limit left a question open.
    `methods` are the values of `design`'s method that give an observer, for the parameters' given values.
    `found_methods` are those of them whose test was part of the check. The others are tested when `methods` is read.
    `derivation` proves the answers, and `without_transformation` is its part up to the dynamic extension.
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
    _on_demand: tuple[str, ...] = dataclasses.field(default=TESTED_ON_DEMAND, repr=False, compare=False)
    _plain: tuple[NormalForm, ...] = dataclasses.field(default=(), repr=False, compare=False)
    _seconds_for_forms: float = dataclasses.field(default=_SECONDS_ON_DEMAND, repr=False, compare=False)

    @cached_property
    def time_scaling(self) -> TimeScaling:
        return self._scaled(Deadline(max(self._seconds_for_forms, _SECONDS_AFTER_THE_LIMIT)))

    def _scaled(self, deadline: Deadline) -> TimeScaling:
        """`time_scaling` under another limit. An answer that the limit did not cut short is kept."""
        found: TimeScaling | None = self.__dict__.get("time_scaling")
        if found is None or found.timed_out:
            found = self.__dict__["time_scaling"] = scaling_of(PlainForms(self.system, deadline, self._plain))
        return found

    @cached_property
    def forms(self) -> Mapping[str, FormVerdict]:
        """By the name of its method, the verdict on each form. That on "output-transformation" is for ψ alone."""
        changed, extension = self.output_transformation.without_filters, self.dynamic_extension
        found = {
            "normal-form": verdict_of(self.normal_form),
            "output-transformation": verdict_of(changed),
            "extension": verdict_of(extension, self.normal_form),
        }
        if changed.filters:  # An earlier release stored no answer for ψ alone.
            found["output-transformation"] = FormVerdict("undecided", say("Run the check again to decide this."))
        for name, method in registry.methods().items():
            if method.form is not None:
                allowance, test = (
                    Allowance(2 * self._seconds_for_forms + 1),
                    functools.partial(method.form, Findings(self)),
                )
                try:
                    if (answer := allowance.spend(f"testing the form {name}", test)) is None:
                        raise UndecidedError("Its test takes more than a few seconds, and was cut short.")
                    found[name] = answer
                except (UndecidedError, InputError) as error:
                    found[name] = FormVerdict("undecided", say(Verbatim(str(error))))
        return FrozenMapping(found)

    @cached_property
    def methods(self) -> tuple[str, ...]:
        """A method is left out where its test takes more than a few seconds."""
        seen = self.observability and (self.observability.at_given_values or self.observability)
        names, findings = list(self.found_methods), Findings(self)
        for name in self._on_demand if seen is not None and seen.is_observable else ():
            with contextlib.suppress(UndecidedError, InputError):
                test = functools.partial(registry.methods()[name].applies, findings)
                if self._allowance.spend(f"testing the method {name}", test, _SECONDS_AFTER_THE_LIMIT):
                    names.append(name)
        return tuple(names)

    def __str__(self) -> str:
        return "\n".join(map(str, self.derivation.summary))


class Findings:
    """What a method's test may read. The answers are those for the parameters' given values."""

    def __init__(self, check: Check) -> None:
        self.system, self._check = check.system, check
        self.normal_form = for_given_values(check.normal_form)
        self.extension = for_given_values(check.dynamic_extension)
        self.transformation = for_given_values(check.output_transformation)

    @property
    def time_scaling(self) -> TimeScaling:
        """The generic answer."""
        return self._check.time_scaling

    @cached_property
    def linear(self) -> LinearProperties | None:
        return linear_properties(self.system)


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
    own = tuple(step for step in transformation.derivation.steps if not step.is_model)
    whole = Derivation(short.title, summary + (transformation.statement,) * bool(own), short.steps + own)
    timed_out = timed_out or plain.timed_out or extension.timed_out or transformation.timed_out
    found = Check(system, observed, plain, transformation, extension, timed_out, whole, short, (), Allowance(0))
    return _with_methods(dataclasses.replace(found, _plain=tuple(unfiltered.known)), deadline)


def _with_methods(found: Check, deadline: Deadline) -> Check:
    """A test that cannot be decided leaves its method out, and those after it."""
    names, findings, timed_out = [], Findings(found), found.timed_out

    def test_each() -> None:
        for method in registry.methods().values():
            if "observability" not in method.needs and method.applies(findings):
                names.append(method.name)

    try:
        Deadline(max(deadline.remaining, _SECONDS_AFTER_THE_LIMIT)).run("testing the methods", test_each)
    except UndecidedError as error:
        timed_out = timed_out or isinstance(error, TimeLimitError)
    allowance = Allowance(seconds := min(deadline.remaining, _SECONDS_ON_DEMAND))
    later = tuple(name for name, method in registry.methods().items() if "observability" in method.needs)
    return dataclasses.replace(
        found,
        timed_out=timed_out,
        found_methods=tuple(names),
        _allowance=allowance,
        _on_demand=later,
        _seconds_for_forms=seconds,
    )


def _news(extension: Extension, plain: NormalForm) -> tuple[Text, ...]:
    """What the extension has to add to the answer without filters."""
    adds_nothing = extension.orders is not None and not any(extension.orders) and plain.at_given_values is None
    is_untested = plain.system.is_discrete and plain.increments is None
    return () if adds_nothing or is_untested else (extension.statement,)
