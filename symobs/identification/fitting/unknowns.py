"""What is fitted: the unknown parameters and first states, less those that the outputs cannot tell from the others."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from symobs.algebra.domain import Point, switches, value_at
from symobs.algebra.linear_bounds import UNBOUNDED, linear_bounds
from symobs.analysis.observability.explanation import proviso
from symobs.analysis.observability.result import observability
from symobs.compile.arrays import Array
from symobs.errors import InputError, TimeLimitError, UndecidedError
from symobs.limits import Deadline
from symobs.model.names import listed
from symobs.model.options import read_unknown
from symobs.model.system import System
from symobs.model.validation import symbols_in
from symobs.model.values import dependents, known_values
from symobs.model.writer import bindings_text, text


class Unknowns(NamedTuple):
    """`system` has the first guesses as its values, and no parameter in its equations that follows from a `named` one.

    The `parameters` and the first values of the `states` are free. Those in `held` are not.
    """

    system: System
    named: tuple[sp.Symbol, ...]
    parameters: tuple[sp.Symbol, ...]
    states: tuple[sp.Symbol, ...]
    held: tuple[sp.Symbol, ...]
    combinations: tuple[sp.Expr, ...]
    notes: list[str]
    # The same with nothing held, for a model that switches. Its sides together may tell what no one side does.
    unheld: Unknowns | None = None

    @property
    def guesses(self) -> Array:
        return np.array([value_at(self.system.values[p], {}) for p in self.parameters])

    def limits(self, names: Sequence[sp.Symbol]) -> Array:
        """A row of the lower and a row of the upper bounds that `assume` gives."""
        fixed = {p: value for p, value in known_values(self.system).items() if p not in self.parameters}
        relations = (relation.xreplace(fixed) for relation in self.system.assumptions)
        bounds = linear_bounds(relation for relation in relations if isinstance(relation, sp.Rel))
        return np.array([bounds.get(name, UNBOUNDED) for name in names], dtype=float).reshape(-1, 2).T


def unknowns_of(given: System, unknown: Any, by_likelihood: bool, deadline: Deadline) -> Unknowns:
    asked, values = read_unknown(given, unknown), known_values(given)
    guesses: Point = {p: values.get(p, sp.S.One) if guess is None else guess for p, guess in asked.items()}
    chosen = {p: guess for p, guess in guesses.items() if asked[p] is None and p not in values}
    notes = [f"The first guess is {bindings_text(chosen)}. Give your own, as in --unknown k=2."] * bool(chosen)
    system = _written_out(given.with_values(guesses), guesses)
    timing = [system.sample_time, system.sampling and [system.sampling.times, system.sampling.frame], system.angles]
    if timed := symbols_in(timing) & guesses.keys():
        raise InputError(f"{listed(sorted(timed, key=str))} sets a sample time or a period, and cannot be fitted.")
    tied = {} if by_likelihood else {x: v for x, v in system.initial.items() if v.free_symbols & guesses.keys()}
    in_equations = symbols_in([system.f, system.h, tied])
    in_noise = [p for p in guesses if p not in in_equations and p in symbols_in(system.noise)]
    if in_noise and not by_likelihood:
        if unknown != "all":
            raise InputError(
                f"{listed(in_noise)} is in the noise alone, which least squares does not see. Add --likelihood."
            )
        guesses = {p: guess for p, guess in guesses.items() if p not in in_noise}
    # A parameter that sets a first state is seen as that state, which the test takes as unknown anyway.
    tested = [p for p in guesses if p not in in_noise and p not in symbols_in(tied)]
    held, combinations, remarks = _spare(system, tested, deadline)
    free = tuple(p for p in guesses if p not in held)
    states = tuple(x for x in system.states if x not in held and x not in tied)
    unheld = None
    if held and switches([*system.f, *system.h]):
        remark = (
            f"No one side of the model's switches determines {listed(held)}, so the fit needs the log to meet several."
        )
        every = tuple(x for x in system.states if x not in tied)
        unheld = Unknowns(system, tuple(guesses), tuple(guesses), every, (), (), [*notes, remark])
    return Unknowns(system, tuple(guesses), free, states, held, combinations, notes + remarks, unheld)


def _written_out(system: System, unknown: Point) -> System:
    derived = dependents(system, {p: p for p in unknown})
    if not derived:
        return system
    f, h = ([item.xreplace(derived) for item in items] for items in (system.f, system.h))
    mappings: dict[str, Any] = {
        name: {key: value.xreplace(derived) for key, value in getattr(system, name).items()}
        for name in ("initial", "noise")
    }
    return dataclasses.replace(system, f=f, h=h, **mappings)


def _spare(
    system: System, tested: Sequence[sp.Symbol], deadline: Deadline
) -> tuple[tuple[sp.Symbol, ...], tuple[sp.Expr, ...], list[str]]:
    """The variables to hold, the combinations that the outputs do determine, and notes."""
    try:
        seen = observability(
            dataclasses.replace(system, at={}, initial={}),
            tested,
            time_limit=max(1e-3, min(deadline.remaining / 3, 20)),
        )
        seen = seen.at_given_values or seen
    except UndecidedError as error:
        if isinstance(error, TimeLimitError) and deadline.remaining <= 0:
            raise
        return (), (), [f"Whether the outputs determine the unknowns is undecided, so see the errors. {error}"]
    if seen.is_observable:
        return (), (), [f"The outputs determine {listed(tested)}{proviso(system, seen)}."] * bool(tested)
    held = tuple(name for name in (*system.states, *tested) if name.name in seen._spare)

    def named(name: str) -> str:
        return f"the first {name}" if name in map(str, system.states) else name

    only = f", but only {listed(map(text, seen.combinations))}" if seen.combinations else ""
    moving = [named(name) for name in seen.unobservable if name not in map(str, held)]
    note = (
        f"{'The' if seen.is_conclusive else 'Between the switches, the'} outputs do not determine "
        f"{listed(map(named, seen.unobservable))}{only}. "
        f"So {listed(named(name.name) for name in held)} {'are' if held[1:] else 'is'} held as given"
        + (f", and what is found for {listed(moving)} depends on that." if moving else ".")
    )
    return held, seen.combinations, [note]
