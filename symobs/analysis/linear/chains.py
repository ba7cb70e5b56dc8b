"""The rows c_i A^k of a constant pair (A, C): its observability indices and its observable part."""

from __future__ import annotations

import random
from dataclasses import dataclass

import flint

from symobs.algebra.field import Vector
from symobs.algebra.matrices import PRIME, ExactMatrix, stacked


@dataclass(frozen=True)
class Split:
    """z = `rows` x is the observable part, with z' = A z and y = C z; and `rows` · `lift` = I.

    `rows` are the c_i A^k with k < indices[i], output by output. The columns of `hidden` span what no output sees,
    and `hidden_polynomial` is the characteristic polynomial there.
    """

    indices: tuple[int, ...]
    rows: ExactMatrix
    lift: ExactMatrix
    A: ExactMatrix
    C: ExactMatrix
    hidden: ExactMatrix
    hidden_polynomial: Vector


def observable_rows(a: ExactMatrix, c: ExactMatrix) -> tuple[tuple[int, ...], ExactMatrix]:
    """The indices, and the independent c_i A^k, output by output. Lower powers are taken first."""
    labels: list[tuple[int, int]] = []
    kept, latest, active, power = c[:0, :], c, list(range(c.height)), 0
    while active and len(labels) < a.height:
        # Rational numbers take all the powers that could be needed at once, to spare eliminations.
        levels, blocks = max(1, (a.height - len(labels)) // len(active)) if latest.numbers is not None else 1, []
        for _ in range(levels):
            blocks.append(latest)
            labels += [(output, power) for output in active]
            latest, power = latest @ a, power + 1
        candidates = stacked([kept, *blocks])
        chosen = candidates.independent_rows()
        kept, labels = candidates[chosen, :], [labels[place] for place in chosen]
        alive = [place for place, output in enumerate(active) if (output, power - 1) in labels]
        latest, active = latest[alive, :], [active[place] for place in alive]
    indices = tuple(sum(owner == output for owner, _ in labels) for output in range(c.height))
    return indices, kept[sorted(range(len(labels)), key=labels.__getitem__), :]


def split(a: ExactMatrix, c: ExactMatrix) -> Split:
    indices, rows = observable_rows(a, c)
    pivots = rows.T.independent_rows()
    lift = ExactMatrix.identity(a.field, a.height)[:, pivots] @ rows[:, pivots].inverse()
    hidden = rows.null_space()
    return Split(indices, rows, lift, rows @ a @ lift, c @ lift, hidden, _restricted(a, hidden))


def hidden_polynomial(a: ExactMatrix, c: ExactMatrix) -> Vector:
    """The polynomial whose roots are the unobservable modes."""
    if is_plainly_observable(a, c):
        return [a.field.one]
    return _restricted(a, observable_rows(a, c)[1].null_space())


def is_plainly_observable(a: ExactMatrix, c: ExactMatrix) -> bool:
    """A quick proof for rational numbers: one mix of the outputs has full rank modulo a prime. False proves nothing."""
    if a.numbers is None or c.numbers is None or not c.height:
        return False
    generator, step = random.Random(0), a.modulo_prime()
    row = flint.nmod_mat([[generator.randrange(PRIME) for _ in range(c.height)]], PRIME) * c.modulo_prime()
    entries = []
    for _ in range(a.height):
        entries += row.entries()
        row *= step
    return bool(flint.nmod_mat(a.height, a.height, entries, PRIME).rank() == a.height)


def _restricted(a: ExactMatrix, basis: ExactMatrix) -> Vector:
    """The characteristic polynomial of A on an invariant subspace."""
    places = basis.independent_rows()
    return basis[places, :].solve((a @ basis)[places, :]).characteristic()
