"""How "auto" treats the observers with an exactly linear error."""

from __future__ import annotations

import dataclasses

from symobs.analysis.given_values import for_given_values
from symobs.analysis.linear.model import linear_model
from symobs.core import registry
from symobs.core.observer import Observer, with_notes
from symobs.core.request import Task
from symobs.model.names import listed
from symobs.synthesis.trial import started_nearer, trial_length, tried


def lacks_plain_form(task: Task) -> bool:
    """Whether a model that is not sampled has no normal form as it stands, or one that another form betters."""
    lacks_it = for_given_values(task.check().normal_form).verdict != "yes"
    return task.system.sampling is None and (lacks_it or is_bettered(task))


def is_bettered(task: Task) -> bool:
    """Whether the plain form leaves outputs out, and filters or a ψ give one that does not."""
    check = task.check()
    if not for_given_values(check.normal_form)._is_stopgap:
        return False
    has_psi = for_given_values(check.output_transformation).psi != tuple(task.system.outputs)
    return has_psi or bool(for_given_values(check.dynamic_extension).filters)


def suits_its_time(task: Task) -> bool:
    """In discrete time, a linear model is left to the linear methods, and one with Q and R to the filters."""
    system = task.system
    if not system.is_discrete:
        return True
    return linear_model(system) is None and (bool(system.poles) or not {"Q", "R"} <= system.noise.keys())


def has_poles_for_filters(task: Task) -> bool:
    """Whether there are as many poles as the observer with the extension's filters needs."""
    extension, system = for_given_values(task.check().dynamic_extension), task.system
    return extension.verdict == "yes" and len(system.poles) == len(system.states) + len(extension.filters)


def as_chosen(observer: Observer, task: Task, is_always_taken: bool) -> Observer:
    """For "auto", the observer after a trial. One that fails it is passed over, unless it `is_always_taken`."""
    if not task.is_automatic:
        return observer
    if linear_model(task.system) is not None:
        others = [
            f"'{name}'" for name in task.check().found_methods if "linear model" in registry.methods()[name].needs
        ]
        notes = [f"The system is linear, so it can also have the method {listed(others, 'or')}."] if others else []
        return dataclasses.replace(observer, notes=(*observer.notes, *notes))
    plant = observer.plant
    edges = [item for item in observer.region if item.has(*plant.states)]
    if not edges:
        return observer
    # The error is linear, so nothing but a singularity on the way can stop it.
    length = trial_length(observer)
    trial = tried(observer, length, task.deadline)
    for nearer in started_nearer(observer) if trial.outcome == "breaks" else ():
        if tried(nearer, length, task.deadline).outcome == "converges":
            return nearer
    # A plant that breaks its own assumptions ends the run of any observer.
    has_left = trial.outcome == "outside" and any(item not in plant.assumptions for item in edges)
    if not has_left and not (trial.outcome == "breaks" and not task.system.poles):
        return observer
    if is_always_taken:
        return with_notes(observer, f"Warning: the model's own run fails. {trial.reason} Try the method 'ekf'.")
    raise trial.refusal()
