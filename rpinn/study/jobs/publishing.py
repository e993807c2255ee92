"""The jobs that write what users see: each hands its inputs to a function of `rpinn.view`."""

from dataclasses import replace
from pathlib import Path

from rpinn.base.files import copy_file
from rpinn.evaluate.answer import Answer
from rpinn.study.jobs.stamps import is_intact
from rpinn.study.jobs.task import Task
from rpinn.view.publish import publish_iteration, publish_run, repeat_iteration
from rpinn.view.summary import Summary
from rpinn.view.vtk.files import write_mesh


def evaluate(task: Task) -> None:
    job, needs, folder = task.job, task.load_needs(), Path(task.job.folder)
    (model, state), estimate = needs["trained"], needs.get("estimate")
    if state.iteration < job.iteration:  # training had ended, so this iteration had no stages
        state = replace(state, iteration=job.iteration, history=[], snapshots={})
    earlier = task.plan.jobs.get(job.earlier or "")
    if earlier and not state.history and is_intact(earlier):
        repeat_iteration(folder, Path(earlier.folder), model, state, estimate)
    else:
        tolerance = task.run.settings.tolerance
        answer = Answer(model, needs["assessed"], needs.get("corrected"), tolerance)
        publish_iteration(folder, task.problem_file(), answer, state, estimate)


def finish(task: Task) -> None:
    run, file = task.run, task.problem_file()
    write_mesh(run.folder / "mesh.vtu", task.load_needs()["mesh"])
    publish_run(run, file)
    for name in {"model.safetensors", "solution.vtu"} & set(task.job.products):
        copy_file(run.folder / f"iter_{run.settings.iterations}" / name, run.folder / name)


def figures(task: Task) -> None:
    from rpinn.view.draw import draw_run  # matplotlib, which the other jobs do without

    draw_run(task.run, task.problem_file())


def compare(task: Task) -> None:
    from rpinn.view.draw import draw_problem

    runs = [run for run in task.plan.runs if run.problem == task.run.problem]
    if finished := [run for run in runs if run.folder not in task.unfinished]:
        task.problem_file()  # refuses a file that has changed
        draw_problem(Path(task.job.folder).absolute(), finished)


def summary(task: Task) -> None:
    _summary(task).write(Path(task.plan.folder))


def page(task: Task) -> None:
    from rpinn.view.report import write_report

    write_report(Path(task.plan.folder).absolute(), task.plan.name, _summary(task))


def _summary(task: Task) -> Summary:
    return Summary(task.plan.runs, task.unfinished, task.plan.published)
