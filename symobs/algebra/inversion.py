"""Solving equations in closed form: inverse maps, and one function written through others."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Iterator, Sequence
from functools import cached_property

import sympy as sp

from symobs.algebra.field import Field, Vector
from symobs.algebra.generators import rational
from symobs.algebra.linear import Echelon
from symobs.algebra.ring import Fraction
from symobs.errors import UndecidedError
from symobs.limits import attempt
from symobs.model.functions import real_power

Solution = dict[sp.Symbol, Fraction]

_SECONDS_FOR_SYMPY = 2.0
_MOST_CHOICES = 12


def solve(field: Field, equations: Vector, unknowns: Sequence[sp.Symbol]) -> Solution | None:
    """Solve independent equations for as many of the unknowns, one at a time, or give None.

    A step that needs a root or a logarithm takes one branch, so the caller must check what it relies on.
    """
    pending, solution = list(equations), {}
    try:
        while pending:
            left = [symbol for symbol in unknowns if symbol not in solution]
            step = _linear_step(field, pending, left, constant_slope=True)
            if step is None:
                pending = _with_highest_terms_cancelled(field, pending, left)
                step = _linear_step(field, pending, left, constant_slope=False) or _invertible_step(
                    field, pending, left
                )
            if step is None:
                return None
            place, value = step
            del pending[place]
            pending = [field.substitute(equation, value) for equation in pending]
            solution = {symbol: field.substitute(known, value) for symbol, known in solution.items()} | value
    except (ZeroDivisionError, UndecidedError):
        return None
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
                varies = not field.symbols(slope).isdisjoint(unknowns)
                if not (varies and constant_slope) and not field.is_zero(slope):
                    cost = (varies, len(present), not slope.is_number, top.size, place, order)
                    steps.append((cost, place, symbol, rest, slope))
    if not steps:
        return None
    _, place, symbol, rest, slope = min(steps, key=lambda step: step[0])
    return place, {symbol: -rest / slope}


def _with_highest_terms_cancelled(field: Field, equations: Vector, unknowns: Sequence[sp.Symbol]) -> Vector:
    """Undo a linear mixing of the equations, which can hide a triangular structure."""
    ring, tables = field.ring, []
    varying = {
        i for i, generator in enumerate(field.generators) if not generator.symbols.isdisjoint(unknowns)
    }
    for equation in equations:
        table: dict[tuple[tuple[int, int], ...], Fraction] = {}
        for powers, number in ring.terms(equation.numerator):
            key = tuple((i, power) for i, power in powers.items() if i in varying)
            term = ring.constant(int(number.p), int(number.q))
            for index in powers.keys() - varying:
                term *= ring.generator(index) ** powers[index]
            table[key] = table.get(key, field.zero) + term
        tables.append(table)

    def height(key: tuple[tuple[int, int], ...]) -> int:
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


def _invertible_step(
    field: Field, equations: Vector, unknowns: Sequence[sp.Symbol]
) -> tuple[int, Solution] | None:
    """Solve for an unknown that occurs once, inside functions that are one to one."""
    for place, equation in enumerate(equations):
        for symbol in unknowns:
            holders = [i for i in equation.generators if symbol in field.generators[i].symbols]
            coefficients = (
                field.ring.coefficients(equation.numerator, holders[0]) if len(holders) == 1 else []
            )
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
            if (found := solve(field, [field.convert(inner - value)], [symbol])) is not None:
                return place, found
    return None


class Readout:
    """Writes a function of x that depends on x through y = h(x) alone as a formula in y."""

    def __init__(
        self, field: Field, h: Vector, states: Sequence[sp.Symbol], outputs: Sequence[sp.Symbol]
    ) -> None:
        self._field = field
        self._states = states
        self._readings = dict(zip(outputs, h, strict=True))
        self._equations = [reading - field.convert(output) for output, reading in self._readings.items()]
        self._sections: list[Solution] = []
        self._more_sections = self._all_sections()

    def in_states(self, formula: Fraction) -> Fraction:
        return self._field.substitute(formula, self._readings)

    def in_outputs(self, function: Fraction) -> Fraction | None:
        """The formula, checked by putting h back in, or None when none is found."""
        field = self._field
        if field.symbols(function).isdisjoint(self._states):
            return function
        for candidate in self._candidates(function):
            with contextlib.suppress(ZeroDivisionError, UndecidedError):
                free = field.symbols(candidate).isdisjoint(self._states)
                if free and field.is_zero(self.in_states(candidate) - function):
                    return candidate
        return None

    def _candidates(self, function: Fraction) -> Iterator[Fraction]:
        for number in itertools.count():
            if number == len(self._sections):
                section = next(self._more_sections, None)
                if section is None:
                    break
                self._sections.append(section)
            with contextlib.suppress(ZeroDivisionError, UndecidedError):
                yield self._field.substitute(function, self._sections[number])
        with contextlib.suppress(ZeroDivisionError, UndecidedError):
            remainder = attempt(_SECONDS_FOR_SYMPY, lambda: self._remainder(function))
            if remainder is not None:
                yield remainder

    def _all_sections(self) -> Iterator[Solution]:
        """Maps x(y) with h(x(y)) = y, which hold the states that they do not solve for at constants."""
        field = self._field
        whole = solve(field, self._equations, self._states)
        for constants in self._slices():
            with contextlib.suppress(ZeroDivisionError, UndecidedError):
                if whole is not None:
                    fixed = {symbol: value for symbol, value in constants.items() if symbol not in whole}
                    yield fixed | {symbol: field.substitute(value, fixed) for symbol, value in whole.items()}
                    continue
                for moving in itertools.islice(self._moving_states(), _MOST_CHOICES):
                    fixed = {symbol: value for symbol, value in constants.items() if symbol not in moving}
                    part = solve(
                        field, [field.substitute(equation, fixed) for equation in self._equations], moving
                    )
                    if part is not None:
                        yield fixed | part
                        break

    def _moving_states(self) -> Iterator[tuple[sp.Symbol, ...]]:
        seen = set().union(*map(self._field.symbols, self._equations))
        return itertools.combinations(
            [state for state in self._states if state in seen], len(self._equations)
        )

    def _slices(self) -> Iterator[Solution]:
        field = self._field
        round_points = [dict.fromkeys(self._states, sp.Integer(value)) for value in (0, 1)]
        points = itertools.chain(filter(field.domain.allows, round_points), field.domain.points(self._states))
        for point in itertools.islice(points, 4):
            yield {state: field.convert(point[state]) for state in self._states}

    @cached_property
    def _regular_slice(self) -> Solution:
        """Constants for all but m states, such that h is still regular in those m."""
        field = self._field
        jacobian = [field.gradient(equation, self._states) for equation in self._equations]
        echelon = Echelon(field, len(self._states), jacobian)
        moving = {self._states[pivot] for pivot in echelon.pivots}
        for constants in self._slices():
            fixed = {symbol: value for symbol, value in constants.items() if symbol not in moving}
            with contextlib.suppress(ZeroDivisionError):
                if not field.is_zero(field.substitute(echelon.minor, fixed)):
                    return fixed
        return {}

    def _remainder(self, function: Fraction) -> Fraction | None:
        """Where h cannot be solved, as for x + x³: reduce modulo h(x) − y, with functions as unknowns."""
        field = self._field
        calls = {}
        for call in field.expression(function).atoms(sp.Function, sp.Pow):
            if call.has(*self._states) and not (call.is_Pow and call.exp.is_Integer):
                arguments = [self.in_outputs(field.convert(argument)) for argument in call.args]
                if all(argument is not None for argument in arguments):
                    calls[call] = call.func(*(field.expression(a) for a in arguments if a is not None))
        function = field.convert(field.expression(function).xreplace(calls))
        sliced = [field.substitute(item, self._regular_slice) for item in (function, *self._equations)]
        used = sorted(set().union(*(item.generators for item in sliced)))
        unknown = {index: sp.Dummy() for index in used}

        def polynomial(part: object) -> sp.Expr:
            terms = field.ring.terms(part)
            return sp.Add(*(rational(c) * sp.Mul(*(unknown[i] ** p for i, p in m.items())) for m, c in terms))

        moving = [unknown[i] for i in used if not field.generators[i].symbols.isdisjoint(self._states)]
        if not moving:
            return sliced[0]
        basis = sp.groebner(
            [polynomial(item.numerator) for item in sliced[1:]], *moving, order="grevlex", field=True
        )
        above, below = (
            sp.reduced(polynomial(part), basis.exprs, *moving, order="grevlex", field=True)[1]
            for part in (sliced[0].numerator, sliced[0].denominator)
        )
        originals = {dummy: field.generators[index].expression for index, dummy in unknown.items()}
        return field.convert(sp.cancel(above / below).xreplace(originals))
