"""A jump has no slope, and a state that sticks at one stalls the integrator. So a fit rounds each jump off."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import sympy as sp

from symobs.algebra.domain import restrictions
from symobs.model.cases import Case
from symobs.model.names import listed
from symobs.model.writer import text

# A jump's width is this share of the largest size of its argument. Until a first run shows that, it is the second.
JUMP_SHARE, FIRST_WIDTH = 1e-4, 1e-3


def rounded_jumps(
    formulas: Sequence[sp.Expr], moving: Sequence[sp.Symbol]
) -> tuple[list[sp.Expr], dict[sp.Expr, sp.Symbol]]:
    """The formulas with tanh(g/width) for each sign(g), in cases too, and the symbol of each g's width."""
    widths: dict[sp.Expr, sp.Symbol] = {}

    def is_jump(part: sp.Expr) -> bool:
        return isinstance(part, sp.sign | Case) and part.args[0].has(*moving) and not restrictions(part.args[1:])

    def rounded(part: sp.Expr) -> sp.Expr:
        gap, taken, otherwise = part.args if isinstance(part, Case) else (part.args[0], 1, -1)
        side = sp.tanh(gap / widths.setdefault(gap, sp.Dummy()), evaluate=False)
        return (sp.S(taken) + otherwise) / 2 + side * (taken - otherwise) / 2

    return [formula.replace(is_jump, rounded) for formula in formulas], widths


def on_jumps(gaps: Iterable[sp.Expr]) -> list[str]:
    """The note that tells the user of the rounding, if there is any."""
    places = [f"{text(gap)} = 0" for gap in gaps]
    width = f"{JUMP_SHARE:g} of that quantity's range"
    return [f"For the slopes to exist, each switch at {listed(places)} is rounded off over {width}."] if places else []
