"""The hybrid method: points where the solution bends, and points where the residual is large."""

import numpy as np

from rpinn.base.settings import Settings
from rpinn.sample.method import Placement, Request
from rpinn.sample.recad import proportional, scatter
from rpinn.sample.residual import choose, density, draw

_CELLS_A_POINT = 4
_POOL = 40  # candidates for each point that the residual places


def _from_eta(settings: Settings) -> int:
    return round(settings.hybrid.eta_share * settings.points.adaptive)


def cells(settings: Settings) -> int:
    return _CELLS_A_POINT * _from_eta(settings) if settings.hybrid.refine else 0


def place(request: Request) -> Placement:
    settings, rng = request.settings, request.rng
    count = _from_eta(settings)
    rest = settings.points.adaptive - count
    if count == 0 or not request.domain.has_mesh:
        return Placement(draw(request, count + rest, power=1, offset=0))
    estimate = request.estimate()
    mesh, eta = estimate.mesh, estimate.eta if estimate.eta.any() else estimate.mesh.volumes
    points = [scatter(mesh, proportional(eta, count, rng), rng, request.domain)]
    if rest:
        # A uniform pool would hardly touch a shock. This one is dense where the mesh is fine.
        volumes = mesh.volumes / mesh.volumes.sum()
        share = volumes + (eta / eta.sum() + 1 / len(eta)) / 2
        counts = proportional(share, max(min(settings.points.pool, _POOL * rest), 2 * rest), rng)
        pool = scatter(mesh, counts, rng, request.domain)
        stands_for = np.repeat(volumes / share, counts)
        chance = density(request.residual(pool), power=1, offset=0) * np.sqrt(stands_for)
        points.append(pool[choose(chance, rest, rng)])
    return Placement(np.concatenate(points))
