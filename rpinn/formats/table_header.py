"""Find a table's header line, its delimiter, and the column that each name means."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from rpinn.base.errors import InputError
from rpinn.formats.table_cells import is_number

MAX_HEADER_LINE = 1000
MAX_HEADER_END = 250_000  # characters from the start of the file
COMMENT_MARKS = ("#", "%", "//")
SPACES = " "  # as a delimiter, any run of blanks

_DELIMITERS = "\t;,|"
_GROUP = r'"[^"]*"|\([^()]*\)|\[[^\[\]]*\]'
# A title between spaces keeps its unit, and the `@ t=0.1` with which COMSOL marks a time.
_SPACED_TITLE = re.compile(rf"(?:{_GROUP}|\S)+(?:\s+(?:\([^()]*\)|\[[^\[\]]*\]|[/@]\s+\S+))*")
_TITLE = re.compile(
    r"(?P<name>[^\s(\[/,@][^(\[/,@]{0,80}?)"
    r"(?:\s*(?P<unit>\([^;\t]*\)|\[[^\[\]]*\]|/\s*[^\s,;]+|\sin\s+[^\s,;]+))?"
    r"(?:\s*@\s*t\s*=\s*(?P<time>[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?))?"
)
_TIME = re.compile(r"(?i)(?:time|date[ _/&]*time|time[ _]?stamp|date)\b\s*(?:[(\[/].*|in \S+)?")
# The titles and the units that tell a time `t` from a temperature `T`.
_TITLES_OF = {
    "t": r"(?i)time|zeit|temps\b|tiempo|tempo\b|elapsed|^(date|sec|min|hour|day|t_s$)|@ *t *=",
    "T": r"(?i)^temp(?!s\b|o\b)",
}
_UNITS_OF = {
    "t": r"[mµμun]?s|sec(onds?)?|min(utes?)?|h|hrs?|hours?|d|days?|a|yr|years?",
    "T": r"(?i)[°º]? ?[KCF]|℃|℉|deg\.? ?[CFK]|kelvin|celsius",
}


class Title(NamedTuple):
    """The parts of a title such as `P (kW)`, `P [kW]`, `P / kW`, `P in kW` or `P (kW) @ t=0.5`."""

    name: str
    unit: str = ""
    time: str | None = None

    def is_guess(self, name: str) -> bool:
        """Tell whether it is `T` for `t`, or `t` for `T`, with no unit to confirm that."""
        is_swapped = name in _UNITS_OF and self.name == name.swapcase()
        return is_swapped and not re.fullmatch(_UNITS_OF[name], self.unit)


class Header:
    """A reading of the `line`, counted from 1, and the `columns` that each name may mean.

    A name is sought as a whole title, then beside a unit, then `t` as a time, and last in any case.
    """

    def __init__(self, line: int, delimiter: str, titles: list[str], names: Sequence[str]) -> None:
        self.line, self.delimiter, self.titles = line, delimiter, titles
        self.parts = [
            Title(m["name"], bare_unit(m["unit"] or ""), m["time"]) if m else Title(title)
            for title, m in zip(titles, map(_TITLE.fullmatch, titles), strict=True)
        ]
        self.columns: dict[str, list[int]] = {}
        for fits in (
            lambda column, name: titles[column] == name,
            lambda column, name: self.parts[column].name == name,
            lambda column, name: name == "t" and _TIME.fullmatch(titles[column]),
            self._differs_in_case_only,
        ):
            for name in (name for name in names if name not in self.columns):
                free = set(range(len(titles))).difference(*self.columns.values())
                if columns := [column for column in sorted(free) if fits(column, name)]:
                    self.columns[name] = columns

    def _differs_in_case_only(self, column: int, name: str) -> bool:
        """`T` is not `t`, nor the reverse, where its unit or another title says otherwise."""
        if (part := self.parts[column]).is_guess(name):
            has_other_unit = re.fullmatch(_UNITS_OF[part.name], part.unit)
            return not (has_other_unit or any(re.search(_TITLES_OF[name], t) for t in self.titles))
        return part.name.casefold() == name.casefold()

    def missing(self, required: Sequence[str]) -> list[str]:
        is_timed = any(self.parts[columns[0]].time for columns in self.columns.values())
        return [n for n in required if n not in self.columns and not (n == "t" and is_timed)]

    def numbers_in(self, line: str) -> list[bool]:
        """Tell for each cell of a line whether it is a number."""
        return list(map(is_number, _split(line, self.delimiter)))

    def heads(self, line: str) -> bool:
        """Tell whether a line has a number in a named column."""
        numbers = [] if line.lstrip().startswith(COMMENT_MARKS) else self.numbers_in(line)
        return any(numbers[c] for c, *_ in self.columns.values() if c < len(numbers))


def bare_unit(text: str) -> str:
    unit = text.strip().removeprefix("/").removeprefix("in ").strip()
    return unit[1:-1].strip() if unit.startswith(("(", "[")) else unit


def find_header(
    path: Path, lines: Sequence[str], required: Sequence[str], names: Sequence[str]
) -> Header:
    """Return the line that has the required names and best fits the first row of numbers."""
    top = "\n".join(lines[:MAX_HEADER_LINE])[:MAX_HEADER_END].split("\n")
    candidates, first_row = list[Header](), ""
    for number, line in enumerate(top, start=1):
        if any(header.heads(line) for header in candidates[-4:]):
            first_row = line
            break
        candidates += [h for h in _readings(number, line, names) if not h.missing(required)]
    if not candidates:
        raise _no_header(path, top, required, names)

    # A title or a comment may mention the names too, but seldom in the shape of the rows.
    def fit(header: Header) -> tuple[bool, int, bool, int]:
        has_shape = len(header.numbers_in(first_row)) == len(header.titles)
        is_comment = top[header.line - 1].lstrip().startswith(COMMENT_MARKS)
        return has_shape, len(header.columns), not is_comment, header.line

    header = max(candidates, key=fit)
    for number, line in enumerate(top[: header.line - 1], start=1):
        if _is_numeric(line) and sum(header.numbers_in(line)) == len(header.titles) > 1:
            raise InputError(
                f"{path}, line {number}: this row of numbers is above the header on line "
                f"{header.line}. Move it below, or start it with # if it is not data."
            )
    return header


def _split(line: str, delimiter: str) -> list[str]:
    """Return the cells of one line. Quotes and brackets protect a delimiter."""
    mark = re.escape(delimiter)
    pattern = r'"[^"]*"|\S+' if delimiter == SPACES else rf"((?:{_GROUP}|[^{mark}])*){mark}"
    return list(map(_unquoted, re.findall(pattern, line + delimiter)))


def _unquoted(cell: str) -> str:
    return cell.strip().strip("\"'“”‘’\u200b").strip()


def _readings(number: int, line: str, names: Sequence[str]) -> Iterator[Header]:
    """Yield the ways in which a line could be a header, the likeliest first."""
    line = re.sub(r"^ *(?:[#%]+|//)", "", line).translate(str.maketrans("（）［］", "()[]"))
    if line.strip() and not _is_numeric(line):
        yield from (Header(number, m, _split(line, m), names) for m in _DELIMITERS if m in line)
        for titles in (_SPACED_TITLE.findall(line), re.split(r"\s{2,}", line.strip())):
            yield Header(number, SPACES, list(map(_unquoted, titles)), names)


def _is_numeric(line: str) -> bool:
    words = re.findall(r'[^\s,;|"]+', line)
    return bool(words) and all(map(is_number, words))


def _no_header(
    path: Path, lines: list[str], required: Sequence[str], names: Sequence[str]
) -> InputError:
    """Return an error about the line above the first numbers that comes nearest to a header."""
    above = next((count for count, line in enumerate(lines) if _is_numeric(line)), len(lines))
    row = "".join(lines[above : above + 1])

    def fit(header: Header) -> tuple[int, bool]:
        return len(header.columns), sum(header.numbers_in(row)) == len(header.titles)

    readings = (h for n, line in enumerate(lines[:above], 1) for h in _readings(n, line, names))
    if not (nearest := max(readings, key=fit, default=None)) or (row and not any(fit(nearest))):
        mark = next((mark for mark in _DELIMITERS if mark in row), SPACES if row else ",")
        example = mark.join(names[: max(len(_split(row, mark)), len(required))])
        fault = f", line {above + 1}: the table has no header" if row else ": the table is empty"
        return InputError(
            f"{path}{fault}. Above its rows, add a line that names the columns in their order, "
            f"such as `{example}`."
        )
    return InputError(
        f"{path}, line {nearest.line}: there is no column "
        f"{' or '.join(map(repr, nearest.missing(required)))}; the header has "
        f"{', '.join(repr(title[:30]) for title in nearest.titles[:12])}. "
        f"Rename or add columns, so that it has {', '.join(required)}."
    )
