"""The smaller sets of outputs that might give a form by themselves."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence

import sympy as sp

from symobs.algebra.domain import Domain, restrictions
from symobs.algebra.field import Field
from symobs.model.system import System
from symobs.model.validation import symbols_in

MOST_SETS = 30
_MOST_LOOKED_AT = 5000


def smaller_sets(system: System, below: int) -> list[tuple[int, ...]]:
    """The sets of fewer than so many outputs that every state reaches, the largest first. One too many marks a cut."""
    needs = {state: symbols_in(rate) for state, rate in zip(system.states, system.f, strict=True)}
    reached = [_reached(symbols_in(reading), needs) for reading in system.h]
    every: Iterator[tuple[int, ...]] = itertools.chain.from_iterable(
        itertools.combinations(range(len(system.h)), size) for size in range(below - 1, 0, -1)
    )
    looked_at = itertools.islice(every, _MOST_LOOKED_AT)
    whole = (used for used in looked_at if len(set().union(*(reached[j] for j in used))) == len(needs))
    return list(itertools.islice(whole, MOST_SETS + 1))


def _reached(symbols: set[sp.Symbol], needs: dict[sp.Symbol, set[sp.Symbol]]) -> set[sp.Symbol]:
    found, new = set[sp.Symbol](), symbols & needs.keys()
    while new:
        found |= new
        new = (set().union(*(needs[state] for state in new)) & needs.keys()) - found
    return found


def is_wider(region: Sequence[sp.Rel], other: Sequence[sp.Rel]) -> bool:
    return set(region) < set(other)


def is_widest(region: Sequence[sp.Rel], system: System) -> bool:
    """Whether it asks no more than that the model's rates are defined."""
    if not (beyond := set(region) - set(system.assumptions)):
        return True
    needed = restrictions(system.f)
    return beyond <= set(Field([item.lhs - item.rhs for item in needed], Domain.of(system)).open_conditions(needed))
