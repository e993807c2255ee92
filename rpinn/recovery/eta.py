"""The recovery estimator eta_K = ||grad u_I - G||_L2(K), on simplices of any dimension.

It measures how badly the mesh interpolates a function, and so marks where the function bends.
It says nothing of a network's error.
"""

from itertools import combinations_with_replacement
from math import factorial

import numpy as np
from scipy.sparse import csr_array

from rpinn.base.arrays import Floats, Indices, Mask
from rpinn.mesh.simplex import Mesh

_MOST_RINGS = 3
# A fit through a few barycentres that lie almost in a plane magnifies their errors without bound.
_MOST_GAIN = 2.0  # the sum of its squared weights


def recovery_estimator(mesh: Mesh, values: Floats, scheme: str) -> tuple[Floats, Floats]:
    """Return eta (cells,) and G (vertices, d, k), for values (vertices, k).

    With e_i = G(z_i) - grad u_I: eta_K^2 = |K| (sum |e_i|^2 + |sum e_i|^2) / ((d + 1)(d + 2)).
    """
    d, (gradients, volumes) = mesh.dimension, cell_gradients(mesh, values)
    vertex, cell, weights = _patches(mesh, volumes, scheme)
    recovered = np.empty((*gradients.shape[:2], len(values)))
    for entry in np.ndindex(gradients.shape[:2]):
        recovered[entry] = np.bincount(vertex, weights * gradients[entry][cell], len(values))
    e = [recovered.take(corner, axis=2) - gradients for corner in mesh.cells.T]
    squares = sum(np.einsum("dkc,dkc->c", part, part) for part in (*e, sum(e)))
    return np.sqrt(volumes * squares / ((d + 1) * (d + 2))), recovered.transpose(2, 0, 1)


def cell_gradients(mesh: Mesh, values: Floats) -> tuple[Floats, Floats]:
    """Return the linear interpolant's gradients (d, k, cells), and the cells' volumes.

    Gram-Schmidt runs on all cells' edges at once. With cells last, each step is one pass over long
    arrays, where LAPACK would pay for each cell.
    """
    d, table = mesh.dimension, np.array([*mesh.vertices.T, *values.T], float)
    extent = np.ptp(table[:d], axis=1)
    table[:d] /= extent[:, None]  # or metres beside microns would lose all digits
    first, *others = (table.take(column, axis=1) for column in mesh.cells.T)
    edges, squares = [corner - first for corner in others], []
    for i, edge in enumerate(edges):
        squares.append(np.einsum("dc,dc->c", edge[:d], edge[:d]))
        for later in edges[i + 1 :]:
            later -= np.einsum("dc,dc->c", later[:d], edge[:d]) / squares[i] * edge
    gradients = sum(e[:d, None] * (e[d:] / s) for e, s in zip(edges, squares, strict=True))
    volumes = np.sqrt(np.prod(squares, axis=0)) * (extent.prod() / factorial(d))
    return gradients / extent[:, None, None], volumes


def _patches(mesh: Mesh, volumes: Floats, scheme: str) -> tuple[Indices, Indices, Floats]:
    """Return pairs of a vertex and a cell, and the weight of that cell's gradient in G there."""
    vertex, cell = mesh.cells.T.ravel(), np.tile(np.arange(len(volumes)), mesh.dimension + 1)
    if scheme == "average":
        return vertex, cell, volumes[cell] / np.bincount(vertex, volumes[cell])[vertex]
    weights, too_small = _linear_fit(mesh, vertex, cell, integrate=scheme == "l2")
    for _ in range(_MOST_RINGS if scheme == "zz" else 0):
        if (keep := ~too_small[vertex]).all():
            break
        # A patch that is too small takes in every cell that touches it.
        corners = np.indices(mesh.cells.shape)[0].ravel(), mesh.cells.ravel()
        has_vertex = csr_array((np.ones(mesh.cells.size), corners))
        pairs = vertex[~keep], cell[~keep]
        small = csr_array((np.ones(len(pairs[0])), pairs), has_vertex.T.shape)
        wide = (small @ has_vertex @ has_vertex.T).tocoo()
        wide_weights, too_small = _linear_fit(mesh, wide.row, wide.col, integrate=False)
        vertex, cell = np.append(vertex[keep], wide.row), np.append(cell[keep], wide.col)
        weights = np.append(weights[keep], wide_weights)
    return vertex, cell, weights


def _linear_fit(mesh: Mesh, vertex: Indices, cell: Indices, integrate: bool) -> tuple[Floats, Mask]:
    """Return the weight of each (vertex, cell) pair in the value at the vertex of a linear fit.

    The fit is in L2 over the patch, or else at the barycentres c. With the patch's mean m and
    covariance S, the weight is w (1 + (z - m)^T S^-1 (c - m)). Also returns the vertices whose
    patch is too small to fix a slope; they get the plain mean.
    """
    (n, d), centres = mesh.vertices.shape, (corners := mesh.corners).mean(axis=1)
    w = mesh.volumes[cell] if integrate else np.ones(len(cell))
    w /= np.bincount(vertex, w)[vertex]
    offsets = [centres[cell, i] - mesh.vertices[vertex, i] for i in range(d)]
    mean = np.stack([np.bincount(vertex, w * offset, n) for offset in offsets], axis=1)
    for i in range(d):
        offsets[i] -= mean[vertex, i]
    covariance = np.empty((n, d, d))
    corners -= centres[:, None]
    for i, j in combinations_with_replacement(range(d), 2):
        moment = offsets[i] * offsets[j]
        if integrate:
            within = np.einsum("ck,ck->c", corners[:, :, i], corners[:, :, j])
            moment += within[cell] / ((d + 1) * (d + 2))
        covariance[:, i, j] = covariance[:, j, i] = np.bincount(vertex, w * moment, n)

    # Measured against the cells' own extent, so that a stretched mesh does not look singular.
    extent = np.abs(corners).max(axis=1)
    scale = np.prod([np.bincount(vertex, w * extent[cell, i] ** 2, n) for i in range(d)], axis=0)
    singular = np.linalg.det(covariance) <= (0 if integrate else 1e-9) * scale
    covariance[singular], mean[singular] = np.eye(d), 0
    slope = np.linalg.solve(covariance, mean[:, :, None])[:, :, 0]
    weights = w * (1 - sum(slope[vertex, i] * offsets[i] for i in range(d)))
    if not integrate:
        singular |= np.bincount(vertex, weights**2, n) > _MOST_GAIN
    return np.where(singular[vertex], w, weights), singular & (scale > 0)
