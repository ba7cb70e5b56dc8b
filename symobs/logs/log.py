"""A log as arrays: a rising time, and a column for each name, with NaN where a sensor did not report."""

from __future__ import annotations

import dataclasses
import itertools
import math
import os
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias, TypedDict

import numpy as np

from symobs.errors import InputError
from symobs.limits import progress
from symobs.logs import clock
from symobs.logs.header import DATE, TIME, Header, find_header, name_and_unit
from symobs.logs.numbers import MISSING, Array, Blame, as_numbers, decimal_mark, is_number
from symobs.logs.sheets import Row, Sheet, sheets
from symobs.model.names import counted, listed, suggestion

Source: TypeAlias = str | os.PathLike[str] | Mapping[str, Any]

_SECONDS = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}
_SPELLINGS = {
    "μs": "us",
    "msec": "ms",
    "millis": "ms",
    "milliseconds": "ms",
    "microseconds": "us",
    "sec": "s",
    "seconds": "s",
}
_SPELLINGS |= {"minutes": "min", "hr": "h", "hours": "h", "day": "d", "days": "d"}
_MOST_UNIT_ROWS = 4


class Reading(TypedDict, total=False):
    """How to read a log: the column of each name, and what the file leaves open."""

    columns: Mapping[str, Any] | None
    every: float | None
    time_unit: str | None
    decimal: str | None
    date_order: str | None
    sheet: str | None


@dataclass(frozen=True)
class Log:
    """`rows` are the numbers of the rows in the source. Without a time of its own, `t` counts the rows."""

    source: str
    t: Array
    columns: dict[str, Array]
    rows: Any
    has_time: bool
    notes: tuple[str, ...]

    def error(self, place: int, message: str) -> InputError:
        return InputError(f"{self.source}:{self.rows[place]}: {message}")

    def usual_step(self) -> float:
        """The spacing of the rows, with its gaps and its jitter taken out."""
        if self.t.size < 2:
            return 1.0
        steps = np.diff(self.t)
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
) -> Log:
    """`time` is the model's name for it."""
    given = _checked(reading)
    chosen = {str(name): str(title) for name, title in given.get("columns", {}).items()}
    titles = {name: name for name in (*required, *optional)}
    for name, title in chosen.items():
        if name not in (*titles, time, "t"):
            raise InputError(
                f"The model reads no signal '{name}'.{suggestion(name, titles)} It reads {listed([time, *required])}."
            )
        titles[name if name in titles else TIME] = title
    needed = [*required, *[TIME] * (TIME in titles or (needs_time and "every" not in given))]
    if isinstance(source, str | os.PathLike):
        found = _from_file(Path(source), titles, needed, given)
    elif hasattr(source, "keys") or getattr(getattr(source, "dtype", None), "names", None):
        found = _from_arrays(source, titles, needed, given)
    else:
        raise InputError(
            f"A log is the path of a file, or a mapping from names to arrays, not a {type(source).__name__}."
        )
    return _in_order(found)


def _checked(reading: Mapping[str, Any]) -> dict[str, Any]:
    given = {name: value for name, value in reading.items() if value is not None}
    choices = {"time_unit": tuple(_SECONDS), "decimal": (".", ","), "date_order": clock.ORDERS}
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


def _from_arrays(source: Any, titles: Mapping[str, str], needed: Sequence[str], given: Mapping[str, Any]) -> Log:
    keys = list(source.keys() if hasattr(source, "keys") else source.dtype.names)
    header = find_header("the log", [Sheet("", lambda: iter([(0, list(map(str, keys)))]))], titles, needed)
    try:
        arrays = {name: np.asarray(source[keys[place]]) for name, place in header.places.items() if name != DATE}
        if TIME in arrays and arrays[TIME].dtype.kind in "mM":
            arrays[TIME] = (
                (arrays[TIME] - arrays[TIME][0]) / np.timedelta64(1, "s") / _SECONDS[given.get("time_unit", "s")]
            )
        columns = {name: np.ascontiguousarray(np.squeeze(values), dtype=float) for name, values in arrays.items()}
    except (TypeError, ValueError, IndexError) as error:
        raise InputError(f"The log's columns must be numbers: {error}.") from None
    shapes = {values.shape for values in columns.values()}
    if len(shapes) != 1 or len(shape := shapes.pop()) != 1 or not shape[0]:
        raise InputError("The log's columns must be rows of numbers, all of one length, and not empty.")
    found = _assembled("the log", columns, range(shape[0]), "", given, [])
    for name, values in (*found.columns.items(), ("the time", found.t)):
        if (bad := np.isinf(values) if name in found.columns else ~np.isfinite(values)).any():
            raise found.error(int(np.argmax(bad)), f"{name} is not finite. Correct it.")
    return found


def _assembled(
    source: str, columns: dict[str, Array], rows: Any, unit: str, given: Mapping[str, Any], notes: list[str]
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
    unit = _SPELLINGS.get(unit := unit.strip("[]() ").casefold(), unit)
    if unit in _SECONDS:
        target = given.get("time_unit", "s" if _SECONDS[unit] < 1 else unit)
        if target != unit:
            ratio = _SECONDS[unit] / _SECONDS[target]
            t = t * round(ratio) if ratio > 1 else t / round(1 / ratio)
        if unit != "s" or target != "s":
            notes.append(
                f"The log's time is in {unit}, and the model's is taken to be in {target}. --time-unit says otherwise."
            )
    return Log(source, t, columns, rows, True, tuple(notes))


def _from_file(path: Path, titles: Mapping[str, str], needed: Sequence[str], given: Mapping[str, Any]) -> Log:
    progress("reading the log")
    candidates = [sheet for sheet in sheets(path) if given.get("sheet", sheet.title) == sheet.title]
    if not candidates:
        raise InputError(f"{path}: there is no sheet {given.get('sheet')!r}. Check its name.")
    header = find_header(str(path), candidates, titles, needed)
    rows: Iterator[Row] = itertools.dropwhile(lambda row: row[0] <= header.row, header.sheet.rows())
    unit, notes = name_and_unit(header.cells[header.places[TIME]])[1] if TIME in header.places else "", list[str]()
    labels = 0
    for number, cells in rows:
        used = [cells[place].strip() for place in header.places.values() if place < len(cells)]
        if any(is_number(cell) or clock.is_stamp(cell) for cell in used) or labels == _MOST_UNIT_ROWS:
            rows = itertools.chain([(number, cells)], rows)
            break
        if any(cell.strip() for cell in cells):
            labels, unit = (
                labels + 1,
                unit or (cells[header.places[TIME]] if header.places.get(TIME, len(cells)) < len(cells) else ""),
            )
            notes.append(f"Row {number} has no numbers, and is taken as units or labels.")
    else:
        raise InputError(f"{path}:{header.row}: there are no rows of numbers under the header. Add the data.")
    if (table := _all_numbers(header, number, given)) is not None:
        columns = {name: table[:, place].copy() for name, place in header.places.items()}
        return _assembled(str(path), columns, range(number, number + len(table)), unit, given, notes)
    numbers, texts = _cells(str(path), header, rows, notes)

    def blame(name: str) -> Blame:
        title = header.cells[header.places[name]].strip()
        return lambda place, message: InputError(f"{path}:{numbers[place]}: in the column {title!r}, {message}")

    columns = {}
    if TIME in texts:
        for place in (place for place, cell in enumerate(texts[TIME]) if cell.strip().casefold() in MISSING):
            raise blame(TIME)(place, "the time is missing, though the row has values. Fill it in, or remove the row.")
    dates = texts.pop(DATE, None)
    if TIME in texts and clock.is_stamp(texts[TIME][0]) and not is_number(texts[TIME][0]):
        stamps = texts.pop(TIME)
        if dates is not None and clock.is_stamp(f"{dates[0].removesuffix(' 00:00:00')} {stamps[0]}"):
            stamps = [f"{date.removesuffix(' 00:00:00')} {stamp}" for date, stamp in zip(dates, stamps, strict=True)]
        (columns[TIME], remarks), unit = clock.as_seconds(stamps, given.get("date_order"), blame(TIME)), "s"
        notes += remarks
    mark = given.get("decimal") or decimal_mark(list(texts.values()), header.sheet.delimiter, list(map(blame, texts)))
    for name, cells in texts.items():
        try:
            columns[name] = as_numbers(cells, mark, blame(name))
        except InputError:
            if name in (*needed, TIME):
                raise
    return _assembled(str(path), columns, numbers, unit, given, notes)


def _all_numbers(header: Header, first: int, given: Mapping[str, Any]) -> Array | None:
    """The quick way, for a text file in which each row from here on is plain numbers."""
    sheet = header.sheet
    if sheet.open is None or given.get("decimal") == "," or DATE in header.places or sheet.delimiter == ";":
        return None
    try:
        with sheet.open() as file, warnings.catch_warnings():
            warnings.simplefilter("ignore")
            table = np.loadtxt(
                file, delimiter=sheet.delimiter.strip(" ") or None, skiprows=first - 1, comments=None, ndmin=2
            )
        with sheet.open() as file:
            lines = sum(1 for _ in file)
    except ValueError:
        return None
    is_whole = table.shape == (lines - first + 1, len(header.cells)) and not np.isinf(table).any()
    return (
        table if is_whole and (TIME not in header.places or not np.isnan(table[:, header.places[TIME]]).any()) else None
    )


def _cells(
    source: str, header: Header, rows: Iterator[Row], notes: list[str]
) -> tuple[list[int], dict[str, list[str]]]:
    numbers, texts, width = [], {name: list[str]() for name in header.places}, len(header.cells)
    skipped: dict[str, list[int]] = {}
    pairs, short, words = [(texts[name], place) for name, place in header.places.items()], list[int](), list[Row]()
    for number, cells in rows:
        if not (joined := "".join(cells).strip()):
            continue
        if cells == header.cells or (joined[0] in "#%" and not joined.upper().startswith("#N/A")):
            skipped.setdefault("repeats the header" if cells == header.cells else "is a comment", []).append(number)
            continue
        if (
            joined[0].isalpha()
            and not any(is_number(c) or clock.is_stamp(c) for c in cells)
            and any(c.strip().casefold() not in MISSING for c in cells)
        ):
            words.append((number, cells))
            continue
        if words:
            raise InputError(
                f"{source}:{words[0][0]}: the row is text, among rows of numbers. Remove it, or start it with '#'."
            )
        if len(cells) > width and "".join(cells[width:]).strip():
            hint = "Are there decimal commas without quotes? " * (header.sheet.delimiter == ",")
            raise InputError(
                f"{source}:{number}: the row has {len(cells)} cells, and the header {width}. {hint}Make them match."
            )
        if len(cells) < width:
            if header.sheet.delimiter == " ":
                raise InputError(
                    f"{source}:{number}: a cell is missing, and spaces do not show which. Write nan in its place."
                )
            short += [number] * (len(cells) <= max(header.places.values()) and bool(header.sheet.delimiter))
            cells += [""] * (width - len(cells))
        numbers.append(number)
        for column, place in pairs:
            column.append(cells[place])
    skipped |= {"is text after the data": [number for number, _ in words]} if words else {}
    notes += [f"Row {found[0]} {why}, and is left out{_and_more(found)}." for why, found in skipped.items()]
    notes += [f"Row {short[0]} ends early, so its last cells count as empty{_and_more(short)}."] if short else []
    if not numbers:
        raise InputError(f"{source}:{header.row}: there are no rows of numbers under the header. Add the data.")
    return numbers, texts


def _and_more(found: Sequence[int]) -> str:
    return f" (likewise {counted(len(found) - 1, 'later row')})" if found[1:] else ""


def _in_order(log: Log) -> Log:
    """Rows at one time become one, if they do not disagree."""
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
    for name, values in log.columns.items():
        columns[name] = np.fmax.reduceat(values, starts)
        if (clash := columns[name] > np.fmin.reduceat(values, starts)).any():
            place = int(starts[np.argmax(clash)]) + 1
            remedy = "If the times are too coarse, give the rows' spacing with --every."
            raise log.error(
                place, f"the time is that of row {log.rows[place - 1]}, but {name} has two values at it. {remedy}"
            )
    merged = [log.rows[place + 1] for place in np.flatnonzero(steps == 0)]
    note = f"Row {merged[0]} has the time of the row before, and is joined to it{_and_more(merged)}."
    return dataclasses.replace(
        log, t=log.t[starts], columns=columns, rows=np.asarray(log.rows)[starts], notes=(*log.notes, note)
    )
