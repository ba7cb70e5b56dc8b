"""Lie derivatives and brackets over a field of functions."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import sympy as sp

from symobs.algebra.field import Derivative, Field, Vector
from symobs.algebra.ring import Fraction
from symobs.threads import cached_property


class VectorField:
    """Σ components_i ∂/∂x_i. `drift` gives the rates of other symbols, such as t' = 1.

    The drift enters derivatives, but has no component in a bracket or a one-form.
    """

    def __init__(
        self,
        field: Field,
        coordinates: Sequence[sp.Symbol],
        components: Vector,
        drift: Mapping[sp.Symbol, Fraction] | None = None,
    ) -> None:
        self.field = field
        self.coordinates = coordinates
        self.components = components
        self.derivative = Derivative(field, dict(zip(coordinates, components, strict=True)) | dict(drift or {}))

    @cached_property
    def _jacobian_columns(self) -> list[Vector]:
        rows = [self.field.gradient(component, self.coordinates) for component in self.components]
        return [list(column) for column in zip(*rows, strict=True)]

    def form_derivative(self, form: Vector) -> Vector:
        """(L_f ω)_j = Σ_i f_i ∂ω_j/∂x_i + ω_i ∂f_i/∂x_j."""
        columns = zip(form, self._jacobian_columns, strict=True)
        return [self.derivative(entry) + self.field.ring.dot(form, column) for entry, column in columns]

    def bracket(self, other: VectorField) -> VectorField:
        """[f, g] = (∂g/∂x) f − (∂f/∂x) g."""
        pairs = zip(self.components, other.components, strict=True)
        return self.beside([self.derivative(theirs) - other.derivative(ours) for ours, theirs in pairs])

    def beside(self, components: Vector) -> VectorField:
        """Another field in the same coordinates, with no drift."""
        return VectorField(self.field, self.coordinates, components)

    def is_zero(self) -> bool:
        return self.field.all_zero(self.components)

    def matrix(self) -> sp.ImmutableMatrix:
        return sp.ImmutableMatrix(self.field.expressions(self.components))
