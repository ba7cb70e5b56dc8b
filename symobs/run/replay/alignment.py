"""From a log's rows to what an observer takes: even steps, inputs without gaps, and short gaps bridged."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from symobs.compile.arrays import Array, Integers
from symobs.errors import InputError
from symobs.logs.log import Log
from symobs.model.names import counted
from symobs.run.time_grid import MOST_STEPS

# The share of a step by which a row may be early or late, and of a sensor's usual spacing that is still no dropout.
_JITTER, _LONGEST_BRIDGE = 0.3, 2.5


def at_steps(log: Log, period: float, names: Sequence[str]) -> tuple[Array, list[Array], Integers | None, list[str]]:
    """The times of the steps, the columns there, and the step of each row unless each step has one."""
    shares = np.diff(log.t) / period
    counts = np.rint(shares)
    if (bad := (np.abs(shares - counts) > _JITTER) | (counts < 1)).any():
        place = int(np.argmax(bad)) + 1
        message = (
            f"the row comes {shares[place - 1] * period:.6g} after the one before, "
            f"which is no multiple of the sample time {period:g}."
        )
        raise log.error(
            place, f"{message} A discrete model needs even steps: correct 'discrete every', or use a continuous model."
        )
    columns = [log.columns[name] for name in names]
    if (counts == 1).all():
        return log.t, columns, None, []
    if counts.sum() > MOST_STEPS:
        raise log.error(
            int(np.argmax(counts)) + 1,
            f"the gap before this row is {counts.max():.3g} steps long. Split the log there.",
        )
    kept = np.append(0, np.cumsum(counts)).astype(np.int64)
    spread = np.full((len(columns), kept[-1] + 1), np.nan)
    spread[:, kept] = columns
    note = (
        f"The log has no row for {counted(int(kept[-1]) + 1 - kept.size, 'step')}, "
        f"the first before row {log.rows[int(np.argmax(counts > 1)) + 1]}."
    )
    return np.interp(np.arange(kept[-1] + 1), kept, log.t), list(spread), kept, [note]


def filled_inputs(
    t: Array, columns: Sequence[Array], names: Sequence[str], is_held: bool
) -> tuple[list[Array], list[str]]:
    found, notes = [], []
    for values, name in zip(columns, names, strict=True):
        if count := int(np.isnan(values).sum()):
            known = np.flatnonzero(~np.isnan(values))
            if not known.size:
                raise InputError(f"The column of the input {name} is empty. The observer needs its values.")
            last = known[np.maximum(np.searchsorted(known, np.arange(values.size), side="right") - 1, 0)]
            values = values[last] if is_held else np.interp(t, t[known], values[known])
            notes.append(
                f"{name} has {counted(count, 'empty cell')}, where it is {'held' if is_held else 'interpolated'}."
            )
        found.append(values)
    return found, notes


def stride(values: Array) -> float:
    """How many rows there usually are to one of a sensor's readings."""
    known = np.flatnonzero(~np.isnan(values))
    return float(np.median(np.diff(known))) if 1 < known.size < values.size else 1.0


def bridged(t: Array, values: Array, is_unlimited: bool) -> Array:
    """A sensor that reports less often than the rows is interpolated.

    A dropout stays NaN, unless all must be filled.
    """
    known = np.flatnonzero(~np.isnan(values))
    if known.size in (0, values.size) or (known.size == 1 and not is_unlimited):
        return values
    whole = np.interp(t, t[known], values[known])
    if not is_unlimited:
        gaps = np.diff(t[known])
        is_long = np.concatenate([[True], gaps > _LONGEST_BRIDGE * np.median(gaps), [True]])
        whole[np.isnan(values) & is_long[np.searchsorted(known, np.arange(values.size))]] = np.nan
    return whole
