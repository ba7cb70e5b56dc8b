"""The times at which a function of time alone may do something brief, so that no step jumps over them.

Between its pulses such a function is flat, and an error estimate cannot tell that one is coming. But a pulse, a jump
or a corner lies at a zero or a turning point of the argument of a sharp function, and that argument is tame.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np
import sympy as sp

from symobs.algebra.domain import Point, switches
from symobs.compile.arrays import Array
from symobs.compile.functions import NumericFunction

_SHARP = (sp.exp, sp.tanh, sp.cosh, sp.erf, sp.atan, sp.atan2)
_HIGHEST_TAME_POWER = 8
_FEWEST_CELLS, _MOST_CELLS, _CELLS_IN_A_RADIAN = 4096, 500_000, 3
_NO_STATE = np.empty(0)


class Breakpoints:
    """The times for these `arguments`. They `are_shared` by all runs, unless a varied parameter moves them."""

    def __init__(self, arguments: Sequence[sp.Expr], time: sp.Symbol, values: Point, held: Sequence[sp.Symbol]) -> None:
        waves = {wave.args[0] for item in arguments for wave in item.atoms(sp.sin, sp.cos, sp.tan)}
        self._phases = NumericFunction(list(waves), time, [], values, held)
        self._arguments = [NumericFunction([item], time, [], values, held) for item in arguments]
        self.are_shared = not any(item.has(*held) for item in arguments)
        self._found = functools.lru_cache(maxsize=2)(self._search)

    @staticmethod
    def of(
        rates: Sequence[sp.Expr], time: sp.Symbol, values: Point, held: Sequence[sp.Symbol], steady: Sequence[sp.Symbol]
    ) -> Breakpoints | None:
        """`steady` are those of the `held` signals that stay the same over a run."""
        driven = [rate for rate in rates if rate.has(time)]
        found, known = set(switches(driven)), {time, *values, *steady}
        for part in {part for rate in driven for part in rate.atoms(sp.Pow, *_SHARP)}:
            if not (part.is_Pow and part.exp.is_Integer and 0 < part.exp <= _HIGHEST_TAME_POWER):
                found.update(part.args)
        arguments = [item for item in found if item.has(time) and item.free_symbols <= known]
        return Breakpoints(arguments, time, values, held) if arguments else None

    def between(self, start: float, end: float, held: Array) -> tuple[Array, float]:
        """The breakpoints in order, and the longest step, which is finite where they are too many to list.

        A zero gives two, a few roundings apart, so that each step sees one side of a jump.
        """
        return self._found(start, end, (0.0,) * held.size if self.are_shared else tuple(held))

    def are_absent(self, end: float, held: Array) -> bool:
        times, longest = self.between(0.0, end, held)
        return not times.size and longest == math.inf

    def _search(self, start: float, end: float, signals: tuple[float, ...]) -> tuple[Array, float]:
        held, grid = np.array(signals), np.linspace(start, end, _FEWEST_CELLS + 1)
        with np.errstate(all="ignore"):
            turn = np.nan_to_num(np.abs(np.diff(self._phases(grid, _NO_STATE, held))), posinf=0).max(initial=0)
            cells = int(_FEWEST_CELLS * min(max(1, _CELLS_IN_A_RADIAN * turn), 1e9))
            if cells > _MOST_CELLS:
                return np.empty(0), float(end - start) / cells
            # A turning point in the first or the last cell needs a neighbour outside.
            grid = start + (end - start) / cells * np.arange(-1, cells + 2)
            found = [_of_one(argument, held, grid) for argument in self._arguments]
        times = np.unique(np.concatenate(found))
        return times[(times > start + 1e-15 * (end - start)) & (times < end)], math.inf


def _of_one(argument: NumericFunction, held: Array, grid: Array) -> Array:
    def function(t: Array) -> Array:
        return argument(t, _NO_STATE, held).reshape(t.shape)

    values = function(grid)
    changes = np.diff(values)
    slopes = np.sign(changes) * (np.abs(changes) > 1e-14 * np.abs(values[1:]))
    moving = np.flatnonzero(np.abs(slopes) == 1)
    turns = np.flatnonzero(np.diff(slopes[moving]))
    peaks = _peaks(function, grid[moving[turns]], grid[moving[turns + 1] + 1], slopes[moving[turns]])
    grid = np.union1d(grid, peaks)
    signs = np.sign(function(grid))
    cells = np.flatnonzero((signs[:-1] * signs[1:] <= 0) & (signs[:-1] != 0))
    low, high = grid[cells], grid[cells + 1]
    for _ in range(60 if cells.size else 0):
        middle = (low + high) / 2
        is_before = np.sign(function(middle)) == signs[cells]
        low, high = np.where(is_before, middle, low), np.where(is_before, high, middle)
    return np.concatenate([peaks, np.nextafter(low, -np.inf), np.nextafter(high, np.inf)])


def _peaks(function: Callable[[Array], Array], low: Array, high: Array, signs: Array) -> Array:
    """The greatest of sign × function in each bracket."""
    for _ in range(45 if low.size else 0):
        left, right = low + 0.45 * (high - low), low + 0.55 * (high - low)
        is_rising = signs * function(left) < signs * function(right)
        low, high = np.where(is_rising, left, low), np.where(is_rising, high, right)
    return (low + high) / 2
