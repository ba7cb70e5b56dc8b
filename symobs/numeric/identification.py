"""A linear model from a whole log of one input and one output."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Unpack

import numpy as np
import scipy.linalg
import sympy as sp
from scipy.signal import lfilter, oaconvolve

from symobs.errors import InputError
from symobs.limits import DEFAULT_TIME_LIMIT, Deadline, TimeLimit, one_thread, progress
from symobs.logs.log import Reading, Source, log_of
from symobs.model.coercion import decimal
from symobs.model.names import NAME, Names
from symobs.model.system import System
from symobs.numeric.alignment import at_steps, filled_inputs
from symobs.numeric.kernels.shape import Array
from symobs.observers.adaptive import Tuning

_ROWS_AT_ONCE = 1 << 15
_MOST_CHOSEN_TAPS, _MOST_ITERATIONS = 400, 30
_POORLY_EXCITED, _POOR_FIT, _LOOSE = 1e-8, 0.5, 0.1


@dataclass(frozen=True, eq=False, repr=False)
class Identification:
    """x[k+1] = A x + b (u − `input_offset`) and y = x₁ + `output_offset`, where A has the first column `a`.

    `fit` is 1 − ‖y − ŷ‖ / ‖y − mean‖, and `noise` the deviation of y − ŷ. ŷ is the model's response from `initial`, or
    for an unstable plant its prediction through the `filter`. `errors` are the standard errors of a and b if the noise
    is white. `system` is the model, and `str(system)` its file. `estimate` is the state at the times `t`.
    """

    method: str
    a: Array
    b: Array
    errors: Array
    taps: int
    filter: Array
    initial: Array
    input_offset: float
    output_offset: float
    fit: float
    noise: float
    system: System
    t: Array
    u: Array
    y: Array
    warnings: tuple[str, ...]
    notes: tuple[str, ...]

    @functools.cached_property
    def estimate(self) -> Array:
        f, order = self.a if _radius(self.a) < 1 else self.filter, self.a.size
        u, y = self.u - self.input_offset, _bridged(self.y) - self.output_offset
        x = np.empty((order, u.size))
        x[0] = lfilter([0, *self.b], [1, *-f], u, zi=self.initial)[0] + lfilter([0, *(self.a - f)], [1, *-f], y)
        for i in range(order - 1, 0, -1):
            x[i, 0] = self.initial[i]
            x[i, 1:] = (f[i] * x[0] + (self.a - f)[i] * y + self.b[i] * u + (x[i + 1] if i + 1 < order else 0))[:-1]
        return x

    def __repr__(self) -> str:
        return f"<Identification of order {self.a.size}, with a fit of {100 * self.fit:.1f} %>"


def identify(
    log: Source,
    order: int,
    input: str = "u",
    output: str = "y",
    *,
    taps: int | None = None,
    filter: Any = None,
    time_limit: TimeLimit = DEFAULT_TIME_LIMIT,
    **reading: Unpack[Reading],
) -> Identification:
    """From a log's file, or a mapping from names to arrays. Its samples are evenly spaced; cells of y may be empty.

    A first stage fits the impulse response, and Suzuki's equation is then fitted to its output. Without `filter`, f
    is refined to the estimate of a. Without `taps`, their number follows from the data, and the result is refined to
    the least output error. `taps=0` leaves the first stage out.
    """
    tuning, deadline = Tuning.checked(order, filter, taps or 0, 1.0, 1.0), Deadline.of(time_limit)

    def identified() -> Identification:
        found = log_of(log, [input, output], (), reading, needs_time=False)
        period = found.usual_step()
        t, (u, y), _, notes = at_steps(found, period, [input, output])
        (u,), remarks = filled_inputs(t, [u], [input], is_held=True)
        if (count := int(np.isfinite(y).sum())) < (least := 6 * order + 4 + 2 * tuning.taps):
            raise InputError(
                f"A model of order {order} needs at least {least} readings of {output} here, but there are {count}."
            )
        for name, values in ((input, u), (output, y)):
            if np.nanmin(values) == np.nanmax(values):
                raise InputError(
                    f"{name} never changes, so it says nothing about the plant. Excite it, as with a PRBS input."
                )
        fitted = _Data(u, y).fitted(order, taps, None if filter is None else np.array(tuning.filter))
        return _result(fitted, t, u, y, period, (input, output), (*found.notes, *notes, *remarks))

    with one_thread(), np.errstate(all="ignore"):
        return deadline.run("identifying the model", identified)


@dataclass(frozen=True)
class _Fit:
    """y − ȳ = (response from `initial` to u − ū) + `constant`.

    `spread` is the inverse of the regressors' Gram matrix.
    """

    a: Array
    b: Array
    filter: Array
    spread: Array
    method: str = ""
    taps: int = 0
    initial: Array = dataclasses.field(default_factory=lambda: np.empty(0))
    constant: float = 0.0
    noise: float = math.inf
    warnings: tuple[str, ...] = ()


def _radius(a: Array) -> float:
    return float(np.abs(np.roots([1, *-a])).max()) if np.isfinite(a).all() else math.inf


def _stabilised(a: Array, most: float = 0.9999) -> Array:
    poles = np.roots([1, *-a])
    return (
        a
        if np.abs(poles).max() <= most
        else -np.asarray(np.poly(poles / np.maximum(1, np.abs(poles) / most) ** 2).real[1:])
    )


def _bridged(y: Array) -> Array:
    known = np.flatnonzero(~np.isnan(y))
    return y if known.size == y.size else np.interp(np.arange(y.size), known, y[known])


def _chunks(start: int, stop: int) -> Iterator[slice]:
    return (slice(first, min(first + _ROWS_AT_ONCE, stop)) for first in range(start, stop, _ROWS_AT_ONCE))


class _Delays:
    """A signal through 1/(1 − f₁ z⁻¹ − …), delayed by 1 … n samples, a chunk at a time."""

    def __init__(self, f: Array) -> None:
        self._below, self._state, self._last = np.append(1, -f), np.zeros(f.size), np.zeros(f.size)

    def __call__(self, chunk: Array) -> list[Array]:
        filtered, self._state = lfilter([1], self._below, chunk, zi=self._state)
        # A response that has died out would go on in subnormal numbers, which are a hundred times slower.
        self._state[np.abs(self._state) < 1e-200] = 0
        whole, size = np.concatenate([self._last, filtered]), self._last.size
        self._last = whole[-size:]
        return [whole[size - delay : whole.size - delay] for delay in range(1, size + 1)]


class _LeastSquares:
    """By QR, a chunk of rows at a time. The last column is the target, and rows where that is NaN are left out."""

    def __init__(self, width: int) -> None:
        self._factor, self.rows = np.zeros((width + 1, width + 1)), 0

    def add(self, columns: list[Array]) -> None:
        table, is_known = np.array(columns), ~np.isnan(columns[-1])
        table = np.hstack([self._factor.T, table if is_known.all() else table[:, is_known]])
        table[np.abs(table) < 1e-150] = 0
        self._factor = np.triu(scipy.linalg.lapack.dgeqrf(table.T, overwrite_a=True)[0][: len(table)])
        self.rows += int(is_known.sum())

    def solved(self) -> tuple[Array, Array, float]:
        """The solution, the inverse of the Gram matrix, and the deviation of the residual."""
        factor, target = self._factor[:-1, :-1], self._factor[:-1, -1]
        if not np.isfinite(self._factor).all():
            return np.full(len(factor), math.nan), np.full(factor.shape, math.inf), math.inf
        scales = np.linalg.norm(factor, axis=0).clip(1e-300)
        left, sizes, right = np.linalg.svd(factor / scales)
        weights = right.T / np.maximum(sizes, 1e-13 * sizes[0]) / scales[:, None]
        solution = weights @ (left.T @ target * (sizes > 1e-13 * sizes[0]))
        rest = math.hypot(self._factor[-1, -1], np.linalg.norm(factor @ solution - target))
        return solution, weights @ weights.T, rest / math.sqrt(max(1, self.rows - len(factor)))


class _Data:
    """The signals less their means."""

    def __init__(self, u: Array, y: Array) -> None:
        self.u, self.y, self.size = u - u.mean(), y - np.nanmean(y), u.size

    def fitted(self, order: int, taps: int | None, f: Array | None) -> _Fit:
        progress("fitting the impulse response")
        smooth, count, warnings = self._first_stage(order, taps)
        candidates = []
        if count:
            found = dataclasses.replace(self._iterated(smooth, smooth, count, f, order), method="two-stage", taps=count)
            candidates.append(self._with_start(found))
        del smooth
        if (
            not count
            or taps is None
            or _radius(candidates[0].a) >= 1
            or candidates[0].noise > _POOR_FIT * np.nanstd(self.y)
        ):
            plain = self._iterated(_bridged(self.y), self.y, 0, f, order, most=3 if count else _MOST_ITERATIONS)
            candidates += (
                [self._with_start(dataclasses.replace(plain, method="suzuki"))]
                if taps in (None, 0) or _radius(plain.a) >= 1
                else []
            )
        best = min(candidates, key=lambda fit: fit.noise)
        if taps is None and f is None and _radius(best.a) < 1:
            return self._refined(best)
        return dataclasses.replace(best, warnings=warnings if best.taps else ())

    def _first_stage(self, order: int, taps: int | None) -> tuple[Array, int, tuple[str, ...]]:
        """ŷ and its taps.

        One Cholesky factor gives the residual for each number of them, and Schwarz's criterion picks.
        """
        if taps == 0:
            return self.y, 0, ()
        u, most = (
            self.u,
            max(taps or 0, min(_MOST_CHOSEN_TAPS if taps is None else 4 * taps, int(np.isfinite(self.y).sum()) // 6)),
        )
        gram, moment, total, rows = self._moments(most)
        factor = np.linalg.cholesky(gram + 1e-12 * np.diag(gram.diagonal() + 1e-300))
        shares = scipy.linalg.solve_triangular(factor, moment, lower=True)
        rests = np.maximum(total - np.cumsum(shares**2), 1e-11 * total)
        best = max(int(np.argmin(rows * np.log(rests) + np.arange(most + 1) * math.log(rows))), min(2 * order, most))
        count, warnings = taps or best, []
        if rests[count] > 1.2 * rests[best] and rests[count] - rests[best] > 1e-4 * total:
            warnings.append(
                f"{count} taps are too few: the impulse response lasts {'at least ' * (best == most)}{best} samples."
            )
        response = scipy.linalg.solve_triangular(factor[: count + 1, : count + 1].T, shares[: count + 1])
        smooth = np.zeros(self.size)
        for part in _chunks(count, self.size):
            smooth[part] = response[0] + oaconvolve(u[part.start - count : part.stop - 1], response[1:], mode="valid")
        return smooth, count, tuple(warnings)

    def _moments(self, taps: int) -> tuple[Array, Array, float, int]:
        """The normal equations in 1, u[k−1], … from k = taps on. Each diagonal of them follows from its first entry."""
        u, size, missing = self.u, self.size, np.flatnonzero(np.isnan(self.y[taps:])) + taps
        gram, moment, total = np.zeros((taps + 1, taps + 1)), np.zeros(taps + 1), 0.0
        for part in _chunks(taps, size):
            past, y = u[part.start - taps : part.stop - 1], np.nan_to_num(self.y[part])
            gram[1, 1:] += np.correlate(past, past[taps - 1 :])[::-1]
            moment += np.append(y.sum(), np.correlate(past, y)[::-1])
            total += float(y @ y)
        head, tail = u[: taps - 1][::-1], u[size - taps : size - 1][::-1]
        for i in range(1, taps):
            gram[i + 1, i + 1 :] = gram[i, i:-1] + head[i - 1] * head[i - 1 :] - tail[i - 1] * tail[i - 1 :]
        gram[0] = np.append(size - taps, u[taps - 1 : -1].sum() + np.append(0, np.cumsum(head - tail)))
        gram += np.triu(gram, 1).T
        for start in range(0, missing.size, 4096):
            rows = np.insert(u[missing[start : start + 4096, None] - np.arange(1, taps + 1)], 0, 1, axis=1)
            gram -= rows.T @ rows
        return gram, moment, total, size - taps - missing.size

    def _suzuki(self, source: Array, target: Array, start: int, f: Array) -> _Fit:
        """Suzuki's equation with the filter f, and with terms for the first state and for an offset."""
        order, filters = f.size, [_Delays(f) for _ in range(3)]
        squares = _LeastSquares(3 * order + 1)
        for part in _chunks(start, self.size):
            pulse = np.eye(1, part.stop - part.start + 1, 0 if part.start == start else -1)[0]
            free = filters[2](pulse if part.start == start else pulse[1:])
            columns = [
                *filters[0](source[part]),
                *filters[1](self.u[part]),
                *(column[-(part.stop - part.start) :] for column in free),
            ]
            squares.add([*columns, np.ones(part.stop - part.start), target[part]])
        solution, spread, _ = squares.solved()
        return _Fit(f + solution[:order], solution[order : 2 * order], f, spread[: 2 * order, : 2 * order])

    def _iterated(self, source: Array, target: Array, start: int, f: Array | None, order: int, most: int = 12) -> _Fit:
        """With the filter moved to the estimate until both agree, unless it is given."""
        found = self._suzuki(source, target, start, np.zeros(order) if f is None else f)
        for _ in range(most * (f is None)):
            progress("refining the filter")
            if not np.isfinite(found.a).all():
                break
            before, found = found, self._suzuki(source, target, start, _stabilised(found.a))
            if np.abs(found.a - before.a).max() < 1e-6:
                break
        return found

    def _response(self, fit: _Fit) -> Array:
        """From rest. An unstable plant has a prediction through the filter instead."""
        if _radius(fit.a) < 1:
            return np.asarray(lfilter([0, *fit.b], [1, *-fit.a], self.u))
        below = [1, *-fit.filter]
        return np.asarray(
            lfilter([0, *fit.b], below, self.u) + lfilter([0, *(fit.a - fit.filter)], below, _bridged(self.y))
        )

    def _with_start(self, fit: _Fit) -> _Fit:
        """With the first state and the constant that suit it best, and what is then left."""
        if not np.isfinite([fit.a, fit.b]).all():
            return fit
        order, response = fit.a.size, self._response(fit)
        squares, free = _LeastSquares(order + 1), _Delays(fit.a if _radius(fit.a) < 1 else fit.filter)
        for part in _chunks(0, self.size):
            length = part.stop - part.start
            columns = free(np.eye(1, length + 1)[0] if not part.start else np.zeros(length))
            squares.add([*(column[-length:] for column in columns), np.ones(length), self.y[part] - response[part]])
        solution, _, noise = squares.solved()
        return dataclasses.replace(fit, initial=solution[:-1], constant=float(solution[-1]), noise=noise)

    def _refined(self, best: _Fit) -> _Fit:
        """Gauss–Newton on the output error. Its step is Suzuki's fit with f = a and the model's own output."""
        for _ in range(_MOST_ITERATIONS):
            progress("refining the model")
            own = lfilter([0, *best.b], [1, *-best.a], self.u, zi=best.initial)[0]
            step = self._suzuki(own, self.y, 0, best.a)
            del own
            trials = (
                dataclasses.replace(step, a=best.a + s * (step.a - best.a), b=best.b + s * (step.b - best.b))
                for s in 0.3 ** np.arange(5)
            )
            better = next(
                (
                    fit
                    for trial in trials
                    if _radius(trial.a) < 1 and (fit := self._with_start(trial)).noise < best.noise
                ),
                None,
            )
            found = dataclasses.replace(better or best, spread=step.spread, method="output error", taps=best.taps)
            is_done, best = (
                found.noise**2 > best.noise**2 * (1 - 0.01 / self.size) or found.noise < 1e-13 * np.nanstd(self.y),
                found,
            )
            if is_done:
                break
        return best


def _result(
    fit: _Fit, t: Array, u: Array, y: Array, period: float, names: tuple[str, str], notes: tuple[str, ...]
) -> Identification:
    if not math.isfinite(fit.noise):
        raise InputError(
            "No model could be fitted: the numbers overflow. Rescale the signals, or take a shorter part of the log."
        )
    order, radius, deviation = fit.a.size, _radius(fit.a), float(np.nanstd(y))
    shift = np.eye(order, k=1) + np.outer(fit.a, np.eye(1, order))
    offsets, initial = (float(u.mean()), float(np.nanmean(y)) + fit.constant), fit.initial
    if radius >= 1:
        # Through the filter, a constant in y is scaled by the ratio of the two polynomials at z = 1.
        ratio = (1 - fit.a.sum()) / (1 - fit.filter.sum())
        extra = fit.constant / ratio if abs(ratio) > 1e-9 else 0.0
        steady = np.linalg.solve(
            np.eye(order) - shift + np.outer(fit.a - fit.filter, np.eye(1, order)), fit.a - fit.filter
        )
        offsets, initial = (offsets[0], offsets[1] - fit.constant + extra), initial - steady * extra
    if abs(1 - fit.a.sum()) > 1e-6:
        rest = np.linalg.solve(np.eye(order) - shift, fit.b * offsets[0])
        doubt = 4 * fit.noise * (1 + abs(offsets[0]) / u.std()) / math.sqrt(y.size) + 1e-9 * (
            deviation + abs(offsets[1])
        )
        if abs(offsets[1] - rest[0]) <= doubt:
            offsets, initial = (0.0, 0.0), initial + rest
    errors, share = fit.noise * np.sqrt(fit.spread.diagonal()), 1 - fit.noise / deviation
    warnings = [*fit.warnings, *_warnings(fit, u, errors, share)]
    system = _system(fit, initial, offsets, period, names, deviation)
    return Identification(
        *(fit.method, fit.a, fit.b, errors, fit.taps, fit.filter, initial, offsets[0], offsets[1], share, fit.noise),
        *(system, t, u, y, tuple(warnings), notes),
    )


def _warnings(fit: _Fit, u: Array, errors: Array, share: float) -> Iterator[str]:
    order, part = fit.a.size, u[: 4 * _ROWS_AT_ONCE] - u.mean()
    sizes = np.linalg.svd(np.lib.stride_tricks.sliding_window_view(part, 2 * order), compute_uv=False)
    rank, changes = int((sizes**2 > _POORLY_EXCITED * sizes[0] ** 2).sum()), int(np.count_nonzero(np.diff(u)))
    if rank < 2 * order:
        yield (
            f"The input is poorly exciting: it has {rank} independent delays, "
            f"and order {order} needs {2 * order}. Use a PRBS."
        )
    elif changes < 2 * order:
        yield "The input is poorly exciting: it hardly ever changes, so more samples do not help. Use a PRBS."
    elif (
        errors > _LOOSE * np.repeat([max(1, np.abs(fit.a).max()), np.abs(fit.b).max()], order)
    ).any() or errors.max() > 1e6 * fit.noise > 0:
        yield "The parameters are poorly determined: the order may be too high, or the input not exciting enough."
    if (radius := _radius(fit.a)) >= 1 - 1e-7:
        yield (
            f"The plant seems unstable, with a pole of size {radius:.5g}. No taps cover its response, "
            "so noise biases the fit."
        )
    if share < _POOR_FIT:
        yield "The fit is poor: the order may be too low, the plant not linear, or the noise large."


def _system(
    fit: _Fit, initial: Array, offsets: tuple[float, float], period: float, given: tuple[str, str], scale: float
) -> System:
    order, taken = fit.a.size, Names([sp.Symbol("t")])
    u, y = (taken.one(name if NAME.fullmatch(name) else usual) for name, usual in zip(given, "uy", strict=True))
    x, a, b = ([taken.one(f"{stem}{i + 1}") for i in range(order)] for stem in "xab")
    values = dict(zip([*a, *b], [*fit.a, *fit.b], strict=True))
    levels = [taken.one(f"{name}_offset") if any(offsets) else sp.S.Zero for name in (u, y)]
    values |= dict(zip(levels, offsets, strict=True)) if any(offsets) else {}
    return System(
        *(
            x,
            [a[i] * x[0] + (x[i + 1] if i + 1 < order else 0) + b[i] * (u - levels[0]) for i in range(order)],
            [x[0] + levels[1]],
        ),
        outputs=[y],
        inputs=[u],
        parameters=list(values),
        values={name: decimal(float(value)) for name, value in values.items()},
        name="identified",
        sample_time=decimal(period),
        initial={state: decimal(float(f"{value:.10g}")) for state, value in zip(x, initial, strict=True)},
        noise={"R": sp.ImmutableMatrix([[decimal(float(f"{max(fit.noise, 1e-9 * scale) ** 2:.3g}"))]])},
    )
