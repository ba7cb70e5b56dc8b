"""The rows of the observability matrix at a probe, without expanding a single Lie derivative."""

from __future__ import annotations

import random
from collections.abc import Mapping, Sequence

import sympy as sp

from symobs.algebra.arithmetic import Row, Scalar, Series, SeriesArithmetic
from symobs.algebra.balls import Enclosure
from symobs.algebra.domain import Domain, Point
from symobs.algebra.probes import Probe, Prober
from symobs.algebra.program import Program
from symobs.algebra.taylor import Covector, Expansion, lie_derivatives
from symobs.analysis.sides import switching_names
from symobs.errors import UndecidedError
from symobs.model.system import System
from symobs.model.writer import text
from symobs.threads import cached_property


class Model:
    """A system as a program. `functions` are what may be measured or asked about, and `variables` the unknowns.

    `start` ties some states to formulas in the parameters. The probes then keep those ties, and lie at the time 0.
    """

    def __init__(
        self,
        system: System,
        variables: Sequence[sp.Symbol],
        functions: Sequence[sp.Expr],
        seed: int,
        fixed: Point | None = None,
        in_balls: bool = False,
        start: Point | None = None,
    ) -> None:
        self.system, self.variables, self.start = system, variables, start or {}
        if start:
            is_timed = any(item.has(system.time) for item in (*system.f, *functions))
            fixed = start | ({system.time: sp.S.Zero} if is_timed else {})
        self.is_pinned = bool(fixed)
        period = [system.sample_time] if system.is_discrete else []
        self.program = Program([*system.f, *functions, *period, *variables, *self.start.values()], Domain.of(system))
        # In discrete time a call is taken at many states, and the ties between those values are not known.
        in_balls = in_balls or (
            system.is_discrete and any(c.symbols & {*self._signals} for c in self.program.calls.values())
        )
        self.prober = Prober(self.program, seed, len(variables), fixed, in_balls, system.unit_vectors)
        if not (self.prober.is_exact or in_balls) and (merged := self.program.in_exponentials()):
            prober = Prober(merged, seed, len(variables), fixed, in_balls, system.unit_vectors)
            if prober.is_exact:
                self.program, self.prober = merged, prober
        results = self.program.results
        self.rates = results[: len(system.f)]
        self.functions = results[len(system.f) : len(system.f) + len(functions)]
        self._period = results[len(system.f) + len(functions)]
        changing = [switch for switch in self.prober.switches if system.is_discrete and switch.has(*self._signals)]
        if changing:
            raise UndecidedError(
                f"In discrete time, {switching_names(system)} may switch at {text(changing[0].args[0])} = 0 "
                "at any step. Choose its side with 'assume'."
            )

    @property
    def _signals(self) -> list[sp.Symbol]:
        return [*self.system.states, *self.system.inputs, self.system.time]

    @cached_property
    def _moving(self) -> list[int]:
        return self.program.depending_on(self._signals)

    @cached_property
    def changing(self) -> set[sp.Symbol]:
        """All but the constants."""
        system = self.system
        rates = zip(system.states, system.f, strict=True)
        return {system.time, *system.inputs, *(x for x, rate in rates if rate != (x if system.is_discrete else 0))}

    @cached_property
    def regions_met(self) -> list[list[Point]]:
        return self.prober.regions_met(self.changing)

    def leaves(self, probe: Probe, length: int) -> dict[int, Series]:
        """The series that a run starts from. An input has random derivatives."""
        arithmetic, symbols = probe.arithmetic, self.program.symbols
        terms = {node: [value] for node, value in probe.values.items()}
        for name in symbols.keys() & {self.system.time}:
            terms[symbols[name]].append(arithmetic.number(1))
        for name in (name for name in self.system.inputs if name in symbols):
            terms[symbols[name]] += [self._drawn(probe, name, order) for order in range(1, length)]
        return {node: arithmetic.series(coefficients) for node, coefficients in terms.items()}

    def _drawn(self, probe: Probe, name: sp.Symbol, order: int) -> Scalar:
        return probe.arithmetic.random(random.Random(hash((probe.seed, self.system.inputs.index(name), order))))

    def gradients(self, arithmetic: SeriesArithmetic, leaves: Mapping[int, Series], length: int) -> list[Covector]:
        """The gradient of every node along the solution."""
        rates = {self.program.symbols[state]: rate for state, rate in zip(self.system.states, self.rates, strict=True)}
        return Expansion(self.program, arithmetic, leaves, rates, self._moving, length).gradients(self.variables)

    def rows(self, probe: Probe, orders: Sequence[int]) -> list[list[Row]]:
        """For each function, the differentials of its first `orders[i]` derivatives, or later values.

        Raises ZeroDivisionError where the model is not defined.
        """
        length = max([1, *orders])
        if self.system.is_discrete:
            return self._iterated_rows(probe, orders)
        arithmetic = probe.arithmetic
        gradients = self.gradients(arithmetic, self.leaves(probe, length), length)
        jacobian = [gradients[rate] for rate in self.rates]
        return [
            [self._row(probe, form) for form in lie_derivatives(arithmetic, gradients[node], jacobian, count)][:count]
            for node, count in zip(self.functions, orders, strict=True)
        ]

    def differentials(self, probe: Probe, nodes: Sequence[int]) -> list[Row]:
        gradients = self.gradients(probe.arithmetic, self.leaves(probe, 1), 1) if nodes else []
        return [self._row(probe, gradients[node]) for node in nodes]

    def _row(self, probe: Probe, covector: Covector) -> Row:
        row = [probe.arithmetic.number(0)] * len(self.variables)
        for place, entry in covector.items():
            row[place] = entry[0]
        return row

    def _iterated_rows(self, probe: Probe, orders: Sequence[int]) -> list[list[Row]]:
        arithmetic, size = probe.arithmetic, len(self.variables)
        identity = [self._row(probe, {place: arithmetic.constant(sp.S.One)}) for place in range(size)]
        sensitivity, values = arithmetic.matrix(identity), probe.values
        found: list[list[Row]] = [[] for _ in orders]
        for step in range(max(orders, default=0)):
            expansion = Expansion(
                self.program, arithmetic, {node: arithmetic.series([v]) for node, v in values.items()}
            )
            gradients = expansion.gradients(self.variables)
            now = arithmetic.matrix([self._row(probe, gradients[node]) for node in self.functions]) * sensitivity
            for rows, row, count in zip(found, now.tolist(), orders, strict=True):
                rows += [row] if step < count else []
            if step + 1 < max(orders):
                jacobian = [self._row(probe, gradients[rate]) for rate in self.rates]
                sensitivity = arithmetic.matrix(jacobian + identity[len(jacobian) :]) * sensitivity
                values = self._next_values(probe, expansion, step + 1)
        return found

    def _next_values(self, probe: Probe, expansion: Expansion, step: int) -> dict[int, Scalar]:
        system, symbols, prober = self.system, self.program.symbols, self.prober
        now = {symbol: expansion.values[node][0] for symbol, node in symbols.items()}
        later = now | {state: expansion.values[rate][0] for state, rate in zip(system.states, self.rates, strict=True)}
        for name in (name for name in system.inputs if name in now):
            # A real input stays near, so that it keeps to the assumptions.
            shift = self._drawn(probe, name, step)
            later[name] = shift if prober.is_exact else probe.values[symbols[name]] + shift / 16
        if system.time in now:
            later[system.time] = now[system.time] + expansion.values[self._period][0]
        if prober.is_exact:
            return probe.values | {symbols[symbol]: value for symbol, value in later.items()}
        values = prober.real_values(Enclosure(later | probe.region))
        if values is None:
            raise ZeroDivisionError
        return values
