"""Simplices that meet face to face: how other cells are split into them, and the check of that."""

import numpy as np

from rpinn.base.arrays import Floats, Indices, Mask
from rpinn.formats.mesh.contents import Block, MeshError, near
from rpinn.mesh.locate import locate
from rpinn.mesh.simplex import Mesh, are_proper, corners_of, determinants, row_labels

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
    for cell in corners[twisted]:
        raise _badly_meshed(vertices[cell], "is degenerate, or twisted by the order of its nodes")
    proper = are_proper(pieces)
    return pieces[proper], np.nonzero(proper)[0], vertices


def check_mesh(mesh: Mesh) -> None:
    """Raise MeshError unless the cells have volume, do not overlap and meet face to face."""
    d, cells = mesh.dimension, np.sort(mesh.cells, axis=1)
    signs = _orientations(mesh.vertices[cells])
    if len(flat := cells[signs == 0]):
        fault = f"it has no {['length', 'area', 'volume'][d - 1]} ({len(flat)} such in all)"
        raise _badly_meshed(mesh.vertices[flat[0]], f"is degenerate: {fault}")

    # The j-th facet leaves out corner d - j, and its cell lies on the side sign * (-1)^j of it.
    facets = cells[:, corners_of(d, d)].reshape(-1, d)
    labels = row_labels(facets)
    sides = (signs[:, None] * (-1) ** np.arange(d + 1)).ravel()
    sharing = np.bincount(labels)[labels]
    for facet in facets[(sharing > 2) | (np.abs(np.bincount(labels, sides))[labels] > 1)]:
        raise _badly_meshed(mesh.vertices[facet], "overlaps another, or is folded")

    # A seam with hanging nodes would pass for boundary; just beyond it lies another cell.
    alone = np.flatnonzero(sharing == 1)
    cell, j = np.divmod(alone, d + 1)
    centred = mesh.moved(mesh.vertices - mesh.vertices.mean(axis=0))
    middles = centred.vertices[facets[alone]].mean(axis=1)
    beyond = middles + 1e-5 * (middles - centred.vertices[cells[cell, d - j]])
    other = locate(centred, beyond)
    if len(seams := alone[(other >= 0) & (other != cell)]):
        raise MeshError(
            f"cells overlap or do not meet face to face {near(mesh.vertices[facets[seams[0]]])}. "
            "Contact and ties are not read: join the pieces of the geometry "
            "(in Gmsh: Coherence) and mesh it again."
        )


def _badly_meshed(corners: Floats, fault: str) -> MeshError:
    return MeshError(f"the cell {near(corners)} {fault}. Mesh the domain again.")


def _orientations(corners: Floats) -> Indices:
    """Return 1 or -1 for each simplex (..., d + 1, d), or 0 where it is flat to within rounding."""
    edges = corners[..., 1:, :] - corners[..., :1, :]
    sizes, least = determinants(edges), _FLATNESS * np.abs(edges).max(axis=-2).prod(axis=-1)
    return np.where(np.abs(sizes) <= least, 0, np.sign(sizes)).astype(np.int64)


def _fans(corners: Indices, apex: Indices) -> Indices:
    """Return each polygon (m, k) as triangles (m, k - 2, 3) about the corner at position `apex`."""
    k = corners.shape[1]
    turned = np.take_along_axis(corners, (apex[:, None] + np.arange(k)) % k, axis=1)
    return turned[:, [[0, i, i + 1] for i in range(1, k - 1)]]


def _are_twisted(pieces: Indices, vertices: Floats) -> Mask:
    """Tell whether the proper pieces (m, k, d + 1) of each cell lack a common orientation."""
    proper, signs = are_proper(pieces), np.zeros(pieces.shape[:2], np.int64)
    signs[proper] = _orientations(vertices[pieces[proper]])
    return ~proper.any(axis=1) | (np.abs(signs.sum(axis=1)) < proper.sum(axis=1))
