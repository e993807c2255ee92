"""A job as the function that does it sees it, and the job of a cached stage."""

import logging
import math
import os
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from rpinn.assess.assessment import load_assessment
from rpinn.base.errors import InputError
from rpinn.base.files import copy_file, read_arrays, write_text
from rpinn.correct.correction import load_correction
from rpinn.evaluate.answer import restated
from rpinn.mesh.simplex import load_mesh
from rpinn.network.model import load_model
from rpinn.problem.reading.read import ProblemFile, read_problem
from rpinn.problem.statement import Statement
from rpinn.recovery.estimate import load_estimate
from rpinn.sample.points import load_sample
from rpinn.solver.progress import Progress
from rpinn.solver.run import Run
from rpinn.solver.work import Work
from rpinn.study.jobs.journal import NOTICE, Journal
from rpinn.study.plan.keys import problem_key
from rpinn.study.plan.plan import Job, Plan
from rpinn.train.state import load_state

log = logging.getLogger("rpinn")

_LOADERS: dict[str, Callable[..., Any]] = {
    "mesh": load_mesh,
    "trained": lambda model, state: (load_model(model), load_state(state)),
    "estimate": load_estimate,
    "sample": load_sample,
    "assessed": load_assessment,
    "corrected": load_correction,
}
_SECONDS = "seconds.txt"  # the wall time of a stage, kept only under a time limit


@dataclass(frozen=True)
class Task:
    plan: Plan
    job: Job
    threads: int = 1
    files: Mapping[str, ProblemFile] = field(default_factory=dict)  # those read already, by name
    unfinished: Mapping[Path, str] = field(default_factory=dict)  # why, by each such run's folder

    @property
    def run(self) -> Run:
        return self.plan.runs[self.job.run]

    def load_needs(self) -> dict[str, Any]:
        """The results of the stages that the job needs, by their roles."""
        needed = {role: self.plan.jobs[name] for role, name in self.job.needs.items()}
        stages = {role: job for role, job in needed.items() if job.is_stage}
        return {role: _LOADERS[role](*map(Path, job.paths)) for role, job in stages.items()}

    def problem_file(self) -> ProblemFile:
        """Only the file has the reference, and a changed one would publish a wrong error."""
        file = self.files.get(self.run.problem) or read_problem(self.run.problem_file)
        if problem_key(file) != self.plan.problem_keys[self.run.problem]:
            raise InputError(
                f"{self.run.problem_file} has changed since this run began. Run the same command "
                "again: the training that still applies is kept."
            )
        return file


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
            log.warning("%s is truncated or damaged; the stage starts over.", self.path)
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
