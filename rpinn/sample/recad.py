"""RecAD: the recovery-based adaptive distribution of the R-PINN paper."""

import numpy as np

from rpinn.base.arrays import Floats, Indices
from rpinn.mesh.simplex import Mesh, points_in
from rpinn.problem.geometry.domain import Domain
from rpinn.sample.method import Placement, Request
from rpinn.sample.residual import draw


def recad(eta: Floats, total: int, epsilon: float) -> Indices:
    """Return how many of `total` points each element gets. Some eta must be positive.

    Each round shares the points that are left among the top m = floor(epsilon m) elements, in
    proportion to eta and rounding down. Once m < 1/epsilon, the top element takes the rest.
    """
    order = np.argsort(-eta, kind="stable")
    counts, m = np.zeros(len(eta), np.int64), len(eta)
    while left := total - counts.sum():
        m = max(int(_floor(epsilon * m)), 1)
        top = order[:m]
        counts[top] += _floor(left * eta[top] / eta[top].sum())
        if _floor(epsilon * m) < 1 or m == 1:
            counts[order[0]] += total - counts.sum()
    return counts


def _floor(value: Floats | float) -> Indices:
    """Rounding must not turn a whole number, such as 0.29 * 100, into the one below."""
    return np.floor(np.multiply(value, 1 + 1e-14)).astype(np.int64)


def proportional(weights: Floats, total: int, rng: np.random.Generator) -> Indices:
    """Return counts that sum to `total`, each within one of its share, by systematic sampling."""
    ends = np.cumsum(weights)
    positions = (np.arange(total) + rng.random()) / max(total, 1) * ends[-1]
    chosen = np.searchsorted(ends, positions, side="right").clip(max=len(ends) - 1)
    return np.bincount(chosen, minlength=len(weights))


def scatter(
    mesh: Mesh, counts: Indices, rng: np.random.Generator, domain: Domain | None = None
) -> Floats:
    """Return counts[j] uniform points in each element j, in the elements' order.

    A straight element reaches a little into a round hole. With `domain`, a point that falls there
    is replaced by a uniform one.
    """
    corners = mesh.vertices[np.repeat(mesh.cells, counts, axis=0)]
    points = points_in(corners, rng.random((len(corners), mesh.dimension)))
    if domain is not None and domain.is_shaped:
        lost = ~domain.contains(points, slack=0)
        points[lost] = domain.points(rng.random((lost.sum(), mesh.dimension)))
    return points


def place(request: Request) -> Placement:
    settings, rng = request.settings, request.rng
    if not request.domain.has_mesh:
        return Placement(draw(request, settings.points.adaptive, power=1, offset=0))
    estimate = request.estimate()
    if estimate.eta.any():
        counts = recad(estimate.eta, settings.points.adaptive, settings.recad.epsilon)
    else:
        counts = proportional(estimate.mesh.volumes, settings.points.adaptive, rng)
    return Placement(scatter(estimate.mesh, counts, rng, request.domain))
