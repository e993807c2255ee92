"""The domain, and the pieces of it on which residuals are asked to vanish."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rpinn.base.arrays import Floats, Mask
from rpinn.mesh.simplex import Mesh, measures, points_in

TIME = "t"


@dataclass(frozen=True, eq=False)
class Domain:
    """A box, or a mesh of space, with or without time. Time is the last coordinate.

    bounds: (d, 2), the bounding box. mesh: None for a box. periodic: numbers of coordinates.
    """

    coordinates: tuple[str, ...]
    bounds: Floats
    mesh: Mesh | None = None
    periodic: tuple[int, ...] = ()

    @property
    def dimension(self) -> int:
        return len(self.coordinates)

    @property
    def has_time(self) -> bool:
        return self.coordinates[-1] == TIME

    @property
    def space_dimension(self) -> int:
        return self.dimension - self.has_time

    @property
    def lower(self) -> Floats:
        return self.bounds[:, 0]

    @property
    def extent(self) -> Floats:
        return self.bounds[:, 1] - self.bounds[:, 0]

    @property
    def times(self) -> tuple[float, float] | None:
        return (self.bounds[-1, 0], self.bounds[-1, 1]) if self.has_time else None

    @cached_property
    def fill(self) -> float:
        """The share of the bounding box that the domain takes."""
        if self.mesh is None:
            return 1.0
        return float(self.mesh.volumes.sum() / self.extent[: self.space_dimension].prod())

    def to_unit(self, points: Floats) -> Floats:
        """Coordinates in which the bounding box is [0, 1]^d."""
        return (points - self.lower) / self.extent

    def points(self, unit: Floats) -> Floats:
        """Map the unit cube (n, d) onto the domain, keeping the density uniform."""
        if self.mesh is None:
            return self.lower + unit * self.extent
        corners = self.mesh.corners
        return Region(self, corners, np.zeros_like(corners[:, 0]), self.times).points(unit)[0]

    def contains(self, points: Floats, slack: float = 1e-9) -> Mask:
        """`slack` is relative to the box's sides, or to a mesh's cells."""
        first = 0 if self.mesh is None else self.space_dimension
        inside = np.abs(self.to_unit(points)[:, first:] - 0.5).max(axis=1, initial=0) <= 0.5 + slack
        if self.mesh is not None:
            from rpinn.mesh.locate import locate  # scipy.spatial is slow to import

            inside &= locate(self.mesh, points[:, :first], slack) >= 0
        return inside


@dataclass(frozen=True, eq=False)
class Region:
    """Simplices of space during an interval of time, which may be one instant.

    corners: (m, k + 1, space dimension). normals: (m, space dimension), zero off the boundary.
    """

    domain: Domain
    corners: Floats
    normals: Floats
    times: tuple[float, float] | None

    @property
    def is_instant(self) -> bool:
        return self.times is not None and self.times[0] == self.times[1]

    @property
    def dimension(self) -> int:
        return self.corners.shape[1] - 1 + (self.times is not None and not self.is_instant)

    @cached_property
    def shares(self) -> Floats:
        """The measure of each simplex, with the domain scaled to the unit box."""
        return measures(self.corners / self.domain.extent[: self.domain.space_dimension])

    def points(self, unit: Floats) -> tuple[Floats, Floats]:
        """Map the unit cube (n, max(dimension, 1)) onto the region: points and their normals.

        The first number picks the simplex and then serves again within it, which keeps a
        low-discrepancy sequence evenly spread.
        """
        ends = np.cumsum(self.shares)
        along = unit[:, 0] * ends[-1]
        simplex = np.searchsorted(ends, along, side="right").clip(max=len(ends) - 1)
        unit = unit.copy()
        unit[:, 0] = (1 - (ends[simplex] - along) / self.shares[simplex]).clip(0, 1)
        points = points_in(self.corners[simplex], unit[:, : self.corners.shape[1] - 1])
        if self.times is not None:
            start, end = self.times
            points = np.column_stack([points, start + unit[:, -1] * (end - start)])
        return points, self.normals[simplex]
