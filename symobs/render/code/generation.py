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
from symobs.render.code.layout import folded
from symobs.render.code.targets import C, Matlab, Python, Target, in_ascii
from symobs.render.templating import rendered
from symobs.run.fixed_step import STEP_SHARE, step_warnings, usual_step
from symobs.run.start import default_estimate
from symobs.solvers.kernels.shape import FILTER_SHARE, MOST_TRIES

_TARGETS: dict[str, type[Target]] = {"python": Python, "c": C, "matlab": Matlab}
_PURPOSES = {
    "sample_time": "The time from one sample to the next.",
    "initial_state": "The observer's state for an initial estimate of the plant's.",
    "initial_covariance": "The covariance of the initial estimate's error.",
    "derivative": "The time derivative of the observer's state.",
    "update": "The observer's next state.",
    "prediction": "The right-hand side for the estimate, before its correction.",
    "plant_estimate": "The estimate of the plant's state, in the order of the states.",
    "filter_matrices": "The innovation, A, C, and the joint covariance of the measurement noise and the process noise.",
    "frame_tables": "The matrices of the steps, one below the other. B and D end with a column for the constant term.",
}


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
            name: folded(rendered(path.format(kind=plan.kind), **values), target.comment, target.continuation)
            for name, path in target.files.items()
        }
        return files, [*cautions, *target.cautions[:1]]

    files, cautions = Deadline.of(time_limit).run("writing the code", written)
    for caution in cautions:
        warnings.warn(caution.removeprefix("Warning: "), stacklevel=2)
    return files


def require_language(lang: str, precision: str = "double") -> None:
    if not isinstance(lang, str) or lang not in _TARGETS:
        raise InputError(f"There is no code for the language '{lang}'. Choose {listed(_TARGETS, 'or')}.")
    if precision != "double" and (precision, lang) != ("float", "c"):
        raise InputError(f"There is no precision '{precision}' for {lang}. Choose double, or for c also float.")


def _template_values(plan: Blueprint, target: Target, step: float | None, cautions: list[str]) -> dict[str, Any]:
    observer, plant = plan.observer, plan.observer.plant
    guess, is_python = default_estimate(observer), isinstance(target, Python)
    names = {role: tuple(symbol.name for symbol in getattr(plant, role)) for role in ("states", "inputs", "outputs")}
    bodies = {name: target.body(formulas) for name, formulas in plan.functions.items()}
    banner = (*plan.banner, cost(plan, {name: operations for name, (_, operations) in bodies.items()}), *cautions)
    return {
        **names,
        "name": plant.name if is_python else in_ascii(plant.name),
        "prefix": target.prefix,
        "method": observer.method,
        "kind": plan.kind,
        "banner": target.remark([line if is_python else in_ascii(line) for line in banner]),
        "remark": lambda line: target.remark([in_ascii(line)]),
        "time": plant.time.name,
        "ascii": in_ascii,
        "quoted": lambda name: "".join(chr(b) if chr(b).isascii() else f"\\{b:03o}" for b in name.encode()),
        "number": target.literal,
        "size": len(observer.dynamics.states),
        "parameters": [(p.name, target.safe[p].name, value) for p, value in plan.parameters.items()],
        "defaults": {p.name: None if math.isnan(value) else value for p, value in plan.parameters.items()},
        "initial_estimate": None if guess is None else tuple(value_at(value, {}) for value in guess.values()),
        "max_step": float(step or usual_step(observer)) if plan.kind == "continuous" else None,
        "fits_step": plan.kind == "continuous" and step is None and bool(plan.parameters),
        "step_share": STEP_SHARE,
        "filter_share": FILTER_SHARE,
        "most_tries": MOST_TRIES,
        "varies": observer.recursion is not None,
        "is_sampled": observer.recursion is not None and plant.sampling is not None,
        "tuning": getattr(observer, "tuning", None),
        "functions": plan.functions,
        "bodies": {name: text for name, (text, _) in bodies.items()},
        "purposes": _PURPOSES,
        "called": target.called,
    }
