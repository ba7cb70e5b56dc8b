"""The observers that need tuning: the high-gain observer, and the extended Kalman filter."""

from __future__ import annotations

import contextlib
import dataclasses

import sympy as sp

from symobs.analysis.derivation import Derivation, Step, Text, Verbatim, say
from symobs.analysis.given_values import carries_over
from symobs.analysis.model_step import model_step, titled
from symobs.analysis.observability.result import Observability, observability
from symobs.analysis.observability.sensors import sensors
from symobs.analysis.triangular import observability_map
from symobs.choice.exact import for_the_values_alone
from symobs.choice.trial import Trial, trial_length, tried
from symobs.errors import DesignError, InputError, TimeLimitError, UndecidedError
from symobs.limits import Deadline, progress
from symobs.model.coercion import decimal
from symobs.model.functions import substitute
from symobs.model.names import listed
from symobs.model.options import read_argument, with_symbols_of
from symobs.model.system import Sampling, System, with_values_substituted
from symobs.model.validation import is_false, resolved_values
from symobs.numeric.horizon import plant_speed, starting_point
from symobs.observers.ekf import Sizes, extended_kalman_filter
from symobs.observers.high_gain import high_gain_observer
from symobs.observers.linear import Refusal
from symobs.observers.observer import Observer, with_notes
from symobs.observers.request import Request
from symobs.observers.unknown import first_guesses

_THETA_FACTORS = (1, 2, 4, 8, 16, 32)
_SECONDS_FOR_ADVICE, _SETS_NAMED = 5.0, 4


def high_gain(request: Request, deadline: Deadline) -> tuple[Observer, Trial]:
    """Without a θ, it is doubled from twice the plant's speed until the model's own run converges."""
    system = plant = request.system
    try:
        found = deadline.run("finding the observability map", lambda: observability_map(system))
        if not carries_over(system, None if found.obstacle else found.region, deadline):
            plant = with_values_substituted(system)
            found = deadline.run("finding the observability map", lambda: observability_map(plant))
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
    length, trials = trial_length(first), list[Trial]()
    for factor in _THETA_FACTORS:
        progress(f"trying θ = {factor * least:g}")
        observer = built(decimal(least) * factor) if trials else first
        trials.append(tried(observer, length, deadline))
        if trials[-1].outcome == "converges":
            return with_notes(
                observer, f"With θ = {factor * least:g} the model's own run converges. Set it by --theta."
            ), trials[-1]
        if trials[-1].outcome != "fails":
            break
    if not trials[0].has_failed:
        return with_notes(
            first, f"No θ was given, so it is {least:g}. That is untried: raise it by --theta if need be."
        ), trials[0]
    last = trials[-1] if trials[-1].has_failed else trials[0]
    scope = "" if last.outcome == "outside" else f" with any θ up to {factor * least:g}"
    return with_notes(first, f"Warning: the model's own run does not converge{scope}. {last.reason}"), last


def ekf(request: Request, deadline: Deadline) -> Observer:
    system, options = request.system, request.options
    if not system.outputs:
        raise _refusal(system, say("The model has no output. Add one, as in 'output y = x1'."))
    if "discretise" in options:
        if system.is_discrete or system.sampling is not None:
            raise InputError("The model has its sampling times already. Leave --discretise out.")
        period = read_argument(options["discretise"], system, "the sample time")[0]
        every = Sampling((tuple(system.outputs),), (sp.S.Zero,), period)
        system = dataclasses.replace(with_symbols_of(system, period), sampling=every)
    guesses, notes = first_guesses(system, options.get("unknown", ()))
    try:
        seen = observability(system, list(guesses), time_limit=Deadline(max(1e-3, deadline.remaining / 2)))
        seen = seen.at_given_values or seen
    except UndecidedError as error:
        if guesses:
            raise
        notes.append(f"Observability is undecided. {error}")
    else:
        if hidden := [p for p in guesses if p.name in seen.unobservable]:
            reason = (
                f"The outputs do not determine {listed(hidden)}, "
                f"so no filter can estimate {'them' if hidden[1:] else 'it'}."
            )
            raise DesignError(f"{reason} {remedy(system, seen, list(guesses), deadline)}", seen)
        notes += [f"The outputs determine {listed(guesses)}, given inputs that vary enough."] * bool(guesses)
        notes += (
            [f"Warning: the system is not observable. {remedy(system, seen, list(guesses), deadline)}"]
            if not seen.is_observable
            else []
        )
    point = starting_point(system)
    guess = {x: substitute(system.estimate.get(x, sp.S.Zero), point) for x in system.states}
    sizes = Sizes(point, guess, float(f"{plant_speed(system):.1g}"))
    return deadline.run(
        "designing the filter", lambda: extended_kalman_filter(system, sizes, guesses, options.get("drift"), notes)
    )


def remedy(system: System, seen: Observability, unknown: list[sp.Symbol], deadline: Deadline) -> str:
    """What the outputs miss, and which sensor would show it."""
    missing = f"The rank is {seen.rank} of {seen.dimension}, and the outputs miss {listed(seen.unobservable)}."
    with contextlib.suppress(UndecidedError):
        seconds = max(1e-3, min(_SECONDS_FOR_ADVICE, deadline.remaining))
        found = sensors(system, unknown, max_sets=_SETS_NAMED, time_limit=seconds)
        found = found.at_given_values or found
        if found.sets and found.sets[0]:
            return f"{missing} A sensor for {', or for '.join(map(listed, found.sets))} would mend that."
    return (
        f"{missing} No sensor on a state mends that." if unknown else f"{missing} Ask 'symobs sensors' what would help."
    )


def _refusal(system: System, statement: Text, *steps: Step) -> DesignError:
    derivation = Derivation(titled("An observer for", system), (statement,), (model_step(system), *steps))
    return DesignError(str(statement), Refusal(derivation))
