"""Writing an expression as Σ c_k(y, u, t) g_k(x), with the readings in its nonlinear terms."""

from __future__ import annotations

import sympy as sp

from symobs.algebra.domain import Domain
from symobs.algebra.field import Field
from symobs.algebra.ring import Fraction
from symobs.algebra.terms import terms_of
from symobs.analysis.measured import Replacement
from symobs.model.system import System

# The coefficient of each function of the states. The function 1 has what does not depend on them.
Combination = dict[sp.Expr, Fraction]


class Inseparable(Exception):
    """A term is no product of a function of the states and one of the signals."""


class Separator:
    """All its results lie in one `field`, so that equal functions are written alike."""

    def __init__(self, system: System) -> None:
        self._states, self._signals = set(system.states), {*system.outputs, *system.inputs, system.time}
        self.field = Field([*map(self._apart, (*system.f, *system.h)), *system.outputs], Domain.of(system))

    def separated(self, expression: sp.Expr, replacement: Replacement) -> Combination:
        """A term that is linear in a state stays as it is, even if that state is measured."""
        linear, others = sp.sift(terms_of(expression).items(), lambda item: self._is_affine(item[0]), binary=True)
        replaced = self._apart(replacement.applied(sp.Add(*(weight * term for term, weight in others))))
        found: Combination = {}
        for term, weight in (*linear, *terms_of(replaced).items()):
            for function, coefficient in self._of_term(weight * term).items():
                found[function] = found.get(function, self.field.zero) + coefficient
        return {function: coefficient for function, coefficient in found.items() if coefficient}

    def _is_affine(self, term: sp.Expr) -> bool:
        return term.as_independent(*self._states, as_Add=False)[1] in (sp.S.One, *self._states)

    def _of_term(self, term: sp.Expr) -> Combination:
        field, ring = self.field, self.field.ring
        known, unknown = term.as_independent(*self._states, as_Add=False)
        fraction = field.convert(unknown)
        varying = {index for index in fraction.generators if field.generators[index].symbols & self._states}
        factors = field.factored(fraction.denominator)[1]
        below = sp.Mul(*(factor**power for factor, power in factors if factor.has(*self._states)))
        if below.has(*self._signals) or any(field.generators[index].symbols & self._signals for index in varying):
            raise Inseparable
        scale = field.convert(known) * field.convert(below) / ring.polynomial(fraction.denominator)
        found: Combination = {}
        for monomial, coefficient in ring.collected(fraction.numerator, varying).items():
            function = sp.Mul(*(field.expression(ring.generator(index)) ** power for index, power in monomial)) / below
            found[function] = found.get(function, field.zero) + coefficient * scale
        return found

    def _apart(self, expression: sp.Expr) -> sp.Expr:
        """sin, cos and exp of a sum of a state's part and another part, by the addition theorems."""

        def split(call: sp.Expr) -> sp.Expr:
            other, own = sp.expand_mul(call.args[0]).as_independent(*self._states, as_Add=True)
            if other == 0 or own == 0:
                return call
            if isinstance(call, sp.exp):
                return sp.exp(other) * sp.exp(own)
            if isinstance(call, sp.sin):
                return sp.sin(own) * sp.cos(other) + sp.cos(own) * sp.sin(other)
            return sp.cos(own) * sp.cos(other) - sp.sin(own) * sp.sin(other)

        return expression.replace(lambda part: isinstance(part, sp.sin | sp.cos | sp.exp), split)

    def constant_parts(self, combination: Combination) -> list[Combination]:
        """The functions of the states that multiply the different functions of the signals."""
        field, ring = self.field, self.field.ring
        varying = {function: coefficient for function, coefficient in combination.items() if function != 1}
        common, parts = ring.common_denominator(varying.values()), dict[object, Combination]()
        signals = {index for index, generator in enumerate(field.generators) if generator.symbols & self._signals}
        for function, coefficient in varying.items():
            for monomial, weight in ring.collected((coefficient * common).numerator, signals).items():
                parts.setdefault(monomial, {})[function] = weight
        return list(parts.values())
