"""The map from the reference simplex onto each cell of a mesh, flat or curved, and its inverse."""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement, product
from typing import TypeAlias

import numpy as np

from rpinn.base.arrays import Floats, Indices
from rpinn.correct.polynomials import barycentric, lagrange, nodes_of
from rpinn.mesh.simplex import Mesh, determinants
from rpinn.network.taylor import Axes

Chain: TypeAlias = dict[Axes, Floats]
"""The factor of each derivative in reference coordinates, within one in physical coordinates."""

_WALKS, _NEWTON_STEPS = 4, 5


@dataclass(frozen=True, eq=False)
class Cells:
    """A mesh in which some cells are curved: polynomial images of the reference simplex.

    bent (m,): the numbers of the curved cells, rising. degree: that of their maps.
    shifts (m, k, d): how far each of their nodes lies from its place in the flat cell.
    """

    mesh: Mesh
    degree: int = 1
    bent: Indices | None = None
    shifts: Floats | None = None

    @cached_property
    def rank(self) -> Indices:
        """Each cell's place among the bent ones, or -1."""
        rank = np.full(len(self.mesh.cells), -1)
        if self.bent is not None:
            rank[self.bent] = np.arange(len(self.bent))
        return rank

    @cached_property
    def _corners(self) -> Floats:
        return self.mesh.corners

    @cached_property
    def _edges(self) -> Floats:
        return (self._corners[:, 1:] - self._corners[:, :1]).swapaxes(1, 2)

    def points(self, cells: Indices, reference: Floats) -> Floats:
        """Return the images (n, q, d) of reference points (n or 1, q, d) in these n cells."""
        flat = self._corners[cells, :1] + reference @ self._edges[cells].swapaxes(1, 2)
        return flat + self._shift(cells, reference, ())

    def jacobians(self, cells: Indices, reference: Floats) -> Floats:
        """Return the map's Jacobians (n, q, d, d); (n, 1, d, d) if none of the cells is bent."""
        if (self.rank[cells] < 0).all():
            return self._edges[cells, None]
        axes = range(self.mesh.dimension)
        slopes = [self._shift(cells, reference, (axis,)) for axis in axes]
        return self._edges[cells, None] + np.stack(slopes, axis=-1)

    def chain(self, cells: Indices, reference: Floats, inverses: Floats, axes: Axes) -> Chain:
        """Return the chain rule for one derivative, given the `inverses` of the Jacobians.

        From the third order on it leaves out the curvature of a bent cell.
        """
        chain: Chain = {}
        for along in product(range(self.mesh.dimension), repeat=len(axes)):
            factor = inverses[..., list(along), list(axes)].prod(axis=-1)
            key = tuple(sorted(along))
            chain[key] = chain.get(key, 0) + factor
        if len(axes) == 2 and (self.rank[cells] >= 0).any():
            pairs = combinations_with_replacement(range(self.mesh.dimension), 2)
            bend = sum(chain[p][..., None] * self._shift(cells, reference, p) for p in pairs)
            for axis in range(self.mesh.dimension):
                chain[axis,] = -(inverses[..., axis, :] * bend).sum(axis=-1)
        return chain

    def locate(
        self, points: Floats, labels: Indices | None = None, wanted: Indices | None = None
    ) -> tuple[Indices, Floats]:
        """Return the cell that holds each point (n, d), and its reference coordinates there.

        A point outside gets a cell nearby. Given the cells' `labels`, each point gets a cell with
        the label that is `wanted` for it, as a point on an interface must.
        """
        cells = holding(self.mesh, points)
        if labels is not None and wanted is not None:
            from rpinn.mesh.locate import nearest  # slow to import

            is_stray = labels[cells] != wanted
            for label in np.unique(wanted[is_stray]):
                rows, members = is_stray & (wanted == label), np.flatnonzero(labels == label)
                cells[rows] = members[nearest(self._corners[members], points[rows])]
        reference = self.reference(cells, points)
        # The search above knows only flat cells, so near a curve a point may lie next door.
        rows = np.flatnonzero(self.rank[cells] >= 0)
        for _ in range(_WALKS):
            if not len(rows):
                break
            weights = barycentric(reference[rows])
            beyond = self._neighbours[cells[rows]]
            is_open = beyond >= 0
            if labels is not None and wanted is not None:
                is_open &= labels[beyond] == wanted[rows, None]
            weights = np.where(is_open, weights, 0)
            moves = weights.min(axis=1) < -1e-10
            rows, beyond = rows[moves], beyond[moves, weights[moves].argmin(axis=1)]
            cells[rows], reference[rows] = beyond, self.reference(beyond, points[rows])
        return cells, reference

    def reference(self, cells: Indices, points: Floats) -> Floats:
        """Return the reference coordinates (n, d) of one point (n, d) in each of these cells."""
        offsets = points - self._corners[cells, 0]
        reference = np.einsum("nij,nj->ni", self._inverses[cells], offsets)
        rows = np.flatnonzero(self.rank[cells] >= 0)
        for _ in range(_NEWTON_STEPS):
            if not len(rows):
                break
            bent, guess = cells[rows], reference[rows, None].clip(-0.5, 1.5)
            misses = (points[rows, None] - self.points(bent, guess))[..., None]
            steps = (inverted(self.jacobians(bent, guess)) @ misses)[:, 0, :, 0]
            reference[rows] = guess[:, 0] + steps
            rows = rows[np.abs(steps).max(axis=1) > 1e-8]
        return reference

    def _shift(self, cells: Indices, reference: Floats, axes: Axes) -> Floats:
        """Return a derivative (n, q, d) of the curved map's departure from the flat one."""
        shift = np.zeros((len(cells), *reference.shape[1:]))
        if self.shifts is not None and len(rows := np.flatnonzero(self.rank[cells] >= 0)):
            points = reference[rows] if len(reference) > 1 else reference
            table = lagrange(nodes_of(self.mesh.dimension, self.degree), self.degree, points, axes)
            shift[rows] = table @ self.shifts[self.rank[cells[rows]]]
        return shift

    @cached_property
    def _inverses(self) -> Floats:
        return inverted(self._edges)

    @cached_property
    def _neighbours(self) -> Indices:
        """The cell across the facet opposite each corner (cells, d + 1), or -1."""
        facets, pairs = self.mesh.facets
        neighbours = np.full(self.mesh.cells.shape, -1)
        for near, far in (pairs.T, pairs.T[::-1]):
            inside = near >= 0
            corners = self.mesh.opposite(facets[inside], near[inside])
            neighbours[near[inside], corners] = far[inside]
        return neighbours


def sums_over_cells(numbers: Indices, values: Floats, count: int = 0) -> Floats:
    """Return for each vertex or dof the sum of `values` (cells,) over the cells that have it."""
    return np.bincount(numbers.ravel(), values.repeat(numbers.shape[1]), count)


def inverted(matrices: Floats) -> Floats:
    """Return the inverses of matrices (..., d, d) by Cramer's rule, since LAPACK is slower."""
    m = np.moveaxis(matrices, (-2, -1), (0, 1))

    def cofactor(i: int, j: int) -> Floats:
        return m[i - 2, j - 2] * m[i - 1, j - 1] - m[i - 2, j - 1] * m[i - 1, j - 2]

    if len(m) < 2:
        return 1 / matrices
    if len(m) == 2:
        adjugate = [[m[1, 1], -m[0, 1]], [-m[1, 0], m[0, 0]]]
    else:
        adjugate = [[cofactor(j, i) for j in range(3)] for i in range(3)]
    return np.moveaxis(np.array(adjugate) / determinants(matrices), (0, 1), (-2, -1))


def holding(mesh: Mesh, points: Floats) -> Indices:
    """Return the flat cell that holds each point; for a point outside, one that is near."""
    if mesh.dimension == 0:
        return np.zeros(len(points), np.int64)
    if mesh.dimension == 1:
        starts = mesh.corners.min(axis=(1, 2))
        order = np.argsort(starts)
        return order[np.searchsorted(starts[order][1:], points[:, 0])]
    from rpinn.mesh.locate import locate, nearest  # slow to import

    cells = locate(mesh, points)
    if (outside := cells < 0).any():
        cells[outside] = nearest(mesh.corners, points[outside])
    return cells
