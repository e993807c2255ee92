"""What one estimate of a solve hands to the next: how fine a mesh the error needs."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

_USEFUL, _AMPLE = 0.3, 0.1  # distances from the next mesh: fine enough, and finer than needed
_COARSER = 1.5


class Rung(NamedTuple):
    """A mesh that was tried: its counts, its work, and its error's distance from the last one's."""

    cells: int
    steps: int
    seconds: float
    distance: float


class Fineness(NamedTuple):
    """Factors on the first mesh's usual cells of space and steps of time.

    seconds: the work that a full estimate may take, though it always solves on two meshes.
    """

    cells: float = 1.0
    steps: float = 1.0
    seconds: float = 12.0

    def after(self, rungs: Sequence[Rung]) -> "Fineness":
        """For the coarsest of these meshes that was fine enough, if its check is affordable."""
        first, chosen = rungs[0], None
        for coarse, fine in pairwise(rungs):
            if coarse.seconds + fine.seconds > self.seconds:
                break
            chosen = coarse
            if fine.distance < _USEFUL:
                break
        if chosen is None or rungs[1].distance < _AMPLE:
            cells = steps = 1 / _COARSER
        else:
            cells, steps = chosen.cells / first.cells, chosen.steps / first.steps
        return self._replace(cells=max(1, self.cells * cells), steps=max(1, self.steps * steps))


USUAL = Fineness()
