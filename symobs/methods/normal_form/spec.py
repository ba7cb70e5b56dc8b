from __future__ import annotations

from typing import TYPE_CHECKING, Any

from symobs.core.method import Method
from symobs.core.options import MAX_FILTERS, ORDERS
from symobs.errors import InputError

if TYPE_CHECKING:
    from symobs.core.check import Findings
    from symobs.model.system import System


def applies(found: Findings) -> bool:
    from symobs.methods.normal_form.obstacles import design_obstacle

    return design_obstacle(found.system, found.normal_form) is None


def without_filters(options: dict[str, Any], system: System) -> dict[str, Any]:
    if any(options.get("orders", ())):
        raise InputError("The method 'normal-form' has no filters. Use 'extension' with these orders.")
    return options | {"orders": (0,) * len(system.h)}


METHOD = Method(
    "normal-form",
    "an exactly linear error, in the coordinates of a normal form",
    applies,
    options=(ORDERS, MAX_FILTERS),
    needs=("normal forms", "continuous outputs"),
    rank=10,
    suits=lambda task: not any(task.options.get("orders", ())),
    place=10,
    completed=without_filters,
)
