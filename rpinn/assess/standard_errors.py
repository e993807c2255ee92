"""The standard errors of learned parameters."""

import numpy as np

from rpinn.network.model import Model
from rpinn.train.normal import NormalEquations
from rpinn.train.objective import Objective

_MOST_WEIGHTS = 12_000  # J^T J and its eigenvectors must fit in memory
_RANK_TOLERANCE = 1e-14


def standard_errors(model: Model, objective: Objective) -> dict[str, float | None]:
    """How far noise in the data moves each parameter; None where that cannot be told.

    To first order a change e of the data's residuals moves theta by -(J^T J)^-1 J_data^T e. The
    noise of each measured unknown is taken as independent, with the variance of its misfit.
    """
    theta = model.theta
    names = [parameter.name for parameter in model.problem.learned]
    if len(theta) > _MOST_WEIGHTS or "data" not in objective.kinds:
        return dict.fromkeys(names)
    normal = NormalEquations(objective, theta).gram
    if not np.isfinite(normal).all():
        return dict.fromkeys(names)

    # The network's weights are redundant, so eliminate them by a pseudo-inverse. Column k of
    # `paths` moves parameter k by one, with the weights following as well as they can.
    split = len(theta) - len(names)
    values, vectors = np.linalg.eigh(normal[:split, :split])
    kept = values > _RANK_TOLERANCE * values[-1]
    following = vectors[:, kept] @ (
        vectors[:, kept].T @ normal[:split, split:] / values[kept, None]
    )
    paths = np.vstack([-following, np.eye(len(names))])
    curvature, noise = paths.T @ normal @ paths, np.zeros((len(names), len(names)))
    for term, batch in zip(model.problem.terms, objective.batches, strict=False):
        if term.kind == "data":
            if batch.shape[0] <= len(names):
                return dict.fromkeys(names)
            variance = np.sum(batch.residuals(theta) ** 2) / (batch.shape[0] - len(names))
            noise += variance * paths.T @ NormalEquations(Objective([batch]), theta).gram @ paths
    try:
        inverse = np.linalg.inv(curvature)
    except np.linalg.LinAlgError:
        return dict.fromkeys(names)
    variances = np.diag(inverse @ noise @ inverse)
    return {
        name: float(step * np.sqrt(variance)) if 0 <= variance < np.inf else None
        for name, step, variance in zip(names, model.scaling.step, variances, strict=True)
    }
