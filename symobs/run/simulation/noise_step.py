"""A run without noise, which shows how short the steps of the noise must be."""

from __future__ import annotations

import numpy as np

from symobs.compile.arrays import Array
from symobs.limits import Deadline
from symobs.solvers.integration import Problem, integrate

# Noise that is held for this share of a time constant gives a variance that is right to about 0.1 %.
_NOISE_SHARE = 0.1
_MOST_SAMPLES, _MOST_WORK = 1000, 200_000


def noise_rates(problem: Problem, held: Array, end: float, deadline: Deadline) -> tuple[Array, Array]:
    """Times along the run, and how many noise steps a unit of time needs between them, by the fastest mode there."""
    size, first, n = problem.shape.plain, problem.shape.plant, problem.shape.n
    moments = np.linspace(0, end, 1 + min(_MOST_SAMPLES, 8 + _MOST_WORK // size**2))
    quiet = integrate(problem, moments, deadline, held=held)
    reached = slice(None if quiet.status == "completed" else max(1, quiet.t.size - 1))
    t, states = quiet.t[reached], quiet.states[: problem.shape.size, reached]
    shifts = 1e-6 * (1 + np.abs(states[:size]))
    nearby = states[:size, :, None] + shifts[:, :, None] * np.eye(size, size + 1, 1)[:, None]
    rows = problem.rhs(t[:, None] + np.zeros(size + 1), nearby, held)
    with np.errstate(all="ignore"):
        slopes = (rows[:size, :, 1:] - rows[:size, :, :1]).transpose(1, 0, 2) / shifts.T[:, None]
    if n and not problem.shape.is_sampled:
        m = problem.shape.filter.m
        parts = np.nan_to_num(rows[len(states) + problem.sides.size + m + n * n :, :, 0].T)
        c, joint = parts[:, : m * n].reshape(-1, m, n), parts[:, m * n :][:, : (m + n) ** 2].reshape(-1, m + n, m + n)
        cross = states[size:].T.reshape(-1, n, n) @ c.transpose(0, 2, 1) + joint[:, m:, :m]
        slopes[:, first:, first:] -= cross @ np.linalg.pinv(joint[:, :m, :m], rcond=1e-300) @ c
    speeds = np.abs(np.linalg.eigvals(np.nan_to_num(slopes, posinf=0, neginf=0))).max(axis=1)
    # A large first covariance is fast for a moment only, and held noise serves that well.
    speeds[0] = speeds[min(1, t.size - 1)] if n else speeds[0]
    speeds = np.pad(speeds, (0, moments.size - t.size), mode="edge")
    return moments, np.maximum(np.maximum(speeds[1:], speeds[:-1]) / _NOISE_SHARE, _MOST_SAMPLES / end)
