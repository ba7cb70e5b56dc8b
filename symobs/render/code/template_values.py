"""What the templates of all the languages are filled with."""

from __future__ import annotations

import math
from typing import Any

import sympy as sp

from symobs.algebra.domain import value_at
from symobs.compile.printer import as_float
from symobs.model.writer import text
from symobs.render.code.blueprint import Blueprint
from symobs.render.code.c import C
from symobs.render.code.cost import Cost
from symobs.render.code.lasting import split
from symobs.render.code.python import Python
from symobs.render.code.targets import Target, in_ascii
from symobs.run.fixed_step import usual_step
from symobs.run.start import default_estimate
from symobs.steps import between_readings, covariance, filtering
from symobs.steps.step import Field

_OF_THE_INTERFACE = ("sample_time", "margins", "whole_periods")
_PUBLIC_IN_PYTHON = ("derivative", "update", "prediction", "plant_estimate", "initial_state")


def template_values(plan: Blueprint, target: Target, max_step: float | None, cautions: list[str]) -> dict[str, Any]:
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
        "fields_in_order": sorted(step.fields, key=lambda field: (len(field.shape), field.name != "triangle")),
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
    step, rare = plan.step, (between_readings.discretise, filtering.take_covariance, covariance.square)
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
