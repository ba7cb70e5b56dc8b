"""The main job: check, design, derivation, simulation and code, into one folder."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from symobs.analysis.derivation import Points, Verbatim, say
from symobs.choice.design import Designer
from symobs.core import registry
from symobs.core.check import Check
from symobs.core.observer import Observer
from symobs.core.request import Request
from symobs.display import Displayed
from symobs.errors import DesignError, InputError, TimeLimitError
from symobs.files import as_path, write_files
from symobs.limits import DEFAULT_TIME_LIMIT, Deadline, TimeLimit, progress, seconds_to_write
from symobs.model.system import System, require_system
from symobs.render.code.generation import codegen
from symobs.render.html import Block
from symobs.render.latex import derive
from symobs.render.page import Findings, page
from symobs.render.plot import picture, plot
from symobs.render.summary import blocks_of, outcome, sentences
from symobs.render.table import csv_text
from symobs.run.duration import usual_duration
from symobs.run.result import Run
from symobs.run.simulation.simulate import simulate
from symobs.run.simulation.stimulus import Stimulus
from symobs.run.time_grid import sample_times

PAGE, DERIVATION, PLOT, TABLE = "report.html", "derivation.tex", "simulation.png", "simulation.csv"
FILES = (PAGE, DERIVATION, PLOT, TABLE, "observer.py")


@dataclass(frozen=True, eq=False)
class Report(Displayed):
    """What `report` found: the `check` of the system, the `observer`, its `run`, and the `files` that were written.

    `observer` is None where no design was found, and `run` where none could be simulated. `notes` say why.
    """

    check: Check
    observer: Observer | None
    run: Run | None
    files: tuple[Path, ...]
    notes: tuple[str, ...]


@blocks_of.register
def _at_a_glance(found: Report) -> list[Block]:
    return [
        *blocks_of(found.check),
        *blocks_of(found.observer),
        *([outcome(found.run)] if found.run else []),
        *sentences(found.notes),
        say("These files were written:"),
        Points(tuple(say(Verbatim(str(path))) for path in found.files)),
    ]


def report(
    system: System,
    directory: str | os.PathLike[str],
    method: str = "auto",
    poles: Sequence[Any] | str | None = None,
    *,
    t_end: float | None = None,
    noise: bool | str | None = None,
    seed: int | None = None,
    time_limit: TimeLimit = DEFAULT_TIME_LIMIT,
    **options: Any,
) -> Report:
    """Write report.html and derivation.tex, and for an observer also observer.py, simulation.png and simulation.csv.

    The arguments are those of `design`. Without `t_end`, the run lasts 20 of the slowest time constants. It has
    the model's noise if the observer is a Kalman filter, unless `noise` says otherwise.
    """
    system = require_system(system)
    request, deadline = Request.checked(system, method, poles, options), Deadline.of(time_limit)
    directory = as_path(directory)
    if t_end is not None:
        sample_times(t_end, None)
    Stimulus.of(system, noise, seed)
    designer, observer, evidence, run, notes = Designer(request, deadline), None, None, None, []
    try:
        observer = designer.observer()
    except (DesignError, TimeLimitError) as error:
        evidence = getattr(error, "evidence", None)
        notes.append(f"No observer was designed. {error}")
    check = designer.check()

    subject, python, drawn = observer or evidence or check, {}, None
    contents: dict[str, str | bytes] = {DERIVATION: derive(subject, time_limit=seconds_to_write(deadline))}
    if observer is not None:
        python = codegen(observer, time_limit=seconds_to_write(deadline))
        contents |= python
        try:
            is_filter = registry.methods()[observer.method].is_filter and bool(system.noise.keys() & {"Q", "R"})
            noise = True if noise is None and is_filter else noise
            run = simulate(
                observer,
                t_end or usual_duration(observer),
                noise=noise,
                seed=seed,
                time_limit=seconds_to_write(deadline),
            )
        except InputError as error:
            notes.append(f"There is no simulation. {error}")
        else:
            progress("drawing the plot")
            drawn = picture(plot(run), Path(PLOT))
            contents |= {PLOT: drawn, TABLE: csv_text(run)}
    findings = Findings(check, subject.derivation, observer, python, run, drawn, notes)
    contents[PAGE] = page(findings, Deadline(seconds_to_write(deadline)))
    files = {Path(directory, name): content for name, content in contents.items()}
    write_files(files)
    if stale := [name for name in FILES if name not in contents and Path(directory, name).exists()]:
        notes.append(f"These files in the folder are not from this report: {', '.join(stale)}.")
    return Report(check, observer, run, tuple(files), tuple(notes))
