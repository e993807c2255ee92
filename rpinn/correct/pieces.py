"""Pieces of work that several threads may share, with the results and the count of one thread."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

import numpy as np

from rpinn.base import work
from rpinn.base.threads import Map, serial_map, workers

Piece = TypeVar("Piece")
Result = TypeVar("Result")

_LEAST = 20_000  # numbers in all pieces, below which threads only wait for the interpreter
_MAP: ContextVar[Map] = ContextVar("map", default=serial_map)


@contextmanager
def sharing(threads: int) -> Iterator[None]:
    """Within this, `map_pieces` has so many threads."""
    with workers(threads) as spread:
        token = _MAP.set(spread)
        try:
            yield
        finally:
            _MAP.reset(token)


def map_pieces(task: Callable[[Piece], Result], pieces: Sequence[Piece], size: int) -> list[Result]:
    """Return the task's result for each piece. Together they work on about `size` numbers."""
    if size < _LEAST:
        return list(map(task, pieces))

    def counted(piece: Piece) -> tuple[Result, float]:
        with np.errstate(all="ignore"), work.tallied() as tally:
            return task(piece), tally.seconds

    results = _MAP.get()(counted, pieces)
    work.spend(sum(seconds for _, seconds in results))
    return [result for result, _ in results]
