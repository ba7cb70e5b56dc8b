"""Choosing a method, and designing the observer."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

from symobs.choice.ranking import best_observer, observer_by
from symobs.core import registry
from symobs.core.check import Check, check
from symobs.core.observer import Observer
from symobs.core.request import Request, Task
from symobs.limits import DEFAULT_TIME_LIMIT, Deadline, TimeLimit
from symobs.model.system import System
from symobs.work import Budget

# Of the time limit, the counted work that "auto" gives to the exact forms. The other methods get the rest.
_SHARE = 0.25


def design(
    system: System,
    method: str = "auto",
    poles: Sequence[Any] | str | None = None,
    *,
    time_limit: TimeLimit = DEFAULT_TIME_LIMIT,
    **options: Any,
) -> Observer:
    """Design an observer, or raise DesignError with the reason that there is none.

    `poles` are numbers, expressions in the parameters, or text such as "-1, -2+1j, -2-1j". They replace those of
    the model. A matrix among the options is a nested list, an array, a sympy matrix, or text such as "[1 0; 0 1]".

    "auto" takes the method with the strongest guarantee that applies, and lists the others that it tried in
    `passed_over`. These are the methods, with their options:
    """
    return Designer(Request.checked(system, method, poles, options), Deadline.of(time_limit)).observer()


design.__doc__ = (design.__doc__ or "") + "".join(
    f"\n    - {name}: {spec.summary} ({', '.join(option.name for option in spec.options)})"
    for name, spec in registry.methods().items()
)


class Designer:
    """Designs the observer for a request. It keeps the check, which the normal forms and a report both need."""

    def __init__(self, request: Request, deadline: Deadline) -> None:
        self._request, self._deadline = request, deadline
        self._check: Check | None = None

    def check(self) -> Check:
        if self._check is None:
            request, bounds, deadline = self._request, self._request.options, self._deadline
            has_fallback = request.method == "auto" and not bounds and math.isfinite(deadline.seconds)
            self._check = check(
                request.system,
                orders=bounds.get("orders"),
                max_filters=bounds.get("max_filters"),
                time_limit=Budget(_SHARE * deadline.seconds, deadline) if has_fallback else deadline,
            )
        return self._check

    def observer(self) -> Observer:
        task = Task(**vars(self._request), deadline=self._deadline, check=self.check)
        return best_observer(task) if task.method == "auto" else observer_by(registry.methods()[task.method], task)
