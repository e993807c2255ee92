"""What happens around Snakemake's execution: the lock and the plan, the terminal, the ending.

Hooks would not do. `--no-hooks` skips them, a user's own replace them, and none is called if
there is nothing to do.
"""

import logging
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

from rpinn.study.bundle import WORKFLOW
from rpinn.study.closing import closing_lines
from rpinn.study.display import Display
from rpinn.study.session import Session, refusals
from rpinn.study.slurm import fail_lost_jobs
from rpinn.study.task import failure_path

_KILLED = "was killed or could not start, perhaps for lack of memory, time or disk space."


def oversee(workflow: Any, session: Session) -> None:
    from snakemake.logging import logger

    if workflow.is_main_process:
        logger.addFilter(lambda record: not str(record.msg).startswith("Assuming unrestricted"))
        workflow.execute = partial(_execute, workflow, session, workflow.execute)


def _execute(workflow: Any, session: Session, execute: Callable[..., Any], **given: Any) -> None:
    from snakemake.exceptions import WorkflowError

    # A failure takes the files of its whole group, and folders from release 0.1.0 have this one.
    groups = workflow.group_settings.overwrite_groups
    workflow.group_settings.overwrite_groups = {r: g for r, g in groups.items() if r != "figures"}
    executor, output = given["executor_plugin"].common_settings, workflow.output_settings
    if executor.dryrun_exec or executor.touch_exec:
        execute(**given)
        return
    # Or each cluster job would read the study anew, and fail if it has been edited or renamed.
    workflow.config_settings.configfiles = []
    fail_lost_jobs()
    with refusals():
        session.start(executor.local_exec and not session.uses_conda)
    is_plain = output.verbose or output.printshellcmds or not sys.stderr.isatty()
    display, has_failed = Display(session.plan, not is_plain), False
    screen = _Screen(session, display, output.verbose or output.printshellcmds)
    try:
        with display, _screened(screen):
            execute(**given)
    except WorkflowError:
        if not (screen.has_seen_a_failure or session.interrupted):
            raise  # no job is at fault, and Snakemake will say what is
        has_failed = True
    _close(workflow, session, has_failed)


def _close(workflow: Any, session: Session, has_failed: bool) -> None:
    plan, targets = session.plan, workflow.dag_settings.targets
    if session.interrupted:
        if Session.handed is None:
            print("Interrupted. The same command goes on from here.", file=sys.stderr)
        raise SystemExit(1)
    if plan.folder:
        print(*closing_lines(plan), sep="\n", flush=True)
    if has_failed:
        for log in workflow.logger_manager.get_logfile():
            print(f"Snakemake's log is {log}.", file=sys.stderr, flush=True)
        if plan.folder or session.has_results:
            last = "report.html" if not targets or "all" in targets else "summary.csv"
            script = WORKFLOW / "scripts" / "salvage.py"
            subprocess.run([sys.executable, script, plan.path, last], check=False)
        raise SystemExit(1)


class _Screen(logging.Filter):
    """Keeps Snakemake's account off the terminal, but for a failure that no job has explained."""

    def __init__(self, session: Session, display: Display, shows_all: bool) -> None:
        super().__init__()
        self.session, self.display, self.shows_all = session, display, shows_all
        self.by_file = {job.paths[0]: job for job in session.plan.jobs.values()}
        self.has_seen_a_failure, self.last_error = False, ""

    def filter(self, record: logging.LogRecord) -> bool:
        facts, text = vars(record), str(record.msg or "")
        if str(facts.get("event")).lower().endswith(("job_error", "group_error")):
            self.has_seen_a_failure = True
            self._explain(facts.get("job_error_info") or [facts], text)
        elif record.levelno >= logging.ERROR:
            self.last_error = text
        elif text.startswith("Nothing to be done"):
            self.display.say("Nothing to be done: the results are up to date.")
        elif text.startswith("Creating conda environment"):
            self.display.say(text)  # that takes minutes
        return self.shows_all

    def _explain(self, failed: list[dict[str, Any]], text: str) -> None:
        cause = failed[0].get("rule_msg") or self.last_error or text  # a scheduler's comes first
        plan, self.last_error = self.session.plan, ""
        files = [str(file) for facts in failed for file in facts.get("output") or ()]
        jobs = [self.by_file[file] for file in files if file in self.by_file]
        if self.session.interrupted or any(failure_path(plan, job).exists() for job in jobs):
            return
        rules = " or ".join(dict.fromkeys(facts["rule_name"] for facts in failed))
        message = f"{rules} {_KILLED if jobs else 'failed.'} Snakemake says: {cause.strip()[:600]}"
        self.display.say(message, "error: ", jobs[0] if jobs else None)


@contextmanager
def _screened(screen: _Screen) -> Iterator[None]:
    from snakemake.logging import logger

    streams = [handler for handler in logger.handlers if handler.name == "DefaultStreamHandler"]
    for handler in streams:
        handler.filters.insert(0, screen)  # before that of --quiet
    if not streams:  # a plugin has the terminal
        screen.shows_all = True
        logger.addFilter(screen)
    try:
        yield
    finally:
        for holder in (logger, *streams):
            holder.removeFilter(screen)
