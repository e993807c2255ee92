"""Turn a study's runs into jobs. A stage that several runs share appears once."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from rpinn.solver.loop import follow
from rpinn.study.plan import keys
from rpinn.study.plan.plan import RESULTS, STAGE_FILES, STORE, Job, Plan, prefix
from rpinn.study.plan.resources import resources
from rpinn.study.plan.sources import assets_digest
from rpinn.study.read import Study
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


def plan_study(study: Study) -> Plan:
    plan = Plan(
        name=study.name,
        folder=(folder := prefix(study.folder)),
        store=prefix(RESULTS) + STORE if folder else STORE,
        published=study.published,
        problem_keys={name: keys.problem_key(file) for name, file in study.problems.items()},
        runs=[replace(run, folder=run.folder.absolute()) for run in study.runs],
    )
    finished, shown = [], []
    for number, run in enumerate(study.runs):
        planner, plots = _Planner(plan, study, number), run.settings.plots.model_dump()
        finished.append(planner.results())
        shown.append(planner.add("figures", _numbered(finished[-1:]), plots, run.folder))
    for problem in study.problems if folder else ():
        compared = [job for job in finished if study.runs[job.run].problem == problem]
        all_plots = [study.runs[job.run].settings.plots.model_dump() for job in compared]
        planner = _Planner(plan, study, compared[0].run)
        shown.append(planner.add("compare", _numbered(compared), all_plots, study.folder / problem))
    planner = _Planner(plan, study, 0)
    published = study.published and study.published.read_bytes().hex()
    shown.append(planner.add("summary", _numbered(finished), published, study.folder))
    described = study.name, [run.settings.model_dump() for run in study.runs], assets_digest("view")
    planner.add("page", _numbered(shown), described, study.folder)
    return plan


def _numbered(jobs: Iterable[Job]) -> dict[str, Job]:
    return {str(number): job for number, job in enumerate(jobs)}


@dataclass(frozen=True)
class _Planner:
    """It adds jobs to the plan on behalf of the study's run of this number."""

    plan: Plan
    study: Study
    number: int

    def results(self) -> Job:
        """Add the run's stages and the jobs that publish them, and return the last of those."""
        run = self.study.runs[self.number]
        problem = self.study.problems[run.problem].problem

        def stage(rule: str, k: int, needs: Mapping[str, Job], earlier: Job | None) -> Job:
            job = self.add(rule, needs, keys.of_stage(rule, run, problem, k), None, k)
            job.earlier = earlier.name if earlier else None
            return job

        mesh, iterations = follow(run, stage)
        evaluated: list[Job] = []
        for k, needs in enumerate(iterations):
            scored = self.plan.problem_keys[run.problem], run.settings.tolerance
            job = self.add("evaluate", needs, scored, run.folder / f"iter_{k}", k)
            job.products += ["estimator.vtu"] if k else []
            job.earlier = evaluated[-1].name if k and "corrected" not in needs else None
            evaluated.append(job)
        settings = run.settings.model_dump(exclude={"plots"})
        described = run.problem, run.method, run.seed, run.variant, settings
        job = self.add("finish", _numbered(evaluated) | {"mesh": mesh}, described, run.folder)
        job.products += [] if self.plan.folder else _ANSWER  # `rpinn solve` has these at the top
        file = os.path.realpath(run.problem_file)
        relative = os.path.relpath(file, os.path.realpath(run.folder))
        job.origin = {"digest": problem.statement.digest, "file": file, "relative": relative}
        return job

    def add(
        self, rule: str, needs: Mapping[str, Job], reads: Any, folder: Path | None, k: int = 0
    ) -> Job:
        """The job of iteration k that depends on `needs` and `reads`. A stage gives no folder."""
        run = self.study.runs[self.number]
        problem = self.study.problems[run.problem].problem
        key = keys.job_key(rule, {role: job.key for role, job in needs.items()}, reads)
        place = prefix(folder) if folder else f"{self.plan.store}{rule}/{key}/"
        files = list(_FILES[rule]), further_files(rule, problem)
        names = {role: job.name for role, job in needs.items()}
        megabytes, minutes = resources(rule, problem, run, k)
        job = Job(rule, key, place, *files, names, self.number, k, megabytes, minutes)
        return self.plan.jobs.setdefault(job.name, job)
