"""The zero test for polynomials in generators that may have hidden ties. It can answer "don't know"."""

from __future__ import annotations

import itertools
from collections.abc import Callable

import flint
import sympy as sp

from symobs.algebra.balls import Enclosure, whole_power
from symobs.algebra.domain import Domain, Point, restrictions
from symobs.algebra.generators import Generators
from symobs.algebra.replay import Replay
from symobs.algebra.ring import Polynomial
from symobs.errors import UndecidedError
from symobs.limits import attempt
from symobs.model.writer import text

_PRECISION_BITS = 400
_MOST_SIGNS = 6
_REWRITING_SECONDS = 3.0
# Functions that are analytic on one connected set, up to poles: nonzero somewhere is nonzero generically.
_ONE_PIECE = (sp.sin, sp.cos, sp.tan, sp.sinh, sp.cosh, sp.tanh, sp.exp, sp.erf)
_POINTS_FOR_PIECES = 8

_REWRITINGS: tuple[Callable[[sp.Expr], sp.Expr], ...] = (
    lambda e: e,
    lambda e: e.replace(sp.tan, lambda a: sp.sin(a) / sp.cos(a)).rewrite([sp.sinh, sp.cosh, sp.tanh], sp.exp),
    lambda e: sp.expand_log(sp.expand_power_base(sp.factor(e, deep=True)), factor=True),
    lambda e: sp.expand(e.rewrite(sp.log).rewrite(sp.exp)),
    sp.simplify,
)


class ZeroTest:
    """Nonzero is proved by an enclosure that excludes zero, and zero by rewriting it to 0."""

    def __init__(self, generators: Generators) -> None:
        self._generators = generators
        self._points: dict[tuple[sp.Symbol, ...], Replay[Point]] = {}

    def is_zero(self, polynomial: Polynomial) -> bool:
        """Raises UndecidedError when it can be neither proved nor refuted, or differs between regions."""
        ring, generators = self._generators.ring, self._generators.generators
        parts = {index: generators[index].expression for index in ring.degrees(polynomial)}
        if polynomial.is_zero() or all(part.is_Symbol for part in parts.values()):
            return polynomial.is_zero()
        signs = [part for part in parts.values() if isinstance(part, sp.sign)]
        if len(signs) > _MOST_SIGNS:
            raise UndecidedError(f"An expression holds more than {_MOST_SIGNS} of abs, sign, min and max.")
        outcomes: set[bool] = set()
        for pattern in itertools.product((sp.S.One, sp.S.NegativeOne), repeat=len(signs)):
            outcomes |= self._nonzero_at_points(polynomial, parts, dict(zip(signs, pattern, strict=True)))
        if outcomes == {True}:
            return False
        expression = self._generators.expression(ring.polynomial(polynomial))
        shown = text(expression) if len(polynomial) < 12 else f"an expression of {len(polynomial)} terms"
        if True in outcomes:
            cause = "abs, sign, min or max switches" if signs else "a root or an inverse function changes branch"
            raise UndecidedError(
                f"The answer differs between regions: {shown} vanishes on one side of where {cause}, "
                "and not on the other. Choose a region with 'assume'."
            )
        if attempt(_REWRITING_SECONDS, lambda: self._rewrites_to_zero(expression)):
            return True
        if not outcomes:
            raise UndecidedError(f"No real point was found at which {shown} is defined and the assumptions hold.")
        raise UndecidedError(f"It could not be proved whether {shown} is zero. It is zero at the points tried.")

    def _nonzero_at_points(self, polynomial: Polynomial, parts: dict[int, sp.Expr], forced: Point) -> set[bool]:
        calls = {call for part in parts.values() for call in part.atoms(sp.Function, sp.Pow, sp.Min, sp.Max)}
        one_piece = all(
            isinstance(call, _ONE_PIECE) or call in forced or call.is_number or (call.is_Pow and call.exp.is_Integer)
            for call in calls
        )
        symbols = tuple(sorted({symbol for part in parts.values() for symbol in part.free_symbols}, key=str))
        terms, outcomes = self._generators.ring.terms(polynomial), []
        with flint.ctx.workprec(_PRECISION_BITS):
            for point in self._sample(symbols):
                enclosure = Enclosure(point | forced)
                values = {index: enclosure.value(part) for index, part in parts.items()}
                if not all(value.is_finite() for value in values.values()):
                    continue
                total = flint.arb(0)
                for powers, coefficient in terms:
                    term = flint.arb(coefficient)
                    for index, exponent in powers.items():
                        term *= whole_power(values[index], exponent)
                    total += term
                outcomes.append(0 not in total)
                if one_piece and outcomes[-1]:
                    return {True}
                if len(outcomes) == _POINTS_FOR_PIECES:
                    break
        return set(outcomes)

    def _sample(self, symbols: tuple[sp.Symbol, ...]) -> Replay[Point]:
        return self._points.setdefault(symbols, Replay(self._generators.domain.points(symbols)))

    def _rewrites_to_zero(self, expression: sp.Expr) -> bool:
        domain = Domain((*self._generators.domain.assumptions, *restrictions([expression])))
        for rewrite in _REWRITINGS:
            candidate = domain.from_sympy(rewrite(domain.for_sympy(expression)))
            try:
                # A fresh set of generators sees all arguments at once, and so finds more ties.
                if not Generators([candidate], domain).convert(candidate):
                    return True
            except (ZeroDivisionError, UndecidedError):  # the rewriting left the real functions
                continue
        return False
