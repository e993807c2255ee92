"""A mesh that follows true surfaces, and its refinement."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rpinn.base.arrays import Floats, Indices
from rpinn.mesh.curved import Curved, bows_of
from rpinn.mesh.levels import Levels, freedom, listed
from rpinn.mesh.refine import divided, larger_cells, longest_edges, split
from rpinn.mesh.simplex import (
    Mesh,
    corners_of,
    edge_ends,
    edge_keys,
    numbers_in,
    row_numbers,
    signed_volumes,
)


@dataclass(frozen=True, eq=False)
class Fitted:
    """walls: (k, d) the facets of the boundary and between regions, with sorted vertex numbers.

    on: (k,) the level on which each lies, or -1. origin: (k,) its wall before any refinement.
    """

    mesh: Mesh
    levels: Levels
    walls: Indices
    on: Indices
    origin: Indices

    @property
    def of_cells(self) -> Indices:
        """Each cell's material."""
        labels = self.mesh.labels
        return np.zeros(len(self.mesh.cells), np.int64) if labels is None else labels

    @cached_property
    def sides(self) -> Indices:
        """(k, 2) the cells beside each wall. On the boundary, the second is -1."""
        facets, owners = self.mesh.facets
        return owners[row_numbers(self.walls, facets)]

    @cached_property
    def normals(self) -> Floats:
        """(k, d) of the flat facets, out of the first side."""
        return self.mesh.normals(self.walls, self.sides[:, 0])

    def facets(self, walls: Indices) -> Indices:
        """What has become of these walls of the unrefined mesh."""
        return self.walls[np.isin(self.origin, walls)]

    def curved(self, simplices: Indices) -> Curved:
        """Cells, facets or edges, given by their vertex numbers, as they truly lie."""
        k, d = simplices.shape[1] - 1, self.mesh.dimension
        keys, bows = self._bows
        pairs = corners_of(k, 2)
        edges = numbers_in(edge_keys(simplices), keys)
        edges += len(keys) * (
            (edges >= 0) & (simplices[:, pairs[:, 0]] > simplices[:, pairs[:, 1]])
        )
        faces = np.full((len(simplices), len(corners_of(k, d))), -1)
        bent, curved = (edges >= 0).any(axis=1), self.levels.is_curved[self.on]
        if bent.any() and faces.size:
            own = np.sort(simplices[bent][:, corners_of(k, d)], axis=2).reshape(-1, d)
            found = np.append(self.on[curved], -1)[row_numbers(own, self.walls[curved])]
            faces[bent] = found.reshape(-1, faces.shape[1])
        surface = faces[:, 0] if k == d - 1 else np.full(len(simplices), -1)
        corners = self.mesh.vertices[simplices]
        return Curved(corners, self.levels, bows, edges, faces[:, : 4 * (d == 3)], surface)

    def refined(self, marked: Indices) -> "Fitted":
        """Bisected, with new vertices on the true surfaces. Old ones keep their numbers."""
        mesh, n = self.mesh, len(self.mesh.vertices)
        keys, rank = longest_edges(mesh.moved(mesh.vertices / self.levels.scale), marked)
        flat = split(mesh, keys, rank, mesh.vertices[edge_ends(keys)].mean(axis=1))
        shift = np.zeros_like(flat.vertices)
        shift[n:] = self.curved(edge_ends(keys)).centres - flat.vertices[n:]
        cells = flat.cells[shift[flat.cells].any(axis=(1, 2))]
        volumes = signed_volumes(flat.vertices[cells])
        # A vertex stops short of its surface, rather than turn a cell inside out.
        while (folds := signed_volumes((flat.vertices + shift)[cells]) / volumes < 0.01).any():
            shift[cells[folds]] *= 0.7
        walls, parents = divided(self.walls, keys, rank, n)
        finer = flat.moved(flat.vertices + shift)
        return replace(
            self, mesh=finer, walls=np.sort(walls), on=self.on[parents], origin=self.origin[parents]
        )

    def refined_to(self, cells: int) -> "Fitted":
        """Bisect the larger cells until there are at least this many."""
        fitted = self
        while len(fitted.mesh.cells) < cells:
            fitted = fitted.refined(larger_cells(fitted.mesh))
        return fitted

    @cached_property
    def _bows(self) -> tuple[Indices, Floats]:
        """The bent edges' keys and series. One that lies in a flat wall too stays in its plane."""
        levels, d = self.levels, self.mesh.dimension
        own, curved = edge_keys(self.walls), levels.is_curved[self.on]
        keys = np.unique(own[curved])
        edges = numbers_in(own, keys)
        on = np.zeros((len(keys), len(levels)), bool)
        on[edges[curved], self.on[curved, None]] = True
        flat, column = np.nonzero((edges >= 0) & ~curved[:, None])
        normals = self.normals[flat] * levels.scale if len(flat) else np.empty((0, d))
        normals /= np.linalg.norm(normals, axis=1, keepdims=True)
        free = freedom(edges[flat, column], normals, len(keys))
        return keys, bows_of(levels, listed(on), self.mesh.vertices[edge_ends(keys)], free)
