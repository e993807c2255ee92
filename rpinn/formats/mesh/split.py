"""Polygons and solids, split into simplices that meet face to face."""

import numpy as np

from rpinn.base.arrays import Floats, Indices, Mask
from rpinn.formats.mesh.contents import Block, MeshError, near

_FLATNESS = 1e-12


def split_facets(corners: Indices) -> Indices:
    """Return the simplices (m, pieces, d) of facets (m, k), as fans about their lowest vertices.

    The fan depends on the vertex numbers alone, so the cells on both sides of a face agree.
    """
    return corners[:, None] if corners.shape[1] < 3 else _fans(corners, corners.argmin(axis=1))


def split_cells(block: Block, vertices: Floats) -> tuple[Indices, Indices, Floats]:
    """Return the simplices, the row of the cell that holds each, and the vertices with new ones.

    A polygon, which need not be convex, is a fan about the first corner that sees all of it. A
    solid is a cone over its faces from its lowest vertex or, if it is too warped, from its centre.
    """
    corners = block.corners
    if corners.shape[1] == block.dimension + 1:
        return corners, np.arange(len(corners)), vertices
    if block.dimension == 2:
        pieces = _fans(corners, np.zeros(len(corners), int))
        twisted = np.flatnonzero(_are_twisted(pieces, vertices))
        for apex in range(1, corners.shape[1]):
            pieces[twisted] = _fans(corners[twisted], np.full(len(twisted), apex))
            twisted = twisted[_are_twisted(pieces[twisted], vertices)]
    else:
        triangles = np.concatenate([split_facets(corners[:, face]) for face in block.sides], axis=1)
        pieces = np.insert(triangles, 0, corners.min(axis=1, keepdims=True), axis=2)
        twisted = np.flatnonzero(_are_twisted(pieces, vertices))
        pieces[twisted, :, 0] = len(vertices) + np.arange(len(twisted))[:, None]
        vertices = np.concatenate([vertices, vertices[corners[twisted]].mean(axis=1)])
        twisted = twisted[_are_twisted(pieces[twisted], vertices)]
    if len(twisted):
        raise MeshError(
            f"the cell {near(vertices[corners[twisted[0]]])} is degenerate or twisted. "
            "Check the order of its nodes, or mesh the domain again."
        )
    proper = are_proper(pieces)
    return pieces[proper], np.nonzero(proper)[0], vertices


def orientations(corners: Floats) -> Indices:
    """Return 1 or -1 for each simplex (..., d + 1, d), or 0 where it is flat to within rounding."""
    edges = corners[..., 1:, :] - corners[..., :1, :]
    determinants = np.linalg.det(edges)
    flat = np.abs(determinants) <= _FLATNESS * np.abs(edges).max(axis=-2).prod(axis=-1)
    return np.where(flat, 0, np.sign(determinants)).astype(np.int64)


def are_proper(cells: Indices) -> Mask:
    """Tell whether no vertex repeats, as one does at a cone's apex or on a collapsed edge."""
    return np.diff(np.sort(cells)).min(axis=-1) > 0


def _fans(corners: Indices, apex: Indices) -> Indices:
    """Return each polygon (m, k) as triangles (m, k - 2, 3) about the corner at position `apex`."""
    k = corners.shape[1]
    turned = np.take_along_axis(corners, (apex[:, None] + np.arange(k)) % k, axis=1)
    return turned[:, [[0, i, i + 1] for i in range(1, k - 1)]]


def _are_twisted(pieces: Indices, vertices: Floats) -> Mask:
    """Tell whether the proper pieces (m, k, d + 1) of each cell lack a common orientation."""
    proper, signs = are_proper(pieces), np.zeros(pieces.shape[:2], np.int64)
    signs[proper] = orientations(vertices[pieces[proper]])
    return ~proper.any(axis=1) | (np.abs(signs.sum(axis=1)) < proper.sum(axis=1))
