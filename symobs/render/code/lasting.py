"""What single precision needs in order to last: the periods of the states and of time, and warnings where it cannot."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import sympy as sp

from symobs.algebra.domain import Point, value_at
from symobs.algebra.jacobian import jacobian
from symobs.core.observer import Observer
from symobs.model.validation import symbols_in
from symobs.model.values import known_values
from symobs.run.start import default_estimate
from symobs.steps.step import Formulas

# The distance between two floats is at most this share of their size.
_SPACING = float(np.finfo(np.float32).eps)
# A common period of more turns than these leaves too few digits for the fastest wave.
_MOST_TURNS = 1000
# A plain update subtracts two variances. By this ratio of them, it has lost all but a digit.
_WORST_RATIO = 1e6
# The factors of a covariance have a floor, which begins to show below this.
_LEAST_VARIANCE = 1e-19


class Turning(NamedTuple):
    """The state numbered `place` is kept within a `period` of zero.

    What is taken out of it is added to each estimate in `shares`, with that weight.
    """

    place: int
    period: sp.Expr
    shares: Mapping[int, float]


class Lasting(NamedTuple):
    """The `states` that are kept reduced, and the period of `time` in the equations, if they have one."""

    states: Sequence[Turning] = ()
    time: sp.Expr | None = None
    cautions: Sequence[str] = ()
    remarks: Sequence[str] = ()


def lasting(observer: Observer, formulas: Mapping[str, Formulas], is_plain: bool) -> Lasting:
    plant, own = observer.plant, observer.dynamics
    variables = {plant.time, *own.states, *plant.inputs, *plant.outputs, *plant.states}
    entries = [entry for item in formulas.values() for entry in item.entries]
    cautions, period = list[str](), None
    if plant.time in symbols_in(entries) and (period := _period(entries, plant.time, variables)) is None:
        cautions.append(
            "the equations hold the time, and have no period in it. Float resolves a time to 1e-7 of its size, so they "
            "lose digits as it grows. Start from t = 0 and keep the runs short, or use double."
        )
    found = (_turning(observer, formulas, place, variables) for place in range(len(own.states)) if "rates" in formulas)
    states = [item for item in found if item is not None]
    reduced = [own.states[item.place] for item in states]
    estimates = zip(plant.states, own.h, strict=True)
    cautions += [
        f"the angle {x} cannot be kept near zero in this observer, so float loses its digits as it turns on and on."
        for x, estimate in estimates
        if x in plant.angles and not estimate.has(*reduced)
    ]
    return Lasting(states, period, cautions, list(_on_sensors(observer, is_plain, cautions)))


def _turning(
    observer: Observer, formulas: Mapping[str, Formulas], place: int, variables: set[sp.Symbol]
) -> Turning | None:
    """A whole turn of the state may change its own next value and estimates that are linear in it, and no more."""
    plant, state = observer.plant, observer.dynamics.states[place]
    if observer.recursion and any(relation.has(*plant.states[place : place + 1]) for relation in plant.assumptions):
        return None
    rates, shares, estimates = list(formulas["rates"].entries), dict[int, float](), []
    rates[place] -= state * int(plant.is_discrete)
    for row, estimate in enumerate(formulas["plant_estimate"].entries):
        share = sp.Add(
            *(c for c, rest in (term.as_coeff_Mul() for term in sp.Add.make_args(estimate)) if rest == state)
        )
        estimates.append(estimate - share * state)
        shares |= {row: float(share)} if share else {}
    others = formulas["filter_matrices"].entries if "filter_matrices" in formulas else ()
    period = _period([*rates, *estimates, *others], state, variables)
    return None if period is None else Turning(place, period, shares)


def _period(entries: Sequence[sp.Expr], x: sp.Symbol, variables: set[sp.Symbol]) -> sp.Expr | None:
    """The entries must hold x, and only in sines, cosines and tangents of arguments with a constant slope by it."""
    slopes: set[sp.Expr] = set()

    def is_periodic(part: sp.Expr) -> bool:
        if not part.has(x):
            return True
        if isinstance(part, sp.sin | sp.cos | sp.tan):
            argument = sp.expand_mul(part.args[0], deep=False)
            terms = [term for term in sp.Add.make_args(argument) if term.has(x)]
            linear, others = sp.sift(terms, lambda term: variables.isdisjoint((term / x).free_symbols), binary=True)
            slopes.add(sp.Add(*linear) / x if len(linear) < 2 else sp.Add(*(term / x for term in linear)))
            return all(map(is_periodic, others))
        return part != x and all(map(is_periodic, part.args))

    if not all(map(is_periodic, entries)) or not (own := sorted(slopes - {0}, key=sp.default_sort_key)):
        return None
    ratios = [sp.cancel(slope / own[0]) for slope in own]
    if not all(ratio.is_Rational for ratio in ratios):
        return None
    turns = math.lcm(*(ratio.q for ratio in ratios))
    return 2 * sp.pi * turns / abs(own[0]) if turns * max(map(abs, ratios)) <= _MOST_TURNS else None


def split(length: sp.Expr) -> list[sp.Expr]:
    """A float, and the rest that it leaves of a number. A length that follows from parameters has no rest."""
    if not length.is_number:
        return [length, sp.S.Zero]
    rounded = sp.Rational(float(np.float32(float(length))))
    return [rounded, sp.Rational(float((length - rounded).evalf(30)))]


def _on_sensors(observer: Observer, is_plain: bool, cautions: list[str]) -> Iterator[str]:
    """For a filter, how large each reading may be before float is coarser than its noise."""
    plant, recursion, guess = observer.plant, observer.recursion, default_estimate(observer)
    if recursion is None or guess is None or not (plant.is_discrete or plant.sampling):
        return
    point: Point = known_values(plant) | dict.fromkeys((plant.time, *plant.inputs), sp.S.Zero) | guess
    variances = (entry for matrix in (recursion.start, recursion.W, recursion.R) for entry in matrix.diagonal())
    if any(0 < value_at(entry, point) < _LEAST_VARIANCE for entry in variances if entry.free_symbols <= point.keys()):
        cautions.append(f"a variance below {_LEAST_VARIANCE:g} loses its digits in float. Rescale the model's units.")
    slopes, limits = jacobian(plant.h, plant.states), []
    first = slopes * recursion.start * slopes.T if recursion.start.rows == slopes.cols else sp.zeros(len(plant.h))
    for k, (output, formula) in enumerate(zip(plant.outputs, plant.h, strict=True)):
        parts = formula, recursion.R[k, k], first[k, k]
        if not symbols_in(parts) <= point.keys():
            continue
        size, noise, spread = (abs(value_at(part, point)) for part in parts)
        if noise > 0:
            limits.append(f"|{output}| < {(limit := math.sqrt(noise) / _SPACING):.1g}")
            if size > limit / 4:
                cautions.append(
                    f"float is too coarse for {output}, which is near {size:.3g} and has the deviation "
                    f"{math.sqrt(noise):.2g}. Subtract an offset in the model, or use double."
                )
        if is_plain and spread > _WORST_RATIO * noise:
            cautions.append(
                f"the first reading of {output} is so much better than P0 that a plain update in float loses the "
                "covariance. Lower P0, or leave --update plain out."
            )
    if limits:
        yield f"Float is finer than the sensors' noise while {', '.join(limits)}."
