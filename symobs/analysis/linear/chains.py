"""The rows c_i A^k of a constant pair (A, C): its observability indices and its observable part."""

from __future__ import annotations

import random

import flint

from symobs.algebra.matrices import PRIME, ExactMatrix, stacked
from symobs.threads import cached_property


class Split:
    """z = `rows` x is the observable part, with z' = A z and y = C z; and `rows` · `lift` = I.

    `rows` are the c_i A^k with k < indices[i], output by output. The columns of `hidden` span what no output sees,
    and `hidden_polynomial` is the characteristic polynomial there. Each is worked out when it is first read.
    """

    def __init__(self, a: ExactMatrix, c: ExactMatrix) -> None:
        self._a, self._c = a, c
        self.hidden = ExactMatrix.zeros(a.field, a.height, 0) if is_plainly_observable(a, c) else self.rows.null_space()
        self.rank = a.height - self.hidden.width
        places = self.hidden.independent_rows()
        self.hidden_polynomial = self.hidden[places, :].solve((a @ self.hidden)[places, :]).characteristic()

    @cached_property
    def _chains(self) -> tuple[tuple[int, ...], ExactMatrix]:
        return observable_rows(self._a, self._c)

    @property
    def indices(self) -> tuple[int, ...]:
        return self._chains[0]

    @property
    def rows(self) -> ExactMatrix:
        return self._chains[1]

    @cached_property
    def lift(self) -> ExactMatrix:
        pivots = self.rows.T.independent_rows()
        return ExactMatrix.identity(self._a.field, self._a.height)[:, pivots] @ self.rows[:, pivots].inverse()

    @cached_property
    def A(self) -> ExactMatrix:
        return self.rows @ self._a @ self.lift

    @cached_property
    def C(self) -> ExactMatrix:
        return self._c @ self.lift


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
