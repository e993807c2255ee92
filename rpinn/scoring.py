"""Errors against a reference."""

import numpy as np

from rpinn.network.model import Model
from rpinn.problem.reference import Truth


def score(model: Model, truth: Truth) -> tuple[float | None, float | None]:
    """Relative L2 and absolute L-infinity errors, over all the unknowns that the truth has.

    The relative error is None where the truth is zero throughout.
    """
    known = np.isfinite(truth.values)
    if not known.any():
        return None, None
    values = np.where(known, truth.values, 0)
    error = np.where(known, model(truth.points) - values, 0)
    norm = (truth.weights @ values**2).sum()
    relative = float(np.sqrt((truth.weights @ error**2).sum() / norm)) if norm else None
    return relative, float(np.abs(error).max())
