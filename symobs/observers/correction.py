"""Observers in the plant's own coordinates: a copy of the model, plus a correction."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import sympy as sp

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
