"""FI-PINN (Gao, Yan and Zhou): self-adaptive importance sampling of where the residual fails.

Gaussians live in the unit box, and are truncated to the domain by rejection.
"""

from dataclasses import dataclass

import numpy as np

from rpinn.base.arrays import Floats
from rpinn.sample.method import Placement, Request

_MOST_ROUNDS = 10
_MOST_BATCHES = 50


@dataclass(frozen=True)
class _Gaussian:
    mean: Floats
    root: Floats  # the Cholesky factor of the covariance

    @classmethod
    def fit(cls, unit: Floats) -> "_Gaussian":
        covariance = np.atleast_2d(np.cov(unit.T)) + 1e-14 * np.eye(unit.shape[1])
        return cls(unit.mean(axis=0), np.linalg.cholesky(covariance))

    def draw(self, request: Request, count: int) -> tuple[Floats, Floats]:
        """Those of `count` draws that fall in the domain, and the density at each."""
        domain = request.domain
        normal = request.rng.standard_normal((count, domain.dimension))
        points = domain.lower + domain.extent * (self.mean + normal @ self.root.T)
        peak = (2 * np.pi) ** (-domain.dimension / 2) / np.diag(self.root).prod()
        inside = domain.contains(points, slack=0)
        return points[inside], peak * np.exp(-0.5 * (normal[inside] ** 2).sum(axis=1))

    def truncated(self, request: Request, count: int) -> Floats:
        points = self.draw(request, count)[0]
        for _ in range(_MOST_BATCHES):
            if len(points) >= count:
                return points[:count]
            points = np.concatenate([points, self.draw(request, count)[0]])
        return np.concatenate([points, request.uniform(count)])[:count]


def _proposal(request: Request) -> _Gaussian:
    """Move a Gaussian toward the largest residuals, until enough of its draws fail."""
    own, to_unit = request.settings.fi, request.domain.to_unit
    elite = max(int(own.elite_share * own.samples), request.domain.dimension + 1)
    points = request.uniform(own.samples)
    for _ in range(_MOST_ROUNDS):
        residual = request.residual(points)
        failing = int(np.sum(residual > own.threshold))
        worst = points[np.argsort(-residual, kind="stable")[: max(failing, elite)]]
        gaussian = _Gaussian.fit(to_unit(worst))
        if failing >= elite:
            break
        points = gaussian.truncated(request, own.samples)
    return gaussian


def place(request: Request) -> Placement:
    """Add N2 failing draws; where too few fail, the draws with the largest residual fill up.

    The failure probability is the share of the domain where |r| > threshold, estimated as the
    mean of 1[fails] / density. Below `stop_probability`, nothing is added.
    """
    own, count = request.settings.fi, request.settings.points.adaptive
    gaussian, size = _proposal(request), max(count, 1000)
    batches: list[tuple[Floats, Floats, Floats]] = []
    failing = 0
    while len(batches) < _MOST_BATCHES and (failing < count or not batches):
        points, density = gaussian.draw(request, size)
        residual = request.residual(points) if len(points) else density
        batches.append((points, density, residual))
        failing += int(np.sum(residual > own.threshold))
    points, density, residual = map(np.concatenate, zip(*batches, strict=True))
    fails = residual > own.threshold
    probability = float(np.sum(fails / density) / (size * len(batches) * request.domain.fill))
    order = np.argsort(-np.where(fails, np.inf, residual), kind="stable")
    chosen = order[: count if probability >= own.stop_probability else 0]
    return Placement(points[chosen], findings={"failure_probability": probability})
