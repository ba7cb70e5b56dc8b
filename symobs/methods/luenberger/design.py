"""Choosing between the identity observer and the general one, by what the user gives."""

from __future__ import annotations

from symobs.core.request import Task
from symobs.methods.luenberger.general import general_observer
from symobs.methods.luenberger.identity import given_gain_observer, luenberger_observer
from symobs.synthesis.linear import LinearObserver, Setting


def design(task: Task) -> LinearObserver:
    setting, options = Setting.for_task(task), task.options
    if "error_matrix" in options:
        return general_observer(setting, options["error_matrix"], options.get("gain"))
    return given_gain_observer(setting, options["gain"]) if "gain" in options else luenberger_observer(setting)
