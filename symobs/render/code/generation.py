"""Generating an observer's files in a language."""

from __future__ import annotations

import warnings

from symobs.core.observer import Observer, require_observer
from symobs.errors import InputError
from symobs.limits import DEFAULT_TIME_LIMIT, Deadline, TimeLimit
from symobs.model.names import listed
from symobs.render.code.blueprint import blueprint
from symobs.render.code.c import C
from symobs.render.code.layout import folded
from symobs.render.code.matlab import Matlab
from symobs.render.code.options import PLACEHOLDER, require_name, style_of, with_name
from symobs.render.code.python import Python
from symobs.render.code.targets import Target
from symobs.render.code.template_values import template_values
from symobs.render.templating import rendered
from symobs.run.fixed_step import step_warnings

_TARGETS: dict[str, type[Target]] = {"python": Python, "c": C, "matlab": Matlab}


def codegen(
    observer: Observer,
    lang: str = "python",
    *,
    step: float | None = None,
    precision: str = "double",
    update: str = "factored",
    gate: float | None = None,
    name: str | None = None,
    time_limit: TimeLimit = DEFAULT_TIME_LIMIT,
) -> dict[str, str]:
    """The files of a standalone observer in "python", "c" or "matlab", as a mapping from name to text.

    A continuous observer splits each sample into equal Runge–Kutta steps of at most `step`. By default that is a tenth
    of its fastest time constant, and one that is too long gives a warning. C also has the `precision` "float".

    A Kalman filter on samples keeps its covariance as factors, or with the `update` "plain" as it is. It skips readings
    beyond `gate` standard deviations. `name` is that of the files, and in C the prefix of all names.
    """
    require_observer(observer)
    require_language(lang, precision)
    style = style_of(observer, precision, update, gate)
    require_name(name)

    def written() -> tuple[dict[str, str], list[str]]:
        plan = blueprint(observer, style)
        cautions = [*step_warnings(observer, step), *plan.lasting.cautions]
        target = _TARGETS[lang](plan, style.is_single, name and PLACEHOLDER)
        values = template_values(plan, target, step, cautions) | {"precision": precision}
        sources = {file: rendered(path, **values, stem=name and PLACEHOLDER) for file, path in target.files.items()}
        sources = with_name(sources, name, target) if name else sources
        files = {file: folded(source, target.comment, target.continuation) for file, source in sources.items()}
        return files, [*cautions, *target.cautions[:1]]

    files, cautions = Deadline.of(time_limit).run("writing the code", written)
    for caution in cautions:
        warnings.warn(caution, stacklevel=2)
    return files


def require_language(lang: str, precision: str = "double") -> None:
    if not isinstance(lang, str) or lang not in _TARGETS:
        raise InputError(f"There is no code for the language '{lang}'. Choose {listed(_TARGETS, 'or')}.")
    if precision != "double" and (precision, lang) != ("float", "c"):
        raise InputError(f"There is no precision '{precision}' for {lang}. Choose double, or for c also float.")
