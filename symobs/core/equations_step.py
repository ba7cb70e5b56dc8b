"""The step of an observer that is its `dynamics`, with a constant gain or with one from a Riccati equation."""

from __future__ import annotations

from typing import TYPE_CHECKING

from symobs.core.running import Running, running
from symobs.model.geometry import signal_periods
from symobs.steps import discrete, runge_kutta
from symobs.steps.step import Field, Formulas, ObserverStep

if TYPE_CHECKING:
    from symobs.core.observer import CovarianceRecursion, Observer


def equations_step(observer: Observer) -> ObserverStep:
    plant, size, is_filter = observer.plant, len(observer.dynamics.states), observer.recursion is not None
    is_sampled, equations = is_filter and plant.sampling is not None, running(observer)
    fields = [Field("state", (size,), is_public=True)]
    formulas, periods = _formulas(observer, equations), signal_periods(plant)
    has_angles = not plant.is_discrete and any(periods)
    known = {"size": size, "is_filter": is_filter, "is_sampled": is_sampled, "has_angles": has_angles}
    if (recursion := equations.recursion) is not None:
        fields.append(Field("covariance", (size, size), "of the estimate's error, row by row", is_public=True))
        known |= {**recursion._structure(is_sampled), "takes_readings": is_sampled or plant.is_discrete}
        if recursion.forgetting:
            fields.append(Field("forgetting", (size + 1,), "the growth of P, and then 1 over each variance's ceiling"))
    if not plant.is_discrete:
        fields.append(Field("max_step", (), "longer steps are split", is_public=True))
    elif is_filter:
        fields.append(Field("factor", (size, size), "of the prediction's covariance, which so stays positive"))
    fields += filter_fields(recursion, is_sampled or plant.is_discrete) if recursion else []
    if has_angles:
        purpose = "The period of each output and then of each input. It is 0 unless that is an angle."
        formulas["signal_periods"] = Formulas.of("signal_periods", purpose, {}, periods=periods)
        fields.append(Field("periods", (len(periods),)))
    kernels = discrete if plant.is_discrete else runge_kutta
    return ObserverStep(
        kernels.start,
        kernels.correct,
        kernels.predict,
        timing="samples" if plant.is_discrete else "intervals",
        fields=tuple(fields),
        formulas=formulas,
        known=known,
        settings={"gate": recursion.gate} if recursion and recursion.gate else {},
        may_miss=is_sampled or (is_filter and plant.is_discrete and not observer._needs_every_reading()),
        vital=("state", "factor" if plant.is_discrete else "covariance") if is_filter else ("state",),
        remark="The gains follow from the Riccati equation." if is_filter else "",
    )


def filter_fields(recursion: CovarianceRecursion, takes_readings: bool) -> list[Field]:
    """The memory that `steps.readings` and `steps.constraints` need."""
    outputs, fields = recursion.C.rows, []
    if takes_readings:
        fields += [
            Field("innovation", (outputs,), "the last readings less their predictions", is_public=True),
            Field("innovation_covariance", (outputs, outputs), "what the filter expected of those", is_public=True),
        ]
    if recursion.gate is not None:
        fields += [
            Field("misses", (outputs,), "how many readings in a row were beyond the gate", is_public=True),
            Field("gate", (), "in standard deviations", is_public=True),
        ]
    shapes = _constraint_tables(recursion).shapes if recursion.constraints else {}
    return [*fields, *(Field(name, shape) for name, shape in shapes.items())]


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
