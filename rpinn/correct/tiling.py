"""A mesh of space that descends from the domain's own by bisection.

It is refined in the flat coordinates of that root mesh, so that all its descendants are nested.
The root's curved cells then carry each descendant onto the true domain.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rpinn.base import work
from rpinn.base.arrays import Floats, Indices
from rpinn.correct.cells import Cells
from rpinn.correct.polynomials import barycentric, nodes_of, reference_corners
from rpinn.mesh.curved import Curved
from rpinn.mesh.refine import divided, longest_edges
from rpinn.mesh.simplex import Mesh, edge_ends, periodic_labels, row_numbers

SMALLEST = 2e-9  # of the domain: below this width, a cell's corners keep too few digits
_FLAT = 1e-14  # of the domain: a cell whose nodes are shifted by less is not bent


@dataclass(frozen=True, eq=False)
class Tiling:
    """A descendant of the root mesh, with what its cells and walls inherit from that.

    flat: the cells in the root's coordinates. origin (cells,): the root cell of each.
    walls (k, d): the facets on the boundary and between materials.
    kinds (k,): the root's wall in which each lies. corners: the root's vertices on walls.
    scale (d,): the lengths along the axes that count as equal. periodic: the axes that are glued.
    curved, materials: the maps and the materials of the root's cells.
    """

    flat: Mesh
    origin: Indices
    walls: Indices
    kinds: Indices
    scale: Floats
    corners: Indices
    periodic: tuple[int, ...] = ()
    curved: Curved | None = None
    materials: Indices | None = None

    def __len__(self) -> int:
        return len(self.flat.cells)

    @property
    def material(self) -> Indices | None:
        """The material of each cell, if there are several."""
        return self.material_of(slice(None))

    def material_of(self, cells: Indices | slice) -> Indices | None:
        return None if self.materials is None else self.materials[self.origin[cells]]

    @cached_property
    def widths(self) -> Floats:
        """Each cell's longest side, as a share of the domain."""
        corners = self.flat.vertices[self.flat.cells.T]  # reductions are slow along a short axis
        return (np.ptp(corners, axis=0) / self.scale).max(axis=1, initial=0)

    @cached_property
    def mesh(self) -> Mesh:
        """The flat mesh, with each cell's corners in the order of their `labels`."""
        order = np.argsort(self._labels, axis=1)
        return Mesh(self.flat.vertices, np.take_along_axis(self.flat.cells, order, axis=1))

    @cached_property
    def labels(self) -> Indices:
        """Rising numbers (cells, d + 1) of the corners, equal where a function is continuous."""
        return np.sort(self._labels, axis=1)

    @cached_property
    def _labels(self) -> Indices:
        labels, material = periodic_labels(self.flat.vertices, self.periodic), self.material
        offsets = 0 if material is None else len(labels) * material[:, None]
        return labels[self.flat.cells] + offsets

    @cached_property
    def beside(self) -> tuple[Indices, Indices]:
        """The cells (k, 2) on the two sides of each wall, or -1; and their opposite corners."""
        facets, owners = self.mesh.facets
        cells = owners[row_numbers(np.sort(self.walls), facets)]
        return cells, np.column_stack([self.mesh.opposite(self.walls, side) for side in cells.T])

    def bisected(self, marked: Indices) -> tuple["Tiling", Indices]:
        """Return a conforming tiling in which these cells are halved, and each cell's parent."""
        flat, count = self.flat, len(self.flat.vertices)
        work.spend(4e-4 + 6e-7 * flat.cells.size)
        keys, rank = longest_edges(flat.moved(flat.vertices / self.scale), marked, self.periodic)
        cells, parents = divided(flat.cells, keys, rank, count)
        walls, halves = divided(self.walls, keys, rank, count)
        vertices = np.concatenate([flat.vertices, flat.vertices[edge_ends(keys)].mean(axis=1)])
        flat, origin, kinds = Mesh(vertices, cells), self.origin[parents], self.kinds[halves]
        return replace(self, flat=flat, origin=origin, walls=walls, kinds=kinds), parents

    def refined(
        self,
        levels: Floats,
        toward: Indices | None = None,
        smallest: float = SMALLEST,
        most: float = np.inf,
    ) -> "Tiling":
        """Return the tiling in which each cell is bisected about `levels` (cells,) times.

        toward (vertices,): how often the cells that touch each vertex are bisected, at least.
        most: a count of cells beyond which the tiling is of no use, and is left unfinished.
        """
        tiling, wanted = self, self.flat.volumes / 2.0**levels
        at_vertex = np.full(len(self.flat.vertices), np.inf)  # the volumes wanted around each
        if toward is not None:
            np.minimum.at(at_vertex, self.flat.cells, self.flat.volumes[:, None])
            at_vertex = np.where(toward > 0, at_vertex / 2.0**toward, np.inf)
        while True:
            at_corners = np.append(at_vertex, np.inf)[tiling.flat.cells.clip(max=len(at_vertex))]
            is_large = tiling.flat.volumes > 1.4 * np.minimum(wanted, at_corners.min(axis=1))
            is_large &= tiling.widths > smallest
            if not is_large.any() or len(tiling) > most:
                return tiling
            tiling, parents = tiling.bisected(np.flatnonzero(is_large))
            wanted = wanted[parents]

    def cells(self, degree: int) -> Cells:
        """Return the cells as they truly lie, each interpolated by a polynomial of this degree."""
        mesh, d = self.mesh, self.flat.dimension
        if self.curved is None:
            return Cells(mesh, degree)
        bent = np.flatnonzero(self.curved.is_bent[self.origin])
        roots, vertices = self.curved[self.origin[bent]], mesh.vertices.copy()
        nodes = barycentric(np.vstack([reference_corners(d), nodes_of(d, degree)]))
        offsets = (nodes @ mesh.corners[bent] - roots.corners[:, :1]).swapaxes(1, 2)
        edges = (roots.corners[:, 1:] - roots.corners[:, :1]).swapaxes(1, 2)
        places = roots.place(barycentric(np.linalg.solve(edges, offsets).swapaxes(1, 2)).clip(0))
        work.spend(1e-3 + 4e-7 * d * places.size)
        vertices[mesh.cells[bent]] = places[:, : d + 1]
        shifts = places[:, d + 1 :] - nodes[d + 1 :] @ vertices[mesh.cells[bent]]
        is_bent = np.abs(shifts / self.scale).max(axis=(1, 2)) > _FLAT
        return Cells(mesh.moved(vertices), degree, bent[is_bent], shifts[is_bent])
