"""The observer of the normal form in the transformed outputs, from what `check` has found."""

from __future__ import annotations

import dataclasses
import functools

import sympy as sp

from symobs.analysis.given_values import for_given_values
from symobs.analysis.output_transformation.connection import FrameQuadrature
from symobs.analysis.output_transformation.result import OutputTransformation
from symobs.core.check import Check
from symobs.core.observer import Observer, for_the_values_alone, with_notes
from symobs.core.request import Task
from symobs.errors import DesignError, TimeLimitError
from symobs.methods.normal_form.choice import as_chosen
from symobs.methods.normal_form.design import by_filters
from symobs.methods.normal_form.discrete import discrete_observer
from symobs.methods.normal_form.observer import normal_form_observer
from symobs.methods.normal_form.obstacles import transformation_obstacle
from symobs.methods.output_transformation.frame_quadrature import frame_observer
from symobs.methods.output_transformation.quadrature import quadrature_observer
from symobs.model.names import listed
from symobs.model.system import System
from symobs.model.writer import text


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
    finish = functools.partial(_with_nearest_turns, found)
    if isinstance(found.quadrature, FrameQuadrature):
        observer = frame_observer(found.system, found.quadrature, poles, check.derivation, finish)
    elif found.quadrature is not None:
        assert found.kappa is not None
        observer = quadrature_observer(found.system, found.quadrature, found.kappa, poles, check.derivation, finish)
    elif found.system.is_discrete:
        assert found.form is not None and found.psi is not None
        observer = discrete_observer(method, found.system, found.form, poles, check.derivation, found.psi)
    else:
        assert found.form is not None and found.orders is not None and found.psi is not None
        is_plain = found.psi == tuple(found.system.outputs)
        signals: tuple[list[sp.Expr], list[sp.Expr]] | None = (
            None if is_plain else (list(found.filters.values()), list(found.psi))
        )
        observer = normal_form_observer(
            method, found.system, found.form, found.orders, poles, check.derivation, signals, finish
        )
    if found._angles:
        angles = listed(text(angle) for _, _, angle in found._angles)
        note = f"The turn of {angles} is the one nearest to the estimate, so its error is linear within half a turn."
        observer = with_notes(observer, note)
    return observer if found is check.output_transformation else for_the_values_alone(observer, task.system)


def _with_nearest_turns(found: OutputTransformation, dynamics: System) -> System:
    """Each atan2 of two sensors goes on through whole turns, by keeping within half a turn of its estimate."""
    estimates, nearest = dict(zip(found.system.states, dynamics.h, strict=True)), {}
    for sine, cosine, angle in found._angles:
        known = angle.xreplace(estimates)
        turned = sine * sp.cos(known) - cosine * sp.sin(known), cosine * sp.cos(known) + sine * sp.sin(known)
        nearest[sp.atan2(sine, cosine)] = known + sp.atan2(*turned)
    return dataclasses.replace(dynamics, f=[rate.xreplace(nearest) for rate in dynamics.f]) if nearest else dynamics
