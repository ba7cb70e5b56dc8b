"""Choosing θ: the user's, or else twice the plant's speed, doubled until the model's own run converges."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator

import sympy as sp

from symobs.analysis.derivation import Verbatim, say
from symobs.analysis.given_values import carries_over
from symobs.analysis.triangular import ObservabilityMap, observability_map
from symobs.core.observer import Observer, for_the_values_alone, with_notes
from symobs.core.request import Task
from symobs.errors import DesignError, InputError, TimeLimitError, UndecidedError
from symobs.limits import Deadline, progress
from symobs.methods.high_gain.observer import high_gain_observer
from symobs.model.coercion import decimal
from symobs.model.system import System, with_values_substituted
from symobs.model.validation import is_false, resolved_values
from symobs.run.duration import plant_speed
from symobs.synthesis.refusals import refusal
from symobs.synthesis.trial import Trial, started_like, started_nearer, trial_length, tried
from symobs.work import Budget

_THETA_FACTORS = (1, 2, 4, 8, 16, 32)
# The counted work that "auto" allows for the formulas, so that the next method can still be tried.
_SECONDS_FOR_THE_MAP = 6.0


def design(task: Task) -> Observer:
    system, options = task.system, task.options
    plant, found = _observability_map(task)

    def built(theta: sp.Expr) -> Observer:
        observer = high_gain_observer(plant, found, theta)
        return observer if plant is system else for_the_values_alone(observer, system)

    if "theta" in options or task.has_poles:
        theta = options.get("theta", sp.ImmutableMatrix([1]))
        if len(theta) != 1 or is_false(sp.Gt(theta[0], 0, evaluate=False), resolved_values(system)):
            raise InputError("θ must be one positive number, or a parameter. The poles are θ times the model's, or −θ.")
        return built(theta[0])
    observer, trial = _tuned(built, 1.0 if system.poles else float(f"{2 * plant_speed(system):.1g}"), task.deadline)
    if task.is_automatic and (trial.has_failed or trial.outcome == "slow"):
        raise trial.refusal()
    return observer


def _observability_map(task: Task) -> tuple[System, ObservabilityMap]:
    """The plant, with its values filled in where the map in symbols does not hold for them, and its map."""
    system = plant = task.system
    seconds = min(_SECONDS_FOR_THE_MAP, task.deadline.seconds / 5)
    search = Budget(seconds, task.deadline) if task.is_automatic else task.deadline
    try:
        found = search.run("finding the observability map", lambda: observability_map(system))
        if not carries_over(system, None if found.obstacle else found.region, search):
            plant = with_values_substituted(system)
            found = search.run("finding the observability map", lambda: observability_map(plant))
    except TimeLimitError:
        if task.is_automatic and task.deadline.remaining > 0:
            raise DesignError("Its formulas were not found within its share of the time limit.") from None
        raise
    except UndecidedError as error:
        raise refusal(system, say(Verbatim(str(error)))) from None
    if found.obstacle is not None:
        raise refusal(system, found.obstacle, found.step)
    return plant, found


def _tuned(built: Callable[[sp.Expr], Observer], least: float, deadline: Deadline) -> tuple[Observer, Trial]:
    first = built(decimal(least))
    length = trial_length(first)

    def attempts() -> Iterator[tuple[float, Observer, Trial]]:
        for start in itertools.chain([first], started_nearer(first)):
            for factor in _THETA_FACTORS:
                progress(f"trying θ = {factor * least:g}")
                observer = start if factor == 1 else started_like(built(decimal(least) * factor), start, first)
                trial = tried(observer, length, deadline)
                yield factor * least, observer, trial
                if not trial.may_be_mended:
                    return
                # A higher gain peaks higher, so it runs into the same singularity.
                if trial.outcome == "breaks" and factor > _THETA_FACTORS[1]:
                    break

    made = list(attempts())
    (theta_reached, observer, last), opening = made[-1], made[0][2]
    if last.outcome == "converges":
        note = f"With θ = {theta_reached:g} the model's own run converges. Set it by --theta."
        return with_notes(observer, note), last
    if not opening.has_failed:
        note = f"No θ was given, so it is {least:g}. That is untried: raise it by --theta if need be."
        return with_notes(first, note), opening
    last = last if last.outcome == "outside" else opening
    scope = "" if last.outcome == "outside" else f" with any θ up to {max(item[0] for item in made):g}"
    return with_notes(first, f"Warning: the model's own run does not converge{scope}. {last.reason}"), last
