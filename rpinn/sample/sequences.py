"""Sequences of points that fill the unit cube, the domain, and the ranges of a family."""

from dataclasses import dataclass, replace

import numpy as np

from rpinn.base.arrays import Floats
from rpinn.problem.geometry.domain import Domain
from rpinn.problem.statement import Range
from rpinn.sample.points import PointSet

_MOST_DRAWS = 20  # for each point wanted, when drawing in a mesh's bounding box
# Members are 1/cos of this times as dense at a range's ends as in its middle. A fit is worst at the
# ends, where it is held from one side only.
_BEND = 1.3


def unit_points(sequence: str, count: int, dimension: int, rng: np.random.Generator) -> Floats:
    """Return exactly `count` points in the unit cube. Each seed gives other points."""
    if sequence == "random" or count == 0:
        return rng.random((count, dimension))
    if sequence == "grid":
        return _grid(count, dimension, rng)
    from scipy.stats import qmc  # slow to import, and many jobs draw no sequence

    if sequence == "latin_hypercube":
        return qmc.LatinHypercube(dimension, rng=rng).random(count)
    if sequence == "halton":
        return qmc.Halton(dimension, rng=rng).random(count)
    if sequence == "hammersley":
        first = (np.arange(count) + rng.random()) / count
        return np.column_stack([first, qmc.Halton(dimension, rng=rng).random(count)[:, :-1]])
    return qmc.Sobol(dimension, rng=rng).random_base2((int(count) - 1).bit_length())[:count]


def _grid(count: int, dimension: int, rng: np.random.Generator) -> Floats:
    """Return the smallest even grid with enough nodes, shifted at random, less the surplus."""
    sides = np.full(dimension, int(count ** (1 / dimension) + 1e-9))
    for axis in range(dimension):
        sides[axis] += sides.prod() < count
    nodes = (np.indices(tuple(sides)).reshape(dimension, -1).T + rng.random(dimension)) / sides
    return nodes[np.sort(rng.permutation(len(nodes))[:count])]


def domain_points(domain: Domain, sequence: str, count: int, rng: np.random.Generator) -> Floats:
    """Return the sequence in the bounding box, less what falls outside the domain.

    A domain that fills little of its box, or whose cells are curved, has the sequence mapped into
    its cells instead.
    """
    if domain.is_box or domain.warp or sequence == "random" or domain.fill * _MOST_DRAWS < 1:
        mappable = "hammersley" if sequence == "grid" and not domain.is_box else sequence
        return domain.points(unit_points(mappable, count, domain.dimension, rng))
    draws = count / domain.fill
    while True:
        draws = int(1.02 * draws) + 10
        points = domain.lower + domain.extent * unit_points(sequence, draws, domain.dimension, rng)
        inside = np.flatnonzero(domain.contains(points, slack=0))
        if len(inside) >= count:
            return points[np.sort(rng.permutation(inside)[:count])]


@dataclass(frozen=True)
class Members:
    """A family's members are drawn evenly in a unit cube, which `values` maps onto the ranges."""

    ranges: dict[str, Range]

    def values(self, unit: Floats) -> Floats:
        """Return the members (n, ranges) in their own units."""
        bent = (1 + np.sin(_BEND * (2 * unit - 1)) / np.sin(_BEND)) / 2
        spans = self.ranges.values()
        return np.column_stack([span.at(part) for span, part in zip(spans, bent.T, strict=True)])

    def to_unit(self, points: Floats) -> Floats:
        """Return the inverse of `values`, from the points' last columns."""
        spans, first = enumerate(self.ranges.values()), points.shape[1] - len(self.ranges)
        bent = np.column_stack([span.to_unit(points[:, first + k]) for k, span in spans])
        return (1 + np.arcsin((2 * bent - 1) * np.sin(_BEND)) / _BEND) / 2

    def at(self, points: PointSet, unit: Floats) -> PointSet:
        """Return the points with these members, (n, ranges) or one for all, as further columns."""
        values = self.values(np.broadcast_to(unit, (len(points.points), len(self.ranges))))
        return replace(points, points=np.hstack([points.points, values]))

    def spread(self, points: PointSet, rng: np.random.Generator) -> PointSet:
        """Return the points, with members from all over the family."""
        if not self.ranges:
            return points
        unit = unit_points("latin_hypercube", len(points.points), len(self.ranges), rng)
        return self.at(points, unit)
