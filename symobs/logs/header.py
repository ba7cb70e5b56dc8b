"""Finding the header among the rows, and the wanted names in it."""

from __future__ import annotations

import itertools
import re
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from symobs.errors import InputError
from symobs.logs.sheets import Sheet
from symobs.model.names import listed

TIME, DATE = " time", " date"

_TIME_NAMES = (
    "t",
    "time",
    "timestamp",
    "timestamps",
    "datetime",
    "dateandtime",
    "elapsed",
    "elapsedtime",
    "seconds",
    "zeit",
    "시간",
    "date",
)
_UNIT = re.compile(r"(.+?)\s*(?:[\[(]([^\[\]()]*)[\])]|/\s*(\S+))|((?i:t|time))_(s|sec|ms|us|ns|min|h)")
_ROWS_SEARCHED = 300


@dataclass(frozen=True)
class Header:
    """`places` has the column of each name that was found, and of TIME and DATE.

    `row` is 0 where there is no header.
    """

    sheet: Sheet
    row: int
    cells: list[str]
    places: dict[str, int]


def name_and_unit(cell: str) -> tuple[str, str]:
    cell = unicodedata.normalize("NFKC", cell).strip().lstrip("#%\ufeff").strip().strip("'\"")
    match = _UNIT.fullmatch(cell)
    return (match[1] or match[4], (match[2] or match[3] or match[5] or "").strip()) if match else (cell, "")


def _folded(name: str) -> str:
    return re.sub(r"[\s_/-]+", "", unicodedata.normalize("NFKC", name)).casefold()


def matches(cells: Sequence[str], titles: Mapping[str, str]) -> dict[str, list[int]]:
    """The columns that each name might be. An exact title comes before one with a unit, and that before other case."""
    found: dict[str, list[int]] = {}
    forms = [[unicodedata.normalize("NFC", cell.strip()) for cell in cells], [name_and_unit(cell)[0] for cell in cells]]
    levels: list[tuple[list[str], Callable[[str], str]]] = [
        (forms[0], str),
        (forms[1], str),
        (forms[0], _folded),
        (forms[1], _folded),
    ]
    others = [(TIME, title) for title in _TIME_NAMES if TIME not in titles]
    for wanted in (titles.items(), others, [(DATE, "date")]):
        for group in [wanted] if wanted is not others else ([item] for item in others):
            for written, fold in levels:
                taken = {place for places in found.values() for place in places}
                for name, title in (item for item in group if item[0] not in found):
                    if places := [i for i, cell in enumerate(written) if i not in taken and fold(cell) == fold(title)]:
                        found[name] = places
    for name, title in titles.items():
        if name not in found and title.isdecimal() and 0 < int(title) <= len(cells):
            found[name] = [int(title) - 1]
    return found


def _is_data(cells: Sequence[str]) -> bool:
    filled = [cell for cell in cells if cell.strip()]
    return 2 * sum(bool(re.match(r"\s*[-+−]?[.,]?\d", cell)) for cell in filled) > len(filled)


def find_header(source: str, sheets: Sequence[Sheet], titles: Mapping[str, str], required: Sequence[str]) -> Header:
    """The row with the most names, and of those the last before the data, since a title above may hold a name too."""
    scored = []
    for sheet in sheets:
        best, rows = None, list(itertools.islice(sheet.rows(), _ROWS_SEARCHED))
        for place, (number, cells) in enumerate(rows):
            if _is_data(cells) and best is not None and best[0][0] == len(required):
                break
            found = matches(cells, titles)
            is_headless = _is_data(cells) and all(titles[name].isdecimal() for name in required)
            width = next((len(later) for _, later in rows[place + (not is_headless) :] if _is_data(later)), 0)
            score = (
                sum(name in found for name in required),
                not _is_data(cells) or is_headless,
                len(found),
                width == len(cells) > 1,
                len(cells) > 1,
            )
            if any(cells) and (best is None or score >= best[0]):
                best = score, sheet, number - is_headless, cells, found
        scored += [best] if best else []
    if not scored:
        raise InputError(
            f"{source}: the log is empty. It needs a header with {listed(titles[name] for name in required)}, "
            "and rows under it."
        )
    score, sheet, number, cells, found = max(scored, key=lambda item: item[0])
    if missing := [name for name in required if name not in found]:
        shown = listed(repr(cell.strip()) for cell in cells[:12] if cell.strip())
        name = "t" if missing[0] == TIME else missing[0]
        remedy = f"Say which it is, as in --column {name}=NAME" + (
            ", or give the spacing with --every" if missing[0] == TIME else ""
        )
        absent = listed("the time" if name == TIME else repr(titles[name]) for name in missing)
        raise InputError(f"{source}:{number}: no column is {absent}. The row has {shown}. {remedy}.")
    if rivals := [item[1].title for item in scored if item[0][0] == score[0] and item[1].title != sheet.title]:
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
