"""How the misfit of the data follows what is learned, if the network's weights follow too."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from rpinn.base.arrays import Floats, Indices
from rpinn.train.normal import NormalEquations
from rpinn.train.objective import Objective, squared

_MOST_WEIGHTS = 12_000  # J^T J and its factor must fit in memory
_RIDGES = 10.0 ** np.arange(-14, -8)  # over its largest entry; the weights are redundant


@dataclass(frozen=True, eq=False)
class Response:
    """One batch of data, in the objective's units.

    After a change d of what is learned, its squared residuals add up to |rows @ [d, 1]|^2.
    free: its count of residuals, less the `taken` ones that the weights alone can bring to zero.
    misfit: the sum of its squared residuals as they are.
    """

    rows: Floats
    free: float
    taken: float
    misfit: float


@dataclass(frozen=True, eq=False)
class Sensitivity:
    """curvature: after a change d the whole loss rises by d^T curvature d."""

    responses: list[Response]
    curvature: Floats


def sensitivity(
    objective: Objective, theta: Floats, weights: int, learned: Indices
) -> Sensitivity | None:
    """To first order, for the entries `learned` of theta; None if it is too large or not finite."""
    if len(theta) > _MOST_WEIGHTS:
        return None
    normal = NormalEquations(objective, theta)
    gram, gradient = normal.gram, normal.pull(objective.residuals(theta))
    if not np.isfinite(gram).all() or (factor := _factor(gram[:weights, :weights])) is None:
        return None
    # Column k moves entry k by one, and the last moves none. The weights make up for it.
    paths = np.zeros((len(theta), len(learned) + 1))
    paths[learned, np.arange(len(learned))] = 1
    pulls = np.column_stack([gram[:weights, learned], gradient[:weights]])
    paths[:weights] = -linalg.cho_solve((factor, False), pulls)
    data = (b for b, kind in zip(objective.batches, objective.kinds, strict=True) if kind == "data")
    return Sensitivity(
        [_response(Objective([batch]), theta, paths, factor) for batch in data],
        paths[:, :-1].T @ gram @ paths[:, :-1],
    )


def _factor(gram: Floats) -> Floats | None:
    for ridge in _RIDGES * gram.diagonal().max():
        try:
            return linalg.cholesky(gram + ridge * np.eye(len(gram)))
        except linalg.LinAlgError:
            continue
    return None


def _response(data: Objective, theta: Floats, paths: Floats, factor: Floats) -> Response:
    residuals, rows, taken, done = data.residuals(theta), paths[:0], 0.0, 0
    for block in data.jacobian_blocks(theta):
        own = block @ paths
        own[:, -1] += residuals[done : (done := done + len(block))]
        rows = np.linalg.qr(np.vstack([rows, own]), mode="r")
        taken += np.sum(linalg.solve_triangular(factor, block[:, : len(factor)].T, trans="T") ** 2)
    return Response(rows, len(residuals) - taken, taken, squared(residuals))
