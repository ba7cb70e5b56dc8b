from __future__ import annotations

from typing import TYPE_CHECKING

from symobs.core.method import Method, Option
from symobs.core.options import DISCRETISE, LINEARISE

if TYPE_CHECKING:
    from symobs.core.check import Findings

OPTIONS = (
    Option("taps", "integer", "the first stage's taps, or 0 for Suzuki's observer", "M"),
    Option("filter", "matrix", "the first column of F", "LIST"),
    Option("forgetting", "number", "the forgetting factor (default: 1)", "L"),
    Option("covariance", "number", "the first covariance (default: 100)", "P"),
)


def applies(found: Findings) -> bool:
    system, linear = found.system, found.linear
    if linear is None or not system.is_discrete or not len(system.inputs) == len(system.h) == 1:
        return False
    inputs = linear.model.input_matrices() if linear.is_observable else None
    return inputs is not None and not any(inputs[1])


METHOD = Method(
    "adaptive",
    "the state and the parameters of a discrete linear model, by recursive least squares",
    applies,
    options=(LINEARISE, DISCRETISE, *OPTIONS),
    needs=("linear model",),
    place=70,
)
