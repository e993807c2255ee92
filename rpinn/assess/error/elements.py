"""Continuous Lagrange elements, with scikit-fem's elements, numbering and quadrature."""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from math import factorial

import numpy as np
import skfem
from scipy.sparse import csr_array
from scipy.special import roots_jacobi
from skfem.quadrature import get_quadrature
from skfem.refdom import RefLine, RefTet, RefTri

from rpinn.assess.error.field import lagrange, reference_points
from rpinn.base.arrays import Floats, Indices
from rpinn.mesh.simplex import Mesh, barycentric_gradients, measures, row_labels


class _LineP4(skfem.ElementH1):
    nodal_dofs, interior_dofs, refdom = 1, 3, RefLine
    doflocs = np.array([[0], [1], [0.25], [0.5], [0.75]])


class _TetP3(skfem.ElementH1):
    nodal_dofs, edge_dofs, facet_dofs, refdom = 1, 2, 1, RefTet
    doflocs = RefTet.p.T[
        [[corner] * 3 for corner in range(4)]
        + [thirds for a, b in RefTet.edges for thirds in ([a, a, b], [a, b, b])]
        + RefTet.facets
    ].mean(axis=1)


_ELEMENTS = {
    (1, 4): _LineP4,
    (2, 2): skfem.ElementTriP2,
    (2, 3): skfem.ElementTriP3,
    (2, 4): skfem.ElementTriP4,
    (3, 2): skfem.ElementTetP2,
    (3, 3): _TetP3,
}
_MESHES = {1: skfem.MeshLine1, 2: skfem.MeshTri1, 3: skfem.MeshTet1}


def degrees(d: int) -> list[int]:
    """Those on offer in d dimensions, the highest first."""
    return sorted((degree for dimension, degree in _ELEMENTS if dimension == d), reverse=True)


def quadrature(d: int, order: int) -> tuple[Floats, Floats]:
    """Points (q, d) inside the reference simplex, and positive weights that sum to 1."""
    if d == 2:
        points, weights = get_quadrature(RefTri, order + order % 2)
        return points.T, 2 * weights
    # scikit-fem's higher rules for tetrahedra have negative weights. This is Stroud's product.
    points, weights = np.empty((1, 0)), np.ones(1)
    for k in range(d):
        roots, factors = roots_jacobi(order // 2 + 1, k, 0)
        heights = np.repeat((roots + 1) / 2, len(points))[:, None]
        points = np.hstack([np.tile(points, (len(roots), 1)) * (1 - heights), heights])
        weights = np.outer(factors, weights).ravel()
    return points, weights / weights.sum()


def points_on(corners: Floats, reference: Floats) -> Floats:
    """The reference points (q, k) on each of the k-simplices (n, k + 1, d): (n, q, d)."""
    return corners[:, :1] + reference @ (corners[:, 1:] - corners[:, :1])


@dataclass(frozen=True, eq=False)
class Patch:
    """Points (n, q, d) with weights (n, q), in n cells that have the dofs (n, k) of `size` in all.

    shapes: 1 + d arrays (n, q, k), the basis functions and then their derivatives.
    """

    points: Floats
    weights: Floats
    dofs: Indices
    shapes: list[Floats]
    size: int

    def interpolate(self, coefficients: Floats, component: int = 0) -> Floats:
        """(size, times) -> (n, q, times)"""
        return self.shapes[component] @ coefficients[self.dofs]

    def load(self, density: Floats, component: int = 0) -> Floats:
        """The integral of a density (n, q, times) times each basis function: (size, times)."""
        local = self.shapes[component].transpose(0, 2, 1) @ (self.weights[..., None] * density)
        return self._gather @ local.reshape(self.dofs.size, -1)

    def pairs(self, density: Floats, test: int, trial: int) -> Floats:
        """Each cell's integrals of the density times two basis functions: (times, n, k, k)."""
        weighted = np.moveaxis(density, -1, 0) * self.weights
        return (self.shapes[test] * weighted[..., None]).swapaxes(-1, -2) @ self.shapes[trial]

    @cached_property
    def _gather(self) -> csr_array:
        count = self.dofs.size
        return csr_array(
            (np.ones(count), (self.dofs.ravel(), np.arange(count))), (self.size, count)
        )


@dataclass(frozen=True, eq=False)
class Space:
    """nodes (k, d): of the reference cell. dofs (cells, k): their numbers in each cell."""

    mesh: Mesh
    degree: int
    nodes: Floats
    dofs: Indices

    @classmethod
    def on(cls, mesh: Mesh, degree: int, periodic: tuple[int, ...]) -> "Space":
        """Along a periodic axis, the vertices of the far face are numbered as the near face's."""
        if mesh.dimension == 0:
            return cls(mesh, 0, np.empty((1, 0)), mesh.cells)
        wrapped = mesh.vertices.copy()
        for axis in periodic:
            column = wrapped[:, axis]
            column[column == column.max()] = column.min()
        labels = row_labels(wrapped) if periodic else np.arange(len(wrapped))
        # With sorted corners, neighbours order the nodes of their common edges alike.
        cells = np.take_along_axis(mesh.cells, np.argsort(labels[mesh.cells], axis=1), axis=1)
        first = np.unique(labels, return_index=True)[1]
        topology = _MESHES[mesh.dimension](wrapped[first].T.copy(), labels[cells].T.copy())
        element = _ELEMENTS[mesh.dimension, degree]()
        dofs = skfem.assembly.Dofs(topology, element).element_dofs.T
        return cls(Mesh(mesh.vertices, cells), degree, element.doflocs, dofs.astype(np.int64))

    @cached_property
    def size(self) -> int:
        return int(self.dofs.max()) + 1

    def interior(self, order: int) -> Patch:
        reference, weights = quadrature(self.mesh.dimension, order)
        points, cells = points_on(self.mesh.corners, reference), np.arange(len(self.dofs))
        return self._patch(cells, points, np.outer(self.mesh.volumes, weights), reference[None])

    def within(self, cells: Indices, corners: Floats, order: int) -> Patch:
        """A quadrature of simplices (n, k + 1, d), such as facets, that lie one in each cell."""
        reference, weights = quadrature(corners.shape[1] - 1, order)
        points = points_on(corners, reference)
        inside = reference_points(self.mesh, cells, points)
        return self._patch(cells, points, np.outer(measures(corners), weights), inside)

    def owners(self, facets: Indices) -> Indices:
        """The cell of each facet of the boundary, given by its sorted vertices."""
        d = self.mesh.dimension
        own = np.sort(self.mesh.cells[:, list(combinations(range(d + 1), d))], axis=2)
        labels = row_labels(np.concatenate([facets, own.reshape(-1, d)]))
        owner = np.empty(labels.max() + 1, np.int64)
        owner[labels[len(facets) :]] = np.repeat(np.arange(len(own)), d + 1)
        return owner[labels[: len(facets)]]

    def widths(self, cells: Indices) -> Floats:
        d = self.mesh.dimension
        return (factorial(d) * self.mesh.volumes[cells]) ** (1 / d)

    def _patch(self, cells: Indices, points: Floats, weights: Floats, reference: Floats) -> Patch:
        axes = range(self.mesh.dimension)
        value = lagrange(self.nodes, self.degree, reference)
        slopes = [lagrange(self.nodes, self.degree, reference, (a,)) for a in axes]
        inverse = barycentric_gradients(self.mesh.corners[cells])[:, 1:]
        shapes = [np.broadcast_to(value, (len(cells), *value.shape[1:]))]
        for axis in axes:
            table = np.stack(slopes, axis=1).reshape(len(value), len(axes), -1)
            shapes.append((inverse[:, None, :, axis] @ table).reshape(shapes[0].shape))
        return Patch(points, weights, self.dofs[cells], shapes, self.size)
