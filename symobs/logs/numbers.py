"""Cells as numbers, with a decimal point or a decimal comma."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
# Makes the error for the cell at a place in its column.
Blame = Callable[[int, str], Exception]

MISSING = frozenset(("", "nan", "-nan", "na", "n/a", "#n/a", "null", "none", "-", "--", "---", "–", "—"))

_TIDY = str.maketrans({"−": "-", "\xa0": " ", "\u202f": " ", "\u2009": " ", "'": " ", "’": " "})
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_GROUPED = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(?:[{mark} ]\d{{3}})+(?:[{other}]\d*)?") for mark, other in (",.", ".,")
}
_FROM_A_WORKBOOK = re.compile(r"-?\d\.\d{17}e[-+]\d+")


def _tidy(cell: str) -> str:
    return cell.translate(_TIDY).strip()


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
    """That of the first cell which can be read in one way alone."""
    doubt = None
    for column, fail in zip(columns, blame, strict=True):
        for place, cell in enumerate(column):
            if ("," in cell or "." in cell) and not _FROM_A_WORKBOOK.fullmatch(cell):
                point, comma = (_value(_tidy(cell), mark) for mark in ".,")
                if (point is None) != (comma is None):
                    return "." if comma is None else ","
                if point is not None and doubt is None and "," in cell:
                    doubt = fail(
                        place,
                        f"{cell.strip()!r} may have a decimal comma or a thousands comma. Say which, "
                        "with --decimal , or --decimal .",
                    )
    if doubt is not None and delimiter != ";":
        raise doubt
    return "." if doubt is None else ","


def as_numbers(cells: Sequence[str], mark: str, fail: Blame) -> Array:
    """NaN where a cell is empty, or says that it has no value."""
    values = np.empty(len(cells))
    for place, cell in enumerate(cells):
        try:
            if "_" in cell or (mark == "," and "." in cell):
                raise ValueError
            value: float | None = float(cell.replace(",", ".") if mark == "," else cell)
        except ValueError:
            value = math.nan if cell.strip().casefold() in MISSING else _value(_tidy(cell), mark)
        if value is None:
            kind = f" with a decimal {'point' if mark == '.' else 'comma'}, as the others are" * is_number(cell)
            raise fail(place, f"{cell.strip()!r} is not a number{kind}. Correct it, or leave the cell empty.")
        if math.isinf(value):
            raise fail(place, f"{cell.strip()!r} is not finite. Correct it, or leave the cell empty.")
        values[place] = value
    return values
