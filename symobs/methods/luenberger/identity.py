"""Luenberger's identity observer, x̂' = A x̂ + B u + L (y − C x̂ − D u), from poles or from the user's gain."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import sympy as sp

from symobs.algebra import polynomials
from symobs.algebra.domain import Domain
from symobs.algebra.matrices import ExactMatrix, in_one_field
from symobs.analysis.derivation import Item, Step, Text, Verbatim, named, say, series
from symobs.analysis.linear.model import Matrix, values_of
from symobs.analysis.linear.modes import as_pole, modes_text, pole_variable, root_values, roots, stability
from symobs.analysis.linear.poles import pole_values
from symobs.analysis.linear.robustness import in_order, pole_shift, rounded_poles
from symobs.errors import InputError
from symobs.methods.luenberger.quiet import quiet_gain
from symobs.model.functions import substitute
from symobs.model.names import listed
from symobs.model.system import System
from symobs.model.validation import resolved_values, symbols_in
from symobs.synthesis.linear import (
    LinearObserver,
    Setting,
    divisors,
    error_law,
    filled,
    for_the_values,
    is_legible,
    observer_items,
    shown,
)
from symobs.synthesis.placement import detectable, placed
from symobs.synthesis.poles import chosen_poles, warnings_about

_NOTICEABLE = 1e-6
_QUIET_GAIN = say(
    "With several outputs, many gains give these poles. This one is from a numeric search for the least product of ",
    r"$\|L\|$ and the condition number of the eigenvectors of $A - L C$.",
)


def luenberger_observer(setting: Setting) -> LinearObserver:
    setting.require_constant()
    return for_the_values(setting, _placing)


def _placing(setting: Setting) -> LinearObserver:
    plant, model = setting.plant, setting.model
    pair = detectable(setting, *in_one_field(Domain.of(plant), model.A, model.C))
    poles, notes = chosen_poles(plant, plant.poles, pair.split.indices, pair.modes)
    gain, items = placed(pair, poles)
    numbers = None
    if (quiet := quiet_gain(setting, pair, poles, gain.as_sympy())) is not None:
        setting, gain, numbers, items = quiet.setting, quiet.gain, quiet.numbers, [_QUIET_GAIN]
        notes.append(
            f"The gain was found by a search, since that of the outputs' chains is {quiet.smaller:.2g} times larger."
        )
    checked = "The characteristic polynomial of $A - L C$ was checked to have the wanted roots."
    items.append(say(checked if numbers is None else "The gain is numeric, and the poles that it gives were checked."))
    steps = [Step("Placing the poles", (*([pair.remark] if pair.remark else []), *items))]
    fields = full_order(
        setting, "luenberger", gain, poles, steps, [*notes, *pair.notes], pair.conditions, numbers, pair.modes
    )
    return LinearObserver(**fields, is_exact=numbers is None)


def full_order(
    setting: Setting,
    method: str,
    gain: ExactMatrix,
    poles: Sequence[sp.Expr],
    steps: Sequence[Step],
    notes: Sequence[str],
    conditions: Sequence[sp.Rel],
    shown_gain: Matrix | None = None,
    fixed_modes: tuple[sp.Expr, ...] = (),
) -> dict[str, Any]:
    """The fields of an identity observer with this gain. `shown_gain` is the same in floats, where it is numeric."""
    plant, model = setting.plant, setting.model
    closed = (ExactMatrix.of(gain.field, model.A) - gain @ ExactMatrix.of(gain.field, model.C)).as_sympy()
    exact = gain.as_sympy()
    dynamics = setting.dynamics(setting.states, setting.corrected(exact), setting.states)
    shown_gain = exact if shown_gain is None else shown_gain
    law, (achieved, warnings) = error_law(plant, "(A - L C)"), _achieved(setting, shown_gain, poles)
    items: list[Item] = [
        say("The observer copies the plant, and corrects it by the output error:"),
        *observer_items(setting, None),
        say(rf"So $e = \hat x - x$ obeys {law}, with"),
        *shown("L", shown_gain, plant),
        *([named("A - L C", closed)] if closed.rows <= 8 and is_legible(closed) and shown_gain is exact else []),
        *observer_items(setting, dynamics)[1:],
    ]
    guarantee = say(f"The error obeys {law} exactly", with_poles(poles), ".")
    region = (*divisors(plant, [exact]), *conditions)
    return setting.fields(
        method, guarantee, [*steps, Step("The observer", tuple(items))], [*notes, *warnings, *unused(plant)], region
    ) | {
        "dynamics": dynamics,
        "start": tuple(plant.states),
        "gain": shown_gain,
        "poles": tuple(poles),
        "achieved_poles": achieved,
        "fixed_modes": fixed_modes,
        "error_matrix": closed,
        "tracked": sp.ImmutableMatrix.eye(closed.rows),
    }


def _achieved(setting: Setting, gain: Matrix, poles: Sequence[sp.Expr]) -> tuple[tuple[complex, ...] | None, list[str]]:
    """The poles of the gain as a computer holds it, in the order of the wanted ones, and a warning if they differ."""
    plant, values = setting.plant, resolved_values(setting.plant)
    numbers, wanted = values_of(gain, plant), pole_values(poles, plant)
    if (
        numbers is None
        or not wanted
        or symbols_in([setting.model.A, setting.model.C]) - {p for p in values if values[p].is_number}
    ):
        return None, []
    found = rounded_poles(filled(setting.model.A, values), numbers, filled(setting.model.C, values))
    achieved, shift = tuple(found[in_order(wanted, found)].tolist()), pole_shift(wanted, found, plant.is_discrete)
    if shift <= _NOTICEABLE:
        return achieved, []
    is_lost = (np.abs(found).max() >= 1 if plant.is_discrete else found.real.max() >= 0) and not warnings_about(
        poles, plant
    )
    return achieved, [
        f"Warning: with the gain rounded to doubles, a pole moves by {shift:.1g} of its size"
        f"{', and the observer is unstable' * bool(is_lost)}. Poles nearer to the plant's, or further apart, "
        "are less sensitive."
    ]


def with_poles(poles: Sequence[sp.Expr]) -> Text:
    return say(", with the poles " if poles[1:] else ", with the pole ", series(poles, ", ")) if poles else say()


def unused(plant: System) -> list[str]:
    return [f"This method does not use {listed(plant.noise)}."] if plant.noise else []


def given_gain_observer(setting: Setting, gain: Matrix) -> LinearObserver:
    """The identity observer with the user's own gain, stable or not."""
    setting.require_constant()
    size, outputs = setting.model.A.rows, setting.model.C.rows
    gain = gain.T if gain.shape == (1, size) and outputs == 1 else gain
    if gain.shape != (size, outputs):
        shapes = f"{size}×{outputs}, but is {gain.rows}×{gain.cols}"
        raise InputError(f"The gain needs a row for each state and a column for each output: it must be {shapes}.")

    def build(setting: Setting) -> LinearObserver:
        model = setting.model
        a, c, exact = in_one_field(Domain.of(setting.plant), model.A, model.C, filled(gain, setting.fixed_values))
        poles, notes, conditions, items = poles_of(setting.plant, a - exact @ c, "A - L C")
        fields = full_order(setting, "luenberger", exact, poles, [Step("The poles", tuple(items))], notes, conditions)
        return LinearObserver(**fields, is_exact=True)

    return for_the_values(setting, build, gain)


def poles_of(
    plant: System, matrix: ExactMatrix, name: str
) -> tuple[Sequence[sp.Expr], list[str], list[sp.Rel], list[Item]]:
    """The poles of a matrix that the user chose, a warning or the conditions for their decay, and the working."""
    variable, values = pole_variable(plant), resolved_values(plant)
    coefficients = matrix.characteristic()
    polynomial = polynomials.expression(matrix.field, coefficients, variable)
    lasting, conditions = stability(polynomial, variable, Domain.of(plant), plant.is_discrete)
    if conditions and polynomial.has(*values):
        lasting = stability(substitute(polynomial, values), variable, Domain.of(plant), plant.is_discrete)[0]
    numbers = [substitute(coefficient, values) for coefficient in matrix.field.expressions(coefficients)]
    is_solvable = all(len(factor) <= 3 for factor, _ in polynomials.factors(matrix.field, coefficients))
    poles: Sequence[sp.Expr] = roots(polynomial, variable) if is_solvable else ()
    notes = []
    if all(number.is_number for number in numbers) and not (
        poles and is_legible(poles) and not polynomial.has(*values)
    ):
        poles = [as_pole(value, 8) for value in root_values(numbers)]
        notes.append(
            "The poles are given to eight digits" + (", for the given values." if polynomial.has(*values) else ".")
        )
    if lasting is not None:
        notes.append(f"Warning: the estimate will not converge, because of {modes_text(lasting, variable)}.")
    shown_polynomial = [say(" ", polynomial, ".")] if is_legible([polynomial], 400) else [say(" too long to show.")]
    items: list[Item] = [say(f"The characteristic polynomial of ${name}$ is", *shown_polynomial)]
    return poles, notes, [] if lasting is not None else conditions, [*items, *(say(Verbatim(note)) for note in notes)]
