"""One job of a plan, as the function that does it sees it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from rpinn.assess.assessment import load_assessment
from rpinn.base.errors import InputError
from rpinn.correct.correction import load_correction
from rpinn.mesh.simplex import load_mesh
from rpinn.network.model import load_model
from rpinn.problem.reading.read import ProblemFile, read_problem
from rpinn.recovery.estimate import load_estimate
from rpinn.sample.points import load_sample
from rpinn.solver.run import Run
from rpinn.study.plan.keys import problem_key
from rpinn.study.plan.plan import Job, Plan
from rpinn.train.state import load_state

_LOADERS: dict[str, Callable[..., Any]] = {
    "mesh": load_mesh,
    "trained": lambda model, state: (load_model(model), load_state(state)),
    "estimate": load_estimate,
    "sample": load_sample,
    "assessed": load_assessment,
    "corrected": load_correction,
}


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
