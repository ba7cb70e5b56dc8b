"""The search for a certificate: the widest region first, and on it the highest rate that needs no large gain."""

from __future__ import annotations

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import sympy as sp

from symobs.algebra.domain import Domain, restrictions
from symobs.analysis.measured import as_read, inverted, vanish
from symobs.limits import progress
from symobs.methods.lmi import bounds, checker
from symobs.methods.lmi.certificate import Certificate, Splitting
from symobs.methods.lmi.inequality import USUAL_MARGIN, Inequality, Scales, Solution, inequalities_for
from symobs.methods.lmi.regions import Region, assumed, boxes, variables_of
from symobs.methods.lmi.splitting import splittings, with_slopes
from symobs.model.coercion import decimal
from symobs.model.functions import substitute
from symobs.model.system import System
from symobs.run.duration import cycle_time, plant_speed
from symobs.synthesis.own_run import OwnRun
from symobs.threads import cached_property

# In the states' own scales, a default rate may need this much gain and overshoot, or 3 times those of the least rate.
_MOST_GAIN, _MOST_OVERSHOOT, _ABOVE_THE_LEAST = 20.0, 100.0, 3.0
# The box of a longer run is taken if it costs no more than this factor in the rate.
_PRICE_OF_A_BOX = 5.0
_SMALL_MARGIN, _DIGITS = 0.001, (3, 4, 6, 9, 13)
# In multiplications, all the inequalities of one design together.
MOST_WORK = 6e9


class Found(NamedTuple):
    """A `certificate` that has passed the checker. Its box, if it has one, holds the model's run up to `until`."""

    certificate: Certificate
    until: float


class Attempt(NamedTuple):
    """A `splitting` with its bounds on a `region`."""

    region: Region
    splitting: Splitting


class Search:
    """The plant has the values of its parameters filled in. `attempts` are those that were made, in their order.

    Only `with_short_runs` may a box hold less of the plant's run than a simulation usually shows.
    """

    def __init__(self, plant: System, run: OwnRun, with_short_runs: bool) -> None:
        self._with_short_runs = with_short_runs
        self.plant, self.run, self.attempts, self.is_cut_short = plant, run, list[Attempt](), False
        self._period, self._work = cycle_time(plant), 0.0
        self._inequalities = functools.cache(self._built)
        self._solved = functools.cache(self._solution)

    @cached_property
    def _splittings(self) -> list[tuple[Splitting, list[sp.Symbol]]]:
        """Each with the variables of its slopes. A sensor is inverted only where that is proved with no condition."""
        plant, views = self.plant, [as_read(self.plant)]
        if (bare := inverted(plant)) is not None and not bare.region:
            sensed = dict(zip(plant.outputs, plant.h, strict=True))
            gaps = [substitute(bare.readings[y], sensed) - g for y, g in zip(plant.outputs, bare.system.h, strict=True)]
            views = [bare, *views] if vanish(gaps, Domain(restrictions([*plant.f, *plant.h]))) else views
        return [(item, variables_of(plant, with_slopes(item))) for view in views for item in splittings(view)]

    def best(self, rates: Sequence[float], with_boxes: bool = True) -> Found | None:
        """A certificate for one of the `rates`, which fall."""
        everywhere = [Attempt(Region((), "everywhere"), splitting) for splitting, _ in self._splittings]
        regions = ((assumed(self.plant, variables), splitting) for splitting, variables in self._splittings)
        found = self._best_of(everywhere, rates) or self._best_of([Attempt(r, s) for r, s in regions if r], rates)
        if found is not None or not with_boxes:
            return found
        each = (
            [Attempt(box, splitting) for box in boxes(self.plant, variables, self.run, self._with_short_runs)]
            for splitting, variables in self._splittings
        )
        for attempts in itertools.zip_longest(*each):
            higher = [rate for rate in rates if found is None or rate > found.certificate.rate * (1 + 1e-9)]
            found = self._best_of(list(filter(None, attempts)), higher) or found
            if found is not None and found.certificate.rate * _PRICE_OF_A_BOX * (1 + 1e-9) >= rates[0]:
                break
        return found

    def _best_of(self, attempts: Sequence[Attempt], rates: Sequence[float]) -> Found | None:
        """The first certificate for the highest rate."""
        best = None
        for found in (item for attempt in attempts for item in self._certificates(attempt, rates)):
            best = found if best is None or found.certificate.rate > best.certificate.rate else best
            if best.certificate.rate == decimal(rates[0]):
                break
        return best

    def _certificates(self, attempt: Attempt, rates: Sequence[float]) -> Iterator[Found]:
        plant, region = self.plant, attempt.region
        progress(f"seeking a certificate {'on a box' if region.scope == 'box' else 'without a box'}")
        if (rough := bounds.proposed(plant, attempt.splitting, region.relations)) is None:
            return
        self.attempts.append(Attempt(region, rough))
        # The bounds are proved only where the samples' bounds have a solution.
        if not any(self._chosen(inequality, rates) for inequality in self._inequalities(rough)):
            return
        sure, relations = bounds.proved(plant, rough, region.relations), region.relations
        for inequality in self._inequalities(sure):
            if (chosen := self._chosen(inequality, rates)) is not None:
                splitting, kept = bounds.widened(plant, sure, relations) if region.scope == "box" else (sure, relations)
                if (certificate := self._exact(*chosen, splitting, region._replace(relations=kept))) is not None:
                    yield Found(certificate, region.until)

    def _built(self, splitting: Splitting) -> list[Inequality]:
        plant, run = self.plant, self.run
        speed = 1.0 if plant.is_discrete else max(plant_speed(plant), run.rate)
        scales = Scales(run.sizes(plant.states), run.sizes(splitting.outputs), speed)
        return list(inequalities_for(splitting, plant.states, scales, self._period))

    def is_feasible(self, splitting: Splitting, rate: float) -> bool:
        return any(self._solved(inequality, rate, USUAL_MARGIN) for inequality in self._inequalities(splitting))

    def _solution(self, inequality: Inequality, rate: float, margin: float) -> Solution | None:
        if self._work + inequality.work > MOST_WORK:
            self.is_cut_short = True
            return None
        self._work += inequality.work
        return inequality.solve(rate, margin)

    def _chosen(self, inequality: Inequality, rates: Sequence[float]) -> tuple[Inequality, Solution] | None:
        """The solution for the highest rate at which the gain is moderate. A single rate is had at any gain."""
        solve = functools.partial(self._solved, inequality)
        if len(rates) == 1:
            edge = inequality.on_the_edge(decimal(rates[0]))
            for item, margin in itertools.product([edge or inequality], (USUAL_MARGIN, _SMALL_MARGIN)):
                if (solution := self._solved(item, rates[0], margin)) is not None:
                    return item, solution
            return None
        first = solve(rates[0], USUAL_MARGIN)
        if first is not None and first.gain <= _MOST_GAIN and first.overshoot <= _MOST_OVERSHOOT:
            return inequality, first
        if (least := solve(rates[-1], USUAL_MARGIN) or first) is None:
            return None
        gain, overshoot = max(_MOST_GAIN, _ABOVE_THE_LEAST * least.gain), _ABOVE_THE_LEAST * least.overshoot
        solutions = filter(None, (solve(rate, USUAL_MARGIN) for rate in rates))
        moderate = (
            item for item in solutions if item.gain <= gain and item.overshoot <= max(_MOST_OVERSHOOT, overshoot)
        )
        return inequality, next(moderate, least)

    def _exact(
        self, inequality: Inequality, solution: Solution, splitting: Splitting, region: Region
    ) -> Certificate | None:
        """The solution in the fewest digits that pass the checker."""
        rate, progress_of_a_step = decimal(solution.rate), solution.rate * (self._period or 0)
        progress("checking the certificate")
        for digits in _DIGITS:
            gains = inequality.rounded(solution, digits)
            factor = _contraction(progress_of_a_step, digits) if self.plant.is_discrete else None
            certificate = Certificate(gains.P, rate, region.relations, region.scope, factor, splitting, *gains[1:])
            if next(checker.matrix_flaws(self.plant, certificate), None) is None:
                scope = region.scope if region.relations else "everywhere"
                return None if checker.flaw(self.plant, certificate) else dataclasses.replace(certificate, scope=scope)
        return None


def _contraction(exponent: float, digits: int) -> sp.Rational:
    """A decimal just below exp(−exponent), with these digits of its distance from 0 or 1."""
    factor = math.exp(-min(exponent, 300))
    unit = 10 ** (digits - 1 - math.floor(math.log10(min(factor, -math.expm1(-exponent)))))
    return sp.Rational(math.floor(factor * (1 - 1e-15) * unit), unit)
