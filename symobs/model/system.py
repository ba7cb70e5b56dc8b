"""The System: a plant's equations, and what a model file says around them."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property
from typing import Any, TypeVar

import sympy as sp

from symobs.display import Displayed
from symobs.errors import InputError
from symobs.model import validation, writer
from symobs.model.coercion import by_symbol, normalised_fields
from symobs.model.functions import is_undefined, substitute
from symobs.model.names import Names
from symobs.model.state_space import is_state_space, remedy_for, state_space_fields

_LATER_FIELDS = ("angles", "unit_vectors")
Key = TypeVar("Key")
Item = TypeVar("Item")


class FrozenMapping(Mapping[Key, Item]):
    """A mapping that cannot be changed, and can be hashed and pickled."""

    def __init__(self, items: Mapping[Key, Item]) -> None:
        self._items = dict(items)

    def __getitem__(self, key: Key) -> Item:
        return self._items[key]

    def updated(self, changes: dict[Key, Item]) -> FrozenMapping[Key, Item]:
        return FrozenMapping(self._items | changes)

    def __iter__(self) -> Iterator[Key]:
        return iter(self._items)

    def __contains__(self, key: object) -> bool:
        return key in self._items

    def __len__(self) -> int:
        return len(self._items)

    def __hash__(self) -> int:
        return hash(frozenset(self._items.items()))

    def __repr__(self) -> str:
        return repr(self._items)


_NO_ANGLES: Mapping[sp.Symbol, sp.Expr] = FrozenMapping({})


@dataclass(frozen=True)
class Sampling:
    """Outputs read in groups: `groups[i]` at `times[i]` after the start of each frame of length `frame`."""

    groups: tuple[tuple[sp.Symbol, ...], ...]
    times: tuple[sp.Expr, ...]
    frame: sp.Expr


@dataclass(frozen=True, eq=False, repr=False)
class System(Displayed):
    """x' = `f`(x, u, p, t), y = `h`(x, u, p, t); or x[k+1] = f(x, u, p, t) when `sample_time` is given.

    `System(states=[x1, x2], f=[x2, -a*x1], h=[x1])` is a whole system. x are the `states`, and u the `inputs`. The
    outputs are named y, or y1, y2, …, unless `outputs` names them. A symbol named t is time, unless it is declared as
    something else. Without `parameters`, every other symbol is one. `values` gives parameters their numbers, and
    `assumptions` are relations that may be relied on. `name` goes into titles and generated code.

    A simulation starts at `initial`, with the first `estimate`, and drives the inputs by `signals`. `at` is the point
    at which to test regularity or to linearise. A design reads the wanted `poles`, the matrices Q, R, G, N and P0 in
    `noise`, and the weights of a feedback in `cost`. `sampling` says when the outputs of a continuous system are read.
    `angles` has the period of each state, input or output that wraps. Each of the `unit_vectors` is a list of states
    whose squares add up to 1.

    Floats are read as the decimals they print as, and a symbol made with `positive=True` or the like adds that
    assumption. Mappings take symbols or names as keys. `str(system)` is a model file that reads back as an equal
    system.
    """

    states: Sequence[sp.Symbol]
    f: Sequence[sp.Expr]
    h: Sequence[sp.Expr] = ()
    _: KW_ONLY
    outputs: Sequence[sp.Symbol] = ()
    inputs: Sequence[sp.Symbol] = ()
    parameters: Sequence[sp.Symbol] = ()
    values: Mapping[sp.Symbol, sp.Expr] = field(default_factory=dict)
    assumptions: Sequence[sp.Rel] = ()
    name: str = "system"
    sample_time: sp.Expr | None = None
    initial: Mapping[sp.Symbol, sp.Expr] = field(default_factory=dict)
    at: Mapping[sp.Symbol, sp.Expr] = field(default_factory=dict)
    signals: Mapping[sp.Symbol, sp.Expr] = field(default_factory=dict)
    estimate: Mapping[sp.Symbol, sp.Expr] = field(default_factory=dict)
    poles: Sequence[sp.Expr] = ()
    noise: Mapping[str, sp.ImmutableMatrix] = field(default_factory=dict)
    cost: Mapping[str, sp.ImmutableMatrix] = field(default_factory=dict)
    sampling: Sampling | None = None
    angles: Mapping[sp.Symbol, sp.Expr] = _NO_ANGLES
    unit_vectors: Sequence[Sequence[sp.Symbol]] = ()
    # Names, each with the label that python-control has for that signal, such as y[0]. `to_control` wires by them.
    _labels: tuple[tuple[str, str], ...] = field(default=(), compare=False)
    # The sums that the model's file names with `let`. Numeric code works each of them out by itself.
    _groups: tuple[sp.Expr, ...] = field(default=(), compare=False)

    def __post_init__(self) -> None:
        for name, value in normalised_fields(self).items():
            object.__setattr__(self, name, FrozenMapping(value) if isinstance(value, dict) else value)
        validation.validate(self)

    @property
    def is_discrete(self) -> bool:
        return self.sample_time is not None

    @cached_property
    def time(self) -> sp.Symbol:
        """The symbol t, or a fresh one where the user has declared t as something else."""
        declared = (*self.states, *self.inputs, *self.parameters, *self.outputs)
        if any(symbol.name == "t" for symbol in declared):
            return Names(declared).one("time")
        return next((symbol for symbol in validation.used_symbols(self) if symbol.name == "t"), sp.Symbol("t"))

    def with_values(self, values: Mapping[Any, Any]) -> System:
        """The same system with other values for some parameters. They stay symbols in the equations."""
        given = by_symbol(values, self.parameters, "parameter")
        return dataclasses.replace(self, values={**self.values, **given})

    def __str__(self) -> str:
        return writer.system_text(self)

    def __repr__(self) -> str:
        return f"<System {self.name}: states {self.states}, inputs {self.inputs}, outputs {self.outputs}>"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, System) and self._identity == other._identity

    def __hash__(self) -> int:
        return hash(self._identity)

    @cached_property
    def _identity(self) -> object:
        """The content, with symbols known by name alone: what sympy assumes of them is in `assumptions`."""
        plain = {symbol: sp.Symbol(symbol.name) for symbol in all_symbols(self)}

        def stripped(part: Any) -> object:
            if isinstance(part, sp.Rel):
                return part.rel_op, stripped(part.lhs), stripped(part.rhs)
            if isinstance(part, sp.Basic):
                return part.xreplace(plain)
            if isinstance(part, Mapping):
                return frozenset(stripped(item) for item in part.items())
            if isinstance(part, System | Sampling):
                # A system that was stored with format version 1 has its identity without the later fields.
                names = (entry.name for entry in dataclasses.fields(part) if entry.compare)
                return stripped(tuple(getattr(part, n) for n in names if n not in _LATER_FIELDS or getattr(part, n)))
            return tuple(map(stripped, part)) if isinstance(part, tuple) else part

        return stripped(self)


def require_system(system: object) -> System:
    """The System itself, or the one that a StateSpace of python-control or scipy.signal stands for."""
    if isinstance(system, System):
        return system
    if is_state_space(system):
        return System(**state_space_fields(system))
    hint = "Make one with symobs.load(path), symobs.parse(text) or symobs.System(…), or pass a StateSpace."
    raise InputError(f"Expected a System, but got a {type(system).__name__}. {remedy_for(system) or hint}")


def all_symbols(system: System) -> tuple[sp.Symbol, ...]:
    return (*system.states, *system.inputs, *system.parameters, *system.outputs, system.time)


def with_values_substituted(system: System) -> System:
    """The equations with each parameter's value in its place, for questions about those values."""
    values = validation.resolved_values(system)

    def filled(items: Sequence[sp.Expr]) -> tuple[sp.Expr, ...]:
        found = tuple(substitute(item, values) for item in items)
        for item in (item for item, value in zip(items, found, strict=True) if is_undefined(value)):
            given = writer.bindings_text({name: value for name, value in values.items() if item.has(name)})
            raise InputError(f"{writer.text(item)} has no finite real value for {given}. Change that value.")
        return found

    assumptions = (relation.xreplace(values) for relation in system.assumptions)
    return dataclasses.replace(
        system,
        f=filled(system.f),
        h=filled(system.h),
        at=dict(zip(system.at, filled(list(system.at.values())), strict=True)),
        assumptions=[relation for relation in assumptions if isinstance(relation, sp.Rel)],
    )
