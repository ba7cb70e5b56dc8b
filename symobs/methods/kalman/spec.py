from __future__ import annotations

from typing import TYPE_CHECKING

from symobs.core.method import Method, Option
from symobs.core.options import DISCRETISE, LINEARISE
from symobs.methods.serial.spec import FEEDBACK, START_UP

if TYPE_CHECKING:
    from symobs.core.check import Findings

STEADY_STATE = Option("steady_state", "switch", "a constant gain", opposite=("--time-varying", "a gain that varies"))


def applies(found: Findings) -> bool:
    linear = found.linear
    return (
        linear is not None
        and (found.system.sampling is None or linear.is_detectable_when_sampled)
        and linear.has_filter
    )


METHOD = Method(
    "kalman",
    "the gain with the least covariance of the error, from a linear model's Q and R",
    applies,
    options=(LINEARISE, DISCRETISE, STEADY_STATE, FEEDBACK, START_UP),
    needs=("linear model",),
    rank=50,
    suits=lambda task: {"Q", "R"} <= task.system.noise.keys() and not task.has_poles,
    place=90,
    is_filter=True,
    places_poles=False,
    for_comparison={"steady_state": True},
)
