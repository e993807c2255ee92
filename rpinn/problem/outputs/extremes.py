"""The largest value of a function over a place: the best of many points, then a local search.

The search needs no derivative, so it serves kinks too. It runs in the domain and, since the
largest value so often lies there, along the boundary and each side of the interfaces.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeAlias

import numpy as np

from rpinn.base.arrays import Floats, Indices, Mask
from rpinn.problem.definition import Problem
from rpinn.problem.geometry.domain import Domain, Region
from rpinn.problem.outputs.quadrature import ROUGH, boundary, integrated_region, rule
from rpinn.problem.outputs.reductions import Reduction

Height: TypeAlias = Callable[[Floats, Floats, Indices], Floats]  # of points, normals and materials

# The random points of a chart, the starts of its search, and the rounds of that.
_FULL, _ROUGH = (2048, 6, 26), (256, 1, 8)
_SHRINKING = 0.55  # of the search's radius, each round
_TRIAL = 5  # rounds, after which a chart that is clearly behind is dropped
_BLOCK = 2**17  # points at once


class _Chart(NamedTuple):
    """A map of the unit cube onto a region, or with none onto the domain's box.

    samples: (n, space). reach: a few times the distance between the random ones.
    side: the material whose values an interface takes.
    """

    domain: Domain
    samples: Floats
    reach: float
    region: Region | None = None
    side: int | None = None

    def at(self, unit: Floats, rest: Floats) -> tuple[Floats, Floats, Indices, Mask]:
        """Map (rows, ..., space) to points, normals and materials; and tell which are inside."""
        domain, d = self.domain, self.domain.space_dimension
        unit = unit.reshape(-1, d)
        if self.region:
            space, normals = self.region.points(unit.clip(max=1 - 1e-15))
        else:
            space, normals = domain.lower[:d] + unit * domain.extent[:d], 0 * unit
        points = np.hstack([space[:, :d], rest.repeat(len(unit) // len(rest), axis=0)])
        side = domain.material_of(space) if self.side is None else np.full(len(unit), self.side)
        if self.region or domain.is_box:
            return points, normals, side, np.ones(len(unit), bool)
        return points, normals, side, domain.contains(points[:, : domain.dimension])


def largest(
    problem: Problem, reduction: Reduction, height: Height, rest: Floats, share: float
) -> Floats:
    """Return the largest height for each row of `rest`, which holds time and the family.

    A `share` below 1 searches roughly. One above 1 starts from other points, to check the first.
    """
    count, starts, rounds = _ROUGH if share < 1 else _FULL
    charts = list(_charts(problem, reduction, count, np.random.default_rng(int(share > 1))))
    step = 1 + _BLOCK // sum(len(chart.samples) for chart in charts)
    tops = np.empty(len(rest))
    for row in range(0, len(rest), step):
        tops[row : row + step] = _search(charts, height, rest[row : row + step], starts, rounds)
    return tops


def _charts(
    problem: Problem, reduction: Reduction, count: int, rng: np.random.Generator
) -> Iterator[_Chart]:
    """Yield charts that cover the place. Its quadrature's mesh brings the narrow features."""
    domain, d = problem.domain, problem.domain.space_dimension
    random = rng.random((count if d > 2 else count // 4, d))
    reach = 4 * len(random) ** (-1 / max(1, d - 1))
    if reduction.place is not None:
        region = integrated_region(problem, reduction)
        in_each = rng.random((len(region.shares), 4 if domain.has_mesh else 0, d))
        in_each[..., 0] = (region.shares.cumsum() - in_each[..., 0].T * region.shares).T
        in_each[..., 0] /= region.measure
        yield _Chart(domain, np.vstack([random, in_each.reshape(-1, d)]), reach, region)
        return
    unit = (1.1 * rng.random((count, domain.dimension)) - 0.05).clip(0, 1 - 1e-15)
    points = np.vstack([rule(problem, reduction, ROUGH).points, domain.points(unit)[:, :d]])
    samples = ((points - domain.lower[:d]) / domain.extent[:d]).clip(0, 1)
    yield _Chart(domain, samples, 4 * count ** (-1 / d))
    if not domain.is_box and (walls := boundary(problem)):
        yield _Chart(domain, random, reach, walls)
    for term in problem.terms:
        for side in term.sides or ():
            yield _Chart(domain, random, reach, term.region, side)


def _search(charts: list[_Chart], height: Height, rest: Floats, starts: int, rounds: int) -> Floats:
    """From each chart's best samples, try a cloud of steps, take the best, and shrink the cloud."""

    def heights(charts: list[_Chart], unit: Floats) -> Floats:
        """Return the heights at (charts, rows, ..., space) by one call, and -inf outside."""
        mapped = (chart.at(part, rest) for chart, part in zip(charts, unit, strict=True))
        points, normals, materials, inside = map(np.concatenate, zip(*mapped, strict=True))
        values = np.full(len(points), -np.inf)
        values[inside] = height(points[inside], normals[inside], materials[inside])
        return values.reshape(unit.shape[:-1])

    rng, d = np.random.default_rng(0), charts[0].domain.space_dimension
    sampled = [heights([c], np.tile(c.samples, (1, len(rest), 1, 1)))[0] for c in charts]
    orders = (np.argsort(-values, axis=1, kind="stable")[:, :starts] for values in sampled)
    best = np.array([chart.samples[order] for chart, order in zip(charts, orders, strict=True)])
    spread = np.ma.masked_invalid(np.hstack(sampled)).ptp(axis=1).filled(0)
    slowness = max(1, d // 2)
    for number in range(rounds * slowness):
        steps = _SHRINKING ** (number / slowness) * rng.uniform(-1, 1, (12 * d, d))
        # Some keep a coordinate, which may be at its best already, against a face.
        steps[::2] *= rng.random((6 * d, d)) < 0.5
        steps[0] = 0
        steps = np.array([chart.reach * steps for chart in charts])
        tried = (best[..., None, :] + steps[:, None, None]).clip(0, 1)
        reached = heights(charts, tried)
        best = np.take_along_axis(tried, reached.argmax(axis=3)[..., None, None], 3)[..., 0, :]
        tops = reached.max(axis=(2, 3))
        if number == _TRIAL * slowness:
            kept = np.flatnonzero(~(tops < tops.max(axis=0) - 0.02 * spread).all(axis=1))
            charts, best = [charts[k] for k in kept], best[kept]
    return tops.max(axis=0)
