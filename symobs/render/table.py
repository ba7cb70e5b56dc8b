"""A run as CSV."""

from __future__ import annotations

import os

import numpy as np

from symobs.files import as_path, write_files
from symobs.numeric.simulation import Run, require_run


def write_csv(run: Run, path: str | os.PathLike[str]) -> None:
    """Write the columns t, the inputs, the outputs, the states and NAME_hat for each estimate, at full precision."""
    text = csv_text(require_run(run))
    write_files({as_path(path): text})


def csv_text(run: Run) -> str:
    system = run.system
    names, blocks = (
        [system.time, *system.inputs, *system.outputs, *system.states],
        [run.t, run.u, run.y, run.x],
    )
    if run.observer is not None and run.estimate is not None:
        names += run.observer.dynamics.outputs
        blocks.append(run.estimate)
    rows = (",".join(map(repr, row)) for row in np.vstack(blocks).T.tolist())
    return "\n".join([",".join(name.name for name in names), *rows, ""])
