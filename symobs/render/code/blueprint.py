"""What the code of an observer must compute, in no particular language."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import sympy as sp

from symobs.algebra.domain import Point, value_at
from symobs.analysis.linear.noise import noise_of
from symobs.core.observer import Observer
from symobs.core.running import nearest_readings, wrapped_outputs
from symobs.model.coercion import decimal
from symobs.model.functions import substitute
from symobs.model.validation import symbols_in
from symobs.model.values import known_values
from symobs.model.writer import bindings_text, number_text, text
from symobs.render.code.lasting import Lasting, lasting, split
from symobs.steps.step import Formulas, ObserverStep, Style
from symobs.steps.unrolling import unrolled

_LONGEST_BANNER = 4000
_LARGEST_CANCELLATION = 1e-10


@dataclass(frozen=True)
class Blueprint:
    """`functions` are the step's formulas and those of the interface, by name. A parameter without a default has NaN.

    The parameters must meet the `conditions`. The function `margins` has the left side of each, whose right side is 0.
    `sizes` are the numbers of the plant's states, outputs and inputs.
    """

    observer: Observer
    step: ObserverStep
    functions: Mapping[str, Formulas]
    parameters: Mapping[sp.Symbol, float]
    banner: Sequence[str]
    conditions: Sequence[sp.Rel]
    lasting: Lasting
    sizes: tuple[int, int, int]


def blueprint(observer: Observer, style: Style) -> Blueprint:
    step, plant, values = observer._step(style), observer.plant, known_values(observer.plant)
    formulas = dict(step.formulas)
    if plant.sample_time is not None:
        purpose = "The time from one sample to the next."
        formulas = {"sample_time": Formulas.of("sample_time", purpose, {}, period=plant.sample_time)} | formulas
    entries = [entry for key, item in formulas.items() if key != "increments" for entry in item.entries]
    built_in = {p: values[p] for p in (*observer.fixed_values, *_cancelling(entries, values)) if p in values}
    formulas = {
        key: dataclasses.replace(item, entries=[_folded(substitute(entry, built_in)) for entry in item.entries])
        for key, item in formulas.items()
    }
    used = _in_order(observer, symbols_in(entries) - built_in.keys())
    parameters = {p: value_at(values[p], {}) if p in values else math.nan for p in used}
    kept = lasting(observer, formulas, style.is_plain) if style.is_single else Lasting()
    sizes = len(plant.states), len(plant.outputs), len(plant.inputs)
    with np.errstate(all="ignore"):
        step = unrolled(
            dataclasses.replace(step, formulas=formulas).for_floats(), sizes, plant.time, keeps_numbers=True
        )
    conditions = _conditions(observer, parameters, {p: value for p, value in values.items() if p not in parameters})
    functions = [*step.formulas.values(), *_of_the_interface(conditions, kept, style)]
    banner = [*_banner(observer, step, built_in), *kept.remarks]
    return Blueprint(
        observer, step, {item.name: item for item in functions}, parameters, banner, conditions, kept, sizes
    )


def _in_order(observer: Observer, used: set[sp.Symbol]) -> list[sp.Symbol]:
    """A program may fill the parameters by position. So one that only a bound needs comes after all others."""
    plant, own, recursion = observer.plant, observer.dynamics, observer.recursion
    designed = [own.f, own.h, observer.start, plant.sample_time, recursion and [recursion.parts, recursion.start]]
    late = symbols_in(plant.assumptions) - symbols_in(designed) if recursion else set()
    return sorted((p for p in plant.parameters if p in used), key=lambda p: p in late)


def _conditions(observer: Observer, parameters: Collection[sp.Symbol], fixed: Point) -> list[sp.Rel]:
    """The model's assumptions on the parameters, and for a filter what makes its noise matrices covariances."""
    plant = observer.plant
    relations = list(plant.assumptions)
    if observer.recursion is not None:
        relations += noise_of(plant, needs_definite_r=False).conditions
        # Those divide by the earlier variances, and so say nothing where one of them is zero.
        variances = (entry for key in ("Q", "R", "P0") if key in plant.noise for entry in plant.noise[key].diagonal())
        relations += [sp.Ge(entry.primitive()[1], 0, evaluate=False) for entry in variances]
    return [
        relation.func(*sides, evaluate=False)
        for relation in dict.fromkeys(relations)
        if (own := symbols_in(sides := [side.xreplace(fixed) for side in relation.args])) and own <= set(parameters)
    ]


def _of_the_interface(conditions: Sequence[sp.Rel], kept: Lasting, style: Style) -> Iterator[Formulas]:
    def margin(relation: sp.Rel) -> sp.Expr:
        gap = relation.lhs - relation.rhs if relation.rel_op == "!=" else relation.gts - relation.lts
        # Values that lie on a closed bound must not be refused for their rounding.
        slack = sp.Rational(1, 10**6 if style.is_single else 10**14)
        if relation.rel_op not in ("<=", ">=") or not gap.is_Add:
            return gap
        return sp.Add(*(term * (1 + slack * sp.sign(term, evaluate=not term.free_symbols)) for term in gap.args))

    if conditions:
        purpose = "By how much the parameters meet each assumption, and keep the noise matrices covariances."
        yield Formulas.of("margins", purpose, {}, out=list(map(margin, conditions)))
    if periods := [*(item.period for item in kept.states), *filter(None, [kept.time])]:
        purpose = "Each period in which the equations repeat: its nearest float, and the rest."
        yield Formulas.of("whole_periods", purpose, {}, out=[part for period in periods for part in split(period)])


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
