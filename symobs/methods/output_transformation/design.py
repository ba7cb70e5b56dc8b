"""The observer of the normal form in the transformed outputs, from what `check` has found."""

from __future__ import annotations

import sympy as sp

from symobs.analysis.given_values import for_given_values
from symobs.core.check import Check
from symobs.core.observer import Observer, for_the_values_alone
from symobs.core.request import Task
from symobs.errors import DesignError, TimeLimitError
from symobs.methods.normal_form.choice import as_chosen
from symobs.methods.normal_form.design import by_filters
from symobs.methods.normal_form.observer import normal_form_observer
from symobs.methods.normal_form.obstacles import transformation_obstacle
from symobs.methods.output_transformation.quadrature import quadrature_observer


def design(task: Task) -> Observer:
    check = task.check()
    transformation, extension = for_given_values(check.output_transformation), for_given_values(check.dynamic_extension)
    if not task.is_automatic and transformation.verdict != "yes" and extension.verdict == "yes":
        return by_filters(task)  # ψ is the identity
    return as_chosen(_by_transformation(task, check), task, is_always_taken=False)


def _by_transformation(task: Task, check: Check) -> Observer:
    found, poles, method = for_given_values(check.output_transformation), task.system.poles, task.method
    if found.timed_out:
        raise TimeLimitError(found.reason)
    if (obstacle := transformation_obstacle(task.system, found)) is not None:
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
    return observer if found is check.output_transformation else for_the_values_alone(observer, task.system)
