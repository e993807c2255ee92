"""The domain with its regions: all of it, its materials, its interfaces and its walls."""

from dataclasses import replace
from functools import cached_property
from math import factorial

import numpy as np

from rpinn.base.arrays import Floats, Indices, Mask
from rpinn.mesh.build import box_mesh, extrude
from rpinn.mesh.levels import NEAR
from rpinn.mesh.refine import refine_to
from rpinn.mesh.scatter import Scatter
from rpinn.mesh.simplex import Mesh, row_numbers, unit_vectors
from rpinn.problem.geometry.region import Region, cloud
from rpinn.problem.geometry.space import TIME as TIME
from rpinn.problem.geometry.space import Space

# Cells a side of a box by dimension: for a fixed mesh, and for one that will refine itself.
_CELLS = {1: 2000, 2: 50, 3: 12, 4: 5}
_CELLS_BEFORE_REFINING = {1: 200, 2: 20, 3: 6, 4: 3}
_MOST_EXTRUDED = 300_000


class Domain(Space):
    """A space with the regions on which points are drawn and integrals are taken."""

    @cached_property
    def fill(self) -> float:
        """The share of the bounding box that the domain takes."""
        return 1.0 if self.is_box else self.whole.measure

    @cached_property
    def scatter(self) -> Scatter:
        """The weighted points that stand in for a mesh where there is none."""
        levels, box = self.geometry.levels, self.bounds[: self.space_dimension]
        return Scatter(levels, self.geometry.inside, box / levels.scale[:, None], self.periodic)

    @cached_property
    def whole(self) -> Region:
        """All of it, as a region."""
        if self.fitted is not None:
            cells = self.fitted.straight.cells
            corners, curved = self.fitted.vertices[cells], self.fitted.curved(cells)
            return Region(self, corners, 0 * corners[:, 0], self.times, curved)
        if self.is_shaped or not self.has_mesh:
            return cloud(self, self.scatter.volume)
        corners = (self.mesh or box_mesh(self.bounds[: self.space_dimension])).corners
        return Region(self, corners, np.zeros_like(corners[:, 0]), self.times)

    @cached_property
    def boundary(self) -> Region:
        """All of its boundary but the periodic faces. `Places` cuts a plain box's for itself."""
        if self.fitted is not None:
            walls = self.on_walls(np.flatnonzero(self.fitted.sides[:, 1] < 0))
            axes = [axis for axis in self.periodic if axis < self.space_dimension]
            faces = [self.on_face(walls.corners, axis, end) for axis in axes for end in (0, 1)]
            return walls[~np.any(faces, axis=0)] if faces else walls
        if self.mesh is None:
            return cloud(self, self.scatter.walls[0])
        facets, normals = self.mesh.boundary
        return Region(self, self.mesh.vertices[facets], normals, self.times)

    @property
    def parts(self) -> list[str]:
        """The names of the parts of its boundary."""
        return list(self.mesh.parts if self.mesh else self.geometry.shapes)

    def in_part(self, name: str, walls: Region) -> Mask:
        """Tell which facets of a boundary or an interface are in a named part."""
        if self.mesh is None:
            scale = self.geometry.levels.scale
            beyond = walls.centres / scale + 10 * NEAR * unit_vectors(walls.normals * scale)
            return self.scatter.holds(self.geometry.shapes[name], beyond)
        facets = self.fitted.walls[walls.walls] if self.fitted else self.mesh.boundary[0]
        return row_numbers(facets, np.sort(self.mesh.parts[name])) >= 0

    @cached_property
    def pieces(self) -> list[Region]:
        """The region of each material."""
        material = self.fitted.of_cells if self.fitted else self.material_of(self.whole.centres)
        return [self.whole[material == m] for m in range(self.material_count)]

    @cached_property
    def interfaces(self) -> dict[tuple[int, int], Region]:
        """The region in which each two materials meet, with normals from first to second."""
        if self.material_count == 1:
            return {}
        if self.fitted is not None and (across := self.geometry.across) is not None:
            walls = np.flatnonzero(across >= 0)
            region, ahead = self.on_walls(walls), across[walls]
            behind = self.fitted.of_cells[self.fitted.sides[walls, 0]]
        else:
            inner, scale = self.scatter.walls[1], self.geometry.levels.scale
            region = cloud(self, inner)
            behind, ahead = (self.material_of(side * scale) for side in inner.sides)
        region = replace(region, normals=region.normals * np.sign(ahead - behind)[:, None])
        pairs = np.sort(np.column_stack([behind, ahead]))
        distinct = np.unique(pairs[behind != ahead], axis=0).tolist()
        return {(a, b): region[(pairs == (a, b)).all(axis=1)] for a, b in distinct}

    def on_walls(self, walls: Indices) -> Region:
        """Return the region of these walls of the fitted mesh."""
        assert self.fitted is not None
        facets = self.fitted.walls[walls]
        corners, curved = self.fitted.vertices[facets], self.fitted.curved(facets)
        return Region(self, corners, self.fitted.normals[walls], self.times, curved, walls)

    def points(self, unit: Floats) -> Floats:
        """Map the unit cube (n, d) onto the domain, keeping the density uniform."""
        return self.lower + unit * self.extent if self.is_box else self.whole.points(unit)[0]


def domain_mesh(domain: Domain, cells: int | None = None, will_refine: bool = False) -> Mesh:
    """Return the estimator's mesh, time included, as fine as a box's of `cells` a side.

    Over three coordinates of space it has no cells, and points are placed by the residual alone.
    """
    if not domain.has_mesh:
        return Mesh(np.empty((0, domain.dimension)), np.empty((0, domain.dimension + 1), np.int64))
    cells = cells or (_CELLS_BEFORE_REFINING if will_refine else _CELLS)[domain.dimension]
    d = domain.space_dimension
    if domain.fitted is not None:
        mesh = domain.fitted.refined_to(cells**d * factorial(d)).mesh
    elif domain.mesh is not None:
        mesh = refine_to(domain.mesh, cells**d * factorial(d))
    else:
        return box_mesh(np.linspace(lower, upper, cells + 1) for lower, upper in domain.bounds)
    if not domain.has_time:
        return mesh
    layers = max(2, min(cells, _MOST_EXTRUDED // ((d + 1) * len(mesh.cells))))
    start, end = domain.bounds[-1]
    return extrude(mesh, np.linspace(start, end, layers + 1))
