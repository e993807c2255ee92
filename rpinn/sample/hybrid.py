"""The hybrid method: points where the solution bends, and points where the residual is large."""

import numpy as np

from rpinn.sample.method import Placement, Request
from rpinn.sample.recad import proportional, scatter
from rpinn.sample.residual import draw
from rpinn.settings import Settings

_CELLS_A_POINT = 8


def _from_eta(settings: Settings) -> int:
    return round(settings.hybrid.eta_share * settings.points.adaptive)


def cells(settings: Settings) -> int:
    return _CELLS_A_POINT * _from_eta(settings) if settings.hybrid.refine else 0


def place(request: Request) -> Placement:
    count = _from_eta(request.settings)
    points = [draw(request, request.settings.points.adaptive - count, power=1, offset=0)]
    if count:
        estimate = request.estimate()
        weights = estimate.eta if estimate.eta.any() else estimate.mesh.volumes
        points.append(
            scatter(estimate.mesh, proportional(weights, count, request.rng), request.rng)
        )
    return Placement(np.concatenate(points))
