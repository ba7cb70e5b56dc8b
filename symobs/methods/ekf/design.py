"""Tuning the filter. It is tried on the model's own run if its Q is open to tuning, or if "auto" has chosen it."""

from __future__ import annotations

import dataclasses
import functools
import itertools
from collections.abc import Callable, Sequence

import sympy as sp

from symobs.analysis.derivation import say
from symobs.core.observer import Observer, with_notes
from symobs.core.request import Task
from symobs.errors import DesignError, InputError
from symobs.limits import Deadline, progress
from symobs.methods.ekf.filter import Sizes, extended_kalman_filter
from symobs.methods.ekf.unknown import first_guesses
from symobs.model.functions import substitute
from symobs.model.options import read_argument, with_symbols_of
from symobs.model.system import Sampling, System
from symobs.model.validation import is_false, resolved_values
from symobs.run.duration import plant_speed
from symobs.run.start import starting_point
from symobs.synthesis.refusals import observability_notes, refusal
from symobs.synthesis.trial import started_like, started_nearer, trial_length, tried

_Q_FACTORS = (1.0, 100.0, 0.01)
# Noise on the states would explain away what a wrong parameter does.
_Q_FACTORS_WITH_UNKNOWN = (1e-4, 1e-2, 1e-6)


def design(task: Task) -> Observer:
    try:
        return _tuned(task)
    except InputError as error:
        if task.is_automatic and not task.system.noise:
            raise DesignError(str(error), task.check()) from None
        raise


def _tuned(task: Task) -> Observer:
    system, options, deadline = _as_sampled(task), task.options, task.deadline
    if not system.outputs:
        raise refusal(system, say("The model has no output. Add one, as in 'output y = x1'."))
    guesses, notes = first_guesses(system, options.get("unknown", ()))
    if "drift" in options and not guesses:
        raise InputError("The drift is that of unknown parameters. Name them with --unknown, or leave --drift out.")
    notes += observability_notes(system, list(guesses), deadline)
    if system.poles and task.is_automatic:
        notes.append("The filter has no use for the poles.")
    point = starting_point(system)
    guess = {x: substitute(system.estimate.get(x, sp.S.Zero), point) for x in system.states}
    speed = float(f"{plant_speed(system):.1g}")

    @functools.cache
    def built(factor: float) -> Observer:
        return extended_kalman_filter(system, Sizes(point, guess, speed, factor), guesses, options.get("drift"), notes)

    if "Q" not in system.noise:
        return _first_that_converges(built, _Q_FACTORS_WITH_UNKNOWN if guesses else _Q_FACTORS, deadline)
    return _first_that_converges(built, (1.0,), deadline) if task.is_automatic else built(1.0)


def _first_that_converges(built: Callable[[float], Observer], factors: Sequence[float], deadline: Deadline) -> Observer:
    """The first filter whose trial run converges. Each factor on Q is tried, and then again from nearer estimates."""
    first = built(factors[0])
    progress("trying the filter")
    length = trial_length(first)
    opening = tried(first, length, deadline)
    if not opening.may_be_mended:
        return first
    for start, factor in list(itertools.product([first, *started_nearer(first)], factors))[1:]:
        observer = started_like(built(factor), start, first)
        outcome = tried(observer, length, deadline).outcome
        if outcome == "converges":
            return observer
        if outcome == "slow":
            break
    advice = "Start the estimate nearer, or give other Q, R and P0."
    return with_notes(first, f"Warning: the model's own run does not converge. {opening.reason} {advice}")


def _as_sampled(task: Task) -> System:
    system = task.system
    if "discretise" not in task.options:
        return system
    if system.is_discrete or system.sampling is not None:
        raise InputError("The model has its sampling times already. Leave --discretise out.")
    period = read_argument(task.options["discretise"], system, "the sample time")
    if len(period) != 1 or is_false(sp.Gt(period[0], 0, evaluate=False), resolved_values(system)):
        raise InputError("The sample time must be one positive number, or a parameter.")
    every = Sampling((tuple(system.outputs),), (sp.S.Zero,), period[0])
    return dataclasses.replace(with_symbols_of(system, period), sampling=every)
