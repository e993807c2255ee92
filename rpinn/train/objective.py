"""The loss |r(theta)|^2, whose residuals come in batches."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from rpinn.base.arrays import Floats
from rpinn.base.threads import cut, shared
from rpinn.network.engine import Batch

JACOBIAN_BYTES = 256 * 2**20  # a larger Jacobian is never held whole
_POINTS = 1024  # for which one thread makes rows of the Jacobian at a time


class Objective:
    """kinds: that of each batch's term. ends: the first row of each batch, and the count of all."""

    def __init__(self, batches: Sequence[Batch], kinds: Sequence[str] = ()) -> None:
        self.batches, self.kinds = batches, kinds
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

    @np.errstate(all="ignore")
    def loss_and_gradient(self, theta: Floats) -> tuple[float, Floats]:
        pairs = [batch.pullback(theta, None) for batch in self.batches]
        return sum(squared(r.ravel()) for r, _ in pairs), 2 * np.sum([g for _, g in pairs], axis=0)

    def pullback(self, theta: Floats, v: Floats) -> Floats:
        """Return J^T v, without making J."""
        parts = zip(self.batches, np.split(v, self.ends[1:-1]), strict=True)
        return np.sum([b.pullback(theta, part.reshape(b.shape))[1] for b, part in parts], axis=0)

    def jacobian_blocks(self, theta: Floats) -> Iterator[Floats]:
        """Yield successive rows of J, as many at a time as the buffer holds."""
        pieces = [(batch, rows) for batch in self.batches for rows in cut(batch.shape[0], _POINTS)]
        ends = np.cumsum([0, *((rows.stop - rows.start) * b.shape[1] for b, rows in pieces)])
        height = min(ends[-1], max(JACOBIAN_BYTES // (8 * len(theta)), *np.diff(ends)))
        if self._buffer.shape != (height, len(theta)):
            self._buffer = np.empty((height, len(theta)))

        def write(number: int) -> None:
            batch, rows = pieces[number]
            out = self._buffer[ends[number] - ends[first] : ends[number + 1] - ends[first]]
            batch.jacobian(theta, rows.start, out.reshape(-1, batch.shape[1], len(theta)))

        first = 0
        while first < len(pieces):
            last = int(np.searchsorted(ends, ends[first] + height, "right")) - 1
            shared(write, range(first, last))
            yield self._buffer[: ends[last] - ends[first]]
            first = last


@np.errstate(all="ignore")
def squared(residuals: Floats) -> float:
    """Return |r|^2, which is infinite where r is not finite, so that any comparison rejects it."""
    return total if np.isfinite(total := float(residuals @ residuals)) else np.inf
