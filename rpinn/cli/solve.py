"""`rpinn solve`: a study of one run, through the workflow, in a folder of its own."""

import json
import logging
from contextlib import chdir
from pathlib import Path
from typing import Any

from rpinn.api.fit import refuse_absent_device
from rpinn.base.document import Document
from rpinn.base.errors import InputError
from rpinn.base.threads import available_cores
from rpinn.formats.documents import parse_value
from rpinn.sample.methods import DEFAULT_METHOD
from rpinn.study.drive import run_workflow
from rpinn.study.plan import STORE, Plan
from rpinn.study.read import single_run
from rpinn.study.session import Session
from rpinn.study.stamps import is_done
from rpinn.view.findings import closing_line

log = logging.getLogger("rpinn")


def solve(
    problem: Path,
    out: Path,
    method: str | None,
    seed: int,
    cores: int | None,
    assignments: list[str],
) -> None:
    given = dict(map(_assignment, assignments)), Document(Path("the command line"), {}), ()
    study = single_run(problem, method or DEFAULT_METHOD, seed, given)
    refuse_absent_device(study.runs[0].settings)
    for file in study.problems.values():
        for warning in file.problem.warnings:
            log.warning("%s", warning)
    try:
        out.mkdir(parents=True, exist_ok=True)
    except (FileExistsError, NotADirectoryError, PermissionError) as error:
        message = f"{out}: this cannot be a folder ({error.strerror}). Give another --out."
        raise InputError(message) from None
    with chdir(out):
        session = Session.of_study(study)
        _refuse_to_overwrite(session.plan, out)
        session.take_folder()
        if session.plan.withdrawal or not is_done(session.plan):
            run_workflow(session, cores or available_cores())
        else:
            print("Nothing to be done: the results are up to date.")

    metrics = json.loads((out / "metrics.json").read_text(encoding="utf-8"))
    print(closing_line(metrics))
    print(f"The report is {out / 'report.html'}.")


def _assignment(text: str) -> tuple[str, Any]:
    key, equals, value = text.partition("=")
    if not (key.strip() and equals and value.strip()):
        raise InputError(f"--set takes key=value, as in network.width=24, not {text[:60]!r}.")
    return key.strip(), parse_value(value)


def _refuse_to_overwrite(plan: Plan, out: Path) -> None:
    """Results replace what has their names, so that must be from an earlier solve."""
    if Path(STORE).is_dir() or any(Path().glob(".*.stamp")):
        return
    for path in (path for job in plan.jobs.values() for path in job.paths if Path(path).exists()):
        raise InputError(
            f"{out / path} is there already, and the results would replace it. "
            "Move it, or give another --out."
        )
