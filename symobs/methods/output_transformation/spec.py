from __future__ import annotations

from typing import TYPE_CHECKING

from symobs.core.method import Method
from symobs.core.options import MAX_FILTERS, ORDERS

if TYPE_CHECKING:
    from symobs.core.check import Findings
    from symobs.core.request import Task


def applies(found: Findings) -> bool:
    from symobs.methods.normal_form.obstacles import transformation_obstacle

    return transformation_obstacle(found.system, found.transformation) is None


def suits(task: Task) -> bool:
    """Its observer is no larger than the extension's, so it comes first unless the poles are those of the larger."""
    from symobs.methods.normal_form.choice import has_poles_for_filters, lacks_plain_form, suits_its_time

    is_open = "orders" not in task.options and suits_its_time(task) and lacks_plain_form(task)
    is_needless = task.check().normal_form._is_stopgap and task.check().output_transformation.psi == tuple(
        task.system.outputs
    )
    return is_open and not is_needless and not has_poles_for_filters(task)


METHOD = Method(
    "output-transformation",
    "an exactly linear error, after a change of the outputs",
    applies,
    options=(ORDERS, MAX_FILTERS),
    needs=("normal forms", "outputs at every step"),
    rank=20,
    suits=suits,
    place=30,
)
