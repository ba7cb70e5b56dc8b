"""Cells as numbers, with a decimal point or a decimal comma."""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
# Makes the error for the cell at a place in its column.
Blame = Callable[[int, str], Exception]

_MISSING = frozenset(
    ("", "nan", "-nan", "na", "<na>", "nat", "n/a", "#n/a", "#nv", "null", "none", "-", "--", "---", "–", "—")
)
_SWITCHES = {"true": 1.0, "false": 0.0, "wahr": 1.0, "falsch": 0.0}
_VOTES_OF_A_COLUMN = 20

_TIDY = str.maketrans({"−": "-", "'": " ", "’": " "})
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_GROUPED = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(?:[{mark} ]\d{{3}})+(?:[{other}]\d*)?") for mark, other in (",.", ".,")
}
_THOUSANDS = re.compile(r"[-+]?\d{1,3}[.,]\d{3}")
_FROM_A_WORKBOOK = re.compile(r"-?\d\.\d{17}e[-+]\d+")


def _tidy(cell: str) -> str:
    # NFKC would also make 10² into 102, so only spaces and full-width forms go through it.
    if not cell.isascii():
        cell = "".join(unicodedata.normalize("NFKC", c) if c.isspace() or "！" <= c <= "～" else c for c in cell)
    return cell.translate(_TIDY).strip()


def is_missing(cell: str) -> bool:
    return cell.strip().casefold() in _MISSING


def is_number(cell: str) -> bool:
    return any(_value(_tidy(cell), mark) is not None for mark in ".,")


def _value(cell: str, mark: str) -> float | None:
    other = "," if mark == "." else "."
    if _GROUPED[other].fullmatch(cell):
        cell = cell.replace(other, "").replace(" ", "")
    elif other in cell and not _FROM_A_WORKBOOK.fullmatch(cell):
        return None
    return float(cell) if _NUMBER.fullmatch(cell := cell.replace(",", ".")) else None


def decimal_mark(columns: Sequence[Sequence[str]], delimiter: str, blame: Sequence[Blame]) -> str:
    """That of most cells, among the first of each column which can be read in one way alone."""
    votes, doubt = list[str](), None
    for column, fail in zip(columns, blame, strict=True):
        enough = len(votes) + _VOTES_OF_A_COLUMN
        for place, cell in enumerate(column):
            if ("," in cell or "." in cell) and not _FROM_A_WORKBOOK.fullmatch(cell):
                marks = [mark for mark in ".," if _value(_tidy(cell), mark) is not None]
                votes += marks if len(marks) == 1 else []
                if len(marks) == 2 and doubt is None and "," in cell:
                    problem = f"{cell.strip()!r} may have a decimal comma or a thousands comma."
                    doubt = fail(place, f"{problem} Say which, with --decimal , or --decimal .")
                if len(votes) == enough:
                    break
    if votes:
        return max(",." if delimiter == ";" else ".,", key=votes.count)
    if doubt is not None and delimiter != ";":
        raise doubt
    return "." if doubt is None else ","


def first_grouped(cells: Sequence[str], mark: str) -> int | None:
    """The place of a cell such as 1.234 whose one mark is not the decimal mark, and so is read as thousands."""
    other = "," if mark == "." else "."
    return next((i for i, cell in enumerate(cells) if other in cell and _THOUSANDS.fullmatch(_tidy(cell))), None)


def as_numbers(cells: Sequence[str], mark: str, fail: Blame) -> Array:
    """NaN where a cell is empty, or says that it has no value."""
    values = np.empty(len(cells))
    for place, cell in enumerate(cells):
        try:
            if "_" in cell or (mark == "," and "." in cell):
                raise ValueError
            value: float | None = float(cell.replace(",", ".") if mark == "," else cell)
        except ValueError:
            value = math.nan if is_missing(cell) else _SWITCHES.get(cell.strip().casefold(), _value(_tidy(cell), mark))
        if value is None:
            kind = f" with a decimal {'point' if mark == '.' else 'comma'}, as the others are" * is_number(cell)
            raise fail(place, f"{cell.strip()!r} is not a number{kind}. Correct it, or leave the cell empty.")
        if math.isinf(value):
            raise fail(place, f"{cell.strip()!r} is not finite. Correct it, or leave the cell empty.")
        values[place] = value
    return values
