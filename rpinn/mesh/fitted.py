"""A mesh that follows true surfaces, and its refinement."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rpinn.base.arrays import Floats, Indices
from rpinn.mesh.curved import Curved, bows_of, gauss_rule
from rpinn.mesh.levels import Levels, freedom, listed
from rpinn.mesh.refine import divided, larger_cells, longest_edges, split
from rpinn.mesh.simplex import Mesh, corners_of, edge_ends, edge_keys, numbers_in, row_numbers

_STRAIGHT = 1e-13  # of the domain's size: a smaller bend is rounding


@dataclass(frozen=True, eq=False)
class Fitted:
    """A mesh whose walls lie on levels.

    straight: the mesh before the levels' warp bends it; with no warp, that is `mesh`.
    walls: (k, d) the facets of the boundary and between regions, with sorted vertex numbers.
    on: (k,) the level on which each lies, or -1.
    seams: (s, 3) edges within flat walls that follow a curved level: their ends, and that level.
    """

    straight: Mesh
    levels: Levels
    walls: Indices
    on: Indices
    seams: Indices

    @cached_property
    def vertices(self) -> Floats:
        """The vertices where they truly lie."""
        warp = self.levels.warp
        return warp(self.straight.vertices) if warp else self.straight.vertices

    @cached_property
    def mesh(self) -> Mesh:
        """The simplices between those vertices."""
        return self.straight.toward(self.vertices) if self.levels.warp else self.straight

    @property
    def of_cells(self) -> Indices:
        """Each cell's material."""
        return self.straight.cell_labels

    @cached_property
    def sides(self) -> Indices:
        """The cells (k, 2) beside each wall. On the boundary, the second is -1."""
        facets, owners = self.straight.facets
        return owners[row_numbers(self.walls, facets)]

    @cached_property
    def normals(self) -> Floats:
        """The unit normals (k, d) of the straight walls, out of their first sides."""
        return self.straight.normals(self.walls, self.sides[:, 0])

    def curved(self, simplices: Indices) -> Curved:
        """Return cells, facets or edges, given by their vertex numbers, as they truly lie."""
        k, d, none = simplices.shape[1] - 1, self.straight.dimension, np.full(len(simplices), -1)
        keys, bows = self._bows
        edges = numbers_in(edge_keys(simplices), keys)
        ways = np.sign(np.diff(simplices[:, corners_of(k, 2)])[..., 0])
        facets = np.full((len(simplices), len(corners_of(k, d))), -1)  # the level of each
        is_bowed, is_curved = (edges >= 0).any(axis=1), self.levels.is_curved[self.on]
        if is_bowed.any() and facets.size:
            rows = np.sort(simplices[is_bowed][:, corners_of(k, d)]).reshape(-1, d)
            on = np.append(self.on[is_curved], -1)[row_numbers(rows, self.walls[is_curved])]
            facets[is_bowed] = on.reshape(-1, facets.shape[1])
        surface, triangles = facets[:, 0] if k == d - 1 else none, facets[:, : 4 * (d == 3)]
        corners = self.straight.vertices[simplices]
        curved = Curved(corners, self.levels, bows, edges, ways, triangles, surface, none)
        if not (warp := self.levels.warp):
            return curved
        # A curved cell may have flat facets and straight edges.
        rows = warp.rows_at(corners.mean(axis=1))
        shifts = warp.shift(rows, curved.unwarped(gauss_rule(k, 2).barycentric))
        is_moved = (np.abs(shifts) > _STRAIGHT * self.levels.scale).any(axis=(1, 2))
        return replace(curved, warped=np.where(is_moved, rows, -1))

    def refined(self, marked: Indices) -> "Fitted":
        """Bisect these cells, with the new vertices on the true surfaces and numbered last."""
        mesh, n = self.straight, len(self.straight.vertices)
        keys, rank = longest_edges(mesh.moved(mesh.vertices / self.levels.scale), marked)
        flat = split(mesh, keys, rank, mesh.vertices[edge_ends(keys)].mean(axis=1))[0]
        middles = self.curved(edge_ends(keys)).unwarped(np.full((1, 2), 0.5))[:, 0]
        finer = flat.toward(np.concatenate([mesh.vertices, middles]))
        walls, parents = divided(self.walls, keys, rank, n)
        seams, of = divided(self.seams[:, :2], keys, rank, n)
        seams = np.column_stack([seams, self.seams[of, 2]])
        return Fitted(finer, self.levels, np.sort(walls), self.on[parents], seams)

    def refined_to(self, cells: int) -> "Fitted":
        """Bisect the larger cells until there are at least this many."""
        fitted = self
        while len(fitted.straight.cells) < cells:
            fitted = fitted.refined(larger_cells(fitted.straight))
        return fitted

    @cached_property
    def _bows(self) -> tuple[Indices, Floats]:
        """The bent edges' keys and bows. One that lies in a flat wall too stays in its plane."""
        levels, vertices = self.levels, self.straight.vertices
        of_walls, is_curved = edge_keys(self.walls), levels.is_curved[self.on]
        seams = edge_keys(self.seams[:, :2])[:, 0]
        keys = np.union1d(of_walls[is_curved], seams)
        edges, on = numbers_in(of_walls, keys), np.zeros((len(keys), len(levels)), bool)
        on[edges[is_curved], self.on[is_curved, None]] = True
        on[numbers_in(seams, keys), self.seams[:, 2]] = True
        planes = vertices[self.walls[~is_curved]] / levels.scale
        free = freedom(edges[~is_curved], planes, len(keys))
        bows = bows_of(levels, listed(on), vertices[edge_ends(keys)], free)
        is_bent = (np.abs(bows) > _STRAIGHT * levels.scale).any(axis=(1, 2))
        return keys[is_bent], bows[is_bent]
