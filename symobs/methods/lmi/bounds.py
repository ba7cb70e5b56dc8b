"""Finding bounds on the slopes. Samples propose them, and a bound stands only once the checker has proved it."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Iterator, Sequence
from decimal import ROUND_CEILING, Context, Decimal
from typing import NamedTuple

import numpy as np
import sympy as sp

from symobs.algebra.linear_bounds import UNBOUNDED, Ends, linear_bounds, range_of
from symobs.algebra.subdivision import MOST_WORK
from symobs.compile.arrays import Array
from symobs.compile.functions import NumericFunction
from symobs.methods.lmi import checker
from symobs.methods.lmi.certificate import Argument, Slope, Splitting
from symobs.methods.lmi.splitting import with_slopes
from symobs.model.functions import substitute
from symobs.model.system import System

_SAMPLES, _ROUNDS, _NEIGHBOURS = 1500, 7, 200
# A sample lies between these powers of ten from an interval's finite end, or from zero. The far ones show growth.
_NEAR, _FAR = (-4.0, 4.0), (-9.0, 9.0)
_GROWTH = 8.0
# Of a slope's range, what a bound adds to the samples. A bound with no margin gets a short proof only.
_MARGINS, _WORK_WITHOUT_MARGIN, _WORK_TO_WIDEN = (0.01, 0.05, 0.3), 3_000, 100_000


class Sampled(NamedTuple):
    """The least and the greatest value that was seen, or infinity where they kept growing, and a typical size."""

    low: float
    high: float
    size: float


def proposed(plant: System, splitting: Splitting, region: Sequence[sp.Rel]) -> Splitting | None:
    """The splitting for this region, with bounds from samples. None if a term has no value for some estimate."""
    splitting = _clipped_to(splitting, region)
    if not checker.has_values(plant, splitting, region):
        return None
    splitting = with_slopes(splitting)
    slopes = []
    for slope in splitting.slopes:
        seen = _sampled(plant, splitting, region, slope)
        ends = (side * _rounded_up(side * seen[side > 0], seen) for side in (-1, 1))
        slopes.append(_with_bounds(splitting, slope, *ends))
    return dataclasses.replace(splitting, slopes=tuple(slopes))


def proved(plant: System, splitting: Splitting, region: Sequence[sp.Rel]) -> Splitting:
    """The proposed splitting with each bound widened until it has a proof. At worst it becomes infinite."""

    def end(slope: Slope, side: int) -> sp.Expr:
        seen = _sampled(plant, splitting, region, slope)
        for bound, work in _candidates(seen if side > 0 else Sampled(-seen.high, -seen.low, seen.size)):
            if checker.is_bounded(plant, splitting, region, side * slope.function, bound, work):
                return side * bound
        return side * sp.oo

    slopes = (_with_bounds(splitting, slope, end(slope, -1), end(slope, 1)) for slope in splitting.slopes)
    return dataclasses.replace(splitting, slopes=tuple(slopes))


def widened(plant: System, splitting: Splitting, region: Sequence[sp.Rel]) -> tuple[Splitting, tuple[sp.Rel, ...]]:
    """The region without the relations that no bound needs, such as those on an angle that makes whole turns."""

    def holds(wider: Splitting, relations: Sequence[sp.Rel], slope: Slope) -> bool:
        seen = _sampled(plant, wider, relations, slope)
        ends = ((-slope.function, -slope.low), (slope.function, slope.high))
        is_likely = slope.low <= seen.low and seen.high <= slope.high
        return is_likely and all(checker.is_bounded(plant, wider, relations, *end, _WORK_TO_WIDEN) for end in ends)

    for relation in region:
        relations = [other for other in region if other != relation]
        wider = _clipped_to(splitting, relations)
        if checker.has_values(plant, wider, relations) and all(holds(wider, relations, s) for s in wider.slopes):
            slopes = tuple(_with_bounds(wider, slope, slope.low, slope.high) for slope in wider.slopes)
            splitting, region = dataclasses.replace(wider, slopes=slopes), relations
    return splitting, tuple(region)


def _clipped_to(splitting: Splitting, region: Sequence[sp.Rel]) -> Splitting:
    bounds = linear_bounds(region)
    arguments = tuple(Argument(w.symbol, w.form, *range_of(w.form, bounds)) for w in splitting.arguments)
    return dataclasses.replace(splitting, arguments=arguments)


def _candidates(seen: Sampled) -> Iterator[tuple[sp.Expr, int]]:
    """Upper bounds, each with the work that its proof may take. A slope that stays below zero keeps its sign."""
    if math.isfinite(seen.high):
        yield _rounded_up(seen.high, seen), _WORK_WITHOUT_MARGIN
        width = (seen.high - seen.low if math.isfinite(seen.low) else max(abs(seen.high), seen.size)) or seen.size
        for margin in _MARGINS:
            room = margin * (min(width, -seen.high) if seen.high < 0 else width)
            yield _rounded_up(seen.high + room, seen), MOST_WORK


def _rounded_up(value: float, seen: Sampled) -> sp.Expr:
    """To three digits, or more for a narrow range. What passes such a number by rounding alone is taken for it."""
    if not math.isfinite(value) or not value:
        return sp.S(value or 0)
    digits = 3 + int(math.log10(max(1, abs(value) / max(seen.high - seen.low, 1e-5 * abs(value)))))
    return sp.Rational(str(Context(prec=digits, rounding=ROUND_CEILING).create_decimal(Decimal(f"{value:.11g}"))))


def _with_bounds(splitting: Splitting, slope: Slope, low: sp.Expr, high: sp.Expr) -> Slope:
    """Beyond its interval an argument has the slope nearest to zero, which keeps the equations short."""
    is_clipped = any(splitting.arguments[j].is_clipped for _, j in slope.direction.todok())
    return dataclasses.replace(slope, low=low, high=high, outside=min(max(sp.S.Zero, low), high) * int(is_clipped))


def _sampled(plant: System, splitting: Splitting, region: Sequence[sp.Rel], slope: Slope) -> Sampled:
    function = substitute(slope.function, dict(zip(plant.outputs, splitting.outputs, strict=True)))
    bounds = linear_bounds(region) | {w.symbol: (w.low, w.high) for w in splitting.arguments}
    symbols = sorted(function.free_symbols, key=sp.default_sort_key)
    return _extremes(function, tuple((symbol, bounds.get(symbol, UNBOUNDED)) for symbol in symbols))


@functools.lru_cache(maxsize=512)
def _extremes(function: sp.Expr, box: tuple[tuple[sp.Symbol, Ends], ...]) -> Sampled:
    generator, symbols = np.random.default_rng(0), [symbol for symbol, _ in box]
    ends = np.array([[float(end) for end in pair] for _, pair in box]).reshape(-1, 2)
    for impulse in sorted(function.atoms(sp.DiracDelta), key=sp.default_sort_key):
        low, high, _ = _extremes(impulse.args[0], box)
        if low <= 0 <= high:
            symbols.append(sp.Dummy())
            ends = np.vstack([ends, [0.0, math.inf]])
        function = function.xreplace({impulse: symbols[-1] if low <= 0 <= high else sp.S.Zero})
    formula = NumericFunction([function], sp.Dummy(), symbols, {})

    def values_at(shares: Array, decades: tuple[float, float]) -> Array:
        points = np.array([_placed(row, low, high, decades) for row, (low, high) in zip(shares, ends, strict=True)])
        values = formula(np.zeros(shares.shape[1]), points)[0]
        return np.where(np.isnan(values), np.nan, np.clip(values, -1e300, 1e300))

    def greatest(side: int, decades: tuple[float, float]) -> float:
        """The best of the samples, and then of ever nearer neighbours of it."""
        shares, best, centre = np.clip(generator.uniform(-0.2, 1.2, (len(ends), _SAMPLES)), 0, 1), -math.inf, None
        for number in range(_ROUNDS):
            values = np.nan_to_num(side * values_at(shares, decades), nan=-np.inf)
            if centre is None or values.max() > best:
                best, centre = float(values.max()), shares[:, [values.argmax()]]
            shares = np.clip(centre + 0.2 * 0.35**number * generator.standard_normal((len(ends), _NEIGHBOURS)), 0, 1)
        return best

    size = float(np.nanmedian(np.abs(values_at(generator.uniform(0.3, 0.7, (len(ends), 101)), _NEAR)))) or 1.0
    near, far = ([greatest(side, decades) for side in (-1, 1)] for decades in (_NEAR, _FAR))
    least = max(size, min(map(abs, near)))
    low, high = (
        math.inf if b > _GROWTH * max(a, least) or b > 1e100 else max(a, b) for a, b in zip(near, far, strict=True)
    )
    # A bound that is approached but never reached, as by 1/x², is zero.
    zero = 1e-7 * min(size, max(abs(low), abs(high)))
    return Sampled(0.0 if abs(low) < zero else -low, 0.0 if abs(high) < zero else high, size)


def _placed(shares: Array, low: float, high: float, decades: tuple[float, float]) -> Array:
    """Points of an interval, for shares from 0 to 1. An end may be a pole, so it is only approached."""
    if math.isfinite(high - low):
        return low + (high - low) * np.clip(shares, gap := 10 ** (2 * decades[0] + 4), 1 - gap)
    if math.isfinite(low) or math.isfinite(high):
        distance = 10 ** (decades[0] + shares * (decades[1] - decades[0]))
        return low + distance if math.isfinite(low) else high - distance
    return np.sign(shares - 0.5) * 10 ** (decades[0] + 2 * np.abs(shares - 0.5) * (decades[1] - decades[0]))
