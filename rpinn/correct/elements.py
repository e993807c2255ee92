"""Finite-element spaces on a tiling: Lagrange's of any degree, and Hermite's on a line."""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from rpinn.base import work
from rpinn.base.arrays import Floats, Indices
from rpinn.correct.cells import Cells, holding, sums_over_cells
from rpinn.correct.polynomials import cardinal, highest_terms, multi_indices, nodes_of, shapes
from rpinn.correct.tiling import Tiling
from rpinn.mesh.simplex import corners_of, row_labels
from rpinn.network.taylor import Axes


@dataclass(frozen=True, eq=False)
class Element:
    """Shape functions on the reference simplex, by their Bernstein `coefficients` (k, k)."""

    d: int
    degree: int
    coefficients: Floats

    @property
    def nodes(self) -> Floats:
        return nodes_of(self.d, self.degree)

    def table(self, reference: Floats, axes: Axes = ()) -> Floats:
        """Return a derivative (..., k) of the shape functions at reference points (..., d)."""
        return shapes(self.coefficients, self.degree, reference, axes)

    @cached_property
    def tail(self) -> Floats:
        """The matrix (k, m) from the dofs to the orthonormal terms of the highest degree."""
        return self.table(self.nodes).T @ highest_terms(self.nodes, self.degree)


@cache
def lagrange_element(d: int, degree: int) -> Element:
    return Element(d, degree, cardinal(nodes_of(d, degree), degree))


@cache
def hermite_element(degree: int, order: int) -> Element:
    """Return the element whose dofs are the derivatives below `order` at each end, and bubbles."""
    ends, unit = np.array([[0.0], [1.0]]), np.eye(degree + 1)
    slopes = np.stack([shapes(unit, degree, ends, (0,) * c) / degree**c for c in range(order)], 1)
    functionals = np.vstack([slopes.reshape(2 * order, -1), unit[order:-order]])
    return Element(1, degree, np.linalg.inv(functionals))


@dataclass(frozen=True, eq=False)
class Space:
    """The piecewise polynomials of one element on a tiling.

    dofs (cells, k): the number of each shape function in each cell.
    factors (cells, k): what turns a dof into the coefficient of that shape function, if not 1.
    """

    tiling: Tiling
    element: Element
    dofs: Indices
    factors: Floats | None = None

    @classmethod
    def continuous(cls, tiling: Tiling, degree: int) -> "Space":
        """Return Lagrange's space, which is continuous within a material and may jump between."""
        element = lagrange_element(tiling.flat.dimension, degree)
        return cls(tiling, element, numbering(tiling.labels, degree))

    @classmethod
    def smooth(cls, tiling: Tiling, degree: int, order: int) -> "Space":
        """Return Hermite's space on a line, whose derivatives below `order` are continuous too."""
        labels = np.unique(tiling.labels, return_inverse=True)[1].reshape(-1, 2)
        lengths, bubbles = np.diff(tiling.mesh.corners[..., 0]), degree + 1 - 2 * order
        widths = sums_over_cells(labels, np.abs(lengths)) / np.bincount(labels.ravel())
        factors = ((lengths / widths[labels])[..., None] ** np.arange(order)).reshape(-1, 2 * order)
        shared = (order * labels[..., None] + np.arange(order)).reshape(-1, 2 * order)
        inner = shared.max() + 1 + np.arange(len(labels) * bubbles).reshape(len(labels), bubbles)
        factors = np.hstack([factors, np.ones(inner.shape)])
        return cls(tiling, hermite_element(degree, order), np.hstack([shared, inner]), factors)

    @classmethod
    def constant(cls, tiling: Tiling) -> "Space":
        """Return the space of constants, in which a scalar unknown lies."""
        element = lagrange_element(tiling.flat.dimension, 0)
        return cls(tiling, element, np.zeros((len(tiling), 1), np.int64))

    @cached_property
    def size(self) -> int:
        return int(self.dofs.max()) + 1

    def local(self, vectors: Floats, cells: Indices | slice = slice(None)) -> Floats:
        """Return the coefficients (T, n, k), in these cells, of functions with dofs (T, size)."""
        local = vectors.take(self.dofs[cells], axis=1)
        return local if self.factors is None else local * self.factors[cells]

    def sampled(self, vectors: Floats, tiling: Tiling, reference: Floats) -> Floats:
        """Return the functions' values (T, cells, q) at reference points (q, d) of a tiling.

        That tiling descends from the same root, and may be finer or coarser in any place.
        """
        if tiling is self.tiling:
            return self.local(vectors) @ self.element.table(reference).T
        source, target = Cells(self.tiling.mesh), tiling.mesh
        centres, (q, d) = target.corners.mean(axis=1), reference.shape
        hosts = holding(source.mesh, centres)
        samples = self.local(vectors, hosts) @ self.element.table(reference).T
        changed = np.flatnonzero((source.mesh.corners[hosts] != target.corners).any(axis=(1, 2)))
        if not len(changed):
            return samples
        for rows in np.array_split(changed, 1 + len(changed) * q // 20_000):
            points, cells = Cells(target).points(rows, reference[None]), hosts[rows].repeat(q)
            inside = source.reference(cells, points.reshape(-1, d))
            if (out := np.minimum(inside.min(axis=1), 1 - inside.sum(axis=1)) < -1e-6).any():
                nudged = (points + 1e-6 * (centres[rows, None] - points)).reshape(-1, d)
                cells[out] = holding(source.mesh, nudged[out])
                inside[out] = source.reference(cells[out], points.reshape(-1, d)[out])
            values = np.einsum("tpk,pk->tp", self.local(vectors, cells), self.element.table(inside))
            work.spend(2e-4 + 1e-8 * len(cells) * self.dofs.shape[1] * (1 + len(vectors) / 4))
            samples[:, rows] = values.reshape(len(vectors), -1, q)
        return samples

    def interpolated(self, values: Floats) -> Floats:
        """Return the dofs (T, size) for values (T, cells, k) at the nodes, averaged over cells."""
        local = values @ np.linalg.inv(self.element.table(self.element.nodes)).T
        local = local if self.factors is None else local / self.factors
        sums = [np.bincount(self.dofs.ravel(), instant.ravel()) for instant in local]
        return np.array(sums) / np.bincount(self.dofs.ravel())


def numbering(labels: Indices, degree: int) -> Indices:
    """Return the dofs (cells, k) of Lagrange's elements, from the rising labels of the corners."""
    d = labels.shape[1] - 1
    support, first = multi_indices(d, degree) > 0, 0
    dofs = np.zeros((len(labels), len(support)), np.int64)
    for count in range(1, min(d + 1, degree) + 1):
        faces = corners_of(d, count)
        numbers = row_labels(labels[:, faces].reshape(-1, count)).reshape(len(labels), -1)
        for face, number in zip(faces, numbers.T, strict=True):
            on = np.flatnonzero(support[:, face].all(axis=1) & (support.sum(axis=1) == count))
            on = on[np.lexsort(multi_indices(d, degree)[on][:, face].T)]  # alike from both sides
            dofs[:, on] = first + len(on) * number[:, None] + np.arange(len(on))
        first += len(on) * (numbers.max() + 1)
    return dofs
