"""Errors and values that others have published, to set beside a study's own."""

import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from rpinn.base.errors import InputError
from rpinn.formats.tables import read_labelled
from rpinn.formats.text import read_text
from rpinn.solver.run import Run

_ERRORS = ("relative_l2", "linf")


@dataclass
class Published:
    """errors: by problem, method, and iteration or "final". credit: the file's comment lines.

    values: by problem, then by the name of an output or a parameter, as written and as a number.
    lines: a line that has each name, by its column, "problem" or "method", and the name.
    """

    errors: dict[tuple[str, str, str], dict[str, float]] = field(default_factory=dict)
    values: dict[str, dict[str, tuple[str, float]]] = field(default_factory=dict)
    lines: dict[tuple[str, str], int] = field(default_factory=dict)
    credit: str = ""

    def of(self, run: Run, stage: str = "final") -> dict[str, float]:
        return self.errors.get((run.problem, run.method, stage), {})

    def lowest(self, problem: str) -> tuple[float, str] | None:
        """Give the lowest final relative L2 error of any method, and that method."""
        finals = {key[1]: x for key, x in self.errors.items() if key[::2] == (problem, "final")}
        known = [(x["relative_l2"], method) for method, x in finals.items() if "relative_l2" in x]
        return min(known, default=None)

    def unmatched(self, runs: Sequence[Run]) -> list[tuple[str, str]]:
        """List the keys of `lines` whose name none of the runs has."""
        ours = {(column, getattr(run, column)) for run in runs for column in ("problem", "method")}
        return sorted(self.lines.keys() - ours)


def read_published(path: Path) -> Published:
    comments = [line[1:].strip() for line in read_text(path).splitlines() if line.startswith("#")]
    published = Published(credit=" ".join(comments))
    rows = read_labelled(path, ["problem", "method", "output"], ["iteration", "value", *_ERRORS])
    for line, texts, figures in sorted(rows, key=lambda row: row[2].get("iteration", 0)):
        problem, method = unicodedata.normalize("NFC", texts["problem"]), texts.get("method")
        errors = {key: figures[key] for key in _ERRORS if key in figures}
        has_errors = texts.keys() >= set(_ERRORS) and min(errors.values(), default=-1) >= 0
        is_counted = "iteration" in figures and figures["iteration"].is_integer()
        published.lines.setdefault(("problem", problem), line)
        if problem and texts.get("output") and "value" in figures:
            values = published.values.setdefault(problem, {})
            values[texts["output"]] = texts["value"], figures["value"]
        elif problem and method and has_errors and is_counted:
            published.lines.setdefault(("method", method), line)
            for stage in (str(int(figures["iteration"])), "final"):
                published.errors[problem, method, stage] = errors
        else:
            raise InputError(
                f"{path}, line {line}: a published error takes the columns problem, method, "
                "iteration, relative_l2 and linf, with no negative number. A published value "
                "takes the columns problem, output and value. Fill them in, or delete the row."
            )
    return published
