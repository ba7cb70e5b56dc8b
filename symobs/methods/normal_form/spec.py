from __future__ import annotations

from typing import TYPE_CHECKING, Any

from symobs.core.method import Method
from symobs.core.options import MAX_FILTERS, ORDERS
from symobs.errors import InputError

if TYPE_CHECKING:
    from symobs.core.check import Findings
    from symobs.core.request import Task
    from symobs.model.system import System


def applies(found: Findings) -> bool:
    from symobs.methods.normal_form.obstacles import design_obstacle

    return design_obstacle(found.system, found.normal_form) is None


def suits(task: Task) -> bool:
    from symobs.methods.normal_form.choice import is_bettered, suits_its_time

    return not any(task.options.get("orders", ())) and suits_its_time(task) and not is_bettered(task)


def without_filters(options: dict[str, Any], system: System) -> dict[str, Any]:
    if any(options.get("orders", ())):
        raise InputError("The method 'normal-form' has no filters. Use 'extension' with these orders.")
    return options | {"orders": (0,) * len(system.h)}


METHOD = Method(
    "normal-form",
    "an exactly linear error, in the coordinates of a normal form",
    applies,
    options=(ORDERS, MAX_FILTERS),
    needs=("normal forms", "outputs at every step"),
    rank=10,
    suits=suits,
    place=10,
    completed=without_filters,
)
