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
    rates = [rate.xreplace(hats) + push for rate, push in zip(plant.f, correction, strict=True)]
    states, estimates = list(hats.values()), [names.one(f"{state}_hat") for state in plant.states]
    return observer_system(plant, states, rates, states, estimates, gains)


def observer_system(
    plant: System,
    states: Sequence[sp.Symbol],
    f: Sequence[sp.Expr],
    h: Sequence[sp.Expr],
    estimates: Sequence[sp.Symbol],
    gains: Sequence[sp.Symbol] = (),
) -> System:
    """An observer's `dynamics`. It reads the plant's inputs and outputs, and then the `gains` where those vary."""
    return System(
        *(states, f, h),
        outputs=estimates,
        inputs=(*plant.inputs, *plant.outputs, *gains),
        parameters=plant.parameters,
        values=plant.values,
        sample_time=plant.sample_time,
        name=f"{plant.name}_observer",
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
