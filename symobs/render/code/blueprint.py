"""What the code of an observer must compute, in no particular language."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import sympy as sp

from symobs.algebra.domain import Point, value_at
from symobs.core.observer import Observer
from symobs.core.running import nearest_readings, wrapped_outputs
from symobs.model.coercion import decimal
from symobs.model.functions import substitute
from symobs.model.names import counted
from symobs.model.validation import symbols_in
from symobs.model.values import known_values
from symobs.model.writer import bindings_text, number_text, text
from symobs.steps.step import Formulas, ObserverStep

_LONGEST_BANNER = 4000
_LARGEST_CANCELLATION = 1e-10


@dataclass(frozen=True)
class Blueprint:
    """`functions` are the step's formulas and the sample time, by name. A parameter without a default has NaN."""

    observer: Observer
    step: ObserverStep
    functions: Mapping[str, Formulas]
    parameters: Mapping[sp.Symbol, float]
    banner: Sequence[str]


def blueprint(observer: Observer) -> Blueprint:
    step, plant = observer._step(), observer.plant
    formulas = list(step.formulas.values())
    if plant.sample_time is not None:
        formulas.insert(
            0, Formulas.of("sample_time", "The time from one sample to the next.", {}, period=plant.sample_time)
        )
    entries, values = [entry for item in formulas for entry in item.entries], known_values(plant)
    built_in = {p: values[p] for p in (*observer.fixed_values, *_cancelling(entries, values)) if p in values}
    functions = {
        item.name: dataclasses.replace(item, entries=[_folded(substitute(entry, built_in)) for entry in item.entries])
        for item in formulas
    }
    used = symbols_in(entries) - built_in.keys()
    parameters = {p: value_at(values[p], {}) if p in values else math.nan for p in plant.parameters if p in used}
    return Blueprint(observer, step, functions, parameters, _banner(observer, step, built_in))


def _cancelling(formulas: Sequence[sp.Expr], values: Point) -> set[sp.Symbol]:
    """The parameters of each sum that loses its digits in floats, as 1 − exp(−a T) does for a short T."""
    found: set[sp.Symbol] = set()
    for total in {part for formula in formulas for part in formula.atoms(sp.Add) if part.free_symbols <= values.keys()}:
        size = abs(value_at(total, values))
        if size and math.ulp(max(abs(value_at(term, values)) for term in total.args)) > _LARGEST_CANCELLATION * size:
            found |= total.free_symbols
    return found


def _folded(expression: sp.Expr) -> sp.Expr:
    """With each sum of irrational numbers worked out, in full precision."""
    if expression.is_Add and expression.is_number:
        return decimal(value_at(expression, {}))
    return expression.func(*map(_folded, expression.args)) if expression.args else expression


def _banner(observer: Observer, step: ObserverStep, built_in: Point) -> list[str]:
    own, mark = observer.dynamics, "[k+1]" if observer.plant.is_discrete else "'"
    lines = [f"{state}{mark} = {text(rate)}" for state, rate in zip(own.states, own.f, strict=True)]
    lines += [f"{name} = {text(value)}" for name, value in zip(own.outputs, own.h, strict=True)]
    lines = lines if sum(map(len, lines)) <= _LONGEST_BANNER else ["The equations are too long to repeat here."]
    # Between the steps of a frame, generated code does not follow the equations.
    lines = [*([] if step.timing == "frames" else [*lines, ""]), *([step.remark] if step.remark else [])]
    lines += [
        f"The residual of {y} is wrapped at {text(period)}."
        for y, period in wrapped_outputs(observer).items()
        if y in nearest_readings(observer)
    ]
    lines += [f"Poles of the error: {', '.join(map(number_text, observer.poles))}."] if observer.poles else []
    region = dict.fromkeys((*observer.region, *(observer.certificate.region if observer.certificate else ())))
    lines += [f"Valid while {', '.join(map(text, region))}."] if region else []
    lines += [f"These values are built in: {bindings_text(built_in)}."] if built_in else []
    return lines


def cost(plan: Blueprint, operations: Mapping[str, int]) -> str:
    """The banner's count. `operations` has those of each function, as it is written."""
    observer, plant = plan.observer, plan.observer.plant
    if plan.step.operations is not None:
        return f"One step takes about {plan.step.operations} operations."
    total = operations[plan.step.formulas["rates"].name] + operations.get("filter_matrices", 0)
    line = f"One {'update' if plant.is_discrete else 'derivative'} takes {counted(total, 'operation')}"
    line += ", besides those of the covariance," if observer.recursion else ","
    return f"{line} and the estimate {operations['plant_estimate']}. A call such as sin counts as one."
