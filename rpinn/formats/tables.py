"""Tables of points and values, as people and programs save them."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from datetime import timedelta
from functools import partial
from io import BytesIO
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np

from rpinn.base.arrays import Floats, Indices
from rpinn.base.errors import InputError, suggestion
from rpinn.formats.table_cells import are_times, read_numbers, read_times
from rpinn.formats.table_header import Header, find_header
from rpinn.formats.table_rows import read_rows
from rpinn.formats.text import read_bytes, read_text
from rpinn.formats.units import UnitError, convert

MAX_ROWS = 5_000_000
MAX_WORKBOOK_BYTES = 50_000_000

log = logging.getLogger(__name__)


class Table(NamedTuple):
    """The requested columns, with NaN for gaps, and the line of the file that each row is on.

    `units` are those that the file gives for the columns that were not converted.
    A message names the `source`, and calls each of the `lines` by the word `counter`.
    """

    columns: dict[str, Floats]
    lines: Indices
    units: dict[str, str]
    source: str
    counter: str = "line"

    def error(self, row: int, message: str) -> InputError:
        return InputError(f"{self.source}, {self.counter} {self.lines[row]}: {message}")

    def points(self, names: Sequence[str]) -> Floats:
        return np.column_stack([self.columns[name] for name in names])


def read_table(
    path: Path,
    required: Sequence[str],
    optional: Sequence[str] = (),
    units: Mapping[str, str] | None = None,
    sheet: str | None = None,
) -> Table:
    """Read the named columns. Optional ones may be absent or have gaps; others are ignored.

    A column whose name is in `units` is converted to that unit from the one in its title.
    """
    lines, names, wanted = _lines(path, sheet), [*required, *optional], units or {}
    header = find_header(path, lines, required, names)
    used = {column: name for name, columns in header.columns.items() for column in columns}
    cells, numbers, titled = read_rows(path, lines, header, sorted(used))

    def place(column: int, row: int) -> str:
        return f"{path}, line {numbers[row]}, column '{header.titles[column]}'"

    values: dict[int, Floats] = {}
    # A column of dates or clock times serves alone, and `Date` and `Time` are joined.
    stamps = sorted(header.columns.get("t", []), key=lambda column: header.titles[column].lower())
    is_one = len(stamps) == 1 or [header.titles[c][:4].lower() for c in stamps] == ["date", "time"]
    if is_one and all(are_times(cells[column]) for column in stamps):
        texts = [" ".join(map(str.strip, row)) for row in zip(*map(cells.pop, stamps), strict=True)]
        header.columns["t"] = [first := stamps[0]]
        values[first], titled[first] = read_times(texts, partial(place, first)), "s"
    layouts = _layouts(path, header, "t" in names and not stamps)
    values |= read_numbers(cells, header.delimiter, place)
    for column in values:
        name, title = used[column], header.titles[column]
        if header.parts[column].is_guess(name):
            message = "%s: the column %r is taken for %r. If it is something else, rename it."
            log.warning(message, path, title, name)
        for row in np.flatnonzero(np.isnan(values[column])).tolist() if name in required else ():
            message = "the value is missing. Fill it in, or delete the row."
            raise InputError(f"{place(column, row)}: {message}")
        try:
            if titled[column] and name in wanted:
                values[column] = convert(values[column], titled.pop(column), wanted[name])
        except UnitError as error:
            raise InputError(
                f"{path}, line {header.line}, column '{title}': {error}. "
                f"Correct the title, or `{name}: {wanted[name]}` in `units`."
            ) from None
    joined = {n: np.concatenate([values[c[n]] for c in layouts.values()]) for n in header.columns}
    if None not in layouts:
        joined["t"] = np.repeat(np.array(list(layouts), float), len(numbers))
    left = {name: titled[c] for name, (c, *_) in header.columns.items() if titled.get(c)}
    columns = {name: joined[name] for name in names if name in joined}
    return Table(columns, np.tile(numbers, len(layouts)), left, str(path))


def read_labelled(
    path: Path, labels: Sequence[str], numbers: Sequence[str]
) -> Iterator[tuple[int, dict[str, str], dict[str, float]]]:
    """Yield each row's line, the text of its named cells, and those of its `numbers` that it has.

    Only the first of the `labels` must be a column.
    """
    header = find_header(path, lines := _lines(path, None), labels[:1], [*labels, *numbers])
    named = _layouts(path, header, False)[None]
    cells, line_of, _ = read_rows(path, lines, header, sorted(named.values()))
    numeric = {name: named[name] for name in numbers if name in named}
    values = read_numbers(
        {column: cells[column] for column in numeric.values()},
        header.delimiter,
        lambda column, row: f"{path}, line {line_of[row]}, column '{header.titles[column]}'",
    )
    for row, line in enumerate(line_of):
        texts = {name: cells[column][row].strip() for name, column in named.items()}
        figures = {name: float(values[column][row]) for name, column in numeric.items()}
        yield line, texts, {name: x for name, x in figures.items() if not np.isnan(x)}


def _layouts(path: Path, header: Header, wants_times: bool) -> dict[str | None, dict[str, int]]:
    """Return the column of each name: under None, or for each time of a COMSOL export."""
    time_of = [part.time if wants_times else None for part in header.parts]
    times = [time_of[c] for columns in header.columns.values() for c in columns if time_of[c]]
    layouts: dict[str | None, dict[str, int]] = {time: {} for time in times or [None]}
    for (time, layout), (name, columns) in product(layouts.items(), header.columns.items()):
        if len(fitting := [column for column in columns if time_of[column] in (None, time)]) != 1:
            listed = " and ".join(f"{c + 1} ('{header.titles[c]}')" for c in columns[:4])
            raise InputError(
                f"{path}, line {header.line}: '{name}' could be any of the columns {listed}. "
                f"Name exactly one of them '{name}'."
            )
        layout[name] = fitting[0]
    return layouts


def _lines(path: Path, sheet: str | None) -> list[str]:
    is_workbook = path.suffix.lower() in (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")
    if sheet is not None and not is_workbook:
        raise InputError(f"{path}: only a workbook has sheets. Remove `sheet`.")
    lines = _sheet_lines(path, sheet) if is_workbook else read_text(path).split("\n")
    if len(lines) > MAX_ROWS:
        raise InputError(f"{path}: the table has over {MAX_ROWS:,} lines. Thin it or split it.")
    return lines


def _sheet_lines(path: Path, sheet: str | None) -> list[str]:
    """Return the rows of the named sheet, or of the first one, as lines with tabs between cells."""
    from python_calamine import CalamineError, CalamineWorkbook

    def text(cell: object) -> str:
        if isinstance(cell, timedelta):
            minutes, seconds = divmod(cell.total_seconds(), 60)
            return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
        return " ".join(str(cell).replace('"', "").split())

    try:
        book = CalamineWorkbook.from_filelike(BytesIO(read_bytes(path, MAX_WORKBOOK_BYTES)))
        if sheet is not None and sheet not in book.sheet_names:
            advice = suggestion(sheet, book.sheet_names)
            raise InputError(f"{path}: there is no sheet '{sheet}'. {advice}")
        chosen = book.get_sheet_by_index(0) if sheet is None else book.get_sheet_by_name(sheet)
        return ["\t".join(map(text, row)) for row in chosen.to_python(skip_empty_area=False)]
    except CalamineError as error:
        raise InputError(
            f"{path}: the workbook is damaged or locked ({error}). Save it again, or as CSV."
        ) from None
