"""What an observer shows. JSON, the terminal and the notebook are all written from these."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from symobs.analysis.derivation import Equation, Text, about, named
from symobs.analysis.linear.model import values_of
from symobs.analysis.normal_form.decision import NormalForm
from symobs.model.system import System


class Evaluated(NamedTuple):
    """A matrix with its `values` in floats, which are None where a parameter has no value.

    In JSON it fills two keys, KEY and KEY_values. A reader sees whichever of the two is legible, or both.
    """

    exact: sp.MatrixBase | None
    values: Any


@dataclass(frozen=True)
class Fact:
    """One value. With a `key` it goes into JSON, and with a `label`, which is LaTeX, a reader sees it.

    The value may be an expression, a matrix, an array, an `Evaluated`, a plain value, or a mapping or a tuple of those.
    """

    key: str | None
    value: Any
    label: str | None = None

    def as_equation(self) -> Equation:
        """A labelled value is a number, an expression or a matrix."""
        if isinstance(self.value, np.ndarray):
            return about(str(self.label), np.atleast_2d(self.value.T).T)
        return named(str(self.label), sp.sympify(self.value, strict=not isinstance(self.value, sp.MatrixBase)))


# Sentences and equations are for the reader alone. A normal form gets a section of its own in the terminal.
Shown = Fact | Text | Equation | NormalForm


def evaluated(matrix: sp.MatrixBase, system: System) -> Evaluated:
    return Evaluated(matrix, values_of(matrix, system))


def keyed(**values: Any) -> Iterator[Fact]:
    """Facts for JSON alone."""
    return (Fact(key, value) for key, value in values.items())
