"""Tables as files: CSV that a spreadsheet opens safely, Markdown and LaTeX."""

import csv
import io
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from rpinn.base.files import write_text
from rpinn.view.tables.latex import latex

# Where the decimal sign is a comma, a spreadsheet also starts a cell after a semicolon.
_FORMULA = re.compile(r'(^|; ?)(?="?[=+\-@＝＋－＠])')
_ROWS_A_PAGE = 36
_WAITING_FLOATS = 16  # LaTeX gives up when too many wait for a page


class Table(NamedTuple):
    title: str
    header: list[str]
    rows: list[list[str]]

    @classmethod
    def of(cls, title: str, entries: Iterable[dict[str, str]]) -> "Table":
        """Make one from rows of named cells, less the columns that are empty throughout."""
        rows = list(entries)
        names = dict.fromkeys(name for row in sorted(rows, key=len, reverse=True) for name in row)
        header = [name for name in names if any(row.get(name) for row in rows)]
        return cls(title, header, [[row.get(name) or "–" for name in header] for row in rows])

    def markdown(self) -> str:
        def escaped(text: str) -> str:
            return re.sub(r"[\\|<>*`\[&]|(?<!\w)_", r"\\\g<0>", " ".join(text.split()))

        rows = [self.header, ["---"] * len(self.header), *self.rows]
        lines = [f"| {' | '.join(map(escaped, row))} |" for row in rows]
        return "\n".join([f"## {escaped(self.title)}", "", *lines, ""])

    def floats(self) -> Iterator[str]:
        """Yield LaTeX floats of at most a page each."""
        header, *rows = (" & ".join(map(latex, row)) + r" \\" for row in [self.header, *self.rows])
        for start in range(0, len(rows), _ROWS_A_PAGE):
            lines = [
                r"\begin{table}[htbp]\centering",
                rf"\caption{{{latex(self.title)}{', continued' * bool(start)}}}",
                r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%",
                rf"\begin{{tabular}}{{{'l' * len(self.header)}}}",
                *(r"\toprule", header, r"\midrule", *rows[start : start + _ROWS_A_PAGE]),
                *(r"\bottomrule", r"\end{tabular}}", r"\end{table}", ""),
            ]
            yield "\n".join(lines)


def write_tables(folder: Path, note: str, tables: Sequence[Table]) -> None:
    """Write tables.md and tables.tex."""
    markdown = [f"{note}\n", *(table.markdown() for table in tables if table.rows)]
    write_text(folder / "tables.md", "\n".join(markdown))
    preamble = f"% {latex(note)}\n% Needs \\usepackage{{booktabs, graphicx}}.\n"
    floats = [text for table in tables for text in table.floats()]
    for last in range(_WAITING_FLOATS, len(floats), _WAITING_FLOATS):
        floats[last - 1] += "\\clearpage\n"
    write_text(folder / "tables.tex", "\n".join([preamble, *floats]))


def write_csv(path: Path, columns: Sequence[str], rows: Iterable[Mapping[str, Any]]) -> None:
    """Write numbers with every digit, and leave empty what is absent or None."""
    writer = csv.writer(text := io.StringIO(), lineterminator="\n")
    writer.writerow(map(_inert, columns))
    writer.writerows([_inert(row.get(column)) for column in columns] for row in rows)
    write_text(path, text.getvalue())


def read_csv(path: Path) -> list[dict[str, str]]:
    """Read the rows that `write_csv` wrote."""
    return list(csv.DictReader(path.read_text(encoding="utf-8").splitlines()))


def _inert(cell: Any) -> Any:
    """A spreadsheet would run text that starts like a formula."""
    return _FORMULA.sub(r"\g<0>'", " ".join(cell.split())) if isinstance(cell, str) else cell
