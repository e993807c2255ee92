"""The cached stages as jobs: each reads its files, calls its stage, and writes its files."""

import shutil
from collections.abc import Callable
from pathlib import Path

from rpinn import stages
from rpinn.estimate.indicator import load_estimate
from rpinn.files import atomic, read_arrays, write_arrays
from rpinn.mesh.simplex import Mesh
from rpinn.network.model import Model, load_model
from rpinn.problem.statement import Statement
from rpinn.progress import Progress
from rpinn.sample.points import load_sample
from rpinn.study.checkpoint import Checkpoint
from rpinn.study.store import load_statement
from rpinn.study.task import Task
from rpinn.threads import workers
from rpinn.train.state import TrainingState, load_state


def mesh(task: Task) -> None:
    made = stages.mesh(_statement(task).domain, task.run.method, task.run.settings)
    write_arrays(task.outputs[0], "mesh", {"vertices": made.vertices, "cells": made.cells}, {})


def pretrain(task: Task) -> None:
    run = task.run
    given = _statement(task), load_mesh(task), run.method, run.settings, run.seed, task.threads
    _train(task, lambda on_step, checkpoint: stages.pretrain(*given, on_step, checkpoint))


def estimate(task: Task) -> None:
    (model, state), given = load_trained(task), load_mesh(task)
    assert given is not None
    if not _repeated(task, state):
        stages.estimate(model, given, task.run.method, task.run.settings).save(task.outputs[0])


def sample(task: Task) -> None:
    run, eta = task.run, next(map(load_estimate, task.inputs("estimate")), None)
    made = stages.sample(*load_trained(task), eta, run.method, run.settings, run.seed)
    made.save(task.outputs[0])


def retrain(task: Task) -> None:
    run, error = task.run, None
    for path in task.inputs("assessed"):
        from rpinn.estimate.assessment import load_assessment

        error = load_assessment(path).relative_l2
    inputs = *load_trained(task), load_sample(*task.inputs("sample")), load_mesh(task)
    given = *inputs, run.method, run.settings, run.seed, task.threads
    _train(task, lambda on_step, checkpoint: stages.retrain(*given, on_step, checkpoint, error))


def assess(task: Task) -> None:
    model, state = load_trained(task)
    if not _repeated(task, state):
        from rpinn.estimate.assess import assess

        with workers(1):
            assess(model, state.points, task.run.settings).save(task.outputs[0])


def load_trained(task: Task) -> tuple[Model, TrainingState]:
    model, state = task.inputs("trained")
    return load_model(model), load_state(state)


def load_mesh(task: Task) -> Mesh | None:
    stored = (read_arrays(path, "mesh")[0] for path in task.inputs("mesh"))
    return next((Mesh(arrays["vertices"], arrays["cells"]) for arrays in stored), None)


def _statement(task: Task) -> Statement:
    return load_statement(Path(task.plan.problems[task.run.problem]["statement"]))


def _train(
    task: Task, stage: Callable[[stages.OnStep, TrainingState | None], tuple[Model, TrainingState]]
) -> None:
    checkpoint = Checkpoint(Path(task.job.folder))
    progress = Progress(task.console, task.run.settings)

    def on_step(state: TrainingState, budget: int) -> None:
        checkpoint.save_if_due(state)
        progress(state, budget)

    model, state = stage(on_step, checkpoint.load())
    model.save(task.outputs[0])
    state.save(task.outputs[1])
    checkpoint.discard()


def _repeated(task: Task, state: TrainingState) -> bool:
    """Copy the last iteration's result, if it is there and no training has come between."""
    if state.history or not task.job.earlier:
        return False
    earlier = Path(task.plan.jobs[task.job.earlier].paths[0])
    if not earlier.exists():
        return False
    with atomic(task.outputs[0]) as scratch:
        shutil.copyfile(earlier, scratch)
    return True
