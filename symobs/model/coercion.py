"""From what a caller passes to the exact, immutable form that a System holds."""

from __future__ import annotations

import cmath
import contextlib
import functools
import numbers
from collections.abc import Iterable, Mapping, Sequence
from decimal import Decimal
from typing import TYPE_CHECKING, Any

import sympy as sp

from symobs.errors import ModelError
from symobs.model.cases import Case, Side, Table, piecewise
from symobs.model.functions import KEPT, complex_parts, from_parts, is_undefined, with_kept_functions
from symobs.model.names import NAME, Names, listed, suggestion
from symobs.model.validation import symbols_in

if TYPE_CHECKING:
    from symobs.model.system import System

_SIGNS = {"positive": sp.Gt, "negative": sp.Lt, "nonnegative": sp.Ge, "nonpositive": sp.Le, "nonzero": sp.Ne}


def exact(value: Any, role: str, complex_allowed: bool = False) -> sp.Expr:
    """A number or an expression as exact sympy, using only what the model language can write."""
    if isinstance(value, float | complex) and cmath.isfinite(value) and (complex_allowed or not value.imag):
        return from_parts(decimal(float(value.real)), decimal(float(value.imag)))
    if complex_allowed and isinstance(value, sp.Add | sp.Mul) and value.is_number:
        parts = complex_parts(value)
        if all(part.is_Rational for part in parts):
            return from_parts(*parts)
    if isinstance(value, numbers.Number) and not isinstance(value, sp.Basic | bool):
        value = sp.sympify(value, strict=True)
    if not isinstance(value, sp.Expr) or isinstance(value, sp.MatrixExpr):
        hint = " Read text with symobs.parse." if isinstance(value, str) else ""
        raise ModelError(f"Expected a number or a sympy expression in {role}, but got {value!r}.{hint}")
    others = [node for node in _distinct_nodes(value) if not _is_polynomial_node(node)]
    if not others:
        return value
    decimals = {n: decimal(float(n)) for n in others if n.is_Float}
    value = value.xreplace(decimals)
    if any(isinstance(node, sp.Piecewise) for node in others):
        value = value.replace(sp.Piecewise, functools.partial(_as_cases, role))
    value = with_kept_functions(value)
    if is_undefined(value.xreplace({sp.I: sp.Dummy()}) if complex_allowed else value):
        raise ModelError(f"There is no finite real value for {value} in {role}. Correct the expression.")
    for node in _distinct_nodes(value):
        if not (
            _is_polynomial_node(node)
            or isinstance(node, sp.Pow | Case | Side | Table)
            or type(node) in KEPT
            or node in (sp.pi, sp.E, sp.I)
        ):
            hint = f"Use plain symbols and the functions {', '.join(KEPT.values())}."
            raise ModelError(f"{node} in {role} is not part of the model language. {hint}")
    return value


def _as_cases(role: str, *pairs: Any) -> sp.Expr:
    if pairs[-1].cond is sp.true:
        with contextlib.suppress(TypeError):
            return piecewise([(pair.expr, pair.cond) for pair in pairs[:-1]], pairs[-1].expr)
    raise ModelError(f"A Piecewise in {role} needs comparisons as its conditions, and True as the last of them.")


def decimal(number: float) -> sp.Rational:
    """The decimal that the float prints as."""
    return sp.Rational.from_coprime_ints(*Decimal(repr(number)).as_integer_ratio())


def _distinct_nodes(expression: sp.Expr) -> list[sp.Basic]:
    nodes, seen = [expression], {expression}
    for node in nodes:
        for argument in node.args:
            if argument not in seen:
                seen.add(argument)
                nodes.append(argument)
    return nodes


def _is_polynomial_node(node: sp.Basic) -> bool:
    return node.is_Add or node.is_Mul or node.is_Rational or node.is_Symbol or (node.is_Pow and node.exp.is_Integer)


def as_sequence(items: Any) -> list[Any]:
    """The entries of a list, a vector or an array; anything else as a list of one."""
    is_collection = isinstance(items, Iterable | sp.MatrixBase) and not isinstance(items, str)
    return list(items) if is_collection else [items]


def expressions(items: Any, role: str, complex_allowed: bool = False) -> tuple[sp.Expr, ...]:
    return tuple(exact(item, role, complex_allowed) for item in as_sequence(items))


def symbols(items: Any, role: str, known: Iterable[sp.Symbol] = ()) -> tuple[sp.Symbol, ...]:
    """Symbols, given as such or by name."""
    by_name = {symbol.name: symbol for symbol in known}
    found = [by_name.get(item, sp.Symbol(item)) if isinstance(item, str) else item for item in as_sequence(items)]
    for symbol in found:
        if not isinstance(symbol, sp.Symbol) or not NAME.fullmatch(symbol.name):
            raise ModelError(f"{symbol} cannot be one of the {role}. Use a sympy Symbol with a name like x1.")
    return tuple(found)


def select(name: Any, known: Sequence[sp.Symbol], kind: str) -> sp.Symbol:
    """The one of `known` that a symbol or a name stands for."""
    by_name = {symbol.name: symbol for symbol in known}
    if str(name) not in by_name:
        hint = suggestion(str(name), by_name) or (f" It has {listed(by_name)}." if known else " It has none.")
        raise ModelError(f"The model has no {kind} '{name}'.{hint}")
    return by_name[str(name)]


def by_symbol(mapping: Any, known: Sequence[sp.Symbol], kind: str) -> dict[sp.Symbol, sp.Expr]:
    items = _mapping(mapping, f"the {kind}s").items()
    return {select(key, known, kind): exact(value, f"the value of {key}") for key, value in items}


def _mapping(mapping: Any, role: str) -> Mapping[Any, Any]:
    if not isinstance(mapping, Mapping):
        raise ModelError(f"Give {role} as a dictionary from names to values, not {mapping!r}.")
    return mapping


def matrix(value: Any, role: str, complex_allowed: bool = False) -> sp.ImmutableMatrix:
    listing = as_sequence(value.tolist() if hasattr(value, "tolist") else value)
    rows = [expressions(row, role, complex_allowed) for row in listing]
    if len({len(row) for row in rows}) != 1:
        raise ModelError(f"The rows of {role} differ in length. Make them equal.")
    return sp.ImmutableMatrix(rows)


def relations(items: Any, known: Iterable[sp.Symbol]) -> tuple[sp.Rel, ...]:
    """The given inequalities, and those that the symbols carry."""
    found = []
    for item in as_sequence(items):
        if item is sp.true or item is True:
            continue
        if not isinstance(item, sp.Rel) or isinstance(item, sp.Eq):
            raise ModelError(f"An assumption is an inequality that can hold, such as a > 0, not {item}.")
        found.append(item.func(*expressions(item.args, "an assumption"), evaluate=False))
    for symbol in known:
        signs = [relation for sign, relation in _SIGNS.items() if symbol.assumptions0.get(sign)]
        found += [relation(symbol, 0, evaluate=False) for relation in signs[:1]]
    return tuple(dict.fromkeys(found))


def _vectors(given: Any, states: Sequence[sp.Symbol]) -> tuple[tuple[sp.Symbol, ...], ...]:
    """A list of names alone is one vector."""
    items = as_sequence(given)
    vectors = [items] if items and all(isinstance(item, str | sp.Symbol) for item in items) else items
    return tuple(tuple(select(name, states, "state") for name in as_sequence(vector)) for vector in vectors)


def normalised_fields(system: System) -> dict[str, Any]:
    """The fields of a System under construction, in the types that it promises."""
    fields: dict[str, Any] = {
        "f": expressions(system.f, "f"),
        "h": expressions(system.h, "h"),
        "poles": expressions(system.poles, "the poles", complex_allowed=True),
        "sample_time": None if system.sample_time is None else exact(system.sample_time, "the sample time"),
    }
    for name in ("noise", "cost"):
        fields[name] = {key: matrix(value, key) for key, value in _mapping(getattr(system, name), name).items()}
    mappings = {
        name: _mapping(getattr(system, name), name) for name in ("values", "initial", "at", "signals", "estimate")
    }
    used = symbols_in([*fields.values(), *mappings.values(), as_sequence(system.assumptions)])

    states, inputs = symbols(system.states, "states", used), symbols(system.inputs, "inputs", used)
    parameters = symbols(system.parameters, "parameters", used)
    if not parameters:
        others = (symbol for symbol in used - {*states, *inputs} if symbol.name != "t")
        parameters = symbols(sorted(others, key=lambda symbol: symbol.name), "parameters")
    declared = (*states, *inputs, *parameters)
    outputs = symbols(system.outputs, "outputs")
    if not outputs:
        names, count = Names(declared), len(fields["h"])
        outputs = tuple(names.one("y" if count == 1 else f"y{index + 1}") for index in range(count))
    time = [symbol for symbol in used if symbol.name == "t"][:1] or [sp.Symbol("t")]
    return fields | {
        "states": states,
        "inputs": inputs,
        "parameters": parameters,
        "outputs": outputs,
        "assumptions": relations(system.assumptions, (*declared, *time)),
        "values": by_symbol(system.values, parameters, "parameter"),
        "initial": by_symbol(system.initial, states, "state"),
        "estimate": by_symbol(system.estimate, states, "state"),
        "signals": by_symbol(system.signals, inputs, "input"),
        "angles": by_symbol(system.angles, (*states, *inputs, *outputs), "state, input or output"),
        "unit_vectors": _vectors(system.unit_vectors, states),
        "at": by_symbol(system.at, (*time, *states, *inputs), "state or input"),
    }
