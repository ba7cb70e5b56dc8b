"""What makes a System valid. Each fault names its subject, so that the reader can point at its line."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import sympy as sp

from symobs.errors import ModelError
from symobs.model.functions import is_undefined, substitute
from symobs.model.names import TITLE, counted
from symobs.model.writer import text

if TYPE_CHECKING:
    from symobs.model.system import System

NOISE_MATRICES = ("G", "Q", "R", "N", "P0")


class Fault(ModelError):
    """A fault in one part of a System. `subject` is a field, and a key in it or None."""

    subject: tuple[str, object]


def fault(field: str, key: object, message: str) -> Fault:
    fault = Fault(message)
    fault.subject = (field, key)
    return fault


def symbols_in(part: Any) -> set[sp.Symbol]:
    """The symbols in an expression, or in any nest of mappings, lists and tuples of them."""
    found: set[sp.Symbol] = set()
    pending, seen = [part], set()
    while pending:
        item = pending.pop()
        if isinstance(item, sp.Symbol):
            found.add(item)
        elif isinstance(item, sp.Basic):
            if item not in seen:
                seen.add(item)
                pending += item.args
        elif isinstance(item, Mapping):
            pending += [*item, *item.values()]
        elif isinstance(item, list | tuple):
            pending += item
    return found


def used_symbols(system: System) -> set[sp.Symbol]:
    return symbols_in([getattr(system, field.name) for field in dataclasses.fields(system)])


def resolved_values(system: System) -> dict[sp.Symbol, sp.Expr]:
    """The parameters' values, with those that refer to other parameters filled in."""
    values = dict(system.values)
    for _ in range(len(values).bit_length() + 1):
        pending = [key for key, value in values.items() if value.free_symbols & values.keys()]
        if not pending:
            return values
        circular = [key for key in pending if key in values[key].free_symbols]
        if circular:
            pending = circular
            break
        values = {key: substitute(value, values) for key, value in values.items()}
    raise fault("values", pending[0], f"The value of {pending[0]} refers to itself. Give it a number.")


def validate(system: System) -> None:
    _check_names(system)
    _check_dependencies(system)
    _check_values(system)
    _check_matrices(system)
    _check_timing(system)
    _check_geometry(system)


def _check_names(system: System) -> None:
    if not system.states:
        raise ModelError("The model has no states. Add an equation such as x' = -x, or a matrix A.")
    for names, formulas, words in ((system.states, system.f, "state"), (system.outputs, system.h, "output")):
        if len(names) != len(formulas):
            sizes = f"{counted(len(names), words)} and {counted(len(formulas), 'expression')}"
            raise ModelError(f"The model has {sizes} for them. Give one for each.")
    if not isinstance(system.name, str) or not TITLE.fullmatch(system.name):
        raise ModelError(f"A system's name is one word, such as 'cart_pole', not {system.name!r}.")
    seen: set[str] = set()
    for symbol in (*system.states, *system.inputs, *system.parameters, *system.outputs):
        if symbol.name in seen:
            raise ModelError(f"The name '{symbol}' is used twice. Rename one, or use the same Symbol for both.")
        seen.add(symbol.name)


def _check_dependencies(system: System) -> None:
    constant = set(system.parameters)
    timed = constant | {system.time}
    anything = timed | {*system.states, *system.inputs}
    rules: list[tuple[str, Iterable[tuple[object, Any]], set[sp.Symbol], str]] = [
        ("f", zip(system.states, system.f, strict=True), anything, "The equation of {}"),
        ("h", zip(system.outputs, system.h, strict=True), anything, "The output {}"),
        ("assumptions", ((item, item) for item in system.assumptions), anything, "An assumption"),
        ("values", system.values.items(), constant, "The value of {}"),
        ("initial", system.initial.items(), constant, "The initial value of {}"),
        ("estimate", system.estimate.items(), constant, "The initial estimate of {}"),
        ("at", system.at.items(), constant, "The point's value of {}"),
        ("signals", system.signals.items(), timed, "The signal {}"),
        ("noise", system.noise.items(), anything, "{}"),
        ("cost", [(None, system.cost)], constant, "The cost"),
        ("angles", system.angles.items(), constant, "The period of {}"),
        ("poles", [(None, system.poles)], constant, "A pole"),
        ("sample_time", [(None, system.sample_time)], constant, "The sample time"),
    ]
    if system.sampling:
        rules.append(("sampling", [(None, (system.sampling.times, system.sampling.frame))], constant, "The timing"))
    for field, items, allowed, words in rules:
        for key, part in items:
            strangers = sorted(symbols_in(part) - allowed, key=str)
            if strangers:
                kinds = "states, inputs, parameters and t" if allowed is anything else "numbers and parameters"
                kinds = "t, numbers and parameters" if allowed is timed else kinds
                message = f"{words.format(key)} depends on '{strangers[0]}', but may use only the model's {kinds}."
                raise fault(field, key, message)


def _check_values(system: System) -> None:
    values = resolved_values(system)
    for parameter, value in values.items():
        if is_undefined(value):
            raise fault("values", parameter, f"The value of {parameter} is not a finite real number. Change it.")
    for relation in system.assumptions:
        if is_false(relation, values):
            given = ", ".join(f"{key} = {text(values[key])}" for key in values if relation.has(key))
            message = f"The assumption {text(relation)} fails{given and ' for '}{given}. Change one of them."
            raise fault("assumptions", relation, message)
        point = {symbol: substitute(value, values) for symbol, value in system.at.items() if relation.has(symbol)}
        if point and is_false(relation, values | point):
            message = f"The point given by 'at' lies outside the assumption {text(relation)}. Change one of them."
            raise fault("at", next(iter(point)), message)


def is_false(relation: sp.Rel, values: Mapping[sp.Symbol, sp.Expr]) -> bool:
    """Whether the values rule the relation out, or leave it without a real meaning."""
    gap = substitute(relation.lhs - relation.rhs, dict(values))
    return is_undefined(gap) or relation.func(gap, 0) is sp.false


def _check_matrices(system: System) -> None:
    n, m = len(system.states), len(system.outputs)
    noises = system.noise["G"].cols if "G" in system.noise else n
    shapes = {
        "noise": {"G": (n, noises), "Q": (noises, noises), "R": (m, m), "N": (noises, m), "P0": (n, n)},
        "cost": {"states": (n, n), "inputs": (len(system.inputs),) * 2},
    }
    for field, expected in shapes.items():
        for key, matrix in getattr(system, field).items():
            if key not in expected:
                raise fault(field, key, f"There is no {field} matrix '{key}'. Use {', '.join(expected)}.")
            if matrix.shape != expected[key]:
                name = key if field == "noise" else f"The cost of the {key}"
                message = "{} must be {}×{} for this model, but is {}×{}.".format(name, *expected[key], *matrix.shape)
                raise fault(field, key, f"{message} Write all of it, for instance with diag or eye.")
    if len(system.cost) == 1:
        raise ModelError("A cost needs weights for both 'states' and 'inputs'.")


def _check_timing(system: System) -> None:
    values = resolved_values(system)
    if system.sample_time is not None and substitute(system.sample_time, values).is_nonpositive:
        raise fault("sample_time", None, "The sample time must be positive.")
    sampling = system.sampling
    if sampling is None:
        return
    if system.is_discrete:
        raise fault("sampling", None, "'sample' describes readings of a continuous plant. Remove it here.")
    if len(sampling.times) != len(sampling.groups) or not all(
        output in system.outputs for group in sampling.groups for output in group
    ):
        raise fault("sampling", None, "Each group needs one time, and holds outputs of the model.")
    moments = [substitute(moment, values) for moment in (*sampling.times, sampling.frame)]
    gaps = [later - earlier for earlier, later in itertools.pairwise(moments)]
    if moments[0].is_negative or any(gap.is_nonpositive for gap in gaps):
        message = "The readings must come at rising times from 0 on, all before the end of the frame."
        raise fault("sampling", None, f"{message} A delay must be shorter than the spacing.")


def _check_geometry(system: System) -> None:
    for name, period in system.angles.items():
        if substitute(period, resolved_values(system)).is_nonpositive:
            raise fault("angles", name, f"The period of {name} must be positive.")
    seen = set(system.angles)
    for vector in system.unit_vectors:
        if len(vector) < 2:
            raise fault("unit", next(iter(vector), None), "A unit vector has two states or more. List all of them.")
        for state in vector:
            if state in seen:
                raise fault("unit", state, f"{state} is an angle, or in a unit vector already. Name it once.")
            seen.add(state)
