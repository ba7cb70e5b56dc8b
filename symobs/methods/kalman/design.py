"""Choosing the filter's form: steady or varying, and for outputs that are sampled or known at all times."""

from __future__ import annotations

import contextlib

from symobs.analysis.linear.sampling import timing
from symobs.core.observer import Observer
from symobs.core.request import Task
from symobs.errors import DesignError, InputError
from symobs.methods.kalman.filter import kalman_filter
from symobs.methods.kalman.sampled import sampled_filter
from symobs.methods.serial.design import require_detectable_readings, serial_observer
from symobs.synthesis.linear import Setting


def design(task: Task) -> Observer:
    setting, is_steady = Setting.for_task(task), task.options.get("steady_state")
    has_loop_options = bool(task.options.keys() & {"feedback", "start_up"})
    if setting.plant.sampling is None:
        if has_loop_options:
            timing(setting.plant)  # it says that they need a 'sample' line
        return kalman_filter(setting, is_steady)
    if task.is_automatic and is_steady is None and not has_loop_options and not setting.plant.cost:
        with contextlib.suppress(DesignError):
            if "P0" not in setting.plant.noise:
                return serial_observer(setting, task, is_kalman=True)
        require_detectable_readings(setting)
        return sampled_filter(setting, task.deadline)
    if is_steady is not False:
        return serial_observer(setting, task, is_kalman=True)
    if has_loop_options:
        raise InputError("The feedback and the start-up rule go with the periodic gains. Leave --time-varying out.")
    return sampled_filter(setting, task.deadline)
