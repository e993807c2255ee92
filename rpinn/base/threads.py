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
from functools import partial
from typing import Any, TypeAlias

MOST_THREADS = 8  # unless more are asked for, since they gain a training step little
# The environment in which each BLAS starts with one thread.
SERIAL_BLAS = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)

Map: TypeAlias = Callable[[Callable[[Any], Any], Iterable[Any]], list[Any]]


def serial_map(function: Callable[[Any], Any], pieces: Iterable[Any]) -> list[Any]:
    return list(map(function, pieces))


@contextmanager
def workers(threads: int) -> Iterator[Map]:
    """A map over this many threads. BLAS is serial while it is open."""
    import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS, so that the limit reaches it)
    from threadpoolctl import ThreadpoolController

    # A BLAS that is built on OpenMP keeps its limit for each thread, so each helper sets it too.
    limit = partial(ThreadpoolController().limit, limits=1, user_api="blas")
    with limit(), ThreadPoolExecutor(max(threads - 1, 1), initializer=limit) as pool:
        yield serial_map if threads == 1 else partial(_shared_map, pool, threads - 1)


def _shared_map(
    pool: ThreadPoolExecutor, helpers: int, function: Callable[[Any], Any], pieces: Iterable[Any]
) -> list[Any]:
    """The caller takes the first piece and works on, so a helper that is busy costs nothing."""
    waiting = deque(enumerate(pieces))
    results: list[Any] = [None] * len(waiting)

    def work(*first: tuple[int, Any]) -> None:
        try:
            for number, piece in first:
                results[number] = function(piece)
            while True:
                try:
                    number, piece = waiting.popleft()
                except IndexError:
                    return
                results[number] = function(piece)
        finally:
            waiting.clear()  # after a failure, no other piece begins

    first = [waiting.popleft()] if waiting else []
    asked = [pool.submit(work) for _ in range(min(helpers, len(waiting)))]
    work(*first)
    for helper in asked:
        if not helper.cancel():
            helper.result()
    return results


def available_cores() -> int:
    """Those that this process may use, which within a cluster job are not all of the node's."""
    return len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
