from __future__ import annotations

from typing import TYPE_CHECKING

from symobs.core.method import Method
from symobs.core.options import MAX_FILTERS, ORDERS

if TYPE_CHECKING:
    from symobs.core.check import Findings
    from symobs.core.request import Task


def applies(found: Findings) -> bool:
    from symobs.methods.normal_form.obstacles import design_obstacle

    return found.extension.form is not None and design_obstacle(found.system, found.extension.form) is None


def suits(task: Task) -> bool:
    from symobs.methods.normal_form.choice import has_poles_for_filters, lacks_plain_form

    # Past outputs always give a form, but one that passes the noise straight on. So it must be asked for.
    if task.system.is_discrete:
        return "orders" in task.options
    return "orders" in task.options or (
        lacks_plain_form(task) and (len(task.system.h) > 1 or has_poles_for_filters(task))
    )


METHOD = Method(
    "extension",
    "an exactly linear error, after filters on the outputs",
    applies,
    options=(ORDERS, MAX_FILTERS),
    needs=("normal forms", "outputs at every step"),
    rank=30,
    suits=suits,
    place=20,
)
