"""Where a run starts: the plant's initial state, and the observer's first estimate."""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np
import sympy as sp

from symobs.algebra.domain import Domain, Point, restrictions, value_at
from symobs.compile.arrays import Array
from symobs.core.note import Note
from symobs.core.observer import Observer
from symobs.errors import InputError
from symobs.model.functions import substitute
from symobs.model.geometry import normalised, squared_length
from symobs.model.system import System
from symobs.model.validation import is_false, resolved_values
from symobs.model.values import known_values
from symobs.model.writer import bindings_text, text

# An initial unit vector may be typed with a few digits. It is then scaled to length 1.
_OFF_THE_SPHERE = 0.03


def with_plant(observer: Observer, plant: System) -> Observer:
    """The observer for the same plant with other values or signals. Values that are built in must not change."""
    before, after = resolved_values(observer.plant), resolved_values(plant)
    if any(after[name] != before[name] for name in observer.fixed_values):
        raise InputError(f"The observer was designed for {bindings_text(observer.fixed_values)}. Design it again.")
    return dataclasses.replace(observer, plant=plant)


def initial_state(system: System, observer: Observer | None, setting: Point) -> Point:
    """The model's `initial`, with zeros for the states that it leaves out. Without it, a regular state that is not
    zero.

    `setting` gives the parameters, the time and the inputs at the start.
    """
    if not system.initial:
        conditions = _conditions(system, observer)
        candidates = (normalised(system, point) for point in _candidates(system, setting, seed=1))
        found = _first(candidates, lambda point: _meets(conditions, setting | point))
        if found is None:
            raise InputError("No regular initial state was found. Give one with 'initial'.")
        return found
    state = {name: substitute(system.initial.get(name, sp.S.Zero), setting) for name in system.states}
    for vector in system.unit_vectors:
        if (square := value_at(squared_length([state[x] for x in vector]), {})) and abs(square - 1) > _OFF_THE_SPHERE:
            raise InputError(
                f"The initial ({', '.join(map(str, vector))}) has the length {math.sqrt(square):.4g}, "
                "not 1. Change 'initial'."
            )
    state = normalised(system, state)
    for relation in system.assumptions:
        if relation.has(*system.states) and is_false(relation, setting | state):
            message = f"The initial state breaks the assumption {text(relation)}."
            raise InputError(f"{message} Change 'initial'; the states that it leaves out start at 0.")
    return state


def initial_estimate(observer: Observer, setting: Point, truth: Point | None) -> Point:
    """The model's `estimate`, filled up with zeros. Other values replace a singular one, or the `truth`."""
    plant = observer.plant
    given = {name: substitute(value, setting) for name, value in plant.estimate.items()}
    zero = normalised(plant, dict.fromkeys(plant.states, sp.S.Zero) | given)
    # An observer that learns the parameters starts from wrong ones anyway.
    if len(given) == len(plant.states) or observer._learned():
        return zero
    conditions = _conditions(plant, observer)
    edges = [relation.lhs - relation.rhs for relation in observer.region if relation.rel_op == "!="]
    # An observer whose own equations have singularities cannot follow the plant across them.
    is_confined = any(relation.has(*observer.dynamics.states) for relation in restrictions(observer.dynamics.f))

    def is_fit(point: Point) -> bool:
        here, there = setting | point, setting | (truth or point)
        is_across = any(value_at(edge, here) * value_at(edge, there) < 0 for edge in edges)
        is_allowed = not is_across or (point == zero and not is_confined)
        return (bool(given) or point != truth) and is_allowed and _meets(conditions, here)

    others = (normalised(plant, point | given) for point in _candidates(plant, setting, seed=2))
    return _first(itertools.chain([zero], others), is_fit) or zero


def first_state(plant: System, observer: Observer | None, values: Point) -> Array:
    """The state with which a run without noise starts: the observer's own, or else the plant's."""
    setting = values | {plant.time: sp.S.Zero}
    setting |= {name: substitute(plant.signals.get(name, sp.S.Zero), setting) for name in plant.inputs}
    state = initial_state(plant, observer, setting)
    if observer is None:
        return np.array([value_at(state[name], {}) for name in plant.states])
    guess = initial_estimate(observer, setting, state)
    start = np.array([value_at(item, setting | guess) for item in observer.start])
    if not np.isfinite(start).all():
        raise InputError("The observer's state has no value at the initial estimate. Give another with estimate=.")
    return start


def choices(
    plant: System, observer: Observer | None, setting: Point, state: Point, guess: Point
) -> list[sp.Expr] | None:
    """Formulas whose signs decide whether a run starts at this `state` and this `guess`. They may all hold symbols.

    It is None if a point was drawn from a region that has parameters.
    """
    conditions = [relation.lhs - relation.rhs for relation in _conditions(plant, observer)]
    points, tried = [state], list[Point]()
    if not plant.initial:
        tried.append(next(_candidates(plant, setting, seed=1)))
    if is_guessed := observer is not None and len(plant.estimate) < len(plant.states):
        first = next(_candidates(plant, setting, seed=2))
        tried += [point | dict(plant.estimate) for point in (dict.fromkeys(plant.states, sp.S.Zero), first)]
    is_drawn = (not plant.initial and state not in tried) or (is_guessed and guess not in tried)
    if is_drawn and any(gap.has(*plant.states) and gap.has(*plant.parameters) for gap in conditions):
        return None
    points += [*tried, guess] if is_guessed else tried
    gaps = [substitute(gap, setting | point) for point in points for gap in conditions]
    return gaps + [squared_length([point[x] - state[x] for x in state]) for point in points[1:] if is_guessed]


def usual_estimate(observer: Observer, setting: Point) -> Point:
    """The first estimate that a simulation takes, so that a log and generated code give the same estimates."""
    try:
        truth = initial_state(observer.plant, observer, setting)
    except InputError:
        truth = None
    return initial_estimate(observer, setting, truth)


def default_estimate(observer: Observer) -> Point | None:
    """The usual first estimate at t = 0, or None if it depends on a parameter without a value."""
    guess = usual_estimate(observer, known_values(observer.plant) | {observer.plant.time: sp.S.Zero})
    return guess if all(value.is_number for value in guess.values()) else None


def first_estimate_note(plant: System, guess: Point) -> list[Note]:
    """A note on the first estimate, unless the model gives all of it."""
    where = bindings_text(guess) if any(guess.values()) else "zero"
    return [Note("first-estimate", f"The estimate starts at {where}.")] if len(plant.estimate) < len(guess) else []


def _conditions(system: System, observer: Observer | None) -> list[sp.Rel]:
    return [
        *system.assumptions,
        *restrictions([*system.f, *system.h]),
        *(observer.region if observer else ()),
    ]


def is_regular(system: System, observer: Observer | None, point: Point) -> bool:
    return _meets(_conditions(system, observer), point)


def _meets(conditions: Sequence[sp.Rel], point: Point) -> bool:
    return not any(is_false(relation, point) for relation in conditions)


def _first(points: Iterable[Point], is_fit: Callable[[Point], bool]) -> Point | None:
    return next(filter(is_fit, points), None)


def _candidates(system: System, setting: Point, seed: int) -> Iterator[Point]:
    """Round numbers first. They are small, since a polynomial plant is likelier to blow up from large ones."""
    about_states = [relation for relation in system.assumptions if relation.has(*system.states)]
    domain = Domain(relation for item in about_states if isinstance(relation := item.xreplace(setting), sp.Rel))
    yield {name: sp.Rational(6 - seed - place % 4, 10) for place, name in enumerate(system.states)}
    for point in domain.points(system.states, seed=seed):
        yield {name: _rounded(point[name]) for name in system.states}
        yield {name: point[name] for name in system.states}


def _rounded(value: sp.Rational) -> sp.Rational:
    unit = sp.Integer(10) ** (math.floor(math.log10(abs(value))) - 1) if value else sp.S.One
    return round(value / unit) * unit


def starting_point(plant: System) -> Point:
    """The parameters, the time, the inputs and the state at which a run starts."""
    setting = known_values(plant) | {plant.time: sp.S.Zero}
    setting |= {u: substitute(plant.signals.get(u, sp.S.Zero), setting) for u in plant.inputs}
    try:
        return setting | initial_state(plant, None, setting)
    except InputError:
        return setting | dict.fromkeys(plant.states, sp.S.One)
