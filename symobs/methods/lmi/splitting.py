"""Splitting a model into a linear part and nonlinear terms, and the Jacobian of those into as few slopes as may be."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterator, Sequence

import sympy as sp
from sympy.polys.matrices import DomainMatrix

from symobs.algebra.jacobian import jacobian
from symobs.algebra.linear_bounds import normalised
from symobs.algebra.terms import terms_of
from symobs.analysis.measured import Replacement, replacements
from symobs.analysis.output_transformation.sensors import Bare
from symobs.methods.lmi.certificate import Argument, Slope, Splitting
from symobs.model.functions import real_power
from symobs.model.names import Names
from symobs.model.system import all_symbols

# A row and a column of the Jacobian.
Entry = tuple[int, int]


def splittings(sensed: Bare) -> Iterator[Splitting]:
    """One for each way to put readings into the nonlinear terms. They have no slopes yet.

    In sin(x1 − x2) with x1 measured, both sin(y − x̂2) and sin(x̂1 − x̂2) are tried: the second keeps the structure
    of a spring.
    """
    first, *others = replacements(sensed.system)
    seen = []
    for replacement, keeps_forms in ((first, False), (first, True), *((other, False) for other in others)):
        if (found := _split(sensed, replacement, keeps_forms)) not in seen:
            seen.append(found)
            yield found


def _split(sensed: Bare, replacement: Replacement, keeps_forms: bool) -> Splitting:
    system, symbols = sensed.system, dict[sp.Expr, sp.Symbol]()
    states = set(system.states)

    def argument(form: sp.Expr) -> sp.Expr:
        if keeps_forms and form.free_symbols <= replacement.states.keys():
            return replacement.applied(form)
        factor, form = normalised(form)
        return factor * symbols.setdefault(form, sp.Dummy())

    linear, rest = sp.zeros(len(system.f) + len(system.h), len(states)), []
    for row, formula in enumerate((*system.f, *system.h)):
        plain, terms = _linear_part(formula, states)
        if not keeps_forms:
            replaced = (replacement if row < len(states) else replacement.of_known_states()).applied(terms)
            more, terms = _linear_part(replaced, states)
            plain += more
        linear[row, :] = [[plain.coeff(x) for x in system.states]]
        rest.append(_with_arguments(terms, states, argument))
    forms = sorted(symbols, key=lambda form: [-abs(form.coeff(x)) for x in system.states])
    forms = [form for form in forms if any(term.has(symbols[form]) for term in rest)]
    names = Names(all_symbols(system)).numbered(len(forms), "w", "s", "a")
    named = {symbols[form]: name for form, name in zip(forms, names, strict=True)}
    return Splitting(
        sp.ImmutableMatrix(linear),
        tuple(term.xreplace(named) for term in rest),
        tuple(map(Argument, names, forms)),
        tuple(system.h),
        tuple(sensed.readings[y] for y in system.outputs),
    )


def _linear_part(formula: sp.Expr, states: set[sp.Symbol]) -> tuple[sp.Expr, sp.Expr]:
    """The terms that are a rational times a state, and the others."""
    linear, others = sp.sift(sp.Add.make_args(formula), lambda term: _is_linear(term, states), binary=True)
    return sp.Add(*linear), sp.Add(*others)


def _is_linear(term: sp.Expr, states: set[sp.Symbol]) -> bool:
    return term.as_coeff_Mul(rational=True)[1] in states


def _with_arguments(part: sp.Expr, states: set[sp.Symbol], argument: Callable[[sp.Expr], sp.Expr]) -> sp.Expr:
    """The part with a symbol for each linear form of the states in it."""
    if states.isdisjoint(part.free_symbols):
        return part
    if part in states:
        return argument(part)
    if part.is_Add:
        linear, others = _linear_part(part, states)
        terms = (_with_arguments(term, states, argument) for term in sp.Add.make_args(others))
        return sp.Add(argument(linear) if linear != 0 else 0, *terms)
    inner = [_with_arguments(item, states, argument) for item in part.args]
    return real_power(*inner) if part.is_Pow else part.func(*inner)


def with_slopes(splitting: Splitting) -> Splitting:
    """The splitting with the functions that its Jacobian is made of. They have no bounds yet.

    Entries that are affine in one another share a function, except across the column of a clipped argument.
    """
    arguments, shape = splitting.arguments, (len(splitting.rest), len(splitting.arguments))
    columns: dict[tuple[sp.Expr, int], dict[Entry, sp.Rational]] = {}
    for (i, j), entry in jacobian(splitting.rest, [w.symbol for w in arguments], with_jumps=True).todok().items():
        for term, weight in terms_of(entry).items():
            key = _without_signs(term), j if arguments[j].is_clipped and term != 1 else -1
            column = columns.setdefault(key, {})
            column[i, j] = column.get((i, j), 0) + weight
    constant = columns.pop((sp.S.One, -1), {})
    slopes = [
        Slope(function, sp.ImmutableMatrix(sp.SparseMatrix(*shape, direction)))
        for group in _groups(_merged(columns))
        for function, direction in _basis(group)
    ]
    slopes, constant = _with_constants(slopes, sp.ImmutableMatrix(sp.SparseMatrix(*shape, constant)))
    fixed = [Slope(sp.S.One, constant, sp.S.One, sp.S.One)] if any(constant) else []
    return dataclasses.replace(splitting, slopes=(*slopes, *fixed))


def _without_signs(term: sp.Expr) -> sp.Expr:
    """g sign(g) as abs(g), whose interval does not reach below zero."""
    powers = term.as_powers_dict()
    for side in [factor for factor in powers if isinstance(factor, sp.sign) and powers[factor] == 1]:
        inner = side.args[0]
        if (power := sp.S(powers.get(inner, 0))).is_Integer and power > 0:
            term = term / side / inner * sp.Abs(inner, evaluate=False)
    return term


Column = tuple[sp.Expr, dict[Entry, sp.Rational]]


def _merged(columns: dict[tuple[sp.Expr, int], dict[Entry, sp.Rational]]) -> list[Column]:
    """Terms that always occur in one proportion make one function."""
    functions: dict[tuple[tuple[Entry, sp.Rational], ...], list[sp.Expr]] = {}
    for (term, _), weights in sorted(columns.items(), key=lambda item: sp.default_sort_key(item[0][0])):
        if used := sorted((entry, weight) for entry, weight in weights.items() if weight):
            first = used[0][1]
            functions.setdefault(tuple((entry, weight / first) for entry, weight in used), []).append(first * term)
    return [(sp.Add(*terms), dict(pattern)) for pattern, terms in sorted(functions.items())]


def _groups(columns: Sequence[Column]) -> list[list[Column]]:
    """The functions that meet in an entry, directly or through others."""
    groups: list[list[Column]] = []
    for column in columns:
        met, apart = sp.sift(groups, lambda g, c=column: any(c[1].keys() & other[1] for other in g), binary=True)
        groups = [*apart, [*(member for group in met for member in group), column]]
    return groups


def _basis(group: Sequence[Column]) -> Iterator[Column]:
    """The group's functions if their directions are independent, and else as many of the entries as its rank."""
    entries = sorted({entry for _, direction in group for entry in direction})
    table = sp.Matrix([[direction.get(entry, 0) for entry in entries] for _, direction in group])
    reduced, pivots = DomainMatrix.from_Matrix(table).to_field().rref()
    if len(pivots) < len(group):
        functions, rows = sp.Matrix([[function for function, _ in group]]) * table, reduced.to_Matrix()
        group = [(functions[pivot], dict(zip(entries, rows[i, :], strict=True))) for i, pivot in enumerate(pivots)]
    for function, direction in group:
        # A single term sheds its coefficient, so that cos(w) has the bounds −1 and 1.
        factor, function = function.as_coeff_Mul(rational=True)
        yield function, {entry: factor * weight for entry, weight in direction.items() if weight}


def _with_constants(slopes: Sequence[Slope], constant: sp.ImmutableMatrix) -> tuple[list[Slope], sp.ImmutableMatrix]:
    """A constant part that lies along a slope's direction joins its function, as in 1 − tanh²."""
    found = []
    for slope in slopes:
        weights = slope.direction.todok()
        shares = {constant[entry] / weight for entry, weight in weights.items()}
        share = shares.pop() if len(shares) == 1 else sp.S.Zero
        side = -1 if share < 0 else 1
        found.append(Slope(side * (slope.function + share), side * slope.direction))
        constant -= share * slope.direction
    return found, constant
