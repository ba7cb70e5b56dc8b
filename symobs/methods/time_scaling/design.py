"""ẑ′ = s(y) (A ẑ + γ + K (y − C ẑ)), whose error is linear in the time τ = ∫ s(y) dt."""

from __future__ import annotations

from symobs.analysis.given_values import for_given_values
from symobs.core.observer import Observer, for_the_values_alone
from symobs.core.request import Task
from symobs.errors import DesignError, TimeLimitError
from symobs.methods.normal_form.choice import as_chosen
from symobs.methods.normal_form.observer import normal_form_observer
from symobs.methods.normal_form.obstacles import design_obstacle


def design(task: Task) -> Observer:
    generic = task.check()._scaled(task.deadline)
    found = for_given_values(generic)
    if found.timed_out:
        raise TimeLimitError(found.reason)
    if found.form is None or found.scale is None:
        raise DesignError(found.reason, generic)
    if (obstacle := design_obstacle(task.system, found.form)) is not None:
        raise DesignError(obstacle, generic)
    orders = (0,) * len(task.system.h)
    observer: Observer = normal_form_observer(
        task.method, found.system, found.form, orders, task.system.poles, generic.derivation, scale=found.scale
    )
    observer = observer if found is generic else for_the_values_alone(observer, task.system)
    return as_chosen(observer, task, is_always_taken=False)
