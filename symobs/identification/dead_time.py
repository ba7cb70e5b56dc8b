"""Whether a log asks for a dead time, for a direct term, or for a plant that is at rest before its step."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable

import numpy as np
import scipy

from symobs.compile.arrays import Array
from symobs.identification.model_fit import POOR_FIT, Fit, Structure, fitted, is_stable, residuals

LONGEST_DELAY = 500
_MOST_ROWS, _MOST_STEPS_OF_A_TEST = 10_000, 3
# What each further term must gain, in twice the log-likelihood. A delay is picked from many, so it is more than usual.
_PRICE = 16.0


def is_step_test(u: Array) -> bool:
    """Whether the input makes a few large steps, and is all but constant between them."""
    steps = np.diff(u)
    is_large = np.abs(steps) > 0.1 * np.ptp(u)
    if not 0 < is_large.sum() <= _MOST_STEPS_OF_A_TEST:
        return False
    return bool(np.ptp(u[1:] - np.cumsum(steps * is_large)) < 0.1 * np.ptp(u))


def first_step(u: Array) -> int:
    return int(np.argmax(np.abs(np.diff(u)) > 0.1 * np.ptp(u))) + 1


def starts_at_rest(u: Array, y: Array) -> bool:
    """A step test does, unless the readings before its step show a drift."""
    if not is_step_test(u):
        return False
    times = np.flatnonzero(~np.isnan(y[: first_step(u)]))
    if times.size < 4 or not np.ptp(y[times]):
        return True
    line = scipy.stats.linregress(times, y[times])
    return not (line.pvalue < 1e-4 and abs(line.slope) * times.size > 0.01 * (np.nanmax(y) - np.nanmin(y)))


def chosen_structure(
    u: Array, y: Array, order: int, plain: Fit, given: Structure, is_open: tuple[bool, bool]
) -> Structure:
    """`plain` is the fit with the `given` structure. `is_open` says if the delay and the direct term may change."""
    found = _with_delay(u, y, order, plain, given, is_open)
    before = y[: first_step(u)]
    if not found.is_at_rest or np.isnan(before).all():
        return found
    # A model of too low an order moves its level to make up for that, and so spoils its gain.
    fit = fitted(u, y, order, None, None, found, is_rough=True)
    error = np.nanstd(np.diff(residuals(u, y, fit))) / math.sqrt(2 * np.isfinite(before).sum())
    if not abs(fit.offsets[1] - np.nanmean(before)) > 3 * error:
        return found
    return _with_delay(u, y, order, plain, given._replace(level=float(np.nanmean(before))), is_open)


def _with_delay(u: Array, y: Array, order: int, plain: Fit, given: Structure, is_open: tuple[bool, bool]) -> Structure:
    first = max(0, first_step(u) - _MOST_ROWS // 10) if u.size > _MOST_ROWS and is_step_test(u) else 0
    if not any(is_open) or (not is_step_test(u) and _leaves_nothing(u, y, plain)):
        return given
    # A slow plant's step needs more rows than the search can afford, so it is given all of them.
    rows = slice(first, None if is_step_test(u) else first + _MOST_ROWS)
    u, y = u[rows], y[rows]
    most = min(
        LONGEST_DELAY,
        (int(np.isfinite(y).sum()) - 6 * order - 4) // 2,
        u.size - first_step(u) - 3 * order if is_step_test(u) else u.size,
    )
    if np.ptp(u[: u.size - max(most, 0)]) == 0 or not np.nanstd(y) > 0:
        most = 0

    @functools.cache
    def tried(delay: int, has_direct: bool) -> Fit:
        return fitted(u, y, order, None, None, given._replace(delay=delay, has_direct=has_direct), is_rough=True)

    def noise(delay: int, has_direct: bool = given.has_direct) -> float:
        return max(tried(delay, has_direct).noise, 1e-9 * float(np.nanstd(y)))

    likely = _likely_delays(u, y, most) if is_open[0] else set()
    delay = _best_delay(noise, likely, most) if is_open[0] else given.delay
    delays = {given.delay, delay}
    if all(is_open):
        # Without its direct term, a model makes up for that with a delay that is too short or too long.
        starts = likely | {d for d in range(delay - 3, delay + 4) if 0 <= d <= max(most, 0)}
        delays.add(_best_delay(lambda d: noise(d, True), starts, most))
    choices = [(d, direct) for d in sorted(delays) for direct in ((False, True) if is_open[1] else (given.has_direct,))]
    finest = min(choices, key=lambda choice: noise(*choice))
    # The search tries stable models alone. Those must do about as well as an unstable one to take its place.
    if not is_stable(plain.a) and noise(*finest) > min(POOR_FIT * np.nanstd(y), 2 * plain.noise):
        return given
    count = independent_count(residuals(u, y, tried(*finest)))
    delay, has_direct = min(choices, key=lambda c: 2 * count * math.log(noise(*c)) + _PRICE * ((c[0] > 0) + c[1]))
    return given._replace(delay=delay, has_direct=has_direct)


def independent_count(errors: Array) -> float:
    """How many independent errors these are worth, given the correlation of neighbours."""
    values = errors[~np.isnan(errors)]
    correlation = max(0.0, float(values[1:] @ values[:-1] / (values @ values or 1)))
    return max(10.0, values.size * (1 - correlation) / (1 + correlation))


def _correlations(first: Array, second: Array, most: int) -> Array:
    """Σ first[k + lag] second[k], for each lag up to the most."""
    return scipy.signal.correlate(np.nan_to_num(first), second, method="fft")[second.size - 1 :][: most + 1]


def _leaves_nothing(u: Array, y: Array, fit: Fit) -> bool:
    """Whether the changes of the residuals are unrelated to those of the input, at every lag."""
    if not is_stable(fit.a):
        return False
    errors = residuals(u[:_MOST_ROWS], y[:_MOST_ROWS], fit)
    changes, steps = np.diff(errors), np.diff(u[:_MOST_ROWS])
    chance = np.nanstd(changes) * np.linalg.norm(steps)
    is_unrelated = not np.abs(_correlations(changes, steps, LONGEST_DELAY)).max() > 5.5 * chance
    is_white = independent_count(errors) > 0.8 * np.isfinite(errors).sum()
    return bool(fit.noise < 1e-9 * np.nanstd(y) or (is_unrelated and is_white))


def _likely_delays(u: Array, y: Array, most: int) -> set[int]:
    """Ever wider steps, and those just before the lag at which the output follows the input most."""
    peak = int(np.abs(_correlations(np.diff(y), np.diff(u), most + 1)).argmax())
    spread = {round(1.6**power) for power in range(20)}
    return {delay for delay in (0, *spread, *range(peak - 3, peak + 2)) if 0 <= delay <= max(most, 0)}


def _best_delay(noise: Callable[[int], float], starts: set[int], most: int) -> int:
    best = min(sorted(starts), key=noise)
    step = max(1, best // 4)
    while step:
        nearer = min((best, *(delay for delay in (best - step, best + step) if 0 <= delay <= most)), key=noise)
        best, step = nearer, step // 2 if nearer == best else step
    return best
