"""Dates and clock times in a table's cells, as seconds since the earliest of them."""

import re
from collections.abc import Callable
from contextlib import suppress
from datetime import datetime

import numpy as np

from rpinn.base.arrays import Floats
from rpinn.base.errors import InputError
from rpinn.formats.table_numbers import is_gap

_DAY = 86_400
_STAMP = re.compile(
    r"(?:(?P<date>\d{1,4}[-/. ]+(?:\d{1,2}|[a-z]{3,9})[-/., ]+\d{1,4}"
    r"|[a-z]{3,9}\.? \d{1,2},? \d{4})(?:[T_, ]+|$))?"
    r"(?:(?P<first>\d{1,6}):(?P<second>[0-5]\d)(?::(?P<third>[0-5]\d|60))?(?P<fraction>[.,]\d+)?"
    r" ?(?P<half>[ap]m)? ?(?:Z|UTC|GMT)?"
    r"(?:(?P<sign>[-+])(?P<zone>\d\d):?(?P<zone_minutes>\d\d)?)?)?",
    re.IGNORECASE,
)
# Every order that fits all rows is tried, and all must give the same times.
_ORDERS = ("%Y %m %d", "%d %m %Y", "%m %d %Y", "%d %m %y", "%m %d %y", "%y %m %d")
_NAMED = ("%d %b %Y", "%d %B %Y", "%d %b %y", "%b %d %Y", "%B %d %Y", "%Y %b %d")
_REMEDY = "Write each time as in 2026-03-01 22:00."


def are_times(cells: list[str]) -> bool:
    """Tell whether the first cell that is not a gap is a date or a clock time."""
    first = next((cell for cell in map(str.strip, cells) if not is_gap(cell)), "")
    return bool(first and _STAMP.fullmatch(first))


def read_times(cells: list[str], place: Callable[[int], str]) -> Floats:
    """Return the seconds since the earliest time. `place(row)` starts a message."""
    dates, clocks, zoned = [], np.empty(len(cells)), np.empty(len(cells), bool)
    for row, cell in enumerate(map(str.strip, cells)):
        if not cell or not (stamp := _STAMP.fullmatch(cell)):
            raise InputError(f"{place(row)}: {cell[:40]!r} is not a date or a time. {_REMEDY}")
        dates.append(stamp["date"])
        clocks[row], zoned[row] = _seconds(stamp), bool(stamp["sign"]) or cell[-1] in "ZCT"
        if bool(dates[-1]) != bool(dates[0]) or zoned[row] != zoned[0]:
            raise InputError(
                f"{place(row)}: some rows have a date or a time zone, and others have none. "
                "Write all alike."
            )
    if dates[0]:
        times = _DAY * _days(dates, place) + (clocks - clocks[0])
        return times - times.min()
    # A clock that goes back by over half a day has passed midnight.
    steps = np.diff(clocks, prepend=clocks[0])
    for row in np.flatnonzero((steps < 0) & (steps >= -_DAY / 2)).tolist():
        raise InputError(
            f"{place(row)}: the clock goes back here, so the day is in doubt. Sort the rows by "
            f"time, or add dates. {_REMEDY}"
        )
    return clocks - clocks[0] + _DAY * np.cumsum(steps < 0)


def _seconds(stamp: re.Match[str]) -> float:
    """Return the time of day. 12:30 is hours and minutes, but 12:30.5 is minutes and seconds."""
    first, second, third, zone, zone_minutes = (
        int(stamp[name] or 0) for name in ("first", "second", "third", "zone", "zone_minutes")
    )
    fraction = float(stamp["fraction"].replace(",", ".")) if stamp["fraction"] else 0
    if stamp["fraction"] and not stamp["third"]:
        return 60 * first + second + fraction
    hours = first % 12 + 12 * (stamp["half"].lower() == "pm") if stamp["half"] else first
    ahead = (3600 * zone + 60 * zone_minutes) * (-1 if stamp["sign"] == "-" else 1)
    return 3600 * hours + 60 * second + third + fraction - ahead


def _days(dates: list[str], place: Callable[[int], str]) -> Floats:
    """Return the number of each date's day."""
    distinct, readings = list(dict.fromkeys(dates)), []
    words = [" ".join(re.findall(r"\w+", date)) for date in distinct]
    is_dotted = "." in dates[0]  # a date with points never starts with its month
    furthest = 0
    for order in (o for o in (*_ORDERS, *_NAMED) if not (is_dotted and o.startswith("%m"))):
        days: list[int] = []
        with suppress(ValueError):
            days.extend(datetime.strptime(date, order).toordinal() for date in words)
            readings.append(np.array(days, float) - days[0])
        furthest = max(furthest, len(days))
    if not readings or np.ptp(readings, axis=0).any():
        date = distinct[np.flatnonzero(np.ptp(readings, axis=0))[0] if readings else furthest]
        fault = "leaves in doubt which number is the day" if readings else "is not a date"
        raise InputError(f"{place(dates.index(date))}: {date!r} {fault}. {_REMEDY}")
    day_of = dict(zip(distinct, readings[0], strict=True))
    return np.array([day_of[date] for date in dates])
