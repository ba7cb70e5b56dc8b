"""Observers and systems as blocks of python-control."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import sympy as sp

from symobs.algebra.domain import Point, matrix_at, value_at
from symobs.algebra.jacobian import jacobian
from symobs.analysis.linear.noise import filter_noise
from symobs.compile.arrays import Array
from symobs.compile.functions import NumericFunction
from symobs.core.observer import Observer
from symobs.core.running import groups_of, running
from symobs.errors import InputError
from symobs.interop.filtering import Filter
from symobs.interop.libraries import library
from symobs.limits import DEFAULT_TIME_LIMIT, Deadline, TimeLimit
from symobs.model.cases import has_jumps
from symobs.model.functions import is_undefined, substitute
from symobs.model.options import overridden
from symobs.model.system import System, require_system
from symobs.model.values import require_values
from symobs.run.guards import Guards
from symobs.run.start import first_state, with_plant


def to_control(
    observer: Observer | System,
    *,
    initial: Mapping[Any, Any] | None = None,
    estimate: Mapping[Any, Any] | None = None,
    values: Mapping[Any, Any] | None = None,
    time_limit: TimeLimit = DEFAULT_TIME_LIMIT,
) -> Any:
    """An observer or a system as a python-control StateSpace, or as a NonlinearIOSystem unless it is LTI.

    An observer's inputs are named as its plant's inputs and outputs, so `control.interconnect` wires the two, and
    its outputs are NAME_hat. A gain that varies brings the upper triangle of the covariance as further states.
    The block's `initial_state` is the one that `simulate` starts from without noise, for the same mappings.
    The parameters' values are built in.
    """
    deadline, control = Deadline.of(time_limit), library("control", "python-control", "control")
    watcher = observer if isinstance(observer, Observer) else None
    changes = {"values": values, "initial": initial, "estimate": estimate}
    plant = overridden(watcher.plant if watcher else require_system(observer), changes)
    if watcher is not None and watcher._learned():
        raise InputError(
            "An adaptive observer cannot be converted, since its least-squares fit is not part of its equations. "
            "Run it with symobs.estimate, or export it with symobs.codegen."
        )
    if plant.sampling is not None:
        raise InputError(
            "Sampled readings of a continuous plant, by 'sample' or by the EKF's discretise=, cannot be converted, "
            "since a block of python-control has one timebase. Design for a continuous or a discrete model instead."
        )
    watcher = watcher and with_plant(watcher, plant)
    return deadline.run("converting to python-control", lambda: _block(control, plant, watcher))


def _block(control: Any, plant: System, observer: Observer | None) -> Any:
    own, recursion = (observer.dynamics, observer.recursion) if observer else (plant, None)
    values = _values(plant, observer)
    start = first_state(plant, observer, values)
    inputs = [name for name in own.inputs if not (recursion and name in recursion.gains)]
    labels = dict(plant._labels)
    naming: dict[str, Any] = {
        "inputs": [labels.get(name.name, name.name) for name in inputs],
        "outputs": [name.name if observer else labels.get(name.name, name.name) for name in own.outputs],
        "states": [name.name if observer else labels.get(name.name, name.name) for name in own.states],
        # python-control writes a signal as system.signal.
        "name": own.name.replace(".", "_"),
        "dt": 0 if plant.sample_time is None else value_at(plant.sample_time, values),
    }
    if observer is not None and recursion is None:
        rates, estimates, _ = running(observer)
        own = dataclasses.replace(own, f=rates, h=estimates)
    if observer is not None and recursion is not None:
        stepped = Filter(observer, values)
        naming["states"] += stepped.covariance_labels
        start = stepped.packed(start, matrix_at(recursion.start, values))
        block = control.nlsys(_callback(stepped.update), _callback(stepped.output), **naming)
    elif (matrix := _system_matrix(own, values)) is not None:
        n = len(own.states)
        parts = matrix[:n, :n], matrix[:n, n:], matrix[n:, :n], matrix[n:, n:]
        block = _state_space(control, parts, naming)
    else:
        sums = groups_of(observer) if observer else plant._groups
        f, h = (NumericFunction(items, own.time, own.states, values, inputs, sums) for items in (own.f, own.h))
        block = control.nlsys(_callback(f), _callback(h), **naming)
    block.initial_state = start
    return block


def _state_space(control: Any, parts: Sequence[Array], naming: Mapping[str, Any]) -> Any:
    a, b, c, d = parts
    try:
        return control.ss(a, b, c, d, remove_useless_states=False, **naming)
    except ValueError:
        if d.size:
            raise
    # python-control reads a matrix of the shape (1, 0) as (0, 0), and so rejects some systems without inputs.
    return control.nlsys(lambda t, x, u, params: a @ x + b @ u, lambda t, x, u, params: c @ x + d @ u, **naming)


def _values(plant: System, observer: Observer | None) -> Point:
    own, recursion = (observer.dynamics, observer.recursion) if observer else (plant, None)
    guards = Guards(plant, observer, ())
    needed = [own.f, own.h, plant.sample_time, guards.constant]
    needed += [observer.start, [*plant.estimate.values()]] if observer else [[*plant.initial.values()]]
    needed += [recursion.parts, recursion.start] if recursion else []
    if recursion is not None and "R" in plant.noise:
        filter_noise(plant, may_be_exact=True)
    values = require_values(plant, needed)
    guards.require(values)
    return values


def _system_matrix(system: System, values: Point) -> Array | None:
    """[A B; C D], or None unless the system is linear and time-invariant at these values."""
    variables = (*system.states, *system.inputs)
    formulas = [substitute(item, values) for item in (*system.f, *system.h)]
    if any(map(is_undefined, formulas)):
        raise InputError("The equations have no finite real value for these parameters. Change them with values=.")
    slopes = jacobian(formulas, variables)
    # A step has the slope 0 without being linear.
    if slopes.free_symbols or any(map(has_jumps, formulas)):
        return None
    origin = dict.fromkeys(variables, sp.S.Zero)
    return None if any(sp.expand(substitute(item, origin)) != 0 for item in formulas) else matrix_at(slopes, {})


def _callback(function: Callable[[float, Array, Array], Array]) -> Callable[..., Array]:
    return functools.partial(_call, function)


def _call(function: Callable[[float, Array, Array], Array], t: float, x: Any, u: Any, params: object) -> Array:
    return function(float(t), np.asarray(x, dtype=float).ravel(), np.asarray(u, dtype=float).ravel())
