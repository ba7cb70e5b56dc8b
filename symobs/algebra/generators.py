"""Expressions as fractions in generators: symbols, and the functions that are not rational."""

from __future__ import annotations

import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import sympy as sp

from symobs.algebra.domain import Domain
from symobs.algebra.lattice import Lattice
from symobs.algebra.ring import MOST_TERMS, Fraction, Polynomial, Ring, rational
from symobs.errors import UndecidedError
from symobs.model.cases import Case, ClosedCase, Side, Table
from symobs.model.functions import KEPT, SWITCHING, is_undefined, real_power
from symobs.work import count

_WORK_OF_A_CONVERSION = 2e-4
_LARGEST_ANGLE_MULTIPLE = 12
LARGEST_EXPONENT_MULTIPLE = 200
_CIRCULAR, _HYPERBOLIC = (sp.sin, sp.cos, sp.tan), (sp.sinh, sp.cosh, sp.tanh)


@dataclass(frozen=True)
class Generator:
    """`slopes` holds each argument with the partial derivative by it, which is converted on demand."""

    expression: sp.Expr
    symbols: frozenset[sp.Symbol]
    slopes: tuple[tuple[Fraction, sp.Expr], ...] = ()


class Generators:
    """Converts sympy expressions to fractions and back, adding generators as they are needed.

    Every rewriting is an identity, so a fraction that is zero is the zero function. The common ties
    (sin² + cos², multiple angles, sums of exponents, powers of a root) are built in. Others stay hidden,
    and the zero test allows for them. abs, min and max are written through sign, whose derivative is zero.
    """

    def __init__(
        self,
        expressions: Iterable[sp.Expr],
        domain: Domain,
        most_terms: int = MOST_TERMS,
        largest_multiple: int = LARGEST_EXPONENT_MULTIPLE,
    ) -> None:
        expressions = list(expressions)
        calls = {part for item in expressions for part in item.atoms(sp.Function, sp.Pow) if not _is_whole_power(part)}
        symbols = sorted({symbol for item in expressions for symbol in item.free_symbols}, key=sp.default_sort_key)
        self.domain, self._largest_multiple = domain, largest_multiple
        self.ring = Ring(len(symbols) + 2 * len(calls), most_terms)
        self.generators: list[Generator] = []
        self._indices: dict[sp.Expr, int] = {}
        self._converted: dict[sp.Expr, Fraction] = {}
        self._root_orders: dict[sp.Expr, int] = defaultdict(lambda: 1)
        self._arguments: dict[object, list[sp.Expr]] = defaultdict(list)
        self._lattices: dict[object, Lattice] = {}
        self._kinds = {call.func for call in calls}
        for symbol in symbols:
            self.convert(symbol)
        for call in calls:
            self._announce(self._refined(call))

    def _announce(self, expression: sp.Expr) -> None:
        """Note the arguments that will come, so that sin(x) is a generator even when sin(2x) comes first."""
        for call in expression.atoms(sp.Function, sp.Pow):
            if isinstance(call, _CIRCULAR):
                self._arguments[sp.sin].append(_without_special_angle(call.args[0])[0])
            elif isinstance(call, _HYPERBOLIC):
                self._arguments[sp.sinh].append(call.args[0])
            elif isinstance(call, sp.exp):
                self._arguments[sp.E].append(call.args[0])
            elif call.is_Pow:
                base, exponent = _upright(*call.args)
                number, rest = exponent.as_coeff_Add()
                self._root_orders[base] = math.lcm(self._root_orders[base], number.q)
                self._arguments[base] += [rest] if rest != 0 else []

    def _refined(self, call: sp.Expr) -> sp.Expr:
        """The call, simplified by what is known of its symbols: sqrt(x²) is |x|, and x where x > 0."""
        return self.domain.from_sympy(self.domain.for_sympy(call))

    def index(self, symbol: sp.Symbol) -> int:
        self.convert(symbol)
        return self._indices[symbol]

    def symbols(self, fraction: Fraction) -> set[sp.Symbol]:
        """The symbols that it is written with. It may not really depend on all of them."""
        return {symbol for index in fraction.generators for symbol in self.generators[index].symbols}

    def convert(self, expression: sp.Expr) -> Fraction:
        """Raises ZeroDivisionError where the expression is nowhere defined."""
        known = self._converted.get(expression)
        if known is None:
            count(_WORK_OF_A_CONVERSION)
            known = self._converted[expression] = self._converted_anew(expression)
        return known

    def _converted_anew(self, expression: sp.Expr) -> Fraction:
        if expression.is_Rational:
            return self.ring.constant(expression.p, expression.q)
        if expression.is_Symbol or expression is sp.pi:
            return self._generator(expression)
        if expression.is_Add:
            return self.ring.total(map(self.convert, expression.args))
        if expression.is_Mul:
            product, *factors = map(self.convert, expression.args)
            for factor in factors:
                product *= factor
            return product
        if _is_whole_power(expression):
            return self.convert(expression.base) ** int(expression.exp)
        if isinstance(expression, Table):
            pieces = list(map(self.convert, expression.pieces()))
            changes = zip(expression.gaps(), itertools.pairwise(pieces), strict=True)
            return self.ring.total([pieces[0], *(self._step(gap) * (new - old) for gap, (old, new) in changes)])
        if isinstance(expression, Side):
            return self._sign(expression.args[0], Side)
        if isinstance(expression, Case):
            return self._case(expression)
        if is_undefined(expression):
            raise ZeroDivisionError
        if expression is sp.E:
            return self._power(sp.E, sp.S.One)
        if not (expression.is_Pow or type(expression) in KEPT):
            raise UndecidedError(f"{expression} is not an elementary function.")
        refined = self._refined(expression)
        if refined != expression and self._refined(refined) == refined:
            return self.convert(refined)
        if any(argument.has(sp.Abs, sp.Min, sp.Max, Case, Table) for argument in expression.args) and not isinstance(
            expression, SWITCHING
        ):
            # Inside another call too, a switch is written through its sign, so that one choice of side sets both.
            arguments = [self.expression(self.convert(argument)) for argument in expression.args]
            rebuilt = real_power(*arguments) if expression.is_Pow else expression.func(*arguments)
            if not self._refined(rebuilt).has(sp.Abs, sp.Min, sp.Max):
                return self.convert(rebuilt)
        return self._call(expression)

    def _call(self, call: sp.Expr) -> Fraction:
        if call.is_Pow or isinstance(call, sp.exp):
            return self._power(*(_upright(*call.args) if call.is_Pow else (sp.E, call.args[0])))
        for family in (_CIRCULAR, _HYPERBOLIC):
            # tan and tanh stay as they are unless their parts occur too.
            if isinstance(call, family[:2]) or (isinstance(call, family[2]) and self._kinds & {*family[:2]}):
                sine, cosine = self._sine_and_cosine(call.args[0], *family[:2])
                return sine / cosine if isinstance(call, family[2]) else (sine, cosine)[family.index(call.func)]
        if isinstance(call, sp.Min | sp.Max):
            return self._extreme(call)
        if isinstance(call, sp.Abs):
            return self.convert(call.args[0]) * self._sign(call.args[0])
        if isinstance(call, sp.sign):
            return self._sign(call.args[0])
        canonical = call.func(*(self.expression(self.convert(argument)) for argument in call.args))
        if canonical.func != call.func:
            return self.convert(canonical)
        slopes = [(argument, call.fdiff(place + 1)) for place, argument in enumerate(call.args)]
        return self._generator(call, slopes, key=canonical)

    def _generator(
        self, expression: sp.Expr, slopes: Sequence[tuple[sp.Expr, sp.Expr]] = (), key: sp.Expr | None = None
    ) -> Fraction:
        key = expression if key is None else key
        if key not in self._indices:
            converted = tuple((self.convert(argument), slope) for argument, slope in slopes)
            self._indices[key] = len(self.generators)
            self.generators.append(Generator(expression, frozenset(expression.free_symbols), converted))
            self.ring.add_generator()
        return self.ring.generator(self._indices[key])

    def _extreme(self, call: sp.Expr) -> Fraction:
        first, rest = call.args[0], call.func(*call.args[1:])
        side, opposite = (1, sp.Min) if isinstance(call, sp.Max) else (-1, sp.Max)
        # A saturation is a sum of two kinks, which spares a sign inside a sign.
        for limit, inner in ((first, rest), (rest, first)):
            for other in inner.args if isinstance(inner, opposite) else ():
                if self.domain.sign(other - limit) == side:
                    signal = opposite(*(argument for argument in inner.args if argument != other))
                    return self.convert(inner + call.func(signal, limit) - signal)
        spread = self.convert(side * (first - rest)) * self._sign(first - rest)
        return (self.convert(first + rest) + spread) * self.ring.constant(1, 2)

    def _step(self, gap: sp.Expr, kind: type = sp.sign) -> Fraction:
        """1 where the gap is positive, and 0 where it is negative."""
        return (self._sign(gap, kind) + self.ring.constant(1)) * self.ring.constant(1, 2)

    def _case(self, case: Case) -> Fraction:
        """Both branches at once, each times 1 on its own side and 0 on the other."""
        gap, taken, otherwise = case.args
        if isinstance(case, ClosedCase):
            return self.convert(Case(-gap, otherwise, taken))
        step = self._step(gap, Side)
        if not step.generators:
            return self.convert(taken if step else otherwise)
        taken = _with_values_throughout(taken, lambda argument, other: case.func(gap, argument, other))
        otherwise = _with_values_throughout(otherwise, lambda argument, other: case.func(gap, other, argument))
        return self.convert(otherwise) + step * self.convert(taken - otherwise)

    def _sign(self, argument: sp.Expr, kind: type = sp.sign) -> Fraction:
        canonical = self.expression(self.convert(argument)).primitive()[1]
        known = int(kind(0)) if canonical == 0 else self.domain.sign(canonical)
        if known is not None:
            return self.ring.constant(known)
        if kind is sp.sign and canonical.could_extract_minus_sign() and not (-canonical).could_extract_minus_sign():
            return -self._sign(-canonical)
        key = kind(canonical, evaluate=False)
        sign = self._generator(key, [(canonical, sp.S.Zero)])
        self.ring.add_relation(self._indices[key], 2, self.ring.constant(1))
        return sign

    def _split(self, family: object, argument: sp.Expr, largest: int) -> list[tuple[sp.Expr, int]]:
        if family not in self._lattices:
            self._lattices[family] = Lattice(self._arguments[family], largest)
        # An argument keeps the user's spelling, unless that hides a cancellation.
        fraction = self.convert(argument)
        if len(fraction.denominator) > 1 or self.symbols(fraction) != argument.free_symbols:
            argument = self.expression(fraction)
        return self._lattices[family].split(argument)

    def _sine_and_cosine(self, angle: sp.Expr, sin: type, cos: type) -> tuple[Fraction, Fraction]:
        angle, special = _without_special_angle(angle) if sin is sp.sin else (angle, sp.S.Zero)
        twist = -1 if sin is sp.sin else 1
        sine, cosine, turn = self.convert(sin(special)), self.convert(cos(special)), self.ring.constant(twist)
        for base, multiple in self._split(sin, angle, _LARGEST_ANGLE_MULTIPLE):
            sin_base, cos_base = sin(base, evaluate=False), cos(base, evaluate=False)
            s = self._generator(sin_base, [(base, cos_base)])
            c = self._generator(cos_base, [(base, twist * sin_base)])
            self.ring.add_relation(self._indices[cos_base], 2, self.ring.constant(1) + turn * s * s)
            s = s if multiple > 0 else -s
            for _ in range(abs(multiple)):
                sine, cosine = sine * c + cosine * s, cosine * c + turn * sine * s
        return sine, cosine

    def _power(self, base: sp.Expr, exponent: sp.Expr) -> Fraction:
        number, rest = (sp.S.Zero, exponent) if base is sp.E else exponent.as_coeff_Add()
        product = self._rational_power(base, number) if number else self.ring.constant(1)
        for part, multiple in self._split(base, rest, self._largest_multiple) if rest != 0 else []:
            power = sp.exp(part, evaluate=False) if base is sp.E else sp.Pow(base, part, evaluate=False)
            slopes = [(part, power * sp.log(base))] + ([] if base is sp.E else [(base, part * power / base)])
            product *= self._generator(power, slopes) ** multiple
        return product

    def _rational_power(self, base: sp.Expr, exponent: sp.Rational) -> Fraction:
        radicand = self.convert(base)
        if exponent.is_Integer or not radicand:
            return radicand ** int(exponent.p)
        canonical = self.expression(radicand)
        if canonical.is_Rational and not base.is_Rational:
            return self.convert(real_power(canonical, exponent))
        if not radicand.is_number:
            whole_roots = [part ** (times // exponent.q) for part, times in self.factored(radicand.numerator)[1]]
            if (outside := sp.Mul(*whole_roots)) != 1:
                rest = self.expression(radicand / self.convert(outside) ** exponent.q)
                size = outside if exponent.q % 2 else sp.Abs(outside, evaluate=False)
                return self.convert(size) ** exponent.p * self.convert(real_power(rest, exponent))
        order = math.lcm(self._root_orders[base], exponent.q)
        root, key = (sp.Pow(item, sp.Rational(1, order), evaluate=False) for item in (base, canonical))
        generator = self._generator(root, [(base, root / (order * base))], key)
        if radicand.denominator.is_one():
            self.ring.add_relation(self._indices[key], order, radicand)
        whole, steps = divmod(int(exponent * order), order)
        return radicand**whole * generator**steps

    def expression(self, fraction: Fraction) -> sp.Expr:
        """The fraction as sympy: a sum of terms, or a quotient with a factored denominator."""
        top, bottom = fraction.numerator, fraction.denominator
        if bottom.is_one():
            return self._sum_of_terms(top)
        scale, factors = self.factored(bottom)
        powers = [factor**-multiplicity for factor, multiplicity in factors]
        if not any(factor.is_Add for factor, _ in factors):
            return self._sum_of_terms(top, sp.Mul(1 / scale, *powers))
        content, primitive = self._sum_of_terms(top).primitive()
        if all(term.could_extract_minus_sign() for term in sp.Add.make_args(primitive)):
            content, primitive = -content, -primitive
        return sp.Mul(content / scale, primitive, *powers)

    def factored(self, polynomial: Polynomial) -> tuple[sp.Rational, list[tuple[sp.Expr, int]]]:
        """A number, and the irreducible factors with their multiplicities."""
        rest, cosines = self._without_cosines(polynomial)
        scale, factors = rest.factor()
        return rational(scale), [
            *cosines,
            *((self._sum_of_terms(part), int(times)) for part, times in factors),
        ]

    def _without_cosines(self, polynomial: Polynomial) -> tuple[Polynomial, list[tuple[sp.Expr, int]]]:
        """The ring writes cos² as 1 - sin². Where that is a factor, a reader expects the cosine."""
        rest, cosines = self.ring.current(polynomial), []
        for index, degree in self.ring.degrees(rest).items():
            sine = self.generators[index].expression
            if degree > 1 and isinstance(sine, sp.sin):
                square = (self.ring.constant(1) - self.ring.generator(index) ** 2).numerator
                while (rest % square).is_zero():
                    rest = rest / square
                    cosines.append((sp.cos(*sine.args), 2))
        return rest, cosines

    def _sum_of_terms(self, polynomial: Polynomial, scale: sp.Expr = sp.S.One) -> sp.Expr:
        rest, cosines = self._without_cosines(polynomial)
        common = [scale, *(cosine**power for cosine, power in cosines)]
        terms = []
        for powers, coefficient in self.ring.terms(rest):
            factors = [self._evaluated(index) ** exponent for index, exponent in powers.items()]
            terms.append(sp.Mul(rational(coefficient), *common, *factors))
        if all(self.generators[index].expression.is_Symbol for index in self.ring.degrees(rest)):
            return sp.Add(*terms)
        return sp.Add(*map(_with_exponents_added, terms))

    def _evaluated(self, index: int) -> sp.Expr:
        expression = self.generators[index].expression
        return expression.func(*expression.args) if expression.args else expression


def _with_exponents_added(term: sp.Expr) -> sp.Expr:
    """sympy leaves exp(a + b)·exp(-a - b) and x·x^n as they are."""
    exponents: dict[sp.Expr, sp.Expr] = defaultdict(int)
    factors = [(f, sp.S.One) if f.is_Rational else f.as_base_exp() for f in sp.Mul.make_args(term)]
    for base, exponent in factors:
        exponents[base] += exponent
    return term if len(exponents) == len(factors) else sp.Mul(*(base**power for base, power in exponents.items()))


def _upright(base: sp.Expr, exponent: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
    """(1/x)^e as x^(-e), so that it meets the other powers of x."""
    return (base.base, -exponent) if base.is_Pow and base.exp == -1 else (base, exponent)


def _is_whole_power(expression: sp.Expr) -> bool:
    return bool(expression.is_Pow and expression.exp.is_Integer)


def _without_special_angle(angle: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
    """Split off a multiple of π whose sine and cosine are radicals."""
    multiple = sp.expand(angle).as_coefficients_dict().get(sp.pi, sp.S.Zero)
    if multiple and multiple.q in (1, 2, 3, 4, 6, 12):
        return sp.expand(angle - multiple * sp.pi), multiple * sp.pi
    return angle, sp.S.Zero


def _with_values_throughout(branch: sp.Expr, on_its_side: Callable[[sp.Expr, sp.Expr], sp.Expr]) -> sp.Expr:
    """The branch with a harmless argument for each root, logarithm and the like, wherever it is not taken."""
    if not branch.args:
        return branch
    first, *others = (_with_values_throughout(part, on_its_side) for part in branch.args)
    if isinstance(branch, sp.log | sp.asin | sp.acos | sp.atanh | sp.acosh) or (
        branch.is_Pow and not branch.exp.is_Integer
    ):
        first = (
            on_its_side(first, sp.S(2) if isinstance(branch, sp.acosh) else sp.S.Half) if first.free_symbols else first
        )
    return branch.func(first, *others)
