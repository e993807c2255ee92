"""Take the folder of cached stages for one study, and put its plan there."""

import fcntl
import os
import shutil
import socket
import time
from contextlib import suppress
from pathlib import Path
from typing import IO

from rpinn.base.errors import InputError
from rpinn.base.files import read_arrays, write_arrays, write_text
from rpinn.problem.statement import Statement
from rpinn.study.journal import JOURNAL
from rpinn.study.plan import CODE, Plan
from rpinn.study.sources import PACKAGE


def lock(store: Path) -> IO[str]:
    """Hold the folder until the returned file is closed, or this process ends in any way."""
    store.mkdir(parents=True, exist_ok=True)
    file = (store / "lock").open("a+", encoding="utf-8")
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        with file:
            file.seek(0)
            raise InputError(
                f"{store.absolute().parent}: another run is already working in this folder "
                f"({file.read()}). Wait for it to end, stop it, or use another folder."
            ) from None
    except OSError:
        pass  # some cluster file systems have no locks
    file.truncate(0)
    file.write(f"process {os.getpid()} on {socket.gethostname()}, since {time.ctime()}")
    with suppress(OSError):  # a full disk is reported by the first write that matters
        file.flush()
    return file


def install(plan: Plan, statements: dict[str, Statement]) -> None:
    for name, statement in statements.items():
        path = Path(plan.problems[name]["statement"])
        write_arrays(path, "problem", statement.arrays, statement.content)
    for leftovers in ("withdraw", "failures", JOURNAL):
        shutil.rmtree(plan.store + leftovers, ignore_errors=True)
    Path(plan.store, JOURNAL).mkdir(exist_ok=True)
    write_text(Path(plan.path), plan.as_json())


def link_code(plan: Plan) -> None:
    """Make a folder from which another Python can import rpinn, and nothing else."""
    (link := Path(plan.store, CODE, "rpinn")).parent.mkdir(exist_ok=True)
    link.unlink(missing_ok=True)
    link.symlink_to(PACKAGE.absolute())


def load_statement(path: Path) -> Statement:
    arrays, content = read_arrays(path, "problem")
    return Statement(content, arrays)
