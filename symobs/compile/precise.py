"""Constant formulas as functions of a few of their parameters, right to the last bit and yet quick."""

from __future__ import annotations

import math
import operator
from collections.abc import Sequence
from typing import Any

import sympy as sp
from flint import arb, fmpq

from symobs.algebra.balls import Ball, Enclosure
from symobs.algebra.domain import Point, value_at
from symobs.algebra.precision import working_precision
from symobs.compile.constants import Constants
from symobs.compile.lambdified import lambdified
from symobs.compile.modules import Modules
from symobs.model.functions import KEPT

_BITS = 128
_ON_BALLS = Modules(
    {name: getattr(arb, name) for name in (*KEPT.values(), "sqrt") if hasattr(arb, name)}
    | {"abs": abs, "sign": arb.sgn, "power": operator.pow, "number": arb}
)


class Numbers:
    """The values of a function's inputs: exact, as floats, and as balls once those are needed."""

    def __init__(self, exact: Sequence[sp.Rational], floats: Sequence[float], values: Point) -> None:
        """`values` has those of all the parameters."""
        self.exact, self.floats, self.values, self.balls = exact, floats, values, list[Ball]()


class PreciseFunction:
    """The formulas in ball arithmetic. They follow the `inputs`, and the parameters that those define in `dependents`.

    All other parameters keep their `values`.
    """

    def __init__(
        self, formulas: Sequence[sp.Expr], inputs: Sequence[sp.Symbol], dependents: Point, values: Point
    ) -> None:
        self._formulas, names = formulas, [*inputs, *dependents]
        # Most constants are one input and a sign, and need no arithmetic.
        plain = {sign * name: (sign, place) for place, name in enumerate(inputs) for sign in (1, -1)}
        self._plain = [plain[formula] for formula in formulas] if set(formulas) <= plain.keys() else None
        if self._plain is not None:
            return
        constants = Constants(safe := {name: sp.Symbol(f"x{k}") for k, name in enumerate(names)}, "p{}")
        steps = [(safe[name], constants.hoisted(formula)) for name, formula in dependents.items()]
        shared, found = sp.cse(list(map(constants.hoisted, formulas)), sp.numbered_symbols("v"), order="none")
        with working_precision(_BITS):
            enclosure = Enclosure(values)
            fixed = {f"p{k}": enclosure.value(formula) for k, formula in enumerate(constants.formulas)}
        arguments = [[safe[name] for name in inputs]]
        self._function: Any = _ON_BALLS.checked(
            lambda printer, functions: lambdified(arguments, [*steps, *shared], found, printer, functions | fixed)
        )

    def __call__(self, numbers: Numbers) -> list[float]:
        """The same floats as `value_at` gives, which takes over wherever a ball is too wide."""
        if self._plain is not None:
            floats = numbers.floats
            return [sign * floats[place] + 0.0 for sign, place in self._plain]
        with working_precision(_BITS):
            numbers.balls = numbers.balls or [arb(fmpq(number.p, number.q)) for number in numbers.exact]
            balls = self._function(numbers.balls)
        found = [float(ball) if ball.rel_accuracy_bits() > 60 else math.nan for ball in balls]
        if (total := sum(found)) == total:
            return found
        pairs = zip(found, self._formulas, strict=True)
        return [number if number == number else value_at(formula, numbers.values) for number, formula in pairs]
