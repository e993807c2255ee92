"""What a table's cells hold: numbers in either decimal convention, or dates and clock times."""

import math
import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from datetime import datetime

import numpy as np

from rpinn.base.arrays import Floats
from rpinn.base.errors import InputError

_GAPS = {"", "-", "--", "?", ".", "na", "n/a", "n.a.", "#n/a", "#nv", "<na>", "nan", "null", "none"}
_SIGNS = str.maketrans(
    "\u2212\u2010\u2011\u2012\u2013\u2014－＋．", "-------+.", "\u200b\u200e\u200f"
)
_FORTRAN = re.compile(r"(?<=[\d.])[dD](?=[-+]?\d)")
_GROUPED = re.compile(
    r"(?P<whole>[-+]?[1-9]\d{0,2}(?P<mark>[.,'’\s])\d{3}(?:(?P=mark)\d{3})*)"
    r"(?:(?!(?P=mark))[.,](?P<fraction>\d*))?"
)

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
_ORDERS = ["%Y %m %d", "%d %m %Y", "%m %d %Y", "%d %m %y", "%m %d %y", "%y %m %d"]
_ORDERS += ["%d %b %Y", "%d %B %Y", "%d %b %y", "%b %d %Y", "%B %d %Y", "%Y %b %d"]
_REMEDY = "Write each time as in 2026-03-01 22:00."


def is_gap(cell: str) -> bool:
    return cell.lower() in _GAPS


def is_number(cell: str) -> bool:
    return math.isfinite(_number(cell))


def read_numbers(
    columns: Mapping[int, list[str]], delimiter: str, place: Callable[[int, int], str]
) -> dict[int, Floats]:
    """Return each column as floats, with NaN for a gap. `place(column, row)` starts a message."""
    texts = {column: "\n".join(cells) for column, cells in columns.items()}
    if any("," in text for text in texts.values()):
        _refuse_doubtful_marks(texts, delimiter, place)
    arrays = {}
    for column, cells in columns.items():
        try:
            pointed = texts[column].replace(",", ".").split("\n") if "," in texts[column] else cells
            arrays[column] = np.fromiter(map(float, pointed), float)
        except ValueError:
            arrays[column] = np.fromiter(map(_number, cells), float)
        for row in np.flatnonzero(np.isinf(arrays[column])).tolist():
            fault = "is not finite" if "inf" in cells[row].lower() else "is not a number"
            raise InputError(
                f"{place(column, row)}: {cells[row].strip()[:40]!r} {fault}. "
                "Correct it, or start the line with # if it is not data."
            )
    return arrays


def _number(cell: str) -> float:
    """Return a cell's number: NaN for a gap, and infinity for any other text."""
    try:
        return float(cell.replace(",", ".") or "nan")
    except ValueError:
        cell = _FORTRAN.sub("e", cell.translate(_SIGNS).strip().strip("'\""))
    try:
        return math.nan if is_gap(cell) else float(cell.replace(",", "."))
    except ValueError:
        if not (grouped := _GROUPED.fullmatch(cell)):
            return math.inf
        return float(f"{grouped['whole'].replace(grouped['mark'], '')}.{grouped['fraction'] or 0}")


def _refuse_doubtful_marks(
    texts: Mapping[int, str], delimiter: str, place: Callable[[int, int], str]
) -> None:
    """Refuse `1,234` or `1.234` where the rest of the table suggests that it may be thousands."""

    def doubtful(mark: str) -> str:
        return rf"[^\w\n.,]*[1-9]\d{{0,2}}[{mark}]\d{{3}}[^\w\n.,]*$"

    def is_decimal(mark: str, other: str) -> bool:
        plainly = rf"^(?!{doubtful(mark)})[^\n{mark}]*[{mark}]\d[^\n.,]*$"
        other_groups = rf"[{other}]\d{{3}}[{other}]"
        pattern = re.compile(f"{plainly}|{other_groups}", re.MULTILINE)
        marked = (text for text in texts.values() if mark in text or re.search(other_groups, text))
        return any(map(pattern.search, marked))

    comma, point = is_decimal(",", "."), is_decimal(".", ",")
    # Spreadsheets separate by semicolons just where the comma is the decimal mark.
    in_doubt = {",": point or not (comma or delimiter == ";"), ".": comma or not point}
    for mark in (mark for mark, doubt in in_doubt.items() if doubt):
        for column, text in texts.items():
            if mark in text and (match := re.search(f"(?m)^{doubtful(mark)}", text)):
                row = text.count("\n", 0, match.start())
                raise InputError(
                    f"{place(column, row)}: in '{match[0].strip()}', the '{mark}' may mark "
                    "decimals or thousands. Save the table with decimal points and no other marks."
                )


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
    distinct, readings, furthest = list(dict.fromkeys(dates)), [], 0
    words = [" ".join(re.findall(r"\w+", date)) for date in distinct]
    is_dotted = "." in dates[0]  # a date with points never starts with its month
    for order in (o for o in _ORDERS if not (is_dotted and o.startswith("%m"))):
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
