"""A run as CSV."""

from __future__ import annotations

import os
from collections.abc import Mapping

import numpy as np

from symobs.files import as_path, write_files
from symobs.model.names import Names
from symobs.model.system import all_symbols
from symobs.numeric.ensemble import MonteCarlo
from symobs.numeric.functions import Array
from symobs.numeric.noise import deviations
from symobs.numeric.run import Run, require_run


def write_csv(run: Run | MonteCarlo, path: str | os.PathLike[str]) -> None:
    """Write the columns t, the inputs, the outputs, the states and NAME_hat for each estimate, at full precision.

    A Kalman filter adds NAME_sigma. A MonteCarlo has NAME_mean and NAME_deviation of each error instead.
    """
    text = csv_text(run if isinstance(run, MonteCarlo) else require_run(run))
    write_files({as_path(path): text})


def csv_text(run: Run | MonteCarlo) -> str:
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


def table_text(columns: Mapping[str, Array]) -> str:
    cells = (list(map(repr, column.tolist())) for column in columns.values())
    body = "\n".join(map(",".join, zip(*cells, strict=True)))
    return f"{','.join(columns)}\n{body}\n"
