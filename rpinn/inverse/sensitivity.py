"""How the misfit of the data follows what is learned, if the network's weights follow too."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from rpinn.base.arrays import Floats, Indices
from rpinn.network.model import Model
from rpinn.train.normal import NormalEquations
from rpinn.train.objective import Objective, squared

DRAWS = 24
_MOST_WEIGHTS = 12_000  # J^T J and its factor must fit in memory
_RIDGES = 10.0 ** np.arange(-14, -8)  # over its largest entry; the weights are redundant


@dataclass(frozen=True, eq=False)
class Response:
    """One batch of data, in the objective's units.

    After a change d of what is learned, its squared residuals add up to |rows @ [d, 1]|^2.
    free: its count of residuals, less the `taken` ones that the weights alone can bring to zero.
    misfit: the sum of its squared residuals as they are.
    shakes: (weights, DRAWS) how the weights alone follow draws of a noise of one in its residuals.
    """

    rows: Floats
    free: float
    taken: float
    misfit: float
    shakes: Floats


@dataclass(frozen=True, eq=False)
class Sensitivity:
    """After a change d, theta has moved by paths @ d and the loss has risen by d^T curvature d."""

    responses: list[Response]
    paths: Floats
    curvature: Floats

    def draws(self, covariance: Floats, variances: Sequence[float]) -> Floats:
        """Return changes (DRAWS, theta) of theta that the data allow, to first order.

        covariance: of what is learned. variances: of the residuals of each batch of data.
        """
        z = np.random.default_rng(0).normal(size=(len(covariance), DRAWS))
        if 0 < len(z) <= DRAWS:  # these few can have exactly that covariance
            z = np.sqrt(DRAWS) * np.linalg.qr(z.T)[0].T
        values, vectors = np.linalg.eigh(covariance)
        changes = self.paths @ (vectors * np.sqrt(values.clip(0)) @ z)
        for response, variance in zip(self.responses, variances, strict=True):
            changes[: len(response.shakes)] += np.sqrt(variance) * response.shakes
        return np.ascontiguousarray(changes.T)


def sensitivity(
    objective: Objective, theta: Floats, weights: int, learned: Indices
) -> Sensitivity | None:
    """Linearise in the entries `learned` of theta; return None if it is too large or not finite."""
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
    rng, moving = np.random.default_rng(1), paths[:, :-1]
    responses = [_response(Objective([batch]), theta, paths, factor, rng) for batch in data]
    return Sensitivity(responses, moving, moving.T @ gram @ moving)


def _factor(gram: Floats) -> Floats | None:
    for ridge in _RIDGES * gram.diagonal().max():
        try:
            return linalg.cholesky(gram + ridge * np.eye(len(gram)))
        except linalg.LinAlgError:
            continue
    return None


def _response(
    data: Objective, theta: Floats, paths: Floats, factor: Floats, rng: np.random.Generator
) -> Response:
    residuals, rows, taken, done = data.residuals(theta), paths[:0], 0.0, 0
    shakes = np.zeros((len(factor), DRAWS))
    for block in data.jacobian_blocks(theta):
        moved = block @ paths
        moved[:, -1] += residuals[done : (done := done + len(block))]
        rows = np.asarray(np.linalg.qr(np.vstack([rows, moved]), mode="r"))
        half = linalg.solve_triangular(factor, block[:, : len(factor)].T, trans="T")
        taken += np.sum(half**2)
        shakes += linalg.solve_triangular(factor, half @ rng.normal(size=(len(block), DRAWS)))
    return Response(rows, len(residuals) - taken, taken, squared(residuals), shakes)


def sizes_of(model: Model) -> Floats:
    """Return the larger of each learned parameter and its guess, in units of its step."""
    return np.maximum(np.abs(model.learned(model.theta)) / model.scaling.step, 1)
