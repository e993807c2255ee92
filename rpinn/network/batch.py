"""Residuals at fixed points as functions of theta, which is what training works with."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from rpinn.base.arrays import Floats, Indices


class Batch(Protocol):
    """Scaled residuals r of the `shape` (points, residuals), whose Jacobian in theta is J."""

    @property
    def shape(self) -> tuple[int, int]: ...

    def residuals(self, theta: Floats) -> Floats:
        """Return r."""

    def pullback(self, theta: Floats, cotangent: Floats | None) -> tuple[Floats, Floats]:
        """Return r and J^T v, where v is the cotangent, or else r itself."""

    def jacobian(self, theta: Floats, start: int, out: Floats) -> None:
        """Write J into `out` (k, residuals, theta), for the k points from `start`."""


@dataclass(frozen=True, eq=False)
class Piecewise:
    """The sum of its parts: each a batch, the numbers of its points, and its entries of theta."""

    shape: tuple[int, int]
    parts: list[tuple[Batch, Indices, Indices]]

    def residuals(self, theta: Floats) -> Floats:
        residuals = np.zeros(self.shape)
        for batch, rows, entries in self.parts:
            residuals[rows] += batch.residuals(theta[entries])
        return residuals

    def pullback(self, theta: Floats, cotangent: Floats | None) -> tuple[Floats, Floats]:
        if cotangent is None and sum(len(rows) for _, rows, _ in self.parts) > self.shape[0]:
            cotangent = self.residuals(theta)  # the parts overlap, so none has the whole r
        residuals, pulled = np.zeros(self.shape), np.zeros(len(theta))
        for batch, rows, entries in self.parts:
            r, g = batch.pullback(theta[entries], None if cotangent is None else cotangent[rows])
            residuals[rows] += r
            pulled[entries] += g
        return residuals, pulled

    def jacobian(self, theta: Floats, start: int, out: Floats) -> None:
        is_written = np.zeros(len(out), bool)
        for batch, rows, entries in self.parts:
            first, last = np.searchsorted(rows, [start, start + len(out)]).tolist()
            narrow = np.empty((last - first, self.shape[1], len(entries)))
            batch.jacobian(theta[entries], first, narrow)
            # To gather columns is far faster than to scatter them.
            sources, targets = np.full(len(theta), -1), rows[first:last] - start
            sources[entries] = np.arange(len(entries))
            wide = np.take(narrow, sources, axis=2)
            wide *= sources >= 0
            out[targets] = out[targets] + wide if is_written[targets].any() else wide
            is_written[targets] = True
