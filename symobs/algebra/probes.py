"""Random points at which to run a program: in a prime field where that is sound, and else in real balls."""

from __future__ import annotations

import dataclasses
import itertools
import math
import random
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field

import sympy as sp

from symobs.algebra.arithmetic import Arithmetic, Balls, PrimeField, Scalar
from symobs.algebra.balls import Enclosure
from symobs.algebra.domain import Domain, Point, value_at
from symobs.algebra.precision import DOUBLE_BITS, working_precision
from symobs.algebra.program import Program
from symobs.algebra.taylor import Expansion
from symobs.algebra.ties import Ties
from symobs.algebra.zero_test import is_one_piece
from symobs.errors import UndecidedError
from symobs.model.functions import substitute
from symobs.model.geometry import onto_the_sphere
from symobs.threads import cached_property

_POINTS_FOR_PIECES = 12
_BASE_BITS = 512
_DRAWS_OF_CONSTANTS, _POINTS_FOR_SIDES = 4, 60
_MOST_EXTRA_BITS = 40_000


@dataclass(frozen=True)
class Probe:
    """The `values` of a program's symbol nodes and call nodes. A real one has its `point` too.

    `seed` fixes the later course of the inputs, so that every run at one probe sees the same.
    """

    arithmetic: Arithmetic
    values: dict[int, Scalar]
    region: Point
    seed: int
    point: Point = field(default_factory=dict)


def _is_formula(program: Program, value: sp.Expr, fixed: Point) -> bool:
    """Whether the program computes the value from symbols that are drawn."""
    return bool(value.free_symbols) and value.free_symbols.isdisjoint(fixed) and value in program.given


class Prober:
    """Draws probes. `fixed` pins some symbols, and `depth` is about the number of orders that will be run.

    The symbols of each of the `spheres` get values whose squares add up to 1.

    A region gives a side, 1 or −1, to the sign at each switch of abs, sign, min or max.
    """

    def __init__(
        self,
        program: Program,
        seed: int,
        depth: int,
        fixed: Point | None = None,
        in_balls: bool = False,
        spheres: Sequence[Sequence[sp.Symbol]] = (),
    ) -> None:
        self.program, self._depth, self._fixed = program, depth, fixed or {}
        self._spheres = [vector for vector in spheres if self._fixed.keys().isdisjoint(vector)]
        in_balls = in_balls or any(call.symbols & set(vector) for call in program.calls.values() for vector in spheres)
        self.generator = random.Random(seed)
        self.ties = Ties(program)
        self.switches = [call.expression for call in program.calls.values() if isinstance(call.expression, sp.sign)]
        # A pinned symbol leaves a call no random value, and a prime field has no other.
        is_pinnable = not self._fixed or (
            all(value.is_Rational or _is_formula(program, value, self._fixed) for value in self._fixed.values())
            and all(call.symbols.isdisjoint(self._fixed) for call in program.calls.values())
        )
        self.is_exact = not in_balls and is_pinnable and self.ties.are_settled(self.generator)

    @property
    def needed(self) -> int:
        """How many probes of a region to compare. Real ones may lie on different branches of a function."""
        return 1 if self.is_exact else _POINTS_FOR_PIECES if self.has_branches else 2

    @property
    def has_branches(self) -> bool:
        calls = (call.expression for call in self.program.calls.values() if call.expression not in self.switches)
        return not all(map(is_one_piece, calls))

    def regions(self) -> list[Point]:
        """The choices of sides that may have a point, and agree with the pinned symbols."""
        pinned = {sign: side for sign in self.switches if (side := substitute(sign, self._fixed)) in (1, -1)}
        regions = self._real_domain.regions(self.switches) if self.switches else [{}]
        return [region for region in regions if pinned.items() <= region.items()]

    def regions_met(self, moving: Collection[sp.Symbol]) -> list[list[Point]]:
        """For some values of the other symbols, the regions in which a real point was found as these move."""
        symbols, regions, groups = sorted(self.program.symbols, key=str), self.regions(), []
        for seed, first in enumerate(itertools.islice(self._real_domain.points(symbols), _DRAWS_OF_CONSTANTS)):
            held = {symbol: value for symbol, value in first.items() if symbol not in moving}
            points = self._real_domain.points(symbols, held, seed, tries=_POINTS_FOR_SIDES)
            sides = {tuple(value_at(sign, point) for sign in self.switches) for point in points}
            groups.append([own for own in regions if tuple(float(own[sign]) for sign in self.switches) in sides])
        return groups

    @cached_property
    def _real_domain(self) -> Domain:
        return self.program.domain.within(call.expression for call in self.program.calls.values())

    def sharper(self, probe: Probe) -> Probe | None:
        """The same real point with more precision, up to a limit."""
        if isinstance(probe.arithmetic, Balls) and probe.arithmetic.bits < _MOST_EXTRA_BITS:
            found = self._real_probe(Balls(4 * probe.arithmetic.bits), probe.point, probe.region)
            return found and dataclasses.replace(found, seed=probe.seed)
        return None

    def probes(self, region: Point) -> Iterator[Probe]:
        """Independent probes, each with an arithmetic of its own. Real ones may run out."""
        if not self.is_exact:
            yield from self._real_probes(region)
        while self.is_exact:
            arithmetic, program = self.ties.field(self.generator), self.program
            kept = {
                node: arithmetic.number(region[c.expression])
                for node, c in program.calls.items()
                if c.expression in region
            }
            pinned = {program.symbols[s]: value for s, value in self._fixed.items() if s in program.symbols}
            kept |= {node: arithmetic.number(value) for node, value in pinned.items() if value.is_Rational}
            values = self._on_spheres(self.ties.values(arithmetic, self.generator, kept), arithmetic)
            if formulas := {node: value for node, value in pinned.items() if not value.is_Rational}:
                found = Expansion(program, arithmetic, {node: arithmetic.series([v]) for node, v in values.items()})
                values |= {node: found.values[program.given[value]][0] for node, value in formulas.items()}
            yield Probe(arithmetic, values, region, self.generator.getrandbits(64))

    def _on_spheres(self, values: dict[int, Scalar], arithmetic: Arithmetic) -> dict[int, Scalar]:
        for nodes in ([self.program.symbols[x] for x in vector] for vector in self._spheres):
            values |= dict(
                zip(nodes, onto_the_sphere([values[node] for node in nodes], arithmetic.number(1)), strict=True)
            )
        return values

    def moved(self, probe: Probe, changed: Collection[sp.Symbol]) -> Probe:
        """A probe in the same arithmetic and region, with other values for some symbols."""
        arithmetic = probe.arithmetic
        if isinstance(arithmetic, PrimeField):
            sides = {
                node: probe.values[node] for node, call in self.program.calls.items() if call.expression in probe.region
            }
            values = self.ties.values(arithmetic, self.generator, probe.values, changed) | sides
            return Probe(arithmetic, self._on_spheres(values, arithmetic), probe.region, self.generator.getrandbits(64))
        # Stay near, and so on the same branch of each root and inverse function.
        for step in range(1, 30):
            shifts = {s: 1 + sp.Rational(self.generator.randrange(1, 10**6), 10**6 * 2**step) for s in changed}
            point = {symbol: value * shifts.get(symbol, 1) for symbol, value in probe.point.items()}
            if (found := self._real_probe(arithmetic, point, probe.region)) is not None:
                return found
        raise UndecidedError("No second point was found at which the model is defined.")

    def across(self, probe: Probe, region: Point) -> Probe:
        """The same values, with the formulas of another region. Raises ZeroDivisionError where those have no value."""
        if isinstance(probe.arithmetic, PrimeField):
            sides = {node: region.get(call.expression) for node, call in self.program.calls.items()}
            values = probe.values | {node: probe.arithmetic.number(side) for node, side in sides.items() if side}
        elif (found := self._real_probe(probe.arithmetic, probe.point, region)) is not None:
            values = found.values
        else:
            raise ZeroDivisionError
        return dataclasses.replace(probe, values=values, region=region)

    def _real_probe(self, arithmetic: Arithmetic, point: Point, region: Point) -> Probe | None:
        for vector in self._spheres:
            point = point | dict(zip(vector, onto_the_sphere([point[x] for x in vector], sp.S.One), strict=True))
        if self._spheres and not self._real_domain.allows(point):
            return None
        with arithmetic.active():
            values = self.real_values(Enclosure(point | region))
        return None if values is None else Probe(arithmetic, values, region, self.generator.getrandbits(64), point)

    def real_values(self, enclosure: Enclosure) -> dict[int, Scalar] | None:
        values = {node: enclosure.value(symbol) for symbol, node in self.program.symbols.items()}
        values |= {node: enclosure.value(call.expression) for node, call in self.program.calls.items()}
        return values if all(value.is_finite() for value in values.values()) else None

    def _saturations(self, point: Point) -> Iterator[Scalar]:
        """About the logarithm of how close each tanh and erf is to 1."""
        for call in (call.expression for call in self.program.calls.values()):
            if isinstance(call, sp.tanh | sp.erf):
                argument = Enclosure(point).value(call.args[0])
                yield 2 * argument if isinstance(call, sp.tanh) else argument * argument

    def _real_probes(self, region: Point) -> Iterator[Probe]:
        symbols = sorted({*self.program.symbols, *(s for v in self._fixed.values() for s in v.free_symbols)}, key=str)
        numbers = {symbol: value for symbol, value in self._fixed.items() if value.is_number}
        for point in self._real_domain.points(symbols, numbers, self.generator.getrandbits(32)):
            point |= {symbol: substitute(value, point) for symbol, value in self._fixed.items()}
            rough = self._real_probe(Balls(_BASE_BITS), point, region)
            if rough is None:
                continue
            # A term like exp(-8000/T) is lost beside 1, unless the precision spans the gap.
            with working_precision(DOUBLE_BITS):
                sizes = [abs(value).log() for value in rough.values.values() if 0 not in value]
                sizes += self._saturations(point | region)
                extra = 2 * self._depth * math.fsum(abs(float(size)) for size in sizes)
            if extra < _MOST_EXTRA_BITS:
                probe = self._real_probe(Balls(_BASE_BITS + 24 * self._depth + int(extra)), point, region)
                yield from [] if probe is None else [probe]
