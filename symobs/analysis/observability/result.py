"""Observability: the rank, the indices, and what cannot be observed."""

from __future__ import annotations

import contextlib
import dataclasses
import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

import sympy as sp

from symobs.algebra.zero_test import RegionsDiffer
from symobs.analysis.derivation import Derivation
from symobs.analysis.flag import indices_of, require_smooth
from symobs.analysis.given_values import given_values
from symobs.analysis.observability import explanation
from symobs.analysis.observability.combinations import combinations
from symobs.analysis.observability.decomposition import Decomposition, decomposition
from symobs.analysis.observability.directions import Direction, DirectionSearch
from symobs.analysis.observability.formulas import Formulas, formulas
from symobs.analysis.observability.question import InputKinds, NameList, Question, question
from symobs.analysis.observability.ranks import observable_in_every_region, ranks
from symobs.analysis.observability.remainder import still_unseen
from symobs.analysis.observability.rows import Model
from symobs.analysis.observability.samples import Samples
from symobs.analysis.sides import on_sides, sides_at_point
from symobs.display import Displayed
from symobs.errors import InputError, TimeLimitError, UndecidedError
from symobs.limits import DEFAULT_TIME_LIMIT, Allowance, Deadline, TimeLimit
from symobs.model.system import FrozenMapping, System
from symobs.threads import cached_property


@dataclass(frozen=True)
class Observability(Displayed):
    """The generic `rank` of the differentials of the outputs and their derivatives.

    `dimension` counts the states and the unknown parameters, and `unobservable` names those whose differential is not
    in the span. `increments` are s_0 … s_(n−1), the rank that each order of derivative adds. `indices` has one k_i for
    each output, the number of k with s_k ≥ i. `targets` says of each expression asked about whether it is observable.
    With an `at` point, `increments_at_point` and `indices_at_point` are the figures there, and `regular` says whether
    they are the generic ones. `at_given_values` is the answer for the parameters' values, where that differs from the
    generic one.

    The rank also counts the ties that `initial` makes to unknown parameters, and the constants that the other sides of
    a switch determine. It may then differ from the sum of the increments. `is_conclusive` is False where a run across
    a switch may determine more than is found here.

    `route` names the arithmetic, whose random points follow from `seed`. A rank is never too high. `error_probability`
    bounds the chance that any figure is too low; it is None in ball arithmetic, where a zero is not proved. The parts
    that take symbolic work are computed when they are first read, within what was left of the time limit.
    """

    dimension: int
    rank: int
    indices: tuple[int, ...]
    increments: tuple[int, ...]
    unobservable: tuple[str, ...]
    targets: Mapping[sp.Expr, bool]
    route: Literal["finite field", "ball arithmetic"]
    error_probability: float | None
    seed: int
    regular: bool | None
    increments_at_point: tuple[int, ...] | None
    indices_at_point: tuple[int, ...] | None
    _question: Question = dataclasses.field(repr=False)
    _point_obstacle: str = dataclasses.field(repr=False)
    _allowance: Allowance = dataclasses.field(repr=False, compare=False)
    at_given_values: Observability | None = None
    # With these known, the other variables are observable. The later ones are taken before the earlier.
    _spare: tuple[str, ...] = dataclasses.field(default=(), repr=False, compare=False)
    is_conclusive: bool = True

    @property
    def is_observable(self) -> bool:
        return self.rank == self.dimension

    @property
    def singular_set(self) -> tuple[sp.Expr, ...] | None:
        """The figures hold wherever none of these vanishes. None when the expressions are too large."""
        return None if self._formulas is None else self._formulas.singular_set

    @property
    def directions(self) -> tuple[Direction, ...]:
        """Independent directions that no output sees, each proved. There are dimension − rank in all."""
        return self._symmetries[0]

    @property
    def combinations(self) -> tuple[sp.Expr, ...]:
        """Independent observable functions of the variables that are not observable by themselves."""
        return self._symmetries[1]

    @cached_property
    def decomposition(self) -> Decomposition | None:
        """The Kalman decomposition of a linear system with known parameters that is not observable; else None."""
        if self.is_observable or self._question.unknown or self.rank != sum(self.increments):
            return None
        with contextlib.suppress(UndecidedError):
            return self._allowance.spend("decomposing the system", lambda: decomposition(self._question.system))
        return None

    @cached_property
    def derivation(self) -> Derivation:
        return explanation.derivation(self, self._question, self._formulas, self._point_obstacle)

    @cached_property
    def _formulas(self) -> Formulas | None:
        return self._allowance.spend("finding the singular set", lambda: formulas(self._question, self.increments))

    @cached_property
    def _symmetries(self) -> tuple[tuple[Direction, ...], tuple[sp.Expr, ...]]:
        if self.is_observable:
            return (), ()
        search, system = DirectionSearch(self._question), self._question.system
        found: list[sp.Expr] = []
        samples: list[Samples] = []

        def find_directions() -> None:
            model = Model(system, self._question.variables, system.h, self.seed)
            samples.append(Samples(model, ranks(model, len(system.h)).span, len(system.h)))
            with samples[0].arithmetic.active():
                search.run(samples[0])

        def find_combinations() -> None:
            for pool in samples:
                with pool.arithmetic.active():
                    found.extend(combinations(pool, search.found))

        for task, work in (("unseen directions", find_directions), ("observable combinations", find_combinations)):
            with contextlib.suppress(UndecidedError, ZeroDivisionError):
                self._allowance.spend(f"finding the {task}", work)
        if self._question.start or self.rank != sum(self.increments):
            hidden = [name for name in self._question.variables if name.name in self.unobservable]
            return still_unseen(self._question, hidden, search.found, self._confirmed(found))
        return tuple(search.found), self._confirmed(found)

    def _confirmed(self, fitted: list[sp.Expr]) -> tuple[sp.Expr, ...]:
        """They were fitted modulo one prime, on one side of each switch. Test them with another, on every side."""
        system, variables = self._question.system, self._question.variables

        def test() -> list[bool]:
            return observable_in_every_region(
                Model(system, variables, [*system.h, *fitted], self.seed + 1), len(system.h)
            )

        with contextlib.suppress(UndecidedError):
            passed = self._allowance.spend("testing the combinations", test) if fitted else None
            return tuple(itertools.compress(fitted, passed or []))
        return ()

    def __str__(self) -> str:
        return " ".join(map(str, self.derivation.summary))


def observability(
    system: System,
    unknown: NameList = None,
    *,
    inputs: InputKinds = "generic",
    biases: NameList = None,
    targets: Any = None,
    seed: int = 0,
    time_limit: TimeLimit = DEFAULT_TIME_LIMIT,
) -> Observability:
    """Whether the state, and the parameters named by `unknown` ("all", or a list), follow from the outputs.

    The question is local and generic. The inputs are known, and `inputs` says that they are "generic", "constant"
    or "zero", for all of them or as a mapping. `biases` names inputs and outputs that have an unknown constant
    offset, NAME_bias. `targets` are expressions to ask about, such as "beta*I". The same `seed` gives the same run.
    """
    deadline, asked = Deadline.of(time_limit), question(system, unknown, inputs, biases, targets)
    require_seed(seed)
    generic = deadline.run("testing observability", lambda: _answer(asked, seed, deadline))
    if not given_values(asked.system):
        return generic
    special = deadline.run("testing the given values", lambda: _answer(asked.at_given_values(), seed, deadline))
    return generic if _figures(special) == _figures(generic) else dataclasses.replace(generic, at_given_values=special)


def require_seed(seed: int) -> None:
    if not isinstance(seed, int):
        raise InputError(f"The seed must be a whole number, not {seed!r}.")


def _figures(result: Observability) -> object:
    return (
        result.increments,
        result.rank,
        result.unobservable,
        result.increments_at_point,
        list(result.targets.values()),
    )


def _answer(asked: Question, seed: int, deadline: Deadline) -> Observability:
    system, variables, outputs = asked.system, asked.variables, len(asked.system.h)
    model = Model(system, variables, [*system.h, *asked.targets], seed)
    try:
        found = ranks(model, outputs, with_knowledge=True)
    except RegionsDiffer:
        if not (sides := sides_at_point(system)):
            raise
        return _answer(dataclasses.replace(asked, system=on_sides(system, sides), sides=tuple(sides)), seed, deadline)
    increments, error, is_exact = found.span.increments, found.error, model.prober.is_exact
    if asked.start:
        tied = Model(system, variables, [*system.h, *asked.targets], seed, start=dict(asked.start))
        try:
            found = ranks(tied, outputs, sum(increments), with_knowledge=True)
        except RegionsDiffer:
            raise
        except UndecidedError as cause:
            if isinstance(cause, TimeLimitError):
                raise
            raise UndecidedError(f"Observability cannot be tested at the 'initial' state. {cause}") from None
        is_exact = is_exact and tied.prober.is_exact
        is_bounded = error is not None and found.error is not None and len(found.span.rows) == sum(increments)
        error = (error or 0.0) + (found.error or 0.0) if is_bounded else None
    local, obstacle = None, ""
    if system.at:
        try:
            require_smooth([*system.f, *system.h], dict(system.at))
            there = ranks(Model(system, variables, system.h, seed, dict(system.at)), outputs, sum(increments))
            local = there.span.increments
            if local != increments:
                error = None if error is None or there.error is None else error + there.error
        except (UndecidedError, InputError) as cause:
            obstacle = str(cause)
    return Observability(
        dimension=len(variables),
        rank=found.span.rank,
        indices=indices_of(increments, outputs),
        increments=increments,
        unobservable=tuple(variables[place].name for place in found.span.hidden),
        targets=FrozenMapping(dict(zip(asked.targets, found.targets, strict=True))),
        route="finite field" if is_exact else "ball arithmetic",
        error_probability=error,
        seed=seed,
        regular=None if local is None else local == increments,
        increments_at_point=local,
        indices_at_point=None if local is None else indices_of(local, outputs),
        _question=asked,
        _point_obstacle=obstacle,
        _allowance=Allowance(deadline.remaining),
        is_conclusive=found.span.is_conclusive,
        _spare=tuple(variables[place].name for place in found.span.null_space),
    )
