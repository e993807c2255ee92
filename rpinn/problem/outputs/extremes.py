"""The largest value of a function over a place: the best of many points, then a local search.

The search needs no derivative, so it serves kinks too. It runs in the domain and, since the
largest value so often lies there, along the boundary and each side of the interfaces.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple, TypeAlias

import numpy as np

from rpinn.base.arrays import Floats, Indices, Mask
from rpinn.mesh.locate import closest
from rpinn.problem.definition import Problem
from rpinn.problem.geometry.domain import Domain, Region
from rpinn.problem.outputs.quadrature import ROUGH, boundary, integrated_region, rule
from rpinn.problem.outputs.reductions import Reduction

Height: TypeAlias = Callable[[Floats, Floats, Indices], Floats]  # of points, normals and materials

# The random points of a site, the starts of its search, and the rounds of that.
_FULL, _ROUGH = (2048, 6, 26), (256, 1, 8)
_SHRINKING = 0.55  # of the search's radius, each round
_TRIAL = 5  # rounds, after which a site that is clearly behind is dropped
_BLOCK = 2**17  # points at once


class _Site(NamedTuple):
    """A region in which to search, or with none the whole domain.

    samples: (n, space), in the unit box; a region's lie on its flat simplices. reach: a few times
    the distance between them. side: the material whose values an interface takes.
    """

    domain: Domain
    samples: Floats
    reach: float
    region: Region | None = None
    side: int | None = None

    def at(self, unit: Floats, rest: Floats) -> tuple[Floats, Floats, Floats, Indices, Mask]:
        """Move points (rows, ..., space) of the unit box to the nearest ones of the site.

        Return them as a list, with their true points, normals, materials, and which are inside.
        """
        domain, d = self.domain, self.domain.space_dimension
        unit, lower, extent = unit.reshape(-1, d).clip(0, 1), domain.lower[:d], domain.extent[:d]
        space, normals = lower + unit * extent, 0 * unit
        if self.region:
            corners = (self.region.corners - lower) / extent
            simplex, _, barycentric = closest(corners, unit)
            unit = np.einsum("nk,nkd->nd", barycentric, corners[simplex])
            space, normals = self.region.at(simplex, barycentric)
        points = np.hstack([space, rest.repeat(len(unit) // len(rest), axis=0)])
        side = domain.material_of(space) if self.side is None else np.full(len(unit), self.side)
        if self.region or domain.is_box:
            return unit, points, normals, side, np.ones(len(unit), bool)
        return unit, points, normals, side, domain.contains(points[:, : domain.dimension])


def largest(
    problem: Problem, reduction: Reduction, height: Height, rest: Floats, share: float
) -> Floats:
    """Return the largest height for each row of `rest`, which holds time and the family.

    A `share` below 1 searches roughly. One above 1 starts from other points, to check the first.
    """
    count, starts, rounds = _ROUGH if share < 1 else _FULL
    sites = list(_sites(problem, reduction, count, np.random.default_rng(int(share > 1))))
    step = 1 + _BLOCK // sum(len(site.samples) for site in sites)
    tops = np.empty(len(rest))
    for row in range(0, len(rest), step):
        tops[row : row + step] = _search(sites, height, rest[row : row + step], starts, rounds)
    return tops


def _sites(
    problem: Problem, reduction: Reduction, count: int, rng: np.random.Generator
) -> Iterator[_Site]:
    """Yield sites that cover the place. Its quadrature's mesh brings the narrow features."""
    domain, d = problem.domain, problem.domain.space_dimension
    lower, extent = domain.lower[:d], domain.extent[:d]
    random = (1.1 * rng.random((count, domain.dimension)) - 0.05).clip(0, 1 - 1e-15)

    def along(region: Region, side: int | None = None) -> _Site:
        points = replace(region, curved=None).points(random[: count if d > 2 else count // 4])[0]
        reach, points = 4 * len(points) ** (-1 / max(1, d - 1)), points[:, :d]
        if reduction.place is not None and domain.has_mesh:
            points = np.vstack([points, region.corners.mean(axis=1)])
        return _Site(domain, (points - lower) / extent, reach, region, side)

    if reduction.place is not None:
        yield along(integrated_region(problem, reduction))
        return
    points = np.vstack([rule(problem, reduction, ROUGH).points, domain.points(random)[:, :d]])
    yield _Site(domain, (points - lower) / extent, 4 * count ** (-1 / d))
    if not domain.is_box and (walls := boundary(problem)):
        yield along(walls)
    for term in problem.terms:
        if term.region and term.sides:
            yield from (along(term.region, side) for side in term.sides)


def _search(sites: list[_Site], height: Height, rest: Floats, starts: int, rounds: int) -> Floats:
    """From each site's best samples, try a cloud of steps, take the best, and shrink the cloud."""

    def visit(sites: list[_Site], tried: Floats) -> tuple[Floats, Floats]:
        """Move points (sites, rows, ..., space) into their sites, and give their heights."""
        mapped = (site.at(unit, rest) for site, unit in zip(sites, tried, strict=True))
        unit, points, normals, materials, inside = map(np.concatenate, zip(*mapped, strict=True))
        heights = np.full(len(points), -np.inf)
        heights[inside] = height(points[inside], normals[inside], materials[inside])
        return unit.reshape(tried.shape), heights.reshape(tried.shape[:-1])

    rng, d = np.random.default_rng(0), sites[0].domain.space_dimension
    sampled = [visit([site], np.tile(site.samples, (1, len(rest), 1, 1)))[1][0] for site in sites]
    orders = (np.argsort(-heights, axis=1, kind="stable")[:, :starts] for heights in sampled)
    best = np.array([site.samples[order] for site, order in zip(sites, orders, strict=True)])
    top, slowness = np.hstack(sampled).max(axis=1), max(1, d // 2)
    spread = np.ma.masked_invalid(np.hstack(sampled)).ptp(axis=1).filled(0)
    # A region of single points leaves nowhere to go.
    kept = [k for k, s in enumerate(sites) if s.region is None or s.region.corners.shape[1] > 1]
    for number in range(rounds * slowness):
        sites, best = [sites[k] for k in kept], best[kept]
        if not sites:
            break
        steps = _SHRINKING ** (number / slowness) * rng.uniform(-1, 1, (12 * d, d))
        # Some keep a coordinate, which may be at its best already, against a face.
        steps[::2] *= rng.random((6 * d, d)) < 0.5
        steps[0] = 0
        steps = np.array([site.reach * steps for site in sites])
        tried, heights = visit(sites, best[..., None, :] + steps[:, None, None])
        best = np.take_along_axis(tried, heights.argmax(axis=3)[..., None, None], 3)[..., 0, :]
        tops = heights.max(axis=(2, 3))
        top = np.maximum(top, tops.max(axis=0))
        is_behind = (tops < top - 0.02 * spread).all(axis=1) & (number >= _TRIAL * slowness)
        kept = np.flatnonzero(~is_behind).tolist()
    return top
