"""Observers that differ only in their numbers, as those for other poles do, as one observer with parameters."""

from __future__ import annotations

import collections
import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import sympy as sp

from symobs.core.observer import Observer
from symobs.model.names import Names
from symobs.model.system import System, all_symbols

Item = TypeVar("Item")
# It says whether an expression has the shape, and writes its numbers into their places.
Matcher = Callable[[sp.Expr, list[Any]], bool]

# A larger observer's run takes longer than its preparation.
_MOST_TERMS = 400
_ONE, _MINUS_ONE, _GAIN = sp.S.One, sp.S.NegativeOne, sp.Symbol("gain")
_PLANT_FIELDS = [field.name for field in dataclasses.fields(System) if field.name != "poles"]


def with_fields(item: Item, **fields: Any) -> Item:
    """A copy of a system, an observer or the like with these fields, unchecked."""
    copy = object.__new__(type(item))
    own = copy.__dict__
    own.update(item.__dict__, **fields)
    own.pop("_identity", None)
    return copy


def has_plain_gains(observer: Observer) -> bool:
    """Whether a simulation knows its gain through its equations and its start alone."""
    return not (
        observer.recursion
        or observer.plant.angles
        or observer.steady_prior is not None
        or observer.steady_covariance is not None
        or observer._frames()
        or observer._learned()
    )


class Template:
    """The shape of an observer. The coefficients of its sums, outside any power or function, are the `gains`.

    A coefficient of ±1 belongs to the shape. So do those of a sum that occurs twice, which must stay one sum.
    """

    def __init__(self, observer: Observer) -> None:
        self.observer, self.gains, self._names = observer, list[sp.Symbol](), Names(all_symbols(observer.plant))
        self._context, formulas = _context(observer), _formulas(observer)
        self._uses = collections.Counter[sp.Expr]()
        is_small = all(self._counted(formula) for formula in formulas)
        pairs = [self._sum(formula) if is_small else _literal(formula) for formula in formulas]
        self._generic, self._matchers = [formula for formula, _ in pairs], [matcher for _, matcher in pairs]

    def gains_of(self, observer: Observer) -> list[sp.Rational] | None:
        """The values of the gains, or None if this observer has another shape or another plant."""
        if _context(observer) != self._context:
            return None
        found: list[Any] = [None] * len(self.gains)
        for matches, formula in zip(self._matchers, _formulas(observer), strict=True):
            if not matches(formula, found):
                return None
        return found

    def with_parameters(self, observer: Observer, gains: Sequence[sp.Rational]) -> Observer:
        """An observer of this shape, with the gains as parameters of its plant."""
        if not gains:
            return observer
        own, plant, (f, h) = observer.dynamics, observer.plant, (len(observer.dynamics.f), len(observer.dynamics.h))
        values = plant.values.updated(dict(zip(self.gains, gains, strict=True)))  # type: ignore[attr-defined]
        return with_fields(
            observer,
            plant=with_fields(plant, parameters=(*plant.parameters, *self.gains), values=values),
            dynamics=with_fields(own, f=tuple(self._generic[:f]), h=tuple(self._generic[f : f + h])),
            start=tuple(self._generic[f + h :]),
        )

    def _counted(self, total: sp.Expr) -> bool:
        """Counts the sums within this one, as long as they are few."""
        for term in sp.Add.make_args(total):
            self._uses[_ONE] += 1
            inner = [factor for factor in sp.Mul.make_args(term) if factor.is_Add]
            self._uses.update(inner)
            if self._uses[_ONE] > _MOST_TERMS or not all(map(self._counted, inner)):
                return False
        return True

    def _sum(self, total: sp.Expr) -> tuple[sp.Expr, Matcher]:
        """The gains are named in an order that does not depend on their values, and so the code does not either."""
        terms = sorted(sp.Add.make_args(total), key=lambda term: sp.default_sort_key(_outline(term)))
        if len({_outline(term) for term in terms}) < len(terms) or total == 0:
            return _literal(total)
        generic, expected = [], {}
        for term in terms:
            number, others, sums = _parts(term)
            place = None if number is _ONE or number is _MINUS_ONE else len(self.gains)
            self.gains += [] if place is None else [self._names.one(f"gain_{place:04}_")]
            coefficient = number if place is None else self.gains[place]
            inner = [self._sum(item) if self._uses[item] == 1 else _literal(item) for item in sums]
            generic.append(sp.Mul(coefficient, *others, *(formula for formula, _ in inner)))
            expected[others, len(sums)] = place, number, [matcher for _, matcher in inner]

        def matches(other: sp.Expr, found: list[Any]) -> bool:
            terms = other._args if other.is_Add else (other,)
            if len(terms) != len(expected):
                return False
            for term in terms:
                number, others, sums = _parts(term)
                place, own, matchers = expected.get((others, len(sums)), _UNKNOWN)
                if place is None or number is _ONE or number is _MINUS_ONE or number.p == 0:
                    if number is not own:
                        return False
                else:
                    found[place] = number
                if sums and not _match_each(matchers, sums, found):
                    return False
            return True

        return sp.Add(*generic), matches


_UNKNOWN: tuple[None, None, list[Matcher]] = None, None, []


def _match_each(matchers: Sequence[Matcher], sums: Sequence[sp.Expr], found: list[Any]) -> bool:
    """sympy orders a product's sums by their numbers too, so they may come in any order."""
    waiting = list(sums)
    for matches in matchers:
        for total in waiting:
            if matches(total, found):
                waiting.remove(total)
                break
        else:
            return False
    return True


def _parts(term: sp.Expr) -> tuple[sp.Rational, tuple[sp.Expr, ...], tuple[sp.Expr, ...]]:
    """Its number, its other factors that are no sums, and its sums."""
    factors = term._args if term.is_Mul else (term,)
    number, factors = (factors[0], factors[1:]) if factors[0].is_Rational else (_ONE, factors)
    for factor in factors:
        if factor.is_Add:
            return number, tuple([f for f in factors if not f.is_Add]), tuple([f for f in factors if f.is_Add])
    return number, factors, ()


def _outline(term: sp.Expr) -> sp.Expr:
    _, others, sums = _parts(term)
    return sp.Tuple(len(sums), *others)


def _literal(expression: sp.Expr) -> tuple[sp.Expr, Matcher]:
    return expression, lambda other, _: bool(other == expression)


def _formulas(observer: Observer) -> tuple[sp.Expr, ...]:
    return (*observer.dynamics.f, *observer.dynamics.h, *observer.start)


def _context(observer: Observer) -> tuple[object, ...]:
    """All else that a simulation reads."""
    plant, own = vars(observer.plant), observer.dynamics
    fields = [getattr(item := plant.get(name), "_items", item) for name in _PLANT_FIELDS]
    return type(observer), observer.method, own.states, own.inputs, observer.region, dict(observer.fixed_values), fields
