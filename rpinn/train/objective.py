"""The loss |r(theta)|^2, whose residuals come in batches."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np

from rpinn.base.arrays import Floats
from rpinn.base.threads import Map, serial_map
from rpinn.network.batch import Batch

JACOBIAN_BYTES = 256 * 2**20  # a larger Jacobian is never held whole
ALIGNMENT = 512  # points; a block of the Jacobian begins at a multiple of this


class Objective:
    """kinds: of each batch's term."""

    def __init__(
        self, batches: Sequence[Batch], spread: Map = serial_map, kinds: Sequence[str] = ()
    ) -> None:
        self.batches, self.spread, self.kinds = batches, spread, kinds
        self.ends = np.cumsum([0, *(batch.shape[0] * batch.shape[1] for batch in batches)])
        self._buffer = np.empty((0, 0))

    def residuals(self, theta: Floats) -> Floats:
        return np.concatenate([batch.residuals(theta).ravel() for batch in self.batches])

    def losses(self, theta: Floats) -> dict[str, float]:
        """Return the loss of each kind of term but data, whose noise training cannot remove."""
        losses: dict[str, float] = defaultdict(float)
        for kind, batch in zip(self.kinds, self.batches, strict=True):
            if kind != "data":
                losses[kind] += squared(batch.residuals(theta).ravel())
        return losses

    def loss_without_data(self, theta: Floats) -> float:
        return sum(self.losses(theta).values())

    def loss_and_gradient(self, theta: Floats) -> tuple[float, Floats]:
        pairs = [batch.pullback(theta, None) for batch in self.batches]
        with np.errstate(all="ignore"):
            gradient = 2 * np.sum([g for _, g in pairs], axis=0)
            return sum(squared(r.ravel()) for r, _ in pairs), gradient

    def pullback(self, theta: Floats, v: Floats) -> Floats:
        """J^T v, without J."""
        parts = zip(self.batches, pairwise(self.ends), strict=True)
        pulled = [
            b.pullback(theta, v[start:stop].reshape(b.shape))[1] for b, (start, stop) in parts
        ]
        return np.sum(pulled, axis=0)

    def jacobian_blocks(self, theta: Floats) -> Iterator[Floats]:
        """Successive rows of J, as many at a time as the buffer holds."""
        widest = max(batch.shape[1] for batch in self.batches)
        rows = min(self.ends[-1], max(JACOBIAN_BYTES // (8 * len(theta)), ALIGNMENT * widest))
        if self._buffer.shape != (rows, len(theta)):
            self._buffer = np.empty((rows, len(theta)))
        filled = 0
        for batch in self.batches:
            (points, width), done = batch.shape, 0
            while done < points:
                room = (rows - filled) // width
                count = points - done if points - done <= room else room - room % ALIGNMENT
                if count == 0:
                    yield self._buffer[:filled]
                    filled = 0
                    continue
                out = self._buffer[filled : (filled := filled + count * width)]
                batch.jacobian(theta, done, out.reshape(count, width, -1))
                done += count
        yield self._buffer[:filled]


def squared(residuals: Floats) -> float:
    """|r|^2, and infinite where r is not finite, so that any comparison rejects it."""
    with np.errstate(all="ignore"):
        total = float(residuals @ residuals)
    return total if np.isfinite(total) else np.inf
