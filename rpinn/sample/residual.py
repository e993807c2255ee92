"""Methods that choose from a fresh uniform pool by the residual: RAR, RAD and RAR-D (Wu et al.)."""

import numpy as np

from rpinn.base.arrays import Floats, Indices
from rpinn.sample.method import Placement, Request


def density(residual: Floats, power: float, offset: float) -> Floats:
    """Return |r|^power / mean |r|^power + offset, or ones if the residual is zero throughout."""
    if not residual.any():
        return np.ones(len(residual))
    powers = (residual / residual.max()) ** power
    return powers / powers.mean() + offset


def choose(weights: Floats, count: int, rng: np.random.Generator) -> Indices:
    """Draw without replacement, in proportion to the weights: an exponential race."""
    times = rng.exponential(size=len(weights)) / np.maximum(weights, 1e-200)
    first = np.argpartition(times, count - 1)[:count]
    return first[np.argsort(times[first])]


def _pool(request: Request, count: int) -> tuple[Floats, Floats]:
    pool = request.uniform(max(request.settings.points.pool, 2 * count))
    return pool, request.residual(pool)


def draw(request: Request, count: int, power: float, offset: float) -> Floats:
    if count == 0:
        return request.uniform(0)
    pool, residual = _pool(request, count)
    return pool[choose(density(residual, power, offset), count, request.rng)]


def rar(request: Request) -> Placement:
    count = request.settings.points.adaptive
    pool, residual = _pool(request, count)
    return Placement(pool[np.argsort(-residual, kind="stable")[:count]])


def rar_d(request: Request) -> Placement:
    return Placement(draw(request, request.settings.points.adaptive, power=2, offset=0))


def rad(request: Request) -> Placement:
    points, rad = request.settings.points, request.settings.rad
    if rad.replace == "adaptive":
        return Placement(draw(request, points.adaptive, rad.power, rad.offset))
    drawn = draw(request, points.adaptive + points.background, rad.power, rad.offset)
    return Placement(drawn[: points.adaptive], drawn[points.adaptive :])
