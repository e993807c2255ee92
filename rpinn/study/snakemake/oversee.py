"""What happens around Snakemake's execution: the lock, the workers, the terminal, the ending.

Hooks would not do. `--no-hooks` skips them, a user's own replace them, and none is called if
there is nothing to do.
"""

import json
import logging
import signal
import subprocess
import threading
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import psutil
from snakemake.exceptions import WorkflowError
from snakemake.logging import logger
from snakemake.scheduling.job_scheduler import JobScheduler

from rpinn.study.bundle import PACKAGE
from rpinn.study.jobs.journal import KILLED, Watcher
from rpinn.study.jobs.prepare import refuse_to_replace, taking_store, withdraw
from rpinn.study.plan.plan import Plan
from rpinn.study.snakemake.session import Session, refusals
from rpinn.study.snakemake.slurm import notice_lost_jobs


class Overseer:
    """It holds the store while Snakemake works, and says in its own words what goes wrong."""

    def __init__(self, session: Session, display: Callable[[Plan, bool], Watcher]) -> None:
        """Take the place of the workflow's `execute`."""
        self.session, self.workflow, self.plan = session, session.workflow, session.plan
        output = self.workflow.output_settings
        self.shows_all = output.verbose or output.printshellcmds
        self.watcher = display(self.plan, not self.shows_all)
        self.idle_workers: list[Any] = []
        self.is_interrupted, self.has_failed, self.last_error = False, False, ""
        self.snakemakes_execute, self.workflow.execute = self.workflow.execute, self.execute
        logging.raiseExceptions = False  # a full disk is reported once, by the write that matters
        logger.addFilter(lambda record: not str(record.msg).startswith("Assuming unrestricted"))

    @refusals()
    def execute(self, **given: Any) -> None:
        executor = given["executor_plugin"].common_settings
        if executor.dryrun_exec or executor.touch_exec:
            return self.snakemakes_execute(**given)
        if self.session.is_forced:
            refuse_to_replace(self.plan.jobs.values())
        with taking_store(self.plan, self.session.study.problems), ExitStack() as undo:
            self._prepare(undo, executor.local_exec)
            try:
                with self.watcher:
                    self.snakemakes_execute(**given)
                self.has_failed = False  # a retry has mended what did fail
            except Exception as error:
                if self.watcher.is_blocked():
                    raise SystemExit(1) from None
                is_explained = self.has_failed or self.is_interrupted
                if not (is_explained and isinstance(error, WorkflowError)):
                    raise  # no job is at fault, and Snakemake will say what is
            if self.is_interrupted:
                message = "Interrupted. The same command goes on from here."
                raise KeyboardInterrupt if Session.named else SystemExit(message)
            self.watcher.sum_up()
            if self.has_failed:
                self._salvage()
                raise SystemExit(1)

    def _prepare(self, undo: ExitStack, is_local: bool) -> None:
        # Or each cluster job would read the study anew, and fail if it has been edited or renamed.
        self.workflow.config_settings.configfiles = []
        notice_lost_jobs()
        self._catch_signals()
        if self.session.uses_conda:  # a folder from which its Python can import rpinn alone
            (link := Path(self.plan.store, "code", "rpinn")).parent.mkdir(exist_ok=True)
            link.unlink(missing_ok=True)
            link.symlink_to(PACKAGE.absolute())
        elif is_local:
            for rule in {job.rule for job in self.plan.jobs.values()}:
                self.workflow.get_rule(rule).run_func = self._hand_to_a_worker
            undo.callback(lambda: [worker.communicate() for worker in self.idle_workers])
        schedule = JobScheduler.schedule
        JobScheduler.schedule = lambda scheduler: schedule(self._begin(scheduler))
        undo.callback(setattr, JobScheduler, "schedule", schedule)
        streams = [handler for handler in logger.handlers if handler.name == "DefaultStreamHandler"]
        self.shows_all |= not streams  # a plugin has the terminal
        for holder in streams or [logger]:
            holder.filters.insert(0, self._screen)  # before that of --quiet
            undo.callback(holder.removeFilter, self._screen)

    def _begin(self, scheduler: Any) -> Any:
        """Snakemake has accepted the targets, and is about to start the first job."""
        withdraw(self.plan, self.session.stale.values())
        self._catch_signals()  # the scheduler has just taken SIGTERM
        # The default of 100 jobs a second starts a perpetual timer for each finished job, and a
        # few hundred of those take a whole core. A limit that the user sets stays.
        limiter = scheduler.job_rate_limiter
        if limiter and (limiter.max_jobs, limiter.timespan) == (100, 1):
            scheduler.job_rate_limiter = None
        return scheduler

    def _hand_to_a_worker(self, *arguments: Any) -> None:
        """Stand in for a rule's shell command, whose imports would take longer than most jobs."""
        _, _, params, _, threads, *_ = arguments
        try:
            worker = self.idle_workers.pop()
        except IndexError:
            pipe = subprocess.PIPE
            worker = subprocess.Popen(params.script, stdin=pipe, stdout=pipe, text=True)
        print(json.dumps([threads, params.job]), file=worker.stdin, flush=True)
        if not (status := worker.stdout.readline()):
            raise WorkflowError(f"its process ended with status {worker.wait()}.")
        self.idle_workers.append(worker)
        if int(status):
            raise WorkflowError("see its log.")

    def _catch_signals(self) -> None:
        def interrupt(*_: Any) -> None:
            """Left to itself, Snakemake would wait for its local jobs, perhaps for hours."""
            self.is_interrupted = True
            for child in psutil.Process().children():
                with suppress(psutil.Error):
                    child.terminate()
            raise KeyboardInterrupt

        if threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGINT, interrupt)
            signal.signal(signal.SIGTERM, interrupt)

    def _screen(self, record: logging.LogRecord) -> bool:
        """Keep Snakemake's account off the terminal, but for a failure that no job explains."""
        facts, text = vars(record), str(record.msg or "")
        if str(facts.get("event")).lower().endswith(("job_error", "group_error")):
            self._explain(facts.get("job_error_info") or [facts], text)
        elif record.levelno >= logging.ERROR:
            self.last_error = text
        elif text.startswith("Nothing to be done"):
            self.watcher.say("Nothing to be done: the results are up to date.")
        elif text.startswith("Creating conda environment"):
            self.watcher.say(text)  # that takes minutes
        return self.shows_all

    def _explain(self, failed: list[dict[str, Any]], text: str) -> None:
        cause = failed[0].get("rule_msg") or self.last_error or text  # a scheduler's comes first
        self.has_failed, self.last_error = True, ""
        files = {str(file) for facts in failed for file in facts.get("output") or ()}
        jobs = [job for job in self.plan.jobs.values() if job.paths[0] in files]
        if self.is_interrupted or self.watcher.is_blocked():
            return
        if not any(job.name in self.watcher.failures for job in jobs):
            rules = " or ".join(dict.fromkeys(facts["rule_name"] for facts in failed))
            said = f"{rules} {KILLED if jobs else 'failed.'} Snakemake says: {cause.strip()[:600]}"
            self.watcher.say(said, "error: ", jobs[0] if jobs else None)

    def _salvage(self) -> None:
        from rpinn.study.jobs.perform import salvage

        with_page = "all" in (self.workflow.dag_settings.targets or ["all"])
        for log in self.workflow.logger_manager.get_logfile():
            self.watcher.say(f"Snakemake's log is {log}.")
        for folder, reason in salvage(self.watcher, with_page).items():
            self.watcher.say(f"{folder.relative_to(Path.cwd())}: {reason}")
        last = "report.html" if with_page else "summary.csv"
        self.watcher.say(f"What did finish is in {self.plan.folder}{last}.")
