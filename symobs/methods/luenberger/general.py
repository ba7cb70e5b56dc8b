"""Luenberger's general observer z' = F z + L y + T B u with T A − F T = L C."""

from __future__ import annotations

import random
from collections.abc import Sequence

import sympy as sp

from symobs.algebra import polynomials
from symobs.algebra.domain import Domain
from symobs.algebra.matrices import ExactMatrix, in_one_field, solve_sylvester, stacked
from symobs.analysis.derivation import Item, Notation, Step, named, say
from symobs.analysis.linear.model import Matrix, affine
from symobs.analysis.linear.modes import modes_text, pole_variable
from symobs.errors import InputError, UndecidedError
from symobs.methods.luenberger.identity import poles_of, unused, with_poles
from symobs.model.names import Names, counted
from symobs.model.system import all_symbols
from symobs.synthesis.linear import (
    LinearObserver,
    Setting,
    divisors,
    error_law,
    filled,
    for_the_values,
    shown,
    spelled_out,
)

_GAINS_TRIED = 8


def general_observer(setting: Setting, error: Matrix, gain: Matrix | None) -> LinearObserver:
    """The observer with the user's F and L. Without L, one with small whole entries is chosen."""
    setting.require_constant()
    outputs = setting.model.C.rows
    if error.rows != error.cols:
        raise InputError(f"The error matrix F must be square, but is {error.rows}×{error.cols}.")
    if gain is not None and gain.shape != (error.rows, outputs):
        if gain.shape != (outputs, error.rows) or 1 not in gain.shape:
            shapes = f"{error.rows}×{outputs}, but is {gain.rows}×{gain.cols}"
            raise InputError(f"The gain needs a row for each of F and a column for each output: it must be {shapes}.")
        gain = gain.T
    return for_the_values(setting, lambda special: _from_sylvester(special, error, gain), [error, gain])


def _from_sylvester(setting: Setting, error: Matrix, gain: Matrix | None) -> LinearObserver:
    plant, model, generator = setting.plant, setting.model, random.Random(0)
    shape = error.rows, model.C.rows
    tried = [sp.ones(*shape), *(sp.Matrix(*shape, lambda *_: generator.randint(-3, 3)) for _ in range(_GAINS_TRIED))]
    given = (filled(sp.ImmutableMatrix(m), setting.fixed_values) for m in (error, *(tried if gain is None else [gain])))
    a, c, f, *gains = in_one_field(Domain.of(plant), model.A, model.C, *given)
    field, variable = a.field, pole_variable(plant)
    shared = polynomials.common_factor(field, a.characteristic(), f.characteristic())
    if len(shared) > 1:
        raise setting.refusal(
            *("A and F share ", modes_text(polynomials.expression(field, shared, variable), variable)),
            ", so $T A - F T = L C$ has no single solution. Choose other eigenvalues for F.",
        )
    rank = -1
    for attempt in gains:
        solution = solve_sylvester(a, f, attempt @ c)
        if (found := len(stacked([solution, c]).independent_rows())) > rank:
            rank, candidate, tracked = found, attempt, solution
        if rank == a.height:
            break
    else:
        raise setting.refusal(
            *("This observer tracks $T x$ with $T$ = ", tracked.as_sympy()),
            f", but that and the outputs give only {rank} of the {counted(a.height, 'state')}. ",
            "The plant must be observable, F must have enough rows, and L must reach every mode of F.",
        )
    poles, notes, conditions, items = poles_of(plant, f, "F")
    notes += ["No gain was given with F, so one with small whole entries was chosen."] if gain is None else []
    step = Step(
        "The Sylvester equation",
        (say("$A$ and $F$ share no eigenvalue, so $T A - F T = L C$ has one solution. "), *items),
    )
    return tracking_observer(setting, "luenberger", (a, c, tracked, f, candidate), poles, (), step, notes, conditions)


def tracking_observer(
    setting: Setting,
    method: str,
    matrices: Sequence[ExactMatrix],
    poles: Sequence[sp.Expr],
    fixed_modes: tuple[sp.Expr, ...],
    step: Step,
    notes: Sequence[str],
    conditions: Sequence[sp.Rel],
) -> LinearObserver:
    """The observer of the `matrices` A, C, T, F and L. Its estimate takes from the outputs what z leaves open."""
    (a, c, tracked, error, gain), plant, model = matrices, setting.plant, setting.model
    known, order = stacked([tracked, c]), error.height
    chosen = known.independent_rows()
    recovery = known[chosen, :].inverse() @ ExactMatrix.identity(a.field, known.height)[chosen, :]
    is_whole = (recovery @ known - ExactMatrix.identity(a.field, a.height)).is_zero()
    if not is_whole or not (tracked @ a - error @ tracked - gain @ c).is_zero():
        raise UndecidedError("The observer that was found failed its check: T A − F T is not L C.")
    t, f, injection, back = (matrix.as_sympy() for matrix in (tracked, error, gain, recovery))
    states = Names([*all_symbols(plant), *setting.estimates]).numbered(order, "z", "w")
    measured = [output - offset for output, offset in zip(plant.outputs, model.offset, strict=True)]
    rates = affine(f, states, affine(injection, measured, affine(t, list(model.drive))))
    dynamics = setting.dynamics(states, rates, affine(back, [*states, *measured]))

    drive, offset = model.known_terms()
    reading, law = f"(y{offset.replace('+', '-')})" if offset else "y", error_law(plant, "F")
    items: list[Item] = [
        named("z[k+1]" if plant.is_discrete else r"\dot z", Notation(f"F z + L {reading}{drive.replace('+', '+ T')}")),
        named(r"\hat x", Notation(f"M_z z + M_y {reading}")),
        say(
            "It was checked by substitution that $T A - F T = L C$ and $M_z T + M_y C = I$. "
            f"So $e = z - T x$ obeys {law}, "
        ),
        say(r"and $\hat x - x = M_z e$. The matrices are"),
        *(
            line
            for name, m in {"F": f, "L": injection, "T": t, "M_z": back[:, :order], "M_y": back[:, order:]}.items()
            for line in shown(name, m, plant)
        ),
        *spelled_out(dynamics),
    ]
    guarantee = say(
        f"Its state tracks $T x$ with an error that obeys {law} exactly",
        with_poles(poles),
        ".",
    )
    region = (*divisors(plant, [t, f, injection, back]), *conditions)
    return LinearObserver(
        **setting.fields(
            method,
            guarantee,
            [step, Step("The observer", (say("The observer is"), *items))],
            [*notes, *unused(plant)],
            region,
        ),
        dynamics=dynamics,
        start=tuple(affine(t, plant.states)),
        gain=injection,
        poles=tuple(poles),
        error_matrix=f,
        tracked=t,
        fixed_modes=fixed_modes,
        is_exact=True,
    )
