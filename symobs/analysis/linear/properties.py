"""The properties of a linear model that decide which observers it has, for the parameters' given values."""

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
from symobs.analysis.linear.sampling import group_places
from symobs.analysis.riccati.equation import RiccatiEquation, obstacle
from symobs.errors import InputError
from symobs.model.system import System, with_values_substituted
from symobs.model.validation import resolved_values, symbols_in
from symobs.threads import cached_property


def linear_properties(system: System) -> LinearProperties | None:
    """None for a model that is not linear, or has no outputs."""
    if not system.outputs or linear_model(system) is None:
        return None
    try:
        model = linear_model(with_values_substituted(system) if system.values else system)
    except InputError:
        return None
    return None if model is None else LinearProperties(model)


class LinearProperties:
    """Each is worked out when it is first read. `model` has the values filled in."""

    def __init__(self, model: LinearModel) -> None:
        self.model, self._system = model, model.system
        self.has_symbols = bool(symbols_in([model.A, model.C]))

    def _hidden_modes(self, c: sp.MatrixBase) -> tuple[sp.Expr, bool]:
        """The polynomial of the modes that these outputs do not see, and whether all of them may decay."""
        a, exact = in_one_field(Domain.of(self._system), self.model.A, c)
        variable = pole_variable(self._system)
        hidden = polynomials.expression(a.field, Split(a, exact).hidden_polynomial, variable)
        return hidden, stability(hidden, variable, a.field.domain, self._system.is_discrete)[0] is None

    @cached_property
    def _hidden(self) -> tuple[sp.Expr | None, bool]:
        is_plain = self.model.is_constant and self._system.sampling is None
        return self._hidden_modes(self.model.C) if is_plain else (None, False)

    @property
    def is_detectable(self) -> bool:
        """For constant matrices and outputs that are known at all times. It is False for any other model."""
        return self._hidden[1]

    @property
    def is_observable(self) -> bool:
        """For the same models as `is_detectable`."""
        return self._hidden[0] == 1

    @property
    def has_unmeasured_states(self) -> bool:
        (c,) = in_one_field(Domain.of(self._system), self.model.C)
        return len(c.independent_rows()) < c.width

    @cached_property
    def is_detectable_when_sampled(self) -> bool:
        """Whether the model has sampled outputs, and their readings see each mode that does not decay."""
        model, system, values = self.model, self._system, resolved_values(self._system)
        if system.sampling is None or not model.is_constant or self.has_symbols:
            return False
        groups = [model.C.extract(group, list(range(model.A.rows))) for group in group_places(system)]
        frame = value_at(system.sampling.frame, values)
        shares = [value_at(time, values) / frame for time in system.sampling.times]
        if not all(map(math.isfinite, shares)) or not self._hidden_modes(sp.Matrix.vstack(*groups))[1]:
            return False
        return not Aliasing(model.A, groups, shares, Domain.of(system), values).lost_modes(frame)

    @property
    def has_filter(self) -> bool:
        """Whether the model's Q and R give a Kalman filter, with a steady gain or with one that varies."""
        model, system = self.model, self._system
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
