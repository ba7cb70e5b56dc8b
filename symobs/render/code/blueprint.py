"""What the code of an observer must compute, in no particular language."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import sympy as sp

from symobs.algebra.domain import Point, value_at
from symobs.analysis.linear.sampling import group_places
from symobs.core.observer import Observer
from symobs.methods.adaptive.design import AdaptiveObserver
from symobs.methods.serial.design import SerialObserver
from symobs.model.coercion import decimal
from symobs.model.functions import substitute
from symobs.model.names import counted
from symobs.model.validation import symbols_in
from symobs.model.values import known_values
from symobs.model.writer import bindings_text, number_text, text

_LONGEST_BANNER = 4000
_LARGEST_CANCELLATION = 1e-10
Results = dict[str, Any]


@dataclass(frozen=True)
class Formulas:
    """One function. Each argument is an array of symbols, and each result has a shape and its entries row by row."""

    arguments: Mapping[str, Sequence[sp.Symbol]]
    shapes: Mapping[str, tuple[int, ...]]
    entries: Sequence[sp.Expr]


@dataclass(frozen=True)
class Blueprint:
    """`kind` names the template. A parameter without a default has NaN."""

    observer: Observer
    kind: str
    functions: Mapping[str, Formulas]
    parameters: Mapping[sp.Symbol, float]
    banner: Sequence[str]


def blueprint(observer: Observer) -> Blueprint:
    kind, wanted = _functions(observer)
    functions = {name: _formulas(*item) for name, item in wanted.items()}
    entries, values = [entry for item in functions.values() for entry in item.entries], known_values(observer.plant)
    built_in = {p: values[p] for p in (*observer.fixed_values, *_cancelling(entries, values)) if p in values}
    functions = {
        name: Formulas(item.arguments, item.shapes, [_folded(substitute(entry, built_in)) for entry in item.entries])
        for name, item in functions.items()
    }
    used = symbols_in(entries) - built_in.keys()
    parameters = {
        p: value_at(values[p], {}) if p in values else math.nan for p in observer.plant.parameters if p in used
    }
    return Blueprint(observer, kind, functions, parameters, _banner(observer, built_in))


def _functions(observer: Observer) -> tuple[str, dict[str, tuple[Mapping[str, Sequence[sp.Symbol]], Results]]]:
    plant, own, recursion = observer.plant, observer.dynamics, observer.recursion
    if isinstance(observer, SerialObserver):
        return "serial", {"frame_tables": ({}, _frame_tables(observer))}
    found: dict[str, tuple[Mapping[str, Sequence[sp.Symbol]], Results]] = {}
    if plant.sample_time is not None:
        found["sample_time"] = {}, {"period": plant.sample_time}
    if isinstance(observer, AdaptiveObserver):
        return "adaptive", found
    signals = {"state": own.states, "outputs": plant.outputs, "inputs": plant.inputs}
    no_gain = dict.fromkeys(recursion.gains if recursion else (), sp.S.Zero)
    rates, estimates = ([item.xreplace(no_gain) for item in items] for items in (own.f, own.h))
    found["initial_state"] = {"estimate": plant.states}, {"state": list(observer.start)}
    found["prediction" if recursion else "update" if plant.is_discrete else "derivative"] = signals, {"out": rates}
    found["plant_estimate"] = signals, {"estimate": estimates}
    if recursion is not None:
        found["initial_covariance"] = {}, {"covariance": recursion.start}
        matrices = {"innovation": list(recursion.innovation), "a_matrix": recursion.A, "c_matrix": recursion.C}
        found["filter_matrices"] = signals, matrices | {"joint": recursion.joint_noise}
    return "discrete" if plant.is_discrete else "continuous", found


def _frame_tables(observer: SerialObserver) -> Results:
    """The steps' matrices, one below the other. Each has all the outputs, and B and D end with the constant term."""
    model, plant, groups = observer.sampled, observer.plant, group_places(observer.plant)
    n, m, p, r = len(plant.states), len(plant.outputs), len(plant.inputs), len(groups)
    picks = [sp.eye(m).extract(group, list(range(m))) for group in groups]
    widened = sp.eye(p + model.has_offset, p + 1)

    def exact(matrix: Any) -> sp.Matrix:
        return sp.Matrix(*matrix.shape, [decimal(float(entry)) for entry in matrix.flat])

    tables = {
        "a_table": model.A,
        "b_table": [b * widened for b in model.B],
        "c_table": [pick.T * c for pick, c in zip(picks, model.c, strict=True)],
        "d_table": [pick.T * d * widened for pick, d in zip(picks, model.d, strict=True)],
        "h_table": [gain * pick for pick, gain in zip(picks, observer.gains, strict=True)],
        "is_read": [sp.ones(1, pick.rows) * pick for pick in picks],
        "timing": [sp.Matrix([times]) for times in zip(model.lengths, model.delays, strict=True)],
    }
    if observer.feedback is not None:
        tables["f_table"] = [exact(f) for f in observer.feedback]
    if observer.start_up is not None:
        maps = [exact(item) * sp.diag(*picks[: i + 1]) for i, item in enumerate(observer.start_up)]
        tables["start_table"] = [item.row_join(sp.zeros(n, m * r - item.cols)) for item in maps]
    return {name: sp.Matrix.vstack(*blocks) for name, blocks in tables.items()}


def _formulas(arguments: Mapping[str, Sequence[sp.Symbol]], results: Results) -> Formulas:
    shapes = {
        name: (len(item),) if isinstance(item, list) else item.shape if item.is_Matrix else ()
        for name, item in results.items()
    }
    return Formulas(
        arguments, shapes, [e for name, item in results.items() for e in (item if shapes[name] else [item])]
    )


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


def _banner(observer: Observer, built_in: Point) -> list[str]:
    own, mark = observer.dynamics, "[k+1]" if observer.plant.is_discrete else "'"
    lines = [f"{state}{mark} = {text(rate)}" for state, rate in zip(own.states, own.f, strict=True)]
    lines += [f"{name} = {text(value)}" for name, value in zip(own.outputs, own.h, strict=True)]
    lines = lines if sum(map(len, lines)) <= _LONGEST_BANNER else ["The equations are too long to repeat here."]
    if isinstance(observer, SerialObserver):
        lines = [
            "z+ = A_i z + B_i u + h_i (c_i z + d_i u - y_i) at step i of each frame. frame_tables has the matrices."
        ]
    elif isinstance(observer, AdaptiveObserver):
        lines += ["a_hat and b_hat follow by recursive least squares."]
    lines += ["", *(["The gains follow from the Riccati equation."] if observer.recursion else [])]
    lines += [f"Poles of the error: {', '.join(map(number_text, observer.poles))}."] if observer.poles else []
    lines += [f"Valid while {', '.join(map(text, observer.region))}."] if observer.region else []
    lines += [f"These values are built in: {bindings_text(built_in)}."] if built_in else []
    return lines


def cost(plan: Blueprint, operations: Mapping[str, int]) -> str:
    """The banner's count. `operations` has those of each function, as it is written."""
    observer, plant = plan.observer, plan.observer.plant
    n, m, p = len(plant.states), len(plant.outputs), len(plant.inputs)
    if isinstance(observer, SerialObserver):
        return f"One step takes about {2 * (n + m) * (n + p + 3) + 2 * n * (m + 1)} operations."
    if isinstance(observer, AdaptiveObserver):
        return f"One update takes about {4 * (observer.tuning.taps + 3) ** 2 + 24 * (n + 2) ** 2} operations."
    total = sum(operations.get(name, 0) for name in ("prediction", "update", "derivative", "filter_matrices"))
    line = f"One {'update' if plant.is_discrete else 'derivative'} takes {counted(total, 'operation')}"
    line += ", besides those of the covariance," if observer.recursion else ","
    return f"{line} and the estimate {operations['plant_estimate']}. A call such as sin counts as one."
