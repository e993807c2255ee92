"""A piece of the domain on which residuals are asked to vanish: its points, normals and weights.

It is made of simplices or, over three coordinates of space, of weighted points.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Self

import numpy as np

from rpinn.base.arrays import Floats, Indices, Mask
from rpinn.mesh.curved import Curved, gauss_rule
from rpinn.mesh.levels import NEAR
from rpinn.mesh.locate import nearest
from rpinn.mesh.scatter import Sample
from rpinn.mesh.simplex import measures, points_in, rows_by_value
from rpinn.problem.geometry.space import Space

# By a simplex's dimension: about how many points a quadrature has, and its range of orders if bent.
_POINTS = {0: 1, 1: 400, 2: 12_000, 3: 60_000}
_BENT_ORDERS = {1: (22, 40), 2: (8, 24), 3: (5, 8)}
_GRADED = 16  # the order from which a facet's points crowd to its ends
_STEP = 0.1  # of the region's box, by which a point of a volume moves so that it is a new one


@dataclass(eq=False)
class Region:
    """Simplices of space during an interval of time, which may be one instant.

    corners: (m, k + 1, space dimension). normals: (m, space dimension), zero off the boundary.
    On a fitted mesh, `curved` is how they truly lie, and `walls` numbers those that are walls.
    """

    domain: Space
    corners: Floats
    normals: Floats
    times: tuple[float, float] | None
    curved: Curved | None = None
    walls: Indices | None = None

    def __post_init__(self) -> None:
        self.space_dimension, self.has_normal = self.corners.shape[1] - 1, bool(self.normals.any())
        self.is_instant = self.times is not None and self.times[0] == self.times[1]
        self.is_point = not (self.space_dimension or self.has_normal or self.is_instant)

    def __getitem__(self, chosen: Mask | Indices) -> Self:
        names = [each.name for each in fields(self) if each.name not in ("domain", "times")]
        arrays = {name: getattr(self, name) for name in names}
        return replace(self, **{name: a[chosen] for name, a in arrays.items() if a is not None})

    @property
    def is_flat(self) -> bool:
        return self.curved is None or not self.curved.is_bent.any()

    @property
    def dimension(self) -> int:
        return self.space_dimension + (self.times is not None and not self.is_instant)

    @cached_property
    def bounds(self) -> Floats:
        """The box (space, 2) around its corners."""
        return np.column_stack([self.corners.min(axis=(0, 1)), self.corners.max(axis=(0, 1))])

    @property
    def centres(self) -> Floats:
        return self.corners.mean(axis=1) if self.curved is None else self.curved.centres

    @cached_property
    def shares(self) -> Floats:
        """The measure of each simplex, with the domain scaled to the unit box."""
        shares = measures(self.corners / self.domain.extent[: self.domain.space_dimension])
        if self.curved is None or self.is_flat:
            return shares
        true = self.curved.quadrature(gauss_rule(self.space_dimension, 2))[1].sum(axis=1)
        return shares * (true / measures(self.corners)).clip(1e-3)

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

    def split(self, marks: Sequence[Floats]) -> "Region":
        """Cut straight segments where they pass the rising marks of each axis."""
        if self.corners.shape[1] != 2 or not self.is_flat or not any(map(len, marks)):
            return self
        pieces = []
        for start, end in self.corners:
            shares = [np.array([0.0, 1.0])]
            for along, a, b in zip(marks, start, end, strict=True):
                shares.append((along[slice(*np.searchsorted(along, sorted([a, b])))] - a) / (b - a))
            points = start + np.unique(np.concatenate(shares))[:, None] * (end - start)
            pieces.append(np.stack([points[:-1], points[1:]], axis=1))
        normals = self.normals.repeat(list(map(len, pieces)), axis=0)
        return Region(self.domain, np.concatenate(pieces), normals, self.times)

    def project(self, points: Floats) -> tuple[Floats, Floats]:
        """Move nearby points onto its curved surfaces, and give the normals. Later columns stay."""
        d = self.domain.space_dimension
        scale = self.curved.levels.scale if self.curved else self.domain.extent[:d]
        simplex = nearest(self.corners / scale, points[:, :d] / scale)
        moved, normals = self._settled(simplex, points[:, :d])
        return np.column_stack([moved, points[:, d:]]), normals

    def quadrature(self, share: float = 1.0) -> tuple[Floats, Floats, Floats]:
        """Return a share of the usual number of points of space, their weights and normals."""
        m, k, d = len(self.corners), self.space_dimension, self.domain.space_dimension
        curved, root, parts = self.curved, 1 / max(k, 1), []
        for bowed, rows in rows_by_value(1 * curved.is_bowed if curved else np.zeros(m, int)):
            least, most = _BENT_ORDERS[k] if bowed else (2 if m > 20_000 else 3, _POINTS[1])
            usual = np.clip((_POINTS[k] / m) ** root, _GRADED if (k, d) == (1, 2) else least, most)
            order = (math.ceil if share > 1 else math.floor)(max(round(usual) * share**root, 2))
            # Where a condition changes its kind, a flux goes as r^(-1/2).
            rule = gauss_rule(k, order, k < d and order >= _GRADED)
            nodes, weights = curved[rows].quadrature(rule) if curved else rule.on(self.corners)
            simplex = rows.repeat(len(rule.shares))
            points, normals = self._settled(simplex, nodes.reshape(len(simplex), d))
            parts.append((points, weights.ravel(), normals))
        points, weights, normals = map(np.concatenate, zip(*parts, strict=True))
        return points, weights, normals

    def _within(self, simplex: Indices, unit: Floats) -> tuple[Floats, Floats]:
        """Map each point of the unit cube (n, k) into its simplex, and give the normal there."""
        if self.curved is None or self.is_flat:
            return points_in(self.corners[simplex], unit), self.normals[simplex]
        k = self.space_dimension
        corners = np.broadcast_to(np.eye(k + 1), (len(unit), k + 1, k + 1))
        return self.at(simplex, points_in(corners, unit))

    def at(self, simplex: Indices, barycentric: Floats) -> tuple[Floats, Floats]:
        """Return the true points with these coordinates (n, k + 1), and their normals."""
        if self.curved is None:
            return np.vecdot(self.corners[simplex].mT, barycentric[:, None]), self.normals[simplex]
        return self._settled(simplex, self.curved[simplex].place(barycentric[:, None])[:, 0])

    def _settled(self, simplex: Indices, points: Floats) -> tuple[Floats, Floats]:
        """Put points of these simplices on their surfaces to rounding, and give true normals."""
        normals = self.normals[simplex]
        return self.curved.settle(simplex, points, normals) if self.curved else (points, normals)


@dataclass(eq=False)
class Cloud(Region):
    """Each of its `corners` (m, 1, d) is one point, which stands for the measure in `weights`."""

    weights: Floats = field(kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        self.space_dimension, self.is_point = self.domain.space_dimension - self.has_normal, False

    @property
    def is_flat(self) -> bool:
        return bool(np.isin(self.normals, (-1, 0, 1)).all())

    @cached_property
    def shares(self) -> Floats:
        extent = self.domain.extent[: self.domain.space_dimension]
        stretch = np.linalg.norm(self.normals * extent, axis=1) if self.has_normal else 1
        return self.weights * stretch / extent.prod()

    def project(self, points: Floats) -> tuple[Floats, Floats]:
        d, levels = self.domain.space_dimension, self.domain.geometry.levels
        extent = self.domain.extent[:d]
        near = nearest(self.corners / extent, points[:, :d] / extent)
        if self.is_flat:
            return points, self.normals[near]
        gaps = np.abs(levels.distances(self.corners[near, 0] / levels.scale))
        on = np.where(gaps.min(axis=1) < NEAR, gaps.argmin(axis=1), -1)
        moved, normals = levels.settle(on, points[:, :d], self.normals[near])
        return np.column_stack([moved, points[:, d:]]), normals

    def quadrature(self, share: float = 1.0) -> tuple[Floats, Floats, Floats]:
        """Return its points. It has no more, so a `share` over 1 takes half, to show the error."""
        stride = 2 if share > 1 else max(1, min(round(1 / share), len(self.weights) // 1000))
        weights = self.weights[::stride]
        weights = weights * (self.weights.sum() / weights.sum() if share < 1 else stride)
        return self.corners[::stride, 0], weights, self.normals[::stride]

    def _within(self, simplex: Indices, unit: Floats) -> tuple[Floats, Floats]:
        """In a volume, take one step of Metropolis's walk, which keeps the density uniform."""
        points, domain = self.corners[simplex, 0], self.domain
        if self.has_normal:
            return points, self.normals[simplex]
        moved = points + _STEP * np.ptp(self.bounds, axis=1) * (unit - 0.5)
        is_alike = domain.material_of(moved) == domain.material_of(points)
        stays = domain.contains(domain.at_start(moved), 0) & is_alike
        return np.where(stays[:, None], moved, points), self.normals[simplex]


def cloud(domain: Space, sample: Sample) -> Cloud:
    """Return the region of a sample in scaled coordinates."""
    scale = domain.geometry.levels.scale
    lengths = np.linalg.norm(sample.normals / scale, axis=1)
    lengths[lengths == 0] = 1
    corners, normals = sample.points[:, None] * scale, sample.normals / scale / lengths[:, None]
    weights = sample.weights * scale.prod() * lengths
    return Cloud(domain, corners, normals, domain.times, weights=weights)
