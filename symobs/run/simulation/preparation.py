"""The simulator for the arguments of a call. The last few are kept, as preparing one outlasts a short run."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from symobs.core.observer import Observer
from symobs.errors import InputError
from symobs.limits import Deadline
from symobs.model.coercion import decimal, select
from symobs.model.options import overridden
from symobs.model.system import System, require_system
from symobs.run.simulation.framed import FramedSimulator
from symobs.run.simulation.gains import Template, has_plain_gains
from symobs.run.simulation.simulator import Simulator
from symobs.run.simulation.stimulus import Stimulus
from symobs.run.simulation.sweep import Slot, Sweep
from symobs.run.start import with_plant
from symobs.run.time_grid import is_positive

Changes = Mapping[str, Mapping[Any, Any] | None]

_SMALLEST_RTOL, _MOST_KEPT = 1e-14, 16
_NUMBERS = (float, int, np.float64, np.int64)


class _Subject(NamedTuple):
    """A system or an observer. `family` is the same for all that share their simulators, which differ in `gains`."""

    given: Observer | System
    family: object
    gains: list[sp.Rational]


class _Kept(NamedTuple):
    """It holds the subject, so that no other takes its id. `of_gains` is the sweep for others of its family."""

    subject: _Subject
    numbers: list[Any]
    seed: Any
    sweep: Sweep
    of_gains: Sweep


_SUBJECTS: dict[int, _Subject] = {}
_TEMPLATES: dict[int, Template] = {}
_SWEEPS: dict[object, _Kept] = {}


def _keep(store: dict[Any, Any], key: object, item: object) -> None:
    store[key] = item
    if len(store) > 2 * _MOST_KEPT:
        for oldest in list(store)[:-_MOST_KEPT]:
            store.pop(oldest, None)


def prepared(
    given: Observer | System,
    changes: Changes,
    driving: Mapping[str, Any],
    rtol: float,
    atol: float,
    deadline: Deadline,
    varied: tuple[str, ...] = (),
    anew: bool = False,
) -> Simulator:
    """`changes` add to the model's mappings, and `driving` has the arguments of a `Stimulus`."""
    subject, seed = _SUBJECTS.get(id(given)) or _subject(given), driving["seed"]
    numbers, shape = list[Any](), [id(subject.family), rtol, atol, varied, seed is None]
    try:
        for field, entries in changes.items():
            for name, value in () if entries is None else entries.items():
                is_number = type(value) in _NUMBERS and field != "signals" and math.isfinite(value)
                shape += (field, name) if is_number else (field, name, type(value), value)
                numbers += (value,) if is_number else ()
        shape += [(name, type(value), value) for name, value in driving.items() if value is not None and name != "seed"]
        kept = _SWEEPS.get(key := tuple(shape))
    except (TypeError, AttributeError, OverflowError):
        return _simulator(subject, changes, driving, (rtol, atol), deadline, varied)
    is_seed = seed is None or (type(seed) is int and seed >= 0)
    if kept is not None and is_seed and not anew:
        if kept.subject is subject and kept.numbers == numbers and kept.seed == seed:
            return kept.sweep.first
        observer = given if isinstance(given, Observer) else None
        plant = observer.plant if observer else given
        sweep, gains = (kept.sweep, []) if kept.subject is subject else (kept.of_gains, subject.gains)
        if isinstance(plant, System) and sweep.may_move:
            found = sweep.moved(observer, plant, [*map(_exact, numbers), *gains], seed or 0)
            if found is not None:
                return found
    simulator = _simulator(subject, changes, driving, (rtol, atol), deadline, varied)
    slots, exact = _slots(simulator.plant, changes), list(map(_exact, numbers))
    names = subject.family.gains if isinstance(subject.family, Template) else []
    sweeps = Sweep(simulator, slots, [], exact), Sweep(simulator, slots, names, exact + subject.gains)
    _keep(_SWEEPS, key, _Kept(subject, numbers, seed, *sweeps))
    return simulator


def _exact(number: Any) -> sp.Rational:
    return decimal(float(number)) if isinstance(number, float) else sp.Integer(int(number))


def _subject(given: Observer | System) -> _Subject:
    found = _Subject(given, given, [])
    if isinstance(given, Observer) and has_plain_gains(given):
        for template in reversed(list(_TEMPLATES.values())):
            if (gains := template.gains_of(given)) is not None:
                break
        else:
            template = Template(given)
            gains = template.gains_of(given)
            _keep(_TEMPLATES, id(template), template)
        found = found if gains is None else _Subject(given, template, gains)
    _keep(_SUBJECTS, id(given), found)
    return found


def _slots(plant: System, changes: Changes) -> list[Slot]:
    found = []
    for field, entries in changes.items():
        for name, value in (entries or {}).items() if field != "signals" else ():
            if type(value) in _NUMBERS:
                key = select(name, plant.parameters if field == "values" else plant.states, "name")
                found.append(Slot(field, key, key if field == "values" else sp.Dummy()))
    return found


def _simulator(
    subject: _Subject,
    changes: Changes,
    driving: Mapping[str, Any],
    tolerances: tuple[float, float],
    deadline: Deadline,
    varied: tuple[str, ...],
) -> Simulator:
    rtol, atol = tolerances
    if not (is_positive(rtol) and _SMALLEST_RTOL <= rtol < 1 and is_positive(atol)):
        raise InputError(f"rtol must lie between {_SMALLEST_RTOL} and 1, and atol must be positive.")
    observer = subject.given if isinstance(subject.given, Observer) else None
    plant = overridden(observer.plant if observer else require_system(subject.given), changes)
    observer = generic = observer and with_plant(observer, plant)
    if observer is not None and isinstance(subject.family, Template):
        generic = subject.family.with_parameters(observer, subject.gains)
    kind: Any = FramedSimulator if observer and observer._frames() else Simulator
    stimulus = dataclasses.replace(Stimulus.of(plant, **driving), varied=varied)
    given = generic.plant if generic else plant, generic, stimulus, float(rtol), float(atol)
    simulator: Simulator = deadline.run("preparing the simulation", lambda: kind(*given))
    simulator.plant, simulator.observer = plant, observer
    return simulator
