"""Dates and clock times that are written as plain digits, such as 20240101 and 125959."""

from __future__ import annotations

import numpy as np

from symobs.logs.numbers import Array, Blame

DIGITS = ("number", "date", "clock")
_DAY, _YEARS = 86_400, (1700, 2300)
# A date may go on with hours, minutes and seconds. These are the digits after its day, and -2 is a month alone.
_AFTER_THE_DAY = (0, 2, 4, 6, -2)
_OTHER_FORM = (
    "Warning: the time is taken as a plain number, but its digits look like dates or clock times. "
    "If they are, write them as 2024-01-31 or 12:30. If not, say so with --time-digits number."
)


def as_time(
    t: Array, is_called_date: bool, is_padded: bool, asked: str | None, fail: Blame
) -> tuple[Array | None, list[str]]:
    """The seconds from the first row, or None where the values are plain numbers; and what the reader is told.

    Unless it is `asked`, they are dates or clock times only if the title or their spacing shows that.
    """
    if asked == "number":
        return None, []
    readings = {"date": _dates(t, is_called_date or asked == "date")}
    if t.max() >= 1000 or is_padded or asked == "clock":
        readings["clock"] = _clock(t)
    for kind, seconds in readings.items():
        is_valid = ~np.isnan(seconds)
        if asked == kind and not is_valid.all():
            place, form = (
                int(is_valid.argmin()),
                "a date such as 20241231" if kind == "date" else "a time such as 235959",
            )
            raise fail(place, f"{t[place]:.15g} is not {form}. Correct it, or leave --time-digits out.")
        if asked not in (None, kind) or not is_valid.all():
            continue
        plural, first = "dates" if kind == "date" else "clock times", f"{t[0]:.15g}"
        as_numbers, as_meant = _unevenness(t), _unevenness(seconds)
        if asked or (kind == "date" and is_called_date) or (as_numbers > 10 * as_meant and as_meant < 4):
            note = f"The time's digits are read as {plural}, and it is counted from {first}."
            return seconds, [note if asked else f"{note} --time-digits number says otherwise."]
        # Within one minute, clock times and seconds are the same.
        if kind == "date" or ((is_padded or t[0] >= 10_000) and not np.allclose(seconds, t - t[0])):
            doubt = (
                f"Warning: the time starts at {first}, and is taken as a plain number, "
                f"but its digits could be {plural}."
            )
            return None, [f"{doubt} Say which, with --time-digits {kind} or --time-digits number."]
    return None, [_OTHER_FORM] if _is_another_form(t, is_called_date) else []


def _is_another_form(t: Array, is_called_date: bool) -> bool:
    """Whether they look like 240131, like 1230 for half past twelve, or like a date with its milliseconds."""
    if (is_called_date and 1e5 <= t[0] < 1e6) or not np.isnan(_dates(t[:1] // 1000 * (t[0] > 1e16), False)).any():
        return True
    return (
        100 <= t[0] < 2400
        and _unevenness(t) > 1.5
        and not np.isnan(clock := _clock(100 * t)).any()
        and _unevenness(clock) == 1
    )


def _unevenness(t: Array) -> float:
    """The longest step over the usual one. It is infinite where the time runs backwards."""
    steps = np.diff(t)
    steps = steps[steps != 0]
    if not steps.size or steps.min() < 0:
        return np.inf if steps.size else 1.0
    return float(steps.max() / np.quantile(steps, 0.5, method="lower"))


def _of_the_day(digits: Array) -> Array:
    hours, minutes, seconds = digits // 10_000, digits // 100 % 100, digits % 100
    return np.where(
        (digits >= 0) & (hours < 24) & (minutes < 60) & (seconds < 60), 3600 * hours + 60 * minutes + seconds, np.nan
    )


def _clock(t: Array) -> Array:
    """A clock that falls back by nearly a day has passed midnight."""
    if not 0 <= t[0] < 240_000:
        return np.full(t.shape, np.nan)
    seconds = _of_the_day(t)
    return seconds - seconds[0] + _DAY * np.append(0, np.cumsum(np.diff(seconds) < -23 * 3600))


def _dates(t: Array, takes_months: bool) -> Array:
    fitting = (
        n for n in _AFTER_THE_DAY if _YEARS[0] <= t[0] / 10.0 ** (4 + n) < _YEARS[1] and (n >= 0 or takes_months)
    )
    if (after := next(fitting, None)) is None:
        return np.full(t.shape, np.nan)
    date, rest = np.divmod(t, 10**after) if after >= 0 else (100 * t + 1, 0 * t)
    year, month, day = (
        part.astype(np.int64) for part in (np.clip(date // 10_000, *_YEARS), date // 100 % 100, date % 100)
    )
    first, following = (
        ((year - 1970) * 12 + month - back).astype("M8[M]").astype("M8[D]").astype(np.int64) for back in (1, 0)
    )
    is_valid = (year == date // 10_000) & (month >= 1) & (month <= 12) & (day >= 1) & (first + day <= following)
    is_valid &= (t % 1 == 0) | (after == 6)
    days, clock = first + day, _of_the_day(rest * 10 ** (6 - after))
    return np.where(is_valid, (days - days[0]) * _DAY + clock - np.nan_to_num(clock[0]), np.nan)
