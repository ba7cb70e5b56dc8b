"""How a linear observer with a constant gain bears a wrong start, a wrong model and biased signals."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypedDict, Unpack

import numpy as np
import scipy
import sympy as sp

from symobs.algebra.domain import Point, matrix_at, value_at
from symobs.algebra.matrices import decimals
from symobs.algebra.ring import rational
from symobs.analysis.linear.discretisation import discretised
from symobs.analysis.linear.model import LinearModel, linear_model, linear_parts, values_of
from symobs.analysis.linear.modes import root_values
from symobs.analysis.linear.noise import noise_of
from symobs.analysis.linear.poles import pole_values
from symobs.analysis.linear.robustness import (
    RESOLVED_CONDITION,
    condition_number,
    in_order,
    kappa,
    left_eigenvectors,
    observability_measures,
)
from symobs.compile.arrays import Array
from symobs.core.observer import Observer, require_observer
from symobs.errors import InputError
from symobs.limits import DEFAULT_TIME_LIMIT, Deadline, TimeLimit, one_thread
from symobs.model.functions import substitute
from symobs.model.options import overridden, read_argument
from symobs.model.system import FrozenMapping, System, require_system
from symobs.model.values import known_values, require_values
from symobs.synthesis.linear import LinearObserver, filled
from symobs.synthesis.robustness.results import Comparison, Robustness, SteadyError
from symobs.synthesis.robustness.transient import transient


class Scenario(TypedDict, total=False):
    error: Any
    inputs: Any
    true_plant: System | Mapping[Any, Any] | None
    input_gain: Any
    input_bias: Any
    sensor_gain: Any
    sensor_bias: Any


_USUAL_GAIN, _DELICATE = 1.02, 1e5


def compare(
    observers: Mapping[str, Observer] | Sequence[Observer],
    *,
    time_limit: TimeLimit = DEFAULT_TIME_LIMIT,
    **scenario: Unpack[Scenario],
) -> Comparison:
    """`robustness` for each observer of one plant, in the same scenario. Printing the result gives one table."""
    named, deadline = by_name(observers), Deadline.of(time_limit)
    if len({tuple(map(str, observer.plant.states)) for observer in named.values()}) > 1:
        raise InputError("The observers are for plants with different states. Compare those of one plant.")
    return Comparison({name: robustness(observer, time_limit=deadline, **scenario) for name, observer in named.items()})


def by_name(observers: Mapping[str, Observer] | Sequence[Observer]) -> dict[str, Observer]:
    """A list is named by the methods."""
    if not isinstance(observers, Mapping | Sequence) or not observers:
        raise InputError("Give the observers as a list, or as a dictionary from names to observers.")
    if isinstance(observers, Mapping):
        return {str(name): require_observer(observer) for name, observer in observers.items()}
    methods = [require_observer(observer).method for observer in observers]
    names = (
        f"{method} {methods[: place + 1].count(method)}" if methods.count(method) > 1 else method
        for place, method in enumerate(methods)
    )
    return dict(zip(names, observers, strict=True))


def robustness(
    observer: Observer, *, time_limit: TimeLimit = DEFAULT_TIME_LIMIT, **scenario: Unpack[Scenario]
) -> Robustness:
    """Analyse a linear observer with a constant gain, in floats. For your own gain, pass `design(system, gain=L)`.

    `error` is the first error x̂ − x: by default the model's, or 1 in each state. The steady errors are for the
    constant `inputs`, 1 by default, and for each of these faults on its own:

    | key | fault |
    | --- | --- |
    | "model" | The plant is `true_plant`: a System, or other values of the parameters. |
    | "input_gain", "input_bias" | The plant's input is that multiple of the observer's (1.02), or has that offset. |
    | "sensor_gain", "sensor_bias" | The same for what the sensors read. |
    """
    if not isinstance(require_observer(observer), LinearObserver) or observer.recursion is not None:
        raise InputError(
            "This analysis is for a linear method with a constant gain. For 'kalman', choose the steady state."
        )
    for name in scenario.keys() - Scenario.__annotations__.keys():
        raise InputError(f"There is no option '{name}'. Choose among {', '.join(Scenario.__annotations__)}.")
    given = {name: value for name, value in scenario.items() if value is not None}
    with one_thread():
        return Deadline.of(time_limit).run("analysing the gain", lambda: _analysed(observer, given))


@dataclass(frozen=True)
class _Parts:
    """z' = f z + from_y y + drive and x̂ = h z + direct y + offset, where z tracks t x."""

    f: Array
    from_y: Array
    drive: Array
    h: Array
    direct: Array
    offset: Array
    t: Array


def _analysed(observer: Any, scenario: Mapping[str, Any]) -> Robustness:
    plant, model = observer.plant, observer.model
    values = require_values(
        plant, [observer.dynamics.f, observer.dynamics.h, model.A, model.C, model.drive, plant.sample_time]
    )
    period = None if plant.sample_time is None else value_at(plant.sample_time, values)
    inputs = _vector(scenario.get("inputs", 1), len(plant.inputs), plant, "the inputs")
    parts, c = _parts(observer, values, inputs), matrix_at(model.C, values)
    exact = filled(observer.error_matrix, values)
    poles, vectors = left_eigenvectors(exact)
    order = in_order(pole_values(observer.poles, plant), poles)
    poles, vectors = poles[order], observer._left_eigenvectors(None if vectors is None else vectors[:, order])
    condition = math.inf if vectors is None else kappa(vectors)
    if vectors is not None and condition >= RESOLVED_CONDITION:
        vectors, condition = None, condition_number(exact)
    rho, g = (
        observability_measures(c, vectors) if vectors is not None and observer._is_of_full_order() else (None, None)
    )
    usual = [plant.estimate.get(x, 0) - plant.initial.get(x, 0) for x in plant.states] if plant.initial else 1
    first = _vector(scenario.get("error", usual), len(plant.states), plant, "the first error")
    response = transient(exact, parts.h, parts.t, first, poles, period, condition > _DELICATE)
    slowest = poles.real.max() if period is None else math.log(max(np.abs(poles).max(), 1e-300)) / period
    with np.errstate(all="ignore"):
        faults = {
            name: _steady(parts, fault, period, slowest < 0)
            for name, fault in _faults(observer, scenario, values, inputs).items()
        }
    return Robustness(
        observer=observer,
        poles=poles,
        condition_number=condition,
        right_condition_number=condition_number(exact.T) if vectors is None else kappa(np.linalg.inv(vectors).T),
        gain_norm=float(np.linalg.norm(parts.from_y, 2)),
        decay_rate=float(-slowest),
        rho=rho,
        g=g,
        initial_error=first,
        **dataclasses.asdict(response),
        steady_errors=FrozenMapping(faults),
        covariance=_covariance(model.system, parts, values, period) if slowest < 0 else None,
    )


def _vector(given: Any, size: int, plant: System, role: str) -> Array:
    """The given numbers as an array of this size. A single number stands for every entry."""
    found = values_of(read_argument(given, plant, role), plant) if size else np.empty(0)
    if found is None or found.size not in (1, size):
        raise InputError(f"Give {role} as one number, or as {size} in the model's order, not {given!r}.")
    return np.broadcast_to(found.ravel(), size).copy()


def _parts(observer: LinearObserver, values: Point, inputs: Array) -> _Parts:
    own, plant = observer.dynamics, observer.plant
    size = len(own.states)
    split = linear_parts([*own.f, *own.h], [*own.states, *plant.outputs], own)
    if split is None:
        raise InputError("This analysis is for an observer that is linear in its state and the outputs.")
    point = values | dict(zip(plant.inputs, map(sp.Float, inputs), strict=True))
    slopes, rest = matrix_at(split[0], point), matrix_at(split[1], point).ravel()
    tracked = matrix_at(observer.tracked, values)
    return _Parts(
        slopes[:size, :size],
        slopes[:size, size:],
        rest[:size],
        slopes[size:, :size],
        slopes[size:, size:],
        rest[size:],
        tracked,
    )


def _faults(
    observer: LinearObserver, scenario: Mapping[str, Any], values: Point, inputs: Array
) -> dict[str, tuple[Array, ...]]:
    """The true plant under each fault, as A, its drive, C and its offset."""
    plant, model = observer.plant, observer.model

    def matrices(
        model: LinearModel, values: Point, inputs: Array, gain: Any = 1.0, bias: Any = 0.0
    ) -> tuple[Array, ...]:
        point = values | dict(zip(model.system.inputs, map(sp.Float, inputs), strict=True))
        a, drive, c, offset = (matrix_at(matrix, point) for matrix in (model.A, model.drive, model.C, model.offset))
        return a, drive.ravel(), np.reshape(gain, (-1, 1)) * c, gain * offset.ravel() + bias

    faults = {}
    if "true_plant" in scenario:
        true = _true_model(observer, scenario["true_plant"])
        faults["model"] = matrices(true, require_values(true.system, [true.system.f, true.system.h]), inputs)
    given = {"input_gain": _USUAL_GAIN, "sensor_gain": _USUAL_GAIN} | dict(scenario)
    for name in ("input_gain", "input_bias", "sensor_gain", "sensor_bias"):
        kind, _, effect = name.partition("_")
        if name in given and (size := len(plant.inputs if kind == "input" else plant.outputs)):
            amount = _vector(given[name], size, plant, f"the {kind} {effect}")
            driven = inputs if kind == "sensor" else inputs * amount if effect == "gain" else inputs + amount
            faults[name] = matrices(model, values, driven, **({effect: amount} if kind == "sensor" else {}))
    return faults


def _true_model(observer: LinearObserver, given: Any) -> LinearModel:
    """The given plant with its signals in the observer's order, and sampled as the observer's model was."""
    own = observer.model.system
    given = given if given is None or isinstance(given, Mapping) else require_system(given)
    true = given if isinstance(given, System) else overridden(observer.sampled_from or own, {"values": given})
    if observer.sampled_from is not None and not true.is_discrete:
        true = discretised(true, value_at(own.sample_time, known_values(own)), most_calls=-1).system
    names = {
        kind: [list(map(str, getattr(system, kind))) for system in (own, true)]
        for kind in ("states", "inputs", "outputs")
    }
    periods = [system.sample_time and value_at(system.sample_time, known_values(system)) for system in (own, true)]
    if all(sorted(first) == sorted(second) for first, second in names.values()) and periods[0] == periods[1]:
        x, u, y = ([second.index(name) for name in first] for first, second in names.values())
        picked = {"states": x, "f": x, "inputs": u, "outputs": y, "h": y}
        ordered: dict[str, Any] = {field: [getattr(true, field)[i] for i in places] for field, places in picked.items()}
        found = linear_model(dataclasses.replace(true, **ordered))
        if found is not None and found.is_constant:
            return found
    raise InputError(
        "The true plant must be linear and constant, with the model's names for its signals and its sample time."
    )


def _steady(parts: _Parts, plant: Sequence[Array], period: float | None, is_stable: bool) -> SteadyError:
    """A plant that does not settle can still have an error that does, if its lasting modes drop out of the error."""
    a, drive, c, offset = plant
    size, shift = len(a), float(period is not None)
    if not is_stable or not all(np.isfinite(part).all() for part in plant):
        return SteadyError(np.full(size, np.nan), np.full(size, np.nan))

    def growth(real: float, imaginary: float) -> float:
        return real if period is None else math.hypot(real, imaginary) - 1

    modes = root_values([rational(coefficient) for coefficient in reversed(decimals(a).charpoly().coeffs())])
    slowest = max(
        (rate for mode in modes if (rate := growth(mode.real, mode.imag)) < -1e-15 * shift), default=-math.inf
    )
    triangle, basis, lasting = scipy.linalg.schur(
        a, sort=lambda real, imaginary=0.0: growth(real, imaginary) > slowest / 2
    )
    rest = basis[:, lasting:]
    state = (
        rest @ np.linalg.solve(shift * np.eye(size - lasting) - triangle[lasting:, lasting:], rest.T @ drive)
        if lasting
        else np.linalg.solve(shift * np.eye(size) - a, drive)
    )
    through = parts.h @ np.linalg.inv(shift * np.eye(len(parts.f)) - parts.f)
    terms = parts.f @ parts.t, parts.from_y @ c, -parts.t @ a
    coupling = _cleaned(terms), _cleaned([parts.h @ parts.t, parts.direct @ c, -np.eye(size)])
    forcing = coupling[0] @ state + _cleaned([parts.drive, parts.from_y @ offset, -parts.t @ drive])
    error = _cleaned([*(through * forcing).T, coupling[1] @ state, parts.direct @ offset, parts.offset])
    if any(np.abs(part @ basis[:, :lasting]).max(initial=0) > 1e-9 * np.abs(part).max() for part in coupling):
        error = np.full(size, np.nan)
    is_moved = (np.abs(state) > 1e-14 * np.abs(state).max()) & (not lasting)
    error[np.abs(error) < 1e-13 * np.abs(state)] = 0
    return SteadyError(error, np.where(is_moved, np.abs(error / state), np.nan))


def _cleaned(terms: Sequence[Array]) -> Array:
    """The sum, with zero where it is no more than the rounding of its terms."""
    total = np.sum(terms, axis=0)
    return np.where(np.abs(total) <= 1e-13 * np.sum(np.abs(terms), axis=0), 0.0, total)


def _covariance(system: System, parts: _Parts, values: Point, period: float | None) -> Array | None:
    """The steady covariance of the error. It is None where continuous white noise reaches the estimate directly."""
    if not system.noise.keys() & {"Q", "R"} or (period is None and parts.direct.any()):
        return None
    noise = noise_of(system)
    w, r, z = (
        matrix_at(matrix.applyfunc(lambda e: substitute(e, values)), {})
        for matrix in (noise.on_states, noise.R, noise.cross)
    )
    mix = np.hstack([-parts.t, parts.from_y])
    spread = mix @ np.block([[w, z], [z.T, r]]) @ mix.T
    if not np.isfinite(spread).all():
        return None
    if period is None:
        return parts.h @ scipy.linalg.solve_continuous_lyapunov(parts.f, -spread) @ parts.h.T
    return (
        parts.h @ scipy.linalg.solve_discrete_lyapunov(parts.f, spread) @ parts.h.T + parts.direct @ r @ parts.direct.T
    )
