"""Tables of points and values, as people and programs save them."""

import csv
import logging
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice, repeat
from operator import itemgetter
from pathlib import Path
from typing import TypeAlias

import numpy as np

from rpinn.base.arrays import Floats, Indices
from rpinn.base.errors import InputError
from rpinn.formats.table_header import COMMENT_MARKS, SPACES, Header, find_header, split
from rpinn.formats.table_numbers import is_gap, is_number, read_numbers
from rpinn.formats.text import read_text

MAX_ROWS = 5_000_000

_Lines: TypeAlias = Iterator[tuple[int, str]]
_BATCH = 256  # lines; few enough that their rows are gone before the garbage collector looks
_SPREADSHEET_ERROR = re.compile(r"#(N/A|NV|[A-Z/0]+[!?]|#{3,}[,;\t])")
_RULE = re.compile(r"[-=_+|:`]{3,}")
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
    for name, (column, *_) in found.items():
        if header.is_guess(column, name):
            message = "%s: the column %r is taken for %r. If it is something else, rename it."
            log.warning(message, path, header.titles[column], name)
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
    kept: list[list[str]] = [[] for _ in used]
    numbers: list[int] = []
    rest = enumerate(lines[header.line :], start=header.line + 1)
    while batch := list(islice(rest, _BATCH)):
        if plain := _plain_columns(lines[batch[0][0] - 1 : batch[-1][0]], header, used):
            for column, cells in zip(kept, plain, strict=True):
                column += cells
            numbers += range(batch[0][0], batch[-1][0] + 1)
            continue
        for number, cells in _records(path, iter(batch), rest, header, used):
            is_ordinary = len(cells) == width and cells[used[0]][-1:].isdigit()
            if not (is_ordinary and numbers):
                if _holds_no_data(cells, header):
                    continue
                cells = _fitted(f"{path}, line {number}", cells, header)
                if number == header.line + 1 and _are_units(cells, used):
                    message = "%s, line %d: taken as units, which are not converted."
                    log.warning(message, path, number)
                    continue
            for column, index in zip(kept, used, strict=True):
                column.append(cells[index])
            numbers.append(number)
    if not numbers:
        raise InputError(
            f"{path}, line {header.line}: there are no rows below the header. Add a row a point."
        )
    return kept, numbers


def _plain_columns(lines: list[str], header: Header, used: list[int]) -> list[list[str]] | None:
    """The used columns, if every line is a full row. This is much quicker than line by line."""
    text, delimiter, width = "\n".join(lines), header.delimiter, len(header.titles)
    if any(mark in text for mark in COMMENT_MARKS) and any(
        line.lstrip(" ").startswith(COMMENT_MARKS) for line in lines
    ):
        return None
    if '"' in text:
        if delimiter == SPACES or any(line.count('"') % 2 for line in lines):
            return None
        try:
            rows = list(csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True))
        except csv.Error:
            return None
    else:
        rows = list(map(str.split, lines, repeat(None if delimiter == SPACES else delimiter)))
    if len(rows) != len(lines) or set(map(len, rows)) != {width}:
        return None
    columns = [list(map(itemgetter(index), rows)) for index in used]
    return columns if all(cell.rstrip()[-1:].isdigit() for cell in columns[0]) else None


def _records(
    path: Path, batch: _Lines, rest: _Lines, header: Header, used: list[int]
) -> Iterator[tuple[int, list[str]]]:
    """The first line and the cells of each record that starts in `batch`, less the comments."""
    delimiter = header.delimiter
    for number, line in batch:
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
            below = chain(batch, rest)
            yield number, _quoted_record(f"{path}, line {number}", line, below, header, used)


def _quoted_record(
    place: str, line: str, rest: _Lines, header: Header, used: list[int]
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
