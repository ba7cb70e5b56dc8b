"""The fields τ_i and ad_(−f)^k τ_i of the longest chains, where τ_i is unique, and their brackets."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from symobs.algebra.lie import VectorField
from symobs.algebra.linear import dual_vectors
from symobs.analysis.flag import Flag
from symobs.analysis.normal_form.plant import Plant

# For each chain, its fields ad_(−f)^k τ by rising k. In the normal form they are ∂/∂z_1, ∂/∂z_2, ….
Frame = dict[int, list[VectorField]]


@dataclass(frozen=True)
class Bracket:
    """A bracket that is not zero. Each side is (chain, k); a first side of None is the input field g."""

    first: tuple[int, int] | None
    second: tuple[int, int]
    value: VectorField


def following(plant: Plant, vector: VectorField) -> VectorField:
    """ad_(−f) of a field."""
    return vector.bracket(plant.flow)


def deciding_pairs(chains: Sequence[int], length: int) -> Iterator[tuple[tuple[int, int], tuple[int, int]]]:
    """The pairs of fields (chain, k) whose brackets decide whether all commute, by rising order.

    Write X_a = ad^a τ_i and Y_b = ad^b τ_j. Once [X_a, Y_b] = 0, the Jacobi identity gives
    [X_(a+1), Y_b] = −[X_a, Y_(b+1)]. So one bracket for each sum a + b decides all the others, and for i = j
    those with an even sum vanish by antisymmetry.
    """
    for total in range(2 * length - 1):
        a, b = total // 2, total - total // 2
        yield from (((i, a), (j, b)) for i in chains for j in chains if i < j or (i == j and a != b))


def longest_frame(plant: Plant, flag: Flag) -> tuple[Frame, Bracket | None]:
    """The fields, up to the first bracket among them that is not zero."""
    length = max(flag.lengths)
    last = {row.output: place for place, row in enumerate(flag.rows) if row.order == length - 1}
    taus = dual_vectors(plant.field, [row.form for row in flag.rows], list(last.values()))
    frame = {chain: [plant.flow.beside(tau)] for chain, tau in zip(last, taus, strict=True)}
    for (i, a), (j, b) in deciding_pairs(list(frame), length):
        for fields in frame.values():
            if len(fields) <= b:
                fields.append(following(plant, fields[-1]))
        value = frame[i][a].bracket(frame[j][b])
        if not value.is_zero():
            return frame, Bracket((i, a), (j, b), value)
    return frame, None


def input_bracket(plant: Plant, frame: Frame) -> Bracket | None:
    """The first [g, ad^k τ_i] with k ≤ k_i − 2 that is not zero."""
    for chain, fields in frame.items():
        for order, vector in enumerate(fields[:-1]):
            value = plant.forcing.bracket(vector)
            if not value.is_zero():
                return Bracket(None, (chain, order), value)
    return None
