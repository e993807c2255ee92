"""`rpinn solve`: a study of one run, through the workflow, in a folder of its own."""

import json
import logging
import signal
from contextlib import chdir, redirect_stderr, redirect_stdout
from pathlib import Path
from typing import Any

from rpinn.commands import WORKFLOW
from rpinn.documents import Document, parse_value
from rpinn.errors import InputError, SolveError
from rpinn.sample.methods import DEFAULT_METHOD
from rpinn.study import launcher
from rpinn.study.fit import refuse_absent_device
from rpinn.study.plan import STORE, Plan
from rpinn.study.read import single_run
from rpinn.study.session import Session, available_cores
from rpinn.study.stamps import is_current
from rpinn.study.task import failure_path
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
        if session.plan.withdrawal or not _is_done(session.plan):
            _run_workflow(session.plan, cores or available_cores(), out)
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


def _is_done(plan: Plan) -> bool:
    return all(job.is_stage or is_current(job) for job in plan.jobs.values())


def _run_workflow(plan: Plan, cores: int, out: Path) -> None:
    """Snakemake runs in this process, so no signal can part it from the lock or from its jobs.

    Only its own output goes to the log: the jobs inherit the terminal.
    """
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    launcher.start()
    from snakemake.cli import args_to_api, parse_args

    arguments = ["--snakefile", str(WORKFLOW / "Snakefile"), "--cores", str(cores)]
    arguments += ["--profile", "none", "--workflow-profile", str(WORKFLOW / "profiles" / "default")]
    arguments += ["--config", f"planned={plan.path}"]
    chatter = Path(STORE, "snakemake.log")
    with chatter.open("w", encoding="utf-8") as file, redirect_stderr(file), redirect_stdout(file):
        parser, options = parse_args(arguments)
        args_to_api(options, parser)
    if _is_done(plan):
        return
    if Session.interrupted:
        raise KeyboardInterrupt
    if any(failure_path(plan, job).exists() for job in plan.jobs.values()):
        raise SystemExit(1)  # the job has said why
    raise SolveError(
        f"a job was killed or could not start, perhaps for lack of memory or disk space. "
        f"See {out / chatter}. The same command goes on from here."
    )
