"""The integrals of an error and of its solution, from which the relative errors follow."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rpinn.base.arrays import Floats

_ROUNDING = 1e-12


@dataclass(frozen=True, eq=False)
class Moments:
    """Means (unknowns,) over a domain of this `measure`, for an error e.

    error: the mean of e^2. mean, variance: those of the solution, which is network - e.
    size: the scale by which an unknown is judged if it is constant or zero.
    unsure: the share of e that may be wrong. A variation below that cannot be told from none.
    """

    measure: float
    error: Floats
    mean: Floats
    variance: Floats
    size: Floats
    unsure: float = 0.0

    @classmethod
    def of(cls, errors: Floats, network: Floats, weights: Floats, size: Floats) -> "Moments":
        """Return the moments of values (unknowns, ...) by a quadrature's weights (...)."""
        measure, shape = float(weights.sum()), (len(errors), -1)
        shares, solution = weights.ravel() / measure, (network - errors).reshape(shape)
        mean = solution @ shares
        variance = (solution - mean[:, None]) ** 2 @ shares
        return cls(measure, errors.reshape(shape) ** 2 @ shares, mean, variance, size)

    @classmethod
    def restored(cls, facts: Mapping[str, Any]) -> "Moments":
        given: dict[str, Any] = {k: np.array(v) if np.ndim(v) else v for k, v in facts.items()}
        return cls(**given)

    @property
    def facts(self) -> dict[str, Any]:
        return {name: np.asarray(value).tolist() for name, value in vars(self).items()}

    @property
    def worst(self) -> float:
        """The larger of the two relative errors, which is what a tolerance is compared with."""
        return max(self.relative_l2, self.by_variation)

    def with_error(self, squares: Floats) -> "Moments":
        """Return the moments with this mean of e^2, as an estimate that may be wholly wrong."""
        return replace(self, error=squares, unsure=1.0)

    @property
    def error_squared(self) -> float:
        """||e||^2, over all unknowns."""
        return float(self.measure * self.error.sum())

    @property
    def relative_l2(self) -> float:
        """||e|| / ||solution||, over all unknowns; ||e|| / ||size|| if the solution is zero."""
        norm = self.measure * (self.mean**2 + self.variance).sum()
        if norm <= self.unsure**2 * self.error_squared:
            norm = self.measure * (self.size**2).sum()
        return float(np.sqrt(self.error_squared / norm))

    @property
    def variation(self) -> Floats:
        """Each unknown's variance; or the square of its size, if it is constant."""
        rounding = (_ROUNDING * self.mean) ** 2
        is_flat = self.variance <= self.unsure**2 * self.error + rounding
        return np.where(is_flat, self.size**2, self.variance)

    @property
    def by_variation(self) -> float:
        """The worst unknown's RMS error over its standard deviation."""
        return float(np.sqrt((self.error / self.variation).max()))


def pooled(parts: Sequence[Moments]) -> Moments:
    """Return the moments over the union of the parts' domains."""
    measures = np.array([part.measure for part in parts])
    shares, means = measures / measures.sum(), np.array([part.mean for part in parts])
    mean = shares @ means
    error = shares @ np.array([part.error for part in parts])
    variance = shares @ (np.array([part.variance for part in parts]) + (means - mean) ** 2)
    size, unsure = np.max([part.size for part in parts], axis=0), max(p.unsure for p in parts)
    return Moments(float(measures.sum()), error, mean, variance, size, unsure)
