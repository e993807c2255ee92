"""Points for the conditions: shared among them by measure, and drawn toward their misfit."""

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from rpinn.base.arrays import Floats, Indices
from rpinn.base.settings import Points
from rpinn.sample.points import CONDITION, PointSet
from rpinn.sample.recad import proportional
from rpinn.sample.residual import density
from rpinn.sample.sequences import unit_points

if TYPE_CHECKING:
    from rpinn.problem.definition import Problem

_COUNTS = {1: 16, 2: 400, 3: 1200, 4: 2000}  # by the number of coordinates
_POOL = 16  # candidates for each point


def condition_counts(problem: "Problem", total: int | None) -> Indices:
    """Half of the points are shared equally, so that a small part gets enough; half by measure."""
    regions = [term.region for term in problem.conditions if term.region]
    total = max(total or max(_COUNTS[problem.domain.dimension], 8 * len(regions)), len(regions))
    full = problem.domain.dimension - 1
    measure = np.array([r.shares.sum() if r.dimension == full else 0 for r in regions])
    equal = np.where([r.dimension == full for r in regions], 1.0, 0.1)
    shares = equal / equal.sum() + (measure / measure.sum() if measure.any() else 0)
    ends = np.round(np.cumsum(shares) / shares.sum() * (total - len(regions)))
    return 1 + np.diff(ends, prepend=0).astype(np.int64)


def condition_points(
    problem: "Problem",
    settings: Points,
    rng: np.random.Generator,
    misfit: Callable[[PointSet], Floats] | None = None,
) -> list[PointSet]:
    """With `misfit`, the density is half uniform and half in proportion to it.

    Each point then weighs the inverse of its density.
    """
    if not problem.conditions:
        return []
    found = []
    for number, count in enumerate(condition_counts(problem, settings.conditions), start=1):
        region = problem.terms[number].region
        assert region is not None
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
        found.append(candidates)
    return found


def _along_a_path(unit: Floats) -> Indices:
    """An order in which neighbours follow each other, so that every k-th point is well spread."""
    strips = max(1, round((len(unit) / _POOL) ** (1 / unit.shape[1])))
    return np.lexsort([unit[:, -1], *np.floor(unit[:, :-1] * strips).T])
