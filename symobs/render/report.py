"""The main job: check, design, derivation, simulation and code, into one folder."""

from __future__ import annotations

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from symobs.analysis.check import Check
from symobs.errors import DesignError, InputError, TimeLimitError
from symobs.files import as_path, write_files
from symobs.limits import DEFAULT_TIME_LIMIT, Deadline, TimeLimit, progress
from symobs.model.functions import substitute
from symobs.model.system import System
from symobs.numeric.simulation import Run, simulate, time_grid
from symobs.numeric.start import known_values
from symobs.observers.design import Request
from symobs.observers.observer import Observer
from symobs.render.code import codegen
from symobs.render.latex import derive
from symobs.render.plot import picture, plot
from symobs.render.table import csv_text

DERIVATION, PLOT, TABLE = "derivation.tex", "simulation.png", "simulation.csv"
FILES = (DERIVATION, PLOT, TABLE, "observer.py")

# What the analysis found is worth writing down even when it used up the time limit.
_LEAST_SECONDS_TO_WRITE = 10.0
_TIME_CONSTANTS_SHOWN = 20


@dataclass(frozen=True, eq=False)
class Report:
    """`observer` is None where no design was found, and `run` where none could be simulated; `notes` say why."""

    check: Check
    observer: Observer | None
    run: Run | None
    files: tuple[Path, ...]
    notes: tuple[str, ...]


def report(
    system: System,
    directory: str | os.PathLike[str],
    method: str = "auto",
    poles: Sequence[Any] | str | None = None,
    *,
    orders: Sequence[int] | None = None,
    max_filters: int | None = None,
    t_end: float | None = None,
    time_limit: TimeLimit = DEFAULT_TIME_LIMIT,
) -> Report:
    """Write derivation.tex, and for an observer also observer.py, simulation.png and simulation.csv.

    The arguments are those of `design`. Without `t_end`, the run lasts 20 of the slowest time constants.
    """
    request, deadline = Request.checked(system, method, poles, orders, max_filters), Deadline.of(time_limit)
    directory = as_path(directory)
    if t_end is not None:
        time_grid(t_end, None)
    check, observer, run, notes = request.check(deadline), None, None, []
    try:
        observer = request.observer(check, deadline)
    except (DesignError, TimeLimitError) as error:
        notes.append(f"No observer was designed. {error}")

    contents: dict[str, str | bytes] = {DERIVATION: derive(observer or check, time_limit=seconds_to_write(deadline))}
    if observer is not None:
        contents |= codegen(observer, time_limit=seconds_to_write(deadline))
        try:
            run = simulate(observer, t_end or _horizon(observer), time_limit=seconds_to_write(deadline))
        except InputError as error:
            notes.append(f"There is no simulation. {error}")
        else:
            progress("drawing the plot")
            contents |= {PLOT: picture(plot(run), Path(PLOT)), TABLE: csv_text(run)}
    files = {Path(directory, name): content for name, content in contents.items()}
    write_files(files)
    if stale := [name for name in FILES if name not in contents and Path(directory, name).exists()]:
        notes.append(f"These files in the folder are not from this report: {', '.join(stale)}.")
    return Report(check, observer, run, tuple(files), tuple(notes))


def seconds_to_write(deadline: Deadline) -> float:
    return max(deadline.remaining, _LEAST_SECONDS_TO_WRITE)


def _horizon(observer: Observer) -> float:
    poles = [substitute(pole, known_values(observer.plant)) for pole in observer.poles]
    slowest = min((-complex(pole).real for pole in poles if pole.is_number), default=0.0)
    return float(f"{_TIME_CONSTANTS_SHOWN / slowest:.1g}") if 0 < slowest < math.inf else 10.0
