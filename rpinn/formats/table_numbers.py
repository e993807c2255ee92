"""The numbers in a table's cells, in either decimal convention."""

import math
import re
from collections.abc import Callable, Mapping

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
