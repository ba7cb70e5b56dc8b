"""`lambdify`: a system or an observer as ordinary functions of numbers."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import sympy as sp

from symobs.algebra.domain import matrix_at
from symobs.compile.arrays import Array
from symobs.compile.callables import Formula, Functions
from symobs.compile.modules import Modules
from symobs.core.filter_equations import FilterEquations, symmetric
from symobs.core.observer import Observer
from symobs.core.running import groups_of, running
from symobs.limits import DEFAULT_TIME_LIMIT, Deadline, TimeLimit
from symobs.model.functions import substitute
from symobs.model.names import Names, listed
from symobs.model.options import overridden
from symobs.model.system import System, all_symbols, require_system
from symobs.model.values import known_values, require_values
from symobs.run.guards import Guards
from symobs.run.start import first_state, with_plant


def lambdify(
    subject: Observer | System,
    modules: Any = "numpy",
    *,
    values: Mapping[Any, Any] | None = None,
    time_limit: TimeLimit = DEFAULT_TIME_LIMIT,
) -> Functions:
    """The functions `f`, `h`, `A`, `B`, `C` and `D` of a system or an observer, as `Functions` describes them.

    `modules` is as for sympy.lambdify: "numpy", "math", "mpmath", "jax", a module, a dictionary of functions, or a list
    of those. With "math" and "mpmath" the results are lists. The parameters' `values` are built in.

    An observer's inputs are the plant's inputs and then its outputs, and `h` is the estimate. A filter whose gain
    varies has the upper triangle of its covariance as further states, row by row. In discrete time its state is what is
    known before the sample. Where a continuous plant is sampled, `f` holds between the samples, and `correct(t, x, u)`
    gives the state after one. An output that is not read is NaN.

    The result also has `initial_state`, from which `simulate` starts, and `notes` on what the functions leave out.
    """
    observer = subject if isinstance(subject, Observer) else None
    plant = overridden(observer.plant if observer else require_system(subject), {"values": values})
    observer, chosen = observer and with_plant(observer, plant), Modules(modules)
    return Deadline.of(time_limit).run("writing the equations", lambda: Lambdified(plant, observer, chosen))


class Lambdified(Functions):
    """What `lambdify` returns."""

    correct: Formula | None = None

    def __init__(self, plant: System, observer: Observer | None, modules: Modules) -> None:
        self._plant, self._observer, self._modules, self.notes = plant, observer, modules, tuple[str, ...]()
        if observer is None:
            self._system = plant
            self._define(plant.f, plant.h)
            return
        Guards(plant, observer).require(known_values(plant))
        self._observer = observer = observer._as_equations()
        own, (rates, estimates, recursion) = observer.dynamics, running(observer)
        inputs = [name for name in own.inputs if not (recursion and name in recursion.gains)]
        names, upper = Names(all_symbols(own)), np.triu_indices(len(own.states) if recursion else 0)
        entries = [names.one(f"P{row + 1}_{column + 1}") for row, column in zip(*upper, strict=True)]
        # The equations may hold the names of steps, so this system gives the names and the values alone.
        self._system = System(
            [*own.states, *entries],
            [0] * (len(own.states) + len(entries)),
            [0] * len(own.outputs),
            outputs=own.outputs,
            inputs=inputs,
            parameters=list(dict.fromkeys((*plant.parameters, *own.parameters))),
            values={**own.values, **plant.values},
            signals=plant.signals,
            _groups=tuple(groups_of(observer)),
        )
        vars(self._system)["time"] = plant.time
        if extra := inputs[len(plant.inputs) + len(plant.outputs) :]:
            self.notes += (f"{listed(extra)} are inputs here, since their least-squares fit is not an equation.",)
        if recursion is None:
            self._define(rates, estimates)
        else:
            equations, p = (
                FilterEquations(recursion, list(own.states), rates, True),
                symmetric(entries, len(own.states)),
            )
            self._steps, readings = equations.steps, list(plant.outputs)
            x, after = (
                equations.corrected(p, readings) if plant.is_discrete or plant.sampling else (np.array(own.states), p)
            )
            if plant.is_discrete:
                moved, slope = equations.predicted(x, after, readings)
                estimates = [substitute(item, dict(zip(own.states, x, strict=True))) for item in estimates]
            else:
                moved, slope = equations.flow(p, plant.sampling is not None)
            self._define([sp.S(entry) for entry in (*moved, *slope[upper])], estimates)
            self.correct = self._formula([sp.S(entry) for entry in (*x, *after[upper])]) if plant.sampling else None
            if recursion.constraints is not None:
                self.notes += ("The estimate keeps the model's constraints, but the state is not projected onto them.",)

    @property
    def initial_state(self) -> Array:
        plant, observer = self._plant, self._observer
        needed = [observer.start, plant.estimate, observer.recursion and observer.recursion.start] if observer else []
        values = require_values(plant, needed or plant.initial)
        start = first_state(plant, observer, values)
        if observer is None or observer.recursion is None:
            return start
        return np.append(start, matrix_at(observer.recursion.start, values)[np.triu_indices(start.size)])
