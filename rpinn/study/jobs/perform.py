"""Do one job of a plan, with its log and its stamp, and tell the journal how it went."""

import logging
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path

from rpinn.base.errors import explain, is_disk_full
from rpinn.base.threads import workers
from rpinn.study.jobs import publishing, stages
from rpinn.study.jobs.journal import Journal, Watcher
from rpinn.study.jobs.stamps import is_made, stamping
from rpinn.study.jobs.task import Task
from rpinn.study.plan.plan import Job

log = logging.getLogger("rpinn")


def perform(task: Task) -> bool:
    """Whether the job succeeded."""
    job, journal = task.job, Journal(task.plan, task.job)
    try:
        with _logged(task, journal), workers(1):
            if job.is_stage:
                stages.stage(task, journal)
            else:
                with stamping(job):
                    getattr(publishing, job.rule)(task)
    except Exception as error:
        journal.note("blocked" if is_disk_full(error) else "failed", reason=explain(error))
        return False
    journal.note("done")
    return True


def salvage(watcher: Watcher, with_page: bool) -> dict[Path, str]:
    """Publish the summary of a study in which jobs failed. Returns why each run is unfinished."""
    plan, failures = watcher.plan, watcher.failures
    undone = [job for job in plan.jobs.values() if not job.is_stage and not is_made(job)]

    def reason(finish: Job) -> str:
        for job in plan.leading_to(finish):
            if job.name in failures and not is_made(job):
                return f"{job.rule} failed at iteration {job.iteration}: {failures[job.name]}"
        return "a job was killed, perhaps for lack of memory or time."

    unfinished = {plan.runs[job.run].folder: reason(job) for job in undone if job.rule == "finish"}
    rules = ("summary", "compare", "page") if with_page else ("summary",)
    for job in undone:
        if job.rule in rules and job.name not in failures:
            # With no key in its stamp, it is made again once the study is whole.
            perform(Task(plan, replace(job, key=""), unfinished=unfinished))
    watcher.catch_up()
    return unfinished


@contextmanager
def _logged(task: Task, journal: Journal) -> Iterator[None]:
    """Send the log to the journal and to the job's file, which ends with its time or traceback."""
    job, before = task.job, (log.handlers, log.level, logging.raiseExceptions)
    path = Path(job.folder, "log.txt" if job.is_stage else f".{job.rule}.log")
    path.parent.mkdir(parents=True, exist_ok=True)
    file = logging.FileHandler(path, encoding="utf-8")
    file.setFormatter(logging.Formatter("%(asctime)s %(message)s"))
    # A full disk is reported once, by the write that matters.
    log.handlers, logging.raiseExceptions = [file, journal], False
    log.setLevel(logging.DEBUG)
    log.debug("%s for %s", job.name, task.plan.label(job))
    wall, cpu = time.monotonic(), sum(os.times()[:4])  # with children's, such as the renderer's
    try:
        yield
        spent = time.monotonic() - wall, sum(os.times()[:4]) - cpu
        log.debug("Done in %.2f s, and %.2f s of CPU.", *spent)
    except Exception:
        log.debug("The job failed.", exc_info=True)
        raise
    finally:
        log.handlers, level, logging.raiseExceptions = before
        log.setLevel(level)
        with suppress(OSError):
            file.close()
