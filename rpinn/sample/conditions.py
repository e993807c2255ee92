"""Points for conditions and interfaces: shared by measure, and drawn toward their misfit."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from rpinn.base.arrays import Floats, Indices
from rpinn.base.settings import Points
from rpinn.problem.definition import Problem
from rpinn.sample.points import CONDITION, PointSet
from rpinn.sample.recad import proportional
from rpinn.sample.residual import density
from rpinn.sample.sequences import unit_points

_COUNTS = {1: 16, 2: 400, 3: 1200, 4: 2000}  # by the number of coordinates
_INTERFACE = 0.3  # of those, for one interface; and by the root of their number for more
_POOL = 8  # candidates for each point
_SQUARE = 16  # points in each square of the strips along which they are ordered


def condition_counts(problem: Problem, total: int | None) -> Indices:
    """Half of the points are shared equally, so that a small part gets enough; half by measure.

    Unless the total is given, interfaces bring points of their own.
    """
    regions, full = [t.region for t in problem.terms if t.region], problem.domain.dimension - 1
    usual = _COUNTS.get(full + 1, _COUNTS[4])
    interfaces = len(regions) - len(problem.conditions)
    usual += round(usual * _INTERFACE * np.sqrt(interfaces))
    total = max(total or max(usual, 8 * len(regions)), len(regions))
    measure = np.array([r.measure if r.dimension == full else 0 for r in regions])
    equal = np.where([r.dimension == full for r in regions], 1.0, 0.1)
    shares = equal / equal.sum() + (measure / measure.sum() if measure.any() else 0)
    ends = np.round(np.cumsum(shares) / shares.sum() * (total - len(regions)))
    return 1 + np.diff(ends, prepend=0).astype(np.int64)


def condition_points(
    problem: Problem,
    settings: Points,
    rng: np.random.Generator,
    misfit: Callable[[PointSet], Floats] | None = None,
) -> list[PointSet]:
    """With `misfit`, the density is half uniform and half in proportion to it.

    Each point then weighs the inverse of its density.
    """
    regions = {number: term.region for number, term in enumerate(problem.terms) if term.region}
    sets, counts = [], condition_counts(problem, settings.conditions) if regions else ()
    for (number, region), count in zip(regions.items(), counts, strict=True):
        adapt = misfit is not None and region.dimension > 0
        # A full grid has too few distinct first coordinates to choose among a region's simplices.
        grid = settings.sequence == "grid" and region.dimension > 1
        sequence = "hammersley" if grid else settings.sequence
        unit = unit_points(sequence, count * (_POOL if adapt else 1), region.dimension or 1, rng)
        if region.dimension == 0:
            unit[:, 0] = (np.arange(count) + 0.5) / count  # each end of an interval gets its share
        points, normals = region.points(unit[_along_a_path(unit)])
        candidates = PointSet.of(points, CONDITION, number, normals)
        if misfit is not None and adapt:
            chance = density(misfit(candidates), power=1, offset=1)
            chosen = np.repeat(np.arange(len(chance)), proportional(chance, count, rng))
            weight = 1 / chance[chosen]
            candidates = replace(candidates[chosen], weight=weight / weight.mean())
        sets.append(candidates)
    return sets


def _along_a_path(unit: Floats) -> Indices:
    """Order the points so that neighbours follow each other, and every k-th one is well spread."""
    strips = max(1, round((len(unit) / _SQUARE) ** (1 / unit.shape[1])))
    return np.lexsort([unit[:, -1], *np.floor(unit[:, :-1] * strips).T])
