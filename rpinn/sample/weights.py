"""What each point weighs: the volume that it stands for, and residual-based attention."""

import numpy as np
from scipy.spatial import KDTree

from rpinn.base.arrays import Floats
from rpinn.base.settings import Rba

_NEIGHBOUR = 12


def volume_weights(unit: Floats) -> Floats:
    """Return (distance to the 12th neighbour)^d, with mean 1, so that the loss is a quadrature."""
    if len(unit) <= _NEIGHBOUR:
        return np.ones(len(unit))
    volumes = KDTree(unit).query(unit, [_NEIGHBOUR + 1])[0][:, 0] ** unit.shape[1]
    return volumes / volumes.mean() if volumes.any() else np.ones(len(unit))


def attend(attention: Floats, residual: Floats, settings: Rba, steps: int) -> Floats:
    """Apply `steps` times lambda = decay lambda + rate |r|/max|r| (Anagnostopoulos et al.).

    From lambda = 0, the first update alone has a rate of 1.
    """
    share = residual / residual.max() if residual.any() else np.ones(len(residual))
    if not attention.any():
        return share
    kept = settings.decay**steps
    return kept * attention + settings.rate * (1 - kept) / (1 - settings.decay) * share


def carry_over(values: Floats, old: Floats, new: Floats) -> Floats:
    """Give each new point the value of the nearest old one."""
    return values[KDTree(old).query(new)[1]]
