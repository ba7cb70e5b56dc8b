"""Exact gains that place the poles of A − K C, for A and C made of chains."""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Sequence

import numpy as np
import sympy as sp

from symobs.algebra.domain import Domain, matrix_at, value_at
from symobs.algebra.jacobian import jacobian
from symobs.analysis.linear.poles import pole_values, real_and_paired
from symobs.core.observer import Observer, Proof
from symobs.errors import InputError, UndecidedError
from symobs.model.coercion import decimal
from symobs.model.functions import complex_parts, substitute
from symobs.model.names import counted, listed
from symobs.model.system import System
from symobs.model.validation import resolved_values
from symobs.model.writer import number_text
from symobs.run.duration import nonzero_modes
from symobs.run.start import starting_point

_S = sp.Dummy("s")
_FAST, _SLOW, _SLOW_IN_A_STEP = 20, 0.2, 0.05


def chain_matrices(chains: Sequence[int]) -> tuple[sp.ImmutableMatrix, sp.ImmutableMatrix]:
    """A shifts each chain towards its last coordinate, which C measures."""
    size, ends = sum(chains), list(itertools.accumulate(chains))
    a = sp.ImmutableMatrix(size, size, lambda i, j: int(i == j + 1 and i not in ends))
    c = sp.ImmutableMatrix(len(chains), size, lambda i, j: int(chains[i] > 0 and j == ends[i] - 1))
    return a, c


def default_poles(chains: Sequence[int]) -> tuple[sp.Expr, ...]:
    """−2, −3, … in each chain: real and distinct, so that the error has no polynomial factor."""
    return tuple(sp.Integer(-2 - step) for length in chains for step in range(length))


def time_scale(plant: System) -> sp.Rational:
    """1, or for a plant that is much faster or slower than that, about half the speed of its fastest mode at the start.

    Poles far from the plant's own make a transient that is far larger than the state. In discrete time the speed is the
    distance of a mode from 1, and only a slow plant has a scale of its own.
    """
    point = resolved_values(plant) | dict.fromkeys((*plant.inputs, plant.time), sp.S.Zero)
    point |= {state: substitute(plant.initial.get(state, sp.S.Zero), point) for state in plant.states}
    tangent, shift = jacobian(plant.f, plant.states), np.eye(len(plant.states)) * plant.is_discrete
    speed = np.abs(nonzero_modes(matrix_at(tangent, point) - shift)).max(initial=0)
    if speed > _FAST and not plant.is_discrete:
        return sp.Integer(float(f"{speed / 2:.1g}"))
    # A plant may look slow at rest, and be fast where its run starts.
    modes = nonzero_modes(matrix_at(tangent, starting_point(plant)) - shift)
    speed = max(speed, np.abs(modes).max(initial=0))
    # An integrator moves as fast as it is driven.
    driven = signal_speed(plant) if speed and modes.size < len(plant.states) else 0.0
    is_slow = 0 < max(speed, driven) < (_SLOW_IN_A_STEP if plant.is_discrete else _SLOW)
    return decimal(float(f"{max(speed, driven) / 2:.1g}")) if is_slow else sp.S.One


def signal_speed(plant: System) -> float:
    """The highest frequency in the signals at the start, in radians for each unit of time or each sample."""
    calls = (call for signal in plant.signals.values() for call in signal.atoms(sp.sin, sp.cos))
    point = starting_point(plant)
    speeds = [abs(value_at(call.args[0].diff(plant.time) * (plant.sample_time or 1), point)) for call in calls]
    return float(np.nan_to_num(speeds).max(initial=0))


def warnings_about(poles: Sequence[sp.Expr], plant: System) -> list[str]:
    values, domain = resolved_values(plant), Domain.of(plant)
    parts = (complex_parts(pole.xreplace(values)) for pole in poles)
    growth = (real**2 + imaginary**2 - 1 if plant.is_discrete else real for real, imaginary in parts)
    lasting = [pole for pole, rate in zip(poles, growth, strict=True) if domain.for_sympy(rate).is_nonnegative]
    place = "on or outside the unit circle" if plant.is_discrete else "outside the left half-plane"
    shown = listed(map(number_text, lasting))
    return [f"Warning: the estimate will not converge with poles {place}: {shown}."] if lasting else []


def linear_error_proof(observer: Observer, is_linearised: bool = False) -> Proof:
    """The proof of an observer whose error is linear by design. That of a tangent model proves nothing of the plant."""
    plant = observer.plant
    modes = np.array(pole_values(observer._modes(), plant), dtype=complex)
    is_lasting = (np.abs(modes) >= 1 if plant.is_discrete or plant.sampling else modes.real >= 0).any()
    return None if is_linearised or is_lasting else "linear-error"


def chosen_poles(
    plant: System, given: Sequence[sp.Expr], chains: Sequence[int], fixed: Sequence[sp.Expr]
) -> tuple[list[sp.Expr], list[str]]:
    """As many poles as the chains need, with a note on each choice.

    One for each state of the plant is accepted too. Then those nearest to the `fixed` modes are left out, and after
    them the last ones.
    """
    poles, size = list(given), sum(chains)
    if not poles and size:
        scale = time_scale(plant)
        poles = [scale * pole for pole in default_poles(chains)]
        if plant.is_discrete:
            poles = [-1 / pole if scale == 1 else max(1 + pole, -1 / (pole / scale)) for pole in poles]
        why = "" if scale == 1 else ", to match the plant's speed"
        return poles, [f"No poles were given, so they are {', '.join(map(number_text, poles))}{why}."]
    if not size <= len(poles) <= max(size, len(plant.states)):
        raise InputError(
            f"This observer needs {counted(size, 'pole')}, but got {len(poles)}. Give {size}, with commas between."
        )
    for mode in fixed[: len(poles) - size]:
        numbers = pole_values([mode, *poles], plant)
        distances = [abs(number - numbers[0]) for number in numbers[1:]] if len(numbers) > len(poles) else [0.0]
        poles.pop(poles.index(mode) if mode in poles else len(poles) - 1 - int(np.argmin(distances[::-1])))
    poles = poles[:size]
    for place, pole in enumerate(poles if len(given) > size else []):
        if poles.count(pole) > poles.count(pole.xreplace({sp.I: -sp.I})):
            poles[place] = pole.xreplace({sp.I: 0})
    if Counter(given) == Counter(poles) + Counter(fixed) or len(given) == size:
        return poles, warnings_about(poles, plant)
    taken = ", ".join(map(number_text, poles)) or "none"
    note = f"This observer can place {counted(size, 'pole')}, so of the {len(given)} given it takes {taken}."
    return poles, [note, *warnings_about(poles, plant)]


def completed_poles(poles: Sequence[sp.Expr], chains: Sequence[int], plant: System) -> tuple[list[sp.Expr], list[str]]:
    """As many poles as the chains need, with a note on each choice and on poles that do not decay."""
    poles, size, notes = list(poles), sum(chains), []
    if not poles:
        scale = time_scale(plant)
        poles = [scale * pole for pole in default_poles(chains)]
        why = "" if scale == 1 else ", to match the plant's speed"
        first, second = (number_text(factor * scale) for factor in (-2, -3))
        notes.append(f"No poles were given, so each chain has {first}, {second} and so on{why}.")
    elif len(poles) == len(plant.states) < size:
        poles += [poles[-1].xreplace({sp.I: 0})] * (size - len(poles))
        notes.append(f"The filters raise the order to {size}, so {number_text(poles[-1])} fills the extra poles.")
    elif len(poles) != size:
        why = f" ({len(plant.states)} for the states, and one for each filter)" if size > len(plant.states) else ""
        raise InputError(
            f"This observer needs {counted(size, 'pole')}{why}, but got {len(poles)}. Give {size}, with commas between."
        )
    return poles, notes + warnings_about(poles, plant)


def real_factors(poles: Sequence[sp.Expr]) -> list[sp.Poly]:
    """s − λ for each real pole, and a quadratic for each conjugate pair."""
    factors = (
        (_S - real) ** 2 + imaginary**2 if imaginary else _S - real for real, imaginary in real_and_paired(poles)
    )
    return [sp.Poly(sp.expand(factor), _S) for factor in factors]


def chain_gain(chains: Sequence[int], poles: Sequence[sp.Expr]) -> sp.ImmutableMatrix:
    """K with the poles dealt to the chains in the order given, as far as conjugate pairs allow.

    A chain of odd length needs a real pole. When there are too few, two such chains are joined into one, by
    feeding the output error of the first into the start of the second.
    """
    factors, ends = real_factors(poles), list(itertools.accumulate(chains))
    odd = [chain for chain, length in enumerate(chains) if length % 2]
    unserved = odd[sum(factor.degree() == 1 for factor in factors) :]
    groups = [[chain] for chain, length in enumerate(chains) if length and chain not in unserved]
    groups += [list(pair) for pair in zip(unserved[::2], unserved[1::2], strict=True)]
    sizes = [sum(chains[chain] for chain in group) for group in groups]
    gain = sp.zeros(sum(chains), len(chains))
    for number, group in enumerate(groups):
        reserved = sum(size % 2 for size in sizes[number + 1 :])
        coefficients = _take(factors, sizes[number], reserved).all_coeffs()[:0:-1]
        rows = [row for chain in group for row in range(ends[chain] - chains[chain], ends[chain])]
        for row, coefficient in zip(rows, coefficients, strict=True):
            gain[row, group[-1]] = coefficient
        for first, second in itertools.pairwise(group):
            gain[ends[second] - chains[second], first] = -1
    _verify(chains, sp.ImmutableMatrix(gain), poles)
    return sp.ImmutableMatrix(gain)


def _take(factors: list[sp.Poly], degree: int, reserved: int) -> sp.Poly:
    """Remove the earliest factors that make up `degree` and leave `reserved` real ones."""
    product = sp.Poly(1, _S)
    while (missing := degree - product.degree()) > 0:
        spare = sum(factor.degree() == 1 for factor in factors) - reserved
        fitting = (f for f in factors if (missing >= 2 if f.degree() == 2 else spare >= 2 - missing % 2))
        factor = next(fitting)
        factors.remove(factor)
        product *= factor
    return product


def _verify(chains: Sequence[int], gain: sp.ImmutableMatrix, poles: Sequence[sp.Expr]) -> None:
    a, c = chain_matrices(chains)
    achieved = (a - gain * c).charpoly(_S)
    wanted = sp.Poly(sp.expand(sp.Mul(*(_S - pole for pole in poles))), _S)
    if any(sp.cancel(x - y) != 0 for x, y in zip(achieved.all_coeffs(), wanted.all_coeffs(), strict=True)):
        raise UndecidedError("The gain that was found failed its check: it does not give the poles.")
