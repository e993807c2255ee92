"""Tables of points and values, as people and programs save them."""

import csv
import logging
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from rpinn.base.arrays import Floats, Indices
from rpinn.base.errors import InputError
from rpinn.formats.table_header import COMMENT_MARKS, SPACES, Header, find_header, split
from rpinn.formats.table_numbers import is_gap, is_number, read_numbers
from rpinn.formats.text import read_text

MAX_ROWS = 5_000_000

_SPREADSHEET_ERROR = re.compile(r"#(N/A|NV|[A-Z/0]+[!?]|#{3,}[,;\t])")
_RULE = re.compile(r"[-=_+|:]{3,}")
_UNIT = re.compile(r"\(.*\)|\[.*\]|(1/)?[^\d\s.+-]\S{0,11}")

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Table:
    """The requested columns, with NaN for gaps, and the line of the file that each row is on."""

    columns: dict[str, Floats]
    lines: Indices


def read_table(path: Path, required: Sequence[str], optional: Sequence[str] = ()) -> Table:
    """Read the named columns. Optional ones may be absent or have gaps; others are ignored."""
    lines = read_text(path).split("\n")
    if len(lines) > MAX_ROWS:
        raise InputError(f"{path}: the table has over {MAX_ROWS:,} lines. Thin it or split it.")
    header = find_header(path, lines, required, optional)
    names = [*required, *optional]
    found = header.matches(names)
    wants_times = "t" in names and "t" not in found
    layouts = _layouts(path, header, found, wants_times)
    used = sorted({column for layout in layouts.values() for column in layout.values()})
    cells, numbers = _read_cells(path, lines, header, used)

    def place(index: int, row: int) -> str:
        return f"{path}, line {numbers[row]}, column '{header.titles[used[index]]}'"

    values = dict(zip(used, read_numbers(cells, header.delimiter, place), strict=True))
    for name in required:
        for column in found.get(name, []):
            for row in np.flatnonzero(np.isnan(values[column]))[:1].tolist():
                raise InputError(
                    f"{place(used.index(column), row)}: the value is missing. "
                    "Fill it in, or delete the row."
                )
    columns = {
        name: np.concatenate([values[layout[name]] for layout in layouts.values()])
        for name in found
    }
    if None not in layouts:
        columns["t"] = np.repeat(np.array(list(layouts), float), len(numbers))
    ordered = {name: columns[name] for name in names if name in columns}
    return Table(ordered, np.tile(numbers, len(layouts)))


def _layouts(
    path: Path, header: Header, found: dict[str, list[int]], wants_times: bool
) -> dict[str | None, dict[str, int]]:
    """The column of each name: under None, or for each time of a COMSOL export with several."""
    stamps = {c: header.time_of(c) if wants_times else None for cs in found.values() for c in cs}
    times: list[str | None] = [time for time in dict.fromkeys(stamps.values()) if time]
    layouts: dict[str | None, dict[str, int]] = {time: {} for time in times or [None]}
    for time, layout in layouts.items():
        for name, columns in found.items():
            fitting = [column for column in columns if stamps[column] in (None, time)]
            if len(fitting) != 1:
                listed = " and ".join(f"{c + 1} ('{header.titles[c]}')" for c in columns[:4])
                raise InputError(
                    f"{path}, line {header.line}: '{name}' could be any of the columns {listed}. "
                    f"Name exactly one of them '{name}'."
                )
            layout[name] = fitting[0]
    return layouts


def _read_cells(
    path: Path, lines: list[str], header: Header, used: list[int]
) -> tuple[list[list[str]], list[int]]:
    """The text of the used columns, and the line of each row."""
    width = len(header.titles)
    # One flat list: a list for each row would keep the garbage collector busy.
    kept: list[str] = []
    numbers: list[int] = []
    for number, cells in _records(path, lines, header, used):
        is_ordinary = len(cells) == width and cells[used[0]][-1:].isdigit()
        if not (is_ordinary and numbers):
            if _holds_no_data(cells, header):
                continue
            cells = _fitted(f"{path}, line {number}", cells, header)
            if number == header.line + 1 and _are_units(cells, used):
                log.warning("%s, line %d: taken as units, which are not converted.", path, number)
                continue
        kept += cells if len(used) == width else [cells[column] for column in used]
        numbers.append(number)
    if not numbers:
        raise InputError(
            f"{path}, line {header.line}: there are no rows below the header. Add a row a point."
        )
    return [kept[index :: len(used)] for index in range(len(used))], numbers


def _records(
    path: Path, lines: list[str], header: Header, used: list[int]
) -> Iterator[tuple[int, list[str]]]:
    """The first line and the cells of each record below the header, less the comments."""
    delimiter = header.delimiter
    rest = enumerate(lines[header.line :], start=header.line + 1)
    for number, line in rest:
        start = line.lstrip(" ")
        if start.startswith(COMMENT_MARKS) and not _SPREADSHEET_ERROR.match(start):
            if used[0] > 0 and re.match(r"#\w", start) and _has_values(line, header, used):
                raise InputError(
                    f"{path}, line {number}: this may be a comment, or a row whose label starts "
                    "with #. Put a space after the # of a comment, or the label in quotes."
                )
        elif '"' not in line:
            yield number, line.split(None if delimiter == SPACES else delimiter)
        elif delimiter == SPACES:
            yield number, split(line, SPACES)
        else:
            yield number, _quoted_record(f"{path}, line {number}", line, rest, header, used)


def _quoted_record(
    place: str, line: str, rest: Iterator[tuple[int, str]], header: Header, used: list[int]
) -> list[str]:
    """The cells of a line with quotes, drawing on `rest` where a quoted cell has line breaks."""
    unclosed = InputError(f"{place}: a quote opens here and is not closed. Close it or delete it.")

    def continued() -> Iterator[str]:
        yield line + " "
        for _, following in rest:
            # A stray quote must not swallow the rows below it.
            if _has_values(following.split('"')[0], header, used):
                break
            yield following + " "
        raise unclosed

    try:
        return next(csv.reader(continued(), delimiter=header.delimiter, skipinitialspace=True))
    except csv.Error:
        raise unclosed from None


def _has_values(line: str, header: Header, used: list[int]) -> bool:
    cells = line.split(None if header.delimiter == SPACES else header.delimiter)
    return len(cells) > used[-1] and any(is_number(cells[column]) for column in used)


def _holds_no_data(cells: list[str], header: Header) -> bool:
    """An empty row, a ruled line, or the header again where files were joined."""
    cells = [cell.strip() for cell in cells]
    return all(_RULE.fullmatch(cell) for cell in cells if cell) or cells == header.titles


def _fitted(place: str, cells: list[str], header: Header) -> list[str]:
    """One cell for each title. Where delimiters mark the columns, empty last cells may differ."""
    width = len(header.titles)
    if len(cells) == width:
        return cells
    aligned = header.delimiter == SPACES or (header.delimiter == "\t" and "" in header.titles[1:-1])
    if len(cells) > width and not "".join(cells[width:]).strip():
        return cells[:width]
    if len(cells) < width and not aligned:
        return cells + [""] * (width - len(cells))
    if aligned:
        remedy = "Write NaN in a gap, or separate the columns by commas."
    elif header.delimiter == ",":
        remedy = "Name every column; with decimal commas, separate the columns by semicolons."
    else:
        remedy = "Name every column, and put text that holds the separator in quotes."
    raise InputError(
        f"{place}: the row has {len(cells)} values, but the header on line {header.line} has "
        f"{width} columns. {remedy}"
    )


def _are_units(cells: list[str], used: list[int]) -> bool:
    own = [cells[column].strip() for column in used]
    # A dash is the unit of a pure number; other marks of a gap make this a row of data.
    return not any(map(is_number, cells)) and all(
        cell in ("", "-") or (_UNIT.fullmatch(cell) and not is_gap(cell)) for cell in own
    )
