"""The quantities that tell of a coming pulse, which no error estimate can see.

Far from zero, exp, tanh, erf and atan are flat, and so is a quotient far from the dip of its divisor. But the pulse
lies at a zero or a turning point of a tame argument. So a step may bring that argument only part of the way there.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator

import sympy as sp

from symobs.compile.constants import in_order
from symobs.model.functions import distinct_parts

_FLAT = (sp.exp, sp.tanh, sp.cosh, sp.erf, sp.atan)
_HIGHEST_TAME_POWER = 8
# A divisor is followed down to this share of its constant term, or else to this size. Below that it may be rounding.
_SHARE_OF_A_DIVISOR, _SMALLEST_DIVISOR = sp.Rational(1, 10**7), sp.Rational(1, 10**20)


def sharp_arguments(formulas: Iterable[sp.Expr], varying: Collection[sp.Symbol]) -> list[sp.Expr]:
    """The arguments, scaled so that a change by a few units is harmless. They move with the symbols `varying`."""
    parts = distinct_parts(sp.Tuple(*formulas))
    found = {argument for part in parts if part.args for argument in _arguments(part, varying)}
    return in_order([argument for argument in found if not argument.free_symbols.isdisjoint(varying)])


def phases(formulas: Iterable[sp.Expr], varying: Collection[sp.Symbol]) -> list[sp.Expr]:
    """The arguments of the waves in these formulas. A few samples show a formula only while those turn slowly."""
    waves = (part for part in distinct_parts(sp.Tuple(*formulas)) if isinstance(part, sp.sin | sp.cos | sp.tan))
    return in_order(list({wave.args[0] for wave in waves if not wave.free_symbols.isdisjoint(varying)}))


def _arguments(part: sp.Basic, varying: Collection[sp.Symbol]) -> Iterator[sp.Expr]:
    if isinstance(part, _FLAT):
        yield part.args[0]
    elif isinstance(part, sp.atan2) and not isinstance(part.args[0], sp.sin):
        yield from _dip(part.args[0] ** 2 + part.args[1] ** 2, varying)
    elif part.is_Pow:
        base, exponent = part.args
        if not exponent.free_symbols.isdisjoint(varying):
            yield exponent * sp.log(base)
        elif not (exponent.is_Integer and exponent > 0):
            yield from _dip(base, varying)
        if not (exponent.is_number and abs(exponent) <= _HIGHEST_TAME_POWER):
            # A high power of a base that is near ±1 is about the exponential of this.
            yield exponent * (base**2 - 1) / 2


def _dip(base: sp.Expr, varying: Collection[sp.Symbol]) -> Iterator[sp.Expr]:
    """A sum that is linear in the states dips only where those turn, and the integrator follows them."""
    terms = [term.as_independent(*varying, as_Add=False) for term in sp.Add.make_args(base)]
    if base.is_Add and not all(rest.is_Atom or isinstance(rest, _FLAT) for _, rest in terms):
        constant = sp.Add(*(factor for factor, rest in terms if rest == 1))
        size = abs(constant) if constant.is_number else sp.Abs(constant, evaluate=False)
        yield sp.Mul(base, 1 / (_SHARE_OF_A_DIVISOR * size + _SMALLEST_DIVISOR))
