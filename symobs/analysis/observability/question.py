"""What is asked: which quantities are unknown, what the inputs do, and which expressions are wanted."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import sympy as sp

from symobs.errors import InputError
from symobs.model.coercion import as_sequence, exact, select
from symobs.model.functions import is_undefined, substitute
from symobs.model.geometry import on_the_spheres, squared_length
from symobs.model.names import Names, listed
from symobs.model.options import read_expressions
from symobs.model.system import System, all_symbols, require_system, with_values_substituted
from symobs.model.validation import resolved_values

NameList = str | Iterable[str | sp.Symbol] | None
InputKinds = str | Mapping[Any, str]

_INPUT_KINDS = ("generic", "constant", "zero")


@dataclass(frozen=True)
class Question:
    """`system` has the biases and the constant inputs as parameters, and zero in place of the inputs at rest."""

    system: System
    unknown: tuple[sp.Symbol, ...] = ()
    targets: tuple[sp.Expr, ...] = ()
    constant_inputs: tuple[sp.Symbol, ...] = ()
    zero_inputs: tuple[sp.Symbol, ...] = ()
    # Assumptions that were added to keep to the side of each switch on which the model's point lies.
    sides: tuple[sp.Rel, ...] = ()
    # Each state whose initial value holds an unknown parameter, with that value.
    start: tuple[tuple[sp.Symbol, sp.Expr], ...] = ()

    @property
    def variables(self) -> tuple[sp.Symbol, ...]:
        return (*self.system.states, *self.unknown)

    def at_given_values(self) -> Question:
        values = resolved_values(self.system)
        targets = tuple(substitute(target, values) for target in self.targets)
        start = tuple((state, substitute(value, values)) for state, value in self.start)
        return dataclasses.replace(self, system=with_values_substituted(self.system), targets=targets, start=start)


def question(system: System, unknown: NameList, inputs: InputKinds, biases: NameList, targets: Any) -> Question:
    system = require_system(system)
    is_all = isinstance(unknown, str) and unknown == "all"
    hidden = system.parameters if is_all else _selected(unknown, system.parameters, "parameter")
    start = tuple((x, value) for x, value in system.initial.items() if not value.free_symbols.isdisjoint(hidden))
    kinds = _input_kinds(system, inputs)
    constant, zero = ([u for u in system.inputs if kinds.get(u) == kind] for kind in ("constant", "zero"))
    biased = _selected(biases, (*system.inputs, *system.outputs), "input or output")
    if constant or zero or biased or not system.values.keys().isdisjoint(hidden):
        names = Names(all_symbols(system))
        offsets = {signal: names.one(f"{signal}_bias") for signal in biased}
        system = _rewritten(system, hidden, constant, zero, offsets)
        hidden = (*hidden, *offsets.values())
    if system.unit_vectors:
        system = _with_lengths(system)
    wanted = quantities(targets, system, "targets", dict.fromkeys(zero, sp.S.Zero))
    return Question(system, tuple(hidden), wanted, tuple(constant), tuple(zero), start=start)


def _with_lengths(system: System) -> System:
    """What is known of each unit vector, as one more output after the model's own."""
    names, vectors = Names(all_symbols(system)), system.unit_vectors
    return dataclasses.replace(
        system,
        f=on_the_spheres(system, system.f),
        h=[*system.h, *map(squared_length, vectors)],
        outputs=[*system.outputs, *(names.one("length") for _ in vectors)],
        noise={},
    )


def quantities(given: Any, system: System, role: str, resting: dict[sp.Symbol, sp.Expr]) -> tuple[sp.Expr, ...]:
    """Expressions in the model's symbols, from text or from sympy. An output's name stands for its value."""
    if given is None:
        return ()
    known = {symbol.name: symbol for symbol in (*all_symbols(system), *resting)}
    found = []
    for item in as_sequence(given):
        for value in read_expressions(item, known.values(), role) if isinstance(item, str) else [exact(item, role)]:
            own = value.xreplace({s: select(s, list(known.values()), "symbol") for s in value.free_symbols})
            found.append(exact(substitute(own, resting | dict(zip(system.outputs, system.h, strict=True))), role))
    return tuple(dict.fromkeys(found))


def _selected(given: NameList, known: Iterable[sp.Symbol], kind: str) -> tuple[sp.Symbol, ...]:
    names = given.replace(",", " ").split() if isinstance(given, str) else [] if given is None else as_sequence(given)
    return tuple(dict.fromkeys(select(name, list(known), kind) for name in names))


def _input_kinds(system: System, inputs: InputKinds) -> dict[sp.Symbol, str]:
    if isinstance(inputs, str) and "=" in inputs:
        inputs = {name.strip(): kind.strip() for name, _, kind in (item.partition("=") for item in inputs.split(","))}
    for kind in inputs.values() if isinstance(inputs, Mapping) else [inputs]:
        if kind not in _INPUT_KINDS:
            raise InputError(f"An input is {listed(_INPUT_KINDS, 'or')}, not {kind!r}.")
    if isinstance(inputs, str):
        return dict.fromkeys(system.inputs, inputs)
    return {select(name, system.inputs, "input"): kind for name, kind in inputs.items()}


def _rewritten(
    system: System,
    hidden: Iterable[sp.Symbol],
    constant: list[sp.Symbol],
    zero: list[sp.Symbol],
    offsets: dict[sp.Symbol, sp.Symbol],
) -> System:
    """The plant receives u + bias where u is known, and a sensor reads h + bias."""
    received = {u: (sp.S.Zero if u in zero else u) + offsets.get(u, 0) for u in system.inputs}
    f = [substitute(rate, received) for rate in system.f]
    h = [substitute(value, received) + offsets.get(y, 0) for y, value in zip(system.outputs, system.h, strict=True)]
    if any(map(is_undefined, (*f, *h))):
        raise InputError(f"The model is not defined with {listed(zero)} at zero. Make that input constant instead.")
    gone = {*constant, *zero}
    return System(
        system.states,
        f,
        h,
        outputs=system.outputs,
        inputs=[u for u in system.inputs if u not in gone],
        parameters=(*system.parameters, *constant, *offsets.values()),
        values={p: v for p, v in system.values.items() if p not in hidden},
        assumptions=[relation for relation in system.assumptions if not relation.has(*zero)],
        name=system.name,
        sample_time=system.sample_time,
        unit_vectors=system.unit_vectors,
        at={symbol: value for symbol, value in system.at.items() if symbol not in gone},
    )
