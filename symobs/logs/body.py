"""The rows under a header, as columns of numbers. Each row that is left out gets a note."""

from __future__ import annotations

import itertools
import math
import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from symobs.errors import InputError
from symobs.logs import clock
from symobs.logs.header import DATE, TIME, Header
from symobs.logs.numbers import Array, Blame, as_numbers, decimal_mark, first_grouped, is_missing, is_number
from symobs.logs.sheets import Row
from symobs.logs.units import time_unit, without_unit
from symobs.model.names import counted
from symobs.threads import alone

_MOST_UNIT_ROWS = 4
# A spreadsheet's errors start with '#' too: #DIV/0!, #NAME?, #N/A, and #### for a narrow column.
_COMMENT = re.compile(r"%|#(?![A-Z/0]+[!?]|N/A|NV\b)")
# What SCPI instruments send for an overload, and for no number.
_OVERLOADS = 9.9e37, -9.9e37, 9.91e37


def and_more(found: Sequence[int]) -> str:
    return f" (likewise {counted(len(found) - 1, 'later row')})" if len(found) > 1 else ""


class Body:
    """`columns` by name, the number in the file of each of the `rows`, the time's `unit` as written, and `notes`.

    A time that `is_padded` has six digits and begins with a zero, as a clock's does before ten.
    """

    def __init__(self, source: str, header: Header, needed: Sequence[str], given: Mapping[str, Any]) -> None:
        self._source, self._header, self._given = source, header, given
        self._has_time = TIME in header.places and "every" not in given
        self.unit, self.notes = header.time_unit(), list[str]()
        self.rows: Sequence[int]
        self._scale: tuple[float, float] | None = None
        first, rest = self._after_labels()
        time = first[1][header.places[TIME] :][:1] if self._has_time else []
        self.is_padded = any(re.fullmatch(r"0\d{5}([.,]\d*)?", cell.strip()) for cell in time)
        if not any(header.cells):
            self.notes.append(f"There is no header, so the data starts in row {first[0]}.")
        if (table := self._all_numbers(first[0])) is not None:
            self.rows = range(first[0], first[0] + len(table))
            self.columns = {name: table[:, place].copy() for name, place in header.places.items()}
        else:
            self.rows, texts = self._cells(itertools.chain([first], rest))
            self.columns = self._converted(texts, needed)
        self._drop_overloads()
        if self._scale is not None and self._has_time:
            self.columns[TIME], self.unit = self._scale[0] + self._scale[1] * self.columns[TIME], "s"
            self.notes.append(f"The time is Start + Increment × {header.title(TIME)}.")

    def _error(self, row: int, message: str) -> InputError:
        return InputError(f"{self._source}:{row}: {message}")

    def _no_data(self) -> InputError:
        return self._error(self._header.row, "there are no rows of numbers under the header. Add the data.")

    def _blame(self, name: str) -> Blame:
        title = self._header.title(name)
        return lambda place, message: self._error(self.rows[place], f"in the column {title}, {message}")

    def _after_labels(self) -> tuple[Row, Iterator[Row]]:
        header, labels = self._header, 0
        rows, above = header.sheet.rows(), list[int]()
        for number, cells in rows:
            if number < header.row and len(cells) == len(header.cells) and all(map(is_number, cells)):
                above.append(number)
            if number <= header.row or not "".join(cells).strip():
                continue
            used = {name: cells[place].strip() for name, place in header.places.items() if place < len(cells)}
            unit = used.get(TIME, "")
            has_values = any(is_number(c) or clock.is_stamp(c) or c.casefold() == "nan" for c in used.values())
            if (has_values and not time_unit(unit)) or labels == _MOST_UNIT_ROWS:
                if above:
                    self.notes.append(f"Row {above[0]} looks like data, but is above the header{and_more(above)}.")
                return (number, cells), rows
            labels += 1
            self._scale = self._scale or self._start_and_increment(number, cells)
            if not time_unit(self.unit) and not is_missing(unit) and (time_unit(unit) or not self.unit):
                self.unit = unit
            self.notes.append(f"Row {number} is taken as units or labels.")
        raise self._no_data()

    def _start_and_increment(self, number: int, cells: list[str]) -> tuple[float, float] | None:
        """An oscilloscope numbers its samples, and gives their times under these two titles, in the row of units."""
        titles = [cell.strip().casefold() for cell in self._header.cells]
        if not {"start", "increment"} <= {*titles} or self._header.places.get(TIME) != 0:
            return None
        try:
            start, increment = (float(cells[titles.index(title)].replace(",", ".")) for title in ("start", "increment"))
        except (ValueError, IndexError):
            start = increment = math.nan
        if not (math.isfinite(start) and 0 < increment < math.inf):
            raise self._error(number, "Start and Increment need numbers here, and the second above 0. Correct them.")
        return start, increment

    def _all_numbers(self, first: int) -> Array | None:
        """The quick way, for a text file in which each row from here on is plain numbers."""
        sheet, places = self._header.sheet, self._header.places
        if sheet.open is None or self._given.get("decimal") == "," or DATE in places:
            return None
        try:
            with sheet.open() as file, alone(), warnings.catch_warnings():
                warnings.simplefilter("ignore")
                delimiter = sheet.delimiter.strip(" ") or None
                table = np.loadtxt(file, delimiter=delimiter, skiprows=first - 1, comments=None, ndmin=2)
            with sheet.open() as file:
                lines = sum(1 for _ in file)
        except ValueError:
            return None
        is_whole = table.shape == (lines - first + 1, len(self._header.cells)) and not np.isinf(table).any()
        return table if is_whole and not (TIME in places and np.isnan(table[:, places[TIME]]).any()) else None

    def _cells(self, rows: Iterator[Row]) -> tuple[list[int], dict[str, list[str]]]:
        header, width = self._header, len(self._header.cells)
        numbers, texts = list[int](), {name: list[str]() for name in header.places}
        columns = [(texts[name], place) for name, place in header.places.items()]
        remarks: dict[str, list[int]] = {}
        blank, words = list[int](), list[int]()
        for number, cells in rows:
            if not (joined := "".join(cells).strip()):
                blank.append(number)
                continue
            if "\n" in joined:
                self._require_closed_quotes(number, joined)
            if cells == header.cells or not joined[0].isdigit():
                if why := self._reason_to_skip(cells):
                    remarks.setdefault(f"{why}, and is left out", []).append(number)
                    continue
                if not any(is_number(c) or clock.is_stamp(c) for c in cells) and not all(map(is_missing, cells)):
                    words.append(number)
                    continue
            if words:
                raise self._error(words[0], "the row is text, among rows of numbers. Remove it, or start it with '#'.")
            if len(cells) != width:
                self._require_width(number, cells)
                if header.sheet.delimiter and len(cells) <= max(header.places.values()):
                    remarks.setdefault("ends early, so its last cells count as empty", []).append(number)
                cells += [""] * (width - len(cells))
            numbers.append(number)
            for column, place in columns:
                column.append(cells[place])
        if not numbers:
            raise self._no_data()
        remarks["is text after the data, and is left out"] = words
        if not self._has_time:  # then a row that is left out moves all the later ones
            inside = [number for number in blank if number < numbers[-1]]
            remarks["is empty, and counts as no sample; write nan for one that is missing"] = inside
        self.notes += [f"Row {found[0]} {why}{and_more(found)}." for why, found in remarks.items() if found]
        return numbers, texts

    def _reason_to_skip(self, cells: list[str]) -> str | None:
        if cells == self._header.cells:
            return "repeats the header"
        if _COMMENT.match(first := cells[0].strip()) and not (first.startswith("##") and any(map(is_number, cells))):
            return "is a comment"
        return "has no values" if self._has_time and all(map(is_missing, cells)) else None

    def _require_closed_quotes(self, number: int, joined: str) -> None:
        """A remark may have several lines, but none that looks like a row."""
        if (mark := self._header.sheet.delimiter) and re.search(rf"\n[-+ ]*\d.*{re.escape(mark)}[-+ ]*\d", joined):
            raise self._error(number, "a quote is left open, and takes in the rows below. Close it.")

    def _require_width(self, number: int, cells: list[str]) -> None:
        """In a workbook a cell cannot slip into the next column, so one beyond the header is a remark."""
        width, delimiter = len(self._header.cells), self._header.sheet.delimiter
        if "".join(cells[width:]).strip() and delimiter:
            hint = "Are there decimal commas without quotes? " * (delimiter == ",")
            raise self._error(number, f"the row has {len(cells)} cells, and the header {width}. {hint}Make them match.")
        if len(cells) < width and delimiter == " ":
            raise self._error(number, "a cell is missing, and spaces do not show which. Write nan in its place.")

    def _converted(self, texts: dict[str, list[str]], needed: Sequence[str]) -> dict[str, Array]:
        columns, dates = {}, texts.pop(DATE, None)
        if TIME in texts and not self._has_time:
            columns[TIME] = np.zeros(len(texts.pop(TIME)))  # --every stands in for it, so it need not be readable
        elif TIME in texts:
            for place, cell in enumerate(texts[TIME]):
                if is_missing(cell):
                    raise self._blame(TIME)(place, "the time is missing, though the row has values. Fill it in.")
            if clock.is_stamp(texts[TIME][0]) and not is_number(texts[TIME][0]):
                stamps = clock.with_dates(texts.pop(TIME), dates)
                columns[TIME], remarks = clock.as_seconds(stamps, self._given.get("date_order"), self._blame(TIME))
                self.unit, self.notes = "s", self.notes + remarks
            elif (
                dates is not None
                and all(map(clock.is_compact, dates, texts[TIME]))
                and "time_digits" not in self._given
            ):
                stamps = [f"{date.strip()}_{time.strip()}" for date, time in zip(dates, texts.pop(TIME), strict=True)]
                columns[TIME], remarks = clock.as_seconds(stamps, None, self._blame(TIME))
                self.unit, self.notes = "s", self.notes + remarks
            else:
                texts[TIME], unit = without_unit(texts[TIME])
                self.unit = unit or self.unit
        mark = self._given.get("decimal") or decimal_mark(
            list(texts.values()), self._header.sheet.delimiter, list(map(self._blame, texts))
        )
        for name, cells in texts.items():
            try:
                columns[name] = as_numbers(cells, mark, self._blame(name))
            except InputError as error:
                if name in (*needed, TIME):
                    raise
                self.notes.append(f"The true values of {name} are left out. {error}")
                continue
            if "decimal" not in self._given and (at := first_grouped(cells, mark)) is not None:
                self.notes.append(
                    f"Row {self.rows[at]} has {cells[at].strip()!r}, which is read as {columns[name][at]:.15g}, "
                    f"since the decimal mark elsewhere is {mark!r}."
                )
        return columns

    def _drop_overloads(self) -> None:
        for name, values in self.columns.items():
            if name != TIME and (places := np.flatnonzero(np.isin(values, _OVERLOADS))).size:
                values[places], rows = np.nan, [self.rows[place] for place in places.tolist()]
                self.notes.append(
                    f"Row {rows[0]} has the overload code for {name}, which counts as empty{and_more(rows)}."
                )
