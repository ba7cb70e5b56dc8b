"""The automatic choice: the methods by their rank, each with the reason that it fails."""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Sequence
from typing import cast

from symobs.algebra.domain import value_at
from symobs.analysis.derivation import Points, Step, Verbatim, say
from symobs.analysis.given_values import given_values
from symobs.analysis.linear.discretisation import constant_model
from symobs.analysis.linear.model import linear_model
from symobs.analysis.linear.sampling import sampled
from symobs.core import registry
from symobs.core.method import Method
from symobs.core.observer import Observer, with_notes
from symobs.core.request import Task
from symobs.core.running import nearest_readings, wrapped_outputs
from symobs.errors import DesignError, InputError, TimeLimitError, UndecidedError
from symobs.limits import one_thread
from symobs.model.names import listed
from symobs.model.values import known_values
from symobs.model.writer import bindings_text, text
from symobs.synthesis.refusals import remedy


def observer_by(method: Method, task: Task) -> Observer:
    if "normal forms" in method.needs:
        task.check()
    with one_thread() if "linear model" in method.needs else contextlib.nullcontext():
        observer = task.deadline.run(
            "designing the observer", lambda: registry.designed(dataclasses.replace(task, method=method.name))
        )
    return with_notes(observer, *notes) if (notes := _on_angles(observer)) else observer


def _on_angles(observer: Observer) -> list[str]:
    notes, nearest = [], nearest_readings(observer)
    for output, period in wrapped_outputs(observer).items():
        if output in nearest:
            proviso = " What is proved holds while that residual stays within half a turn." if observer.proof else ""
            notes.append(f"{output} is an angle, so its residual is wrapped at {text(period)}.{proviso}")
        else:
            notes.append(f"Warning: this observer needs the angle {output} without jumps. A log's is unwrapped for it.")
    return notes


def best_observer(task: Task) -> Observer:
    is_linear = (
        "linearise" in task.options
        or task.deadline.run("reading the model", lambda: linear_model(task.system)) is not None
    )
    narrowing = [name for name in task.options if registry.options()[name].narrows_auto]
    if not narrowing:
        return _Ranking(dataclasses.replace(task, is_automatic=True), is_linear).best(_in_order(task, is_linear))
    # The options have asked for a kind of observer, so no other is tried. The last of that kind says why it fails.
    ranked = (method for method, is_second_try in _in_order(task, is_linear) if not is_second_try)
    fitting = [item for item in ranked if all(map(item.takes, narrowing)) and not (item.is_filter and task.has_poles)]
    if not fitting:
        raise InputError(f"Several methods take {listed(map(repr, narrowing))}. Name the one that you want.")
    if len(fitting) > 1 and all("observability" in item.needs for item in fitting):
        # These cannot say beforehand whether they suit the model, so each is tried.
        tries = [entry for entry in _in_order(task, is_linear) if entry[0] in fitting]
        return _Ranking(dataclasses.replace(task, is_automatic=True), is_linear).best(tries)
    suitable = (item for item in fitting if (is_linear or "linear model" not in item.needs) and item.suits(task))
    return observer_by(next(suitable, fitting[-1]), task)


def _in_order(task: Task, is_linear: bool) -> list[tuple[Method, bool]]:
    """The methods in the order of their tries, each with whether that is its second.

    Poles bring forward the methods that place them. Q and R without poles bring forward the filters that use them,
    though not ahead of the exact forms of a nonlinear plant.
    """
    system = task.system

    def is_asked_for(method: Method) -> bool:
        if system.poles:
            return method.places_poles
        if not {"Q", "R"} <= system.noise.keys():
            return False
        if is_linear:
            return "linear model" in method.needs and method.is_filter
        return method.is_filter or "normal forms" in method.needs

    tries = [
        (not is_asked_for(method), rank, is_second_try, name)
        for name, method in registry.methods().items()
        for is_second_try, rank in ((False, method.rank), (True, method.second_rank))
        if rank is not None
    ]
    return [(registry.methods()[name], is_second_try) for _, _, is_second_try, name in sorted(tries)]


class _Ranking:
    def __init__(self, task: Task, is_linear: bool) -> None:
        self._task, self._is_linear, self._check = task, is_linear, task.check()
        self._reasons: dict[str, str] = {}
        # The methods whose failure the check's own derivation shows.
        self._not_found: list[str] = []
        self._linear_failure: str | None = None

    def best(self, tries: Sequence[tuple[Method, bool]]) -> Observer:
        task, failure = self._task, cast(Exception | None, None)
        for method, is_second_try in (entry for entry in tries if self._is_open(entry[0])):
            self._reasons.pop(method.name, None)
            try:
                observer = observer_by(method, dataclasses.replace(task, is_second_try=is_second_try))
            except (DesignError, TimeLimitError) as error:
                # The clock never chooses the method.
                if task.deadline.remaining <= 0:
                    raise (
                        error if isinstance(error, TimeLimitError) else task.deadline.error("choosing the method")
                    ) from None
                failure = error
                self._pass_over(method, error)
            except InputError as error:
                # Noise that no filter can use leaves the observers that do not use it.
                if not method.is_filter or task.system.is_discrete or task.system.sampling or not task.system.noise:
                    raise
                failure = error
                self._pass_over(method, error)
            else:
                return self._explained(observer, method)
        raise failure or DesignError("No method applies to this model.", self._check)

    def _is_open(self, method: Method) -> bool:
        """Whether the method is to be tried. One that lacks continuous outputs gets that as its reason."""
        system = self._task.system
        if "linear model" in method.needs and (not self._is_linear or self._linear_failure is not None):
            return False
        if not method.suits(self._task):
            return False
        if "observability" in method.needs:
            self._require_observable()
        lacks_outputs = "continuous outputs" in method.needs and (system.is_discrete or system.sampling)
        if not lacks_outputs and not ("outputs at every step" in method.needs and system.sampling):
            return True
        if not self._is_linear:
            kind = "is discrete" if system.is_discrete else "has sampled outputs"
            self._reasons[method.name] = f"It needs the outputs at all times, and this model {kind}."
        return False

    def _pass_over(self, method: Method, error: Exception) -> None:
        # The plain form's reason has been given once already.
        self._reasons[method.name] = str(error).replace(self._check.normal_form.reason, "").strip() or str(error)
        if getattr(error, "evidence", None) is self._check and method.name not in self._check.found_methods:
            self._not_found.append(method.name)
        if "linear model" in method.needs:
            self._linear_failure = str(error)

    def _require_observable(self) -> None:
        task, check = self._task, self._check
        seen = check.observability and (check.observability.at_given_values or check.observability)
        if seen is not None and not seen.is_observable:
            values = (
                ""
                if seen is check.observability
                else f" for the given values {bindings_text(given_values(task.system))}"
            )
            advice = f"{remedy(task.system, seen, [], task.deadline)} {self._linear_failure or ''}"
            raise DesignError(f"The system is not observable{values}. {advice}".strip(), check)
        if self._linear_failure is not None and self._is_aliased():
            raise DesignError(self._linear_failure, check)

    def _is_aliased(self) -> bool:
        """Whether the sampling of a linear plant hides modes. No filter sees those either."""
        system = self._task.system
        if system.sampling is None:
            return False
        try:
            aliasing = self._task.deadline.run(
                "sampling the system", lambda: sampled(constant_model(system, "sampled"))[1]
            )
        except (DesignError, InputError, UndecidedError):
            return False
        return bool(aliasing.lost_modes(value_at(system.sampling.frame, known_values(system))))

    def _explained(self, observer: Observer, method: Method) -> Observer:
        """The observer with the reasons of the earlier methods, and the proof of observability if it needs that."""
        if not self._reasons:
            return observer
        known, earlier = observer.derivation, self._check.derivation
        is_apart = known.steps[1:2] != earlier.steps[1:2] and "observability" in method.needs
        reasons = self._reasons | dict.fromkeys(self._not_found if is_apart else (), "None was found, as shown above.")
        points = Points(tuple(say(Verbatim(f"{name}: {reason}")) for name, reason in reasons.items()))
        lead = say(f"These come before the method {observer.method}, and fail:")
        step = Step("The choice of the method", (lead, points))
        if is_apart:
            summary = (*earlier.summary, say(f"The observer is by the method {observer.method}."), *known.summary)
            derivation = dataclasses.replace(known, summary=summary, steps=(*earlier.steps, step, *known.steps[1:]))
        else:
            derivation = dataclasses.replace(known, steps=(*known.steps[:-1], step, known.steps[-1]))
        return dataclasses.replace(observer, passed_over=tuple(self._reasons.items()), derivation=derivation)
