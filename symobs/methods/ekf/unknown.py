"""Parameters that an observer is to estimate, as further states that do not move."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any

import sympy as sp

from symobs.algebra.domain import Point, value_at
from symobs.errors import InputError
from symobs.model.coercion import decimal
from symobs.model.functions import substitute
from symobs.model.names import Names
from symobs.model.options import read_unknown
from symobs.model.system import System, all_symbols
from symobs.model.validation import resolved_values, symbols_in
from symobs.model.values import dependents

# A first guess at the true value would show nothing in a simulation.
_USUAL_GUESS = 0.8


def first_guesses(system: System, unknown: Any) -> tuple[dict[sp.Symbol, sp.Expr], list[str]]:
    """A first guess for each unknown parameter. `unknown` is "all", text such as "k = 2, c", a list or a mapping."""
    values, asked = resolved_values(system), read_unknown(system, unknown)
    usual = {p: _USUAL_GUESS * value_at(values.get(p, p), {}) for p, guess in asked.items() if guess is None}
    chosen = {p: decimal(float(f"{value:.3g}") if value == value else 1.0) for p, value in usual.items()}
    found = asked | chosen
    if not chosen:
        return found, []
    shown = ", ".join(f"{p} = {float(value):g}" for p, value in chosen.items())
    return found, [f"The first guess is {shown}. Give your own as in --unknown {next(iter(chosen))}=1."]


def with_parameters_as_states(
    system: System, guesses: Mapping[sp.Symbol, sp.Expr], start: Point
) -> tuple[System, Point]:
    """The plant, and the formulas of the parameters that follow from unknown ones. `start` has its initial state."""
    if not guesses:
        return system, {}
    values, names, size = resolved_values(system), Names(all_symbols(system)), len(system.states)
    derived = dependents(system, {p: p for p in guesses})
    if symbols_in([system.sample_time, system.sampling and [system.sampling.times, system.sampling.frame]]) & {
        *guesses,
        *derived,
    }:
        raise InputError("The sampling times cannot be estimated. Leave their parameters out of the unknown ones.")
    truth = {p: values[p] if p in values else names.one(f"{p}_true") for p in guesses}

    def fixed(mapping: Mapping[sp.Symbol, sp.Expr], numbers: Point) -> Point:
        return {name: substitute(value.xreplace(derived), numbers) for name, value in mapping.items()}

    noise = {key: matrix.xreplace(derived) for key, matrix in system.noise.items() if key != "P0"}
    if "Q" in noise:
        g = noise.get("G", sp.eye(size))
        noise["G"] = g.col_join(sp.zeros(len(guesses), g.cols))
    else:
        noise.pop("G", None)
    kept = [p for p in system.parameters if p not in guesses and p not in derived]
    plant = dataclasses.replace(
        system,
        states=(*system.states, *guesses),
        f=(*(rate.xreplace(derived) for rate in system.f), *(p * int(system.is_discrete) for p in guesses)),
        h=[reading.xreplace(derived) for reading in system.h],
        parameters=(*kept, *(value for p, value in truth.items() if p not in values)),
        values={p: value for p, value in system.values.items() if p in kept},
        assumptions=[relation.xreplace(derived) for relation in system.assumptions if not relation.has(*derived)],
        initial=fixed(system.initial or {x: start[x] for x in system.states}, truth) | truth,
        estimate=fixed(system.estimate, dict(guesses)) | dict(guesses),
        signals=fixed(system.signals, truth),
        at={},
        poles=(),
        cost={},
        noise=noise,
    )
    return plant, derived
