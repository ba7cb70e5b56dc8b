from __future__ import annotations

from typing import TYPE_CHECKING

from symobs.core.method import Method, Option
from symobs.core.options import DISCRETISE, GAIN_WEIGHT, LINEARISE, ROUTE

if TYPE_CHECKING:
    from symobs.core.check import Findings
    from symobs.core.request import Task

VECTORS = Option(
    "vectors",
    "complex matrix",
    "optimal (default), singular, measure, or a matrix of left eigenvectors",
    "V",
    ("optimal", "singular", "measure"),
    in_compare="adds",
)
WEIGHTS = Option(
    "weights", "matrix", "with --vectors measure, α for each output and then β", "LIST", in_compare="measure"
)


def applies(found: Findings) -> bool:
    linear = found.linear
    return linear is not None and linear.is_detectable and (len(found.system.h) == 1 or not linear.has_symbols)


def suits(task: Task) -> bool:
    """There is a choice with several outputs, and it is made in numbers."""
    from symobs.model.validation import symbols_in

    system = task.system
    known = {*system.states, *system.inputs, system.time, *system.values}
    return len(system.outputs) > 1 and symbols_in([system.f, system.h, system.poles]) <= known


METHOD = Method(
    "eigenstructure",
    "the gain that places the poles with the most robust eigenvectors",
    applies,
    options=(LINEARISE, DISCRETISE, VECTORS, WEIGHTS, GAIN_WEIGHT, ROUTE),
    needs=("linear model",),
    rank=60,
    suits=suits,
    place=60,
)
