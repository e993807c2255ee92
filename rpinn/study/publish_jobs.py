"""The jobs that write what users see: each hands its inputs to a function of `rpinn.view`."""

import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from rpinn.errors import InputError
from rpinn.files import atomic
from rpinn.study.plan import Job, Plan
from rpinn.study.stamps import is_current
from rpinn.study.task import Task, failure_path, stored_run

if TYPE_CHECKING:
    from rpinn.problem.read import ProblemFile

_EXTRAS_OF_A_RUN = ("open_in_paraview.py", "time.pvd", "time")


def evaluate(task: Task) -> None:
    from rpinn.estimate.assessment import load_assessment
    from rpinn.estimate.indicator import load_estimate
    from rpinn.study.stage_jobs import load_trained
    from rpinn.view.publish import publish_iteration

    estimate = next(map(load_estimate, task.inputs("estimate")), None)
    assessment, folder = load_assessment(*task.inputs("assessed")), Path(task.job.folder)
    publish_iteration(folder, _planned_problem(task), *load_trained(task), estimate, assessment)


def finish(task: Task) -> list[str]:
    from rpinn.study.stage_jobs import load_mesh
    from rpinn.view.publish import publish_run
    from rpinn.view.vtk import write_mesh

    run, mesh = task.run, load_mesh(task)
    assert mesh is not None
    write_mesh(run.folder / "mesh.vtu", mesh)
    publish_run(run)
    for name in {"model.safetensors", "solution.vtu"} & set(task.job.products):
        with atomic(run.folder / name) as scratch:
            shutil.copyfile(run.folder / f"iter_{run.settings.iterations}" / name, scratch)
    return [name for name in _EXTRAS_OF_A_RUN if (run.folder / name).exists()]


def figures(task: Task) -> None:
    from rpinn.view.figures import draw_run

    _planned_problem(task)
    draw_run(task.run)


def compare(task: Task) -> None:
    from rpinn.view.figures import draw_problem

    _planned_problem(task)
    runs = [stored_run(run) for run in task.plan.runs if run["problem"] == task.run.problem]
    draw_problem(Path(task.job.folder).absolute(), runs)


def summary(task: Task) -> None:
    _publish_study(task.plan, {})


def salvage(plan: Plan) -> dict[Path, str]:
    """Publish the summary of a study in which jobs failed, and return the reason for each run.

    Nothing gets a stamp, so all this is made again once the study is whole.
    """
    from rpinn.view.figures import draw_problem

    failures = {}
    for job in plan.jobs.values():
        if job.rule == "finish" and not is_current(job):
            reasons = _reasons(plan, job)
            unknown = "it did not finish; a job was killed or never started. See Snakemake's log."
            failures[Path(job.folder).absolute()] = next(reasons, unknown)
    runs = [run for run in map(stored_run, plan.runs) if run.folder not in failures]
    for job in plan.jobs.values():
        if job.rule == "compare" and not is_current(job) and not failure_path(plan, job).exists():
            problem = plan.runs[job.run]["problem"]
            if finished := [run for run in runs if run.problem == problem]:
                draw_problem(Path(job.folder).absolute(), finished)
    _publish_study(plan, failures)
    return failures


def _reasons(plan: Plan, job: Job) -> Iterator[str]:
    """Why the job, or those that lead to it, failed."""
    pending, seen = [job], set[str]()
    while pending:
        job = pending.pop()
        note = failure_path(plan, job)
        if note.exists() and not Path(job.paths[0]).exists():
            yield f"{job.rule} failed at iteration {job.iteration}: {note.read_text('utf-8')}"
        pending += [plan.jobs[name] for name in job.needs.values() if name not in seen]
        seen.update(job.needs.values())


def _publish_study(plan: Plan, failures: dict[Path, str]) -> None:
    from rpinn.view.report import publish_study

    publish_study(
        Path(plan.folder).absolute(), plan.name, list(map(stored_run, plan.runs)), failures
    )


def _planned_problem(task: Task) -> "ProblemFile":
    """Only the file has the reference, and scoring against another would publish a wrong error."""
    from rpinn.problem.read import read_problem
    from rpinn.study.keys import problem_key

    file = read_problem(task.run.problem_file)
    if problem_key(file) != task.plan.problems[task.run.problem]["key"]:
        raise InputError(
            f"{task.run.problem_file} has changed since this run began. Run the same command "
            "again: the training that still applies is kept."
        )
    return file
