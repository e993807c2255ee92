"""Do the jobs of one run without Snakemake, whose start would take longer than most solves.

The stages run in this process. Given a second core, a fork of it publishes their results
meanwhile, and so pays for importing matplotlib while the network trains.
"""

import gc
import math
import multiprocessing
import os
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, nullcontext, suppress
from importlib import import_module
from pathlib import Path

from rpinn.problem.reading.read import ProblemFile
from rpinn.study.jobs.journal import KILLED, Watcher
from rpinn.study.jobs.perform import perform, salvage
from rpinn.study.jobs.prepare import pending
from rpinn.study.jobs.stages import Task
from rpinn.study.jobs.stamps import is_made
from rpinn.study.jobs.worker import end_with_parent
from rpinn.study.plan.plan import Job, Plan
from rpinn.train.state import load_state

_LOOP = ("estimate", "sample", "retrain", "assess")


def run_jobs(watcher: Watcher, files: Mapping[str, ProblemFile], cores: int) -> None:
    """Do each pending job whose needs are met. A failed figure still leaves the report."""
    plan = watcher.plan

    def attempt(job: Job | None) -> None:
        if job and not is_made(job) and all(is_made(plan.jobs[n]) for n in job.needs.values()):
            perform(Task(plan, job, cores if job.is_long else 1, files))

    # Elsewhere than on Linux, system libraries forbid work after a fork.
    is_forked = cores > 1 and sys.platform == "linux"
    with _forked(attempt) if is_forked else nullcontext(attempt) as publish, watcher:
        for job in sorted(pending(plan), key=_turn):
            if job.name in plan.jobs:
                attempt(job) if job.is_stage else publish(job)
            if job.rule == "retrain":
                drop_idle_stages(plan)
        publish(None)
    if (left := pending(plan)) and not watcher.is_blocked():
        if not watcher.failures:
            watcher.say(f"{min(left, key=_turn).rule} {KILLED}", "error: ")
        if is_made(plan.jobs["finish:"]):
            salvage(watcher, with_page=True)


def drop_idle_stages(plan: Plan) -> None:
    """Take the stages after the end of training out of the plan of one run.

    Their readers get the last that did run. One more `estimate` gives eta of the final network.
    """
    trained = filter(is_made, plan.of_rules("retrain"))
    ends = (job.iteration for job in trained if load_state(Path(job.paths[1])).finished)
    last, latest, stand_ins = next(ends, math.inf), dict[str, str](), dict[str, str]()
    for name, job in list(plan.jobs.items()):
        if job.rule in _LOOP and job.iteration > last + (job.rule == "estimate"):
            stand_ins[name] = latest[plan.jobs.pop(name).rule]
        else:
            latest[job.rule] = name
            job.needs = {role: stand_ins.get(need, need) for role, need in job.needs.items()}


def _turn(job: Job) -> tuple[int, int]:
    """Each iteration is published before the next begins, and pictures come after the tables."""
    if job.is_stage or job.rule == "evaluate":
        return 0, job.iteration
    return 1, job.rule in ("figures", "page")


@contextmanager
def _forked(attempt: Callable[[Job], None]) -> Iterator[Callable[[Job | None], None]]:
    """Yield a function that hands a job to a child process, or with None waits for its end."""

    def serve(parent: int) -> None:
        end_with_parent(parent)
        with suppress(Exception):  # the job that needs it will say what is wrong
            import_module("rpinn.view.draw")
        while job := theirs.recv():
            attempt(job)

    def hand_over(job: Job | None) -> None:
        with suppress(BrokenPipeError):  # the child was killed
            ours.send(job)
        if job is None:
            child.join()

    import_module("rpinn.network.fused")  # once for both
    gc.freeze()  # or the child's collector would copy every object
    theirs, ours = multiprocessing.Pipe(duplex=False)
    child = multiprocessing.get_context("fork").Process(target=serve, args=[os.getpid()])
    child.start()
    theirs.close()
    try:
        yield hand_over
    finally:
        child.terminate()
        child.join()
        ours.close()
