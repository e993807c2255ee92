"""The damped normal equations on a torch device. J, J^T J and its Cholesky factor stay there.

Only vectors cross to the host. Unlike `NormalEquations`, these are never sheared, so rounding
hides the singular values of J below 1e-8 of the largest.
"""

from collections.abc import Callable, Iterator

import numpy as np
import torch

from rpinn.base.arrays import Floats
from rpinn.network.batch import Batch
from rpinn.network.torch_engine import TorchBatch
from rpinn.train.objective import ALIGNMENT, Objective

_JACOBIAN_BYTES = 2**31  # a larger Jacobian is made in blocks, and is not kept


class DeviceNormalEquations:
    """largest: the greatest squared norm of a column of J."""

    def __init__(self, objective: Objective, theta: Floats, device: str) -> None:
        self.objective, self.theta, self._device = objective, theta, device
        self._gram = torch.zeros((len(theta), len(theta)), dtype=torch.float64, device=device)
        is_held = 8 * len(theta) * int(objective.ends[-1]) <= _JACOBIAN_BYTES
        self._blocks: list[torch.Tensor] = []
        for block in self._jacobian_blocks():
            self._gram.addmm_(block.T, block)
            self._blocks += [block] * is_held
        self._diagonal = self._gram.diagonal().clone()
        self.largest = float(self._diagonal.max())

    def pull(self, v: Floats) -> Floats:
        """J^T v"""
        if not self._blocks:
            return self.objective.pullback(self.theta, v)
        parts = zip(self._tensor(v).split(list(map(len, self._blocks))), self._blocks, strict=True)
        return torch.stack([part @ block for part, block in parts]).sum(0).cpu().numpy()

    def solver(self, damping: float) -> Callable[[Floats], Floats] | None:
        """g -> (J^T J + damping I)^-1 g; or None where rounding leaves the matrix indefinite."""
        self._gram.diagonal().copy_(self._diagonal + damping)  # in place, to spare a third matrix
        factor, failed = torch.linalg.cholesky_ex(self._gram)

        def solve(g: Floats) -> Floats:
            half = torch.linalg.solve_triangular(factor, self._tensor(g)[:, None], upper=False)
            return torch.linalg.solve_triangular(factor.T, half, upper=True)[:, 0].cpu().numpy()

        return None if failed else solve

    def _jacobian_blocks(self) -> Iterator[torch.Tensor]:
        for batch in self.objective.batches:
            points, residuals = batch.shape
            most = _JACOBIAN_BYTES // (8 * len(self.theta) * residuals)
            count = max(most - most % ALIGNMENT, ALIGNMENT)
            for start in range(0, points, count):
                yield self._rows(batch, slice(start, min(start + count, points))).flatten(0, 1)

    def _rows(self, batch: Batch, points: slice) -> torch.Tensor:
        """J (points, residuals, theta). Materials, laws and constraints make theirs on the host."""
        if isinstance(batch, TorchBatch):
            return batch.jacobian_rows(self.theta, points)
        rows = np.empty((points.stop - points.start, batch.shape[1], len(self.theta)))
        batch.jacobian(self.theta, points.start, rows)
        return self._tensor(rows)

    def _tensor(self, array: Floats) -> torch.Tensor:
        return torch.tensor(array, dtype=torch.float64, device=self._device)
