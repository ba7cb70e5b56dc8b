"""The automatic choice: the methods by falling strength of their guarantee, each with the reason that it fails."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterator

from symobs.algebra.domain import value_at
from symobs.analysis.derivation import Points, Step, Verbatim, say
from symobs.analysis.given_values import for_given_values, given_values
from symobs.analysis.linear.discretisation import constant_model
from symobs.analysis.linear.sampling import sampled
from symobs.choice import exact, tuned
from symobs.core.check import Check
from symobs.core.observer import Observer, with_notes
from symobs.core.request import METHODS, Request
from symobs.errors import DesignError, InputError, TimeLimitError, UndecidedError
from symobs.limits import Deadline
from symobs.model.names import listed
from symobs.model.values import known_values
from symobs.model.writer import bindings_text
from symobs.synthesis.trial import Trial, started_nearer, trial_length, tried

Build = Callable[[], Observer]

_SECONDS_FOR_HIGH_GAIN, _LONGEST_REASON = 10.0, 140
# Programs count on "auto" to give these wherever they exist, with their fields.
_ALWAYS_TAKEN = ("normal-form", "extension")


class Ranking:
    def __init__(self, request: Request, check: Check, deadline: Deadline) -> None:
        self._request, self._check, self._deadline = request, check, deadline
        self._reasons: dict[str, str] = {}
        self._not_found: list[str] = []  # the forms whose failure the check's own derivation shows

    def best(self, linear: tuple[str, Build] | None) -> Observer:
        """`linear` is the method for a model that is linear."""
        system, check = self._request.system, self._check
        if not system.is_discrete and system.sampling is None:
            for name, build in self._exact_forms():
                if (observer := self._exact(name, build, linear is None)) is not None:
                    others = [f"'{m}'" for m in check.found_methods if "linearise" in METHODS[m]]
                    note = f"The system is linear, so it can also have the method {listed(others, 'or')}."
                    return self._explained(
                        dataclasses.replace(observer, notes=(*observer.notes, *[note] * bool(others)))
                    )
        elif linear is None:
            kind = "is discrete" if system.is_discrete else "has sampled outputs"
            reason = f"It needs the outputs at all times, and this model {kind}."
            self._reasons |= dict.fromkeys(("normal-form", "high-gain"), reason)
        if linear is not None:
            try:
                return self._explained(linear[1]())
            except DesignError as error:
                self._reasons[linear[0]] = str(error)
        seen = check.observability and (check.observability.at_given_values or check.observability)
        if seen is not None and not seen.is_observable:
            values = f" for the given values {bindings_text(given_values(system))}" * (seen is not check.observability)
            advice, fault = tuned.remedy(system, seen, [], self._deadline), self._reasons[linear[0]] if linear else ""
            raise DesignError(f"The system is not observable{values}. {advice} {fault}".strip(), check)
        if linear is not None and self._is_aliased():
            raise DesignError(self._reasons[linear[0]], check)
        if not system.is_discrete and system.sampling is None and (observer := self._high_gain()) is not None:
            return self._explained(observer)
        return self._explained(self._filter())

    def _is_aliased(self) -> bool:
        """Whether the sampling of a linear plant hides modes. No filter sees those either."""
        system = self._request.system
        if system.sampling is None:
            return False
        try:
            aliasing = self._deadline.run("sampling the system", lambda: sampled(constant_model(system, "sampled"))[1])
        except (DesignError, InputError, UndecidedError):
            return False
        return bool(aliasing.lost_modes(value_at(system.sampling.frame, known_values(system))))

    def _exact_forms(self) -> Iterator[tuple[str, Callable[[Request, Check], Observer]]]:
        """The smaller observer comes first, unless the poles that were given are those of the larger."""
        check, system = self._check, self._request.system
        plain, extension = for_given_values(check.normal_form), for_given_values(check.dynamic_extension)
        if plain.verdict == "yes":
            yield "normal-form", exact.by_filters
            return
        failed = next((number for number, item in enumerate(plain.conditions, start=1) if item.verdict == "no"), None)
        is_long = failed is not None and len(plain.reason) > _LONGEST_REASON
        self._reasons["normal-form"] = f"There is none: its condition {failed} fails." if is_long else plain.reason
        self._not_found.append("normal-form")
        forms = [("output-transformation", exact.by_transformation), ("extension", exact.by_filters)]
        is_for_filters = extension.verdict == "yes" and len(system.poles) == len(system.states) + len(extension.filters)
        yield from forms[1:] if is_for_filters else forms[: 1 + (len(system.outputs) > 1)]

    def _exact(self, name: str, build: Callable[[Request, Check], Observer], may_leave: bool) -> Observer | None:
        try:
            observer = self._deadline.run("designing the observer", lambda: build(self._request, self._check))
        except (DesignError, TimeLimitError) as error:
            self._reasons[name] = str(error).replace(self._check.normal_form.reason, "").strip() or str(error)
            self._not_found += [name] * (name not in self._check.found_methods and isinstance(error, DesignError))
            return None
        plant = observer.plant
        if not (may_leave and any(item.has(*plant.states) for item in observer.region)):
            return observer
        # The error is linear, so no more than a singularity on the way can stop it.
        length = trial_length(observer)
        trial = tried(observer, length, self._deadline)
        if trial.outcome == "breaks":
            for nearer in started_nearer(observer):
                if tried(nearer, length, self._deadline).outcome == "converges":
                    return nearer
        # A plant that breaks its own assumptions ends the run of any observer.
        has_own_edge = any(item.has(*plant.states) and item not in plant.assumptions for item in observer.region)
        if (trial.outcome == "outside" and has_own_edge) or (
            trial.outcome == "breaks" and not self._request.system.poles
        ):
            if name in _ALWAYS_TAKEN:
                return with_notes(observer, f"Warning: the model's own run fails. {trial.reason} Try the method 'ekf'.")
            self._set_aside(name, trial)
            return None
        return observer

    def _high_gain(self) -> Observer | None:
        seconds = max(1e-3, min(_SECONDS_FOR_HIGH_GAIN, self._deadline.remaining / 2))
        try:
            observer, trial = tuned.high_gain(self._request, self._deadline, seconds)
        except TimeLimitError:
            self._reasons["high-gain"] = "Its formulas were not found within its share of the time limit."
        except (DesignError, UndecidedError) as error:
            self._reasons["high-gain"] = str(error)
        else:
            if not trial.has_failed and trial.outcome != "slow":
                return observer
            self._set_aside("high-gain", trial)
        return None

    def _set_aside(self, name: str, trial: Trial) -> None:
        fault = "fails" if trial.has_failed else "is not confirmed"
        self._reasons[name] = f"It exists, but {fault} on the model's own run. {trial.reason}"

    def _filter(self) -> Observer:
        try:
            return tuned.ekf(self._request, self._deadline, is_chosen=True)
        except InputError as error:
            if self._request.system.noise:
                raise
            raise DesignError(str(error), self._check) from None

    def _explained(self, observer: Observer) -> Observer:
        """An observer from the normal forms has their derivation already."""
        if not self._reasons:
            return observer
        known, earlier = observer.derivation, self._check.derivation
        is_apart = known.steps[1:2] != earlier.steps[1:2] and observer.method in ("high-gain", "ekf")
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
