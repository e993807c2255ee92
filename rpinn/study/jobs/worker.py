"""A process that does jobs for another. Snakemake starts it as workflow/scripts/job.py."""

import gc
import json
import os
import signal
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path
from typing import NoReturn

from rpinn.base.caches import find_cache_home
from rpinn.base.threads import SERIAL_BLAS


def serve(plan_file: str, *request: str) -> NoReturn:
    """Do the job that `request` gives by its threads and its name, and exit with its status.

    With no request, take one from each line of stdin, and answer with its status on stdout.
    """
    end_with_parent(os.getppid())
    find_cache_home()
    os.environ.update(SERIAL_BLAS)  # before numpy is imported
    answers = os.dup(1)
    os.dup2(2, 1)  # so that nothing which a library prints is taken for an answer
    from rpinn.study.jobs.perform import perform
    from rpinn.study.jobs.stages import Task
    from rpinn.study.plan.plan import load_plan

    plan, status = load_plan(Path(plan_file)), 0
    for threads, name in [request] if request else map(json.loads, sys.stdin):
        status = 0 if perform(Task(plan, plan.jobs[name], int(threads))) else 1
        if not request:
            with suppress(BrokenPipeError):  # the parent was killed
                os.write(answers, b"%d\n" % status)
    gc.freeze()  # collecting SymPy's and numba's objects on the way out takes 0.3 s
    sys.exit(status)


def end_with_parent(parent: int, grace: int = 5) -> None:
    """A job that outlived a killed command would work beside the one that resumes it.

    grace: the seconds in which the process may tidy up, once it is told to stop.
    """

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.2)
        os.kill(os.getpid(), signal.SIGTERM)

    def leave(received: int, _: object) -> NoReturn:
        for number in stops:  # Ctrl-C is followed by SIGTERM, which must not interrupt the exit
            signal.signal(number, lambda *_: None)
        signal.alarm(grace)  # an import or a finaliser may swallow the exit
        sys.exit(128 + received)

    for number in (stops := (signal.SIGINT, signal.SIGTERM)):
        signal.signal(number, leave)
    threading.Thread(target=watch, daemon=True).start()
