"""Before any job: find those that must run, take the folder, and clear away their old results."""

import fcntl
import json
import os
import re
import shutil
import socket
import time
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

from rpinn.base.errors import InputError
from rpinn.base.files import write_arrays, write_text
from rpinn.problem.reading.read import ProblemFile
from rpinn.study.jobs.journal import JOURNAL
from rpinn.study.jobs.stamps import SUFFIX, is_made, read_stamp, refusal, stamp_path
from rpinn.study.plan.plan import PLAN, Job, Plan, prefix

# Where rpinn puts stamps. One elsewhere is in a person's copy of a run, or in another solve.
_RUN = r"[^/]+/\w+/(base/|[^/]+=[^/]+/)?seed_\d+/"
_OWN_PLACES = re.compile(
    rf"({_RUN}\.(finish|figures)|({_RUN})?iter_\d+/\.evaluate|[^/]+/\.compare)\{SUFFIX}"
)


def pending(plan: Plan) -> list[Job]:
    """The results that are out of date, the missing stages that they need, and all that follows.

    These are the jobs that Snakemake would run. Each comes after those that it needs.
    """
    missing = {name for name, job in plan.jobs.items() if not is_made(job)}
    due, count = {name for name in missing if not plan.jobs[name].is_stage}, 0
    while count < len(due):
        count = len(due)
        for name, job in reversed(plan.jobs.items()):
            if name in due:
                due |= missing.intersection(job.needs.values())
        for name, job in plan.jobs.items():
            waits_for = job.earlier if job.rule == "evaluate" else None  # to copy its files
            if due.intersection([*job.needs.values(), waits_for]):
                due.add(name)
    return [job for name, job in plan.jobs.items() if name in due]


def stale_results(plan: Plan, shown: Path = Path()) -> list[Job]:
    """The pending jobs that publish files. This changes nothing, so a dry run may ask for them.

    Raises InputError if they would replace a person's file or another problem's results.
    `shown` is the working folder as a message should name it.
    """
    stale = [job for job in pending(plan) if not job.is_stage]
    for job in stale:
        if other := _another_problem(plan, job):
            remedy = "Give the study another `name`" if plan.folder else "Give another --out"
            raise InputError(
                f"{shown / job.folder} holds the results of another problem, {other}. "
                f"{remedy}, or delete those results."
            )
    refuse_to_replace(stale, shown)
    return stale


def refuse_to_replace(jobs: Iterable[Job], shown: Path = Path()) -> None:
    """Raise InputError if these jobs would write where a person's files are."""
    taken = set[Path]()
    for job in (job for job in jobs if not job.is_stage):
        folder, stamp = Path(job.folder), read_stamp(stamp_path(job))
        for pattern in (*job.products, *job.further):
            taken.update(
                p for p in folder.glob(pattern) if not stamp.owns(str(p.relative_to(folder)))
            )
            taken.update(filter(Path.is_file, [(folder / pattern).parent]))
    if taken:
        raise refusal([shown / path for path in sorted(taken)])


def withdraw(plan: Plan, stale: Iterable[Job]) -> None:
    """Delete rpinn's own files of the stale jobs, and of those that the plan no longer has."""
    stamps = Path(plan.folder).glob(f"**/.*{SUFFIX}" if plan.folder else f"iter_*/.*{SUFFIX}")
    ours = [path for path in stamps if _OWN_PLACES.fullmatch(str(path.relative_to(plan.folder)))]
    dropped = [path for path in ours if f"{path.stem[1:]}:{prefix(path.parent)}" not in plan.jobs]
    for path in filter(Path.exists, [*dropped, *map(stamp_path, stale)]):
        read_stamp(path).remove_files()
        path.unlink()
        path.with_suffix(".log").unlink(missing_ok=True)
        with suppress(OSError):  # at the first folder that is not empty
            for folder in path.parents:
                folder.rmdir()


def _another_problem(plan: Plan, job: Job) -> Path | None:
    """A problem stays the same if its file is edited, moved, or moved along with its results."""
    if not job.origin or not (stamp := read_stamp(stamp_path(job))).key:
        return None
    theirs = stamp.origin or _planned_before(plan, job)
    if not theirs or job.origin.items() & theirs.items():
        return None
    file = Path(theirs["file"])
    return file if file.exists() or file.name != Path(job.origin["file"]).name else None


def _planned_before(plan: Plan, job: Job) -> dict[str, str] | None:
    """Stamps of formats 1 and 2 name no problem, but the plan that was stored with them does."""
    with suppress(OSError, ValueError, KeyError, TypeError):
        for run in json.loads(Path(plan.store, PLAN).read_bytes())["runs"]:
            if Path(run["folder"]).absolute() == plan.runs[job.run].folder:
                return {"file": os.path.realpath(run["problem_file"])}
    return None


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
