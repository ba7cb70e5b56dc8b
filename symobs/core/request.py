"""What the user asks of a design: the method and its options, checked before any work starts."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any, TypedDict, cast

from symobs.analysis.extension import checked_orders
from symobs.errors import InputError
from symobs.model.coercion import expressions
from symobs.model.names import listed, suggestion
from symobs.model.options import read_argument, read_poles, with_symbols_of
from symobs.model.system import System, all_symbols, require_system
from symobs.model.validation import NOISE_MATRICES
from symobs.synthesis.eigenvectors.subspaces import require_route
from symobs.synthesis.poles import paired, real_and_paired


class Options(TypedDict, total=False):
    orders: Sequence[int] | None
    max_filters: int | None
    linearise: bool
    discretise: Any
    steady_state: bool | None
    gain: Any
    error_matrix: Any
    vectors: Any
    weights: Any
    gain_weight: float
    route: str
    feedback: str | None
    start_up: bool | None
    taps: int | None
    filter: Any
    forgetting: float | None
    covariance: float | None
    theta: Any
    unknown: Any
    drift: float | None


_FILTERS, _LINEAR = ("orders", "max_filters"), ("linearise", "discretise")
# The options that each method takes.
METHODS = {
    "auto": tuple(Options.__annotations__),
    "normal-form": _FILTERS,
    "extension": _FILTERS,
    "output-transformation": _FILTERS,
    "high-gain": ("theta",),
    "ekf": ("discretise", "unknown", "drift"),
    "luenberger": (*_LINEAR, "gain", "error_matrix"),
    "reduced": _LINEAR,
    "kalman": (*_LINEAR, "steady_state", "feedback", "start_up"),
    "eigenstructure": (*_LINEAR, "vectors", "weights", "gain_weight", "route"),
    "serial": ("linearise", "gain", "gain_weight", "feedback", "start_up"),
    "adaptive": (*_LINEAR, "taps", "filter", "forgetting", "covariance"),
}
FROM_NOISE = ("kalman", "ekf")
FEEDBACKS = ("continuous", "discrete", "none")
VECTORS = ("optimal", "singular", "measure")
_MATRICES = {
    "gain": "the gain",
    "error_matrix": "the error matrix",
    "vectors": "the vectors",
    "weights": "the weights",
    "filter": "the filter",
    "theta": "θ",
}


@dataclasses.dataclass(frozen=True)
class Request:
    """`options` holds those that were given. `has_poles` says that the poles in `system` are the caller's."""

    system: System
    method: str
    options: Options
    has_poles: bool

    @staticmethod
    def checked(system: System, method: str, poles: Sequence[Any] | str | None, options: Mapping[str, Any]) -> Request:
        system = require_system(system)
        if not isinstance(method, str) or method not in METHODS:
            hint = suggestion(method, METHODS) if isinstance(method, str) else " Give poles as poles=[…]."
            raise InputError(f"There is no method '{method}'.{hint} Choose {listed(METHODS, 'or')}.")
        given = {name: value for name, value in options.items() if value is not None}
        given = {name: value for name, value in given.items() if name != "linearise" or value}
        method = _method_for(method, list(given), system.sampling is not None)
        if "orders" in given:
            given["orders"] = checked_orders(given["orders"], system)
        if method == "normal-form":
            if any(given.get("orders", ())):
                raise InputError("The method 'normal-form' has no filters. Use 'extension' with these orders.")
            given["orders"] = (0,) * len(system.h)
        if not (isinstance(weight := given.get("gain_weight", 0), int | float) and 0 <= weight < math.inf):
            raise InputError(f"The gain's weight is a number from 0 on, not {weight!r}.")
        if not (isinstance(drift := given.get("drift", 0), int | float) and 0 <= drift < math.inf):
            raise InputError(f"The drift is a number from 0 on, not {drift!r}.")
        if given.get("feedback", "none") not in FEEDBACKS:
            raise InputError(f"The feedback's cost is {listed(map(repr, FEEDBACKS), 'or')}, not {given['feedback']!r}.")
        require_route(given.get("route", "null"))
        for name in given.keys() & _MATRICES:
            if name == "vectors" and isinstance(given[name], str) and given[name].isidentifier():
                if given[name] in VECTORS:
                    continue
                hint = suggestion(given[name], VECTORS)
                raise InputError(
                    f"There are no vectors '{given[name]}'.{hint} Choose {listed(VECTORS, 'or')}, or give a matrix."
                )
            given[name] = read_argument(given[name], system, _MATRICES[name], complex_allowed=name == "vectors")
            system = with_symbols_of(system, given[name])
        if poles is not None:
            if method in FROM_NOISE or given.keys() & {"gain", "error_matrix"}:
                source = "Q and R" if method in FROM_NOISE else "the matrices given"
                raise InputError(f"The poles of this observer follow from {source}. Leave the poles out.")
            system = _with_poles(system, poles)
        if method not in FROM_NOISE:
            real_and_paired(system.poles)
        return Request(system, method, cast(Options, given), poles is not None)


def _method_for(method: str, options: Sequence[str], is_sampled: bool) -> str:
    """An option that one method alone takes chooses that method."""
    fitting = [name for name in METHODS if name != "auto"] if method == "auto" else [method]
    for place, option in enumerate(options):
        if option not in METHODS["auto"]:
            hint = suggestion(option, METHODS["auto"])
            if option in NOISE_MATRICES:
                hint = f" The noise is part of the model: pass symobs.with_noise(system, {option}=…)."
            raise InputError(f"There is no option '{option}'.{hint}")
        fitting = [name for name in fitting if option in METHODS[name]]
        if not fitting:
            owners = listed((f"'{name}'" for name in METHODS if name != "auto" and option in METHODS[name]), "or")
            clash = f"the method '{method}'" if method != "auto" else listed(f"'{name}'" for name in options[:place])
            raise InputError(f"The option '{option}' belongs to the method {owners}, and does not go with {clash}.")
    if len(fitting) > 1 and set(options) - set(_LINEAR):
        fitting = [name for name in fitting if (name == "serial") == is_sampled] or fitting
    return fitting[0] if len(fitting) == 1 else method


def _with_poles(system: System, poles: Sequence[Any] | str) -> System:
    given = read_poles(poles, system, "poles") if isinstance(poles, str) else poles
    known = {symbol.name: symbol for symbol in all_symbols(system)}
    exact = expressions(given, "the poles", complex_allowed=True)
    exact = tuple(pole.xreplace({s: known.get(s.name, s) for s in pole.free_symbols}) for pole in exact)
    return dataclasses.replace(with_symbols_of(system, exact), poles=paired(exact))
