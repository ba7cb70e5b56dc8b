"""Solving equations in closed form, one unknown at a time."""

from __future__ import annotations

from collections.abc import Sequence

import sympy as sp

from symobs.algebra.domain import Domain, Point
from symobs.algebra.field import Field, Vector
from symobs.algebra.ring import Fraction, Monomial
from symobs.errors import UndecidedError
from symobs.model.functions import real_power

Solution = dict[sp.Symbol, Fraction]


def solve(equations: Sequence[sp.Expr], unknowns: Sequence[sp.Symbol], domain: Domain, roots: bool) -> Point | None:
    """Make independent expressions zero by solving for as many of the unknowns, or give None.

    With `roots`, a step may take one branch of a root or a logarithm, so the caller must check what it relies on.
    """
    field = Field([*equations, *unknowns], domain)
    try:
        solution = _solved(field, [field.convert(equation) for equation in equations], unknowns, roots)
    except (ZeroDivisionError, UndecidedError):
        return None
    return None if solution is None else {symbol: field.expression(value) for symbol, value in solution.items()}


def _solved(field: Field, pending: Vector, unknowns: Sequence[sp.Symbol], roots: bool) -> Solution | None:
    solution: Solution = {}
    while pending:
        left = [symbol for symbol in unknowns if symbol not in solution]
        step = _linear_step(field, pending, left, constant_slope=True)
        if step is None:
            unmixed = _with_highest_terms_cancelled(field, pending, left)
            step = _linear_step(field, unmixed, left, constant_slope=False)
            pending = pending if step is None else unmixed
            step = step or _linear_step(field, pending, left, constant_slope=False)
        if step is None and roots:
            step = _invertible_step(field, pending, left)
            if step is None:
                pending, step = unmixed, _invertible_step(field, unmixed, left)
        if step is None:
            return None
        place, value = step
        pending = [field.substitute(equation, value) for equation in pending[:place] + pending[place + 1 :]]
        solution = {symbol: field.substitute(known, value) for symbol, known in solution.items()} | value
    return solution


def _linear_step(
    field: Field, equations: Vector, unknowns: Sequence[sp.Symbol], constant_slope: bool
) -> tuple[int, Solution] | None:
    steps = []
    for place, equation in enumerate(equations):
        top = field.ring.polynomial(equation.numerator)
        present = field.symbols(top).intersection(unknowns)
        for order, symbol in enumerate(unknowns):
            index = field.index(symbol)
            holders = [i for i in top.generators if symbol in field.generators[i].symbols]
            if holders == [index] and field.ring.degrees(top.numerator)[index] == 1:
                rest, slope = field.ring.coefficients(top.numerator, index)
                below = field.ring.polynomial(equation.denominator)
                varies = all(not field.symbols(item).isdisjoint(unknowns) for item in (slope, slope / below))
                if not (varies and constant_slope) and not field.is_zero(slope):
                    cost = (varies, len(present), not slope.is_number, top.size, place, order)
                    steps.append((cost, place, symbol, rest, slope))
    if not steps:
        return None
    _, place, symbol, rest, slope = min(steps, key=lambda step: step[0])
    return place, {symbol: -rest / slope}


def _with_highest_terms_cancelled(field: Field, equations: Vector, unknowns: Sequence[sp.Symbol]) -> Vector:
    """Undo a linear mixing of the equations, which can hide a triangular structure."""
    ring = field.ring
    varying = {i for i, generator in enumerate(field.generators) if not generator.symbols.isdisjoint(unknowns)}
    tables = [ring.collected(equation.numerator, varying) for equation in equations]

    def height(key: Monomial) -> int:
        return sum(power * (1 if field.generators[i].expression.is_Symbol else 100) for i, power in key)

    rows, free = [ring.polynomial(equation.numerator) for equation in equations], set(range(len(equations)))
    for key in sorted({key for table in tables for key in table if key}, key=lambda key: (-height(key), key)):
        pivot = next((place for place in sorted(free) if tables[place].get(key)), None)
        if pivot is not None:
            free.remove(pivot)
            for place, table in enumerate(tables):
                if place != pivot and table.get(key):
                    factor = table[key] / tables[pivot][key]
                    rows[place] -= factor * rows[pivot]
                    for other, entry in tables[pivot].items():
                        table[other] = table.get(other, field.zero) - factor * entry
    return rows


_INVERSES = {sp.exp: sp.log, sp.log: sp.exp, sp.sinh: sp.asinh, sp.asinh: sp.sinh, sp.tanh: sp.atanh}
_INVERSES |= {sp.atanh: sp.tanh, sp.atan: sp.tan, sp.asin: sp.sin, sp.acos: sp.cos}


def _invertible_step(field: Field, equations: Vector, unknowns: Sequence[sp.Symbol]) -> tuple[int, Solution] | None:
    """Solve for an unknown that occurs once, inside functions that are one to one."""
    for place, equation in enumerate(equations):
        for symbol in unknowns:
            holders = [i for i in equation.generators if symbol in field.generators[i].symbols]
            coefficients = field.ring.coefficients(equation.numerator, holders[0]) if len(holders) == 1 else []
            if len(coefficients) < 2 or any(coefficients[1:-1]):
                continue
            inner = field.generators[holders[0]].expression
            value = field.expression(-coefficients[0] / coefficients[-1])
            value = real_power(value, sp.Rational(1, len(coefficients) - 1))
            if inner.is_Pow and not inner.exp.has(symbol):
                inner, value = inner.base, real_power(value, 1 / inner.exp)
            elif inner.func in _INVERSES:
                inner, value = inner.args[0], _INVERSES[inner.func](value)
            elif inner != symbol:
                continue
            if (found := _solved(field, [field.convert(inner - value)], [symbol], roots=True)) is not None:
                return place, found
    return None
