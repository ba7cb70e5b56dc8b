"""Poles as numbers, and as real ones and conjugate pairs."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any

import sympy as sp

from symobs.errors import InputError
from symobs.model.coercion import expressions
from symobs.model.functions import complex_parts, from_parts
from symobs.model.options import read_poles, with_symbols_of
from symobs.model.system import System, all_symbols
from symobs.model.validation import resolved_values
from symobs.model.writer import number_text

_ROUNDING = 1e-13


def pole_values(poles: Sequence[sp.Expr], system: System) -> list[complex]:
    """Those of the poles that are numbers for the system's values."""
    values = resolved_values(system)
    return [
        as_complex(value)
        for pole in poles
        if (value := pole.xreplace(values)).is_number and not value.has(sp.zoo, sp.nan)
    ]


def as_complex(value: sp.Expr) -> complex:
    real, imaginary = complex_parts(value)
    return (
        complex(real.p / real.q, imaginary.p / imaginary.q)
        if real.is_Rational and imaginary.is_Rational
        else complex(value)
    )


def conjugate(pole: sp.Expr) -> sp.Expr:
    real, imaginary = complex_parts(pole)
    return from_parts(real, -imaginary) if imaginary else pole


def paired(poles: Sequence[sp.Expr]) -> tuple[sp.Expr, ...]:
    """Poles from floating-point arithmetic are real or conjugate only up to rounding. Make them so exactly."""
    settled, upper = list(poles), dict[sp.Expr, complex]()
    for place, pole in enumerate(poles):
        if pole.has(sp.I) and pole.is_number:
            value = as_complex(pole)
            partner = next((p for p, z in upper.items() if abs(z.conjugate() - value) <= _ROUNDING * abs(value)), None)
            if abs(value.imag) <= _ROUNDING * abs(value):
                settled[place] = sp.re(pole)
            elif partner is not None:
                settled[place] = conjugate(partner)
            else:
                upper[pole] = value
    return tuple(settled)


def real_and_paired(poles: Sequence[sp.Expr]) -> list[tuple[sp.Expr, sp.Expr]]:
    """The real and the imaginary part of each real pole, and of one of each conjugate pair. Parameters are real."""
    pending, found = [complex_parts(pole) for pole in poles], []
    while pending:
        real, imaginary = pending.pop(0)
        if real.has(sp.I) or imaginary.has(sp.I):
            raise InputError(f"Write the pole {number_text(from_parts(real, imaginary))} as a + bj.")
        if imaginary != 0:
            if (real, -imaginary) not in pending:
                pole, partner = (number_text(from_parts(real, part)) for part in (imaginary, -imaginary))
                raise InputError(f"The pole {pole} has no conjugate, so the gain would be complex. Add {partner}.")
            pending.remove((real, -imaginary))
        found.append((real, imaginary))
    return found


def poles_replaced(system: System, poles: Sequence[Any] | str) -> System:
    """The system with the caller's poles in place of its own."""
    given = read_poles(poles, system, "poles") if isinstance(poles, str) else poles
    known = {symbol.name: symbol for symbol in all_symbols(system)}
    exact = expressions(given, "the poles", complex_allowed=True)
    exact = tuple(pole.xreplace({s: known.get(s.name, s) for s in pole.free_symbols}) for pole in exact)
    return dataclasses.replace(with_symbols_of(system, exact), poles=paired(exact))


def pole_text(value: complex) -> str:
    return f"{value.real:.6g}" + (f"{value.imag:+.6g}j" if value.imag else "")
