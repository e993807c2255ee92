"""The jobs of a study, as plain data that Snakemake and each job read alike.

A cluster job reads the stored plan and not the study file, so editing that file cannot disturb
a study that is running. A folder is kept as a `prefix`, relative to the working folder.
"""

import json
from dataclasses import dataclass
from pathlib import Path

from pydantic import BaseModel

from rpinn.solver.run import Run

RESULTS = Path("results")
STORE, PLAN = ".stages/", "plan.json"

# The files of each cached stage, in its folder `<store>/<rule>/<key>`.
STAGE_FILES = {
    "mesh": ["mesh.safetensors"],
    "pretrain": ["model.safetensors", "state.safetensors"],
    "estimate": ["estimate.safetensors"],
    "sample": ["points.safetensors"],
    "retrain": ["model.safetensors", "state.safetensors"],
    "assess": ["assessment.safetensors"],
    "correct": ["correction.safetensors"],
}


def prefix(folder: Path) -> str:
    """A folder as the start of a path, in the only spelling that Snakemake takes for it."""
    return "" if folder == Path() else f"{folder.as_posix()}/"


@dataclass
class Job:
    """A job either computes a cached stage, or publishes files for the user."""

    rule: str
    key: str  # a digest of all that decides the result
    folder: str
    products: list[str]  # the names that it writes in its folder
    further: list[str]  # patterns of other names that it may write there
    needs: dict[str, str]  # the names of the jobs that it reads, by their roles
    run: int  # the first of the runs that it serves
    iteration: int
    megabytes: int
    minutes: int
    earlier: str | None = None  # the same job of the iteration before, which may serve again
    origin: dict[str, str] | None = None  # for `finish`, the problem that the results belong to

    @property
    def is_stage(self) -> bool:
        return self.rule in STAGE_FILES

    @property
    def is_long(self) -> bool:
        """Whether it takes several threads, shows its progress and keeps a checkpoint."""
        return self.rule in ("pretrain", "retrain", "correct")

    @property
    def name(self) -> str:
        """The rule, and the value of its one wildcard."""
        return f"{self.rule}:{self.key if self.is_stage else self.folder}"

    @property
    def paths(self) -> list[str]:
        return [self.folder + product for product in self.products]


class Plan(BaseModel):
    """The folder of `rpinn solve`'s one run is the working folder, and so is empty here."""

    name: str
    folder: str
    store: str
    published: Path | None
    problem_keys: dict[str, str]
    runs: list[Run]  # with absolute folders
    jobs: dict[str, Job] = {}  # each after those that it needs

    def label(self, job: Job) -> str:
        """The name under which the terminal shows the job's run."""
        folder = self.runs[job.run].folder.relative_to(Path(self.folder).absolute())
        return str(folder) if self.folder else self.name

    def statement_path(self, problem: str) -> Path:
        return Path(self.store, "problem", f"{self.problem_keys[problem]}.safetensors")

    def of_rules(self, *rules: str) -> list[Job]:
        return [job for job in self.jobs.values() if job.rule in rules]

    def leading_to(self, job: Job) -> list[Job]:
        """The job, and once each all that it needs, directly or not."""
        jobs, seen = [job], set[str]()
        for later in jobs:
            jobs += [self.jobs[name] for name in sorted(set(later.needs.values()) - seen)]
            seen.update(later.needs.values())
        return jobs


def load_plan(path: Path) -> Plan:
    return Plan(**json.loads(path.read_bytes()))
