"""The observer of the normal form that the filters give."""

from __future__ import annotations

from symobs.core.observer import Observer
from symobs.core.request import Task
from symobs.methods.normal_form.choice import as_chosen
from symobs.methods.normal_form.design import by_filters


def design(task: Task) -> Observer:
    # Programs count on "auto" to give this observer where it has come to it, with its fields.
    return as_chosen(by_filters(task), task, is_always_taken=True)
