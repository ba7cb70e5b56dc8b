"""A model's unknown parameters and its first state, from one or more logs."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple, Unpack

import numpy as np
import sympy as sp

from symobs.compile.arrays import Array
from symobs.errors import InputError
from symobs.identification.fitting.jumps import on_jumps
from symobs.identification.fitting.likelihood import Likelihood
from symobs.identification.fitting.response import Response
from symobs.identification.fitting.result import Fit, FittedLog
from symobs.identification.fitting.squares import POOR, Solution, Squares, first_guess
from symobs.identification.fitting.unknowns import Unknowns, unknowns_of
from symobs.limits import DEFAULT_TIME_LIMIT, Deadline, TimeLimit, one_thread
from symobs.logs.log import Reading, Source
from symobs.model.coercion import decimal
from symobs.model.names import counted, listed
from symobs.model.options import overridden
from symobs.model.system import FrozenMapping, System, require_system
from symobs.model.validation import is_false, symbols_in
from symobs.model.values import known_values, require_values
from symobs.model.writer import text
from symobs.run.angles import periods_in, wrapped_rows
from symobs.run.consistency import disagreements
from symobs.run.replay.signals import Signals, read_for, signals_of
from symobs.run.result import Run


def fit(
    system: System,
    log: Source | Sequence[Source],
    unknown: Any = (),
    *,
    likelihood: bool = False,
    validate: Source | None = None,
    validate_columns: Mapping[str, Any] | None = None,
    initial: Mapping[Any, Any] | None = None,
    values: Mapping[Any, Any] | None = None,
    hold: bool = False,
    new_only: Any = None,
    time_limit: TimeLimit = DEFAULT_TIME_LIMIT,
    **reading: Unpack[Reading],
) -> Fit:
    """Fit the `unknown` parameters, and a first state for each log, starting from the model's values.

    `unknown` is "all", text such as "k = 2, c", a list, or a mapping to first guesses. `log` is one log or a list of
    them, read as by `estimate`. The sum of the squares of y − h(x) is minimised along the model's own response, within
    the bounds of `assume`. With `likelihood`, that of the model's Kalman filter is maximised instead, so parameters in
    Q and R may be unknown too. `validate` is a log that is only scored; `validate_columns` replaces `columns` for it.
    """
    deadline = Deadline.of(time_limit)
    given = overridden(require_system(system), {"values": values, "initial": initial})
    sources = list(log) if isinstance(log, list | tuple) else [log]
    if not given.outputs or not sources:
        raise InputError("A fit needs a model with an output, as in 'output y = x1', and at least one log.")

    def fitted() -> Fit:
        unknowns = unknowns_of(given, unknown, likelihood, deadline)
        plant = unknowns.system
        known = require_values(plant, [plant.f, plant.h, plant.sample_time, plant.angles, likelihood and plant.noise])

        def read(source: Any, options: Mapping[str, Any]) -> Signals:
            return signals_of(plant, read_for(plant, source, options, new_only), known, hold)

        logs = [read(source, reading) for source in sources]
        other = (
            None
            if validate is None
            else read(validate, {**reading, "columns": {**(reading.get("columns") or {}), **(validate_columns or {})}})
        )
        count = len(unknowns.parameters) + len(logs) * len(unknowns.states) * (not likelihood)
        if (readings := sum(int(np.isfinite(item.y).sum()) for item in logs)) <= count:
            raise InputError(
                f"There are {counted(readings, 'reading')} for {count} unknowns. Give a longer log, or fit fewer."
            )
        method = _by_likelihood if likelihood else _by_squares
        found = unknowns.unheld and method(unknowns.unheld, logs, other, hold, deadline)
        if unknowns.unheld and found and np.isfinite(found.errors).all():
            unknowns = unknowns.unheld
        else:
            found = method(unknowns, logs, other, hold, deadline)
        return _result(
            given, unknowns, found, [note for item in (*logs, *filter(None, [other])) for note in item.notes]
        )

    with one_thread(), np.errstate(all="ignore"):
        return deadline.run("fitting", fitted)


class _Found(NamedTuple):
    values: Array
    errors: Array
    has_converged: bool
    logs: list[FittedLog]
    log_likelihood: float | None
    validation: tuple[FittedLog, float] | None
    warnings: list[str]
    notes: list[str]


def _fitted_log(system: System, log: Signals, residuals: Array, first: Array) -> FittedLog:
    """A discrete model has steps for which the log has no row. Those are left out."""
    first = wrapped_rows(first, periods_in(system, system.angles, system.states))
    rows: Any = slice(None) if log.kept is None or residuals.shape != log.y.shape else log.kept
    y, initial = (
        log.y if log.kept is None else log.y[:, log.kept],
        dict(zip(map(str, system.states), first.tolist(), strict=True)),
    )
    return FittedLog(log.log.source, log.log.t, y, residuals[:, rows], FrozenMapping(initial))


def _by_squares(
    unknowns: Unknowns, logs: list[Signals], other: Signals | None, hold: bool, deadline: Deadline
) -> _Found:
    system, count = unknowns.system, len(unknowns.parameters)
    response = Response(system, unknowns.parameters, hold)
    squares = Squares(unknowns, response, logs, [first_guess(unknowns, log) for log in logs], deadline)
    best, notes = squares.best(), list[str]()
    fitted = [
        _fitted_log(system, log, trace.residuals, squares.first_state(best.vector, number)[0])
        for number, (log, trace) in enumerate(zip(logs, squares.at(best), strict=True))
    ]
    notes += on_jumps(response.jumps)
    if system.outputs[1:] and not squares.is_weighted:
        notes.append("All outputs have the same weight. If their noise differs much, give the model an R.")
    validation = other and _validated(unknowns, best.vector[:count], fitted[0], other, hold, deadline)
    warnings = list(_doubts(system, squares, best))
    return _Found(
        best.vector[:count], squares.errors(best), best.has_converged, fitted, None, validation, warnings, notes
    )


def _validated(
    unknowns: Unknowns, values: Array, fitted: FittedLog, log: Signals, hold: bool, deadline: Deadline
) -> tuple[FittedLog, float]:
    """The log from its own best first state, and its RMS from the fitted one."""
    system = unknowns.system.with_values(dict(zip(unknowns.parameters, values.tolist(), strict=True)))
    fixed = unknowns._replace(system=system, parameters=())
    squares = Squares(fixed, Response(system, (), hold), [log], [np.array(list(fitted.initial.values()))], deadline)
    best = squares.best()
    same = squares.traces(squares.guess, log.t.size)
    own = _fitted_log(system, log, squares.at(best)[0].residuals, squares.first_state(best.vector, 0)[0])
    return own, math.inf if same is None else float(np.sqrt(np.nanmean(same[0].residuals ** 2)))


def _doubts(system: System, squares: Squares, best: Solution) -> Iterator[str]:
    correlations = squares.correlations(best)
    if (left := squares.unexplained(best)) > POOR and (max(correlations) or left > 0.9):
        yield (
            f"The fit is poor: it leaves {100 * left:.0f} % of the outputs' deviation. "
            "The model may lack something, or "
            "the first guess be too far off. If noise drives the plant, add --likelihood."
        )
    if names := [y for y, size in zip(system.outputs, correlations, strict=True) if size > 0.2]:
        yield (
            f"The residuals of {listed(names)} are not white noise: neighbours have the correlation "
            f"{max(correlations):.2f}. So the model is not exact, and the standard errors are too small. "
            "With Q and R, --likelihood allows for that."
        )


def _by_likelihood(
    unknowns: Unknowns, logs: list[Signals], other: Signals | None, hold: bool, deadline: Deadline
) -> _Found:
    """The first state is not a parameter here. It has the model's `estimate` and P0, and is then smoothed."""
    system, notes = unknowns.system, list[str]()
    first = first_guess(unknowns, logs[0])
    spread = float(f"{100 * max(np.abs(first).max(), np.nanmax(np.abs(logs[0].y))) ** 2 or 1:.1g}")
    if "P0" not in system.noise:
        notes.append(f"The model has no P0, so each first state has the variance {spread:g}.")
    if not system.is_discrete and system.sampling is None:
        notes.append("The filter takes each reading by itself, with R over that sensor's spacing as its variance.")
    system = dataclasses.replace(system, estimate={**system.initial, **system.estimate})
    search = Likelihood(
        unknowns._replace(system=system), sp.ImmutableMatrix.eye(len(first)) * decimal(spread), hold, deadline
    )
    values, errors, has_converged = search.best(logs)
    notes += on_jumps(search.jumps)

    def scored(log: Signals) -> tuple[FittedLog, Run]:
        run = search.run(values, log, smooth=True)
        if run.status != "completed":
            raise InputError(f"{log.log.source}: the fitted filter does not get through this log. {run.message}")
        return _fitted_log(system, log, np.asarray(run.innovation), np.asarray(run.estimate)[:, 0]), run

    fitted, runs = zip(*map(scored, logs), strict=True)
    warnings = [
        note.removeprefix("Warning: ")
        for log, run in zip(logs, runs, strict=True)
        for note in disagreements(run, log.log.place)
    ]
    validation = other and ((own := scored(other)[0]), own.rms)
    total = sum(run.log_likelihood or 0 for run in runs)
    return _Found(values, errors, has_converged, list(fitted), total, validation, warnings, notes)


def _result(given: System, unknowns: Unknowns, found: _Found, on_logs: list[str]) -> Fit:
    guesses = known_values(unknowns.system)
    values = {p: float(guesses[p]) for p in unknowns.named} | dict(
        zip(unknowns.parameters, found.values.tolist(), strict=True)
    )
    errors = dict.fromkeys(unknowns.named, math.nan) | dict(
        zip(unknowns.parameters, found.errors.tolist(), strict=True)
    )
    warnings = [*_on_values(unknowns, values, errors, found.has_converged), *found.warnings]
    short = {p: decimal(float(f"{value:.12g}")) for p, value in values.items()}
    broken = [r for r in given.assumptions if is_false(r, known_values(given) | short)]
    warnings += [f"The values break the assumption {text(r)}, so the fitted model is without it." for r in broken]
    first = {x: decimal(float(f"{found.logs[0].initial[x.name]:.12g}")) for x in given.states}
    tied = {x: value for x, value in unknowns.system.initial.items() if symbols_in(value) & values.keys()}
    system = dataclasses.replace(
        given,
        values={**given.values, **short},
        assumptions=[r for r in given.assumptions if r not in broken],
        initial=first | tied,
    )
    warnings += [note.removeprefix("Warning: ") for note in on_logs if note.startswith("Warning: ")]
    return Fit(
        method="least squares" if found.log_likelihood is None else "likelihood",
        system=system,
        values=FrozenMapping({p.name: value for p, value in values.items()}),
        errors=FrozenMapping({p.name: error for p, error in errors.items()}),
        held=tuple(map(str, unknowns.held)),
        combinations=unknowns.combinations,
        logs=tuple(found.logs),
        log_likelihood=found.log_likelihood,
        validation=found.validation[0] if found.validation else None,
        validation_rms=found.validation[1] if found.validation else None,
        warnings=tuple(warning[0].upper() + warning[1:] for warning in warnings),
        notes=tuple(
            dict.fromkeys((*unknowns.notes, *found.notes, *(n for n in on_logs if not n.startswith("Warning: "))))
        ),
    )


def _on_values(
    unknowns: Unknowns, values: Mapping[sp.Symbol, float], errors: Mapping[sp.Symbol, float], has_converged: bool
) -> Iterator[str]:
    if not has_converged:
        yield "The search ended before it had converged. Start again from these values."
    if loose := [p for p in unknowns.parameters if math.isinf(errors[p])]:
        yield f"These logs do not determine {listed(loose)}. Excite the plant more, or fit fewer parameters."
    for p, guess, ends in zip(
        unknowns.parameters, unknowns.guesses, unknowns.limits(unknowns.parameters).T, strict=True
    ):
        for end in (end for end in ends if abs(values[p] - end) <= 1e-6 * max(abs(guess - end), abs(end)) < math.inf):
            yield f"{p} has ended at its bound {end:g}, so its standard error means little."
