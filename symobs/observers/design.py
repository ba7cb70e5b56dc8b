"""Choosing a method, and designing the observer."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, Unpack

from symobs.analysis.check import Check, check, design_obstacle
from symobs.analysis.given_values import for_given_values, given_values
from symobs.analysis.linear.model import linear_model
from symobs.analysis.linear.sampling import timing
from symobs.errors import DesignError, TimeLimitError
from symobs.limits import DEFAULT_TIME_LIMIT, Deadline, TimeLimit, one_thread
from symobs.model.names import listed
from symobs.model.system import FrozenMapping, System
from symobs.model.validation import symbols_in
from symobs.model.writer import bindings_text
from symobs.observers.adaptive import adaptive_observer
from symobs.observers.eigenstructure.observer import eigenstructure_observer
from symobs.observers.kalman import kalman_filter
from symobs.observers.linear import Setting
from symobs.observers.luenberger import given_gain_observer, luenberger_observer
from symobs.observers.normal_form import normal_form_observer
from symobs.observers.observer import Observer
from symobs.observers.reduced import general_observer, reduced_observer
from symobs.observers.request import Options, Request
from symobs.observers.serial.observer import serial_observer


def design(
    system: System,
    method: str = "auto",
    poles: Sequence[Any] | str | None = None,
    *,
    time_limit: TimeLimit = DEFAULT_TIME_LIMIT,
    **options: Unpack[Options],
) -> Observer:
    """Design an observer, or raise DesignError with the reason that there is none.

    `poles` are numbers, expressions in the parameters, or text such as "-1, -2+1j, -2-1j". They replace those of
    the model. A matrix among the options is a nested list, an array, a sympy matrix, or text such as "[1 0; 0 1]".

    | method | options |
    | --- | --- |
    | "normal-form" | |
    | "extension" | `orders`, the filters on each output, or `max_filters` for the search |
    | "luenberger" | `gain`, your own L; `error_matrix`, the F of T A − F T = L C |
    | "reduced" | |
    | "kalman" | `steady_state`: True for a constant gain, False for one that varies from P0 |
    | "eigenstructure" | `vectors`: "optimal", "singular", "measure" or a matrix; `gain_weight`, `weights`, `route` |
    | "serial" | `feedback`: "continuous", "discrete" or "none"; `start_up`; `gain`, your own h_1 … h_r; `gain_weight` |
    | "adaptive" | `taps`, with 0 for Suzuki's observer; `filter`, `forgetting`, `covariance` |

    The linear methods also take `linearise=True`, and a sample time as `discretise`. "auto" takes the best method.
    """
    return Designer(Request.checked(system, method, poles, options), Deadline.of(time_limit)).observer()


class Designer:
    """A report shows the check beside the observer, and the normal forms need it too, so it is kept."""

    def __init__(self, request: Request, deadline: Deadline) -> None:
        self._request, self._deadline = request, deadline
        self._check: Check | None = None

    def check(self) -> Check:
        if self._check is None:
            request, bounds = self._request, self._request.options
            self._check = check(
                request.system,
                orders=bounds.get("orders"),
                max_filters=bounds.get("max_filters"),
                time_limit=self._deadline,
            )
        return self._check

    def observer(self) -> Observer:
        request = self._request
        if request.method in _LINEAR:
            return self._linear(request.method)
        if request.method != "auto":
            return self._from_normal_form()
        return self._best()

    def _best(self) -> Observer:
        system, options = self._request.system, self._request.options
        known = {*system.states, *system.inputs, system.time, *system.values}
        is_robust = len(system.outputs) > 1 and symbols_in([system.f, system.h, system.poles]) <= known
        linear = "eigenstructure" if is_robust else "luenberger"
        linear = "kalman" if {"Q", "R"} <= system.noise.keys() and not self._request.has_poles else linear
        linear = "serial" if system.sampling is not None else linear
        if options.keys() & {"linearise", "discretise", "feedback", "start_up"}:
            return self._linear(linear)
        is_linear = self._deadline.run("reading the model", lambda: linear_model(system)) is not None
        try:
            observer = self._from_normal_form()
        except DesignError as first:
            if not is_linear or options:
                raise
            try:
                return self._linear(linear)
            except DesignError as second:
                raise DesignError(
                    str(second) if system.is_discrete or system.sampling else f"{first} {second}", first.evidence
                ) from None
        if others := [f"'{method}'" for method in self.check().methods if method in _LINEAR]:
            note = f"The system is linear, so it can also have the method {listed(others, 'or')}."
            return dataclasses.replace(observer, notes=(*observer.notes, note))
        return observer

    def _linear(self, method: str) -> Observer:
        def designed() -> Observer:
            request, options = self._request, self._request.options
            setting = Setting.of(request.system, options.get("linearise", False), options.get("discretise"))
            if request.has_poles and "discretise" in options:
                setting = dataclasses.replace(
                    setting, plant=dataclasses.replace(setting.plant, poles=request.system.poles)
                )
            return _LINEAR[method](setting, options)

        with one_thread():
            return self._deadline.run("designing the observer", designed)

    def _from_normal_form(self) -> Observer:
        check, system, asked = self.check(), self._request.system, self._request.options.get("orders")
        extension = for_given_values(check.dynamic_extension)
        form, orders = extension.form, extension.orders
        if form is None or orders is None or form.verdict != "yes":
            reasons = [check.normal_form.reason] if asked is None or not any(asked) else []
            reasons += [] if any(extension.reason in reason for reason in reasons) else [extension.reason]
            if extension.timed_out:
                raise TimeLimitError(" ".join(reasons))
            raise DesignError(" ".join(reasons), check)
        if (obstacle := design_obstacle(system, form)) is not None:
            raise DesignError(obstacle, check)
        method = self._request.method
        method = method if method != "auto" else "extension" if any(orders) else "normal-form"
        observer = self._deadline.run(
            "designing the observer",
            lambda: normal_form_observer(method, extension.system, form, orders, system.poles, check.derivation),
        )
        if extension is check.dynamic_extension:
            return observer
        fixed = given_values(system)
        notes = (*observer.notes, f"This observer holds for {bindings_text(fixed)} alone.")
        return dataclasses.replace(observer, fixed_values=FrozenMapping(fixed), notes=notes)


def _luenberger(setting: Setting, options: Options) -> Observer:
    if "error_matrix" in options:
        return general_observer(setting, options["error_matrix"], options.get("gain"))
    return given_gain_observer(setting, options["gain"]) if "gain" in options else luenberger_observer(setting)


def _kalman(setting: Setting, options: Options) -> Observer:
    if setting.plant.sampling is not None:
        return serial_observer(setting, options, "kalman")
    if options.keys() & {"feedback", "start_up"}:
        timing(setting.plant)
    return kalman_filter(setting, options.get("steady_state"))


_LINEAR: dict[str, Callable[[Setting, Options], Observer]] = {
    "luenberger": _luenberger,
    "reduced": lambda setting, _: reduced_observer(setting),
    "kalman": _kalman,
    "eigenstructure": eigenstructure_observer,
    "serial": serial_observer,
    "adaptive": adaptive_observer,
}
