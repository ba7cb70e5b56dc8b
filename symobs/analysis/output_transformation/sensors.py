"""Sensors y = H(s(x)) whose curve H can be inverted. The search then works with s, and no integral is needed."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator
from dataclasses import dataclass

import sympy as sp

from symobs.algebra.domain import Domain, Point, restrictions, value_at
from symobs.model.functions import real_power, substitute
from symobs.model.system import System
from symobs.model.validation import resolved_values

_INVERSES = {sp.exp: sp.log, sp.sinh: sp.asinh, sp.tanh: sp.atanh}
_INVERSES |= {inverse: function for function, inverse in _INVERSES.items()}
_INVERSES |= {sp.atan: sp.tan, sp.asin: sp.sin, sp.acos: sp.cos, sp.acosh: sp.cosh}
# The inverse, where its branch of length π starts, and the factor that the curve gains from one branch to the next.
_BRANCHES = {sp.sin: (sp.asin, -sp.pi / 2, -1), sp.tan: (sp.atan, -sp.pi / 2, 1), sp.cos: (sp.acos, sp.S.Zero, -1)}

# The argument of a curve, that argument in the output, and where the inverse holds.
Layer = tuple[sp.Expr, sp.Expr, list[sp.Rel]]


@dataclass(frozen=True)
class Bare:
    """`system` measures the s_j. On `region` they equal the `readings`, which are written in the real outputs."""

    system: System
    readings: dict[sp.Symbol, sp.Expr]
    region: tuple[sp.Rel, ...]


def without_curves(system: System, with_time: bool = False) -> Bare | None:
    """None where no output has a curve to take off. `with_time` takes off offsets and factors that vary in time too."""
    peeler = _Peeler(system, with_time)
    cores, readings, regions = zip(*map(peeler.peeled, system.h, system.outputs), strict=True)
    if cores == tuple(system.h):
        return None
    region = [*restrictions(system.h, smooth=True), *(relation for part in regions for relation in part)]
    bare = dataclasses.replace(system, h=cores)
    return Bare(bare, dict(zip(system.outputs, readings, strict=True)), tuple(region))


def paired_waves(system: System) -> list[tuple[int, int, sp.Expr, sp.Expr, sp.Expr]]:
    """Each two outputs that read the sine and the cosine of one angle: their places, those two in y, and the angle."""
    waves: dict[sp.Expr, tuple[int, sp.Expr]] = {}
    for place, (output, reading) in enumerate(zip(system.outputs, system.h, strict=True)):
        offset, core = reading.as_independent(*system.states, as_Add=True)
        factor, core = core.as_independent(*system.states, as_Add=False)
        is_known = factor.free_symbols <= set(system.parameters) and not core.has(*system.inputs)
        if isinstance(core, sp.sin | sp.cos) and is_known:
            waves.setdefault(core, (place, (output - offset) / factor))
    angles = [wave.args[0] for wave in waves if isinstance(wave, sp.sin) and sp.cos(*wave.args) in waves]
    pairs = ((waves[sp.sin(angle)], waves[sp.cos(angle)], angle) for angle in angles)
    return [(sine[0], cosine[0], sine[1], cosine[1], angle) for sine, cosine, angle in pairs]


class _Peeler:
    def __init__(self, system: System, with_time: bool) -> None:
        self._system, self._domain, self._with_time = system, Domain.of(system), with_time
        values = resolved_values(system)
        start = dict.fromkeys(system.states, sp.S.Zero) | dict(system.initial) if system.initial else {}
        self._point: Point = values | {s: substitute(v, values) for s, v in (start | dict(system.at)).items()}

    def peeled(self, reading: sp.Expr, output: sp.Symbol) -> Layer:
        """Offsets and factors are taken off only to reach a curve beneath them, or where they vary in time."""
        found: Layer = (reading, output, [])
        core, value, region = found
        while core.has(*self._system.states):
            offset, core = core.as_independent(*self._system.states, as_Add=True)
            factor, core = core.as_independent(*self._system.states, as_Add=False)
            # ψ may hold the inputs of an offset, which are measured.
            is_timed = offset.has(self._system.time) or factor.has(self._system.time)
            if factor.has(*self._system.inputs) or (is_timed and not self._with_time):
                break
            if is_timed:
                region = [*region, *restrictions([1 / factor])]
                found = core, value, region = core, (value - offset) / factor, region
                continue
            if (layer := self._layer(core, (value - offset) / factor)) is None:
                break
            region = [*region, *layer[2], *([sp.Ne(factor, 0, evaluate=False)] if factor.free_symbols else [])]
            found = (layer[0], layer[1], region)
            core, value = layer[:2]
        return found

    def _layer(self, curve: sp.Expr, value: sp.Expr) -> Layer | None:
        if curve.func in _INVERSES:
            return curve.args[0], _INVERSES[curve.func](value), []
        if curve.func in _BRANCHES:
            (inner,), (inverse, start, flip) = curve.args, _BRANCHES[curve.func]
            place = value_at(inner - start, self._point)
            turns = math.floor(place / math.pi) if math.isfinite(place) else 0
            low = start + turns * sp.pi
            branch = [sp.Gt(inner, low, evaluate=False), sp.Lt(inner, low + sp.pi, evaluate=False)]
            return inner, turns * sp.pi + inverse(flip ** abs(turns) * value), branch
        if isinstance(curve, sp.cosh):
            return self._on_one_side(curve.args[0], sp.acosh(value))
        if curve.is_Pow:
            return self._power(curve.base, curve.exp, value)
        return next(self._rational(curve, value), None)

    def _is_constant(self, expression: sp.Expr) -> bool:
        return bool(expression.free_symbols <= set(self._system.parameters))

    def _power(self, base: sp.Expr, exponent: sp.Expr, value: sp.Expr) -> Layer | None:
        if self._is_constant(base):
            return exponent, sp.log(value) / sp.log(base), restrictions([1 / sp.log(base)])
        if not self._is_constant(exponent):
            return None
        root = real_power(value, 1 / exponent)
        if exponent.is_Rational and exponent.p % 2 == 0:
            return self._on_one_side(base, root)
        return base, root, restrictions([1 / exponent])

    def _on_one_side(self, inner: sp.Expr, size: sp.Expr) -> Layer:
        """An even curve shows only the size of its argument. The side is that of the model's point."""
        side = self._domain.sign(inner) or (-1 if value_at(inner, self._point) < 0 else 1)
        return inner, side * size, [sp.Gt(side * inner, 0, evaluate=False)]

    def _rational(self, curve: sp.Expr, value: sp.Expr) -> Iterator[Layer]:
        """(a s + b)/(c s + d), and a cubic that rises or falls throughout."""
        s = sp.Dummy()
        for inner in self._arguments(curve):
            shape = curve.subs(inner, s)
            if shape.free_symbols - set(self._system.parameters) != {s} or not shape.is_rational_function(s):
                continue
            above, below = (sp.Poly(part, s) for part in sp.fraction(sp.cancel(shape)))
            if below.degree() == 1 and above.degree() <= 1:
                (b, a), (d, c) = ([part.nth(0), part.nth(1)] for part in (above, below))
                yield inner, (d * value - b) / (a - c * value), restrictions([1 / (a * d - b * c)])
            elif below.degree() == 0 and above.degree() == 3:
                a, b, c, d = (item / below.nth(0) for item in above.all_coeffs())
                shift = b / (3 * a)
                p, q = sp.cancel(c / a - 3 * shift**2), 2 * shift**3 - shift * c / a + (d - value) / a
                if self._domain.sign(p) == 1 or value_at(p, self._point) > 0:
                    size = sp.sqrt(p / 3)
                    root = -2 * size * sp.sinh(sp.asinh(3 * q / (2 * p * size)) / 3) - shift
                    yield inner, root, [sp.Gt(p, 0, evaluate=False)] * bool(p.free_symbols)

    def _arguments(self, curve: sp.Expr) -> list[sp.Expr]:
        """The parts that the curve might be a function of, from the smallest on."""
        parts = {part for part in sp.preorder_traversal(curve) if part != curve and part.has(*self._system.states)}
        return sorted(parts, key=lambda part: (sp.count_ops(part), sp.default_sort_key(part)))
