"""The zero test for polynomials in generators that may have hidden ties. It can answer "don't know"."""

from __future__ import annotations

from collections.abc import Callable

import flint
import sympy as sp

from symobs.algebra.balls import Enclosure, whole_power
from symobs.algebra.domain import Domain, Point, restrictions
from symobs.algebra.generators import Generators
from symobs.algebra.precision import working_precision
from symobs.algebra.replay import Replay
from symobs.algebra.ring import Polynomial
from symobs.errors import UndecidedError
from symobs.model.writer import text
from symobs.work import within_calls

_PRECISION_BITS = 400
_REWRITING_SECONDS = 3.0
# Functions that are analytic on one connected set, up to poles: nonzero somewhere is nonzero generically.
_ONE_PIECE = (sp.sin, sp.cos, sp.tan, sp.sinh, sp.cosh, sp.tanh, sp.exp, sp.erf)
_POINTS_FOR_PIECES = 32
_LARGEST_EXPONENT = 30

_REWRITINGS: tuple[Callable[[sp.Expr], sp.Expr], ...] = (
    lambda e: e,
    lambda e: e.replace(sp.tan, lambda a: sp.sin(a) / sp.cos(a)).rewrite([sp.sinh, sp.cosh, sp.tanh], sp.exp),
    lambda e: sp.expand_log(sp.expand_power_base(sp.factor(e, deep=True)), factor=True),
    lambda e: sp.expand(e.rewrite(sp.log).rewrite(sp.exp)),
    sp.simplify,
)


class RegionsDiffer(UndecidedError):
    """An expression is zero on one open set, and not on another."""


def is_one_piece(expression: sp.Expr) -> bool:
    calls = expression.atoms(sp.Function, sp.Pow, sp.Min, sp.Max)
    return all(isinstance(c, _ONE_PIECE) or c.is_number or (c.is_Pow and c.exp.is_Integer) for c in calls)


class ZeroTest:
    """Nonzero is proved by an enclosure that excludes zero, and zero by rewriting it to 0."""

    def __init__(self, generators: Generators) -> None:
        self._generators = generators
        self._points: dict[object, Replay[Point]] = {}

    def is_zero(self, polynomial: Polynomial) -> bool:
        """Raises UndecidedError when it can be neither proved nor refuted, or differs between regions."""
        if polynomial.is_zero():
            return True
        outcomes = self._outcomes(polynomial)
        if outcomes == {True}:
            return False
        expression = self._generators.expression(self._generators.ring.polynomial(polynomial))
        shown = text(expression) if len(polynomial) < 12 else f"an expression of {len(polynomial)} terms"
        if True in outcomes:
            cause = (
                "abs, sign, min, max, piecewise or interp1 switches"
                if expression.has(sp.sign)
                else "a function changes branch"
            )
            raise RegionsDiffer(
                f"The answer differs between regions: {shown} vanishes on one side of where {cause}, "
                "and not on the other. Choose a region with 'assume'."
            )
        if within_calls(_REWRITING_SECONDS, lambda: self._rewrites_to_zero(expression)):
            return True
        if not outcomes:
            raise UndecidedError(f"No real point was found at which {shown} can be evaluated under the assumptions.")
        raise UndecidedError(f"It could not be proved whether {shown} is zero. It is zero at the points tried.")

    def is_proved_nonzero(self, polynomial: Polynomial) -> bool:
        try:
            return self._outcomes(polynomial) == {True}
        except UndecidedError:
            return False

    def _outcomes(self, polynomial: Polynomial) -> set[bool]:
        """Whether it is nonzero, on each side of each switch and at each point tried."""
        ring, generators = self._generators.ring, self._generators.generators
        parts = {index: generators[index].expression for index in ring.degrees(polynomial)}
        if all(part.is_Symbol for part in parts.values()):
            return {True}
        signs = [part for part in parts.values() if isinstance(part, sp.sign)]
        outcomes: set[bool] = set()
        domain = self._generators.domain
        for region in domain.regions(signs):
            found = self._nonzero_at_points(polynomial, parts, region, domain)
            outcomes |= found or self._nonzero_at_points(polynomial, parts, region, domain.within(parts.values()))
        return outcomes

    def _nonzero_at_points(
        self, polynomial: Polynomial, parts: dict[int, sp.Expr], forced: Point, domain: Domain
    ) -> set[bool]:
        one_piece = all(part in forced or is_one_piece(part) for part in parts.values())
        symbols = tuple(sorted({symbol for part in parts.values() for symbol in part.free_symbols}, key=str))
        exponents = {
            c.args[0] for part in parts.values() for c in part.atoms(sp.exp, sp.tanh, sp.erf, sp.sinh, sp.cosh)
        }
        terms, outcomes = self._generators.ring.terms(polynomial), []
        with working_precision(_PRECISION_BITS):
            for point in self._points.setdefault((symbols, domain.assumptions), Replay(domain.points(symbols))):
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
                if 0 not in total and one_piece:
                    return {True}
                # Where an exponential saturates, a ball around zero shows only that the precision ran out.
                if 0 not in total or all(abs(enclosure.value(item)) < _LARGEST_EXPONENT for item in exponents):
                    outcomes.append(0 not in total)
                if len(outcomes) == _POINTS_FOR_PIECES:
                    break
        return set(outcomes)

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
