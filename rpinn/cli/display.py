"""What the terminal shows of a study: bars or a few plain lines, and a closing table."""

import math
import sys
import time
from collections import defaultdict
from collections.abc import Iterator
from statistics import median
from typing import Any, Self

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskID, TextColumn, TimeElapsedColumn
from rich.table import Column

from rpinn.solver.progress import duration, with_error
from rpinn.study.jobs.journal import Watcher
from rpinn.study.jobs.stamps import is_made
from rpinn.study.plan.plan import Job, Plan
from rpinn.view.outcomes import Group, grouped, known, read_outcome

_MOST_LINES = 40  # about runs that have ended
_CROPPED = Column(no_wrap=True, ratio=1)  # the one that gives way in a narrow terminal
_MOST_ROWS, _MOST_WARNINGS = 40, 10


class Display(Watcher):
    """A watcher with a bar for all the jobs, and one for each that trains or corrects."""

    def __init__(self, plan: Plan, with_bars: bool = True) -> None:
        super().__init__(plan)
        made = [job.rule for job in plan.jobs.values() if is_made(job)]
        self.runs_left = len(plan.runs) - made.count("finish")
        self.errors: dict[int, float | None] = {}  # the latest estimate, by the run's number
        self.begun, self.next_line = time.monotonic(), 10.0
        self.bars = Progress(
            TextColumn("{task.description}", markup=False),
            BarColumn(12),
            TimeElapsedColumn(),
            TextColumn("{task.fields[text]}", markup=False, table_column=_CROPPED),
            console=Console(stderr=True, highlight=False, emoji=False, soft_wrap=True),
            expand=True,
            transient=True,
            redirect_stdout=False,
        )
        self.with_bars = with_bars and sys.stderr.isatty() and self.bars.console.is_interactive
        self.whole = self.bars.add_task(plan.name, completed=len(made), text="")
        self.rows: dict[str, TaskID] = {}  # by the names of the jobs

    def __enter__(self) -> Self:
        if self.plan.folder and self.runs_left:
            count = len(self.plan.runs)
            self.say(f"Study {self.plan.name}: {self.runs_left} of {count} run(s) to do.")
        if self.with_bars:
            self.bars.start()  # which puts all that is written to stderr above the bars
        return super().__enter__()

    def __exit__(self, *_: Any) -> None:
        super().__exit__()
        self.bars.live.stop()

    def take(self, job: Job, entry: dict[str, Any]) -> None:
        super().take(job, entry)
        event = entry["event"]
        self.errors[job.run] = entry.get("error") or self.errors.get(job.run)
        if event == "step":
            self._show_step(job, entry["text"], entry["share"])
        elif event in ("done", "failed") and job.name in self.rows:
            self.bars.remove_task(self.rows.pop(job.name))
        self.bars.update(self.whole, total=len(self.plan.jobs), advance=event == "done")
        if event == "done" and job.rule == "finish" and self.plan.folder:
            self._show_end_of_run(job)

    def sum_up(self) -> None:
        print(*closing_lines(self.plan), sep="\n", flush=True)

    def _show_step(self, job: Job, text: str, share: float) -> None:
        label, seconds = self.plan.label(job), time.monotonic() - self.begun
        if job.name not in self.rows:
            title = label if self.plan.folder else ""
            self.rows[job.name] = self.bars.add_task(title, total=1.01, text="")
        error = self.errors[job.run]
        shown = f"error ~{error:.1e}, {text}" if error else text
        self.bars.update(self.rows[job.name], completed=min(share, 1), text=shown)
        if not self.with_bars and seconds >= self.next_line:
            self.next_line = seconds + min(1800, max(20, seconds / 2))
            self.say(f"After {duration(seconds)}, {label}: {with_error(text, error)}")

    def _show_end_of_run(self, job: Job) -> None:
        count, self.runs_left = len(self.plan.runs), max(0, self.runs_left - 1)
        self.bars.update(self.whole, text=(tally := f"{count - self.runs_left}/{count} runs"))
        if self.runs_left % math.ceil(count / _MOST_LINES) == 0:
            error = read_outcome(self.plan.runs[job.run]).metrics["estimated_relative_l2"]
            self.say(with_error(f"{tally}: {self.plan.label(job)} has ended", error))


def closing_lines(plan: Plan) -> Iterator[str]:
    """The lines about those results that are up to date."""
    outcomes, warned = [], defaultdict(list)
    for job in plan.of_rules("finish"):
        outcomes.append(read_outcome(plan.runs[job.run], None if is_made(job) else "unfinished"))
        for text in outcomes[-1].metrics.get("warnings", ()):
            warned[text].append(plan.label(job))
    if any(outcome.metrics for outcome in outcomes):
        rows = [_row(group) for groups in grouped(outcomes).values() for group in groups]
        yield from ("", *_table(rows[:_MOST_ROWS]))
        if len(rows) > _MOST_ROWS:
            yield f"and {len(rows) - _MOST_ROWS:,} more rows"
        has_seeds = len(outcomes) > len(rows)
        yield f"Errors are relative L2{', and figures are medians over seeds' * has_seeds}.\n"
    for text, (first, *others) in list(warned.items())[:_MOST_WARNINGS]:
        yield f"Warning: {first}{f' and {len(others)} more' if others else ''}: {text}"
    if len(warned) > _MOST_WARNINGS:
        yield f"The results have {len(warned) - _MOST_WARNINGS} more warning(s)."
    if made := list(filter(is_made, plan.of_rules("summary", "page"))):
        yield f"The {'report' if made[-1].rule == 'page' else 'summary'} is {made[-1].paths[0]}."


def _table(rows: list[dict[str, str]]) -> Iterator[str]:
    """The lines of a table, without the columns that are empty throughout."""
    titles = [title for title in rows[0] if any(row[title] for row in rows)]
    columns = [[title, *(row[title] or "-" for row in rows)] for title in titles]
    padded = [[cell.ljust(max(map(len, column))) for cell in column] for column in columns]
    return ("  ".join(cells).rstrip() for cells in zip(*padded, strict=True))


def _row(group: Group) -> dict[str, str]:
    finals, verdicts = group.final(), known(group.final(), "converged")
    corrected = [metrics for metrics in finals if metrics["answer"] == "corrected"]
    row = {"problem": group.run.problem, "method": group.label}
    row["seeds"] = f"{len(finals)}/{len(group.outcomes)}"
    for title, values, form in (
        ("estimated error", known(finals, "estimated_relative_l2"), ".1e"),
        ("true error", known(finals, "relative_l2"), ".1e"),
        ("network alone (est.)", known(corrected, "network_estimated_relative_l2"), ".1e"),
        ("training CPU s", known(finals, "train_seconds"), ",.1f"),
    ):
        row[title] = format(median(values), form) if values else ""
    return row | {"converged": f"{sum(verdicts):.0f}/{len(verdicts)}" if verdicts else ""}
