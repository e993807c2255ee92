"""The prior of an unknown function: its coefficients are a Gaussian process about a free level."""

from dataclasses import dataclass
from functools import reduce

import numpy as np
from scipy import linalg, special

from rpinn.base.arrays import Floats

_LEVEL = 10.0  # the standard deviation of the level, in the function's units
_NUGGET = 1e-8  # of the variance, so that no coefficient is ever bound exactly
# For the amplitude, the smoothness and a length: its usual value, the deviation of its logarithm
# where the data say nothing, and its least and greatest value.
_HYPERPRIORS = np.array([[0.5, 2.0, 1e-3, 1e4], [4.0, 1.0, 1.5, 30.0], [0.3, 1.0, 0.02, 3.0]])


@dataclass(frozen=True, eq=False)
class Prior:
    """The covariance is amplitude^2 times a Matern correlation along each argument.

    centres: (count,) of the B-splines along each, as shares of its span.
    logs: of the amplitude, of the smoothness nu, and of the length along each argument.
    """

    centres: Floats
    logs: Floats

    @staticmethod
    def hyperprior(arguments: int) -> Floats:
        """Return the logs' means, deviations, and lower and upper bounds: (4, logs)."""
        usual, deviation, least, most = _HYPERPRIORS[[0, 1, *[2] * arguments]].T
        return np.array([np.log(usual), deviation, np.log(least), np.log(most)])

    def variation(self) -> Floats:
        """Return the covariance without that of the level."""
        amplitude, nu, *lengths = np.exp(self.logs)
        distances = self.centres - self.centres[0]
        along = [linalg.toeplitz(_matern(distances / length, nu)) for length in lengths]
        along[0] *= amplitude**2
        covariance = reduce(np.kron, along)
        covariance[np.diag_indices(len(covariance))] *= 1 + _NUGGET
        return covariance

    def covariance(self) -> Floats:
        return self.variation() + _LEVEL**2

    def rows(self) -> Floats:
        """Return R with R^T R the covariance's inverse. The level would swamp a plain Cholesky."""
        lower = linalg.cholesky(self.variation(), lower=True)
        rows = linalg.solve_triangular(lower, np.eye(len(lower)), lower=True)
        level = rows.sum(axis=1)
        kept = (1 + _LEVEL**2 * level @ level) ** -0.5
        return rows - np.outer((1 - kept) / (level @ level) * level, level @ rows)


def _matern(distances: Floats, nu: float) -> Floats:
    """Return the Matern correlation at the distances, of which the first is zero."""
    z = np.sqrt(2 * nu) * distances[1:]
    logs = (1 - nu) * np.log(2) - special.gammaln(nu) + nu * np.log(z) - z
    return np.append(1.0, np.exp(logs) * special.kve(nu, z))
