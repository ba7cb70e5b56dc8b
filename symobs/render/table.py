"""A run as CSV."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping

import numpy as np

from symobs.compile.arrays import Array
from symobs.files import as_path, write_files
from symobs.model.names import Names
from symobs.model.system import all_symbols
from symobs.run.result import Run, deviations, require_run
from symobs.run.simulation.comparison import Runs
from symobs.run.simulation.ensemble import MonteCarlo


def write_csv(run: Run | MonteCarlo | Runs, path: str | os.PathLike[str]) -> None:
    """Write the columns t, the inputs, the outputs, the states and NAME_hat for each estimate, at full precision.

    A Kalman filter adds NAME_sigma. A MonteCarlo has NAME_mean and NAME_deviation of each error instead.
    Runs have NAME_hat_METHOD for each of their observers.
    """
    text = csv_text(run if isinstance(run, MonteCarlo | Runs) else require_run(run))
    write_files({as_path(path): text})


def csv_text(run: Run | MonteCarlo | Runs) -> str:
    if isinstance(run, Runs):
        return _side_by_side(run)
    system, names = run.system, Names(all_symbols(run.system))
    columns = {system.time: run.t}

    def add(suffix: str, rows: Array) -> None:
        columns.update({names.one(f"{x}_{suffix}"): row for x, row in zip(system.states, rows, strict=True)})

    if isinstance(run, MonteCarlo):
        add("mean", run.mean)
        add("deviation", deviations(run.covariance))
    else:
        columns.update(zip((*system.inputs, *system.outputs), (*run.u, *run.y), strict=True))
        columns.update(
            (x, row)
            for x, row in zip(system.states, run.x, strict=True)
            if not (run.is_measured and np.isnan(row).all())
        )
        if run.observer is not None and run.estimate is not None:
            columns.update(zip(run.observer.dynamics.outputs, run.estimate, strict=True))
        columns.update({names.one(f"{name}_hat"): row for name, row in run.parameters.items()})
    expected = run.predicted if isinstance(run, MonteCarlo) else run.covariance
    if expected is not None:
        add("sigma", deviations(expected))
    return table_text({name.name: column for name, column in columns.items()})


def _side_by_side(runs: Runs) -> str:
    """A run that ended early has NaN from there on."""
    longest = max(runs.values(), key=lambda run: run.t[-1])
    system, names = longest.system, Names(all_symbols(longest.system))
    signals = (*system.inputs, *system.outputs, *system.states[: runs.size])
    columns = {system.time: longest.t} | dict(zip(signals, (*longest.u, *longest.y, *longest.x), strict=False))
    for name, run in runs.items():
        count = run.t.size - (run.t[-1] < longest.t[-1])
        for state, row in zip(run.system.states, np.asarray(run.estimate), strict=True):
            title = names.one(re.sub(r"\W+", "_", f"{state}_hat_{name}"))
            columns[title] = np.pad(row[:count], (0, longest.t.size - count), constant_values=np.nan)
    return table_text({name.name: column for name, column in columns.items()})


def table_text(columns: Mapping[str, Array]) -> str:
    cells = (list(map(repr, column.tolist())) for column in columns.values())
    body = "\n".join(map(",".join, zip(*cells, strict=True)))
    return f"{','.join(columns)}\n{body}\n"
