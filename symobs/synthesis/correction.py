"""Observers in the plant's own coordinates: a copy of the model, plus a correction."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import sympy as sp

from symobs.analysis.linear.model import Matrix
from symobs.model.names import Names
from symobs.model.system import System, all_symbols


def estimate_symbols(plant: System) -> dict[sp.Symbol, sp.Symbol]:
    """The observer's state for each of the plant's."""
    names = Names(all_symbols(plant))
    return {state: names.one(f"{state}_obs") for state in plant.states}


def corrected_model(
    plant: System, hats: Mapping[sp.Symbol, sp.Symbol], correction: Sequence[sp.Expr], gains: Sequence[sp.Symbol] = ()
) -> System:
    names = Names([*all_symbols(plant), *hats.values(), *gains])
    return System(
        list(hats.values()),
        [rate.xreplace(hats) + push for rate, push in zip(plant.f, correction, strict=True)],
        list(hats.values()),
        outputs=[names.one(f"{state}_hat") for state in plant.states],
        inputs=(*plant.inputs, *plant.outputs, *gains),
        parameters=plant.parameters,
        values=plant.values,
        name=f"{plant.name}_observer",
        sample_time=plant.sample_time,
    )


def entry_symbols(names: Names, stem: str, rows: int, columns: int, is_symmetric: bool = False) -> Matrix:
    """P11, P12, …; and L1, L2, … for a column."""
    made: dict[tuple[int, int], sp.Symbol] = {}

    def entry(i: int, j: int) -> sp.Symbol:
        i, j = (min(i, j), max(i, j)) if is_symmetric else (i, j)
        if (i, j) not in made:
            second = "" if columns == 1 and not is_symmetric else f"{'_' if max(rows, columns) > 9 else ''}{j + 1}"
            made[i, j] = names.one(f"{stem}{i + 1}{second}")
        return made[i, j]

    return sp.ImmutableMatrix(rows, columns, lambda i, j: entry(int(i), int(j)))
