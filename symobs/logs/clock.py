"""Clock times and dates, as seconds from the first."""

from __future__ import annotations

import datetime
import re
from collections.abc import Sequence

import numpy as np

from symobs.logs.numbers import Array, Blame

ORDERS = ("dmy", "mdy", "ymd")

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_STAMP = re.compile(
    r"(?:(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?(?P<first>\d{1,4}|[a-z]{3,9})(?P<mark>[-/. "
    r"]) ?(?P<second>\d{1,2}|[a-z]{3,9})[-/., ]+(?P<third>\d{1,4})\.?)?"
    r"[t ,]*(?:(?:(?P<hours>\d+):)?(?P<minutes>\d+):(?P<seconds>\d\d?)(?:[.,](?P<fraction>\d+))?)?"
    r" *(?P<half>[ap]m)? *(?:z|utc|gmt)?(?:(?P<side>[-+])(?P<zone>\d\d):?(?P<rest>\d\d)?)?"
)
_NANO, _DAY = 10**9, 86_400


def _parsed(cell: str) -> re.Match[str] | None:
    match = _STAMP.fullmatch(" ".join(cell.lower().split()))
    return match if match and (match["first"] or match["minutes"]) else None


def is_stamp(cell: str) -> bool:
    return _parsed(cell) is not None


def _day(match: re.Match[str], order: str) -> int | None:
    parts = [match["first"], match["second"], match["third"]]
    order = (
        "ymd"
        if parts[0].isdigit() and len(parts[0]) == 4
        else "mdy"
        if parts[0].isalpha()
        else "dmy"
        if parts[1].isalpha()
        else order
    )
    named = dict(zip(order, parts, strict=True))
    try:
        month = int(named["m"]) if named["m"].isdigit() else _MONTHS.index(named["m"][:3]) + 1
        return datetime.date(int(named["y"]) + 2000 * (len(named["y"]) <= 2), month, int(named["d"])).toordinal()
    except ValueError:
        return None


def _of_the_day(match: re.Match[str]) -> int | None:
    """In nanoseconds. Two parts are hours and minutes, unless the last has a fraction."""
    parts = [int(match[name] or 0) for name in ("hours", "minutes", "seconds")]
    hours, minutes, seconds = (*parts[1:], 0) if match["hours"] is None and not match["fraction"] else parts
    if (
        seconds > 60
        or (minutes > 59 and not (match["hours"] is None and match["fraction"]))
        or (match["half"] and not 1 <= hours <= 12)
    ):
        return None
    hours = hours % 12 + 12 * (match["half"] == "pm") if match["half"] else hours
    zone = (int(match["zone"] or 0) * 60 + int(match["rest"] or 0)) * (-1 if match["side"] == "-" else 1)
    return ((hours * 60 + minutes - zone) * 60 + seconds) * _NANO + int((match["fraction"] or "").ljust(9, "0")[:9])


def as_seconds(cells: Sequence[str], order: str | None, fail: Blame) -> tuple[Array, list[str]]:
    matches, clock = list[re.Match[str]](), list[int]()
    for place, cell in enumerate(cells):
        match = _parsed(cell)
        if (
            match is None
            or (time := _of_the_day(match)) is None
            or (matches and bool(match["first"]) != bool(matches[0]["first"]))
        ):
            raise fail(place, f"{cell.strip()!r} is not a time like the first, {cells[0].strip()!r}. Correct it.")
        matches.append(match)
        clock.append(time)
    notes = [f"The time is counted from {cells[0].strip()}."]
    if matches[0]["first"]:
        days = _days(matches, order, cells, fail)
    else:
        # A clock that falls back by nearly a day has passed midnight.
        days = np.append(0, np.cumsum(np.diff(clock) < -23 * 3600 * _NANO)).tolist()
        notes += ["The clock passes midnight."] * (days[-1] > 0)
        notes += ["Its two parts are read as hours and minutes."] * (
            matches[0]["hours"] is None and not matches[0]["fraction"]
        )
    return np.array(
        [((day - days[0]) * _DAY * _NANO + time - clock[0]) / _NANO for day, time in zip(days, clock, strict=True)]
    ), notes


def _days(matches: Sequence[re.Match[str]], order: str | None, cells: Sequence[str], fail: Blame) -> list[int]:
    """With the day first or the month first: whichever gives dates that exist and do not fall."""
    orders = [order] if order else ["dmy"] if matches[0]["mark"] == "." else ["dmy", "mdy"]
    readings = [[_day(match, choice) for match in matches] for choice in orders]
    valid = [[day - (days[0] or 0) for day in days if day is not None] for days in readings if None not in days]
    if not valid:
        place = max(days.index(None) for days in readings)
        raise fail(
            place,
            f"{cells[place].strip()!r} is not a date. Correct it, or give the order of its parts with --date-order.",
        )
    rising = [days for days in valid if days == sorted(days)] or valid[:1]
    if rising[0] != rising[-1]:
        place = next(i for i, (a, b) in enumerate(zip(*rising, strict=True)) if a != b)
        raise fail(
            place,
            f"{cells[place].strip()!r} may have the day or the month first. Say which, with --date-order dmy or mdy.",
        )
    return rising[0]
