"""Pieces of work that several threads may share, with the results and the count of one thread."""

from collections.abc import Callable, Sequence

from rpinn.base import work
from rpinn.base.threads import Piece, Result, shared

_LEAST = 20_000  # numbers in all pieces, below which threads only wait for the interpreter


def map_pieces(task: Callable[[Piece], Result], pieces: Sequence[Piece], size: int) -> list[Result]:
    """Return the task's result for each piece. Together they work on about `size` numbers."""
    if size < _LEAST:
        return list(map(task, pieces))

    def counted(piece: Piece) -> tuple[Result, float]:
        with work.tallied() as tally:
            return task(piece), tally.seconds

    results = shared(counted, pieces)
    work.spend(sum(seconds for _, seconds in results))
    return [result for result, _ in results]
