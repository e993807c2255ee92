"""Take the folder of cached stages for one study, and put its plan there."""

import fcntl
import json
import os
import shutil
import socket
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

from rpinn.base.errors import InputError
from rpinn.base.files import write_arrays, write_text
from rpinn.problem.reading.read import ProblemFile
from rpinn.study.jobs.journal import JOURNAL
from rpinn.study.plan.plan import PLAN, Plan


@contextmanager
def taking_store(plan: Plan, files: Mapping[str, ProblemFile]) -> Iterator[None]:
    """Hold the store meanwhile, by a lock that ends with this process however that ends."""
    (store := Path(plan.store)).mkdir(parents=True, exist_ok=True)
    with (store / "lock").open("a+b", buffering=0) as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            lock.seek(0)
            raise InputError(
                f"{store.absolute().parent}: another run is already working in this folder "
                f"({lock.read().decode()}). Wait for it to end, stop it, or use another folder."
            ) from None
        except OSError:
            pass  # some cluster file systems have no locks
        holder = f"process {os.getpid()} on {socket.gethostname()}, since {time.ctime()}"
        lock.truncate(0)
        lock.write(holder.encode())
        for name, file in files.items():
            statement = file.problem.statement
            write_arrays(plan.statement_path(name), "problem", statement.arrays, statement.content)
        shutil.rmtree(store / JOURNAL, ignore_errors=True)
        (store / JOURNAL).mkdir(exist_ok=True)
        write_text(store / PLAN, json.dumps(plan.model_dump(), default=str))
        yield
