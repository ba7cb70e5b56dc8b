"""A linear model from a whole log of one input and one output."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Unpack

import numpy as np
import scipy
import sympy as sp

from symobs.compile.arrays import Array
from symobs.display import Displayed
from symobs.errors import InputError
from symobs.identification.adaptive_step import Tuning
from symobs.identification.dead_time import (
    LONGEST_DELAY,
    chosen_structure,
    first_step,
    independent_count,
    is_step_test,
    starts_at_rest,
)
from symobs.identification.least_squares import chunks
from symobs.identification.model_fit import (
    POOR_FIT,
    Fit,
    Structure,
    bridged,
    delayed_by,
    fitted,
    is_stable,
    predictor,
    radius,
    residuals,
)
from symobs.limits import DEFAULT_TIME_LIMIT, Deadline, TimeLimit, one_thread
from symobs.logs.log import Reading, Source, log_of
from symobs.model.coercion import decimal
from symobs.model.names import NAME, Names, counted
from symobs.model.system import System
from symobs.run.replay.alignment import at_steps, filled_inputs
from symobs.threads import cached_property

_POORLY_EXCITED, _LOOSE = 1e-8, 0.1


@dataclass(frozen=True, eq=False, repr=False)
class Identification(Displayed):
    """A discrete model that `method` has fitted to the input `u` and the output `y` at the times `t`.

    It is x[k+1] = A x + `b` v and y = x₁ + `direct` v + `output_offset`, where A has the first column `a` and ones
    above its diagonal. v is u − `input_offset`, after `delay` samples, which make the `dead_time`. `system` is that
    model, with a further state for each sample of delay, and `str(system)` its file. `estimate` is its state at the
    times `t`. `gain` is the steady gain, or None where the log does not fix it. `time_constants` are those of the
    poles that decay, the longest first.

    `fit` is 1 − ‖y − ŷ‖ / ‖y − mean‖, and `noise` is the deviation of y − ŷ. Here ŷ is the model's response from
    `initial`, or for an unstable plant its prediction through the `filter`. `errors` are the standard errors of a and b
    that the method "output error" has under white noise; the others do worse. `taps` counts the taps of the first
    stage. `warnings` say why the model may be wrong, and `notes` say what was chosen for the user.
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
    delay: int = 0
    direct: float = 0.0
    gain: float | None = None

    @property
    def dead_time(self) -> float:
        return self.delay * float(self.system.sample_time or 1)

    @property
    def time_constants(self) -> tuple[float, ...]:
        """A complex pair has one, that of its envelope."""
        sizes = sorted((abs(pole) for pole in np.roots([1, *-self.a]) if pole.imag >= 0), reverse=True)
        return tuple(-float(self.system.sample_time or 1) / math.log(size) for size in sizes if 0 < size < 1)

    @cached_property
    def estimate(self) -> Array:
        f, order = predictor(self.a, self.filter), self.a.size
        u = delayed_by(self.u, self.delay) - self.input_offset
        y = bridged(self.y) - self.output_offset - self.direct * u
        x = np.empty((order, u.size))
        x[0] = scipy.signal.lfilter([0, *self.b], [1, *-f], u, zi=self.initial)[0] + scipy.signal.lfilter(
            [0, *(self.a - f)], [1, *-f], y
        )
        for i in range(order - 1, 0, -1):
            x[i, 0] = self.initial[i]
            x[i, 1:] = (f[i] * x[0] + (self.a - f)[i] * y + self.b[i] * u + (x[i + 1] if i + 1 < order else 0))[:-1]
        return (
            np.vstack([x, *(delayed_by(self.u, lag + 1) - self.input_offset for lag in range(self.delay))])
            if self.delay
            else x
        )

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
    delay: int | None = None,
    direct: bool | None = None,
    time_limit: TimeLimit = DEFAULT_TIME_LIMIT,
    **reading: Unpack[Reading],
) -> Identification:
    """Fit a discrete model to a log: a file, or a mapping from names to arrays, with evenly spaced samples.

    Cells of y may be empty.

    A first stage fits the impulse response, and Suzuki's equation is then fitted to its output. Without `filter`, f
    is refined to the estimate of a. Without `taps`, their number follows from the data, and the result is refined to
    the least output error. `taps=0` leaves the first stage out.

    Without `taps` and `filter`, it also finds a `delay` in samples and a `direct` term where the data ask for them, and
    takes a step test to start at rest. Give `delay=0` or `direct=False` to do without.
    """
    tuning = Tuning.checked(order, filter, 0 if taps is None else taps, 1.0, 1.0)
    deadline = Deadline.of(time_limit)
    if input == output:
        raise InputError(f"The input and the output are both {input!r}. Name two columns.")

    if delay is not None and (isinstance(delay, bool) or not isinstance(delay, int) or not 0 <= delay <= LONGEST_DELAY):
        raise InputError(f"The delay is a whole number of samples from 0 to {LONGEST_DELAY}, not {delay!r}.")
    is_free = taps is None and filter is None
    if direct and not is_free:
        raise InputError("A direct term is fitted to the least output error. Leave the taps and the filter out.")

    def identified() -> Identification:
        found = log_of(log, [input, output], (), reading, needs_time=False, inputs=[input])
        period = found.usual_step()
        t, (u, y), _, notes = at_steps(found, period, [input, output])
        (u,), remarks = filled_inputs(t, [u], [input], is_held=True)
        if input in found.before and not np.isnan(earlier := found.before[input][0]):
            t, u, y = np.append(t[0] - period, t), np.append(earlier, u), np.append(y[0], y)
            remarks.append(f"{input} steps in the first row, so a sample with its earlier value is put before that.")
        if (count := int(np.isfinite(y).sum())) < (least := 6 * order + 4 + 2 * tuning.taps + (delay or 0)):
            raise InputError(
                f"A model of order {order} needs at least {least} readings of {output} here, but there are {count}."
            )
        for name, values in ((input, u), (output, y)):
            if np.nanmin(values) == np.nanmax(values):
                raise InputError(
                    f"{name} never changes, so it says nothing about the plant. Excite it, as with a PRBS input."
                )
        first = Structure(delay or 0, bool(direct), is_free and starts_at_rest(u, y))
        fit = fitted(u, y, order, taps, None if filter is None else np.array(tuning.filter), first)
        structure = chosen_structure(u, y, order, fit, first, (is_free and delay is None, is_free and direct is None))
        fit = fit if structure == first else fitted(u, y, order, None, None, structure)
        remarks += ["This is a step test, so the plant is taken to be at rest before the step."] * structure.is_at_rest
        deviation = float(np.nanstd(y))
        return Identification(
            method=fit.method,
            a=fit.a,
            b=fit.b,
            errors=fit.noise * fit.spread,
            taps=fit.taps,
            filter=fit.filter,
            initial=fit.initial,
            input_offset=fit.offsets[0],
            output_offset=fit.offsets[1],
            fit=1 - fit.noise / deviation,
            noise=fit.noise,
            system=_system(fit, period, (input, output), deviation, float(u[0])),
            t=t,
            u=u,
            y=y,
            warnings=(*fit.warnings, *_warnings(fit, u, deviation, structure)),
            notes=(*found.notes, *notes, *remarks),
            delay=fit.delay,
            direct=fit.direct,
            gain=_gain(fit, u, y, structure),
        )

    with one_thread(), np.errstate(all="ignore"):
        return deadline.run("identifying the model", identified)


def _independent_delays(u: Array, most: int) -> int:
    """The rank of their covariance. A constant does not count, as the offset takes it up."""
    gram, sums, mean = np.zeros((most, most)), np.zeros(most), u.mean()
    for part in chunks(most - 1, u.size):
        rows = np.lib.stride_tricks.sliding_window_view(u[part.start - most + 1 : part.stop], most) - mean
        gram += rows.T @ rows
        sums += rows.sum(axis=0)
    sizes = np.linalg.eigvalsh(gram - np.outer(sums, sums) / (u.size - most + 1))
    return int((sizes > _POORLY_EXCITED * sizes[-1]).sum())


def _gain(fit: Fit, u: Array, y: Array, structure: Structure) -> float | None:
    """None unless the response settles within the log, and the gain's error is a small share of it."""
    if not is_stable(fit.a):
        return None
    gain, left = float(fit.b.sum() / (1 - fit.a.sum()) + fit.direct), u.size - fit.delay
    if is_step_test(u):
        # Without a known start, a free response may stand in for any part of the step's.
        if not structure.is_at_rest and first_step(u) < 10 * fit.a.size:
            return None
        left -= first_step(u)
    errors = residuals(u, y, fit)
    error = fit.noise * fit.gain_spread * math.sqrt(np.isfinite(errors).sum() / independent_count(errors))
    has_settled = radius(fit.a) ** left < math.exp(-2)
    return (
        gain
        if has_settled
        and fit.noise <= POOR_FIT * np.nanstd(y)
        and error <= _LOOSE * max(abs(gain), np.nanstd(y) / u.std())
        else None
    )


def _warnings(fit: Fit, u: Array, deviation: float, structure: Structure) -> Iterator[str]:
    order = fit.a.size
    sizes = np.repeat([max(1, np.abs(fit.a).max()), np.abs(fit.b).max()], order)
    # A log without noise has no errors to show that the order is too high, so a little noise is assumed.
    is_loose = (max(fit.noise, 1e-9 * deviation * is_stable(fit.a)) * fit.spread > _LOOSE * sizes).any()
    if structure.is_at_rest:
        yield (
            "The input is poorly exciting: it hardly ever changes. A step test shows the gain and the slow poles, "
            "and little else. For more, use a PRBS."
        )
    elif (rank := _independent_delays(u, 2 * order)) < 2 * order:
        yield (
            f"The input is poorly exciting: it has {counted(rank, 'independent delay')}, "
            f"and order {order} needs {2 * order}. Use a PRBS."
        )
    elif np.count_nonzero(u[1:] != u[:-1]) < 2 * order:
        yield "The input is poorly exciting: it hardly ever changes, so more samples do not help. Use a PRBS."
    elif is_loose:
        yield "The parameters are poorly determined: the order may be too high, or the input not exciting enough."
    if not is_stable(fit.a):
        yield (
            f"The plant seems unstable, with a pole of size {radius(fit.a):.5g}. No taps cover its response, "
            "so noise biases the fit. If it has a dead time, give that with --delay."
        )
    elif radius(fit.a) > math.exp(-1 / u.size):
        yield f"The plant may integrate or be unstable: a pole of size {radius(fit.a):.7g} outlasts the log."
    if fit.noise > POOR_FIT * deviation:
        yield "The fit is poor: the order may be too low, the plant not linear, or the noise large."


def _system(fit: Fit, period: float, given: tuple[str, str], deviation: float, first_input: float) -> System:
    order, taken = fit.a.size, Names([sp.Symbol("t")])
    u, y = (taken.one(name if NAME.fullmatch(name) else usual) for name, usual in zip(given, "uy", strict=True))
    x, a, b = ([taken.one(f"{stem}{i + 1}") for i in range(order)] for stem in "xab")
    values = dict(zip([*a, *b], [*fit.a, *fit.b], strict=True))
    levels = [sp.S.Zero] * 2
    if any(fit.offsets):
        levels = [taken.one(f"{name}_offset") for name in (u, y)]
        values |= dict(zip(levels, fit.offsets, strict=True))
    # R stays positive for a log without noise, as a Kalman filter needs.
    sigma = taken.one("sigma")
    values[sigma] = float(f"{max(fit.noise, 1e-9 * deviation):.3g}")
    initial = np.where(np.abs(fit.initial) > 1e-13 * deviation, fit.initial, 0)
    line = [u - levels[0], *(taken.one(f"{u}_{lag + 1}") for lag in range(fit.delay))]
    direct = taken.one("d") if fit.direct else sp.S.Zero
    values |= {direct: fit.direct} if fit.direct else {}
    x, initial = [*x, *line[1:]], np.append(initial, [first_input - fit.offsets[0]] * fit.delay)
    return System(
        x,
        [*(a[i] * x[0] + (x[i + 1] if i + 1 < order else 0) + b[i] * line[-1] for i in range(order)), *line[:-1]],
        [x[0] + direct * line[-1] + levels[1]],
        outputs=[y],
        inputs=[u],
        parameters=list(values),
        values={name: decimal(float(value)) for name, value in values.items()},
        name="identified",
        sample_time=decimal(period),
        initial={state: decimal(float(f"{value:.10g}")) for state, value in zip(x, initial, strict=True)},
        noise={"R": sp.ImmutableMatrix([[sigma**2]])},
    )
