"""Threads that never change a result.

Work is cut into pieces that do not depend on the number of threads, each piece runs on one
thread with a serial BLAS, and sums are taken in the pieces' order.
"""

import os
import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from functools import partial
from threading import Condition
from typing import Any, TypeVar

Piece = TypeVar("Piece")
Result = TypeVar("Result")

MOST_THREADS = 8  # unless more are asked for, since they gain a training step little
# The environment in which each BLAS starts with one thread.
SERIAL_BLAS = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)

_TEAM: ContextVar["_Team | None"] = ContextVar("team", default=None)
_LINEAGE: ContextVar[tuple[object, ...]] = ContextVar("lineage", default=())


@contextmanager
def workers(threads: int | None = None) -> Iterator[None]:
    """Within this, BLAS is serial and `shared` has so many threads, or else those that it had."""
    import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS, so that the limit reaches it)
    from threadpoolctl import ThreadpoolController

    # A BLAS that is built on OpenMP keeps its limit for each thread, so each helper sets it too.
    limit = partial(ThreadpoolController().limit, limits=1, user_api="blas")
    if threads is None:
        with limit():
            yield
        return
    team, helpers = _Team(), threads - 1
    with limit(), ThreadPoolExecutor(helpers or 1, initializer=limit) as pool:
        token = _TEAM.set(team if helpers else None)
        try:
            for _ in range(helpers):
                pool.submit(team.help)
            yield
        finally:
            team.close()
            _TEAM.reset(token)


def has_helpers() -> bool:
    return _TEAM.get() is not None


def shared(function: Callable[[Piece], Result], pieces: Iterable[Piece]) -> list[Result]:
    """Return the function's result for each piece, or raise the failure of the first that fails.

    The caller takes the first piece and works on, so a helper that is busy costs nothing. A piece
    may share its own work in turn.
    """
    team, pieces = _TEAM.get(), list(pieces)
    if team is None or len(pieces) < 2:
        return list(map(function, pieces))
    team.finish(task := _Task(function, pieces))
    if task.failures:
        raise task.failures.pop(min(task.failures))
    return task.results


def cut(count: int, most: int) -> list[slice]:
    """Cut so many rows into equal pieces of at most `most`, an even number unless one will do."""
    pieces = 2 * -(-count // (2 * most)) if count > most else min(count, 1)
    return [slice(count * k // pieces, count * (k + 1) // pieces) for k in range(pieces)]


class _Task:
    """One call of `shared`. Its `lineage` marks the tasks within which it arose, and itself."""

    def __init__(self, function: Callable[[Any], Any], pieces: list[Any]) -> None:
        self.function, self.waiting, self.running = function, deque(enumerate(pieces)), 0
        self.results: list[Any] = [None] * len(pieces)
        self.failures: dict[int, BaseException] = {}
        self.lineage, self.context = (*_LINEAGE.get(), object()), copy_context()
        self.context.run(_LINEAGE.set, self.lineage)


class _Team:
    """The tasks that are under way. `_news` guards them, and is let go only to run a piece."""

    def __init__(self) -> None:
        self._tasks, self._news, self._is_open = list[_Task](), Condition(), True

    def help(self) -> None:
        with self._news:
            while self._is_open:
                self._run_or_wait(None)

    def close(self) -> None:
        with self._news:
            self._is_open = False
            self._news.notify_all()

    def finish(self, task: _Task) -> None:
        """Run the task's pieces. While others have the last ones, help with what those share."""
        with self._news:
            self._tasks.append(task)
            self._news.notify_all()
            try:
                while task.waiting or task.running:
                    self._run_or_wait(task)
            finally:
                self._tasks.remove(task)

    def _run_or_wait(self, within: _Task | None) -> None:
        tasks = (t for t in self._tasks if not within or within.lineage[-1] in t.lineage)
        if (task := next((t for t in tasks if t.waiting), None)) is None:
            self._news.wait()
            return
        (number, piece), task.running = task.waiting.popleft(), task.running + 1
        self._news.release()
        try:
            task.results[number] = task.context.copy().run(task.function, piece)
        except BaseException as failure:  # an interrupt goes before any other
            task.failures[number if isinstance(failure, Exception) else -1] = failure
        finally:
            self._news.acquire()
            task.running -= 1
        if task.failures:
            task.waiting.clear()
        if task is not within and not (task.waiting or task.running):
            self._news.notify_all()


def available_cores() -> int:
    """Those that this process may use, which within a cluster job are not all of the node's."""
    return len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
