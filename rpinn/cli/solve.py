"""`rpinn solve`: the jobs of one run, in a folder of its own."""

import json
from contextlib import chdir
from pathlib import Path
from typing import Any

from rpinn.api.runs import refuse_absent_device
from rpinn.base.document import Document
from rpinn.base.errors import InputError
from rpinn.base.threads import MOST_THREADS, available_cores
from rpinn.cli.display import Display
from rpinn.formats.documents import parse_value
from rpinn.sample.methods import DEFAULT_METHOD
from rpinn.study.jobs.local import drop_idle_stages, run_jobs
from rpinn.study.jobs.prepare import pending, stale_results, taking_store, withdraw
from rpinn.study.jobs.stamps import is_made
from rpinn.study.plan.planner import plan_study
from rpinn.study.read import single_run
from rpinn.view.findings import closing_line


def solve(
    problem: Path,
    out: Path,
    method: str | None,
    seed: int,
    cores: int | None,
    assignments: list[str],
) -> int:
    """The exit status is 1 if a job has failed, and has said why."""
    given = dict(map(_assignment, assignments)), Document(Path("the command line"), {}), ()
    study = single_run(problem, method or DEFAULT_METHOD, seed, given)
    refuse_absent_device(study.runs[0].settings)
    try:
        out.mkdir(parents=True, exist_ok=True)
    except (FileExistsError, NotADirectoryError, PermissionError) as error:
        message = f"{out}: this cannot be a folder ({error.strerror}). Give another --out."
        raise InputError(message) from None
    with chdir(out):
        drop_idle_stages(plan := plan_study(study))
        stale = stale_results(plan, out)
        with taking_store(plan, study.problems):
            withdraw(plan, stale)
            if stale:
                cores = cores or min(MOST_THREADS, available_cores())
                run_jobs(Display(plan), study.problems, cores)
            else:
                print("Nothing to be done: the results are up to date.")
            if not is_made(plan.jobs["finish:"]):
                return 1
            status = 1 if pending(plan) else 0
    print(closing_line(json.loads((out / "metrics.json").read_bytes())))
    if (report := out / "report.html").exists():
        print(f"The report is {report}.")
    return status


def _assignment(text: str) -> tuple[str, Any]:
    key, equals, value = text.partition("=")
    if not (key.strip() and equals and value.strip()):
        raise InputError(f"--set takes key=value, as in network.width=24, not {text[:60]!r}.")
    return key.strip(), parse_value(value)
