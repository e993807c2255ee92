"""A cached stage as a job: it reads its files, calls its stage, and writes its files."""

import shutil
from collections.abc import Callable
from pathlib import Path
from typing import Any

from rpinn.assess.assessment import load_assessment
from rpinn.base.files import atomic
from rpinn.mesh.simplex import load_mesh
from rpinn.network.model import load_model
from rpinn.recovery.estimate import load_estimate
from rpinn.sample.points import load_sample
from rpinn.solver.progress import Progress
from rpinn.solver.work import Work
from rpinn.study.checkpoint import Checkpoint
from rpinn.study.store import load_statement
from rpinn.study.task import Task
from rpinn.train.state import TrainingState, load_state

_LOADERS: dict[str, Callable[..., Any]] = {
    "mesh": load_mesh,
    "trained": lambda model, state: (load_model(model), load_state(state)),
    "estimate": load_estimate,
    "sample": load_sample,
    "assessed": load_assessment,
}


def stage(task: Task) -> None:
    needs = load_needs(task, *task.job.needs)
    if task.job.earlier and not needs["trained"][1].history and _repeated(task, task.job.earlier):
        return
    checkpoint = Checkpoint(Path(task.job.folder))
    progress = Progress(task.console, task.run.settings)

    def on_step(state: TrainingState, budget: int) -> None:
        checkpoint.save_if_due(state)
        progress(state, budget)

    statement = load_statement(Path(task.plan.problems[task.run.problem]["statement"]))
    work = Work(statement, task.run, task.threads, on_step, checkpoint.load())
    made = getattr(work, task.job.rule)(**needs)
    for part, path in zip(made if type(made) is tuple else [made], task.outputs, strict=True):
        part.save(path)
    checkpoint.discard()
    if task.job.rule == "assess":
        task.console.note("assessed", error=made.relative_l2)


def load_needs(task: Task, *roles: str) -> dict[str, Any]:
    """The results of the stages in these roles, but for those that the job does without."""
    return {role: _LOADERS[role](*task.inputs(role)) for role in roles if role in task.job.needs}


def _repeated(task: Task, earlier: str) -> bool:
    """Copy the last iteration's result, if it is there."""
    if not (source := Path(task.plan.jobs[earlier].paths[0])).exists():
        return False
    with atomic(task.outputs[0]) as scratch:
        shutil.copyfile(source, scratch)
    return True
