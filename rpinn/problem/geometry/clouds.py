"""Regions without a mesh, as weighted points: over three coordinates of space."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from rpinn.base.arrays import Floats, Indices, Mask
from rpinn.mesh.levels import NEAR
from rpinn.mesh.locate import nearest
from rpinn.mesh.scatter import Sample
from rpinn.problem.geometry.region import Region
from rpinn.problem.geometry.space import Space

_STEP = 0.1  # of the region's box, by which a point of a volume moves so that it is a new one


@dataclass(frozen=True, eq=False)
class Cloud(Region):
    """Each of its `corners` (m, 1, d) is one point, which stands for the measure in `weights`."""

    weights: Floats = field(kw_only=True)

    def __getitem__(self, chosen: Mask | Indices) -> "Cloud":
        arrays = {name: getattr(self, name)[chosen] for name in ("corners", "normals", "weights")}
        return replace(self, **arrays)

    @cached_property
    def has_normal(self) -> bool:
        return bool(self.normals.any())

    @property
    def is_flat(self) -> bool:
        return bool(np.isin(self.normals, (-1, 0, 1)).all())

    @property
    def space_dimension(self) -> int:
        return self.domain.space_dimension - self.has_normal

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
