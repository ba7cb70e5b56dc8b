"""Finding the header among the rows, and the wanted names in it."""

from __future__ import annotations

import functools
import itertools
import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from symobs.errors import InputError
from symobs.logs.clock import is_stamp
from symobs.logs.numbers import is_missing, is_number
from symobs.logs.sheets import Sheet
from symobs.logs.units import UNITS, time_unit
from symobs.model.names import listed

# The space keeps these apart from any name in a model.
TIME, DATE = " time", " date"

_DATE_NAMES = ("date", "datum", "날짜", "일자", "日付", "日期")
# In the order of preference. A capital T comes late, since it is a temperature more often than a time.
_TIME_NAMES = (
    *("time", "timestamp", "timestamps", "datetime", "date and time", "elapsed", "elapsed time", "seconds", "millis"),
    *("zeit", "uhrzeit", "zeitstempel", "temps", "tiempo", "시간", "시각", "일시", "時間", "时间", "время"),
    *("X_Value", "x-axis", "t", *_DATE_NAMES),
)
_TITLES_WITH_UNIT = (
    re.compile(r"(.+?)\s*[\[(]([^\[\]()]*)[\])]"),
    re.compile(rf"(t(?=[_ ])|time|timestamp|elapsed|zeit)(?:[_ ]in)?[_ ]?({'|'.join(UNITS)})", re.IGNORECASE),
    re.compile(r"(.+?)\s*(?:/|\sin\s)\s*(\S+)"),
)
_CHANNEL = re.compile(r"CH\d.*|MATH.*|Increment")
# Titles may be numbers, so the first rows that look like data are tried as headers too.
_ROWS_SEARCHED, _DATA_ROWS_TRIED = 300, 3


@dataclass(frozen=True)
class Header:
    """`places` has the column of each name that was found, and of TIME and DATE. The rows after `row` are the data.

    Where the columns are given by number there may be no header. Then `cells` are empty, one for each column.
    """

    sheet: Sheet
    row: int
    cells: list[str]
    places: dict[str, int]

    def title(self, name: str) -> str:
        place = self.places[name]
        return repr(self.cells[place].strip()) if self.cells[place].strip() else str(place + 1)

    def is_time_a_date(self) -> bool:
        title = _folded(_name_and_unit(self.cells[self.places[TIME]])[0])
        return any(word in title for word in (*_DATE_NAMES, "yyyy"))

    def time_unit(self) -> str:
        """The title may be a unit itself, as 'seconds' is."""
        name, unit = _name_and_unit(self.cells[self.places[TIME]] if TIME in self.places else "")
        return unit or time_unit(name) or ""


class _Score(NamedTuple):
    required: int
    is_header_or_start: bool
    found: int
    # This tells the code pages apart, where the titles are in ASCII and the times are not.
    has_readable_time: bool
    is_as_wide_as_data: bool
    has_columns: bool


class _Candidate(NamedTuple):
    score: _Score
    sheet: Sheet
    row: int
    cells: list[str]
    found: dict[str, list[int]]


def _name_and_unit(cell: str) -> tuple[str, str]:
    cell = unicodedata.normalize("NFKC", cell).strip().lstrip("#%\ufeff").strip().strip("'\"")
    if _folded(cell) not in map(_folded, _TIME_NAMES):
        for pattern in _TITLES_WITH_UNIT:
            if match := pattern.fullmatch(cell):
                return match[1], match[2].strip()
    return cell, ""


@functools.lru_cache(maxsize=1024)
def _folded(name: str) -> str:
    return re.sub(r"[\s_/#%-]+", "", unicodedata.normalize("NFKC", name)).casefold()


def _matches(cells: Sequence[str], titles: Mapping[str, str]) -> dict[str, list[int]]:
    """The columns that each name might be. An exact title comes before one with a unit, and that before other case."""
    found: dict[str, list[int]] = {}
    exact = [[unicodedata.normalize("NFC", cell.strip()) for cell in cells], [_name_and_unit(c)[0] for c in cells]]
    folded = [list(map(_folded, form)) for form in exact]

    def claim(wanted: Mapping[str, str], is_exact: bool) -> None:
        for form in exact if is_exact else folded:
            taken = {place for places in found.values() for place in places}
            for name, title in wanted.items():
                key = title if is_exact else _folded(title)
                if name not in found and (places := [i for i, c in enumerate(form) if c == key and i not in taken]):
                    found[name] = places

    # An oscilloscope calls its time X. A signal of that name comes first, but only in just that spelling.
    is_of_a_scope = exact[0][:1] == ["X"] and any(map(_CHANNEL.fullmatch, exact[0]))
    claim(titles, is_exact=True)
    claim({TIME: "X"} if is_of_a_scope and TIME not in titles else {}, is_exact=True)
    claim({} if TIME in titles else {TIME: "t"}, is_exact=True)
    claim(titles, is_exact=False)
    for title in () if TIME in titles else _TIME_NAMES:
        claim({TIME: title}, is_exact=False)
    for title in _DATE_NAMES:
        claim({DATE: title}, is_exact=False)
    return _by_number(cells, titles) | found


def _by_number(cells: Sequence[str], titles: Mapping[str, str]) -> dict[str, list[int]]:
    return {name: [int(t) - 1] for name, t in titles.items() if t.isdecimal() and 0 < int(t) <= len(cells)}


def _is_data(cells: Sequence[str]) -> bool:
    filled = [cell for cell in cells if cell.strip()]
    return 2 * sum(bool(re.match(r"\s*[-+−]?[.,]?\d", cell)) for cell in filled) > len(filled)


def _are_values(cells: Sequence[str]) -> bool:
    filled = [cell for cell in cells if not is_missing(cell)]
    return bool(filled) and all(is_number(cell) or is_stamp(cell) for cell in filled)


def _best_row(sheet: Sheet, titles: Mapping[str, str], required: Sequence[str]) -> _Candidate | None:
    """The row with the most names, and of those the last before the data, since a title above may hold a name too."""
    best: _Candidate | None = None
    rows = [row for row in itertools.islice(sheet.rows(), _ROWS_SEARCHED) if any(row[1])]
    data = [place for place, (_, cells) in enumerate(rows) if _is_data(cells)]
    for place, (number, cells) in enumerate(rows):
        found = _by_number(cells, titles)
        is_start = found.keys() >= {*required} and _are_values([cells[found[name][0]] for name in required])
        is_data = is_start or place in data
        if best and best.score.required == len(required):
            if is_data and (best.score.is_header_or_start or not is_start):
                break
        elif not is_start and place in data[_DATA_ROWS_TRIED:]:
            continue
        found = found if is_start else _matches(cells, titles)
        below = cells if is_start else next((rows[later][1] for later in data if later > place), [])
        score = _Score(
            sum(name in found for name in required),
            is_start or not is_data,
            len(found),
            _are_values([below[column] for column in found.get(TIME, ()) if column < len(below)]),
            len(below) == len(cells) > 1,
            len(cells) > 1,
        )
        if best is None or score >= best.score:
            best = _Candidate(score, sheet, number - is_start, [""] * len(cells) if is_start else cells, found)
        if is_start:
            break
    return best


def find_header(source: str, sheets: Sequence[Sheet], titles: Mapping[str, str], required: Sequence[str]) -> Header:
    def wanted(names: Sequence[str]) -> str:
        return listed(repr(titles[name]) if name in titles else "the time" for name in names)

    candidates = [best for sheet in sheets if (best := _best_row(sheet, titles, required))]
    if not candidates:
        raise InputError(f"{source}: the log is empty. It needs a header with {wanted(required)}, and rows under it.")
    score, sheet, number, cells, found = max(candidates, key=lambda candidate: candidate.score)
    if missing := [name for name in required if name not in found]:
        shown = listed(repr(cell.strip()[:40]) for cell in cells[:12] if cell.strip())
        label, remedy = ("t", ", or give the spacing with --every") if missing[0] == TIME else (missing[0], "")
        raise InputError(
            f"{source}:{number}: no column is {wanted(missing)}. The row has {shown}. "
            f"Say which it is by its title or its number, as in --column {label}=NAME{remedy}."
        )
    if rivals := [
        c.sheet.title for c in candidates if c.score.required == score.required and c.sheet.title != sheet.title
    ]:
        raise InputError(
            f"{source}: the sheets {listed(map(repr, [sheet.title, *rivals]))} all have the columns. "
            "Choose one with --sheet."
        )
    for name, places in found.items():
        claims = [other for other in found if found[other] == places and not titles.get(other, "").isdecimal()]
        if (places[1:] or len({titles.get(other) for other in claims}) > 1) and name in (*required, TIME):
            columns = listed(f"{place + 1} ({cells[place].strip()!r})" for place in places)
            label = "t" if name == TIME else name
            raise InputError(
                f"{source}:{number}: it is not clear which of the columns {columns} is {label}. Say so, "
                f"as in --column {label}={places[0] + 1}."
            )
    return Header(sheet, number, cells, {name: places[0] for name, places in found.items() if not places[1:]})
