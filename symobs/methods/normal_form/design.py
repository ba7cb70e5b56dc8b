"""The observer of the plain normal form, or of the one after a dynamic extension, from what `check` has found."""

from __future__ import annotations

from symobs.analysis.given_values import for_given_values
from symobs.core.observer import Observer, for_the_values_alone
from symobs.core.request import Task
from symobs.errors import DesignError, TimeLimitError
from symobs.methods.normal_form.choice import as_chosen
from symobs.methods.normal_form.discrete import discrete_observer
from symobs.methods.normal_form.observer import normal_form_observer
from symobs.methods.normal_form.obstacles import design_obstacle

_LONGEST_REASON = 140


def design(task: Task) -> Observer:
    plain = for_given_values(task.check().normal_form)
    if task.is_automatic and plain.verdict != "yes":
        failed = next((number for number, item in enumerate(plain.conditions, start=1) if item.verdict == "no"), None)
        is_long = failed is not None and len(plain.reason) > _LONGEST_REASON
        raise DesignError(f"There is none: its condition {failed} fails." if is_long else plain.reason, task.check())
    # Programs count on "auto" to give this observer wherever it exists for all of the continuous outputs.
    return as_chosen(by_filters(task), task, is_always_taken=all(plain.chains) and not task.system.is_discrete)


def by_filters(task: Task) -> Observer:
    """The normal-form observer with the filters of the check's extension, of which there may be none."""
    system, asked, check = task.system, task.options.get("orders"), task.check()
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
    plant, evidence = extension.system, check.without_transformation
    if plant.is_discrete:
        observer = discrete_observer(task.method, plant, form, system.poles, evidence, plant.outputs)
    else:
        observer = normal_form_observer(task.method, plant, form, orders, system.poles, evidence)
    return observer if extension is check.dynamic_extension else for_the_values_alone(observer, system)
