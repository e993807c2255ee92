"""The damped normal equations on a torch device. J, J^T J and its Cholesky factor stay there."""

from collections.abc import Callable

import numpy as np
import torch

from rpinn.base.arrays import Floats
from rpinn.base.threads import cut
from rpinn.network.engine import Batch
from rpinn.network.torch_engine import TorchBatch
from rpinn.train.normal import NormalEquations
from rpinn.train.objective import Objective

_JACOBIAN_BYTES = 2**31  # a larger Jacobian is made in blocks, and is not kept
_LEAST_POINTS = 512  # in such a block


class DeviceNormalEquations(NormalEquations):
    """Only vectors cross to the host. These are never sheared."""

    def __init__(self, objective: Objective, theta: Floats, device: str) -> None:
        self.objective, self.theta = objective, theta
        self._gram = torch.zeros((len(theta), len(theta)), dtype=torch.float64, device=device)
        self._blocks: list[torch.Tensor] = []
        most_rows = _JACOBIAN_BYTES // (8 * len(theta))
        for batch in objective.batches:
            for points in cut(batch.shape[0], max(most_rows // batch.shape[1], _LEAST_POINTS)):
                block = self._jacobian(batch, points).flatten(0, 1)
                self._gram.addmm_(block.T, block)
                self._blocks += [block] if objective.ends[-1] <= most_rows else []
        self._diagonal = self._gram.diagonal().clone()
        self.largest = float(self._diagonal.max())

    def pull(self, v: Floats) -> Floats:
        if not self._blocks:
            return self.objective.pullback(self.theta, v)
        parts = self._gram.new_tensor(v).split(list(map(len, self._blocks)))
        return torch.stack(list(map(torch.matmul, parts, self._blocks))).sum(0).cpu().numpy()

    def solver(self, damping: float) -> Callable[[Floats], Floats] | None:
        self._gram.diagonal().copy_(self._diagonal + damping)  # in place, to spare a third matrix
        factor, failed = torch.linalg.cholesky_ex(self._gram)

        def solve(g: Floats) -> Floats:
            half = torch.linalg.solve_triangular(factor, factor.new_tensor(g)[:, None], upper=False)
            return torch.linalg.solve_triangular(factor.T, half, upper=True)[:, 0].cpu().numpy()

        return None if failed else solve

    def _jacobian(self, batch: Batch, points: slice) -> torch.Tensor:
        """Return J (points, residuals, theta). That of materials or constraints is the host's."""
        if isinstance(batch, TorchBatch):
            return batch.jacobian_rows(self.theta, points)
        rows = np.empty((points.stop - points.start, batch.shape[1], len(self.theta)))
        batch.jacobian(self.theta, points.start, rows)
        return self._gram.new_tensor(rows)
