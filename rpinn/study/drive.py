"""Run a plan through Snakemake, in this process."""

import signal
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path

from rpinn.base.errors import SolveError
from rpinn.study import launcher
from rpinn.study.bundle import WORKFLOW
from rpinn.study.plan import STORE, Plan
from rpinn.study.session import Session
from rpinn.study.stamps import is_current
from rpinn.study.task import failure_path


def is_done(plan: Plan) -> bool:
    return all(job.is_stage or is_current(job) for job in plan.jobs.values())


def run_workflow(plan: Plan, cores: int, out: Path) -> None:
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
    if is_done(plan):
        return
    if Session.interrupted:
        raise KeyboardInterrupt
    if any(failure_path(plan, job).exists() for job in plan.jobs.values()):
        raise SystemExit(1)  # the job has said why
    raise SolveError(
        f"a job was killed or could not start, perhaps for lack of memory or disk space. "
        f"See {out / chatter}. The same command goes on from here."
    )
