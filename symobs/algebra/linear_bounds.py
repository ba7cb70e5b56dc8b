"""The bounds that relations put on symbols, and on linear forms in them."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import sympy as sp

Ends = tuple[sp.Expr, sp.Expr]
UNBOUNDED: Ends = (-sp.oo, sp.oo)


def normalised(form: sp.Expr) -> tuple[sp.Rational, sp.Expr]:
    """A linear form as a number times a form whose first symbol, by name, has the coefficient 1."""
    factor = form.coeff(min(form.free_symbols, key=sp.default_sort_key))
    return factor, form / factor


def linear_bounds(relations: Iterable[sp.Rel]) -> dict[sp.Expr, Ends]:
    """The closed interval of each normalised form that the relations bound, as in x > 0 or abs(x − z) < 1."""
    found: dict[sp.Expr, Ends] = {}
    for gap in (gap for item in relations if item.rel_op not in ("!=", "==") for gap in gaps_of(item.gts - item.lts)):
        offset, rest = gap.as_independent(*gap.free_symbols, as_Add=True)
        if rest != 0 and all(c.is_Rational and term.is_Symbol for term, c in rest.as_coefficients_dict().items()):
            factor, form = normalised(rest)
            (low, high), edge = found.get(form, UNBOUNDED), -offset / factor
            found[form] = (max(low, edge), high) if factor > 0 else (low, min(high, edge))
    return found


def gaps_of(gap: sp.Expr, variables: Iterable[sp.Symbol] = ()) -> Iterator[sp.Expr]:
    """Expressions that are not negative where this one is not: both a − x and a + x for a − abs(x)."""
    offset, rest = gap.as_independent(*(variables or gap.free_symbols), as_Add=True)
    weight, size = rest.as_coeff_Mul()
    if isinstance(size, sp.Abs) and weight < 0:
        yield from (offset + side * weight * size.args[0] for side in (1, -1))
    else:
        yield gap


def range_of(form: sp.Expr, bounds: dict[sp.Expr, Ends]) -> Ends:
    """The interval of a linear form, from the bounds on its symbols and those on the form itself."""

    def scaled(factor: sp.Rational, ends: Ends) -> Ends:
        return (factor * ends[0], factor * ends[1]) if factor > 0 else (factor * ends[1], factor * ends[0])

    parts = [scaled(c, bounds.get(symbol, UNBOUNDED)) for symbol, c in form.as_coefficients_dict().items()]
    factor, whole = normalised(form)
    low, high = scaled(factor, bounds.get(whole, UNBOUNDED))
    return max(low, sp.Add(*(part[0] for part in parts))), min(high, sp.Add(*(part[1] for part in parts)))
