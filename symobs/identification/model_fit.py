"""The canonical form's a and b, its first state and its offsets, fitted to a whole log."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

import numpy as np
import scipy

from symobs.compile.arrays import Array
from symobs.errors import InputError
from symobs.identification.impulse_response import first_stage
from symobs.identification.least_squares import LeastSquares, chunks, delayed, free_responses
from symobs.limits import progress

POOR_FIT = 0.5
_MOST_ITERATIONS = 30
# As a share of the output's deviation.
_ROUNDING = 1e-11


@dataclass(frozen=True)
class Fit:
    """y − `offsets`[1] = (the response from `initial` to u − `offsets`[0]) + `constant` + `noise`.

    `spread` has the standard errors of a and b for a noise of deviation 1.
    """

    a: Array
    b: Array
    filter: Array
    spread: Array
    method: str = ""
    taps: int = 0
    initial: Array = field(default_factory=lambda: np.empty(0))
    offsets: tuple[float, float] = (0.0, 0.0)
    constant: float = 0.0
    noise: float = math.inf
    warnings: tuple[str, ...] = ()


def radius(a: Array) -> float:
    return float(np.abs(np.roots([1, *-a])).max()) if np.isfinite(a).all() else math.inf


def is_stable(a: Array) -> bool:
    """Whether the poles are inside the unit circle by a margin. Rounding may put an integrator's on either side."""
    return radius(a) < 1 - 1e-7


def predictor(a: Array, filter: Array) -> Array:
    """The filter that a response goes through. With a itself, y drops out of it; an unstable plant needs y."""
    return a if is_stable(a) else filter


def bridged(y: Array) -> Array:
    is_known = ~np.isnan(y)
    return y if is_known.all() else np.interp(np.arange(y.size), np.flatnonzero(is_known), y[is_known])


def _stabilised(a: Array, most: float = 0.9999) -> Array:
    """The coefficients with each pole beyond the radius `most` mirrored inside it."""
    poles = np.roots([1, *-a])
    if np.abs(poles).max() <= most:
        return a
    return -np.asarray(np.poly(poles / np.maximum(1, np.abs(poles) / most) ** 2).real[1:])


def fitted(u: Array, y: Array, order: int, taps: int | None, f: Array | None) -> Fit:
    """The best fit, in the units of the log and with its constant taken into the offsets."""
    means, scales = (float(u.mean()), float(np.nanmean(y))), (float(u.std()), float(np.nanstd(y)))
    if not all(1e-100 < scale < 1e100 for scale in scales):
        raise InputError("The signals are too large or too small to fit. Rescale them, or take a part of the log.")
    signals = _Signals((u - means[0]) / scales[0], (y - means[1]) / scales[1])
    fit = signals.best(order, taps, f)
    if not math.isfinite(fit.noise):
        raise InputError("No model could be fitted: the numbers overflow. Try a lower order, or a part of the log.")
    gain = scales[1] / scales[0]
    if (plain := signals.without_offsets(fit, (-means[0] / scales[0], -means[1] / scales[1]))) is not None:
        fit, offsets = plain, (0.0, 0.0)
    else:
        fit = _at_rest(fit)
        offsets = means[0] + scales[0] * fit.offsets[0], means[1] + scales[1] * fit.offsets[1]
    return replace(
        fit,
        b=fit.b * gain,
        spread=fit.spread * np.repeat([1, gain], order) / scales[1],
        initial=fit.initial * scales[1],
        offsets=offsets,
        noise=fit.noise * scales[1],
    )


def _at_rest(fit: Fit) -> Fit:
    """The fit with offsets in place of its constant: an input near the mean, and the output that goes with it."""
    f, order = predictor(fit.a, fit.filter), fit.a.size
    # At z = 1 the model reads: poles × (output's offset) = zeros × (input's offset) + drift.
    poles, zeros, drift = 1 - fit.a.sum(), fit.b.sum(), (1 - f.sum()) * fit.constant
    # A plant that integrates rests at one input alone, whatever its output.
    moves_input = abs(drift) > 3 * abs(poles) and abs(zeros) > abs(poles)
    u, y = (-drift / zeros, 0.0) if moves_input else (0.0, drift / poles if poles else 0.0)
    shift = np.eye(order, k=1) + np.outer(f, np.eye(1, order))
    steady = np.linalg.solve(np.eye(order) - shift, (fit.a - f) * y + fit.b * u)
    return replace(fit, initial=fit.initial - steady, offsets=(float(u), float(y)), constant=0.0)


class _Signals:
    """The input and the output, scaled to the mean 0 and the deviation 1."""

    def __init__(self, u: Array, y: Array) -> None:
        self._u, self._y, self._readings = u, y, int(np.isfinite(y).sum())

    def best(self, order: int, taps: int | None, f: Array | None) -> Fit:
        if taps == 0:
            return self._with_spread(self._one_stage(order, f, _MOST_ITERATIONS))
        found = self._two_stages(order, taps, f)
        count = found.taps
        # One stage is exact on a log without noise, and needs no stable plant.
        if taps is None or not is_stable(found.a) or found.noise > POOR_FIT:
            other = self._one_stage(order, f, 3)
            if other.noise < found.noise and (taps is None or not is_stable(other.a)):
                found = other
        if taps is None and f is None and is_stable(found.a) and math.isfinite(found.noise):
            return replace(self._refined(found), method="output error", taps=count)
        return self._with_spread(found)

    def without_offsets(self, fit: Fit, zero: tuple[float, float]) -> Fit | None:
        """The fit about the log's own zero, unless that is worse by more than noise explains."""
        plain = self._with_start(replace(fit, offsets=zero), has_constant=False)
        # Four standard errors, and up to twice that where the input's mean magnifies the error of the gain.
        allowed = (4 * min(1 + abs(zero[0]), 2)) ** 2 / self._readings
        return plain if plain.noise <= fit.noise * math.sqrt(1 + allowed) + _ROUNDING else None

    def _one_stage(self, order: int, f: Array | None, most: int) -> Fit:
        return self._with_start(replace(self._iterated(bridged(self._y), self._y, 0, f, order, most), method="suzuki"))

    def _two_stages(self, order: int, taps: int | None, f: Array | None) -> Fit:
        progress("fitting the impulse response")
        smooth, count, warnings = first_stage(self._u, self._y, order, taps)
        found = self._iterated(smooth, smooth, count, f, order, 12)
        del smooth  # as long as the log
        return self._with_start(replace(found, method="two-stage", taps=count, warnings=warnings))

    def _suzuki(self, source: Array, target: Array, start: int, f: Array) -> Fit:
        """Suzuki's equation with the filter f, and with terms for the first state and for an offset."""
        order, parts, squares = f.size, chunks(start, source.size), LeastSquares(3 * f.size + 1)
        outputs, inputs = delayed(f, (source[part] for part in parts)), delayed(f, (self._u[part] for part in parts))
        for part, of_y, of_u, free in zip(parts, outputs, inputs, free_responses(f, parts), strict=True):
            squares.add([*of_y, *of_u, *free, np.ones(part.stop - part.start), target[part]])
        solution, spread, _ = squares.solved()
        return Fit(f + solution[:order], solution[order : 2 * order], f, spread[: 2 * order])

    def _iterated(self, source: Array, target: Array, start: int, f: Array | None, order: int, most: int) -> Fit:
        """Fit again and again, with the filter moved to the last estimate until both agree. A given filter stays."""
        if f is not None:
            return self._suzuki(source, target, start, f)
        found = self._suzuki(source, target, start, np.zeros(order))
        for _ in range(most):
            progress("refining the filter")
            if not np.isfinite(found.a).all():
                break
            before, found = found, self._suzuki(source, target, start, _stabilised(found.a))
            if np.abs(found.a - before.a).max() < 1e-6:
                break
        return found

    def _with_start(self, fit: Fit, has_constant: bool = True) -> Fit:
        """The fit with the first state and the constant that suit it best, and with the error that is then left."""
        if not np.isfinite([fit.a, fit.b]).all():
            return fit
        f, order, parts = predictor(fit.a, fit.filter), fit.a.size, chunks(0, self._u.size)
        response = scipy.signal.lfilter([0, *fit.b], [1, *-f], self._u - fit.offsets[0]) + fit.offsets[1]
        if not is_stable(fit.a):
            response += scipy.signal.lfilter([0, *(fit.a - f)], [1, *-f], bridged(self._y) - fit.offsets[1])
        squares = LeastSquares(order + has_constant)
        for part, free in zip(parts, free_responses(f, parts), strict=True):
            squares.add([*free, *[np.ones(part.stop - part.start)] * has_constant, self._y[part] - response[part]])
        solution, _, noise = squares.solved()
        return replace(fit, initial=solution[:order], constant=float(solution[order:].sum()), noise=noise)

    def _newton(self, fit: Fit) -> Fit:
        """A Gauss–Newton step on the output error is Suzuki's fit with f = a and the model's own output."""
        own = scipy.signal.lfilter([0, *fit.b], [1, *-fit.a], self._u, zi=fit.initial)[0]
        return self._suzuki(own, self._y, 0, fit.a)

    def _with_spread(self, fit: Fit) -> Fit:
        """The fit with the spread of the output-error method. A fit to ŷ knows nothing of the missing readings."""
        return replace(fit, spread=self._newton(fit).spread) if is_stable(fit.a) and fit.initial.size else fit

    def _refined(self, best: Fit) -> Fit:
        for _ in range(_MOST_ITERATIONS):
            progress("refining the model")
            step, before = self._newton(best), best
            best = replace(best, spread=step.spread)
            for share in 0.3 ** np.arange(5):
                trial = replace(step, a=best.a + share * (step.a - best.a), b=best.b + share * (step.b - best.b))
                if is_stable(trial.a) and (trial := self._with_start(trial)).noise < best.noise:
                    best = trial
                    break
            # Done once a step gains no more than a tenth of a standard error would.
            if best.noise**2 > before.noise**2 * (1 - 0.01 / self._readings) or best.noise < 1e-13:
                break
        return best
