"""Do one job of a plan, with its log and its stamp, and tell the journal how it went."""

import logging
import os
import time
from dataclasses import replace
from importlib import import_module
from pathlib import Path

from rpinn.api.python import logging_to
from rpinn.base.errors import explain, is_disk_full
from rpinn.base.files import copy_file
from rpinn.base.threads import workers
from rpinn.evaluate.answer import Answer
from rpinn.study.jobs.journal import Journal, Watcher
from rpinn.study.jobs.stages import Task, stage
from rpinn.study.jobs.stamps import is_intact, is_made, stamping
from rpinn.study.plan.plan import Job
from rpinn.view.publish import publish_iteration, publish_run, repeat_iteration
from rpinn.view.summary import Summary

log = logging.getLogger("rpinn")


def perform(task: Task) -> bool:
    """Tell whether the job succeeded. Its log ends with its time, or else with its traceback."""
    job, journal = task.job, Journal(task.plan, task.job)
    wall, cpu = time.monotonic(), sum(os.times()[:4])  # with children's, such as the renderer's
    with logging_to([journal], logging.DEBUG), workers(1):
        try:
            Path(job.folder).mkdir(parents=True, exist_ok=True)
            log.debug("%s for %s", job.name, task.plan.label(job))
            if job.is_stage:
                stage(task, journal)
            else:
                with stamping(job):
                    publish(task)
        except Exception as error:
            log.debug("The job failed.", exc_info=True)
            journal.note("blocked" if is_disk_full(error) else "failed", reason=explain(error))
            return False
        spent = time.monotonic() - wall, sum(os.times()[:4]) - cpu
        log.debug("Done in %.2f s, and %.2f s of CPU.", *spent)
    journal.note("done")
    return True


def publish(task: Task) -> None:
    """Hand a job's inputs to `rpinn.view`. Only the jobs that draw pay for importing matplotlib."""
    plan, job, run, needs = task.plan, task.job, task.run, task.load_needs()
    folder = Path(job.folder).absolute()
    match job.rule:
        case "evaluate":
            (model, state), estimate = needs["trained"], needs.get("estimate")
            if state.iteration < job.iteration:  # training had ended, so this one had no stages
                state = replace(state, iteration=job.iteration, history=[], snapshots={})
            if job.earlier and not state.history and is_intact(earlier := plan.jobs[job.earlier]):
                repeat_iteration(folder, Path(earlier.folder), model, state, estimate)
            else:
                tolerance = run.settings.tolerance
                answer = Answer(model, needs["assessed"], needs.get("corrected"), tolerance)
                publish_iteration(folder, task.problem_file(), answer, state, estimate)
        case "finish":
            publish_run(run, task.problem_file(), needs["mesh"])
            for name in {"model.safetensors", "solution.vtu"} & set(job.products):
                copy_file(folder / f"iter_{run.settings.iterations}" / name, folder / name)
        case "figures":
            import_module("rpinn.view.draw").draw_run(run, task.problem_file())
        case "compare":
            runs = [other for other in plan.runs if other.problem == run.problem]
            if finished := [other for other in runs if other.folder not in task.unfinished]:
                import_module("rpinn.view.draw").draw_problem(folder, finished, task.problem_file())
        case "summary":
            Summary(plan.runs, task.unfinished, plan.published).write(folder)
        case "page":
            summary = Summary(plan.runs, task.unfinished, plan.published)
            import_module("rpinn.view.report").write_report(folder, plan.name, summary)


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
