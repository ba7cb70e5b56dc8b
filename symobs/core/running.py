"""An observer's equations as they are run: with angles wrapped, and with a filter kept to the model's constraints.

The design and its derivation know nothing of these. The library and all generated code take them from here.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import sympy as sp

from symobs.algebra.domain import Point, value_at
from symobs.algebra.jacobian import jacobian, with_flat_tips
from symobs.core import registry
from symobs.core.constraints import Bound, Constraints, bounds_of, is_singular_at, within
from symobs.model.coercion import decimal
from symobs.model.functions import substitute
from symobs.model.geometry import output_periods, squared_length, state_periods, wrapped
from symobs.model.system import System
from symobs.model.values import known_values

if TYPE_CHECKING:
    from symobs.core.observer import CovarianceRecursion, Observer

# A root has an infinite slope at zero. A is taken no nearer to such a bound than this share of the state's size.
_ROOM_FOR_A_ROOT = 1e-3


class Running(NamedTuple):
    """The `rates` of the observer's state, its `estimates`, and its `recursion`. A gain that varies is left out."""

    rates: list[sp.Expr]
    estimates: list[sp.Expr]
    recursion: CovarianceRecursion | None


def running(observer: Observer, white_noise: Point | None = None) -> Running:
    """`white_noise` is that of the outputs, where it is known apart from them."""
    plant, own, recursion = observer.plant, observer.dynamics, observer.recursion
    changes = dict.fromkeys(recursion.gains if recursion else (), sp.S.Zero)
    changes |= {own.time: plant.time} if own.time != plant.time else {}
    changes |= {y: nearest.xreplace(changes) for y, nearest in nearest_readings(observer, white_noise).items()}
    rates, estimates = ([item.xreplace(changes) for item in items] for items in (own.f, own.h))
    if recursion is not None:
        recursion = (
            recursion._mapped(lambda entry: entry.xreplace(changes)) if changes.keys() & plant.outputs else recursion
        )
        recursion = dataclasses.replace(recursion, A=with_flat_tips(recursion.A), C=with_flat_tips(recursion.C))
        bounds = bounds_of(plant)
        if observer._projects_its_state() and (bounds or plant.unit_vectors):
            inside = dict(zip(own.states, within(bounds, own.states), strict=True))
            rates, recursion = [rate.xreplace(inside) for rate in rates], _constrained(observer, recursion, bounds)
    return Running(rates, reported(plant, estimates, is_filter(observer)), recursion)


def groups_of(observer: Observer) -> list[sp.Expr]:
    """The sums that the model names with `let`, in the observer's states where those are its estimates."""
    plant, own = observer.plant, observer.dynamics
    estimates = {x: value for x, value in zip(plant.states, own.h, strict=False) if value.is_Symbol}
    return [total.xreplace(estimates) for total in plant._groups]


def is_filter(observer: Observer) -> bool:
    method = registry.methods().get(observer.method)
    return method is not None and method.is_filter


def reported(plant: System, estimates: Sequence[sp.Expr], is_constrained: bool) -> list[sp.Expr]:
    """The estimates with each angle within half a turn of zero. A filter's keep the constraints too."""
    found = dict(zip(plant.states, estimates, strict=True))
    found |= {x: wrapped(found[x], period) for x, period in state_periods(plant).items()}
    if not is_constrained:
        return list(found.values())
    for vector in plant.unit_vectors:
        length = sp.sqrt(squared_length([found[x] for x in vector]))
        found |= {x: found[x] / length for x in vector}
    return within(bounds_of(plant), list(found.values()))


def wrapped_outputs(observer: Observer) -> dict[sp.Symbol, sp.Expr]:
    """The period of each output for which a whole turn would change the observer's equations."""
    own, recursion = observer.dynamics, observer.recursion

    def is_periodic(output: sp.Symbol, period: sp.Expr) -> bool:
        parts = [part for part in (*own.f, *own.h, *(recursion.parts if recursion else ())) if part.has(output)]
        return not observer._frames() and all(_turned(part, output, period) == part for part in parts)

    return {y: period for y, period in output_periods(observer.plant).items() if not is_periodic(y, period)}


def _turned(part: sp.Expr, output: sp.Symbol, period: sp.Expr) -> sp.Expr:
    """The part a whole turn later. Its sines and cosines stay as they are written, if they have that period."""
    waves = (wave for wave in part.atoms(sp.sin, sp.cos) if wave.has(output))
    kept = {w: w for w in waves if (jacobian(w.args, [output])[0] * period / (2 * sp.pi)).is_Integer}
    return part.xreplace(kept | {output: output + period})


def nearest_readings(observer: Observer, white_noise: Point | None = None) -> dict[sp.Symbol, sp.Expr]:
    """For each such output, the reading with the whole turns that bring it nearest to what the observer expects.

    White noise in continuous time has no bound, so it must be left out in finding the turns.
    """
    if not (periods := wrapped_outputs(observer)):
        return {}
    expected = zip(observer.plant.outputs, observer._expected_angles(), strict=True)
    centres = {y: own + (white_noise or {}).get(y, 0) for y, own in expected if y in periods and own is not None}
    return {y: centre + wrapped(y - centre, periods[y]) for y, centre in centres.items()}


def _constrained(observer: Observer, recursion: CovarianceRecursion, bounds: Sequence[Bound]) -> CovarianceRecursion:
    """The model is taken at the clipped estimate, since an integrator's trial steps may pass a bound."""
    plant, states = observer.plant, observer.dynamics.states
    inside, slopes = within(bounds, states), list(jacobian(plant.f, plant.states))
    further = list(inside)
    for bound in bounds:
        if (
            bound.place is not None
            and is_singular_at(plant, bound, slopes)
            and not is_singular_at(plant, bound, plant.f)
        ):
            further[bound.place] = bound.clipped(further[bound.place], _room(plant, bound, recursion))
    clipped = dict(zip(states, inside, strict=True))
    return dataclasses.replace(
        recursion._mapped(lambda entry: entry.xreplace(clipped)),
        A=recursion.A.xreplace(dict(zip(states, further, strict=True))),
        constraints=Constraints.of(plant, bounds),
    )


def _room(plant: System, bound: Bound, recursion: CovarianceRecursion) -> sp.Expr:
    """The state's size is its first deviation, or the first estimate's distance from the bound if that is less."""
    values, state = known_values(plant), plant.states[bound.place or 0]
    distance = sum(bound.normal) * plant.estimate.get(state, sp.nan) - bound.edge
    sizes = (
        value_at(substitute(size, values), {})
        for size in (sp.sqrt(recursion.start[bound.place, bound.place]), distance)
    )
    return decimal(float(f"{_ROOM_FOR_A_ROOT * min((size for size in sizes if size > 0), default=1):.1g}"))
