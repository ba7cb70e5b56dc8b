"""Choosing a method, and designing the observer."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, Unpack

import sympy as sp

from symobs.analysis.derivation import say
from symobs.analysis.given_values import for_given_values
from symobs.analysis.linear.model import linear_model
from symobs.analysis.linear.noise import required_noise
from symobs.analysis.linear.sampling import timing
from symobs.choice import exact, tuned
from symobs.choice.ranking import Ranking
from symobs.core.check import Check, check
from symobs.core.observer import Observer
from symobs.core.request import Options, Request
from symobs.errors import InputError
from symobs.limits import DEFAULT_TIME_LIMIT, Deadline, TimeLimit, one_thread
from symobs.methods.adaptive.design import adaptive_observer
from symobs.methods.eigenstructure.design import eigenstructure_observer
from symobs.methods.kalman.design import kalman_filter
from symobs.methods.luenberger.design import given_gain_observer, luenberger_observer
from symobs.methods.reduced.design import general_observer, reduced_observer
from symobs.methods.serial.design import serial_observer
from symobs.model.system import System
from symobs.model.validation import symbols_in
from symobs.synthesis.linear import Setting

# Of the time limit, what "auto" gives to the exact forms, so that the other methods can still be tried.
_SHARE = 0.6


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
    | "output-transformation" | `orders` or `max_filters` |
    | "high-gain" | `theta`, which multiplies the poles |
    | "ekf" | `unknown`, the parameters to estimate, as in "k = 2, c"; their `drift`; `discretise`, to sample y |
    | "luenberger" | `gain`, your own L; `error_matrix`, the F of T A − F T = L C |
    | "reduced" | |
    | "kalman" | `steady_state`: True for a constant gain, False for one that varies from P0 |
    | "eigenstructure" | `vectors`: "optimal", "singular", "measure" or a matrix; `gain_weight`, `weights`, `route` |
    | "serial" | `feedback`: "continuous", "discrete" or "none"; `start_up`; `gain`, your own h_1 … h_r; `gain_weight` |
    | "adaptive" | `taps`, with 0 for Suzuki's observer; `filter`, `forgetting`, `covariance` |

    The linear methods also take `linearise=True`, and a sample time as `discretise`. "auto" takes the method with the
    strongest guarantee that applies, and lists the others that it tried in `passed_over`.
    """
    return Designer(Request.checked(system, method, poles, options), Deadline.of(time_limit)).observer()


class Designer:
    """A report shows the check beside the observer, and the normal forms need it too, so it is kept."""

    def __init__(self, request: Request, deadline: Deadline) -> None:
        self._request, self._deadline = request, deadline
        self._check: Check | None = None

    def check(self) -> Check:
        if self._check is None:
            request, bounds, deadline = self._request, self._request.options, self._deadline
            has_fallback = request.method == "auto" and not bounds and math.isfinite(deadline.remaining)
            self._check = check(
                request.system,
                orders=bounds.get("orders"),
                max_filters=bounds.get("max_filters"),
                time_limit=Deadline(max(1e-3, _SHARE * deadline.remaining)) if has_fallback else deadline,
            )
        return self._check

    def observer(self) -> Observer:
        request, method = self._request, self._request.method
        is_sampled = method == "kalman" and request.system.sampling is not None
        if is_sampled and request.options.get("steady_state") is False:
            return self._sampled_filter()
        if method in _LINEAR:
            return self._linear(method)
        if method == "high-gain":
            return tuned.high_gain(request, self._deadline)[0]
        if method == "ekf":
            return tuned.ekf(request, self._deadline)
        if method == "auto":
            return self._best()
        has_psi = method == "output-transformation" and not self._has_filters_alone()
        return self._exact(exact.by_transformation if has_psi else exact.by_filters)

    def _has_filters_alone(self) -> bool:
        found = self.check()
        extension = for_given_values(found.dynamic_extension)
        return for_given_values(found.output_transformation).verdict != "yes" and extension.verdict == "yes"

    def _exact(self, build: Callable[[Request, Check], Observer]) -> Observer:
        found = self.check()
        return self._deadline.run("designing the observer", lambda: build(self._request, found))

    def _sampled_filter(self) -> Observer:
        """For a linear plant the continuous-discrete filter is the Kalman filter itself."""
        request = self._request
        if request.options.keys() & {"feedback", "start_up"}:
            raise InputError("The feedback and the start-up rule go with the periodic gains. Leave --time-varying out.")
        setting = Setting.of(request.system, request.options.get("linearise", False), request.options.get("discretise"))
        linear = setting.model.system
        required_noise(linear)
        linear = dataclasses.replace(linear, noise={"P0": sp.ImmutableMatrix.eye(len(linear.states)), **linear.noise})
        observer = tuned.ekf(dataclasses.replace(request, system=linear, options={}), self._deadline)
        guarantee = "The gain varies. At each reading, no other gives a smaller covariance of the error."
        guarantee = f"For the linearised model: {guarantee}" if setting.is_linearised else guarantee
        derivation = dataclasses.replace(
            observer.derivation, summary=(say(guarantee), *observer.derivation.summary[1:])
        )
        return dataclasses.replace(
            observer, method="kalman", plant=setting.plant, guarantee=guarantee, derivation=derivation
        )

    def _best(self) -> Observer:
        system, options = self._request.system, self._request.options
        known = {*system.states, *system.inputs, system.time, *system.values}
        is_robust = len(system.outputs) > 1 and symbols_in([system.f, system.h, system.poles]) <= known
        linear = "eigenstructure" if is_robust else "luenberger"
        linear = "kalman" if {"Q", "R"} <= system.noise.keys() and not self._request.has_poles else linear
        linear = "serial" if system.sampling is not None else linear
        model = self._deadline.run("reading the model", lambda: linear_model(system))
        if options.keys() == {"discretise"} and model is None and not self._request.has_poles:
            return tuned.ekf(self._request, self._deadline)
        if options.keys() & {"linearise", "discretise", "feedback", "start_up"}:
            return self._linear(linear)
        if "orders" in options:
            return self._exact(exact.by_filters)
        ranking = Ranking(self._request, self.check(), self._deadline)
        return ranking.best(None if model is None else (linear, lambda: self._linear(linear)))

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
