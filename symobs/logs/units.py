"""The unit of a log's time."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence

import numpy as np

from symobs.logs.numbers import Array

SECONDS = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}

_SPELLINGS = {
    "ns": "nsec nanosecond nanoseconds",
    "us": "μs usec μsec micros microsecond microseconds",
    "ms": "msec millis millisecond milliseconds",
    "s": "sec secs second seconds sek sekunden 초 秒",
    "min": "mins minute minutes minuten 분",
    "h": "hr hrs hour hours std stunden",
    "d": "day days tage",
}
UNITS = {word: unit for unit, words in _SPELLINGS.items() for word in (unit, *words.split())}

_WITH_UNIT = re.compile(r"\s*(.*\d)\s*([^\W\d]+)\s*")
# The years 2000 to 2050, as a spreadsheet counts days.
_SERIAL_DAYS = 36_526, 54_789


def time_unit(text: str) -> str | None:
    return UNITS.get(unicodedata.normalize("NFKC", text).strip("[]()<>. ").casefold())


def without_unit(cells: Sequence[str]) -> tuple[list[str], str]:
    """Cells such as '0.5 sec', and the first one's unit. A cell with another unit keeps it, and so is no number."""
    first = _WITH_UNIT.fullmatch(cells[0])
    if not first or not (unit := time_unit(first[2])):
        return list(cells), ""
    parts = map(_WITH_UNIT.fullmatch, cells)
    return [p[1] if p and time_unit(p[2]) == unit else cell for p, cell in zip(parts, cells, strict=True)], unit


def in_model_unit(t: Array, written: str, target: str | None) -> tuple[Array, list[str]]:
    """A unit below a second is taken for the instrument's, and a longer one for the model's too."""
    if (unit := time_unit(written)) is None:
        if written.strip():
            return t, [f"The time's unit {written.strip()!r} is not known, so it is taken as the model's."]
        if t.size > 1 and _SERIAL_DAYS[0] < t[0] < _SERIAL_DAYS[1] and np.median(np.diff(t)) < 1:
            return t, [
                f"The time starts at {t[0]:.10g}, and is taken as it is. If that is a spreadsheet's count of days, "
                "format the column as dates, or title it 't [d]' and give --time-unit."
            ]
        return t, []
    target = target or ("s" if SECONDS[unit] < 1 else unit)
    if target != unit:
        ratio = SECONDS[unit] / SECONDS[target]
        t = t * round(ratio) if ratio > 1 else t / round(1 / ratio)
    note = f"The log's time is in {unit}, and the model's is taken to be in {target}. --time-unit says otherwise."
    return t, [] if unit == target == "s" else [note]
