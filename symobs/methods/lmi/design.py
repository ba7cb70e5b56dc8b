"""Choosing the rate, and returning the observer with its certificate or the reason that none was found."""

from __future__ import annotations

import dataclasses
import itertools

import sympy as sp

from symobs.algebra.domain import Point
from symobs.algebra.jacobian import jacobian
from symobs.analysis.derivation import Text, Verbatim, say
from symobs.analysis.model_step import model_step
from symobs.core.correction import estimate_symbols, observer_system
from symobs.core.observer import Observer, explained
from symobs.core.request import Task
from symobs.errors import DesignError, InputError
from symobs.limits import Deadline, one_thread
from symobs.methods.lmi import explanation
from symobs.methods.lmi.certificate import certified_equations
from symobs.methods.lmi.observer import CertifiedObserver
from symobs.methods.lmi.obstacle import NO_PROOF, obstacle
from symobs.methods.lmi.regions import assume_lines
from symobs.methods.lmi.search import Found, Search
from symobs.model.functions import is_undefined, substitute
from symobs.model.names import Names, listed
from symobs.model.system import System, all_symbols
from symobs.model.validation import symbols_in
from symobs.model.values import known_values
from symobs.model.writer import bindings_text, text
from symobs.synthesis.own_run import OwnRun, round_rates
from symobs.synthesis.refusals import refusal

# How many round rates are tried, from the usual one down: by "auto" before it turns to other methods, on every region
# before any region gets a lower one, and in all.
_FIRST_RATES, _GOOD_RATES, _ALL_RATES = 3, 5, 9


def design(task: Task) -> Observer:
    system, asked = task.system, task.options.get("rate")
    if asked == 0:
        raise InputError("A certificate needs a positive rate. Give one, or leave --rate out.")
    search, fixed = _search(system, task.deadline, task.is_automatic)
    rates = list(itertools.islice(round_rates(search.run.rate), _ALL_RATES))
    with one_thread():
        if task.is_automatic and not task.is_second_try:
            found = search.best([float(asked)] if asked else rates[:_FIRST_RATES], with_boxes=False)
            if found is None:
                raise DesignError("No certificate was found at the plant's own pace without a box around its run.")
        elif asked:
            found = search.best([float(asked)])
        else:
            found = search.best(rates[:_GOOD_RATES]) or search.best(rates[_GOOD_RATES:])
        if found is None:
            raise refusal(system, _failure(search, asked, rates))
    notes = [] if asked else [_on_the_rate(float(found.certificate.rate), rates[0])]
    return _observer(system, search.plant, found, fixed, notes)


def has_certificate(system: System) -> bool:
    """Whether the design with the default rate gives an observer."""
    try:
        search = _search(system, Deadline(None))[0]
    except DesignError:
        return False
    with one_thread():
        return search.best(list(itertools.islice(round_rates(search.run.rate), _ALL_RATES))[-1:]) is not None


def _search(system: System, deadline: Deadline, is_automatic: bool = False) -> tuple[Search, Point]:
    """The search on the model with values in its slopes, and those values. Other parameters stay symbols."""
    if not system.outputs:
        raise refusal(system, say("The model has no output. Add one, as in 'output y = x1'."))
    if system.sampling is not None:
        raise refusal(system, say("It needs the outputs at all times, and this model samples them. Try 'ekf'."))
    values, signals = known_values(system), {*system.states, *system.inputs, system.time}
    needed = symbols_in([jacobian([*system.f, *system.h], system.states, with_jumps=True), system.sample_time])
    if missing := [p for p in system.parameters if p in needed and p not in values]:
        remedy = f"Give {'them' if missing[1:] else 'it'}, as in 'params {missing[0]} = 1' or --set {missing[0]}=1."
        raise refusal(
            system, say(Verbatim(f"A certificate is in numbers, and needs a value for {listed(missing)}. {remedy}"))
        )
    needed |= symbols_in([item for item in system.assumptions if item.free_symbols & signals])
    fixed = {p: value for p, value in values.items() if p in needed}
    f, h = ([substitute(item, fixed) for item in items] for items in (system.f, system.h))
    for item in (item for item, value in zip((*system.f, *system.h), (*f, *h), strict=True) if is_undefined(value)):
        raise InputError(f"{text(item)} has no finite real value for {bindings_text(fixed)}. Change those values.")
    assumptions = [r for item in system.assumptions if isinstance(r := item.xreplace(fixed), sp.Rel)]
    period = system.sample_time and substitute(system.sample_time, fixed)
    plant = dataclasses.replace(system, f=f, h=h, assumptions=assumptions, sample_time=period)
    return Search(plant, OwnRun(plant, deadline), with_short_runs=not is_automatic), fixed


def _failure(search: Search, asked: float | None, rates: list[float]) -> Text:
    if not asked:
        return say(
            f"No certificate was found for any rate down to {rates[-1]:g}. ", obstacle(search, rates[-1]), NO_PROOF
        )
    lower = [rate for rate in itertools.islice(round_rates(min(asked, 20 * rates[0])), _ALL_RATES + 4) if rate < asked]
    reason = obstacle(search, asked)
    found = next((item for rate in lower[:4] if (item := search.best([rate]))), None) or search.best(lower[4:])
    offer = "" if found is None else f" The rate {float(found.certificate.rate):g} has a certificate."
    return say(f"No certificate was found for the rate {asked:g}.{offer} ", reason, NO_PROOF)


def _on_the_rate(rate: float, usual: float) -> str:
    if rate == usual:
        return f"No rate was given, so it is {rate:g}, on the plant's own time scale. Set it by --rate."
    return (
        f"No rate was given. The plant's own time scale suggests {usual:g}, but {rate:g} is the highest for which this "
        "region has a certificate with a moderate gain. Set it by --rate."
    )


def _observer(system: System, plant: System, found: Found, fixed: Point, notes: list[str]) -> CertifiedObserver:
    certificate, states = found.certificate, list(estimate_symbols(system).values())
    names = Names([*all_symbols(system), *states])
    estimates = [names.one(f"{state}_hat") for state in system.states]
    dynamics = observer_system(system, states, certified_equations(plant, certificate, states)[0], states, estimates)
    if certificate.scope == "box":
        lines = "; ".join(assume_lines(certificate.region))
        notes.append(
            f"The box holds the model's own run up to t = {found.until:.3g}, with room to spare. Check that it holds "
            f"your plant too. To keep or change it, add to the model: {lines}"
        )
    unused = [*system.noise, *["the poles"] * bool(system.poles)]
    notes += [f"This method does not use {listed(unused)}."] * bool(unused)
    notes += [f"This observer holds for {bindings_text(fixed)} alone."] * bool(fixed)
    # A run ends where the plant breaks an assumption of the model. It goes on where it leaves a box.
    region = [item for item in system.assumptions if item.xreplace(fixed) in certificate.region]
    steps = (model_step(system), *explanation.steps(plant, certificate, dynamics))
    return CertifiedObserver(
        **explained(system, explanation.guarantee(certificate), steps, notes, region, fixed_values=fixed),
        method="lmi",
        dynamics=dynamics,
        start=tuple(system.states),
        gain=certificate.L,
        poles=(),
        certificate=certificate,
    )
