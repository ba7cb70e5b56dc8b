"""Pieces of the model language given on their own, such as the value of --poles."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import sympy as sp

from symobs.errors import InputError, ModelError
from symobs.model.coercion import as_sequence, matrix, select
from symobs.model.equations import Target
from symobs.model.expressions import as_matrix
from symobs.model.scope import Scope
from symobs.model.source import Source
from symobs.model.syntax import parse_statements
from symobs.model.system import System, all_symbols
from symobs.model.validation import resolved_values, symbols_in


def read_poles(text: str, system: System, origin: str) -> list[sp.Expr]:
    """Read "-1, -2+3j, -2-3j". `origin` names the option in errors."""
    scope, items = _statement("poles", text, all_symbols(system), origin, system.parameters)
    return scope.evaluator.poles(items)


def read_bindings(text: str, system: System, origin: str) -> dict[str, sp.Expr]:
    """Read "a = 1, b = sin(t)"."""
    try:
        scope, items = _statement("let", text, all_symbols(system), origin, system.parameters)
    except ModelError as error:
        raise InputError(f"{origin} takes NAME=VALUE, not '{text}'. {error.message}") from None
    targets = [Target.of(item.children[0]) for item in items]
    names = [scope.named(target, at_start=target.moment == "0") for target in targets]
    return {str(name): scope.evaluator.scalar(item.children[1]) for name, item in zip(names, items, strict=True)}


def read_expressions(text: str, symbols: Iterable[sp.Symbol], origin: str) -> list[sp.Expr]:
    """Read "x1, beta*I"."""
    try:
        symbols = list(symbols)
        # Which of them are parameters is not known here, so none may be written as a(t).
        scope, items = _statement("poles", text, symbols, origin, symbols)
        return [scope.evaluator.scalar(item) for item in items]
    except ModelError as error:
        raise InputError(f"The {origin} are expressions, separated by commas, not '{text}'. {error.message}") from None


def read_argument(given: Any, system: System, role: str, complex_allowed: bool = False) -> sp.ImmutableMatrix:
    """A number, an expression or a matrix that a caller gives, also as text such as "[1 0; 0 a]".

    A flat list is a column. A symbol stands for the system's own of that name.
    """
    if isinstance(given, str):
        try:
            scope, items = _statement("poles", given, all_symbols(system), role, system.parameters)
            evaluator = scope.evaluator
            given = as_matrix(evaluator.value(items[0])) if len(items) == 1 else list(map(evaluator.scalar, items))
        except ModelError as error:
            raise InputError(f"Cannot read '{given}' as {role}. {error.message}") from None
    found, known = matrix(given, role, complex_allowed), {symbol.name: symbol for symbol in all_symbols(system)}
    found = found.xreplace({symbol: known.get(symbol.name, symbol) for symbol in found.free_symbols})
    for symbol in found.free_symbols & (set(known.values()) - set(system.parameters)):
        raise InputError(f"{role.capitalize()} depends on '{symbol}', but may use only numbers and parameters.")
    return found


def read_unknown(system: System, unknown: Any) -> dict[sp.Symbol, sp.Expr | None]:
    """Each parameter with its first guess, if it has one, from "all", text such as "k = 2, c", a list or a mapping."""
    if not isinstance(unknown, Mapping):
        items = unknown.split(",") if isinstance(unknown, str) else as_sequence(unknown)
        free = [p for p in system.parameters if not system.values.get(p, sp.S.One).free_symbols]
        pairs = [str(item).partition("=") for item in (free if unknown == "all" else items)]
        unknown = {name.strip(): guess.strip() or None for name, _, guess in pairs}
        if len(unknown) < len(pairs):
            raise InputError("An unknown parameter is named twice. Name each once, as in 'k = 2, c'.")
    found = {select(name, system.parameters, "parameter"): guess for name, guess in unknown.items()}
    for parameter, guess in found.items():
        if guess is not None:
            given = read_argument(guess, system, "a first guess").xreplace(resolved_values(system))
            if len(given) != 1 or not given[0].is_number:
                raise InputError(f"The first guess of {parameter} must be a number, not {guess}.")
            found[parameter] = given[0]
    return found


def with_symbols_of(system: System, part: Any) -> System:
    """The system with each new symbol in the expressions as a parameter."""
    new = sorted(symbols_in(part) - set(all_symbols(system)), key=str)
    return dataclasses.replace(system, parameters=(*system.parameters, *new)) if new else system


def _statement(
    keyword: str, text: str, symbols: Sequence[sp.Symbol], origin: str, parameters: Sequence[sp.Symbol]
) -> tuple[Scope, list[Any]]:
    """Parse the text as the list of a statement that takes one of its kind."""
    source = Source.of_text(f"{keyword} {' '.join(text.split())}", origin)
    scope = Scope(source)
    for symbol in symbols:
        scope.adopt(symbol, symbol in parameters)
    statement, *others = parse_statements(source, [symbol.name for symbol in symbols])
    if others or statement.data != keyword:
        raise InputError(f"{origin} cannot take '{text}'. Give a list that is separated by commas.")
    return scope, statement.children


def overridden(system: System, changes: Mapping[str, Mapping[Any, Any] | None]) -> System:
    """The system with entries added to its mappings, such as `initial`. A value may be text."""
    fields: dict[str, Any] = {}
    for field, entries in changes.items():
        if entries is not None and not isinstance(entries, Mapping):
            raise InputError(f"Give {field} as a dictionary from names to values, not {entries!r}.")
        if entries:
            fields[field] = {str(key): value for key, value in getattr(system, field).items()}
            for key, value in entries.items():
                read = read_bindings(f"{key} = {value}", system, field) if isinstance(value, str) else {}
                fields[field] |= read or {str(key): value}
    return dataclasses.replace(system, **fields) if fields else system
