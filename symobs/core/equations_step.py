"""The step of an observer that is its `dynamics`, with a constant gain or with one from a Riccati equation."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING, Any

import sympy as sp

from symobs.algebra.domain import value_at
from symobs.core.filter_step import filter_step
from symobs.core.running import Running, groups_of, running
from symobs.model.geometry import signal_periods
from symobs.model.values import known_values
from symobs.steps import runge_kutta
from symobs.steps.carrying import take_next_state
from symobs.steps.step import Field, Formulas, ObserverStep, Style

if TYPE_CHECKING:
    from symobs.core.observer import CovarianceRecursion, Observer


def equations_step(observer: Observer, style: Style) -> ObserverStep:
    plant, size, equations = observer.plant, len(observer.dynamics.states), running(observer)
    recursion, formulas, periods = equations.recursion, _formulas(observer, equations), signal_periods(plant)
    fields = [Field("state", (size,), is_public=True)]
    known: dict[str, Any] = {"size": size, "is_filter": recursion is not None, "is_single": style.is_single}
    known |= {"has_angles": not plant.is_discrete and any(periods), "has_constants": False, "is_exact": False}
    known |= {"has_factor": False}
    if recursion is not None:
        fields.append(Field("covariance", (size, size), "of the estimate's error, row by row", is_public=True))
        known |= recursion._structure(plant.sampling is not None)
        if recursion.forgetting:
            fields.append(Field("forgetting", (size + 1,), "the growth of P, and then 1 over each variance's ceiling"))
    if not plant.is_discrete:
        fields.append(Field("max_step", (), "longer steps are split", is_public=True))
    fields += constraint_fields(recursion) if recursion else []
    if known["has_angles"]:
        purpose = "The period of each output and then of each input. It is 0 unless that is an angle."
        formulas["signal_periods"] = Formulas.of("signal_periods", purpose, {}, periods=periods)
        fields.append(Field("periods", (len(periods),)))
    if style.is_single:
        fields.append(Field("carry", (size,), "what rounding has kept from the state"))
        formulas |= {"increments": _increments(observer, formulas["rates"])} if plant.is_discrete else {}
    step = ObserverStep(
        runge_kutta.start,
        runge_kutta.correct,
        take_next_state if plant.is_discrete else runge_kutta.predict,
        timing="samples" if plant.is_discrete else "intervals",
        fields=tuple(fields),
        formulas=formulas,
        known=known,
        prepare=runge_kutta.prepare,
        vital=("state",),
        groups=tuple(total for total in groups_of(observer) if total.has(*observer.dynamics.states)),
    )
    if recursion is None:
        return step
    step = dataclasses.replace(
        step, vital=("state", "covariance"), remark="The gains follow from the Riccati equation."
    )
    return filter_step(observer, step, recursion, style) if plant.is_discrete or plant.sampling else step


def constraint_fields(recursion: CovarianceRecursion) -> list[Field]:
    """The memory that `steps.constraints` needs."""
    if (limits := recursion.constraints) is None:
        return []
    members = tuple("".join(map(str, row)) for row in limits.spheres.tolist())
    shapes = _constraint_tables(recursion).shapes
    return [Field(name, shape, pattern=members if name == "spheres" else None) for name, shape in shapes.items()]


def _increments(observer: Observer, rates: Formulas) -> Formulas:
    """A state that changes little in a step is written as itself plus an increment, which rounding cannot swallow."""
    values, changes, kept = known_values(observer.plant), [], []
    variables = [observer.plant.time, *(x for names in rates.arguments.values() for x in names)]
    for state, rate in zip(observer.dynamics.states, rates.entries, strict=True):
        for form in (rate, sp.expand_mul(rate, deep=False)):
            terms = [term.as_independent(*variables, as_Add=False) for term in sp.Add.make_args(form)]
            if (share := sp.Add(*(factor for factor, rest in terms if rest == state))) != 0:
                break
        is_kept = share != 0 and (not share.free_symbols <= values.keys() or abs(value_at(share, values) - 1) < 0.5)
        others = (factor * rest for factor, rest in terms if rest != state)
        changes.append(sp.Add(sp.factor_terms(sp.together(share - 1)) * state, *others) if is_kept else rate)
        kept.append(sp.Integer(int(is_kept)))
    purpose = "The increment of each state, and then a 1 for each state to which it is added, and not assigned."
    return Formulas.of("increments", purpose, rates.arguments, out=[*changes, *kept])


def _constraint_tables(recursion: CovarianceRecursion) -> Formulas:
    assert recursion.constraints is not None
    purpose = "The bounds normals * state >= edges, and the states of each unit vector."
    return Formulas.of("constraint_tables", purpose, {}, **recursion.constraints.tables())


def _formulas(observer: Observer, equations: Running) -> dict[str, Formulas]:
    plant, own, (rates, estimates, recursion) = observer.plant, observer.dynamics, equations
    signals = {"state": own.states, "outputs": plant.outputs, "inputs": plant.inputs}
    if recursion is not None:
        name, purpose = "prediction", "The right-hand side for the estimate, before its correction."
    elif plant.is_discrete:
        name, purpose = "update", "The observer's next state."
    else:
        name, purpose = "derivative", "The time derivative of the observer's state."
    found = {
        "initial_state": Formulas.of(
            "initial_state",
            "The observer's state for an initial estimate of the plant's.",
            {"estimate": plant.states},
            state=list(observer.start),
        ),
        "rates": Formulas.of(name, purpose, signals, out=rates),
        "plant_estimate": Formulas.of(
            "plant_estimate",
            "The estimate of the plant's state, in the order of the states.",
            signals,
            estimate=estimates,
        ),
    }
    if recursion is not None:
        purpose = "The covariance of the initial estimate's error."
        found["initial_covariance"] = Formulas.of("initial_covariance", purpose, {}, covariance=recursion.start)
        if recursion.forgetting:
            purpose, entries = "How fast old readings are forgotten, and when that stops.", list(recursion.forgetting)
            found["initial_forgetting"] = Formulas.of("initial_forgetting", purpose, {}, forgetting=entries)
        if recursion.constraints:
            found["constraint_tables"] = _constraint_tables(recursion)
        purpose = "The innovation, A, C, and the joint covariance of the measurement noise and the process noise."
        matrices = {"innovation": list(recursion.innovation), "a_matrix": recursion.A, "c_matrix": recursion.C}
        found["filter_matrices"] = Formulas.of(
            "filter_matrices", purpose, signals, **matrices, joint=recursion.joint_noise
        )
    return found
