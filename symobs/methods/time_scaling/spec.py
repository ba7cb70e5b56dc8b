from __future__ import annotations

from typing import TYPE_CHECKING

from symobs.core.method import Method

if TYPE_CHECKING:
    from symobs.core.check import Findings
    from symobs.core.forms import FormVerdict
    from symobs.core.request import Task


def applies(found: Findings) -> bool:
    from symobs.analysis.given_values import for_given_values
    from symobs.methods.normal_form.obstacles import design_obstacle

    form = for_given_values(found.time_scaling).form
    return form is not None and design_obstacle(found.system, form) is None


def form(found: Findings) -> FormVerdict:
    from symobs.core.forms import verdict_of

    return verdict_of(found.time_scaling)


def suits(task: Task) -> bool:
    """It is rare, so it is not named among the methods that were passed over."""
    from symobs.analysis.given_values import for_given_values
    from symobs.methods.normal_form.choice import lacks_plain_form

    if task.system.is_discrete or len(task.system.h) != 1 or not lacks_plain_form(task):
        return False
    return for_given_values(task.check()._scaled(task.deadline)).verdict == "yes"


METHOD = Method(
    "time-scaling",
    "an exactly linear error, in a time that a function of the output scales",
    applies,
    needs=("normal forms", "continuous outputs", "observability"),
    rank=35,
    suits=suits,
    place=35,
    form=form,
)
