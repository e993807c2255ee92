"""Run one job of a stored plan: its log, its stamp, and what it says if it fails."""

import logging
import os
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rpinn.base.errors import explain
from rpinn.study.journal import NOTICE, Journal
from rpinn.study.plan import Job, Plan, load_plan
from rpinn.study.stamps import stamp, stamp_unfinished

if TYPE_CHECKING:
    from rpinn.solver.run import Run

log = logging.getLogger("rpinn")


@dataclass(frozen=True)
class Task:
    """A job as its script sees it."""

    plan: Plan
    job: Job
    threads: int
    console: Journal

    @cached_property
    def run(self) -> "Run":
        return stored_run(self.plan.runs[self.job.run])

    @property
    def outputs(self) -> list[Path]:
        return list(map(Path, self.job.paths))

    def needed(self, role: str) -> Job:
        return self.plan.jobs[self.job.needs[role]]

    def inputs(self, role: str) -> list[Path]:
        """The files of the job in this role; none if the job does without it."""
        return list(map(Path, self.needed(role).paths)) if role in self.job.needs else []


def stored_run(fields: dict[str, Any]) -> "Run":
    from rpinn.base.settings import Settings
    from rpinn.solver.run import Run

    fields = fields | {name: Path(fields[name]).absolute() for name in ("problem_file", "folder")}
    fields["settings"] = Settings.model_validate(fields["settings"])
    return Run(**fields)


def failure_path(plan: Plan, job: Job) -> Path:
    return Path(f"{plan.store}failures/{job.rule}-{job.key}.txt")


def execute(
    work: Callable[[Task], list[str] | None], plan_file: str, log_file: str, threads: str, name: str
) -> int:
    """Return the exit status. `work` may name what it published besides the job's products."""
    plan = load_plan(Path(plan_file))
    job = plan.jobs[name]
    console = Journal(plan.store, name)
    is_lone_training = not plan.folder and job.rule in ("pretrain", "retrain")
    console.setLevel(logging.INFO if is_lone_training else NOTICE)
    console.note("begun")
    try:
        _log_to(Path(log_file), console)
        log.debug("%s for %s", job.name, plan.runs[job.run]["folder"])
        if not job.is_stage:
            stamp_unfinished(job)
        begun = time.monotonic(), _cpu_seconds()
        extras = work(Task(plan, job, int(threads), console))
        spent = time.monotonic() - begun[0], _cpu_seconds() - begun[1]
        log.debug("Done in %.2f s, and %.2f s of CPU.", *spent)
        if not job.is_stage:
            stamp(job, extras or [])
    except Exception as error:
        log.debug("The job failed.", exc_info=True)
        log.error("%s failed: %s", job.rule, explain(error))
        with suppress(OSError):
            (note := failure_path(plan, job)).parent.mkdir(exist_ok=True)
            note.write_text(explain(error), encoding="utf-8")
        console.note("failed")
        return 1
    console.note("done")
    return 0


def _cpu_seconds() -> float:
    """With those of the renderer, which is a child process."""
    return sum(os.times()[:4])


def _log_to(path: Path, console: Journal) -> None:
    logging.raiseExceptions = False  # a full disk is reported once, by the write that matters
    path.parent.mkdir(parents=True, exist_ok=True)
    file = logging.FileHandler(path, encoding="utf-8")
    file.setFormatter(logging.Formatter("%(asctime)s %(message)s"))
    log.setLevel(logging.DEBUG)
    log.addHandler(file)
    log.addHandler(console)
