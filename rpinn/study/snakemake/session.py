"""What the Snakefile needs of a study: its plan, and its jobs' inputs and command."""

import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from snakemake.io import ancient

from rpinn.base.errors import InputError, explain
from rpinn.base.threads import MOST_THREADS
from rpinn.formats.documents import parse_value
from rpinn.study.bundle import WORKFLOW
from rpinn.study.jobs.prepare import stale_results
from rpinn.study.plan.plan import PLAN, RESULTS, STORE, Job, load_plan
from rpinn.study.plan.planner import plan_study
from rpinn.study.read import DEFAULT_STUDY, read_study


class Session:
    """The main process reads the study and plans it. A cluster job loads that plan."""

    named: Path | None = None  # the study of `rpinn run`, which Snakemake must not open

    def __init__(self, workflow: Any) -> None:
        self.workflow, self.stale = workflow, dict[str, Job]()
        self.uses_conda = "conda" in map(str, workflow.deployment_settings.deployment_method)
        if not workflow.is_main_process:
            self.plan = load_plan(RESULTS / STORE / PLAN)
            return
        with refusals():
            self.study = read_study(self._study_file(), _typed(workflow.config_settings.config))
            self.plan = plan_study(self.study)
            self.stale = {job.name: job for job in stale_results(self.plan)}

    @property
    def is_forced(self) -> bool:
        asked = self.workflow.dag_settings
        return bool(asked.forceall or asked.forcetargets or asked.forcerun)

    @property
    def command(self) -> list[str]:
        """A job in a conda environment has that one's Python, and our code through a link."""
        code = f"PYTHONPATH={Path(self.plan.store, 'code').absolute()}"
        python = ["env", code, "python"] if self.uses_conda else [sys.executable]
        return [*python, str(WORKFLOW / "scripts" / "job.py"), self.plan.store + PLAN]

    def job(self, rule: str, wildcards: Sequence[str]) -> Job:
        if (job := self.plan.jobs.get(f"{rule}:{wildcards[0]}")) is None:
            with refusals():
                raise InputError(
                    f"{wildcards[0]} is no part of the study '{self.plan.name}'. "
                    "Check the path, and name its study, as in `rpinn run STUDY.yaml`."
                )
        return job

    def inputs(self, job: Job) -> list[str]:
        """The files that the job waits for. Snakemake also learns here whether it is stale."""
        if job.name in self.stale:
            self.workflow.dag.forcefiles.add(job.paths[0])
        names = list(job.needs.values())
        # An iteration may copy the last one's files. On a cluster that would join all in one job.
        is_local = self.workflow.is_main_process and self.workflow.local_exec
        names += [job.earlier] if is_local and job.rule == "evaluate" and job.earlier else []
        needed = [self.plan.jobs[name] for name in names]
        paths = [path for n in needed for path in (n.paths if n.is_stage else n.paths[:1])]
        # Keys decide what is out of date, so times must not. But an ancient file that is made
        # anew hides from Snakemake that the jobs after it are forced.
        return paths if job.name in self.stale or self.is_forced else list(map(ancient, paths))

    def targets(self, *rules: str) -> list[str]:
        """Snakemake makes a missing input only if a job that must run needs it, so name all."""
        return [job.paths[0] for job in self.plan.of_rules(*rules)]

    def long_job_threads(self, cores: int) -> int:
        return min(MOST_THREADS, max(1, cores // len(self.plan.runs)))

    def _study_file(self) -> Path:
        """The named study, or else that of the working folder, or else the Snakefile's."""
        named = [self.named] if self.named else self.workflow.config_settings.configfiles
        if len(named) > 1:
            raise InputError("--configfile takes one study. Run them one after the other.")
        usual = filter(Path.exists, [DEFAULT_STUDY, Path(self.workflow.basedir, DEFAULT_STUDY)])
        return [*named, *usual, DEFAULT_STUDY][0]


def _typed(entry: Any) -> Any:
    """Within a list or a mapping, --config leaves every value as text."""
    if isinstance(entry, dict):
        return {key: _typed(value) for key, value in entry.items()}
    if isinstance(entry, list):
        return list(map(_typed, entry))
    return parse_value(entry) if isinstance(entry, str) else entry


@contextmanager
def refusals() -> Iterator[None]:
    """End with the error's message and status, where Snakemake would show a traceback."""
    try:
        yield
    except (InputError, OSError) as error:
        print(f"error: {explain(error)}", file=sys.stderr)
        raise SystemExit(2 if isinstance(error, InputError) else 1) from None
