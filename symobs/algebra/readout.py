"""Writing a function of x that depends on x through y = h(x) alone as a formula in y."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Iterator, Sequence

import sympy as sp

from symobs.algebra.domain import Point
from symobs.algebra.field import Field, Vector
from symobs.algebra.inversion import solve
from symobs.algebra.linear import Echelon
from symobs.algebra.replay import Replay
from symobs.algebra.ring import Fraction, Polynomial, rational
from symobs.errors import UndecidedError
from symobs.limits import attempt
from symobs.model.functions import substitute
from symobs.threads import cached_property

Solution = dict[sp.Symbol, Fraction]

_SECONDS_FOR_GROEBNER = 5.0
_MOST_SLICES = 4
_MOST_CHOICES = 12


class Readout:
    """A section is a map x(y) with h(x(y)) = y. On one, such a function shows its formula."""

    def __init__(self, field: Field, h: Vector, states: Sequence[sp.Symbol], outputs: Sequence[sp.Symbol]) -> None:
        self._field = field
        self._states = states
        self._readings = dict(zip(outputs, h, strict=True))
        self._equations = [reading - field.convert(output) for output, reading in self._readings.items()]
        self._sections = {roots: Replay(self._find_sections(roots)) for roots in (False, True)}

    def in_states(self, formula: Fraction) -> Fraction:
        return self._field.substitute(formula, self._readings)

    def in_outputs(self, function: Fraction) -> Fraction | None:
        """The formula, checked by putting h back in, or None when none is found."""
        field = self._field
        if field.symbols(function).isdisjoint(self._states):
            return function
        candidates = self.on_sections(function), self._remainders(function), self.on_sections(function, roots=True)
        for candidate in itertools.chain(*candidates):
            with contextlib.suppress(ZeroDivisionError, UndecidedError):
                free = field.symbols(candidate).isdisjoint(self._states)
                if free and field.is_zero(self.in_states(candidate) - function):
                    return candidate
        return None

    def on_sections(self, function: Fraction, roots: bool = False) -> Iterator[Fraction]:
        """The function on each section that is found; with `roots`, by taking roots and logarithms too."""
        for section in self._sections[roots]:
            with contextlib.suppress(ZeroDivisionError, UndecidedError):
                yield self._field.substitute(function, section)

    def _find_sections(self, roots: bool) -> Iterator[Solution]:
        """Solve for m of the states, and hold the others at constants."""
        equations = self._field.expressions(self._equations)
        seen = [state for state in self._states if any(equation.has(state) for equation in equations)]
        whole = solve(equations, self._states, self._field.domain, roots)
        choices = list(itertools.islice(itertools.combinations(seen, len(equations)), _MOST_CHOICES))
        for constants in self._slices():
            for moving in choices if whole is None else [tuple(whole)]:
                fixed = {state: value for state, value in constants.items() if state not in moving}
                part = whole or solve(
                    [substitute(item, fixed) for item in equations], moving, self._field.domain, roots
                )
                if part is not None:
                    with contextlib.suppress(ZeroDivisionError, UndecidedError):
                        section = fixed | {state: substitute(value, fixed) for state, value in part.items()}
                        yield {state: self._field.convert(value) for state, value in section.items()}
                        break

    def _slices(self) -> Iterator[Point]:
        domain = self._field.domain
        round_points = [dict.fromkeys(self._states, sp.Integer(value)) for value in (0, 1)]
        points = itertools.chain(filter(domain.allows, round_points), domain.points(self._states))
        for point in itertools.islice(points, _MOST_SLICES):
            yield {state: point[state] for state in self._states}

    @cached_property
    def _regular_slice(self) -> Solution:
        """Constants for all but m states, such that h is still regular in those m."""
        field = self._field
        jacobian = [field.gradient(equation, self._states) for equation in self._equations]
        echelon = Echelon(field, len(self._states), jacobian)
        moving = {self._states[pivot] for pivot in echelon.pivots}
        for constants in self._slices():
            fixed = {symbol: field.convert(value) for symbol, value in constants.items() if symbol not in moving}
            with contextlib.suppress(ZeroDivisionError):
                if not field.is_zero(field.substitute(echelon.minor, fixed)):
                    return fixed
        return {}

    def _remainders(self, function: Fraction) -> Iterator[Fraction]:
        with contextlib.suppress(ZeroDivisionError, UndecidedError):
            yield self._remainder(function)

    def _remainder(self, function: Fraction) -> Fraction:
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

        def polynomial(part: Polynomial) -> sp.Expr:
            terms = field.ring.terms(part)
            return sp.Add(*(rational(c) * sp.Mul(*(unknown[i] ** p for i, p in m.items())) for m, c in terms))

        moving = [unknown[i] for i in used if not field.generators[i].symbols.isdisjoint(self._states)]
        if not moving:
            return sliced[0]

        def reduced() -> sp.Expr:
            ideal = [polynomial(item.numerator) for item in sliced[1:]]
            basis = sp.groebner(ideal, *moving, order="grevlex", field=True).exprs
            above, below = (
                sp.reduced(polynomial(part), basis, *moving, order="grevlex", field=True)[1]
                for part in (sliced[0].numerator, sliced[0].denominator)
            )
            return sp.cancel(above / below)

        quotient = attempt(_SECONDS_FOR_GROEBNER, reduced)
        originals = {dummy: field.generators[index].expression for index, dummy in unknown.items()}
        return function if quotient is None else field.convert(quotient.xreplace(originals))
