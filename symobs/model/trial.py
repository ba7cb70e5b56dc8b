"""Puts a model's values in within the limits, before the System does so without any."""

from __future__ import annotations

import contextlib
import graphlib
from collections.abc import Iterator, Mapping
from typing import Any

import sympy as sp

from symobs.model.bounds import Budget, PastLimitError
from symobs.model.validation import fault, is_false, symbols_in


def try_values(fields: Mapping[str, Any], budget: Budget) -> None:
    """`fields` are the arguments of the System. A chain such as b = a^a, c = b^b is refused at its link."""

    @contextlib.contextmanager
    def blaming(field: str, key: object = None) -> Iterator[None]:
        try:
            with budget.watching():
                yield
        except PastLimitError as error:
            raise fault(field, key, str(error)) from None

    known: dict[sp.Expr, sp.Expr] = {}
    for key in _in_order(fields["values"]):
        with blaming("values", key):
            known[key] = budget.substituted(fields["values"][key], known)
    point = {key: known[key] for key in fields["values"]}
    for key, value in fields["at"].items():
        with blaming("at", key):
            point[key] = budget.substituted(value, known)
    for relation in fields["assumptions"]:
        with blaming("assumptions", relation):
            for given in (known, point):
                sides = [budget.substituted(side, given) for side in relation.args]
                is_false(relation.func(*sides, evaluate=False), {})
    if fields["sample_time"] is not None:
        with blaming("sample_time"):
            budget.substituted(fields["sample_time"], known)
    if sampling := fields["sampling"]:
        with blaming("sampling"):
            for moment in (*sampling.times, sampling.frame):
                budget.substituted(moment, known)


def _in_order(values: Mapping[sp.Symbol, sp.Expr]) -> list[sp.Symbol]:
    """The parameters, each after those that its value uses."""
    needs = {key: sorted((s for s in symbols_in(value) if s in values), key=str) for key, value in values.items()}
    try:
        return list(graphlib.TopologicalSorter(needs).static_order())
    except graphlib.CycleError as error:
        key = error.args[1][0]
        raise fault("values", key, f"The value of {key} refers to itself. Give it a number.") from None
