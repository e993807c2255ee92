"""Turn a study's runs into jobs, with their files and with what they ask of a cluster.

A stage that several runs share appears once.
"""

import math
import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from rpinn.api.runs import cell_count, gauss_newton_bytes, point_count, weight_count
from rpinn.base.settings import BUDGET
from rpinn.network.engine import engine_name
from rpinn.problem.definition import Problem
from rpinn.solver.loop import follow
from rpinn.solver.run import Run, limits_of
from rpinn.solver.sizes import MOST_WEIGHTS
from rpinn.study.plan import keys
from rpinn.study.plan.plan import RESULTS, STAGE_FILES, STORE, Job, Plan, prefix
from rpinn.study.read import Study
from rpinn.train.objective import JACOBIAN_BYTES
from rpinn.view.names import further_files

_RECORDS = ["metrics.json", "history.csv"]
_ANSWER = ["model.safetensors", "solution.vtu"]
_FILES = STAGE_FILES | {
    "evaluate": [*_RECORDS, *_ANSWER, "points.vtu"],
    "finish": [*_RECORDS, "mesh.vtu", "solution.pvd", "estimator.pvd", "points.pvd"],
    "figures": ["figures/solution.png"],
    "compare": ["figures/convergence.png"],
    "summary": ["summary.csv", "tables.md", "tables.tex"],
    "page": ["report.html"],
}
_BASE_MEGABYTES, _BASE_MINUTES = 2000, 10  # Snakemake, the libraries, and compiling the kernel
_FLOPS = 4e9
_TORCH_SLOWDOWN = 8
_SLOW_CORE = 5  # its seconds for each of a budget's
_CORRECTION_BYTES = 4 * 10**9
_CELL_BYTES, _CELL_SECONDS = 2000, 1e-4


def plan_study(study: Study) -> Plan:
    plan = Plan(
        name=study.name,
        folder=(folder := prefix(study.folder)),
        store=prefix(RESULTS) + STORE if folder else STORE,
        published=study.published,
        problem_keys={name: keys.problem_key(file) for name, file in study.problems.items()},
        runs=[replace(run, folder=run.folder.absolute()) for run in study.runs],
    )
    finished, shown = list[Job](), list[Job]()
    plots = [run.settings.plots.model_dump() for run in study.runs]

    def gather(rule: str, jobs: list[Job], reads: Any, folder: Path) -> Job:
        needs = {str(number): job for number, job in enumerate(jobs)}
        return _Planner(plan, study, jobs[0].run).add(rule, needs, reads, folder)

    for number, run in enumerate(study.runs):
        finished.append(_Planner(plan, study, number).results())
        shown.append(gather("figures", finished[-1:], plots[number], run.folder))
    for problem in study.problems if folder else ():
        runs = [job for job in finished if study.runs[job.run].problem == problem]
        shown.append(gather("compare", runs, [plots[j.run] for j in runs], study.folder / problem))
    published = study.published and study.published.read_bytes().hex()
    shown.append(gather("summary", finished, published, study.folder))
    settings = [run.settings.model_dump() for run in study.runs]
    gather("page", shown, (study.name, settings, keys.assets_digest("view")), study.folder)
    return plan


class _Planner:
    """It adds jobs to the plan on behalf of the study's run of this number."""

    def __init__(self, plan: Plan, study: Study, number: int) -> None:
        self.plan, self.number, self.run = plan, number, study.runs[number]
        self.problem = study.problems[self.run.problem].problem

    def results(self) -> Job:
        """Add the run's stages and the jobs that publish them, and return the last of those."""
        run, problem, evaluated = self.run, self.problem, dict[str, Job]()

        def stage(rule: str, k: int, needs: Mapping[str, Job], earlier: Job | None) -> Job:
            job = self.add(rule, needs, keys.of_stage(rule, run, problem, k), None, k)
            job.earlier = earlier.name if earlier else None
            return job

        mesh, iterations = follow(run, stage)
        for k, needs in enumerate(iterations):
            scored = self.plan.problem_keys[run.problem], run.settings.tolerance
            job = self.add("evaluate", needs, scored, run.folder / f"iter_{k}", k)
            job.products += ["estimator.vtu"] if k else []
            job.earlier = evaluated[str(k - 1)].name if k and "corrected" not in needs else None
            evaluated[str(k)] = job
        settings = run.settings.model_dump(exclude={"plots"})
        described = run.problem, run.method, run.seed, run.variant, settings
        job = self.add("finish", evaluated | {"mesh": mesh}, described, run.folder)
        job.products += [] if self.plan.folder else _ANSWER  # `rpinn solve` has these at the top
        file = os.path.realpath(run.problem_file)
        relative = os.path.relpath(file, os.path.realpath(run.folder))
        job.origin = {"digest": problem.statement.digest, "file": file, "relative": relative}
        return job

    def add(
        self, rule: str, needs: Mapping[str, Job], reads: Any, folder: Path | None, k: int = 0
    ) -> Job:
        """The job of iteration k that depends on `needs` and `reads`. A stage gives no folder."""
        key = keys.job_key(rule, {role: job.key for role, job in needs.items()}, reads)
        place = prefix(folder) if folder else f"{self.plan.store}{rule}/{key}/"
        files = list(_FILES[rule]), further_files(rule, self.problem)
        names = {role: job.name for role, job in needs.items()}
        megabytes, minutes = _resources(rule, self.problem, self.run, k)
        job = Job(rule, key, place, *files, names, self.number, k, megabytes, minutes)
        return self.plan.jobs.setdefault(job.name, job)


def _resources(rule: str, problem: Problem, run: Run, iteration: int) -> tuple[int, int]:
    """Megabytes and minutes, as generous bounds for one slow core."""
    cells = cell_count(problem, run.method, run.settings)
    size, seconds = cells * _CELL_BYTES, cells * _CELL_SECONDS
    if rule in ("pretrain", "retrain"):
        training = run.settings.training
        steps = (training.pretrain_steps if rule == "pretrain" else training.steps) or 0
        step_bytes, step_seconds = _step(problem, run)
        size, seconds = size + step_bytes, seconds + steps * step_seconds
        if run.settings.automatic:
            size += gauss_newton_bytes(MOST_WEIGHTS) + JACOBIAN_BYTES
            seconds = _SLOW_CORE * limits_of(run.settings, iteration).work
    elif rule == "correct":
        size, seconds = _CORRECTION_BYTES, _SLOW_CORE * (run.settings.budget or BUDGET)
    elif rule not in ("mesh", "estimate", "sample"):
        # Finite elements and pictures grow with the dimension rather than with the settings.
        size += 500_000_000 * problem.domain.dimension
    return _BASE_MEGABYTES + math.ceil(size / 1e6), _BASE_MINUTES + math.ceil(seconds / 60)


def _step(problem: Problem, run: Run) -> tuple[int, float]:
    """The bytes and seconds of one step of training."""
    settings, weights = run.settings, weight_count(problem, run.settings)
    rows = point_count(run.method, settings) * len(problem.unknowns)
    channels = 1 + problem.order * problem.domain.dimension
    size, flops = 500 * rows, 12 * rows * channels * weights
    if engine_name(problem, settings) == "torch":
        neurons = settings.network.depth * settings.network.width
        size, flops = size + 10**9 + 80 * rows * channels * neurons, flops * _TORCH_SLOWDOWN
    if settings.training.optimizer == "gauss_newton":
        size, flops = size + gauss_newton_bytes(weights), flops + (rows + weights) * weights**2
    elif settings.training.optimizer == "lbfgs":
        size += 3 * 16 * settings.training.memory * weights  # with a checkpoint's copies
    return size, flops / _FLOPS
