"""The standard errors of learned parameters."""

from collections.abc import Sequence

import numpy as np

from rpinn.assess.sensitivity import sensitivity
from rpinn.base.arrays import Floats
from rpinn.network.model import Model, count_weights
from rpinn.train.objective import Objective

VAGUE = 0.5  # a parameter is not determined if it could be off by this share of its size


def standard_errors(model: Model, objective: Objective) -> dict[str, float | None]:
    """How far noise in the data moves each parameter; None where that cannot be told."""
    return spreads(model, objective)[0]


def spreads(
    model: Model, objective: Objective, variances: Sequence[float] = ()
) -> tuple[dict[str, float | None], list[str]]:
    """The standard errors, and the names of the parameters that the data do not determine.

    To first order a change e of the data's residuals moves theta by -(J^T J)^-1 J_data^T e. The
    noise of each measured unknown is taken as independent. `variances` are those of the residuals
    in each batch of data; by default they are their mean squares.
    """
    names, weights = [p.name for p in model.problem.learned], count_weights(model.sizes)
    kinds = zip(objective.batches, objective.kinds, strict=True)
    counts = np.array([batch.shape[0] for batch, kind in kinds if kind == "data"])
    if not (names and len(counts)) or (not len(variances) and counts.min() <= len(names)):
        return dict.fromkeys(names), []
    found = sensitivity(objective, model.theta, weights, weights + np.arange(len(names)))
    if found is None:
        return dict.fromkeys(names), []
    if not len(variances):
        variances = list(np.array([own.misfit for own in found.responses]) / (counts - len(names)))
    slopes = [own.rows[:, :-1] for own in found.responses]
    noise = sum(variance * own.T @ own for variance, own in zip(variances, slopes, strict=True))
    values, vectors = np.linalg.eigh(found.curvature)
    inverse = vectors / np.maximum(values, 1e-15 * values[-1] + 1e-100) @ vectors.T
    errors = model.scaling.step * np.sqrt(np.abs(np.diag(inverse @ noise @ inverse)))
    # What a large change costs must stand out from the noise, and from the network's own residuals.
    rises = (VAGUE * sizes_of(model)) ** 2 / inverse.diagonal()
    is_known = rises > min(variances) + VAGUE * objective.loss_without_data(model.theta)
    listed = list(zip(names, errors.tolist(), is_known, strict=True))
    vague = [name for name, _, known in listed if not known]
    return {name: error if known else None for name, error, known in listed}, vague


def sizes_of(model: Model) -> Floats:
    """Of each learned parameter or of its guess, whichever is larger, in units of its step."""
    return np.maximum(np.abs(model.learned(model.theta)) / model.scaling.step, 1)
