"""The options of generated code: the form of its step, and its name."""

from __future__ import annotations

import re

from symobs.core.observer import Observer
from symobs.errors import InputError
from symobs.render.code.c import C
from symobs.render.code.matlab import Matlab
from symobs.render.code.targets import Target
from symobs.run.replay.treatment import require_treatable
from symobs.steps.step import Style

# It stands for the name while the code is written, so that the name can be tested against all other words.
PLACEHOLDER = "the_name_to_be_given"
_NAME = "[A-Za-z][A-Za-z0-9_]{0,49}"


def style_of(observer: Observer, precision: str, update: str, gate: float | None) -> Style:
    if update not in ("factored", "plain"):
        raise InputError(f"There is no update {update!r}. Choose factored or plain.")
    require_treatable(observer, gate, smooth=False)
    has_readings = observer.plant.is_discrete or observer.plant.sampling
    if (update == "plain" or gate) and (observer.recursion is None or not has_readings):
        remedy = "Use" if has_readings else "Add that line, and use"
        raise InputError(
            f"{'The gate' if gate else 'The plain update'} is for a Kalman filter whose gain varies, on a model that "
            f"is discrete or has a 'sample' line. {remedy} the method 'ekf', or 'kalman' with --time-varying."
        )
    return Style(True, precision == "float", update == "plain", gate and float(gate))


def require_name(name: str | None) -> None:
    if name is not None and not (isinstance(name, str) and re.fullmatch(_NAME, name)):
        raise InputError(
            f"The name must be up to 50 ASCII letters, digits and _, and begin with a letter, not {name!r}."
        )


def with_name(sources: dict[str, str], name: str, target: Target) -> dict[str, str]:
    """The files with this name in place of the placeholder. It must be no word that their code has already."""
    # A Python module's name is not in its code.
    code = "".join(sources.values()) if isinstance(target, C | Matlab) else ""
    words = set(re.findall(r"\w+", re.sub(f"{target.comment}.*", "", code)))
    own = {word.replace(PLACEHOLDER, name) for word in words if PLACEHOLDER in word}
    if (own & words) or target.is_reserved(name):
        raise InputError(f"The code uses the name {name} for something else. Take another, such as {name}_filter.")
    return {
        file.replace("observer", name): source.replace(PLACEHOLDER, name).replace(PLACEHOLDER.upper(), name.upper())
        for file, source in sources.items()
    }
