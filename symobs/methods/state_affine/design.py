"""Building the observer of a state-affine form, with a rate that the model's own signals can support."""

from __future__ import annotations

import functools
import itertools

import numpy as np
import sympy as sp

from symobs.algebra.domain import restrictions
from symobs.analysis.derivation import Text, say
from symobs.analysis.given_values import given_values
from symobs.analysis.linear.model import Matrix, affine, linear_parts
from symobs.analysis.model_step import model_step
from symobs.compile.arrays import Array
from symobs.core.correction import entry_symbols, observer_system
from symobs.core.observer import CovarianceRecursion, Observer, explained, for_the_values_alone
from symobs.core.request import Task
from symobs.errors import DesignError
from symobs.limits import one_thread, progress
from symobs.methods.state_affine import explanation
from symobs.methods.state_affine.form import AffineForm, affine_form
from symobs.methods.state_affine.observer import StateAffineObserver
from symobs.methods.state_affine.rehearsal import Outcome, Rehearsal
from symobs.methods.state_affine.weights import Weights, weights
from symobs.model.coercion import decimal
from symobs.model.names import Names, listed
from symobs.model.system import System, all_symbols, with_values_substituted
from symobs.model.validation import is_false, resolved_values, symbols_in
from symobs.model.writer import text
from symobs.synthesis.own_run import OwnRun, round_rates
from symobs.synthesis.refusals import refusal

# How many round rates are tried. With the model's own Q and R they start lower, to stay near the optimal filter.
_RATES, _LOWER_FOR_NOISE = 6, 2
# A variance's ceiling, in units of the most that it reaches on the model's own run.
_HEADROOM, _HEADROOM_UNTRIED = 1e5, 1e8


def design(task: Task) -> Observer:
    system, form = form_for(task.system)
    if isinstance(form, Text):
        raise refusal(task.system, say("No state-affine form was found. ", form))
    is_for_the_noise = task.is_automatic and {"Q", "R"} <= system.noise.keys() and "rate" not in task.options
    if is_for_the_noise and form.transformation != tuple(system.states):
        raise DesignError("Its form needs further states, whose ties to the others a filter for Q and R would lose.")
    run, asked = OwnRun(system, task.deadline, follows_signals=True), task.options.get("rate")
    skipped = _LOWER_FOR_NOISE * ({"Q", "R"} <= system.noise.keys())
    rates = (
        list(itertools.islice(round_rates(run.rate), skipped, skipped + _RATES)) if asked is None else [float(asked)]
    )
    chosen = weights(system, form, run, asked or run.rate)
    progress("trying the observer's Riccati equation")
    with one_thread():
        rehearsal = Rehearsal(system, form, chosen, run)
        rate, outcome = _supported(rehearsal, rates)
    notes = [_on_the_rate(rate, rates[0], bool(skipped))] * (asked is None) + chosen.notes
    if outcome.kind == "unexcited":
        weak = listed(
            text(z)
            for z, peak in zip(form.transformation, outcome.peaks, strict=True)
            if peak > 1e-3 * outcome.peaks.max()
        )
        reason = f"the model's own signals do not excite it enough: P keeps growing for {weak}."
        if task.is_automatic:
            raise DesignError(f"The form exists, but {reason}")
        notes.append(f"Warning: {reason} Give signals that vary more, or a lower rate.")
    notes += ["This method does not use the poles."] * bool(system.poles)
    reached = outcome.peaks if outcome.kind in ("moderate", "large") else 1.0
    ceilings = (
        rehearsal.references * np.maximum(reached, 1) * (_HEADROOM_UNTRIED if outcome.kind == "untried" else _HEADROOM)
    )
    observer = _observer(system, form, chosen, decimal(rate), ceilings, notes)
    return observer if system is task.system else for_the_values_alone(observer, task.system)


@functools.lru_cache(maxsize=2)
def form_for(system: System) -> tuple[System, AffineForm | Text]:
    """The form in symbols. If there is none, or it divides by zero for the given values, that for those values."""
    if not system.outputs:
        return system, say("The model has no output. Add one, as in 'output y = x1'.")
    form = affine_form(system)
    if given_values(system) and not (isinstance(form, AffineForm) and _is_regular(system, form)):
        special = with_values_substituted(system)
        if isinstance(other := affine_form(special), AffineForm) or isinstance(form, AffineForm):
            system, form = special, other
    is_staggered = system.sampling is not None and len(system.sampling.groups) > 1
    if isinstance(form, AffineForm) and is_staggered and form._combines(system.outputs):
        return system, say("It combines outputs that are not read at the same time.")
    return system, form


def _is_regular(system: System, form: AffineForm) -> bool:
    edges = restrictions([*form.A, *form.b, *form.C, *form.readings, *form.transformation, *form.inverse])
    return not any(is_false(edge, resolved_values(system)) for edge in edges)


def _supported(rehearsal: Rehearsal, rates: list[float]) -> tuple[float, Outcome]:
    """The highest rate at which P stays moderate. Failing that, the highest with the next best outcome."""
    outcomes = []
    for rate in rates:
        outcomes.append((rate, rehearsal.outcome(rate)))
        if outcomes[-1][1].kind in ("moderate", "untried"):
            return outcomes[-1]
    return min(outcomes, key=lambda item: ("fading", "large", "unexcited").index(item[1].kind))


def _on_the_rate(rate: float, usual: float, has_noise: bool) -> str:
    if rate < usual:
        why = "the highest that the model's own signals support"
    else:
        why = "low enough to stay near the optimal filter for Q and R" if has_noise else "on the plant's own time scale"
    return f"No rate was given, so it is {rate:g}, {why}. Set it by --rate."


def _relied_on(system: System) -> list[sp.Rel]:
    """The assumptions under which the form may have been simplified, or a sensor inverted. A run must keep them."""
    parts = (part for item in (*system.f, *system.h) for part in item.atoms(sp.Pow, sp.Function, sp.Min, sp.Max))
    curved = symbols_in([part for part in parts if not part.is_Pow or not part.exp.is_Integer])
    curved |= symbols_in([item for item in system.h if linear_parts([item], system.states, system) is None])
    return [relation for relation in system.assumptions if relation.has(*(curved - set(system.parameters)))]


def _observer(
    system: System, form: AffineForm, chosen: Weights, rate: sp.Rational, ceilings: Array, notes: list[str]
) -> StateAffineObserver:
    names, angles, size = Names(all_symbols(system)), dict(form.angles), len(form.coordinates)
    hats = {name: names.one(f"{name}_obs") for name in (*form.coordinates, *angles)}
    own, order = [hats[z] for z in form.coordinates], len(hats)

    def padded(matrix: Matrix, rows: int, columns: int) -> Matrix:
        """The copies of the angles have no variance, and so take no correction."""
        entries = matrix.xreplace(hats)
        return sp.ImmutableMatrix(
            rows, columns, lambda i, j: entries[i, j] if i < matrix.rows and j < matrix.cols else 0
        )

    outputs = len(system.outputs)
    gain, innovation = entry_symbols(names, "L", order, outputs), affine(-form.C, own, list(form.readings))
    rates = [*affine(form.A, own, list(form.b)), *(item.xreplace(hats) for item in angles.values())]
    growth = sp.exp(rate * system.sample_time) - 1 if system.is_discrete else 2 * rate
    limits = [*(decimal(float(f"{1 / ceiling:.1g}")) for ceiling in ceilings), *[sp.S.Zero] * (order - size)]
    recursion = CovarianceRecursion(
        *(tuple(gain), tuple(innovation), padded(form.A, order, order), padded(form.C, outputs, order)),
        *(padded(chosen.W, order, order), chosen.R.xreplace(hats), padded(chosen.Z, order, outputs)),
        start=padded(chosen.P0, order, order),
        forgetting=(growth, *limits) if rate else (),
    )
    formulas, estimates = [item.xreplace(hats) for item in form.inverse], [names.one(f"{x}_hat") for x in system.states]
    dynamics = observer_system(
        system, list(hats.values()), affine(gain, innovation, rates), formulas, estimates, list(gain)
    )
    steps = (model_step(system), *explanation.steps(system, form, chosen, rate))
    return StateAffineObserver(
        **explained(
            system, explanation.guarantee(system, form, rate), steps, notes, (*form.region, *_relied_on(system))
        ),
        method="state-affine",
        dynamics=dynamics,
        start=(*form.transformation, *angles),
        gain=gain,
        poles=(),
        recursion=recursion,
        form=form,
        rate=rate,
    )
