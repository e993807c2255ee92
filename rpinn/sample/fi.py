"""FI-PINN (Gao, Yan and Zhou): self-adaptive importance sampling of where the residual fails.

Gaussians live in the unit box, and are truncated to the domain by rejection.
"""

import numpy as np

from rpinn.base.arrays import Floats
from rpinn.sample.method import Placement, Request

_MOST_ROUNDS, _MOST_BATCHES = 10, 50


def place(request: Request) -> Placement:
    """Add N2 failing draws; where too few fail, the draws with the largest residual fill up.

    The failure probability is the share of the domain where |r| > threshold, estimated as the
    mean of 1[fails] / density. Below `stop_probability`, nothing is added.
    """
    fi, count = request.settings.fi, request.settings.points.adaptive
    worst, size, batches = _worst(request), max(count, 1000), []
    for _ in range(_MOST_BATCHES):
        points, density = _draw_like(request, worst, size)
        batches.append((points, density, request.residual(points) if len(points) else density))
        if sum(np.sum(batch[2] > fi.threshold) for batch in batches) >= count:
            break
    points, density, residual = map(np.concatenate, zip(*batches, strict=True))
    fails = residual > fi.threshold
    probability = float(np.sum(fails / density) / (size * len(batches) * request.domain.fill))
    order = np.argsort(-np.where(fails, np.inf, residual), kind="stable")
    chosen = order[: count if probability >= fi.stop_probability else 0]
    return Placement(points[chosen], findings={"failure_probability": probability})


def _worst(request: Request) -> Floats:
    """Move a Gaussian toward the largest residuals until enough draws fail, and return those."""
    fi, points = request.settings.fi, request.uniform(request.settings.fi.samples)
    elite = max(int(fi.elite_share * fi.samples), request.domain.dimension + 1)
    for _ in range(_MOST_ROUNDS):
        residual = request.residual(points)
        failing = int(np.sum(residual > fi.threshold))
        worst = points[np.argsort(-residual, kind="stable")[: max(failing, elite)]]
        if failing >= elite:
            break
        points = points[:0]
        for _ in range(_MOST_BATCHES):
            drawn = _draw_like(request, worst, fi.samples)[0]
            if len(points := np.concatenate([points, drawn])[: fi.samples]) == fi.samples:
                break
        else:
            points = np.concatenate([points, request.uniform(fi.samples - len(points))])
    return worst


def _draw_like(request: Request, points: Floats, count: int) -> tuple[Floats, Floats]:
    """Draw from the Gaussian that fits the points. Return those in the domain, and its density."""
    domain, unit, d = request.domain, request.domain.to_unit(points), request.domain.dimension
    root = np.linalg.cholesky(np.cov(unit.T) + 1e-14 * np.eye(d))
    normal = request.rng.standard_normal((count, d))
    drawn = domain.lower + domain.extent * (unit.mean(axis=0) + normal @ root.T)
    density = np.exp(-(normal**2).sum(axis=1) / 2) / (2 * np.pi) ** (d / 2) / np.diag(root).prod()
    inside = domain.contains(drawn, slack=0)
    return drawn[inside], density[inside]
