"""The automatic choice: the methods by falling strength of their guarantee, each with the reason that it fails."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterator

from symobs.analysis.check import Check
from symobs.analysis.derivation import Points, Step, Verbatim, say
from symobs.analysis.given_values import for_given_values
from symobs.choice import exact, tuned
from symobs.choice.trial import Trial, trial_length, tried
from symobs.errors import DesignError, InputError, TimeLimitError, UndecidedError
from symobs.limits import Deadline
from symobs.model.names import listed
from symobs.observers.observer import Observer, with_notes
from symobs.observers.request import METHODS, Request

Build = Callable[[], Observer]

_SECONDS_FOR_HIGH_GAIN, _LONGEST_REASON = 10.0, 140


class Ranking:
    def __init__(self, request: Request, check: Check, deadline: Deadline) -> None:
        self._request, self._check, self._deadline = request, check, deadline
        self._reasons: dict[str, str] = {}

    def best(self, linear: tuple[str, Build] | None) -> Observer:
        """`linear` is the method for a model that is linear."""
        system, check = self._request.system, self._check
        if not system.is_discrete and system.sampling is None:
            for name, build in self._exact_forms():
                if (observer := self._exact(name, build, linear is None)) is not None:
                    others = [f"'{m}'" for m in check._found_methods if "linearise" in METHODS[m]]
                    note = f"The system is linear, so it can also have the method {listed(others, 'or')}."
                    return self._explained(
                        dataclasses.replace(observer, notes=(*observer.notes, *[note] * bool(others)))
                    )
        if linear is not None:
            try:
                return self._explained(linear[1]())
            except DesignError as error:
                self._reasons[linear[0]] = str(error)
        seen = check.observability and (check.observability.at_given_values or check.observability)
        if seen is not None and not seen.is_observable:
            advice, fault = tuned.remedy(system, seen, [], self._deadline), self._reasons[linear[0]] if linear else ""
            raise DesignError(f"The system is not observable. {advice} {fault}".strip(), check)
        if linear is not None and system.sampling is not None and "loses observability" in self._reasons[linear[0]]:
            raise DesignError(self._reasons[linear[0]], check)
        if not system.is_discrete and system.sampling is None and (observer := self._high_gain()) is not None:
            return self._explained(observer)
        return self._explained(self._filter())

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
        forms = [("output-transformation", exact.by_transformation), ("extension", exact.by_filters)]
        is_for_filters = extension.verdict == "yes" and len(system.poles) == len(system.states) + len(extension.filters)
        yield from forms[1:] if is_for_filters else forms[: 1 + (len(system.outputs) > 1)]

    def _exact(self, name: str, build: Callable[[Request, Check], Observer], may_leave: bool) -> Observer | None:
        try:
            observer = self._deadline.run("designing the observer", lambda: build(self._request, self._check))
        except (DesignError, TimeLimitError) as error:
            self._reasons[name] = str(error).replace(self._check.normal_form.reason, "").strip() or str(error)
            return None
        plant = observer.plant
        if may_leave and any(item.has(*plant.states) and item not in plant.assumptions for item in observer.region):
            trial = tried(observer, trial_length(observer), self._deadline)
            if trial.outcome == "outside":
                self._set_aside(name, trial)
                return None
        return observer

    def _high_gain(self) -> Observer | None:
        budget = Deadline(max(1e-3, min(_SECONDS_FOR_HIGH_GAIN, self._deadline.remaining / 2)))
        try:
            observer, trial = tuned.high_gain(self._request, budget)
        except TimeLimitError:
            self._reasons["high-gain"] = "Its formulas were not found within its share of the time limit."
        except (DesignError, UndecidedError) as error:
            self._reasons["high-gain"] = str(error)
        else:
            if not trial.has_failed:
                return observer
            self._set_aside("high-gain", trial)
        return None

    def _set_aside(self, name: str, trial: Trial) -> None:
        self._reasons[name] = f"It exists, but fails on the model's own run. {trial.reason}"

    def _filter(self) -> Observer:
        try:
            observer = tuned.ekf(self._request, self._deadline)
        except InputError as error:
            if self._request.system.noise:
                raise
            raise DesignError(str(error), self._check) from None
        trial = tried(observer, trial_length(observer), self._deadline)
        notes = ["The filter has no use for the poles."] * bool(self._request.system.poles)
        advice = "Start the estimate nearer, or give Q, R and P0."
        notes += [f"Warning: the model's own run does not converge. {trial.reason} {advice}"] * trial.has_failed
        return with_notes(observer, *notes)

    def _explained(self, observer: Observer) -> Observer:
        """An observer from the normal forms has their derivation already."""
        if not self._reasons:
            return observer
        known, earlier = observer.derivation, self._check.derivation
        points = Points(tuple(say(Verbatim(f"{name}: {reason}")) for name, reason in self._reasons.items()))
        step = Step(
            "The choice of the method", (say(f"These come before the method {observer.method}, and fail:"), points)
        )
        is_apart = known.steps[1:2] != earlier.steps[1:2] and observer.method in ("high-gain", "ekf")
        steps = (*earlier.steps, step, *known.steps[1:]) if is_apart else (*known.steps[:-1], step, known.steps[-1])
        derivation = dataclasses.replace(known, summary=(*earlier.summary * is_apart, *known.summary), steps=steps)
        return dataclasses.replace(observer, passed_over=tuple(self._reasons.items()), derivation=derivation)
