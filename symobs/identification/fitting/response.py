"""The model's outputs over a log, and their exact slopes by the parameters and the first state.

With S = ∂x/∂(θ, x₀), the sensitivities obey S' = (∂f/∂x) S + [∂f/∂θ, 0] from S = [0, I], and are integrated with x.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import sympy as sp

from symobs.algebra.jacobian import jacobian, with_flat_tips
from symobs.compile.arrays import Array
from symobs.core.constraints import bounds_of, is_singular_at, within
from symobs.identification.fitting.jumps import rounded_jumps
from symobs.limits import Deadline
from symobs.model.functions import substitute
from symobs.model.geometry import on_the_spheres, output_periods
from symobs.model.system import System
from symobs.model.validation import symbols_in
from symobs.run.angles import periods_in, unwrapped, wrapped_rows
from symobs.run.drivers import EquationDriver, Feed, StepDriver
from symobs.run.replay.feed import LogFeed
from symobs.run.replay.signals import Signals
from symobs.solvers.problem import Schedule

_RTOL, _ATOL = 1e-8, 1e-11
_ROWS_AT_ONCE = 1 << 14
# A trial that needs more steps than these, for each row and in all, counts as a failure.
_STEPS_IN_A_ROW, _MORE_STEPS = 100, 50_000


class Traced(NamedTuple):
    """The `residuals` y − h, a row for each output; their `slopes` ∂h/∂(θ, x₀), with that as the middle axis; and the
    largest size of each jump's argument, its `reach`.
    """

    residuals: Array
    slopes: Array
    reach: Array


class Response:
    """For the free `parameters`. A jump has no slope, so each that these or the states can move is rounded off.

    `jumps` has the arguments of those. Their widths are given with each run.
    """

    def __init__(self, system: System, parameters: Sequence[sp.Symbol], hold: bool) -> None:
        self._system, self._hold, states = system, hold, list(system.states)
        own = {p: sp.Dummy() for p in parameters}
        formulas, widths = rounded_jumps(
            [*_kept_inside(system, on_the_spheres(system, system.f)), *_kept_inside(system, system.h)], [*states, *own]
        )
        self.jumps, self._is_timed = list(widths), system.time in symbols_in(formulas)
        formulas, size = [item.xreplace(own) for item in formulas], len(states)
        slopes = with_flat_tips(jacobian(formulas, [*states, *own.values()]))
        table = sp.Matrix(size, len(own) + size, lambda *_: sp.Dummy())
        moved = slopes[:, :size] * table + slopes[:, size:].row_join(sp.zeros(len(formulas), size))
        constants, source = [*own.values(), *widths.values()], LogFeed(system, (), hold, {})
        resting = [name if system.is_discrete else sp.S.Zero for name in constants]
        rates = [*formulas[:size], *resting, *moved[:size, :]]
        shown = [*formulas[size:], *moved[size:, :], *(gap.xreplace(own) for gap in widths)]
        signals = source.feed.signals
        feed = Feed(
            signals,
            source.feed.held,
            [*states, *constants, *table],
            [substitute(e, signals) for e in rates],
            shown=[substitute(e, signals) for e in shown],
        )
        self._driver = (StepDriver if system.is_discrete else EquationDriver)(system, None, feed)
        self._first_slopes = np.eye(size, len(own) + size, len(own)).ravel()
        self.periods = periods_in(system, output_periods(system), system.outputs)

    def schedule(self, signals: Signals) -> Schedule:
        smooth, t = signals.without_turns(self._system), signals.t if self._is_timed else signals.t - signals.t[0]
        source = LogFeed(self._system, (), self._hold, signals.inputs_before(self._system))
        return source.schedule(t, [*smooth.u, *smooth.y], slice(None))

    def traced(
        self, schedule: Schedule, y: Array, start: Array, deadline: Deadline, counts_turns: bool
    ) -> Traced | None:
        """Over as many rows as `y` has. `start` has x₀, θ and the widths. None where the model does not get through.

        With `counts_turns`, the residual of an angle grows beyond half a turn as the model falls behind the log.
        """
        (m, count), width = y.shape, self._first_slopes.size // len(self._system.states)
        state, shown = np.concatenate([start, self._first_slopes]), np.empty((m * (1 + width) + len(self.jumps), count))
        problem = self._driver.problem(
            state, np.empty(0), _RTOL, _ATOL * min(1, np.abs(start[: len(self._system.states)]).max() or 1)
        )
        for first in range(0, max(1, count - 1), _ROWS_AT_ONCE):
            part = slice(first, min(first + _ROWS_AT_ONCE + 1, count))
            times, rows = schedule.times[part], schedule.rows[part]
            limit = deadline.with_steps(
                (_STEPS_IN_A_ROW * times.size + _MORE_STEPS)
                * (problem.rhs.parameters.size + 10 * state.size * self._system.is_discrete + state.size)
            )
            path = self._driver.trajectory(problem, Schedule(times, rows), np.arange(times.size), limit)
            if deadline.remaining <= 0:
                raise deadline.error("fitting")
            if path.status != "completed":
                return None
            shown[:, part] = self._driver.read(path, rows.T).shown
            problem = problem._replace(start=path.states[:, -1].copy())
        if not np.isfinite(shown).all():
            return None
        slopes, gaps = shown[m : m * (1 + width)].reshape(m, width, count), shown[m * (1 + width) :]
        residuals = wrapped_rows(y - shown[:m], self.periods)
        for row, period in self.periods.items() if counts_turns else ():
            residuals[row] = unwrapped(residuals[row], period)
        return Traced(residuals, slopes, np.abs(gaps).max(axis=1))


def _kept_inside(system: System, formulas: Sequence[sp.Expr]) -> list[sp.Expr]:
    """A state that reaches an assumed bound at which a root ends, as an empty tank does, counts as on it."""
    slopes = list(jacobian(formulas, system.states))
    ends = [
        b for b in bounds_of(system) if is_singular_at(system, b, slopes) and not is_singular_at(system, b, formulas)
    ]
    inside = dict(zip(system.states, within(ends, system.states), strict=True))
    return [formula.xreplace(inside) for formula in formulas]
