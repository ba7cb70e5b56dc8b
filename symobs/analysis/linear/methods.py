"""Which of the methods for linear systems give an observer, for the parameters' given values."""

from __future__ import annotations

import math

import sympy as sp

from symobs.algebra import polynomials
from symobs.algebra.domain import Domain, value_at
from symobs.algebra.matrices import in_one_field
from symobs.analysis.linear.aliasing import Aliasing
from symobs.analysis.linear.chains import Split
from symobs.analysis.linear.model import LinearModel, linear_model
from symobs.analysis.linear.modes import pole_variable, stability
from symobs.analysis.linear.noise import noise_of
from symobs.analysis.linear.sampling import group_places, timing
from symobs.analysis.riccati.equation import RiccatiEquation, obstacle
from symobs.errors import InputError
from symobs.model.system import System, with_values_substituted
from symobs.model.validation import resolved_values, symbols_in


def linear_methods(system: System) -> tuple[str, ...]:
    if not system.outputs or linear_model(system) is None:
        return ()
    try:
        model = linear_model(with_values_substituted(system) if system.values else system)
    except InputError:
        return ()
    if model is None:
        return ()
    if system.sampling is not None:
        return _for_sampled_outputs(model)
    methods = []
    if model.is_constant:
        a, c = in_one_field(Domain.of(system), model.A, model.C)
        variable = pole_variable(system)
        hidden = polynomials.expression(a.field, Split(a, c).hidden_polynomial, variable)
        if stability(hidden, variable, a.field.domain, system.is_discrete)[0] is None:
            methods += ["luenberger", *["reduced"] * (len(c.independent_rows()) < a.height)]
            methods += ["eigenstructure"] * (c.height == 1 or not symbols_in([model.A, model.C]))
            inputs = model.input_matrices() if system.is_discrete and c.height == len(system.inputs) == 1 else None
            methods += ["adaptive"] * (inputs is not None and not any(inputs[1]) and hidden == 1)
    return (*methods, *["kalman"] * _has_filter(model))


def _for_sampled_outputs(model: LinearModel) -> tuple[str, ...]:
    system, values = model.system, resolved_values(model.system)
    if not model.is_constant or symbols_in([model.A, model.C]):
        return ()
    groups = [model.C.extract(group, list(range(model.A.rows))) for group in group_places(system)]
    a, c = in_one_field(Domain.of(system), model.A, sp.Matrix.vstack(*groups))
    variable, frame = pole_variable(system), value_at(timing(system).frame, values)
    hidden = polynomials.expression(a.field, Split(a, c).hidden_polynomial, variable)
    shares = [value_at(time, values) / frame for time in timing(system).times]
    if not all(map(math.isfinite, shares)) or stability(hidden, variable, a.field.domain, False)[0] is not None:
        return ()
    if Aliasing(model.A, groups, shares, a.field.domain, values).lost_modes(frame):
        return ()
    return ("serial", *["kalman"] * _has_filter(model))


def _has_filter(model: LinearModel) -> bool:
    system = model.system
    if not {"Q", "R"} <= system.noise.keys() or not symbols_in(system.noise).isdisjoint(system.states):
        return False
    try:
        noise = noise_of(system, needs_definite_r=True)
    except InputError:
        return False
    data: list[sp.MatrixBase] = [model.A, model.C, noise.on_states, noise.R, noise.cross]
    if noise.P0 is not None or not model.signals.isdisjoint(symbols_in(data)):
        return True
    equation = RiccatiEquation.of(Domain((*system.assumptions, *noise.conditions)), data, system.is_discrete)
    return obstacle(equation.at(resolved_values(system))) is None
