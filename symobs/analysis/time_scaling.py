"""The normal form after a change of time by a function of the output: z′ = s(y) (A z + γ(y, u)), y = C z, s > 0.

With one output and n states, the slope of y⁽ⁿ⁾ by y′ and y⁽ⁿ⁻¹⁾ is then (n (n − 1)/2 + 1) s′/s. That fixes s up to a
factor, and the plain test on f/s decides (Respondek, Pogromsky and Nijmeijer, 2004).
"""

from __future__ import annotations

import contextlib
import dataclasses
import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import sympy as sp

from symobs.algebra.domain import restrictions, value_at
from symobs.analysis.derivation import Derivation, Item, Step, Text, Verbatim, ad_name, at_values, named, say, shown
from symobs.analysis.flag import Flag
from symobs.analysis.given_values import beside, carries_over
from symobs.analysis.model_step import model_step, titled
from symobs.analysis.normal_form.decision import NormalForm, PlainForms, decide, region_of, result_of
from symobs.analysis.normal_form.explanation import region_statement
from symobs.analysis.normal_form.ledger import cause
from symobs.analysis.normal_form.plant import Plant
from symobs.analysis.normal_form.subsets import smaller_sets
from symobs.analysis.output_transformation.integrals import exponential_of_integral, point_of_interest
from symobs.analysis.output_transformation.single import OneOutput, early_bracket
from symobs.analysis.verdict import Answer, Verdict
from symobs.errors import TimeLimitError, UndecidedError
from symobs.limits import DEFAULT_TIME_LIMIT, Deadline, TimeLimit
from symobs.model.system import System, require_system
from symobs.model.validation import is_false
from symobs.work import within

_SECONDS, _SECONDS_FOR_EACH = 3.0, 0.3
_REFUSAL = "No scaling of time by $s(y)$ gives a normal form with the output as it is: "


@dataclass(frozen=True)
class TimeScaling(Answer):
    """Whether `system` has a normal form in the time τ = ∫ s(y) dt.

    For "yes", `scale` is s in the measured signals, and `form` is the normal form of the system with f/s. "No" has a
    `witness`, and `derivation` proves either answer. `timed_out` says that the time limit left the question open.
    `at_given_values` is the answer for the parameters' values, where the generic one does not carry over.
    """

    system: System
    derivation: Derivation = dataclasses.field(repr=False)
    scale: sp.Expr | None = None
    form: NormalForm | None = None
    witness: sp.Basic | None = None
    timed_out: bool = False
    at_given_values: TimeScaling | None = None


def time_scaling(system: System, *, time_limit: TimeLimit = DEFAULT_TIME_LIMIT) -> TimeScaling:
    """Find s(y) > 0 such that the system with f/s has a normal form. Of several outputs, each is tried by itself."""
    return scaling_of(PlainForms(require_system(system), Deadline.of(time_limit)))


def scaling_of(plain: PlainForms) -> TimeScaling:
    generic = _timed(plain.generic, plain.deadline)
    if generic.timed_out or carries_over(generic.system, region_of(generic.form), plain.deadline):
        return generic
    found: TimeScaling = beside(generic, _timed(plain.special, plain.deadline))
    return found


def _timed(plain: NormalForm, deadline: Deadline) -> TimeScaling:
    try:
        return deadline.run("testing for a time scaling", lambda: _decided(plain))
    except UndecidedError as error:
        is_late = isinstance(error, TimeLimitError)
        return _result(plain.system, "undecided", say(Verbatim(str(error))), timed_out=is_late)


def _decided(plain: NormalForm) -> TimeScaling:
    system, first = plain.system, plain.conditions[0]
    if system.is_discrete:
        raise UndecidedError("The system is discrete, and a scaling of time is for continuous time.")
    if plain.verdict == "yes":
        statement = say("None is needed: the system has the form in its own time.")
        return _result(system, "yes", statement, later=plain.derivation.steps[1:], scale=sp.S.One, form=plain)
    if plain.timed_out or plain.increments is None:
        return _result(system, "undecided", plain.statement, timed_out=plain.timed_out)
    if first.verdict == "no" and (len(system.h) == 1 or sum(plain.increments) < len(system.states)):
        return _result(
            system, "no", say("A scaling of time keeps the ranks, and ", first.statement), witness=plain.witness
        )
    if len(system.h) > 1:
        found = _by_any_output(plain)
        if found is None:
            raise UndecidedError(
                "The test is for one output, and a short search found none that gives the form by itself."
            )
        return found
    if len(system.states) == 1:
        return _result(system, "undecided", plain.statement)
    if (answer := within(_SECONDS, lambda: _by_output(plain, 0))) is None:
        raise UndecidedError("The test was cut short, as its formulas are large.")
    return answer


def _by_any_output(plain: NormalForm) -> TimeScaling | None:
    def by_itself(output: int) -> TimeScaling | None:
        plant = Plant(plain.system, [output])
        is_enough = Flag(plant.h, plant.flow).lengths[0] == len(plain.system.states) > 1
        return _by_output(plain, output) if is_enough else None

    for (output,) in smaller_sets(plain.system, 2):
        with contextlib.suppress(UndecidedError):
            found = within(_SECONDS_FOR_EACH, functools.partial(by_itself, output))
            if found is not None and found.verdict == "yes":
                return found
    return None


def _by_output(plain: NormalForm, output: int) -> TimeScaling:
    system, plant = plain.system, Plant(plain.system, [output])
    field, size, (y,) = plant.field, len(system.states), plant.outputs
    if plant.is_time_varying:
        raise UndecidedError("The model depends on time, and the test is for one that does not.")
    if any(condition.point for condition in plain.conditions) and (early := early_bracket(plant)) is not None:
        name, witness = f"[{ad_name(0, early[0])}, {ad_name(0, early[1])}]", early[2]
        lemma = "A scaling adds earlier fields to each, with factors that neither of these two moves. But at "
        proof: list[Item] = [
            say(lemma, at_values(witness.point.items(), whole=True), ","),
            named(name, witness.vector, "≈"),
        ]
        return _result(system, "no", say(_REFUSAL, f"none can mend ${name}$."), proof, witness=witness.vector)
    test, weight = OneOutput(plant), size * (size - 1) // 2 + 1
    factor = field.ring.constant(-size, weight)
    items: list[Item] = [
        say(
            r"Allow the form $\dot z = s(y) (A z + \gamma)$ with $s > 0$. Differentiate the derivative of order ",
            f"{size} of $y$ by that of order {size - 1}, and then by $y'$. In the form that is ${weight} s'/s$, so",
        ),
        named("s'/s", shown(field, test.kappa * factor)),
    ]
    for statement, change in test.changes_of_kappa():
        if not field.is_zero(change):
            items += [
                say("But ", statement, ". The witness is"),
                named("w", value := field.expression(change * factor)),
            ]
            return _result(system, "no", say(_REFUSAL, "$s'/s$ is fixed, and ", statement, "."), items, witness=value)
    if field.is_zero(test.kappa):
        statement = say(_REFUSAL, "$s$ would have to be constant.") if plain.verdict == "no" else plain.statement
        return _result(system, plain.verdict, statement, [*items, statement], witness=plain.witness)
    if test.formula is None:
        raise UndecidedError("s'/s depends on the output alone, but has no formula in it that was found.")
    scale = field.expression(exponential_of_integral(plant, test.formula * factor, y))
    return _with_scale(plant, -scale if value_at(scale, point_of_interest(plant)) < 0 else scale, items)


def _with_scale(plant: Plant, scale: sp.Expr, items: list[Item]) -> TimeScaling:
    system, field, (y,) = plant.system, plant.field, plant.outputs
    speed = plant.readout.in_states(field.convert(scale))
    scaled = dataclasses.replace(system, f=field.expressions(rate / speed for rate in plant.full_flow.components))
    form = result_of(*decide(scaled, []), timed_out=False)
    later = [Step(f"{step.title} (scaled time)", step.items, is_part=True) for step in form.derivation.steps[2:]]
    measured = scale.xreplace({y: y - field.expression(plant.feedthrough[plant.used[0]])})
    items = [*items, say("Up to a factor, that gives"), named("s", measured), say("Below, $f$ stands for $f/s$.")]
    if form.verdict != "yes":
        lead = _REFUSAL if form.verdict == "no" else ""
        statement = say(lead, "$s$ would have to be ", measured, ".", cause(form))
        return _result(system, form.verdict, statement, items, later, witness=form.witness)
    formula = field.expression(speed)
    needed = field.open_conditions([sp.Gt(formula, 0, evaluate=False), *restrictions([formula, *system.f])])
    if system.at and any(is_false(relation, system.at) for relation in needed):
        raise UndecidedError("The scaling that it would take is not positive at the point.")
    form = dataclasses.replace(form, region=tuple(dict.fromkeys([*form.region, *needed])))
    statement = say(
        "With time scaled by ", measured, " there is a normal form, valid ", region_statement(form.region, system)
    )
    return _result(system, "yes", say(statement, "."), items, later, scale=measured, form=form)


def _result(
    system: System,
    verdict: Verdict,
    statement: Text,
    items: Sequence[Item] = (),
    later: Sequence[Step] = (),
    **fields: Any,
) -> TimeScaling:
    steps = (model_step(system), *([Step("Time scaling", tuple(items))] if items else []), *later)
    return TimeScaling(
        verdict, statement, system, Derivation(titled("Time scaling of", system), (statement,), steps), **fields
    )
