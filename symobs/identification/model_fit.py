"""The canonical form's a and b, its first state and its offsets, fitted to a whole log."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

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


class Structure(NamedTuple):
    """The input acts after `delay` samples. With `has_direct`, a part of it then goes straight to the output.

    A plant that `is_at_rest` starts in its steady state. `level` is its output there, unless that is to be fitted.
    """

    delay: int = 0
    has_direct: bool = False
    is_at_rest: bool = False
    level: float | None = None


@dataclass(frozen=True)
class Fit:
    """y − `offsets`[1] = (the response from `initial` to v) + `direct` v + `constant` + `noise`.

    v is u − `offsets`[0], after `delay` samples. For a noise of deviation 1, `spread` has the standard errors of a and
    b, and `gain_spread` that of the steady gain.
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
    delay: int = 0
    direct: float = 0.0
    gain_spread: float = math.inf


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


def delayed_by(u: Array, delay: int) -> Array:
    """Before the log, the input is taken to have had its first value."""
    return np.concatenate([np.full(delay, u[0]), u[: u.size - delay]]) if delay else u


def residuals(u: Array, y: Array, fit: Fit) -> Array:
    """Those of a stable model."""
    v = delayed_by(u, fit.delay) - fit.offsets[0]
    return y - fit.offsets[1] - fit.direct * v - scipy.signal.lfilter([0, *fit.b], [1, *-fit.a], v, zi=fit.initial)[0]


def fitted(
    u: Array, y: Array, order: int, taps: int | None, f: Array | None, structure: Structure, is_rough: bool = False
) -> Fit:
    """The best fit, in the units of the log and with its constant taken into the offsets.

    One that `is_rough` is quick, for comparing structures.
    """
    # Unless the plant is at rest, the inputs that cause the first readings are not known.
    first, v = 0 if structure.is_at_rest else structure.delay, delayed_by(u, structure.delay)
    found = replace(_undelayed(v[first:], y[first:], order, taps, f, structure, is_rough), delay=structure.delay)
    if not first or not is_stable(found.a):
        return found
    rest, parts, squares = (
        residuals(u, y, replace(found, initial=np.zeros(order))),
        chunks(0, u.size),
        LeastSquares(order),
    )
    for part, free in zip(parts, free_responses(found.a, parts), strict=True):
        squares.add([*free, rest[part]])
    return replace(found, initial=squares.solved()[0])


def _undelayed(
    u: Array, y: Array, order: int, taps: int | None, f: Array | None, structure: Structure, is_rough: bool
) -> Fit:
    level = float(
        u[np.abs(u - u[0]) <= 0.1 * np.ptp(u)][: np.argmax(np.abs(u - u[0]) > 0.1 * np.ptp(u)) or 1].mean()
        if structure.is_at_rest
        else u.mean()
    )
    means, scales = (
        (level, float(np.nanmean(y)) if structure.level is None else structure.level),
        (float(u.std()), float(np.nanstd(y))),
    )
    if not all(1e-100 < scale < 1e100 for scale in scales):
        raise InputError("The signals are too large or too small to fit. Rescale them, or take a part of the log.")
    signals = _Signals((u - means[0]) / scales[0], (y - means[1]) / scales[1], structure)
    is_direct = is_rough or structure.has_direct or structure.is_at_rest
    fit = signals.by_output_error(order) if is_direct else signals.best(order, taps, f)
    if not math.isfinite(fit.noise) and not is_rough:
        raise InputError("No model could be fitted: the numbers overflow. Try a lower order, or a part of the log.")
    gain = scales[1] / scales[0]
    if (
        not is_rough
        and not structure.is_at_rest
        and (plain := signals.without_offsets(fit, (-means[0] / scales[0], -means[1] / scales[1]))) is not None
    ):
        fit, offsets = plain, (0.0, 0.0)
    else:
        fit = replace(fit, offsets=(0.0, fit.constant), constant=0.0) if structure.is_at_rest else _at_rest(fit)
        offsets = means[0] + scales[0] * fit.offsets[0], means[1] + scales[1] * fit.offsets[1]
    return replace(
        fit,
        b=fit.b * gain,
        spread=fit.spread * np.repeat([1, gain], order) / scales[1],
        initial=fit.initial * scales[1],
        offsets=offsets,
        noise=fit.noise * scales[1],
        direct=fit.direct * gain,
        gain_spread=fit.gain_spread / scales[0],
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
    return replace(fit, initial=fit.initial - steady, offsets=(float(u), float(y + fit.direct * u)), constant=0.0)


class _Signals:
    """The input and the output, scaled to the mean 0 and the deviation 1."""

    def __init__(self, u: Array, y: Array, structure: Structure) -> None:
        self._u, self._y, self._readings = u, y, int(np.isfinite(y).sum())
        self._has_direct, self._is_at_rest = structure.has_direct, structure.is_at_rest
        self._has_constant = structure.level is None

    def by_output_error(self, order: int) -> Fit:
        """With no first stage. It starts from Suzuki's poles, or from real ones that are as slow as the output."""
        source = bridged(self._y)
        correlations = scipy.signal.correlate(source[:100_000], source[:100_000], method="fft")[
            min(source.size, 100_000) - 1 :
        ]
        memory = max(1, int(np.argmax(correlations < correlations[0] / 2)))
        starts: list[Array] = [-np.poly(np.exp(-(4.0 ** np.arange(order)) / memory))[1:].astype(np.float64)]
        if np.isfinite(a := self._iterated(source, self._y, 0, None, order, 3).a).all():
            starts.append(_stabilised(a))
        return replace(
            self._refined(min(map(self._with_zeros, starts), key=lambda fit: fit.noise)), method="output error"
        )

    def _with_zeros(self, a: Array) -> Fit:
        """The best fit with these poles."""
        found = self._suzuki(np.zeros(self._y.size), self._y, 0, a, self._is_at_rest)
        return self._with_start(replace(found, a=a))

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

    def _suzuki(self, source: Array, target: Array, start: int, f: Array, is_at_rest: bool = False) -> Fit:
        """Suzuki's equation with the filter f, and with terms for the first state and for an offset."""
        order, parts = f.size, chunks(start, source.size)
        squares = LeastSquares((3 - is_at_rest) * order + self._has_direct + self._has_constant)
        outputs, inputs = delayed(f, (source[part] for part in parts)), delayed(f, (self._u[part] for part in parts))
        for part, of_y, of_u, free in zip(parts, outputs, inputs, free_responses(f, parts), strict=True):
            others = [
                *[self._u[part]] * self._has_direct,
                *([] if is_at_rest else free),
                *[np.ones(part.stop - part.start)] * self._has_constant,
            ]
            squares.add([*of_y, *of_u, *others, target[part]])
        solution, factor, _ = squares.solved()
        a, b = f + solution[:order], solution[order : 2 * order]
        slopes = np.repeat([b.sum() / (1 - a.sum()) ** 2, 1 / (1 - a.sum()), 1], [order, order, self._has_direct])
        spread = np.linalg.norm(factor[: 2 * order], axis=1)
        return Fit(a, b, f, spread, gain_spread=float(np.linalg.norm(slopes @ factor[: slopes.size])))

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
        count, has_constant = 0 if self._is_at_rest else order, has_constant and self._has_constant
        squares = LeastSquares(count + self._has_direct + has_constant)
        for part, free in zip(parts, free_responses(f, parts), strict=True):
            others = [
                *[self._u[part] - fit.offsets[0]] * self._has_direct,
                *[np.ones(part.stop - part.start)] * has_constant,
            ]
            squares.add([*free[:count], *others, self._y[part] - response[part]])
        solution, _, noise = squares.solved()
        initial, direct, constant = np.split(solution, [count, count + self._has_direct])
        initial = np.pad(initial, (0, order - count))
        return replace(fit, initial=initial, direct=float(direct.sum()), constant=float(constant.sum()), noise=noise)

    def _newton(self, fit: Fit) -> Fit:
        """A Gauss–Newton step on the output error is Suzuki's fit with f = a and the model's own output."""
        own = scipy.signal.lfilter([0, *fit.b], [1, *-fit.a], self._u, zi=fit.initial)[0]
        return self._suzuki(own, self._y, 0, fit.a, self._is_at_rest)

    def _with_spread(self, fit: Fit) -> Fit:
        """The fit with the spread of the output-error method. A fit to ŷ knows nothing of the missing readings."""
        if not is_stable(fit.a) or not fit.initial.size:
            return fit
        step = self._newton(fit)
        return replace(fit, spread=step.spread, gain_spread=step.gain_spread)

    def _refined(self, best: Fit) -> Fit:
        for _ in range(_MOST_ITERATIONS):
            progress("refining the model")
            step, before = self._newton(best), best
            best = replace(best, spread=step.spread, gain_spread=step.gain_spread)
            for share in 0.3 ** np.arange(5):
                trial = replace(step, a=best.a + share * (step.a - best.a), b=best.b + share * (step.b - best.b))
                if is_stable(trial.a) and (trial := self._with_start(trial)).noise < best.noise:
                    best = trial
                    break
            # Done once a step gains no more than a tenth of a standard error would.
            if best.noise**2 > before.noise**2 * (1 - 0.01 / self._readings) or best.noise < 1e-13:
                break
        return best
