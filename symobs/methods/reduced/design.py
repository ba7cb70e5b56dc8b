"""The general observer of least order."""

from __future__ import annotations

import sympy as sp

from symobs.algebra.domain import Domain
from symobs.algebra.matrices import ExactMatrix, in_one_field, stacked
from symobs.analysis.derivation import Item, Step, say
from symobs.core.request import Task
from symobs.methods.luenberger.general import tracking_observer
from symobs.synthesis.linear import (
    LinearObserver,
    Setting,
    for_the_values,
    shown,
)
from symobs.synthesis.placement import detectable, placed, require_poles, wanted_polynomial
from symobs.synthesis.poles import chosen_poles


def design(task: Task) -> LinearObserver:
    setting = Setting.for_task(task)
    setting.require_constant()
    return for_the_values(setting, _reduced)


def _reduced(setting: Setting) -> LinearObserver:
    """With w = W x the states that complete the outputs, w' = A21 y + A22 w and y' − A11 y = A12 w.

    So (A22, A12) is a pair to place poles for. Its gain K gives T = W − K C and F = A22 − K A12.
    """
    plant, model = setting.plant, setting.model
    a, c = in_one_field(Domain.of(plant), model.A, model.C)
    field, size, measured = a.field, a.height, c.independent_rows()
    rank, identity = len(measured), ExactMatrix.identity(a.field, a.height)
    if rank == size:
        raise setting.refusal(
            "The outputs give every state, so an observer of reduced order has nothing to estimate. "
            "Use the method 'luenberger' to filter them."
        )
    pivots = c.T.independent_rows()
    others = identity[[place for place in range(size) if place not in pivots], :]
    change = stacked([c[measured, :], others])
    blocks = change @ a @ change.inverse()
    pair = detectable(setting, blocks[rank:, rank:], blocks[:rank, rank:])
    poles, notes = chosen_poles(plant, plant.poles, pair.split.indices, pair.modes)
    inner, _ = placed(pair, poles)
    error = pair.a - inner @ pair.c
    gain = (error @ inner + blocks[rank:, :rank] - inner @ blocks[:rank, :rank]) @ ExactMatrix.identity(
        field, c.height
    )[measured, :]
    require_poles(error, [wanted_polynomial(field, poles), pair.split.hidden_polynomial])
    unmeasured = [state for place, state in enumerate(plant.states) if place not in pivots]
    items: list[Item] = [
        say(f"The outputs have the rank {rank}, and $w = W x$ = ", sp.ImmutableMatrix(unmeasured), " completes them. "),
        say(
            "In the coordinates $(y, w)$ the matrix $A$ has the blocks $A_{ij}$, "
            "and $w$ shows in $y$ through $A_{12}$. "
        ),
        say("So we place the poles of $F = A_{22} - K A_{12}$, and take $T = W - K C$. Here"),
        *shown("A_{22}", pair.a.as_sympy(), plant),
        *(shown("A_{12}", pair.c.as_sympy(), plant) + shown("K", inner.as_sympy(), plant) if rank else []),
        *([pair.remark] if pair.remark else []),
    ]
    matrices = a, c, others - inner @ c[measured, :], error, gain
    step = Step("The order is reduced", tuple(items))
    return tracking_observer(
        setting, "reduced", matrices, poles, pair.modes, step, [*notes, *pair.notes], pair.conditions
    )
