"""What a fit gives."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import sympy as sp

from symobs.compile.arrays import Array
from symobs.display import Plotted
from symobs.model.system import System


@dataclass(frozen=True, eq=False, repr=False)
class FittedLog:
    """The log `source`: its readings `y` at the times `t`, and their `residuals` from the model's outputs.

    The model starts at `initial`. `rms` is the root mean square of all the residuals.
    """

    source: str
    t: Array
    y: Array
    residuals: Array
    initial: Mapping[str, float]

    @property
    def rms(self) -> float:
        return float(np.sqrt(np.nanmean(self.residuals**2)))

    def __repr__(self) -> str:
        return f"<Fitted {self.source}, with the RMS {self.rms:.4g}>"


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Plotted):
    """The `values` of the unknown parameters, and their standard `errors`, by name. `system` is the model with them.

    `method` is "least squares" or "likelihood", and then `log_likelihood` is its greatest value. `logs` has each log
    with its own first state. `initial` is that of the first log, and `rms` is over all of them. The residuals of the
    method "likelihood" are the filter's innovations.

    Where the outputs determine only `combinations` of the unknowns, those in `held` keep their first values and have
    the error NaN. An error is infinite where the model would allow a fit, but these logs do not.

    `validation` is the log that was only scored, from the first state that suits it best. `validation_rms` is its RMS
    from `initial` instead. `warnings` say why the fit may be wrong, and `notes` what was chosen for the user.
    """

    method: str
    system: System
    values: Mapping[str, float]
    errors: Mapping[str, float]
    held: tuple[str, ...]
    combinations: tuple[sp.Expr, ...]
    logs: tuple[FittedLog, ...]
    log_likelihood: float | None
    validation: FittedLog | None
    validation_rms: float | None
    warnings: tuple[str, ...]
    notes: tuple[str, ...]

    @property
    def initial(self) -> Mapping[str, float]:
        return self.logs[0].initial

    @property
    def rms(self) -> float:
        return float(np.sqrt(np.nanmean(np.hstack([log.residuals for log in self.logs]) ** 2)))

    def __repr__(self) -> str:
        values = ", ".join(f"{name} = {value:.6g}" for name, value in self.values.items())
        return f"<Fit of {self.system.name}: {values}, with the RMS {self.rms:.4g}>"
