"""The domain, and the pieces of it on which residuals are asked to vanish."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rpinn.base.arrays import Floats, Indices, Mask
from rpinn.mesh.build import box_mesh
from rpinn.mesh.curved import Curved, gauss_rule
from rpinn.mesh.fitted import Fitted
from rpinn.mesh.simplex import Mesh, measures, points_in
from rpinn.problem.geometry import Geometry

TIME = "t"
MAX_MESHED = 3  # coordinates of space

_MOST_SLACK_OF_SHAPES = 1e-4
# By a simplex's dimension: about how many points a quadrature has, and its order where it is bent.
_POINTS, _BENT_ORDER = {0: 1, 1: 400, 2: 30_000, 3: 200_000}, {0: 1, 1: 10, 2: 8, 3: 6}


@dataclass(frozen=True, eq=False)
class Domain:
    """A box, perhaps cut by shapes, or a mesh of space; with or without time, which comes last.

    bounds: (d, 2), the bounding box. mesh: None for a whole box. periodic: numbers of coordinates.
    geometry: its shapes and materials, if it has any.
    """

    coordinates: tuple[str, ...]
    bounds: Floats
    mesh: Mesh | None = None
    periodic: tuple[int, ...] = ()
    geometry: Geometry | None = None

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
        return self.geometry is not None and bool(self.geometry.shapes)

    @property
    def is_from_file(self) -> bool:
        return self.mesh is not None and not self.is_shaped

    @property
    def is_box(self) -> bool:
        """A whole box, though perhaps of several materials."""
        return self.mesh is None and not self.is_shaped

    @property
    def has_mesh(self) -> bool:
        """Whether it has few enough coordinates to be meshed."""
        return self.space_dimension <= MAX_MESHED

    @property
    def fitted(self) -> Fitted | None:
        return self.geometry.fitted if self.geometry else None

    @property
    def material_count(self) -> int:
        return self.geometry.count if self.geometry else 1

    @cached_property
    def fill(self) -> float:
        """The share of the bounding box that the domain takes."""
        return 1.0 if self.is_box else self.whole.measure

    @cached_property
    def whole(self) -> "Region":
        """All of it, as a region."""
        if self.fitted is not None:
            curved = self.fitted.curved(self.fitted.mesh.cells)
            return Region(self, curved.corners, 0 * curved.corners[:, 0], self.times, curved)
        corners = (self.mesh or box_mesh(self.bounds[: self.space_dimension])).corners
        return Region(self, corners, np.zeros_like(corners[:, 0]), self.times)

    @cached_property
    def pieces(self) -> list["Region"]:
        """The region of each material."""
        if self.fitted is None:
            return [self.whole]
        return [self.whole[self.fitted.of_cells == m] for m in range(self.material_count)]

    @cached_property
    def interfaces(self) -> dict[tuple[int, int], "Region"]:
        """By the two materials that meet in each. Normals point from the first to the second."""
        if self.fitted is None or self.geometry is None or self.geometry.across is None:
            return {}
        own, across = self.fitted.of_cells[self.fitted.sides[:, 0]], self.geometry.across
        walls = np.flatnonzero((across >= 0) & (across != own))
        region = self.on_walls(walls)
        region = replace(region, normals=region.normals * np.sign(across - own)[walls, None])
        pairs = np.sort(np.column_stack([own, across])[walls])
        return {
            (a, b): region[(pairs == (a, b)).all(axis=1)]
            for a, b in np.unique(pairs, axis=0).tolist()
        }

    def on_walls(self, walls: Indices) -> "Region":
        """The region of these walls of the fitted mesh."""
        assert self.fitted is not None
        curved = self.fitted.curved(self.fitted.walls[walls])
        return Region(self, curved.corners, self.fitted.normals[walls], self.times, curved, walls)

    def on_face(self, corners: Floats, axis: int, end: int) -> Mask:
        """Which simplices lie in the box's lower (0) or upper (1) face across an axis."""
        gaps = np.abs(corners[..., axis] - self.bounds[axis, end])
        return (gaps <= 1e-9 * self.extent[axis]).all(axis=1)

    def to_unit(self, points: Floats) -> Floats:
        """Coordinates in which the bounding box is [0, 1]^d."""
        return (points - self.lower) / self.extent

    def points(self, unit: Floats) -> Floats:
        """Map the unit cube (n, d) onto the domain, keeping the density uniform."""
        return self.lower + unit * self.extent if self.is_box else self.whole.points(unit)[0]

    def contains(self, points: Floats, slack: float = 1e-9) -> Mask:
        """`slack` is relative to the box's sides, or to the cells of a mesh file."""
        d = self.space_dimension
        slack = min(slack, _MOST_SLACK_OF_SHAPES) if self.is_shaped else slack
        first = d if self.is_from_file else 0
        inside = np.abs(self.to_unit(points)[:, first:] - 0.5).max(axis=1, initial=0) <= 0.5 + slack
        if self.geometry is not None and self.is_shaped:
            return inside & self.geometry.contains(points[:, :d], slack)
        if self.mesh is not None:
            from rpinn.mesh.locate import locate  # scipy.spatial is slow to import

            inside &= locate(self.mesh, points[:, :d], slack) >= 0
        return inside

    def material_of(self, points: Floats) -> Indices:
        """Columns after those of space are ignored."""
        if self.geometry is None:
            return np.zeros(len(points), np.int64)
        return self.geometry.material_of(points[:, : self.space_dimension])

    def quadrature(self, order: int | None = None) -> tuple[Floats, Floats, Floats]:
        return self.whole.quadrature(order)


@dataclass(frozen=True, eq=False)
class Region:
    """Simplices of space during an interval of time, which may be one instant.

    corners: (m, k + 1, space dimension). normals: (m, space dimension), zero off the boundary.
    On a fitted mesh, `curved` is how they truly lie, and `walls` numbers those that are walls.
    """

    domain: Domain
    corners: Floats
    normals: Floats
    times: tuple[float, float] | None
    curved: Curved | None = None
    walls: Indices | None = None

    def __getitem__(self, chosen: Mask | Indices) -> "Region":
        arrays = {name: getattr(self, name) for name in ("corners", "normals", "curved", "walls")}
        return replace(self, **{name: a[chosen] for name, a in arrays.items() if a is not None})

    @property
    def is_instant(self) -> bool:
        return self.times is not None and self.times[0] == self.times[1]

    @property
    def is_flat(self) -> bool:
        return self.curved is None or not self.curved.is_bent.any()

    @property
    def has_normal(self) -> bool:
        return bool(self.normals.any())

    @property
    def space_dimension(self) -> int:
        return self.corners.shape[1] - 1

    @property
    def dimension(self) -> int:
        return self.space_dimension + (self.times is not None and not self.is_instant)

    @property
    def bounds(self) -> Floats:
        """(space dimension, 2), of its corners."""
        return np.column_stack([self.corners.min(axis=(0, 1)), self.corners.max(axis=(0, 1))])

    @property
    def centres(self) -> Floats:
        k = self.corners.shape[1]
        if self.curved is None:
            return self.corners.mean(axis=1)
        return self.curved.place(np.full((1, k), 1 / k))[:, 0]

    @cached_property
    def shares(self) -> Floats:
        """The measure of each simplex, with the domain scaled to the unit box."""
        shares = measures(self.corners / self.domain.extent[: self.domain.space_dimension])
        if self.curved is None or self.is_flat:
            return shares
        ratio = self.curved.quadrature(3)[1].sum(axis=1) / measures(self.corners)
        return shares * ratio.clip(1e-3)

    @property
    def measure(self) -> float:
        return float(self.shares.sum())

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
        points, normals = self._within(simplex, unit[:, : self.space_dimension])
        if self.times is not None:
            start, end = self.times
            points = np.column_stack([points, start + unit[:, -1] * (end - start)])
        return points, normals

    def project(self, points: Floats) -> tuple[Floats, Floats]:
        """Nearby points moved onto its curved surfaces, and the normals. Later columns stay."""
        from rpinn.mesh.locate import nearest  # scipy.spatial is slow to import

        d = self.domain.space_dimension
        scale = self.curved.levels.scale if self.curved else self.domain.extent[:d]
        own, normals = self._settled(
            nearest(self.corners / scale, points[:, :d] / scale), points[:, :d]
        )
        return np.column_stack([own, points[:, d:]]), normals

    def quadrature(self, order: int | None = None) -> tuple[Floats, Floats, Floats]:
        """Points of space, their weights in its own units, and their normals.

        order: Gauss points along each direction of a simplex.
        """
        m, k, d = len(self.corners), self.space_dimension, self.domain.space_dimension
        usual = max(3, round((_POINTS[k] / m) ** (1 / max(k, 1))))
        bent = np.zeros(m, bool) if self.curved is None else self.curved.is_bent
        barycentric, shares = gauss_rule(k, order or usual)
        flat = self.corners[~bent]
        parts = [(np.flatnonzero(~bent), barycentric @ flat, measures(flat)[:, None] * shares)]
        if self.curved is not None and bent.any():
            order = order or int(np.clip(usual, _BENT_ORDER[k] + 2 * (k == d - 1), 16))
            parts.append((np.flatnonzero(bent), *self.curved[bent].quadrature(order)))
        simplex = np.concatenate([rows.repeat(w.shape[1]) for rows, _, w in parts])
        points = np.concatenate([p.reshape(w.size, d) for _, p, w in parts])
        points, normals = self._settled(simplex, points)
        return points, np.concatenate([w.ravel() for *_, w in parts]), normals

    def _within(self, simplex: Indices, unit: Floats) -> tuple[Floats, Floats]:
        if self.curved is None or self.is_flat:
            return points_in(self.corners[simplex], unit), self.normals[simplex]
        k = self.space_dimension
        barycentric = points_in(np.broadcast_to(np.eye(k + 1), (len(unit), k + 1, k + 1)), unit)
        return self._settled(simplex, self.curved[simplex].place(barycentric[:, None])[:, 0])

    def _settled(self, simplex: Indices, points: Floats) -> tuple[Floats, Floats]:
        """Points of these simplices put on their surfaces to rounding, with the true normals."""
        normals = self.normals[simplex]
        if self.curved is None or not len(
            rows := np.flatnonzero(self.curved.surface[simplex] >= 0)
        ):
            return points, normals
        levels, on = self.curved.levels, self.curved.surface[simplex[rows], None]
        moved = levels.project(on, points[rows] / levels.scale)[0]
        true = levels.at_each(on, moved)[1][:, 0]
        true *= (
            np.sign(np.einsum("nd,nd->n", true * levels.scale, normals[rows]))[:, None]
            / levels.scale
        )
        points = points.copy()
        points[rows], normals[rows] = (
            moved * levels.scale,
            true / np.linalg.norm(true, axis=1)[:, None],
        )
        return points, normals
