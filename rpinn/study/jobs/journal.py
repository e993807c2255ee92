"""How jobs tell the command that started them how they fare: by lines of JSON in the store.

Each machine has its own file, since a network file system cannot append safely for several.
"""

import json
import logging
import socket
import sys
import threading
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

from rpinn.base.errors import explain
from rpinn.base.files import probe_disk
from rpinn.solver.progress import Console, kind_of
from rpinn.study.plan.plan import Job, Plan

JOURNAL = "journal"
NOTICE = logging.INFO + 5  # no cause for concern, but worth a line even among many runs
KILLED = "was killed or could not start, perhaps for lack of memory or time."
_POLL_SECONDS = 0.2


class Journal(Console):
    """A job's console and its log. An entry has the `job`, the `event`, and that event's facts."""

    def __init__(self, plan: Plan, job: Job) -> None:
        super().__init__()
        self.path, self.job = Path(plan.store, JOURNAL, socket.gethostname()), job.name
        self.log = Path(job.folder, "log.txt" if job.is_stage else f".{job.rule}.log")
        self.least_said = logging.INFO if job.is_long and not plan.folder else NOTICE
        self.live = True  # whoever reads it may have a terminal
        self.setFormatter(logging.Formatter("%(asctime)s %(message)s"))

    def emit(self, record: logging.LogRecord) -> None:
        _append(self.log, self.format(record))
        if record.levelno >= self.least_said:
            self.note("said", kind=kind_of(record), text=record.getMessage())

    def passing(self, text: str, share: float = 0, error: float | None = None) -> None:
        self.note("step", text=text, share=share, error=error)

    def note(self, event: str, **facts: Any) -> None:
        _append(self.path, json.dumps({"job": self.job, "event": event, **facts}))


def _append(path: Path, line: str) -> None:
    """A full disk is reported once: by the write that matters, or else by the `Watcher`."""
    with suppress(OSError), path.open("a", encoding="utf-8", errors="backslashreplace") as file:
        file.write(line + "\n")


class Watcher:
    """While it is open, it follows the journal in a thread and prints what the jobs say."""

    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        self.failures: dict[str, str] = {}  # the reason of each job that has failed, by its name
        self._is_blocked, self._offsets = False, dict[Path, int]()
        self._lock, self._ended = threading.RLock(), threading.Event()
        self._thread = threading.Thread(target=self._follow, daemon=True)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *_: Any) -> None:
        self._ended.set()
        self._thread.join()
        self.catch_up()

    def say(self, text: str, kind: str = "", job: Job | None = None) -> None:
        """Print a line. In a study, that about a job names its run."""
        if job and self.plan.folder and job.rule not in ("summary", "page"):
            text = f"{self.plan.label(job)}: {text}"
        with self._lock, suppress(OSError):  # a closed pipe must not end hours of training
            print(kind + text, file=sys.stderr, flush=True)

    def is_blocked(self) -> bool:
        """Whether the disk takes no more, which a job may be unable to say."""
        self.catch_up()
        try:
            probe_disk(Path(self.plan.store))
        except OSError as error:
            self._block(explain(error))
        return self._is_blocked

    def catch_up(self) -> None:
        """Take in the whole entries that have come since the last call."""
        for path in sorted(Path(self.plan.store, JOURNAL).glob("*")):
            with self._lock, suppress(OSError), path.open("rb") as file:
                file.seek(self._offsets.get(path, 0))
                *lines, rest = file.read().split(b"\n")
                self._offsets[path] = file.tell() - len(rest)
                for line in lines:
                    # A full disk may have cut it short, or it is from an earlier command's job.
                    with suppress(ValueError, KeyError):
                        entry = json.loads(line)
                        self.take(self.plan.jobs[entry["job"]], entry)

    def take(self, job: Job, entry: dict[str, Any]) -> None:
        if entry["event"] == "said":
            self.say(entry["text"], entry["kind"], job)
        elif entry["event"] == "blocked":
            self._block(entry["reason"])
        elif entry["event"] == "failed":
            self.failures[job.name] = entry["reason"]
            self.say(f"{job.rule} failed: {entry['reason']}", "error: ", job)

    def sum_up(self) -> None:
        """A subclass shows the study's results here."""

    def _block(self, reason: str) -> None:
        with self._lock:
            if not self._is_blocked:  # every job would give the same reason
                self.say(reason, "error: ")
            self._is_blocked = True

    def _follow(self) -> None:
        while not self._ended.wait(_POLL_SECONDS):
            self.catch_up()
