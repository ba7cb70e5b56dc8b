"""Choosing a method, and designing the observer."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any

from symobs.analysis.check import Check, check, design_obstacle
from symobs.analysis.extension import checked_orders
from symobs.analysis.given_values import for_given_values, given_values
from symobs.errors import DesignError, InputError, TimeLimitError
from symobs.limits import DEFAULT_TIME_LIMIT, Deadline, TimeLimit
from symobs.model.coercion import expressions
from symobs.model.names import listed, suggestion
from symobs.model.options import read_poles
from symobs.model.system import FrozenMapping, System, require_system
from symobs.model.writer import bindings_text
from symobs.observers.normal_form import normal_form_observer
from symobs.observers.observer import Observer
from symobs.observers.poles import paired, real_factors

METHODS = ("auto", "normal-form", "extension")


def design(
    system: System,
    method: str = "auto",
    poles: Sequence[Any] | str | None = None,
    *,
    orders: Sequence[int] | None = None,
    max_filters: int | None = None,
    time_limit: TimeLimit = DEFAULT_TIME_LIMIT,
) -> Observer:
    """Design an observer, or raise DesignError with the reason that there is none.

    "normal-form" needs a plain normal form, "extension" adds the filters `orders` or searches for the fewest,
    and "auto" takes the smaller observer. `poles` are numbers, expressions in the parameters, or text such as
    "-1, -2+1j, -2-1j". They replace those of the model.
    """
    request = Request.checked(system, method, poles, orders, max_filters)
    deadline = Deadline.of(time_limit)
    return request.observer(request.check(deadline), deadline)


@dataclasses.dataclass(frozen=True)
class Request:
    """What the user asks for. A report shows the check and the observer, so they are two steps."""

    system: System
    method: str
    orders: tuple[int, ...] | None
    max_filters: int | None

    @staticmethod
    def checked(
        system: System,
        method: str,
        poles: Sequence[Any] | str | None,
        orders: Sequence[int] | None,
        max_filters: int | None,
    ) -> Request:
        require_system(system)
        if method not in METHODS:
            hint = suggestion(str(method), METHODS)
            raise InputError(f"There is no method '{method}'.{hint} Choose {listed(METHODS, 'or')}.")
        orders = None if orders is None else checked_orders(orders, system)
        if method == "normal-form":
            if orders is not None and any(orders):
                raise InputError("The method 'normal-form' has no filters. Use 'extension' with these orders.")
            orders = (0,) * len(system.h)
        if poles is not None:
            given = read_poles(poles, system, "poles") if isinstance(poles, str) else poles
            known = {parameter.name: parameter for parameter in system.parameters}
            exact = expressions(given, "the poles", complex_allowed=True)
            exact = tuple(pole.xreplace({s: known.get(s.name, s) for s in pole.free_symbols}) for pole in exact)
            system = dataclasses.replace(system, poles=paired(exact))
        real_factors(system.poles)
        return Request(system, method, orders, max_filters)

    def check(self, deadline: Deadline) -> Check:
        return check(self.system, orders=self.orders, max_filters=self.max_filters, time_limit=deadline)

    def observer(self, check: Check, deadline: Deadline) -> Observer:
        extension = for_given_values(check.dynamic_extension)
        form, orders = extension.form, extension.orders
        if form is None or orders is None or form.verdict != "yes":
            reasons = [check.normal_form.reason] if self.orders is None or not any(self.orders) else []
            reasons += [] if any(extension.reason in reason for reason in reasons) else [extension.reason]
            if extension.timed_out:
                raise TimeLimitError(" ".join(reasons))
            raise DesignError(" ".join(reasons), check)
        if (obstacle := design_obstacle(self.system, form)) is not None:
            raise DesignError(obstacle, check)
        method = self.method if self.method != "auto" else "extension" if any(orders) else "normal-form"
        observer = deadline.run(
            "designing the observer",
            lambda: normal_form_observer(method, extension.system, form, orders, self.system.poles, check.derivation),
        )
        if extension is check.dynamic_extension:
            return observer
        fixed = given_values(self.system)
        notes = (*observer.notes, f"This observer holds for {bindings_text(fixed)} alone.")
        return dataclasses.replace(observer, fixed_values=FrozenMapping(fixed), notes=notes)
