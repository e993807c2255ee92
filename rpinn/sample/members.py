"""Which member of a family each point stands for."""

from dataclasses import dataclass, replace

import numpy as np

from rpinn.base.arrays import Floats
from rpinn.problem.statement import Range
from rpinn.sample.points import PointSet
from rpinn.sample.sequences import unit_points

# Members are 1/cos of this times as dense at a range's ends as in its middle. A fit is worst at the
# ends, where it is held from one side only.
_BEND = 1.3


@dataclass(frozen=True)
class Members:
    """Members are drawn evenly in a unit cube, which `values` maps onto the ranges."""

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
