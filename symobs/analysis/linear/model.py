"""A system that is linear in its state, as matrices; and a nonlinear one linearised at its point."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import sympy as sp

from symobs.algebra.domain import Domain, Point, matrix_at, restrictions
from symobs.algebra.field import Field
from symobs.algebra.jacobian import is_sum_of_squares, jacobian
from symobs.algebra.removable import limit_at
from symobs.analysis.derivation import Item, Notation, Step, Text, at_values, named, say
from symobs.errors import InputError
from symobs.limits import DEFAULT_TIME_LIMIT, Deadline, TimeLimit
from symobs.model.functions import is_undefined, substitute
from symobs.model.names import listed
from symobs.model.system import System, require_system
from symobs.model.validation import is_false, resolved_values, symbols_in
from symobs.model.writer import bindings_text, text

Matrix: TypeAlias = sp.ImmutableMatrix


@dataclass(frozen=True)
class LinearModel:
    """A linear `system` as f = `A` x + `drive` and h = `C` x + `offset`.

    The drive and the offset are known: they hold inputs and time alone.
    """

    system: System
    A: Matrix
    C: Matrix
    drive: Matrix
    offset: Matrix

    @property
    def signals(self) -> set[sp.Symbol]:
        return {*self.system.inputs, self.system.time}

    @property
    def is_constant(self) -> bool:
        return self.signals.isdisjoint(symbols_in([self.A, self.C]))

    def input_matrices(self) -> tuple[Matrix, Matrix] | None:
        """B and D, if the drive is B u and the offset D u."""
        split = linear_parts([*self.drive, *self.offset], self.system.inputs, self.system)
        if split is None or any(split[1]):
            return None
        return split[0][: self.A.rows, :], split[0][self.A.rows :, :]

    def known_terms(self) -> tuple[str, str]:
        """The drive and the offset in the derivation's notation. Each is empty, or starts with a plus sign."""
        is_linear = self.input_matrices() is not None
        drive, offset = (" + B u", " + D u") if is_linear else (" + b", " + d")
        return drive * any(self.drive), offset * any(self.offset)


def linear_model(system: System) -> LinearModel | None:
    split = linear_parts([*system.f, *system.h], system.states, system)
    if split is None:
        return None
    (slopes, rest), size = split, len(system.states)
    return LinearModel(system, slopes[:size, :], slopes[size:, :], rest[:size, :], rest[size:, :])


def nonlinear_equation(system: System) -> Text:
    """Names one, for a system that has no linear model."""
    equations = zip((*system.states, *system.outputs), (*system.f, *system.h), strict=True)
    name = next(name for name, formula in equations if linear_parts([formula], system.states, system) is None)
    return say("The equation of ", name, " is not linear in the states.")


def linear_parts(
    expressions: Sequence[sp.Expr], variables: Sequence[sp.Symbol], system: System
) -> tuple[Matrix, Matrix] | None:
    """The coefficients of the variables and what is left, where neither holds a variable."""
    places, rows, rests = {variable: place for place, variable in enumerate(variables)}, [], []
    for expression in expressions:
        row, rest, tangled = [sp.S.Zero] * len(places), list[sp.Expr](), list[sp.Expr]()
        for term in sp.Add.make_args(expression):
            factors = sp.Mul.make_args(term)
            varying = [f for f in factors if not f.is_Rational and not f.free_symbols.isdisjoint(places)]
            if len(varying) == 1 and varying[0] in places:
                place, others = places[varying[0]], [factor for factor in factors if factor is not varying[0]]
                coefficient = others[0] if len(others) == 1 else sp.Mul(*others)
                row[place] = coefficient if row[place] is sp.S.Zero else row[place] + coefficient
            else:
                (tangled if varying else rest).append(term)
        if tangled:
            field = Field([*tangled, *variables], Domain.of(system))
            (whole,) = field.vector([sp.Add(*tangled)])
            gradient = field.gradient(whole, variables)
            parts = [*gradient, whole - field.ring.dot(gradient, field.vector(variables))]
            if any(not field.symbols(part).isdisjoint(places) for part in parts):
                return None
            row = [known + field.expression(part) for known, part in zip(row, gradient, strict=True)]
            rest.append(field.expression(parts[-1]))
        rows += row
        rests.append(sp.Add(*rest))
    return Matrix(len(rests), len(places), rows), Matrix(len(rests), 1, rests)


def affine(matrix: sp.MatrixBase, variables: Sequence[sp.Expr], rest: Sequence[sp.Expr] | None = None) -> list[sp.Expr]:
    """matrix · variables + rest, entry by entry."""
    rows = zip(matrix.tolist(), [sp.S.Zero] * matrix.rows if rest is None else rest, strict=True)
    is_plain = len(set(variables)) == len(variables) and all(variable.is_Symbol for variable in variables)
    return [_combination([*zip(row, variables, strict=True)], extra, is_plain) for row, extra in rows]


def _combination(pairs: Sequence[tuple[sp.Expr, sp.Expr]], extra: sp.Expr, has_distinct_symbols: bool) -> sp.Expr:
    """Numbers times distinct symbols need only be sorted. sympy would spend ten times as long to find that out."""
    pairs = [(coefficient, variable) for coefficient, variable in pairs if coefficient is not sp.S.Zero]
    is_plain = has_distinct_symbols and all(c.is_Rational for c, _ in pairs) and not extra.has(*(v for _, v in pairs))
    if not is_plain or len(pairs) < 2:
        return sp.Add(*(coefficient * variable for coefficient, variable in pairs), extra)
    number, others = extra.as_coeff_add()
    terms = [v if c is sp.S.One else sp.Mul(c, v, evaluate=False) for c, v in pairs] + list(others)
    return sp.Add(*[number] * bool(number), *sorted(terms, key=functools.cmp_to_key(sp.Basic.compare)), evaluate=False)


def matrices_step(model: LinearModel) -> Step:
    drive, offset = model.known_terms()
    left = "x[k+1]" if model.system.is_discrete else r"\dot x"
    items: list[Item] = [named(left, Notation(f"A x{drive}")), named("y", Notation(f"C x{offset}")), say("with")]
    inputs = model.input_matrices()
    known = dict(zip("bd" if inputs is None else "BD", inputs or (model.drive, model.offset), strict=True))
    items += [named("A", model.A), named("C", model.C), *(named(name, m) for name, m in known.items() if any(m))]
    return Step("Its matrices", (say("The system is linear in its state:"), *items))


def linearise(system: System, *, time_limit: TimeLimit = DEFAULT_TIME_LIMIT) -> System:
    """The system with f and h replaced by their tangents at its `at` point, in the same coordinates.

    The point must name each state and input on which the Jacobians depend. The noise matrices are taken there too.
    """
    system = require_system(system)
    return Deadline.of(time_limit).run("linearising the system", lambda: linearised(system)[0])


def linearised(system: System) -> tuple[System, Text]:
    """The tangent system, and a statement of what was done."""
    variables = [*system.states, *system.inputs]
    formulas = [_without_tips(system, formula) for formula in (*system.f, *system.h)]
    field = Field([*formulas, *variables], Domain.of(system))
    slopes = [field.expressions(field.gradient(item, variables)) for item in field.vector(formulas)]
    needed = symbols_in([slopes, system.noise])
    if missing := [variable for variable in variables if variable in needed and variable not in system.at]:
        example = bindings_text(dict.fromkeys(missing, sp.S.Zero))
        raise InputError(f"Linearising needs a value for {listed(missing)}. Add the point, as in 'at {example}'.")
    point = dict.fromkeys(variables, sp.S.Zero) | dict(system.at)
    levels, shifts = [_value_at(system, item, point) for item in formulas], [name - point[name] for name in variables]
    rows = [
        [_value_at(system, slope, point, typed) for slope, typed in zip(row, as_typed, strict=True)]
        for row, as_typed in zip(slopes, jacobian(formulas, variables, with_jumps=True).tolist(), strict=True)
    ]
    tangents = affine(sp.Matrix(rows), shifts, levels)
    size = len(system.states)
    noise = {key: matrix.applyfunc(lambda entry: substitute(entry, point)) for key, matrix in system.noise.items()}
    tangent = dataclasses.replace(system, f=tangents[:size], h=tangents[size:], noise=noise)
    statement = say("The model was linearised at ", at_values(point.items()), ", so what follows holds near it alone.")
    drift = [level - point[x] if system.is_discrete else level for x, level in zip(system.states, levels, strict=False)]
    if not field.all_zero(field.vector(substitute(item, resolved_values(system)) for item in drift)):
        statement = say(statement, " That point is no equilibrium, so the plant will leave it.")
    return tangent, statement


def _without_tips(system: System, formula: sp.Expr) -> sp.Expr:
    """The formula with 0 for each length that vanishes at the point, if that leaves its tangent as it is.

    A length has bounded slopes. So it drops out wherever the formula's slope by it is zero, as in p sqrt(p² + q²).
    """
    point = resolved_values(system) | {
        name: substitute(value, resolved_values(system)) for name, value in system.at.items()
    }
    roots = (part for part in formula.atoms(sp.Pow) if part.exp.is_Rational and part.exp.q == 2 and part.exp > 0)
    tips = [part for part in roots if is_sum_of_squares(part.base) and substitute(part.base, point) == 0]
    lengths = {part.base: sp.Dummy() for part in tips}
    named = formula.xreplace({part: lengths[part.base] ** part.exp.p for part in tips})
    zeros = dict.fromkeys(lengths.values(), sp.S.Zero)
    is_flat = all(substitute(slope, point | zeros) == 0 for slope in jacobian([named], list(zeros)))
    return substitute(named, zeros) if tips and is_flat else formula


def _value_at(system: System, formula: sp.Expr, point: Point, as_typed: sp.Expr | None = None) -> sp.Expr:
    """Its value, or its limit at a 0/0. That is sought in the formula `as_typed`, which is not multiplied out."""
    values = resolved_values(system)
    place = values | {symbol: substitute(value, values) for symbol, value in point.items()}
    # A switch at the point does no harm where its side makes no difference, as in x |x|.
    sides = {s: sp.Dummy() for s in formula.atoms(sp.sign) if substitute(s.args[0], place) == 0}
    level = substitute(formula.xreplace(sides), place)
    breaks = any(relation.rel_op == "!=" and is_false(relation, place) for relation in restrictions([formula]))
    if not (breaks or is_undefined(level) or level.has(*sides.values())):
        return substitute(formula, point)
    if sides or (limit := limit_at(formula if as_typed is None else as_typed, point)) is None:
        message = f"The model has no derivative at its point, where {text(formula)} has no single finite value."
        raise InputError(f"{message} Choose another point with 'at'.")
    if is_undefined(substitute(limit, values)):
        return _value_at(system, limit, point)
    return limit


def values_of(matrix: sp.MatrixBase, system: System) -> Any:
    """The matrix in floats for the system's values, or None where a parameter has none."""
    values = resolved_values(system)
    numbers = matrix_at(matrix, values)
    return numbers if np.isfinite(numbers).all() else None
