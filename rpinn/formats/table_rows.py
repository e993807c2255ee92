"""The rows below a table's header, as cells of text."""

import csv
import re
from collections.abc import Iterator
from pathlib import Path

from rpinn.base.errors import InputError
from rpinn.formats.table_cells import is_gap, is_number
from rpinn.formats.table_header import COMMENT_MARKS, SPACES, Header, bare_unit

_SPREADSHEET_ERROR = re.compile(r"#(N/A|NV|[A-Z/0]+[!?]|#{3,}[,;\t])")
_RULE = re.compile(r"[-=_+|:`]{3,}")
_UNIT = re.compile(r"\(.*\)|\[.*\]|(1/)?[^\d\s.+-]\S{0,11}( \S{1,4})?")


def read_rows(
    path: Path, lines: list[str], header: Header, used: list[int]
) -> tuple[dict[int, list[str]], list[int], dict[int, str]]:
    """Return the cells of each used column, the line of each row, and each used column's unit."""
    width, units = len(header.titles), {column: header.parts[column].unit for column in used}
    columns, numbers = {column: list[str]() for column in used}, list[int]()
    for number, cells in _records(path, lines, header, used):
        if len(cells) != width or not cells[used[0]][-1:].isdigit() or not numbers:
            cells = [cell.strip() for cell in cells]
            # An empty row, a ruled line, or the header again where files were joined.
            if all(_RULE.fullmatch(cell) for cell in cells if cell) or cells == header.titles:
                continue
            cells = _fitted(f"{path}, line {number}", cells, header)
            if number == header.line + 1 and _are_units(cells, used):
                units |= {c: unit for c in used if (unit := bare_unit(cells[c].strip("-")))}
                continue
        for column in used:
            columns[column].append(cells[column])
        numbers.append(number)
    if not numbers:
        raise InputError(
            f"{path}, line {header.line}: there are no rows below the header. Add a row a point."
        )
    return columns, numbers, units


def _records(
    path: Path, lines: list[str], header: Header, used: list[int]
) -> Iterator[tuple[int, list[str]]]:
    """Yield the first line and the cells of each record. A quoted cell may have line breaks."""
    start, is_spaced = 0, header.delimiter == SPACES  # `start` is 0 between records

    def has_values(line: str) -> bool:
        cells = line.split(None if is_spaced else header.delimiter)
        return len(cells) > used[-1] and any(is_number(cells[column]) for column in used)

    def without_comments() -> Iterator[str]:
        nonlocal start
        for number, line in enumerate(lines[header.line :], start=header.line + 1):
            line = " ".join(line.split()) if is_spaced else line.lstrip(" ")
            if start:
                if has_values(line.split('"')[0]):
                    break  # a stray quote must not swallow the rows below it
                yield " " + line
            elif not line.startswith(COMMENT_MARKS) or _SPREADSHEET_ERROR.match(line):
                start = number
                yield line
            elif used[0] > 0 and re.match(r"#\w", line) and has_values(line):
                raise InputError(
                    f"{path}, line {number}: this may be a comment, or a row whose label starts "
                    "with #. Put a space after the # of a comment, or the label in quotes."
                )
        if start:
            raise csv.Error

    try:
        for row in csv.reader(
            without_comments(), delimiter=header.delimiter, skipinitialspace=True
        ):
            yield start, row
            start = 0
    except csv.Error:
        message = "a quote opens here and is not closed. Close it or delete it."
        raise InputError(f"{path}, line {start}: {message}") from None


def _fitted(place: str, cells: list[str], header: Header) -> list[str]:
    """Return a cell for each title. Where delimiters mark columns, empty last cells may differ."""
    width = len(header.titles)
    aligned = header.delimiter == SPACES or (header.delimiter == "\t" and "" in header.titles[1:-1])
    if not any(cells[width:]) and (len(cells) >= width or not aligned):
        return (cells + [""] * width)[:width]
    remedy = "Name every column, and put text that holds the separator in quotes."
    if aligned:
        remedy = "Write NaN in a gap, or separate the columns by commas."
    elif header.delimiter == ",":
        remedy = "Name every column; with decimal commas, separate the columns by semicolons."
    raise InputError(
        f"{place}: the row has {len(cells)} values, but the header on line {header.line} has "
        f"{width} columns. {remedy}"
    )


def _are_units(cells: list[str], used: list[int]) -> bool:
    # A dash is the unit of a pure number; other marks of a gap make this a row of data.
    return not any(map(is_number, cells)) and all(
        cells[c] in ("", "-") or (_UNIT.fullmatch(cells[c]) and not is_gap(cells[c])) for c in used
    )
