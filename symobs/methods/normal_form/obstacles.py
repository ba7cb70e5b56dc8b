"""Why a normal form that exists may still give no observer."""

from __future__ import annotations

from symobs.analysis.normal_form.decision import NormalForm
from symobs.analysis.output_transformation.search import OutputTransformation
from symobs.model.system import System

_SAMPLED = "The outputs are sampled, and these observers need them at all times. Remove the 'sample' line."


def design_obstacle(system: System, form: NormalForm) -> str | None:
    """Why the form gives no observer for the system, if it gives none."""
    if form.verdict != "yes":
        return form.reason
    if system.sampling is not None:
        return _SAMPLED
    if form._memory is not None and form._memory.estimate is None:
        return "The form exists, but T has no closed inverse, so no estimate of the state follows."
    if any(value.has(*form.system.states) for value in form.injection):
        return (
            "The normal form exists, but γ has no closed formula in the outputs. "
            "If a sensor's curve can be inverted, declare the inverted signal as the output."
        )
    return None


def transformation_obstacle(system: System, found: OutputTransformation) -> str | None:
    if found.verdict != "yes" or found.region is None:
        return found.reason
    return design_obstacle(system, found.form) if found.form is not None else _SAMPLED if system.sampling else None
