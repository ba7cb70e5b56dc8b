"""Filling a language's templates for an observer."""

from __future__ import annotations

import math
import warnings
from typing import Any

from symobs.algebra.domain import value_at
from symobs.core.observer import Observer, require_observer
from symobs.errors import InputError
from symobs.limits import DEFAULT_TIME_LIMIT, Deadline, TimeLimit
from symobs.model.names import listed
from symobs.render.code.blueprint import Blueprint, blueprint, cost
from symobs.render.code.c import C
from symobs.render.code.layout import folded
from symobs.render.code.matlab import Matlab
from symobs.render.code.python import Python
from symobs.render.code.targets import Target, in_ascii
from symobs.render.templating import rendered
from symobs.run.fixed_step import step_warnings, usual_step
from symobs.run.start import default_estimate

_TARGETS: dict[str, type[Target]] = {"python": Python, "c": C, "matlab": Matlab}


def codegen(
    observer: Observer,
    lang: str = "python",
    *,
    step: float | None = None,
    precision: str = "double",
    time_limit: TimeLimit = DEFAULT_TIME_LIMIT,
) -> dict[str, str]:
    """The files of a standalone observer in "python", "c" or "matlab", as a mapping from name to text.

    A continuous observer splits each sample into equal Runge–Kutta steps of at most `step`. By default that is a tenth
    of its fastest time constant, and one that is too long gives a warning. C also has the `precision` "float".
    """
    require_observer(observer)
    require_language(lang, precision)

    def written() -> tuple[dict[str, str], list[str]]:
        plan, cautions = blueprint(observer), step_warnings(observer, step)
        target = _TARGETS[lang](plan, precision == "float")
        values = _template_values(plan, target, step, cautions) | {"precision": precision}
        files = {
            name: folded(rendered(path, **values), target.comment, target.continuation)
            for name, path in target.files.items()
        }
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


def _template_values(plan: Blueprint, target: Target, max_step: float | None, cautions: list[str]) -> dict[str, Any]:
    observer, plant, step = plan.observer, plan.observer.plant, plan.step
    guess, is_python, is_timed = default_estimate(observer), isinstance(target, Python), step.timing == "intervals"
    names = {role: tuple(symbol.name for symbol in getattr(plant, role)) for role in ("states", "inputs", "outputs")}
    bodies = {name: target.body(formulas) for name, formulas in plan.functions.items()}
    count = cost(plan, {name: operations for name, (_, operations) in bodies.items()})
    banner = (*plan.banner, count, *(f"Warning: {caution}" for caution in cautions))
    settings = {**step.settings, **({"max_step": float(max_step or usual_step(observer))} if is_timed else {})}
    settings = {field.name: settings[field.name] for field in step.fields if field.name in settings}
    fits_step = is_timed and max_step is None and bool(plan.parameters)
    kernels = target.kernels(target, step, (len(plant.states), len(plant.outputs), len(plant.inputs)))
    arguments = {
        "start": (),
        "correct": ("y_next", "u_next") if is_timed else ("y", "u"),
        "predict": ("dt", "y", "u", "y_next", "u_next") if is_timed else ("y", "u"),
        **({"control": ("u",)} if step.control else {}),
        **({"fit_max_step": ()} if fits_step else {}),
    }
    calls = {
        name: kernels.call(name, *given, memory="self" if is_python else None) for name, given in arguments.items()
    }
    return {
        **names,
        "name": plant.name if is_python else in_ascii(plant.name),
        "prefix": target.prefix,
        "method": observer.method,
        "banner": target.remark([line if is_python else in_ascii(line) for line in banner], indent="    "),
        "remark": lambda line: target.remark([in_ascii(line)], indent="    "),
        "time": plant.time.name,
        "ascii": in_ascii,
        "quoted": lambda name: "".join(chr(b) if chr(b).isascii() else f"\\{b:03o}" for b in name.encode()),
        "number": target.literal,
        "count": math.prod,
        "parameters": [(p.name, target.safe[p].name, value) for p, value in plan.parameters.items()],
        "defaults": {p.name: None if math.isnan(value) else value for p, value in plan.parameters.items()},
        "initial_estimate": None if guess is None else tuple(value_at(value, {}) for value in guess.values()),
        "step": step,
        "is_timed": is_timed,
        "is_framed": step.timing == "frames",
        "is_sampled": is_timed and step.may_miss,
        "settings": settings,
        "kernels": kernels,
        "calls": calls,
        "functions": plan.functions,
        "bodies": {name: text for name, (text, _) in bodies.items()},
        "called": target.called,
    }
