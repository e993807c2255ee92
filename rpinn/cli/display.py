"""The progress of a study by run: bars on a terminal, and a few plain lines elsewhere."""

import math
import time
from dataclasses import dataclass
from datetime import timedelta
from typing import Any, Self

from rich.console import Console
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.table import Column, Table
from rich.text import Text

from rpinn.cli.closing import closing_lines
from rpinn.solver.progress import duration, with_error
from rpinn.study.jobs.journal import Watcher
from rpinn.study.jobs.stamps import is_made
from rpinn.study.plan.plan import Job, Plan
from rpinn.view.outcomes import read_outcome

_DOING = {
    "pretrain": "iteration 0, training",
    "retrain": "iteration {}, training",
    "correct": "correcting",
    "finish": "writing",
}
_SHOWING = {"figures": "drawing", "compare": "drawing", "summary": "tables", "page": "the report"}
_MOST_ROWS = 12
_MOST_LINES = 40  # about runs that have ended, in plain text


@dataclass
class _Row:
    """What is shown of a run. It has a text only while it is at work."""

    label: str
    share: float
    text: str = ""
    error: float | None = None


class Display(Watcher):
    """A watcher that also shows how far each run has come."""

    def __init__(self, plan: Plan, with_bars: bool = False) -> None:
        super().__init__(plan, with_bars)
        finishes = [job for job in plan.jobs.values() if job.rule == "finish"]
        self.rows = [_Row(plan.label(job), float(is_made(job))) for job in finishes]
        self.showing: dict[str, str] = {}  # what the jobs after the runs are doing, by their names
        self.begun, self.next_line = time.monotonic(), 10.0
        console = Console(stderr=True, highlight=False, emoji=False, soft_wrap=True)
        self.with_bars &= console.is_interactive
        self.live = Live(console=console, auto_refresh=False, transient=True, redirect_stdout=False)

    def __enter__(self) -> Self:
        if self.plan.folder and (count := len(self.rows) - self._count_ended()):
            self.say(f"Study {self.plan.name}: {count} of {len(self.rows)} run(s) to do.")
        if self.with_bars:
            self.live.start()  # which puts all that is written to stderr above the bars
        return super().__enter__()

    def __exit__(self, *_: Any) -> None:
        super().__exit__()
        self.live.stop()

    def take(self, job: Job, entry: dict[str, Any]) -> None:
        super().take(job, entry)
        event, run, row = entry["event"], self.plan.runs[job.run], self.rows[job.run]
        row.error = entry.get("error") or row.error
        if job.rule in _SHOWING and event == "begun":
            self.showing[job.name] = _SHOWING[job.rule]
        elif job.rule in _SHOWING and event != "said":
            self.showing.pop(job.name, None)
        elif job.rule in _DOING and event in ("begun", "step") and row.share < 1:
            row.text = entry.get("text") or _DOING[job.rule].format(job.iteration)
            # Each training and the correction count alike, and writing the results ends the bar.
            done = job.iteration + (job.rule == "correct") + min(1, entry.get("share", 0))
            row.share = max(row.share, done / (run.settings.iterations + 2.1))
        elif event == "failed":
            row.text = ""
        elif job.rule == "finish" and event == "done":
            row.share, row.text = 1, ""
            row.error = read_outcome(run).metrics["estimated_relative_l2"]
            every = math.ceil(len(self.rows) / _MOST_LINES)
            if self.plan.folder and (len(self.rows) - self._count_ended()) % every == 0:
                self.say(with_error(f"{self._tally()}: {row.label} has ended", row.error))

    def refresh(self) -> None:
        busy, seconds = [row for row in self.rows if row.text], time.monotonic() - self.begun
        if self.with_bars:
            whole = [self._whole()] if self.plan.folder or not busy else []
            self.live.update(_bars([*whole, *busy[:_MOST_ROWS]], seconds), refresh=True)
        elif seconds >= self.next_line:
            self.next_line = seconds + min(1800, max(20, seconds / 2))
            for row in busy[:2]:
                line = f"After {duration(seconds)}, {row.label}: {row.text}"
                self.say(with_error(line, row.error))

    def sum_up(self) -> None:
        print(*closing_lines(self.plan), sep="\n", flush=True)

    def _count_ended(self) -> int:
        return sum(row.share == 1 for row in self.rows)

    def _tally(self) -> str:
        return f"{self._count_ended()}/{len(self.rows)} runs"

    def _whole(self) -> _Row:
        share = sum(row.share for row in self.rows) / len(self.rows)
        doing = sorted(set(self.showing.values()))
        if self.plan.folder:
            return _Row(self.plan.name, share, ", ".join([self._tally(), *doing]))
        return _Row(self.plan.name, share, ", ".join(doing), self.rows[0].error)


def _bars(rows: list[_Row], seconds: float) -> Table:
    columns = *(Column(no_wrap=True) for _ in range(4)), Column(no_wrap=True, ratio=1)
    table = Table.grid(*columns, padding=(0, 1), expand=True)
    for row in rows:
        error = Text("" if row.error is None else f"error ~{row.error:.1e}", "bold")
        bar, clock = ProgressBar(1.01, row.share, width=12), str(timedelta(seconds=int(seconds)))
        table.add_row(Text(row.label), bar, clock, error, Text(row.text))
    return table
