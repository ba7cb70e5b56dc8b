"""What the user asks of a design: the method and its options, checked before any work starts."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import sympy as sp

from symobs.analysis.extension import checked_orders
from symobs.analysis.linear.poles import poles_replaced, real_and_paired
from symobs.core import registry
from symobs.core.check import Check
from symobs.core.method import Option
from symobs.errors import InputError
from symobs.limits import Deadline
from symobs.model.names import listed, suggestion
from symobs.model.options import read_argument, with_symbols_of
from symobs.model.system import System, require_system
from symobs.model.validation import NOISE_MATRICES


@dataclass(frozen=True)
class Request:
    """`options` holds those that were given. `has_poles` says that the poles in `system` are the caller's."""

    system: System
    method: str
    options: Mapping[str, Any]
    has_poles: bool

    @staticmethod
    def checked(system: System, method: str, poles: Sequence[Any] | str | None, options: Mapping[str, Any]) -> Request:
        system, names = require_system(system), ["auto", *registry.methods()]
        if not isinstance(method, str) or method not in names:
            hint = suggestion(method, names) if isinstance(method, str) else " Give poles as poles=[…]."
            raise InputError(f"There is no method '{method}'.{hint} Choose {listed(names, 'or')}.")
        given = {name: value for name, value in options.items() if _is_given(name, value)}
        method = _method_for(method, list(given), system.sampling is not None)
        for name, value in given.items():
            given[name] = checked_value(registry.options()[name], value, system)
            system = with_symbols_of(system, given[name]) if isinstance(given[name], sp.MatrixBase) else system
        spec = registry.methods().get(method)
        is_filter = spec is not None and spec.is_filter
        if poles is not None:
            if is_filter or any(registry.options()[name].fixes_poles for name in given):
                source = "Q and R" if is_filter else "the matrices given"
                raise InputError(f"The poles of this observer follow from {source}. Leave the poles out.")
            system = poles_replaced(system, poles)
        if not is_filter:
            real_and_paired(system.poles)
        return Request(system, method, spec.completed(given, system) if spec else given, poles is not None)


@dataclass(frozen=True)
class Task(Request):
    """What a method's design gets. `check()` runs the check of the system once, and keeps it.

    Where it `is_automatic`, "auto" is trying this method among others. A DesignError then passes it over. It
    `is_second_try` at the method's second rank.
    """

    deadline: Deadline
    check: Callable[[], Check]
    is_automatic: bool = False
    is_second_try: bool = False


def _is_given(name: str, value: Any) -> bool:
    option = registry.options().get(name)
    is_on_or_absent = option is not None and option.kind == "switch" and option.opposite is None
    return bool(value) if is_on_or_absent else value is not None


def _method_for(method: str, options: Sequence[str], is_sampled: bool) -> str:
    """Check that the options go together. Where one method alone takes them all, they choose that method."""
    methods = registry.methods()
    fitting = list(methods.values()) if method == "auto" else [methods[method]]
    for place, option in enumerate(options):
        if option not in registry.options():
            hint = suggestion(option, registry.options())
            if option in NOISE_MATRICES:
                hint = f" The noise is part of the model: pass symobs.with_noise(system, {option}=…)."
            raise InputError(f"There is no option '{option}'.{hint}")
        fitting = [spec for spec in fitting if spec.takes(option)]
        if not fitting:
            owners = listed((f"'{name}'" for name, spec in methods.items() if spec.takes(option)), "or")
            clash = f"the method '{method}'" if method != "auto" else listed(f"'{name}'" for name in options[:place])
            raise InputError(f"The option '{option}' belongs to the method {owners}, and does not go with {clash}.")
    if options:
        fitting = [spec for spec in fitting if ("sampled outputs" in spec.needs) == is_sampled] or fitting
    return fitting[0].name if len(fitting) == 1 else method


def checked_value(option: Option, value: Any, system: System) -> Any:
    if option.kind == "orders":
        return checked_orders(value, system)
    if option.kind in ("integer", "number"):
        kind, word = (numbers.Integral, "whole number") if option.kind == "integer" else (numbers.Real, "number")
        if not (isinstance(value, kind) and 0 <= float(value) < math.inf):
            raise InputError(f"The option '{option.name}' takes a {word} from 0 on, not {value!r}.")
    elif option.kind == "choice" or (option.choices and isinstance(value, str) and value.isidentifier()):
        require_choice(option, value)
    elif option.kind in ("matrix", "complex matrix"):
        role = option.role or f"the {option.name.replace('_', ' ')}"
        return read_argument(value, system, role, complex_allowed=option.kind == "complex matrix")
    return value


def require_choice(option: Option, value: Any) -> None:
    if not isinstance(value, str) or value not in option.choices:
        hint = suggestion(str(value), option.choices)
        remedy = f"Choose {listed(option.choices, 'or')}{'' if option.kind == 'choice' else ', or give a matrix'}."
        raise InputError(f"The choices have no {option.name} '{value}'.{hint} {remedy}")
