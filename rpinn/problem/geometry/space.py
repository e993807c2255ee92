"""Where a problem holds: its coordinates, and which points lie inside and in what material."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from rpinn.base.arrays import Floats, Indices, Mask
from rpinn.base.files import nested, unnested
from rpinn.mesh.fitted import Fitted
from rpinn.mesh.levels import NEAR, Levels
from rpinn.mesh.locate import locate, nearest
from rpinn.mesh.simplex import Mesh, distinct_rows
from rpinn.mesh.skin import stands_for_curve
from rpinn.mesh.trees import Signs, Tree, verdict
from rpinn.mesh.warp import Warp

TIME = "t"
MAX_MESHED = 3  # coordinates of space

# A point on a curved boundary lies outside the mesh's straight facets by a part of a cell.
_ROUNDED = 0.25
_MOST_SLACK = 1e-4  # of the box; a file's cells may be allowed more
_SLENDER = 30  # a box's longest side over its shortest, past which their units probably differ


@dataclass(frozen=True, eq=False)
class Geometry:
    """A domain's shapes and materials. Tests are trees over the signs of `levels` and groups.

    inside: the domain's test. shapes: by name, the test of what each takes away.
    tests: those of the equations. truths: (cases, tests) each combination of them that occurs, and
    materials: (cases,) a material in which it does. across: the material beyond each of the walls.
    """

    levels: Levels = field(default_factory=lambda: Levels([], np.ones(1)))
    inside: Tree = 1.0
    shapes: dict[str, Tree] = field(default_factory=dict)
    tests: list[Tree] = field(default_factory=list)
    truths: Mask = field(default_factory=lambda: np.zeros((1, 0), bool))
    materials: Indices = field(default_factory=lambda: np.zeros(1, np.int64))
    fitted: Fitted | None = None
    across: Indices | None = None

    @cached_property
    def count(self) -> int:
        return int(self.materials.max(initial=0)) + 1

    def on(self, fitted: Fitted, materials: Indices) -> "Geometry":
        """Return it with this mesh, whose cells are in these materials."""
        mesh = replace(fitted.straight, labels=materials if materials.any() else None)
        levels = replace(fitted.levels, warp=None)
        return replace(self, levels=levels, fitted=replace(fitted, straight=mesh), across=None)

    def divided(self, materials: Indices, truths: Mask) -> "Geometry":
        """Return it with the cases that occur among some places' materials and truths."""
        rows = np.column_stack([materials, truths])
        cases = rows[distinct_rows(rows)[0]]
        return replace(self, truths=cases[:, 1:] > 0, materials=cases[:, 0])

    def contains(self, points: Floats, slack: float) -> Mask:
        """Tell which points of space are inside, or within `slack` of the domain's size of that."""
        if not slack:
            return self.levels.hold([self.inside], points / self.levels.scale)[:, 0]
        return np.broadcast_to(verdict(self.inside, *self._signs(points, slack))[1], len(points))

    def material_of(self, points: Floats) -> Indices:
        """Return each point's material: by the tests, or by the mesh where they leave a choice."""
        if self.count == 1 or not len(points):
            return np.zeros(len(points), np.int64)
        signs = self._signs(points, 2 * NEAR)
        verdicts = [np.broadcast_to(v, len(points)) for t in self.tests for v in verdict(t, *signs)]
        sample, labels = distinct_rows(np.packbits(np.column_stack(verdicts), axis=1))
        sure, may = (np.array(verdicts[end::2]).T[sample, None] for end in (0, 1))
        agrees = ((sure <= self.truths) & (self.truths <= may)).all(axis=2)
        allowed = agrees @ (self.materials[:, None] == np.arange(self.count))
        allowed[~allowed.any(axis=1)] = True
        materials = allowed.argmax(axis=1)[labels]
        is_doubtful = (allowed.sum(axis=1) > 1)[labels] & np.isfinite(points).all(axis=1)
        if (fitted := self.fitted) and len(rows := np.flatnonzero(is_doubtful)):
            materials[rows] = _nearest(fitted, points[rows], allowed, labels[rows])
        return materials

    def _signs(self, points: Floats, slack: float) -> tuple[Signs, Signs]:
        """Return the least and the most that each sign may be within `slack` of the points."""
        low: Signs = dict.fromkeys(self.fitted.straight.groups if self.fitted else (), 0.0)
        high: Signs = dict.fromkeys(low, 1.0)
        for level, distance in enumerate(self.levels.distances(points / self.levels.scale).T):
            low[level], high[level] = 1.0 * (distance > slack), 1.0 * (distance > -slack)
        return low, high

    def stored(self) -> tuple[dict[str, Any], dict[str, Floats]]:
        """Return the entry and the arrays that `stored_geometry` reads."""
        entry = {
            "scale": self.levels.scale.tolist(),
            "levels": self.levels.trees,
            "inside": self.inside,
            "shapes": self.shapes,
            "tests": self.tests if self.count > 1 else [],
        }
        arrays: dict[str, Any] = {}
        if self.count > 1:
            arrays["materials.cases"] = np.column_stack([self.materials, self.truths])
            arrays |= {} if self.across is None else {"materials.across": self.across}
        if fitted := self.fitted:
            mesh, seams = fitted.straight, {"seams": fitted.seams} if len(fitted.seams) else {}
            arrays |= nested("mesh", mesh.arrays) | nested("part", mesh.parts)
            arrays |= nested("group", mesh.groups)
            arrays |= nested("fitted", {"walls": fitted.walls, "on": fitted.on} | seams)
        return entry, arrays


@dataclass(eq=False)
class Space:
    """A box, perhaps cut by shapes, or a mesh of space; with or without time, which comes last.

    bounds: (d, 2), the bounding box. periodic: numbers of coordinates.
    file: a mesh file's own cells, before any cut. warp: bends those that are curved.
    is_box: it is a whole box, though perhaps of several materials.
    has_mesh: it has few enough coordinates to be meshed.
    """

    coordinates: tuple[str, ...]
    bounds: Floats
    file: Mesh | None = None
    periodic: tuple[int, ...] = ()
    geometry: Geometry = field(default_factory=Geometry)
    warp: Warp | None = None

    def __post_init__(self) -> None:
        self.dimension, self.has_time = len(self.coordinates), self.coordinates[-1] == TIME
        self.space_dimension = self.dimension - self.has_time
        self.lower, self.extent = self.bounds[:, 0], self.bounds[:, 1] - self.bounds[:, 0]
        self.times = (self.bounds[-1, 0], self.bounds[-1, 1]) if self.has_time else None
        self.is_shaped = bool(self.geometry.shapes)
        self.is_box = self.file is None and not self.is_shaped
        self.has_mesh = self.space_dimension <= MAX_MESHED
        self.fitted, self.material_count = self.geometry.fitted, self.geometry.count

    @property
    def mesh(self) -> Mesh | None:
        """The mesh that gives it its shape, which a whole box does not need."""
        return self.fitted.mesh if self.fitted and not self.is_box else self.file

    @cached_property
    def is_polygon(self) -> bool:
        """Whether it is a mesh file of straight cells, whose walls seem to stand for curves."""
        return bool(self.file and self.mesh and not self.warp and stands_for_curve(self.mesh))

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


def _nearest(fitted: Fitted, points: Floats, allowed: Mask, labels: Indices) -> Indices:
    """Return for each point the nearest of the materials `allowed[label]`."""
    mesh, of_cells, levels = fitted.straight, fitted.of_cells, fitted.levels
    points = levels.warp.inverse(points) if levels.warp else points
    cells = locate(mesh, points)
    is_lost = (cells < 0) | ~allowed[labels, of_cells[cells]]
    for label in np.unique(labels[is_lost]):
        rows, among = is_lost & (labels == label), np.flatnonzero(allowed[label, of_cells])
        corners = mesh.vertices[mesh.cells[among]]
        cells[rows] = among[nearest(corners / levels.scale, points[rows] / levels.scale)]
    return of_cells[cells]


def scales(extent: Floats) -> list[Floats]:
    """Return lengths to mesh in: one for all sides, so that a circle stays round, or one each."""
    each = 2.0 ** np.ceil(np.log2(extent))
    alike, slenderness = np.full(len(each), each.max()), extent.max() / extent.min()
    if slenderness < 4 or slenderness > 1e5:
        return [alike if slenderness < 4 else each]
    return [alike, each] if slenderness < _SLENDER else [each, alike]


def stored_mesh(arrays: Mapping[str, Floats]) -> Mesh:
    """Read from a statement's arrays the mesh that has the parts and the groups."""
    parts, groups = (dict(sorted(unnested(key, arrays).items())) for key in ("part", "group"))
    labels = arrays.get("mesh.labels")
    return Mesh(arrays["mesh.vertices"], arrays["mesh.cells"], parts, groups, labels)


def stored_file(arrays: Mapping[str, Floats]) -> tuple[Mesh, Warp | None]:
    """Read a mesh file's own cells and their warp from a statement's arrays."""
    is_cut, is_curved = "file.cells" in arrays, "file.bent" in arrays
    mesh = Mesh(arrays["file.vertices"], arrays["file.cells"]) if is_cut else stored_mesh(arrays)
    return mesh, Warp(mesh, arrays["file.bent"], arrays["file.shifts"]) if is_curved else None


def stored_geometry(entry: Any, arrays: dict[str, Floats], warp: Warp | None) -> Geometry:
    """Read a geometry from a statement's entry and its arrays."""
    levels, fitted = Levels(entry["levels"], np.array(entry["scale"])), None
    if "fitted.walls" in arrays:
        walls, on = arrays["fitted.walls"], arrays["fitted.on"]
        seams = arrays.get("fitted.seams", np.empty((0, 3), np.int64))
        fitted = Fitted(stored_mesh(arrays), replace(levels, warp=warp), walls, on, seams)
    cases = arrays.get("materials.cases", np.zeros((1, 1 + len(entry["tests"])), np.int64))
    tests = entry["inside"], entry["shapes"], entry["tests"]
    across = arrays.get("materials.across")
    return Geometry(levels, *tests, cases[:, 1:] > 0, cases[:, 0], fitted, across)
