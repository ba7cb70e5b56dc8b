"""The step of an observer that is its `dynamics`, with a constant gain or with one from a Riccati equation."""

from __future__ import annotations

from typing import TYPE_CHECKING

import sympy as sp

from symobs.steps import discrete, runge_kutta
from symobs.steps.step import Field, Formulas, ObserverStep

if TYPE_CHECKING:
    from symobs.core.observer import Observer


def equations_step(observer: Observer) -> ObserverStep:
    plant, size, is_filter = observer.plant, len(observer.dynamics.states), observer.recursion is not None
    is_sampled = is_filter and plant.sampling is not None
    fields = [Field("state", (size,), is_public=True)]
    known = {"size": size, "is_filter": is_filter, "is_sampled": is_sampled, "forgets": False}
    if observer.recursion is not None:
        fields.append(Field("covariance", (size, size), "of the estimate's error, row by row", is_public=True))
        known |= observer.recursion._structure(is_sampled)
        if observer.recursion.forgetting:
            fields.append(Field("forgetting", (size + 1,), "the growth of P, and then 1 over each variance's ceiling"))
    if not plant.is_discrete:
        fields.append(Field("max_step", (), "longer steps are split", is_public=True))
    elif is_filter:
        fields.append(Field("factor", (size, size), "of the prediction's covariance, which so stays positive"))
    kernels = discrete if plant.is_discrete else runge_kutta
    return ObserverStep(
        kernels.start,
        kernels.correct,
        kernels.predict,
        timing="samples" if plant.is_discrete else "intervals",
        fields=tuple(fields),
        formulas=_formulas(observer),
        known=known,
        may_miss=is_sampled or (is_filter and plant.is_discrete and not observer._needs_every_reading()),
        vital=("state", "factor" if plant.is_discrete else "covariance") if is_filter else ("state",),
        remark="The gains follow from the Riccati equation." if is_filter else "",
    )


def _formulas(observer: Observer) -> dict[str, Formulas]:
    plant, own, recursion = observer.plant, observer.dynamics, observer.recursion
    signals = {"state": own.states, "outputs": plant.outputs, "inputs": plant.inputs}
    # A filter's correction is added in matrices, so its formulas are taken without it.
    uncorrected = dict.fromkeys(recursion.gains if recursion else (), sp.S.Zero) | {own.time: plant.time}
    rates, estimates = ([item.xreplace(uncorrected) for item in items] for items in (own.f, own.h))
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
        purpose = "The innovation, A, C, and the joint covariance of the measurement noise and the process noise."
        matrices = {"innovation": list(recursion.innovation), "a_matrix": recursion.A, "c_matrix": recursion.C}
        found["filter_matrices"] = Formulas.of(
            "filter_matrices", purpose, signals, **matrices, joint=recursion.joint_noise
        )
    return found
