"""The observers with an exactly linear error, from what `check` has found."""

from __future__ import annotations

import dataclasses

import sympy as sp

from symobs.analysis.given_values import for_given_values, given_values
from symobs.core.check import Check, design_obstacle, transformation_obstacle
from symobs.core.observer import Observer
from symobs.core.request import Request
from symobs.errors import DesignError, TimeLimitError
from symobs.methods.normal_form.observer import normal_form_observer
from symobs.methods.output_transformation.quadrature import quadrature_observer
from symobs.model.system import FrozenMapping
from symobs.model.writer import bindings_text


def by_filters(request: Request, check: Check) -> Observer:
    """The plain form, or the one after a dynamic extension."""
    system, asked = request.system, request.options.get("orders")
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
    method = request.method if request.method != "auto" else "extension" if any(orders) else "normal-form"
    observer = normal_form_observer(method, extension.system, form, orders, system.poles, check.without_transformation)
    return observer if extension is check.dynamic_extension else for_the_values_alone(observer, request)


def by_transformation(request: Request, check: Check) -> Observer:
    found, poles, method = for_given_values(check.output_transformation), request.system.poles, "output-transformation"
    if found.timed_out:
        raise TimeLimitError(found.reason)
    if (obstacle := transformation_obstacle(request.system, found)) is not None:
        raise DesignError(obstacle, check)
    observer: Observer
    if found.quadrature is not None:
        assert found.kappa is not None
        observer = quadrature_observer(found.system, found.quadrature, found.kappa, poles, check.derivation)
    else:
        assert found.form is not None and found.orders is not None and found.psi is not None
        is_plain = found.psi == tuple(found.system.outputs)
        signals: tuple[list[sp.Expr], list[sp.Expr]] | None = (
            None if is_plain else (list(found.filters.values()), list(found.psi))
        )
        observer = normal_form_observer(
            method, found.system, found.form, found.orders, poles, check.derivation, signals
        )
    return observer if found is check.output_transformation else for_the_values_alone(observer, request)


def for_the_values_alone(observer: Observer, request: Request) -> Observer:
    fixed = given_values(request.system)
    notes = (*observer.notes, f"This observer holds for {bindings_text(fixed)} alone.")
    return dataclasses.replace(observer, fixed_values=FrozenMapping(fixed), notes=notes)
