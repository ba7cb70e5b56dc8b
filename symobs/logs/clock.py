"""Clock times and dates, as seconds from the first."""

from __future__ import annotations

import datetime
import re
from collections.abc import Sequence

import numpy as np

from symobs.logs.numbers import Array, Blame

ORDERS = ("dmy", "mdy", "ymd")

_MONTHS = {
    name: number
    for number, names in enumerate(
        ("jan", "feb", "mar mär mrz", "apr", "may mai", "jun", "jul", "aug", "sep", "oct okt", "nov", "dec dez"), 1
    )
    for name in names.split()
}
_MONTH = rf"(?:{'|'.join(_MONTHS)})[a-z]*"
_STAMP = re.compile(
    r"(?:(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
    rf"(?P<first>\d{{1,4}}|{_MONTH})(?P<mark>[-/. ]) ?(?P<second>\d{{1,2}}|{_MONTH})[-/., ]+"
    r"(?P<third>\d{1,4})(?!\d|:)\.?"
    r"|(?P<days>\d+) days?)?"
    r"[t_ ,]*(?:(?:(?P<hours>\d+):)?(?P<minutes>\d+):(?P<seconds>\d\d?)(?:[.,](?P<fraction>\d+))?)?"
    r" *(?P<half>[ap]m)? *(?:z|utc|gmt)?(?:(?P<side>[-+])(?P<zone>\d\d):?(?P<rest>\d\d)?)?"
)
# Korean, Chinese and Japanese forms, and ISO 8601 without its marks, as the forms above.
_REWRITES = (
    (re.compile(r"(\d+) ?[년年] ?(\d+) ?[월月] ?(\d+) ?[일日]"), r"\1-\2-\3 "),
    (re.compile(r"(?:오전|午前|上午) ?(\S+)"), r"\1 am"),
    (re.compile(r"(?:오후|午後|下午) ?(\S+)"), r"\1 pm"),
    (re.compile(r"([ap])\. ?m\."), r"\1m"),
    (re.compile(r"^(\d{4})(\d\d)(\d\d)[t_ ](\d\d)(\d\d)(\d\d)"), r"\1-\2-\3 \4:\5:\6"),
    (re.compile(r"^(\d{4})(\d\d)(\d\d) (?=\d\d?:)"), r"\1-\2-\3 "),
)
_NANO, _DAY = 10**9, 86_400


def _parsed(cell: str) -> re.Match[str] | None:
    text = " ".join(cell.lower().split())
    if not (match := _STAMP.fullmatch(text)):
        for pattern, plain in _REWRITES:
            text = pattern.sub(plain, text)
        match = _STAMP.fullmatch(text)
    return match if match and (match["first"] or match["minutes"]) else None


def with_dates(stamps: list[str], dates: Sequence[str] | None) -> list[str]:
    """Clock times with the dates from another column, unless they have their own."""
    first = _parsed(stamps[0])
    if dates is None or (first and first["first"]) or not any(map(str.strip, dates)):
        return stamps
    return [f"{date.removesuffix(' 00:00:00')} {stamp}" for date, stamp in zip(dates, stamps, strict=True)]


def is_stamp(cell: str) -> bool:
    return _parsed(cell) is not None


def is_compact(date: str, time: str) -> bool:
    """Whether they are plain digits, as 20241231 and 235959 are."""
    return bool(
        re.fullmatch(r"(19|20)\d\d[01]\d[0-3]\d [0-2]\d[0-5]\d[0-5]\d(\.\d+)?", f"{date.strip()} {time.strip()}")
    )


def _day(match: re.Match[str], order: str) -> int | None:
    parts = [match["first"], match["second"], match["third"]]
    if parts[0].isdigit() and len(parts[0]) == 4:
        order = "ymd"
    elif parts[0].isalpha() or parts[1].isalpha():
        order = "mdy" if parts[0].isalpha() else "dmy"
    named = dict(zip(order, parts, strict=True))
    try:
        month = int(named["m"]) if named["m"].isdigit() else _MONTHS[named["m"][:3]]
        return datetime.date(int(named["y"]) + 2000 * (len(named["y"]) <= 2), month, int(named["d"])).toordinal()
    except ValueError:
        return None


def _of_the_day(match: re.Match[str], counts_minutes: bool) -> int | None:
    """In nanoseconds. Two parts are hours and minutes, or with `counts_minutes` minutes and seconds."""
    hours, minutes, seconds = (int(match[name] or 0) for name in ("hours", "minutes", "seconds"))
    if match["hours"] is None and not counts_minutes:
        hours, minutes, seconds = minutes, seconds, 0
    is_clock = match["hours"] is not None or not counts_minutes
    if seconds > 60 or (is_clock and minutes > 59) or (match["half"] and not 1 <= hours <= 12):
        return None
    hours = hours % 12 + 12 * (match["half"] == "pm") if match["half"] else hours
    hours += 24 * int(match["days"] or 0)
    zone = (int(match["zone"] or 0) * 60 + int(match["rest"] or 0)) * (-1 if match["side"] == "-" else 1)
    return ((hours * 60 + minutes - zone) * 60 + seconds) * _NANO + int((match["fraction"] or "").ljust(9, "0")[:9])


def as_seconds(cells: Sequence[str], order: str | None, fail: Blame) -> tuple[Array, list[str]]:
    parsed, matches, clock = list(map(_parsed, cells)), list[re.Match[str]](), list[int]()
    counts_minutes = any(match and match["hours"] is None and match["fraction"] for match in parsed)
    for place, match in enumerate(parsed):
        time = match and _of_the_day(match, counts_minutes)
        if match is None or time is None or (matches and bool(match["first"]) != bool(matches[0]["first"])):
            like = f" like the first, {cells[0].strip()!r}" * bool(place)
            raise fail(place, f"{cells[place].strip()!r} is not a time{like}. Correct it.")
        matches.append(match)
        clock.append(time)
    notes = [f"The time is counted from {cells[0].strip()}."]
    if matches[0]["first"]:
        days = _days(matches, order, cells, fail)
    else:
        # A clock that falls back by nearly a day has passed midnight.
        days = np.append(0, np.cumsum(np.diff(clock) < -23 * 3600 * _NANO)).tolist()
        notes += ["The clock passes midnight."] * (days[-1] > 0)
        if matches[0]["hours"] is None and not counts_minutes:
            notes.append("Its two parts are read as hours and minutes.")
    return np.array(
        [((day - days[0]) * _DAY * _NANO + time - clock[0]) / _NANO for day, time in zip(days, clock, strict=True)]
    ), notes


def _days(matches: Sequence[re.Match[str]], order: str | None, cells: Sequence[str], fail: Blame) -> list[int]:
    """In whichever order gives dates that exist and do not fall."""
    first = matches[0]
    orders = ["dmy"] if first["mark"] == "." else ["dmy", "mdy"]
    orders = (
        [order]
        if order
        else orders + ["ymd"] * (first["mark"] != "." and len(first["first"]) == 2 >= len(first["third"]))
    )
    readings = [[_day(match, choice) for match in matches] for choice in orders]
    valid = [[day - (days[0] or 0) for day in days if day is not None] for days in readings if None not in days]
    if not valid:
        place = max(days.index(None) for days in readings)
        raise fail(
            place,
            f"{cells[place].strip()!r} is not a date. Correct it, or give the order of its parts with --date-order.",
        )
    rising = [days for days in valid if days == sorted(days)] or valid[:1]
    for place, days in enumerate(zip(*rising, strict=True)):
        if len(set(days)) > 1:
            raise fail(
                place,
                f"{cells[place].strip()!r} may have its day, month and year in more than one order. "
                "Say which, with --date-order dmy, mdy or ymd.",
            )
    return rising[0]
