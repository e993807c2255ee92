"""Where a problem holds: its coordinates, and which points lie inside and in what material."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from rpinn.base.arrays import Floats, Indices, Mask
from rpinn.mesh.fitted import Fitted
from rpinn.mesh.locate import locate
from rpinn.mesh.simplex import Mesh
from rpinn.mesh.skin import stands_for_curve
from rpinn.mesh.warp import Warp
from rpinn.problem.geometry.shapes import Geometry

TIME = "t"
MAX_MESHED = 3  # coordinates of space

# A point on a curved boundary lies outside the mesh's straight facets by a part of a cell.
_ROUNDED = 0.25
_MOST_SLACK = 1e-4  # of the box; a file's cells may be allowed more


@dataclass(frozen=True, eq=False)
class Space:
    """A box, perhaps cut by shapes, or a mesh of space; with or without time, which comes last.

    bounds: (d, 2), the bounding box. periodic: numbers of coordinates.
    file: a mesh file's own cells, before any cut. warp: bends those that are curved.
    """

    coordinates: tuple[str, ...]
    bounds: Floats
    file: Mesh | None = None
    periodic: tuple[int, ...] = ()
    geometry: Geometry = field(default_factory=Geometry)
    warp: Warp | None = None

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

    @property
    def is_shaped(self) -> bool:
        return bool(self.geometry.shapes)

    @property
    def mesh(self) -> Mesh | None:
        """The mesh that gives it its shape, which a whole box does not need."""
        return self.fitted.mesh if self.fitted and not self.is_box else self.file

    @cached_property
    def is_polygon(self) -> bool:
        """Whether it is a mesh file of straight cells, whose walls seem to stand for curves."""
        return bool(self.file and self.mesh and not self.warp and stands_for_curve(self.mesh))

    @property
    def is_box(self) -> bool:
        """Whether it is a whole box, though perhaps of several materials."""
        return self.file is None and not self.is_shaped

    @property
    def has_mesh(self) -> bool:
        """Whether it has few enough coordinates to be meshed."""
        return self.space_dimension <= MAX_MESHED

    @property
    def fitted(self) -> Fitted | None:
        return self.geometry.fitted

    @property
    def material_count(self) -> int:
        return self.geometry.count

    @property
    def spans(self) -> str:
        """The range of each coordinate in words, for messages."""
        return ", ".join(
            f"{name} is periodic" if axis in self.periodic else f"{name} spans [{a:g}, {b:g}]"
            for axis, (name, a, b) in enumerate(zip(self.coordinates, *self.bounds.T, strict=True))
        )

    def on_face(self, corners: Floats, axis: int, end: int) -> Mask:
        """Tell which simplices lie in the box's lower (0) or upper (1) face across an axis."""
        gaps = np.abs(corners[..., axis] - self.bounds[axis, end])
        return (gaps <= 1e-9 * self.extent[axis]).all(axis=1)

    def to_unit(self, points: Floats) -> Floats:
        """Return coordinates in which the bounding box is [0, 1]^d."""
        return (points - self.lower) / self.extent

    def contains(self, points: Floats, slack: float = 1e-9) -> Mask:
        """Tell which points are inside, to a `slack` relative to the box or to a file's cells."""
        d = self.space_dimension
        first, of_box = d if self.file else 0, min(slack, _MOST_SLACK)
        inside = np.abs(self.to_unit(points)[:, first:] - 0.5).max(1, initial=0) <= 0.5 + of_box
        if self.is_shaped:
            inside &= self.geometry.contains(points[:, :d], of_box)
        if self.file is not None:
            straight = self.warp.inverse(points[:, :d]) if self.warp else points[:, :d]
            inside &= locate(self.file, straight, slack) >= 0
        return inside

    def is_near(self, points: Floats) -> Mask:
        """Tell which of a user's points are inside but for rounding. Later columns are ignored."""
        return self.contains(points[:, : self.dimension], _ROUNDED)

    def at_start(self, points: Floats) -> Floats:
        """Return points of space (n, space) at the first instant, if there is time."""
        return np.hstack([points, np.tile(self.lower[points.shape[1] :], (len(points), 1))])

    def material_of(self, points: Floats) -> Indices:
        """Return each point's material. Columns after those of space are ignored."""
        return self.geometry.material_of(points[:, : self.space_dimension])
