"""A cached stage as a job: it reads its files, calls its stage, and writes its files."""

import logging
import math
import os
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from rpinn.base.errors import InputError
from rpinn.base.files import copy_file, read_arrays, write_text
from rpinn.correct.correction import load_correction
from rpinn.evaluate.answer import restated
from rpinn.problem.statement import Statement
from rpinn.solver.progress import Progress
from rpinn.solver.work import Work
from rpinn.study.jobs.journal import NOTICE, Journal
from rpinn.study.jobs.task import Task
from rpinn.train.state import load_state

log = logging.getLogger("rpinn")

_SECONDS = "seconds.txt"  # the wall time of a stage, kept only under a time limit


class Checkpoint:
    """A long stage's state. It lies in the stage's folder, so its key is the stage's."""

    def __init__(self, folder: Path) -> None:
        self.path = folder / "checkpoint.safetensors"
        self.interval = float(os.environ.get("RPINN_CHECKPOINT_SECONDS", 10))
        self.saved = time.monotonic()

    def load(self, loader: Callable[[Path], Any], position: str) -> Any:
        """The saved state, or None. `position` is a format that says how far a state has come."""
        if not self.path.exists():
            return None
        try:
            state = loader(self.path)
        except InputError:
            message = f"The checkpoint {self.path} is truncated or damaged; the stage starts over."
            log.warning("%s", message)
            return None
        log.log(NOTICE, "Resuming from the checkpoint %s.", position.format(state))
        return state

    def saving(self, show: Callable[..., None]) -> Callable[..., None]:
        """The callback `show`, which now also saves its first argument when that is due."""

        def callback(state: Any, *rest: Any) -> None:
            if time.monotonic() - self.saved >= self.interval:
                state.save(self.path)
                self.saved = time.monotonic()
            show(state, *rest)

        return callback


def stage(task: Task, journal: Journal) -> None:
    job, begun, needs = task.job, time.time(), task.load_needs()
    paths = list(map(Path, job.paths))
    earlier = Path(task.plan.jobs[job.earlier].paths[0]) if job.earlier else None
    if earlier and earlier.exists() and not needs["trained"][1].history:
        copy_file(earlier, paths[0])  # no training came between, so the result is the same
        return
    arrays, content = read_arrays(task.plan.statement_path(task.run.problem), "problem")
    deadline = begun + _seconds_left(task)
    work = Work(Statement(content, arrays), task.run, task.threads, deadline=deadline)
    checkpoint, progress = Checkpoint(Path(job.folder)), Progress(journal, task.run.settings)
    if job.rule == "correct":
        saved = checkpoint.load(load_correction, "with {.cells} cells")
        work = replace(work, resumed=saved, on_correction=checkpoint.saving(progress.correcting))
        model, state = needs["trained"]  # it refines for today's outputs, which training never saw
        needs["trained"] = restated(model, work.statement), state
    else:
        saved = checkpoint.load(load_state, "at step {.step}")
        work = replace(work, checkpoint=saved, on_step=checkpoint.saving(progress))
    result = getattr(work, job.rule)(**needs)
    if task.run.settings.time_limit:
        write_text(Path(job.folder, _SECONDS), repr(time.time() - begun))
    for part, path in zip(result if type(result) is tuple else [result], paths, strict=True):
        part.save(path)
    for path in (checkpoint.path, *Path(job.folder).glob(".*.part.*")):  # a killed job's, too
        path.unlink(missing_ok=True)
    if job.rule in ("assess", "correct"):
        journal.note("assessed", error=result.relative_l2)


def _seconds_left(task: Task) -> float:
    """The time limit, less the time of the stages before. Waiting in a queue does not count."""
    if not (limit := task.run.settings.time_limit):
        return math.inf
    _, *before = (Path(job.folder, _SECONDS) for job in task.plan.leading_to(task.job))
    return limit - sum(float(path.read_bytes()) for path in before if path.exists())
