"""The observers that need tuning: the high-gain observer, and the extended Kalman filter."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import itertools
import math
from collections.abc import Iterator

import sympy as sp

from symobs.analysis.derivation import Derivation, Step, Text, Verbatim, say
from symobs.analysis.given_values import carries_over
from symobs.analysis.model_step import model_step, titled
from symobs.analysis.observability.result import Observability, observability
from symobs.analysis.observability.sensors import sensors
from symobs.analysis.triangular import observability_map
from symobs.choice.exact import for_the_values_alone
from symobs.core.observer import Observer, with_notes
from symobs.core.request import Request
from symobs.errors import DesignError, InputError, TimeLimitError, UndecidedError
from symobs.limits import Deadline, progress
from symobs.methods.ekf.filter import Sizes, extended_kalman_filter
from symobs.methods.ekf.unknown import first_guesses
from symobs.methods.high_gain.observer import high_gain_observer
from symobs.model.coercion import decimal
from symobs.model.functions import substitute
from symobs.model.names import listed
from symobs.model.options import read_argument, with_symbols_of
from symobs.model.system import Sampling, System, with_values_substituted
from symobs.model.validation import is_false, resolved_values
from symobs.run.duration import plant_speed, starting_point
from symobs.synthesis.linear import Refusal
from symobs.synthesis.trial import Trial, started_nearer, trial_length, tried

_THETA_FACTORS, _Q_FACTORS = (1, 2, 4, 8, 16, 32), (1.0, 100.0, 0.01)
# Noise on the states would explain away what a wrong parameter does.
_Q_FACTORS_WITH_UNKNOWN = (1e-4, 1e-2, 1e-6)
_SECONDS_FOR_ADVICE, _SETS_NAMED = 5.0, 4


def high_gain(request: Request, deadline: Deadline, seconds: float = math.inf) -> tuple[Observer, Trial]:
    """Without a θ, it is doubled from twice the plant's speed until the model's own run converges.

    `seconds` bounds the search for the formulas.
    """
    search = deadline if seconds >= deadline.remaining else Deadline(seconds)
    system = plant = request.system
    try:
        found = search.run("finding the observability map", lambda: observability_map(system))
        if not carries_over(system, None if found.obstacle else found.region, search):
            plant = with_values_substituted(system)
            found = search.run("finding the observability map", lambda: observability_map(plant))
    except UndecidedError as error:
        if isinstance(error, TimeLimitError):
            raise
        raise _refusal(system, say(Verbatim(str(error)))) from None
    if found.obstacle is not None:
        raise _refusal(system, found.obstacle, found.step)

    def built(theta: sp.Expr) -> Observer:
        observer = deadline.run("designing the observer", lambda: high_gain_observer(plant, found, theta))
        return observer if plant is system else for_the_values_alone(observer, request)

    if "theta" in request.options or request.has_poles:
        theta = request.options.get("theta", sp.ImmutableMatrix([1]))
        if len(theta) != 1 or is_false(sp.Gt(theta[0], 0, evaluate=False), resolved_values(system)):
            raise InputError("θ must be one positive number, or a parameter. The poles are θ times the model's, or −θ.")
        return built(theta[0]), Trial("untried")
    least = 1.0 if system.poles else float(f"{2 * plant_speed(system):.1g}")
    first = built(decimal(least))
    length = trial_length(first)

    def attempts() -> Iterator[tuple[float, Observer, Trial]]:
        for start in itertools.chain([first], started_nearer(first)):
            for factor in _THETA_FACTORS:
                progress(f"trying θ = {factor * least:g}")
                observer = start if factor == 1 else _started_like(built(decimal(least) * factor), start, first)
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


def _started_like(observer: Observer, start: Observer, usual: Observer) -> Observer:
    """With the first estimate of `start`, and its notes on how that differs from the usual one."""
    return with_notes(dataclasses.replace(observer, plant=start.plant), *start.notes[len(usual.notes) :])


def ekf(request: Request, deadline: Deadline, is_chosen: bool = False) -> Observer:
    """It is tried on the model's own run if its Q is open to tuning, or if "auto" has chosen it."""
    system, options = _as_sampled(request), request.options
    if not system.outputs:
        raise _refusal(system, say("The model has no output. Add one, as in 'output y = x1'."))
    guesses, notes = first_guesses(system, options.get("unknown", ()))
    if "drift" in options and not guesses:
        raise InputError("The drift is that of unknown parameters. Name them with --unknown, or leave --drift out.")
    notes += _what_is_seen(system, list(guesses), deadline)
    notes += ["The filter has no use for the poles."] * bool(system.poles and is_chosen)
    point = starting_point(system)
    guess = {x: substitute(system.estimate.get(x, sp.S.Zero), point) for x in system.states}
    speed = float(f"{plant_speed(system):.1g}")

    @functools.cache
    def built(factor: float) -> Observer:
        sizes = Sizes(point, guess, speed, factor)
        return deadline.run(
            "designing the filter", lambda: extended_kalman_filter(system, sizes, guesses, options.get("drift"), notes)
        )

    factors = (1.0,) if "Q" in system.noise else _Q_FACTORS_WITH_UNKNOWN if guesses else _Q_FACTORS
    first = built(factors[0])
    if "Q" in system.noise and not is_chosen:
        return first
    progress("trying the filter")
    length = trial_length(first)
    opening = tried(first, length, deadline)
    if not opening.may_be_mended:
        return first
    for start, factor in list(itertools.product([first, *started_nearer(first)], factors))[1:]:
        observer = _started_like(built(factor), start, first)
        outcome = tried(observer, length, deadline).outcome
        if outcome == "converges":
            return observer
        if outcome == "slow":
            break
    advice = "Start the estimate nearer, or give other Q, R and P0."
    return with_notes(first, f"Warning: the model's own run does not converge. {opening.reason} {advice}")


def _as_sampled(request: Request) -> System:
    system = request.system
    if "discretise" not in request.options:
        return system
    if system.is_discrete or system.sampling is not None:
        raise InputError("The model has its sampling times already. Leave --discretise out.")
    period = read_argument(request.options["discretise"], system, "the sample time")
    if len(period) != 1 or is_false(sp.Gt(period[0], 0, evaluate=False), resolved_values(system)):
        raise InputError("The sample time must be one positive number, or a parameter.")
    every = Sampling((tuple(system.outputs),), (sp.S.Zero,), period[0])
    return dataclasses.replace(with_symbols_of(system, period), sampling=every)


def _what_is_seen(system: System, unknown: list[sp.Symbol], deadline: Deadline) -> list[str]:
    """Notes on observability. Unknown parameters that the outputs do not determine are refused."""
    try:
        seen = observability(system, unknown, time_limit=Deadline(max(1e-3, deadline.remaining / 2)))
        seen = seen.at_given_values or seen
    except UndecidedError as error:
        if unknown:
            raise
        return [f"Observability is undecided. {error}"]
    if hidden := [p for p in unknown if p.name in seen.unobservable]:
        reason = f"The outputs do not determine {listed(hidden)}, so no filter can estimate"
        raise DesignError(f"{reason} {'them' if hidden[1:] else 'it'}. {remedy(system, seen, unknown, deadline)}", seen)
    proviso = ", given inputs that vary enough" if system.inputs else ""
    notes = [f"The outputs determine {listed(unknown)}{proviso}."] * bool(unknown)
    if not seen.is_observable:
        notes.append(f"Warning: the system is not observable. {remedy(system, seen, unknown, deadline)}")
    return notes


def remedy(system: System, seen: Observability, unknown: list[sp.Symbol], deadline: Deadline) -> str:
    """What the outputs miss, and which sensor would show it."""
    missing = f"The rank is {seen.rank} of {seen.dimension}, and the outputs miss {listed(seen.unobservable)}."
    with contextlib.suppress(UndecidedError):
        seconds = max(1e-3, min(_SECONDS_FOR_ADVICE, deadline.remaining))
        found = sensors(system, unknown, max_sets=_SETS_NAMED, time_limit=seconds)
        found = found.at_given_values or found
        if found.sets and found.sets[0]:
            return f"{missing} A sensor for {', or for '.join(map(listed, found.sets))} would mend that."
        if unknown and not found.timed_out:
            return f"{missing} No sensor on a state mends that. Estimate fewer of them, and give the others a value."
    return f"{missing} Ask 'symobs sensors' what would help."


def _refusal(system: System, statement: Text, *steps: Step) -> DesignError:
    derivation = Derivation(titled("An observer for", system), (statement,), (model_step(system), *steps))
    return DesignError(str(statement), Refusal(derivation))
