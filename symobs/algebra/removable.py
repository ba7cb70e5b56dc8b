"""Formulas that have a finite limit where floats would give 0/0 or 0·∞, rewritten so that they give that limit.

Near a zero of a divisor, as in x/(1 − exp(−x)), the formula also loses its digits, so there it becomes its Taylor
polynomial. A product that vanishes at the tip of a root, an abs or a logarithm, as v·v/sqrt(v²) does, is 0 at the tip.
Both follow from the formula itself, and a true pole is left as it is.
"""

from __future__ import annotations

import contextlib
import functools
import itertools
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import flint
import sympy as sp

from symobs.algebra.balls import Ball, Enclosure
from symobs.algebra.floats import as_sign, with_each_product, without_overflow
from symobs.algebra.jacobian import is_sum_of_squares
from symobs.algebra.laurent import Expansion, Laurent, NoSeries
from symobs.algebra.precision import working_precision
from symobs.model.cases import Patched
from symobs.model.coercion import decimal
from symobs.model.functions import distinct_parts, is_undefined, substitute

# The polynomial takes over within this share of the series' radius. Its error is then below 1e-12.
REACH, _TERMS, _SPARE_TERMS = sp.Rational(1, 8), 14, 6
# Before any series is worked out, a formula is tried at these two distances from the zero, in so many bits.
_NEAR, _BITS = (sp.Rational(1, 2**100), sp.Rational(1, 2**120)), 900
_MOST_PARTS, _TINY_REACH = 200, sp.Rational(1, 2**200)
# What a formula has at a zero: nothing, a pole that may cancel, or a function of a pole, as exp(−1/x) is.
_REGULAR, _POLE, _ESSENTIAL = range(3)
_VANISHING_AT_ZERO = (sp.Abs, sp.sin, sp.tan, sp.tanh, sp.sinh, sp.atan, sp.asin, sp.asinh, sp.erf)


class Mended(NamedTuple):
    """`divisors` maps each divisor that may now vanish to a formula with its other zeros alone."""

    expression: sp.Expr
    divisors: Mapping[sp.Expr, sp.Expr]


class _Zero(NamedTuple):
    """A place at which a divisor vanishes. `shift` writes a formula in u, which is the `distance` from there."""

    u: sp.Symbol
    shift: tuple[sp.Expr, sp.Expr]
    distance: sp.Expr

    def shifted(self, part: sp.Expr) -> sp.Expr:
        return part.xreplace(dict([self.shift]))


_U, _POSITIVE_U = sp.Dummy("u"), sp.Dummy("u", positive=True)


class _Root(NamedTuple):
    """The zero of slope · symbol + rest."""

    symbol: sp.Symbol
    slope: sp.Expr
    rest: sp.Expr

    @property
    def divides(self) -> bool:
        return bool(self.rest != 0 and self.slope.free_symbols)

    def complexity(self) -> tuple[bool, int]:
        return self.divides, sp.count_ops(self.rest / self.slope)

    def as_zero(self) -> _Zero:
        """A slope that may vanish stays in the distance."""
        if self.divides:
            return _Zero(_U, (self.symbol, (_U - self.rest) / self.slope), self.slope * self.symbol + self.rest)
        return _Zero(_U, (self.symbol, _U - self.rest / self.slope), self.symbol + self.rest / self.slope)


def with_limits(expression: sp.Expr, reach: sp.Rational = REACH) -> sp.Expr:
    return mended(expression, reach).expression if expression.args else expression


@functools.lru_cache(maxsize=4096)
def mended(expression: sp.Expr, reach: sp.Rational = REACH) -> Mended:
    parts, divisors = distinct_parts(expression), dict[sp.Expr, sp.Expr]()
    if not any(map(_may_lack_a_value, parts)):
        return Mended(expression, divisors)

    def signed(product: sp.Expr) -> sp.Expr:
        product, gone = as_sign(product)
        divisors.update(dict.fromkeys(gone, sp.S.One))
        return product

    expression = _with_whole_lengths(with_each_product(expression, signed), divisors)
    for zero, vanishing in _zeros_in(distinct_parts(expression)).items():
        patched = _Patching(zero, vanishing, reach).of(expression)[0]
        if patched != expression:
            divisors |= {divisor: _deflated(divisor, zero, reach) for divisor in vanishing}
        expression = patched

    def changed(product: sp.Expr) -> sp.Expr:
        product = without_overflow(product)
        return _with_tip(divisors, product) if product.is_Mul else product

    return Mended(with_each_product(expression, changed), divisors)


def limit_at(formula: sp.Expr, point: dict[sp.Symbol, sp.Expr]) -> sp.Expr | None:
    """The exact value at a point where the formula is 0/0. None unless a Taylor polynomial stands in for it there."""
    patched = with_limits(formula, _TINY_REACH)
    if is_undefined(substitute(patched, point)) or not patched.has(Patched):
        return None
    # It is continuous there, so any axis along which it has values tells.
    for name in sorted(formula.free_symbols & point.keys(), key=sp.default_sort_key):
        along = formula.xreplace({**point, name: point[name] + _POSITIVE_U})
        with contextlib.suppress(NoSeries):
            if not is_undefined(along) and (series := Expansion(_POSITIVE_U, _SPARE_TERMS).of(along)).low >= 0:
                return sp.factor(series.at(0))
    return None


def _with_whole_lengths(expression: sp.Expr, divisors: dict[sp.Expr, sp.Expr]) -> sp.Expr:
    """sympy multiplies out the square of 2 sqrt(a² + b²). As a divisor, it gets the root's own sum back."""
    parts = distinct_parts(expression)
    roots = {part.base.primitive()[1]: part.base for part in parts if _is_root(part) and part.base.is_Add}
    changes = {}
    for power in (part for part in parts if roots and _is_divisor(part) and part.base.is_Add):
        content, rest = power.base.primitive()
        if (own := roots.get(rest, power.base)) != power.base:
            changes[power] = (content / own.primitive()[0]) ** power.exp * own**power.exp
            divisors[power.base] = sp.S.One
    return expression.xreplace(changes) if changes else expression


def _may_lack_a_value(part: sp.Basic) -> bool:
    return isinstance(part, sp.log) or bool(part.is_Pow and not (part.exp.is_Rational and part.exp > 0))


def _is_divisor(part: sp.Basic) -> bool:
    return bool(part.is_Pow and part.exp.is_Rational and part.exp < 0 and part.exp.q <= 2 and part.base.free_symbols)


def _zeros_in(parts: set[sp.Basic]) -> dict[_Zero, set[sp.Expr]]:
    """The zeros that can be named, each with the divisors that vanish there."""
    powers = sorted(filter(_is_divisor, parts), key=sp.default_sort_key)
    roots = {part.base for part in parts if _is_root(part)}
    found: dict[_Zero, set[sp.Expr]] = {}
    for power in powers:
        beside = (factor for part in parts if part.is_Mul and power in part.args for factor in part.args)
        sums = frozenset(factor for factor in beside if factor.is_Add and len(factor.args) == 2)
        is_square = power.base in roots and (power.base.is_Symbol or is_sum_of_squares(power.base))
        found |= {zero: set() for zero in _zeros_of(power.base, power.exp.q == 2 or is_square, sums)}
    return {zero: {power.base for power in powers if _vanishes(power.base, zero)} for zero in found}


@functools.lru_cache(maxsize=4096)
def _zeros_of(divisor: sp.Expr, is_root: bool, sums: frozenset[sp.Expr]) -> list[_Zero]:
    """Where the divisor, the argument of a function in it, or one of the `sums` that it divides is zero."""
    if is_root or isinstance(divisor, sp.Abs):
        return [_Zero(_POSITIVE_U, (divisor, _POSITIVE_U ** (1 + is_root)), sp.sqrt(divisor) if is_root else divisor)]
    symbols = sorted(divisor.free_symbols, key=sp.default_sort_key)
    roots = list(_roots(divisor, symbols))
    if roots and not divisor.is_Mul:
        roots = [min(roots, key=_Root.complexity)]
    else:
        calls = sorted(divisor.atoms(sp.Function), key=sp.default_sort_key)
        gaps = [_gap_of_log(call) if isinstance(call, sp.log) else call.args[0] for call in calls]
        gaps += [*_exponent_gap(divisor), *sorted(sums, key=sp.default_sort_key), *symbols]
        roots += [root for gap in gaps for root in sorted(_roots(gap, symbols), key=_Root.complexity)]
    zeros = list(dict.fromkeys(root.as_zero() for root in roots))
    inner = (part for part in distinct_parts(divisor) if isinstance(part, sp.Abs) or _is_root(part))
    for part in sorted(inner, key=sp.default_sort_key):
        zeros += _zeros_of(part.base if part.is_Pow else part, part.is_Pow, frozenset())
    return [zero for zero in zeros if _vanishes(divisor, zero)]


def _gap_of_log(call: sp.log) -> sp.Expr:
    above, below = sp.fraction(call.args[0])
    return above - below


def _is_root(part: sp.Basic) -> bool:
    return bool(part.is_Pow and part.exp is sp.S.Half and part.free_symbols)


def _roots(gap: sp.Expr, symbols: Sequence[sp.Symbol]) -> Iterator[_Root]:
    """The zero in each symbol that the gap is linear in."""
    for symbol in symbols:
        rest, own = gap.as_independent(symbol, as_Add=True)
        if own.is_Mul:
            own = own.as_independent(symbol, as_Add=False)[1] if rest == 0 else own
            if own.is_Add:
                yield from _roots(own, [symbol])
                continue
        slopes = [term.as_independent(symbol, as_Add=False) for term in sp.Add.make_args(own)]
        if all(factor == symbol for _, factor in slopes):
            yield _Root(symbol, sp.Add(*(slope for slope, _ in slopes)), rest)


def _exponent_gap(divisor: sp.Expr) -> list[sp.Expr]:
    """A sum of two exponentials vanishes where the logarithm of their ratio does."""
    if not (divisor.is_Add and len(divisor.args) == 2 and divisor.has(sp.exp)):
        return []
    factors = sp.Mul.make_args(-divisor.args[0] / divisor.args[1])
    if not all(isinstance(factor, sp.exp) or factor.is_positive for factor in factors):
        return []
    return [sp.Add(*(factor.args[0] if isinstance(factor, sp.exp) else sp.log(factor) for factor in factors))]


class _Nearby(Enclosure):
    """Values very near to a zero, with a fixed number that is nothing special for each other symbol."""

    def __init__(self, zero: _Zero, distance: sp.Rational) -> None:
        super().__init__({})
        with working_precision(_BITS):
            self._values[zero.u] = self.value(distance)
            self._values[zero.shift[0]] = self.value(zero.shift[1])

    def _computed(self, expression: sp.Expr) -> Ball:
        if expression.is_Symbol:
            return flint.arb(0.3 + 0.6 * zlib.crc32(expression.name.encode()) / 2**32)
        try:
            return super()._computed(expression)
        except AttributeError:  # It is no function of the model language.
            return flint.arb.nan()


class _Probe:
    """Tells how a formula behaves at a zero, whatever its size is."""

    def __init__(self, zero: _Zero) -> None:
        self._points = [_Nearby(zero, distance) for distance in _NEAR]

    def _grows_less_than(self, part: sp.Expr, factor: float) -> bool:
        with working_precision(_BITS):
            far, near = (abs(point.value(part)) for point in self._points)
            return bool(near < factor * far)

    def is_bounded(self, part: sp.Expr) -> bool:
        return self._grows_less_than(part, 2)

    def vanishes(self, part: sp.Expr) -> bool:
        return self._grows_less_than(part, 1e-5) and not self._grows_less_than(part, 1e-100)


@functools.lru_cache(maxsize=4096)
def _vanishes(divisor: sp.Expr, zero: _Zero) -> bool:
    return divisor.has(zero.shift[0]) and _Probe(zero).vanishes(divisor)


class _Patching:
    """Patches the smallest products and sums in which the poles of these divisors cancel."""

    def __init__(self, zero: _Zero, divisors: set[sp.Expr], reach: sp.Rational) -> None:
        self._zero, self._divisors, self._reach, self._probe = zero, divisors, reach, _Probe(zero)
        self.of: Callable[[sp.Expr], tuple[sp.Expr, int]] = functools.cache(self._patched)

    def _patched(self, part: sp.Expr) -> tuple[sp.Expr, int]:
        """The part, and the worst that is left in it."""
        if not part.args or isinstance(part, Patched):
            return part, _REGULAR
        inner, kinds = zip(*map(self.of, part.args), strict=True)
        if _POLE in kinds and (part.is_Add or part.is_Mul):
            pairs = zip(part.args, kinds, strict=True)
            joins = [kind == _POLE or (kind == _REGULAR and part.is_Mul and self._joins(item)) for item, kind in pairs]
            core = part.func(*itertools.compress(part.args, joins))
            if self._probe.is_bounded(core) and (patch := self._patch_of(core)) is not None:
                others = (item for item, does in zip(inner, joins, strict=True) if not does)
                return part.func(patch, *others), _ESSENTIAL if _ESSENTIAL in kinds else _REGULAR
        whole, worst = part if inner == part.args else part.func(*inner), max(kinds)
        if worst and not (part.is_Add or part.is_Mul or (part.is_Pow and part.exp.is_Integer)):
            return whole, _ESSENTIAL
        return whole, max(worst, _POLE if _is_divisor(part) and part.base in self._divisors else _REGULAR)

    def _patch_of(self, core: sp.Expr) -> sp.Expr | None:
        """The common factors of a sum stay outside, since they may have a 0/0 of their own."""
        factors = sp.Mul.make_args(sp.factor_terms(core)) if core.is_Add else ()
        common = [f for f in factors if f.free_symbols and not (f.has(self._zero.shift[0]) or _is_divisor(f))]
        if not common:
            return _patch(core, self._zero, self._reach)
        patch = _patch(sp.Mul(*(f for f in factors if f not in common)), self._zero, self._reach)
        return None if patch is None else sp.Mul(patch, *common)

    def _joins(self, factor: sp.Expr) -> bool:
        """A factor that vanishes cancels the pole. Another divisor may cancel against the polynomial."""
        if factor.has(self._zero.shift[0]):
            return self._probe.vanishes(factor)
        return _is_divisor(factor)


@functools.lru_cache(maxsize=1024)
def _patch(core: sp.Expr, zero: _Zero, reach: sp.Rational) -> sp.Expr | None:
    if len(distinct_parts(core)) > _MOST_PARTS:
        return None
    shifted, back = _with_named_divisors(zero.shifted(core), zero.u)
    common, rest = sp.factor_terms(shifted).as_independent(zero.u, as_Add=False)
    if (found := _taylor_series(rest, zero.u)) is None:
        return None
    series, scales = found
    rate = sp.Add(*(sp.Abs(scale, evaluate=bool(scale.is_number)) for scale in scales))
    distance = sp.Abs(zero.distance, evaluate=False) if zero.u is _U else zero.distance
    polynomial, rate = (common * _polynomial(series, scales, zero.distance, reach)).xreplace(back), rate.xreplace(back)
    # A divisor of the polynomial stays outside, where it may cancel, as the x of a/(1 − exp(−a x)) ≈ 1/x does.
    outside = sp.Mul(*filter(_is_divisor, sp.Mul.make_args(polynomial)))
    return outside * Patched(rate * distance - reach, core / outside, polynomial / outside)


def _with_named_divisors(formula: sp.Expr, u: sp.Symbol) -> tuple[sp.Expr, dict[sp.Expr, sp.Expr]]:
    """A divisor such as b − c becomes one symbol, or the coefficients would be too long. With the way back."""
    sums = {part.base for part in distinct_parts(formula) if _is_divisor(part) and part.base.is_Add}
    for total in sorted((total for total in sums if not total.has(u)), key=sp.default_sort_key):
        name = sp.Dummy()
        for symbol, slope, rest in _roots(total - name, sorted(total.free_symbols, key=sp.default_sort_key)):
            if (named := total.xreplace({symbol: -rest / slope})) == name:
                return formula.xreplace({symbol: -rest / slope}), {named: total}
    return formula, {}


@functools.lru_cache(maxsize=1024)
def _taylor_series(formula: sp.Expr, u: sp.Symbol) -> tuple[Laurent, list[sp.Expr]] | None:
    expansion = Expansion(u, _TERMS + _SPARE_TERMS, formula.free_symbols == {u})
    try:
        low, coefficients = expansion.of(formula)
    except NoSeries:
        return None
    exact = [sp.Rational(entry) if entry.is_Float else entry for entry in coefficients]
    return (Laurent(low, exact), _scales(expansion.scales)) if low >= 0 and len(exact) >= _TERMS else None


def _scales(pairs: set[tuple[sp.Expr, int]]) -> list[sp.Expr]:
    """For each product of symbols, the largest multiple of it that makes the distance a pure number."""
    largest: dict[sp.Expr, float] = {}
    for ratio, power in pairs:
        number, rest = ratio.as_independent(*ratio.free_symbols, as_Add=False) if ratio.free_symbols else (ratio, 1)
        factors = [factor.as_base_exp() for factor in sp.Mul.make_args(sp.S(rest))]
        if all((exponent / power).is_Integer for _, exponent in factors) or rest == 1:
            rest = sp.Mul(*(base ** (exponent / power) for base, exponent in factors))
        else:
            rest = sp.Abs(rest, evaluate=False) ** sp.Rational(1, power)
        largest[rest] = max(largest.get(rest, 0.0), abs(float(number)) ** (1 / power))
    found = [sp.Rational(f"{size:.3g}") * rest for rest, size in largest.items()]
    return sorted(found, key=sp.default_sort_key) or [sp.S.One]


def _polynomial(series: Laurent, scales: Sequence[sp.Expr], distance: sp.Expr, reach: sp.Rational) -> sp.Expr:
    """By Horner's rule in the scaled distance, so that no coefficient outgrows a float."""
    for scale in (scales[0], scales[0].as_coeff_Mul()[0]):
        terms = [sp.expand(entry / scale**k) for k, entry in enumerate(series.coefficients[:_TERMS])]
        if not any(sp.denom(sp.together(term / terms[0])).has(*scale.free_symbols) for term in terms):
            break
    common = terms[0] if all((term / terms[0]).is_number for term in terms) else sp.S.One
    terms, variable, total = [term / common for term in terms], sp.Dummy(), sp.S.Zero
    for k, term in reversed(list(enumerate(terms))):
        is_rounding = reach == REACH and terms[0] == 1 and term.is_number and abs(term) * reach**k < 1e-17
        is_long = reach == REACH and term.is_Rational and term.q > 2**53
        total = total * variable + (0 if is_rounding and total == 0 else decimal(float(term)) if is_long else term)
    return common * distance**series.low * total.xreplace({variable: scale * distance})


def _deflated(divisor: sp.Expr, zero: _Zero, reach: sp.Rational) -> sp.Expr:
    """The divisor over the first term of its series."""
    if zero.u is _POSITIVE_U and divisor == zero.shift[0]:
        return sp.S.One
    try:
        low, (first, *_) = Expansion(zero.u, _SPARE_TERMS).of(zero.shifted(divisor))
    except NoSeries:
        return divisor
    return _patch(divisor / (first * zero.distance**low), zero, reach) or divisor


def _with_tip(divisors: dict[sp.Expr, sp.Expr], product: sp.Expr) -> sp.Expr:
    """Powers of one base are merged, as in x^n/x. Then the product is 0 at a tip where its degree is positive."""
    if not any(map(_may_lack_a_value, product.args)):
        return product
    exponents: dict[sp.Expr, sp.Expr] = {}
    for base, exponent in (factor.args if factor.is_Pow else (factor, sp.S.One) for factor in product.args):
        exponents[base] = exponents.get(base, sp.S.Zero) + exponent
    if len(exponents) < len(product.args):
        product = sp.Mul(*(base**exponent for base, exponent in exponents.items()))
    for factor in filter(_may_lack_a_value, product.args if product.is_Mul else ()):
        inner = sp.Mul.make_args(factor.args[0]) if isinstance(factor, sp.log) else None
        for tip in map(_Tip, [item.as_base_exp()[0] for item in inner] if inner else [factor.base]):
            # The other factors stay outside, where a pole of theirs still shows.
            degrees = {other: degree for other in product.args if other != factor and (degree := tip.degree(other))}
            degree = sp.Add(tip.degree(factor), *degrees.values())
            if degrees and (degree.is_positive or not degree.is_number):
                divisors |= {tip.base: sp.S.One} if degree.is_positive and not tip.may_cross else {}
                size, core = sp.Abs(tip.base, evaluate=False) if tip.may_cross else tip.base, sp.Mul(factor, *degrees)
                others = (other for other in product.args if other != factor and other not in degrees)
                return sp.Mul(Patched(size, core, Patched(degree, 0, core)), *others)
    return product


class _Tip:
    """The point at which the `base` of a power or a logarithm is zero. The `gaps` vanish there with degree 1."""

    def __init__(self, base: sp.Expr) -> None:
        self.base, self.may_cross, self._own_degree = base, False, 1
        squares = [term.as_coeff_Mul() for term in sp.Add.make_args(base)]
        if isinstance(base, sp.Abs) or (isinstance(base, sp.Max) and len(base.args) == 2 and 0 in base.args):
            self._gaps = {base.args[-1]} if isinstance(base, sp.Abs) else set()
        elif all(weight > 0 and square.is_Pow and square.exp == 2 for weight, square in squares):
            self._gaps, self._own_degree = {square.base for _, square in squares}, 2
        else:
            self._gaps, self.may_cross = set(), True

    def degree(self, part: sp.Expr) -> Any:
        """It vanishes at least as this power of the distance. None where that cannot be told."""
        if part == self.base or part in self._gaps or (part.is_Add and -part in self._gaps):
            return sp.Integer(self._own_degree if part == self.base else 1)
        if not part.args or part.free_symbols.isdisjoint(self.base.free_symbols) or isinstance(part, sp.sign):
            return sp.S.Zero
        if isinstance(part, sp.log):
            return sp.S.Zero
        degrees = [self.degree(item) for item in part.args[: 1 if part.is_Pow else None]]
        if None in degrees:
            return None
        if part.is_Pow:
            is_exact = part.base == self.base or degrees[0] == 0 or part.exp.is_positive
            return degrees[0] * part.exp if is_exact else None
        if part.is_Mul:
            return sp.Add(*degrees)
        if not all(degree.is_nonnegative for degree in degrees):
            return None
        return min(degrees) if part.is_Add or isinstance(part, _VANISHING_AT_ZERO) else sp.S.Zero
