"""Sequences of points that fill the unit cube, and the domain."""

import numpy as np

from rpinn.base.arrays import Floats
from rpinn.problem.geometry.domain import Domain

_MOST_DRAWS = 20  # for each point wanted, when drawing in a mesh's bounding box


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
