"""Filling a language's templates for an observer."""

from __future__ import annotations

import math
import re
import warnings
from typing import Any

import sympy as sp

from symobs.algebra.domain import value_at
from symobs.compile.printer import as_float
from symobs.core.observer import Observer, require_observer
from symobs.errors import InputError
from symobs.limits import DEFAULT_TIME_LIMIT, Deadline, TimeLimit
from symobs.model.names import listed
from symobs.model.writer import text
from symobs.render.code.blueprint import Blueprint, blueprint
from symobs.render.code.c import C
from symobs.render.code.cost import Cost
from symobs.render.code.lasting import split
from symobs.render.code.layout import folded
from symobs.render.code.matlab import Matlab
from symobs.render.code.python import Python
from symobs.render.code.targets import Target, in_ascii
from symobs.render.templating import rendered
from symobs.run.fixed_step import step_warnings, usual_step
from symobs.run.replay.treatment import require_treatable
from symobs.run.start import default_estimate
from symobs.steps import between_readings, filtering
from symobs.steps.step import Field, Style

_TARGETS: dict[str, type[Target]] = {"python": Python, "c": C, "matlab": Matlab}
_NAME, _PLACEHOLDER = "[A-Za-z][A-Za-z0-9_]{0,49}", "the_name_to_be_given"
_OF_THE_INTERFACE = ("sample_time", "margins", "whole_periods")
_PUBLIC_IN_PYTHON = ("derivative", "update", "prediction", "plant_estimate", "initial_state")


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
    style = _style(observer, precision, update, gate)
    if name is not None and not (isinstance(name, str) and re.fullmatch(_NAME, name)):
        raise InputError(
            f"The name must be up to 50 ASCII letters, digits and _, and begin with a letter, not {name!r}."
        )

    def written() -> tuple[dict[str, str], list[str]]:
        plan, cautions = blueprint(observer, style), step_warnings(observer, step)
        cautions = [*([] if plan.step.known.get("is_exact") else cautions), *plan.lasting.cautions]
        target = _TARGETS[lang](plan, style.is_single, name and _PLACEHOLDER)
        values = _template_values(plan, target, step, cautions) | {"precision": precision}
        sources = {file: rendered(path, **values, stem=name and _PLACEHOLDER) for file, path in target.files.items()}
        sources = _named(sources, name, target) if name else sources
        files = {file: folded(source, target.comment, target.continuation) for file, source in sources.items()}
        return files, [*cautions, *target.cautions[:1]]

    files, cautions = Deadline.of(time_limit).run("writing the code", written)
    for caution in cautions:
        warnings.warn(caution, stacklevel=2)
    return files


def _style(observer: Observer, precision: str, update: str, gate: float | None) -> Style:
    if update not in ("factored", "plain"):
        raise InputError(f"There is no update {update!r}. Choose factored or plain.")
    require_treatable(observer, gate, smooth=False)
    plant = observer.plant
    if (update == "plain" or gate) and (observer.recursion is None or not (plant.is_discrete or plant.sampling)):
        raise InputError(
            f"{'The gate' if gate else 'The plain update'} is for a Kalman filter whose gain varies, on a model that "
            "is discrete or has a 'sample' line. Use the method 'ekf', or 'kalman' with --time-varying."
        )
    if gate and observer._needs_every_reading():
        raise InputError("This observer cannot go without a reading, so it has no gate. Use the method 'ekf'.")
    return Style(True, precision == "float", update == "plain", gate and float(gate))


def _named(sources: dict[str, str], name: str, target: Target) -> dict[str, str]:
    """The files with this name in place of the placeholder. It must be no word that their code has already."""
    code = re.sub(
        rf'(?s:""".*?""")|{target.comment}.*', "", "".join(sources.values()) if isinstance(target, C | Matlab) else ""
    )
    words = set(re.findall(r"\w+", code))
    own = {word.replace(_PLACEHOLDER, name) for word in words if _PLACEHOLDER in word}
    if (own & words) or target.is_reserved(name):
        raise InputError(f"The code uses the name {name} for something else. Take another, such as {name}_filter.")
    return {
        file.replace("observer", name): source.replace(_PLACEHOLDER, name).replace(_PLACEHOLDER.upper(), name.upper())
        for file, source in sources.items()
    }


def require_language(lang: str, precision: str = "double") -> None:
    if not isinstance(lang, str) or lang not in _TARGETS:
        raise InputError(f"There is no code for the language '{lang}'. Choose {listed(_TARGETS, 'or')}.")
    if precision != "double" and (precision, lang) != ("float", "c"):
        raise InputError(f"There is no precision '{precision}' for {lang}. Choose double, or for c also float.")


def _template_values(plan: Blueprint, target: Target, max_step: float | None, cautions: list[str]) -> dict[str, Any]:
    observer, plant, step = plan.observer, plan.observer.plant, plan.step
    guess, is_python, is_timed = default_estimate(observer), isinstance(target, Python), step.timing == "intervals"
    names = {role: tuple(symbol.name for symbol in getattr(plant, role)) for role in ("states", "inputs", "outputs")}
    for number in sp.Tuple(*(e for item in plan.functions.values() for e in set(item.entries))).atoms(sp.Rational):
        target.literal(as_float(number))  # It tells of a number that this precision cannot hold.
    settings = {**step.settings, **({"max_step": float(max_step or usual_step(observer))} if is_timed else {})}
    settings = {field.name: settings[field.name] for field in step.fields if field.name in settings}
    is_exact, has_halves = step.known.get("is_exact", False), step.may_miss and "report" in step.known
    fits_step = is_timed and max_step is None and bool(plan.parameters) and not is_exact
    kernels = target.kernels(target, step, plan.sizes)
    if plan.lasting.time is not None:
        kernels.fields["t"] = Field("phase")
    arguments = {
        "start": (),
        "correct": ("y_next", "u_next") if is_timed else ("y", "u"),
        "predict": ("dt", "y", "u", "y_next", "u_next") if is_timed else ("y", "u"),
        **({"whole": ("y", "u")} if step.whole and isinstance(target, C) else {}),
        **({"control": ("u",)} if step.control else {}),
        **({"fit_max_step": ()} if fits_step else {}),
        **({"prepare": ()} if step.prepare and plan.parameters else {}),
        **({"report": ("y", "u_next" if is_timed else "u")} if has_halves else {}),
    }
    memory = "self" if is_python else None
    calls = {name: kernels.call(name, *given, memory=memory) for name, given in arguments.items()}
    if observer.recursion is not None:
        calls["set_covariance"] = kernels.call("set_covariance", "given", memory=memory, result="is_taken")
    needed = {*kernels.formulas, *_OF_THE_INTERFACE, *(_PUBLIC_IN_PYTHON if is_python else ())}
    functions = {name: formulas for name, formulas in plan.functions.items() if name in needed}
    bodies = {name: target.body(formulas) for name, formulas in functions.items()}
    costs = _on_cost(plan, target, {name: operations for name, (_, operations) in bodies.items()})
    banner = (*plan.banner, *costs, *(f"Warning: {caution}" for caution in cautions))
    period = plant.sample_time or (plant.sampling and len(plant.sampling.times) == 1 and plant.sampling.frame)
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
        "functions": functions,
        # A Cortex-M reaches only the first kilobyte of a struct in one instruction, so the least used come last.
        "fields_in_order": sorted(step.fields, key=lambda field: (len(field.shape), field.name != "factor")),
        "is_exact": is_exact,
        "has_halves": has_halves,
        "watches_parameters": bool(plan.parameters) and (is_exact or step.known.get("has_constants", False)),
        "conditions": [(text(relation), relation.rel_op) for relation in plan.conditions],
        "lasting": plan.lasting,
        "usual_period": [float(part) for part in split(period)] if period and period.is_number else None,
        "bodies": {name: text for name, (text, _) in bodies.items()},
        "called": target.called,
    }


def _on_cost(plan: Blueprint, target: Target, of_formulas: dict[str, int]) -> list[str]:
    """The banner's lines on the operations of a step, and for C on its stack."""
    step, rare = plan.step, (between_readings.discretise, filtering.take_covariance)
    cost = Cost(step, plan.sizes, of_formulas, rare)
    predicting, correcting = cost.of(step.predict), cost.of(step.correct)
    each = " for each Runge-Kutta step" * (step.timing == "intervals" and not step.known.get("is_exact"))
    lines = [
        f"A step takes about {predicting + correcting} operations: {predicting} to predict{each}, and {correcting} for "
        "the readings and the estimate. A call such as sin counts as one."
    ]
    if step.known.get("is_exact"):
        lines.append("The prediction is exact. When dt or a parameter changes, its matrices are worked out anew.")
    if isinstance(target, C):
        size = sum(cost.words.values()) * (4 if target.is_single else 8)
        lines.append(f"A step needs at most about {-(-size // 128) * 128} bytes of stack, besides that of libm.")
    return lines
