"""A log as arrays: a rising time, and a column for each name, with NaN where a sensor did not report."""

from __future__ import annotations

import dataclasses
import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias, TypedDict

import numpy as np

from symobs.errors import InputError
from symobs.limits import progress
from symobs.logs import clock
from symobs.logs.body import Body, and_more
from symobs.logs.digits import DIGITS, as_time
from symobs.logs.header import DATE, TIME, Header, find_header
from symobs.logs.mat import is_mat, vectors_in
from symobs.logs.numbers import Array
from symobs.logs.sheets import Sheet, sheets
from symobs.logs.units import SECONDS, in_model_unit
from symobs.model.names import listed, suggestion

Source: TypeAlias = str | os.PathLike[str] | Mapping[str, Any]
_RARE = 0.05


class Reading(TypedDict, total=False):
    """How to read a log: the column of each name, and what the file leaves open."""

    columns: Mapping[str, Any] | None
    every: float | None
    time_unit: str | None
    decimal: str | None
    date_order: str | None
    time_digits: str | None
    sheet: str | None


@dataclass(frozen=True)
class Log:
    """`rows` are the numbers of the rows in the source. Without a time of its own, `t` counts the rows.

    An input that steps at a row has its earlier value in `before`, which is NaN at the other rows.
    """

    source: str
    t: Array
    columns: dict[str, Array]
    rows: Any
    has_time: bool
    notes: tuple[str, ...]
    before: dict[str, Array] = dataclasses.field(default_factory=dict)

    def error(self, place: int, message: str) -> InputError:
        return InputError(f"{self.source}:{self.rows[place]}: {message}")

    def place(self, sample: int) -> str:
        return f"in row {self.rows[sample]}"

    def usual_step(self) -> float:
        """The spacing of the rows, with its gaps and its jitter taken out."""
        if self.t.size < 2:
            return 1.0
        steps = np.diff(self.t)
        if steps.min() == steps.max():
            return float(f"{steps[0]:.12g}")
        mean = (self.t[-1] - self.t[0]) / np.rint(steps / np.median(steps)).clip(1).sum()
        jitter = max(float(np.abs(steps / mean - np.rint(steps / mean)).max()) / self.t.size, 1e-12)
        return next(
            value for digits in range(1, 18) if abs((value := float(f"{mean:.{digits}g}")) / mean - 1) <= 2 * jitter
        )


def log_of(
    source: Source,
    required: Sequence[str],
    optional: Sequence[str],
    reading: Mapping[str, Any],
    needs_time: bool,
    time: str = "t",
    inputs: Sequence[str] = (),
) -> Log:
    """`time` is the model's name for it. The `inputs` may step, from one row to another at the same time."""
    given = _checked(reading)
    chosen = {str(name): str(title) for name, title in given.get("columns", {}).items()}
    titles = {name: name for name in (*required, *optional)}
    for name, title in chosen.items():
        if name not in (*titles, time, "t"):
            raise InputError(
                f"The model reads no signal '{name}'.{suggestion(name, titles)} It reads {listed([time, *required])}."
            )
        titles[name if name in titles else TIME] = title
    needed = [*required, *(name for name in optional if name in chosen)]
    needed += [TIME] * (TIME in titles or (needs_time and "every" not in given))
    if isinstance(source, str | os.PathLike) and is_mat(Path(source)):
        found = _from_arrays(vectors_in(Path(source)), titles, needed, given, str(source))
    elif isinstance(source, str | os.PathLike):
        found = _from_file(Path(source), titles, needed, given)
    elif hasattr(source, "keys") or getattr(getattr(source, "dtype", None), "names", None):
        found = _from_arrays(source, titles, needed, given)
    else:
        raise InputError(
            f"A log is the path of a file, or a mapping from names to arrays, not a {type(source).__name__}."
        )
    return _in_order(found, inputs)


def _checked(reading: Mapping[str, Any]) -> dict[str, Any]:
    given = {name: value for name, value in reading.items() if value is not None}
    choices = {"time_unit": tuple(SECONDS), "decimal": (".", ","), "date_order": clock.ORDERS, "time_digits": DIGITS}
    for name, value in given.items():
        if name not in Reading.__annotations__:
            raise InputError(f"There is no option '{name}'.{suggestion(name, Reading.__annotations__)}")
        if name in choices and value not in choices[name]:
            raise InputError(f"The option '{name}' is {listed(map(repr, choices[name]), 'or')}, not {value!r}.")
    if not (isinstance(every := given.get("every", 1), int | float) and 0 < every < math.inf):
        raise InputError(f"The rows' spacing is a positive number, not {every!r}.")
    if not isinstance(given.get("columns", {}), Mapping):
        raise InputError("Give the columns as a dictionary from the model's names to the log's.")
    return given


def _as_column(given: Any, unit: str) -> Array:
    values = np.atleast_1d(np.squeeze(np.asarray(given)))
    if values.dtype.kind == "c":
        raise TypeError("one is complex")
    if values.dtype.kind in "mM":
        values = (values - values[0]) / np.timedelta64(1, "s") / SECONDS[unit]
    values = np.ascontiguousarray(values, dtype=float)
    return np.where(np.ravel(given.mask), np.nan, values) if np.ma.is_masked(given) else values


def _from_arrays(
    source: Any, titles: Mapping[str, str], needed: Sequence[str], given: Mapping[str, Any], label: str = "the log"
) -> Log:
    keys = list(source.keys() if hasattr(source, "keys") else source.dtype.names)
    header = find_header(label, [Sheet("", lambda: iter([(0, list(map(str, keys)))]))], titles, needed)
    lead = "The log's" if label == "the log" else f"{label}: the"
    try:
        columns = {
            name: _as_column(source[keys[place]], given.get("time_unit", "s"))
            for name, place in header.places.items()
            if name != DATE
        }
    except (TypeError, ValueError, IndexError) as error:
        raise InputError(f"{lead} columns must be numbers: {error}.") from None
    shapes = {values.shape for values in columns.values()}
    if len(shapes) != 1 or len(shape := shapes.pop()) != 1 or not shape[0]:
        lengths = listed(f"{header.title(name)} has {values.size}" for name, values in columns.items())
        raise InputError(f"{lead} columns must be rows of numbers, all of one length, and not empty. Here {lengths}.")
    # MATLAB counts from 1. The times of numpy and pandas are no digits to be read.
    rows = range(shape[0]) if label == "the log" else range(1, shape[0] + 1)
    is_converted = TIME in columns and np.asarray(source[keys[header.places[TIME]]]).dtype.kind in "mM"
    unit = "" if label == "the log" else header.time_unit()
    found = _assembled(
        label, header, columns, rows, unit, {**given, "time_digits": "number"} if is_converted else given, []
    )
    for name, values in (*found.columns.items(), ("the time", found.t)):
        if (bad := np.isinf(values) if name in found.columns else ~np.isfinite(values)).any():
            raise found.error(int(np.argmax(bad)), f"{name} is not finite. Correct it.")
    return found


def _assembled(
    source: str,
    header: Header,
    columns: dict[str, Array],
    rows: Any,
    unit: str,
    given: Mapping[str, Any],
    notes: list[str],
    is_padded: bool = False,
) -> Log:
    t = columns.pop(TIME, None)
    if "every" in given or t is None:
        notes += [f"The rows are taken as {given['every']:g} apart, whatever their times say."] if t is not None else []
        return Log(
            source,
            np.arange(len(rows), dtype=np.float64) * float(given.get("every", 1)),
            columns,
            rows,
            "every" in given,
            tuple(notes),
        )
    if (not unit or "time_digits" in given) and np.isfinite(t).all():
        asked = given.get("time_digits") or ("date" if "date_order" in given and t[0] > 1e7 and t[0] < 3e7 else None)
        seconds, remarks = as_time(
            t, header.is_time_a_date(), is_padded, asked, lambda k, why: InputError(f"{source}:{rows[k]}: {why}")
        )
        t, unit, notes = (t, unit, notes + remarks) if seconds is None else (seconds, "s", notes + remarks)
    t, remarks = in_model_unit(t, unit, given.get("time_unit"))
    return Log(source, t, columns, rows, True, (*notes, *remarks))


def _from_file(path: Path, titles: Mapping[str, str], needed: Sequence[str], given: Mapping[str, Any]) -> Log:
    progress("reading the log")
    candidates = sheets(path)
    if "sheet" in given:
        names = [repr(sheet.title) for sheet in candidates if sheet.title]
        if not (candidates := [sheet for sheet in candidates if sheet.title == given["sheet"]]):
            remedy = f"It has {listed(names)}" if names else "A text file has none"
            raise InputError(f"{path}: there is no sheet {given['sheet']!r}. {remedy}.")
    body = Body(str(path), header := find_header(str(path), candidates, titles, needed), needed, given)
    return _assembled(str(path), header, body.columns, body.rows, body.unit, given, body.notes, body.is_padded)


def _in_order(log: Log, inputs: Sequence[str]) -> Log:
    """Rows at one time become one, if they do not disagree. Where an input steps in two rows, the later holds."""
    steps = np.diff(log.t)
    if (steps > 0).all():
        return log
    if (steps < 0).any():
        place = int(np.argmax(steps < 0)) + 1
        raise log.error(
            place,
            f"the time runs backwards, by {-steps[place - 1]:.6g} from row {log.rows[place - 1]}. "
            "Sort the rows, or split the log there.",
        )
    starts, columns = np.flatnonzero(np.append(True, steps > 0)), {}
    lasts = np.append(starts[1:], log.t.size) - 1
    stepping = {
        name: (lasts == starts + 1) & (np.abs(log.columns[name][lasts] - log.columns[name][starts]) > 0)
        for name in inputs
    }
    is_step = np.any([np.zeros(starts.size, bool), *stepping.values()], axis=0)
    # Times that are too coarse look alike, but then they are many, and the outputs differ too.
    is_rare = is_step.sum() <= max(1, _RARE * starts.size) and (lasts > starts).sum() <= max(1, 2 * _RARE * starts.size)
    before = {name: np.where(at, log.columns[name][starts], np.nan) for name, at in stepping.items() if at.any()}
    for name, values in log.columns.items():
        columns[name] = np.fmax.reduceat(values, starts)
        clash = columns[name] > np.fmin.reduceat(values, starts)
        is_excused = clash & is_step & (name in inputs or is_rare)
        columns[name][is_excused] = values[lasts[is_excused]]
        if (clash := clash & ~is_excused).any():
            place = int(starts[np.argmax(clash)]) + 1
            remedy = "If the times are too coarse, give the rows' spacing with --every."
            raise log.error(
                place, f"the time is that of row {log.rows[place - 1]}, but {name} has two values at it. {remedy}"
            )
    merged = [log.rows[place + 1] for place in np.flatnonzero(steps == 0)]
    note = f"Row {merged[0]} has the time of the row before, and is joined to it{and_more(merged)}."
    note += f" Where {listed(before)} steps between two such rows, the later holds from that time on." * bool(before)
    rows = np.asarray(log.rows)[starts]
    return dataclasses.replace(
        log, t=log.t[starts], columns=columns, rows=rows, notes=(*log.notes, note), before=before
    )
