"""Runs, ensembles and identified models as terminal text."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import sympy as sp

from symobs.analysis.linear.poles import pole_text
from symobs.identification.fitting.result import Fit, FittedLog
from symobs.identification.identify import Identification
from symobs.model.names import counted, listed
from symobs.model.writer import number_text
from symobs.render.lines import Lines, sentences, table, wrapped
from symobs.run.result import Run, deviations
from symobs.run.simulation.comparison import Runs
from symobs.run.simulation.ensemble import MonteCarlo


def run_lines(run: Run) -> Lines:
    lines = [run.message]
    if run.is_measured and run.estimate is not None:
        last = ", ".join(f"{x} = {value:.6g}" for x, value in zip(run.system.states, run.estimate[:, -1], strict=True))
        lines.append(f"The last estimate is {last}.")
        if run.is_smoothed:
            first = ", ".join(
                f"{x} = {value:.6g}" for x, value in zip(run.system.states, run.estimate[:, 0], strict=True)
            )
            lines.append(f"The estimates are smoothed, and the first is {first}.")
        if run.log_likelihood is not None:
            lines.append(f"The log-likelihood of the readings is {run.log_likelihood:.8g}.")
    elif run.estimate is not None and run.t.size > 2:
        with np.errstate(all="ignore"):
            errors = np.abs(np.asarray(run.error))
        lines += _convergence(run, errors.max(axis=0)) if run.seed is None else _under_noise(run, errors)
    if run.observer is not None and (unknown := run.observer._unknown_states()):
        lines.append(_unknown_parameters(run, unknown))
    if run.parameters:
        lines.append(
            f"The parameters end at {', '.join(f'{name} = {row[-1]:.6g}' for name, row in run.parameters.items())}."
        )
    return sentences([*lines, *run.notes])


def _unknown_parameters(run: Run, unknown: tuple[sp.Symbol, ...]) -> str:
    assert run.estimate is not None and run.covariance is not None
    last = zip(unknown, run.estimate[-len(unknown) :, -1], deviations(run.covariance)[-len(unknown) :, -1], strict=True)
    return f"The parameters end at {listed(f'{p} = {value:.6g} (σ = {sigma:.2g})' for p, value, sigma in last)}."


def _convergence(run: Run, errors: Any) -> list[str]:
    # At a blow-up or a singularity the last error says nothing about the observer.
    place = run.t.size - 1 if run.status == "completed" else int(0.9 * (run.t.size - 1))
    highest = np.fmax.reduce(errors[: place + 1])
    peak = f" through a peak of {highest:.3g}" if highest > 2 * max(errors[0], errors[place]) else ""
    return [f"The largest error went from {errors[0]:.3g}{peak} to {errors[place]:.3g} at t = {run.t[place]:.4g}."]


def _under_noise(run: Run, errors: Any) -> list[str]:
    with np.errstate(all="ignore"):
        late = np.sqrt(np.mean(errors[:, run.t.size // 2 :] ** 2, axis=1)).max()
    lines = [f"With the noise of seed {run.seed}, the largest RMS error over the second half is {late:.3g}."]
    if run.covariance is not None:
        inside = np.mean(errors <= 3 * deviations(run.covariance) + 1e-9 * np.abs(run.x))
        lines.append(f"The errors are inside their ±3σ band {100 * inside:.1f} % of the time.")
    return lines


def runs_rows(runs: Runs) -> list[list[str]]:
    rows = [
        [runs.label(name), *("-" if np.isnan(value) else f"{value:.3g}" for value in figures.values())]
        for name, figures in runs.figures.items()
    ]
    return [["largest error", "peak", "settles at", "RMS, second half", "final"], *rows]


def runs_lines(runs: Runs) -> Lines:
    first = next(iter(runs.values()))
    noise = "" if first.seed is None else f", under the noise of seed {first.seed}"
    lines = table(runs_rows(runs), labelled=True)
    for name, run in runs.items():
        remarks = [*[run.message] * (run.status != "completed"), *(run.observer.notes if run.observer else ())]
        lines += wrapped(" ".join(remarks), f"  {runs.label(name)}: ") if remarks else []
    return [f"{first.system.name}: {counted(len(runs), 'observer')} on the same plant{noise}", *lines]


def final_errors(result: MonteCarlo) -> dict[str, Any]:
    """The columns of a table with a row for each state."""
    columns = {"mean": result.mean[:, -1], "deviation": deviations(result.covariance)[:, -1]}
    return columns | ({} if result.predicted is None else {"from P": deviations(result.predicted)[:, -1]})


def monte_carlo_lines(result: MonteCarlo) -> Lines:
    columns = final_errors(result)
    rows = [[state.name, *(f"{c[i]:.4g}" for c in columns.values())] for i, state in enumerate(result.system.states)]
    errors = table([[f"error at t = {result.t[-1]:g}", *columns], *rows], labelled=True)
    return [
        f"{result.system.name}: {result.runs} runs from seed {result.seed}",
        *sentences([result]),
        *errors,
        *sentences(result.notes),
    ]


def identification_headline(found: Identification) -> str:
    return f"A model of order {found.a.size} from {found.t.size} samples, with a fit of {100 * found.fit:.2f} %"


def coefficient_rows(found: Identification) -> list[list[str]]:
    names = [f"{stem}{i + 1}" for stem in "ab" for i in range(found.a.size)]
    rows = [
        [name, f"{value:.6g}", f"{error:.2g}"]
        for name, value, error in zip(names, (*found.a, *found.b), found.errors, strict=True)
    ]
    return [["", "estimate", "±"], *rows]


def dynamics_of(found: Identification) -> Iterator[str]:
    yield "The log does not fix a steady gain." if found.gain is None else f"The gain is {found.gain:.4g}."
    if times := found.time_constants:
        yield f"The time constant{'s are' if times[1:] else ' is'} {listed(f'{time:.4g}' for time in times)}."
    if found.delay:
        yield f"The dead time is {found.dead_time:.6g}, which is {counted(found.delay, 'sample')}."
    if found.direct:
        yield (
            f"The direct term is {found.direct:.4g}."
            + " After a dead time, it may stand for a part of a sample." * bool(found.delay)
        )


def fit_headline(found: Fit) -> str:
    readings = counted(sum(int(np.isfinite(log.y).sum()) for log in found.logs), "reading")
    return f"{found.system.name}: fitted by {found.method} to {readings}, with the RMS {found.rms:.4g}"


def fit_rows(found: Fit) -> list[list[str]]:
    errors = {name: "held" if name in found.held else f"{error:.2g}" for name, error in found.errors.items()}
    return [["", "value", "±"], *([name, f"{value:.6g}", errors[name]] for name, value in found.values.items())]


def fit_remarks(found: Fit) -> Iterator[str]:
    def start(log: FittedLog) -> str:
        return ", ".join(f"{name} = {value:.6g}" for name, value in log.initial.items())

    for log in found.logs:
        yield (
            f"{log.source} has the RMS {log.rms:.4g}, from {start(log)}."
            if found.logs[1:]
            else f"The first state is {start(log)}."
        )
    if found.log_likelihood is not None:
        yield f"The log-likelihood is {found.log_likelihood:.8g}. The residuals are the filter's innovations."
    if found.validation is not None and found.log_likelihood is not None:
        yield f"The validation log has the RMS {found.validation.rms:.4g}."
    elif found.validation is not None:
        yield (
            f"The validation log has the RMS {found.validation_rms:.4g} from that first state, and "
            f"{found.validation.rms:.4g} from its own: {start(found.validation)}."
        )
    yield from (*found.notes, *(f"Warning: {warning}" for warning in found.warnings))


def fit_lines(found: Fit) -> Lines:
    return [
        fit_headline(found),
        *(table(fit_rows(found), labelled=True) if found.values else []),
        *sentences(fit_remarks(found)),
    ]


def identification_lines(found: Identification) -> Lines:
    taps, filter = counted(found.taps, "tap"), ", ".join(f"{x:.4g}" for x in found.filter)
    how = {
        "suzuki": f"by Suzuki's one stage, with the filter ({filter})",
        "two-stage": f"in two stages, with {taps} and the filter ({filter})",
        "output error": f"to the least output error{f', after a first stage with {taps}' * bool(found.taps)}",
    }
    remarks = [
        f"The poles are {', '.join(map(pole_text, np.roots([1, *-found.a])))}, "
        f"at the sample time {number_text(found.system.sample_time)}.",
        *dynamics_of(found),
        f"It was fitted {how[found.method]}.",
        f"What the model leaves of the output has the deviation {found.noise:.3g}.",
        *[f"The input {found.input_offset:.6g} goes with the output {found.output_offset:.6g}."]
        * bool(found.input_offset or found.output_offset),
        *found.notes,
        *(f"Warning: {warning}" for warning in found.warnings),
    ]
    return [identification_headline(found), *table(coefficient_rows(found), labelled=True), *sentences(remarks)]
