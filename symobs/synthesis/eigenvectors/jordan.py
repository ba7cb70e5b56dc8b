"""The Jordan structures that a gain can give, by Rosenbrock's theorem."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import sympy as sp
from sympy.utilities.iterables import partitions

from symobs.analysis.linear.poles import conjugate
from symobs.model.functions import complex_parts, from_parts
from symobs.model.writer import number_text

# For each distinct pole, the lengths of its chains from the longest down.
Structure = dict[sp.Expr, list[int]]


@dataclass(frozen=True)
class Chain:
    """A Jordan chain of one pole, with the places of its vectors in the list of poles.

    A complex one stands for its conjugate too, whose places are `partners`.
    """

    pole: sp.Expr
    places: tuple[int, ...]
    partners: tuple[int, ...]

    @property
    def columns(self) -> list[int]:
        """The chain's columns in real form: a vector's real and imaginary part stand for it and its conjugate."""
        return [*self.places, *self.partners]


def _counts(poles: Sequence[sp.Expr]) -> dict[sp.Expr, int]:
    counts: dict[sp.Expr, int] = {}
    for pole in poles:
        if pole in counts or conjugate(pole) not in counts:
            counts[pole] = counts.get(pole, 0) + 1
    return counts


def _shortfall(structure: Structure, indices: Sequence[int]) -> int | None:
    """The first j at which the j largest invariant polynomials have less degree than the j largest indices."""
    total = 0
    for place, index in enumerate(sorted(indices, reverse=True)):
        total += (
            sum(sum(lengths[place : place + 1]) * (1 + pole.has(sp.I)) for pole, lengths in structure.items()) - index
        )
        if total < 0:
            return place
    return None


def shortest(poles: Sequence[sp.Expr], indices: Sequence[int]) -> list[Chain]:
    """Chains of length 1 wherever the observability indices allow it, and otherwise short ones."""
    poles, outputs = [from_parts(*complex_parts(pole)) for pole in poles], sum(map(bool, indices))
    structure = {
        pole: [(count + outputs - 1 - j) // outputs for j in range(outputs)] for pole, count in _counts(poles).items()
    }
    while (place := _shortfall(structure, indices)) is not None:
        lengths = min((item for item in structure.values() if item[place + 1]), key=lambda item: item[place])
        lengths[place] += 1
        lengths[sum(map(bool, lengths)) - 1] -= 1
        lengths.sort(reverse=True)
    return _chains(poles, structure)


def all_structures(poles: Sequence[sp.Expr], indices: Sequence[int]) -> Iterator[list[Chain]]:
    """Every Jordan structure that the observability indices allow, from the longest chains down."""
    poles, outputs = [from_parts(*complex_parts(pole)) for pole in poles], sum(map(bool, indices))
    counts = _counts(poles)
    choices = (
        [
            sorted((size for size, times in parts.items() for _ in range(times)), reverse=True)
            for parts in partitions(count, outputs)
        ]
        for count in counts.values()
    )
    structures = (dict(zip(counts, choice, strict=True)) for choice in itertools.product(*choices))
    return (_chains(poles, structure) for structure in structures if _shortfall(structure, indices) is None)


def _chains(poles: Sequence[sp.Expr], structure: Structure) -> list[Chain]:
    chains = []
    for pole, lengths in structure.items():
        own, partners = (iter([i for i, other in enumerate(poles) if other == one]) for one in (pole, conjugate(pole)))
        for length in filter(None, lengths):
            places = tuple(itertools.islice(own, length))
            chains.append(Chain(pole, places, tuple(itertools.islice(partners, length * pole.has(sp.I)))))
    return chains


def chain_records(chains: Iterable[tuple[sp.Expr, int]]) -> list[dict[str, Any]]:
    return [{"pole": number_text(pole), "length": length} for pole, length in chains]
