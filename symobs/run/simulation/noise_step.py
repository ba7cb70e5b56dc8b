"""How short the steps must be over which white noise is held.

A run without noise gives a first answer. But noise takes a nonlinear model to states at which it may be faster, so a
pilot run with noise then tests that answer.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from symobs.compile.arrays import Array
from symobs.limits import Deadline
from symobs.solvers.integration import integrate
from symobs.solvers.problem import Problem, Trajectory

# Noise that is held for this share of a time constant gives a variance that is right to about 0.1 %.
_NOISE_SHARE = 0.1
_MOST_SAMPLES, _MOST_WORK = 1000, 200_000
_MOST_PILOTS, _MOST_STEPS_OF_A_PILOT = 4, 100_000
# A pilot shortens the steps if this share of its samples needs them this much shorter.
_RARE, _WORTH_IT = 0.02, 1.5
_MOST_STEPS_FOR_A_PILOT_TO_ASK = 5_000_000
# Where the right step would move a state by less than this share of its range, its jitter at a jump does not matter.
_UNSEEN = 1e-4


class NoiseRates(NamedTuple):
    """A unit of time needs `rates[k]` steps after `moments[k]`. `wanted` is a higher rate that was too costly, or 0."""

    moments: Array
    rates: Array
    wanted: float = 0.0

    @property
    def steps(self) -> Array:
        """How many there are up to each moment."""
        return np.concatenate([[0], np.cumsum(self.rates * np.diff(self.moments))])


# For the times to record and the rates: the run, its held signals at those times, and the length of its steps there.
Pilot = Callable[[Array, NoiseRates], tuple[Trajectory, Array, Array]]


def quiet_rates(problem: Problem, held: Array, end: float, deadline: Deadline) -> NoiseRates:
    """By the fastest mode along the run without noise."""
    moments = np.linspace(0, end, _sample_count(problem))
    quiet = integrate(problem, moments, deadline, held=held)
    reached = slice(None if quiet.status == "completed" else max(1, quiet.t.size - 1))
    speeds = _speeds(_slopes(problem, quiet.t[reached], quiet.states[:, reached], held))
    # A large first covariance is fast for a moment only, and held noise serves that well.
    speeds[0] = speeds[min(1, speeds.size - 1)] if problem.shape.n else speeds[0]
    speeds = np.pad(speeds, (0, moments.size - speeds.size), mode="edge")
    return NoiseRates(moments, np.maximum(np.maximum(speeds[1:], speeds[:-1]) / _NOISE_SHARE, _MOST_SAMPLES / end))


def noisy_rates(problem: Problem, held: Array, found: NoiseRates, pilot: Pilot, most_for_a_jump: int) -> NoiseRates:
    """The rates, raised to what pilot runs need. When noise will do so is not known, so they are raised throughout.

    At a jump no step is short enough once the noise is weak, so a jump may ask for no more steps than the given number.
    """
    end = float(found.moments[-1])
    for _ in range(_MOST_PILOTS):
        times = np.linspace(0, np.interp(_MOST_STEPS_OF_A_PILOT, found.steps, found.moments), _sample_count(problem))
        path, noisy, lengths = pilot(times, found)
        if path.status != "completed":
            break
        t, states, noisy, lengths = times[1:-1], path.states[:, 1:-1], noisy[:, 1:-1], lengths[1:-1]
        slopes = _slopes(problem, t, states, held)
        speeds = _speeds(slopes)
        is_short = speeds * lengths > _WORTH_IT * _NOISE_SHARE
        smooth = np.quantile(np.where(is_short, speeds / _NOISE_SHARE, 0), 1 - _RARE)
        jumping = 0.0 if smooth else _rate_at_jumps(problem, t, states, held, noisy, lengths, slopes)
        rate = max(min(smooth, _MOST_STEPS_FOR_A_PILOT_TO_ASK / end), min(jumping, most_for_a_jump / end))
        wanted, is_raised = max(smooth, jumping), rate > found.rates.min()
        rates = np.maximum(found.rates, rate)
        found = NoiseRates(found.moments, rates, wanted if wanted > _WORTH_IT * rates.min() else 0.0)
        if not is_raised or found.wanted:
            break
    return found


def _sample_count(problem: Problem) -> int:
    return 1 + min(_MOST_SAMPLES, 8 + _MOST_WORK // problem.shape.plain**2)


def _speeds(slopes: Array) -> Array:
    return np.abs(np.linalg.eigvals(np.nan_to_num(slopes, posinf=0, neginf=0))).max(axis=1)


def _differences(problem: Problem, t: Array, states: Array, held: Array, start: Array, stop: Array) -> Array:
    """For each time, the change of the rates as each state goes from one offset to the other, over their distance."""
    size = problem.shape.plain
    points = (states[:size, :, None] + offsets[:, :, None] * np.eye(size)[:, None] for offsets in (start, stop))
    low, high = (problem.values_at(t[:, None] + np.zeros(size), point, held)[:size] for point in points)
    with np.errstate(all="ignore"):
        return (high - low).transpose(1, 0, 2) / (stop - start).T[:, None]


def _slopes(problem: Problem, t: Array, states: Array, held: Array) -> Array:
    """The Jacobian at each time, with a filter's correction. It is taken to one side, as a state may rest at a jump."""
    shape, size, n = problem.shape, problem.shape.plain, problem.shape.n
    shifts = 1e-6 * (1 + np.abs(states[:size]))
    slopes = _differences(problem, t, states, held, shifts, 2 * shifts)
    if n and not shape.is_sampled:
        rows = np.nan_to_num(problem.values_at(t, states, held)[shape.size + shape.guards :].T)
        c, joint = (rows[:, shape.filter.matrices.span(name)] for name in ("c", "joint"))
        m = shape.filter.m
        c, joint = c.reshape(-1, m, n), joint.reshape(-1, m + n, m + n)
        cross = states[size : shape.size].T.reshape(-1, n, n) @ c.transpose(0, 2, 1) + joint[:, m:, :m]
        slopes[:, shape.plant :, shape.plant :] -= cross @ np.linalg.pinv(joint[:, :m, :m], rcond=1e-300) @ c
    return slopes


def _rate_at_jumps(
    problem: Problem, t: Array, states: Array, held: Array, noisy: Array, lengths: Array, slopes: Array
) -> float:
    """The Jacobian does not see a jump. The slope over the distance that noise moves a state in one step does."""
    size = problem.shape.plain
    with np.errstate(all="ignore"):
        pushes = np.nan_to_num(problem.values_at(t, states, noisy) - problem.values_at(t, states, held))[:size]
        shifts = np.sqrt(np.mean(pushes**2 * lengths, axis=1))[:, None] * np.sqrt(lengths)
        secants = _differences(problem, t, states, held, -shifts, shifts)
    is_jump = np.isfinite(secants) & (np.abs(secants) > 3 * np.abs(slopes))
    loads = _speeds(np.where(is_jump, secants, 0)) * lengths / _NOISE_SHARE
    # That distance goes as the root of the step's length, and so does the load.
    is_seen = is_jump.any(axis=1).T & (shifts >= _UNSEEN * loads * np.ptp(states[:size], axis=1, keepdims=True))
    return float(np.where((loads > _WORTH_IT) & is_seen.any(axis=0), loads**2 / lengths, 0).max())
