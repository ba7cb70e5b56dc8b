"""Values for a program's function calls in a prime field, and the proof that they miss no tie.

A random value for a call is right only if the call is algebraically independent of the symbols and of the other
calls. By the theorems of Ax and Risch, exponentials e^a and logarithms log b are so when the one-forms da and db/b
are linearly independent over the rationals. Circular functions give imaginary one-forms, which are tested apart. A
root is irreducible, by Eisenstein's criterion, when its radicand has a simple factor that no other radicand has.
"""

from __future__ import annotations

import math
import random
from collections.abc import Collection
from dataclasses import dataclass

import flint
import sympy as sp

from symobs.algebra.arithmetic import PrimeField, Row, Scalar
from symobs.algebra.program import Program
from symobs.algebra.ring import Fraction, rational
from symobs.algebra.taylor import Expansion

PRIME_BITS = 61

_MOST_COMPOUND_ROOTS = 5
_MOST_RESIDUE_PRIMES = 8
_MOST_DRAWS = 2000
# A call's one-form is that of its argument, of itself, or of its logarithm. The flag marks the imaginary ones.
_BY_ARGUMENT = {sp.exp: False, sp.sinh: False, sp.tanh: False, sp.sin: True, sp.tan: True}
_BY_VALUE = {sp.log: False, sp.asinh: False, sp.acosh: False, sp.atanh: False}
_BY_VALUE |= {sp.atan: True, sp.atan2: True, sp.asin: True, sp.acos: True}
_PARTNERS = {sp.cos: sp.sin, sp.cosh: sp.sinh}


@dataclass(frozen=True)
class _Root:
    radicand: Fraction
    order: int
    symbol: sp.Symbol | None


class Ties:
    """`are_settled` says that `values` draws from the one irreducible variety on which the real values lie."""

    def __init__(self, program: Program) -> None:
        self._program = program
        self._roots: dict[int, _Root] = {}
        self._residues: set[int] = set()
        for node, call in program.calls.items():
            if call.expression.is_Pow and call.expression.exp.is_Rational:
                radicand = call.slopes[0][0]
                whole = program.generators.expression(radicand)
                self._roots[node] = _Root(radicand, call.expression.exp.q, whole if whole.is_Symbol else None)

    @property
    def cover(self) -> int:
        """The factor by which roots raise degrees and heights, and thin out the primes and points to draw from."""
        simple = max((root.order for root in self._roots.values() if root.symbol), default=1)
        others = math.prod(2 * root.order for root in self._roots.values() if not root.symbol)
        return simple * others * 2 ** len(self._residues)

    def are_settled(self, generator: random.Random) -> bool:
        if not self._program.calls:
            return True
        return self._roots_are_irreducible() and self._constants_are_free() and self._forms_are_independent(generator)

    def _roots_are_irreducible(self) -> bool:
        generators, factors = self._program.generators.generators, []
        for root in self._roots.values():
            if not all(generators[index].expression.is_Symbol for index in root.radicand.generators):
                return False
            if root.radicand.is_number:
                # Real radicals of distinct primes are independent, so it is enough that the primes are squares.
                value = self._program.generators.expression(root.radicand)
                if value < 0 or max(value.p, value.q) > 10**15:
                    return False
                self._residues |= set(sp.primefactors(value.p * value.q))
            else:
                sides = (root.radicand.numerator, root.radicand.denominator)
                factors.append({str(part): count for side in sides for part, count in side.factor()[1]})
        compound = sum(not (root.symbol or root.radicand.is_number) for root in self._roots.values())
        if compound > _MOST_COMPOUND_ROOTS or len(self._residues) > _MOST_RESIDUE_PRIMES:
            return False
        return all(
            any(count == 1 and sum(part in other for other in factors) == 1 for part, count in own.items())
            for own in factors
        )

    def _free_calls(self) -> dict[int, sp.Expr]:
        calls = ((node, call.expression) for node, call in self._program.calls.items() if node not in self._roots)
        return {node: call for node, call in calls if not isinstance(call, sp.sign) and call.func not in _PARTNERS}

    def _constants_are_free(self) -> bool:
        """One constant such as π or log 2 is transcendental (Lindemann). Of two, independence is rarely known."""
        constants = [call for call in self._free_calls().values() if not call.free_symbols]
        known = (*_BY_ARGUMENT, sp.log)
        return len(constants) < 2 and all(c is sp.pi or (c.func in known and c.args[0].is_Rational) for c in constants)

    def _forms_are_independent(self, generator: random.Random) -> bool:
        program = self._program
        calls = {node: call for node, call in self._free_calls().items() if call.free_symbols}
        if not all(call.is_Pow or call.func in _BY_ARGUMENT or call.func in _BY_VALUE for call in calls.values()):
            return False
        has_sign = any(isinstance(call.expression, sp.sign) for call in program.calls.values())
        if has_sign and any(call.has(sp.sign, sp.Abs, sp.Min, sp.Max) for call in calls.values()):
            return False  # independence would differ from one side of the switch to the other
        field = self.field(generator)
        families: dict[bool, dict[int, Row]] = {False: {}, True: {}}
        for _ in range(len(calls)):
            try:
                leaves = {node: field.series([value]) for node, value in self.values(field, generator).items()}
                gradients = Expansion(program, field, leaves).gradients(list(program.symbols))
            except ZeroDivisionError:
                return False
            for node, call in calls.items():
                form = gradients[program.chains[node][0][0] if call.func in _BY_ARGUMENT else node]
                scale = 1 / leaves[node][0] if call.is_Pow else 1
                row = families[{**_BY_ARGUMENT, **_BY_VALUE}.get(call.func, False)].setdefault(node, [])
                row += [form[place][0] * scale if place in form else 0 for place in range(len(program.symbols))]
            if all(len(field.independent(list(rows.values()))) == len(rows) for rows in families.values()):
                return True
        return not calls

    def field(self, generator: random.Random) -> PrimeField:
        """A random prime in which a square has exactly one root of each order that is again a square."""
        orders = math.prod(root.order for root in self._roots.values())
        while True:
            prime = generator.randrange(2**PRIME_BITS, 2 ** (PRIME_BITS + 1)) | 3
            is_fit = flint.fmpz(prime).is_prime() and math.gcd(orders, prime // 2) == 1
            if is_fit and all(flint.fmpz(small).jacobi(prime) == 1 for small in self._residues):
                return PrimeField(prime)

    def values(
        self,
        field: PrimeField,
        generator: random.Random,
        kept: dict[int, Scalar] | None = None,
        changed: Collection[sp.Symbol] = (),
    ) -> dict[int, Scalar]:
        """A value for each symbol and call. Those in `kept` stay, unless they hold a symbol in `changed`."""
        program, renewed = self._program, set(self._program.depending_on(changed)) if changed else set()
        start = {node: value for node, value in (kept or {}).items() if node not in renewed}
        for _ in range(_MOST_DRAWS):
            values = {node: field.random(generator) for node in program.symbols.values()} | start
            for node, root in self._roots.items():
                if root.symbol and node not in start:
                    values[node] = field.random(generator)
                    values[program.symbols[root.symbol]] = values[node] ** root.order
            if all(self._draw_root(node, field, values) for node in self._roots if node not in values):
                self._draw_calls(field, generator, values)
                return values
        raise ZeroDivisionError

    def _draw_root(self, node: int, field: PrimeField, values: dict[int, Scalar]) -> bool:
        program, root, half = self._program, self._roots[node], field.prime // 2
        generators = program.generators

        def value(polynomial: object) -> Scalar:
            return sum(
                field.number(rational(number))
                * math.prod(
                    values[program.symbols[generators.generators[i].expression]] ** p for i, p in powers.items()
                )
                for powers, number in generators.ring.terms(polynomial)
            )

        radicand = value(root.radicand.numerator) / value(root.radicand.denominator)
        values[node] = radicand ** pow(root.order, -1, half)
        return bool(radicand**half == 1)

    def _draw_calls(self, field: PrimeField, generator: random.Random, values: dict[int, Scalar]) -> None:
        nodes = {call.expression: node for node, call in self._program.calls.items()}
        for call, node in nodes.items():
            if call.func in _PARTNERS and node not in values:
                # Points of the circle or of the hyperbola, from the tangent of the half angle.
                half = field.random(generator)
                square = half * half * (1 if call.func is sp.cos else -1)
                values[nodes[_PARTNERS[call.func](*call.args, evaluate=False)]] = 2 * half / (1 + square)
                values[node] = (1 - square) / (1 + square)
        for node in nodes.values():
            if node not in values:
                values[node] = field.random(generator)
