"""Meshes of boxes, and of a mesh times an interval."""

from collections.abc import Iterable

import numpy as np

from rpinn.base.arrays import Floats
from rpinn.mesh.simplex import Mesh


def extrude(mesh: Mesh, levels: Floats) -> Mesh:
    """The mesh times an interval with these levels, as a new last coordinate.

    Each prism is cut into d + 1 simplices along its sorted vertex numbers, so that neighbours
    agree on the faces that they share.
    """
    n, d = mesh.vertices.shape
    vertices = np.column_stack([np.tile(mesh.vertices, (len(levels), 1)), np.repeat(levels, n)])
    bottom = np.sort(mesh.cells, axis=1)
    layer = np.concatenate(
        [np.hstack([bottom[:, : i + 1], bottom[:, i:] + n]) for i in range(d + 1)]
    )
    cells = layer + n * np.arange(len(levels) - 1)[:, None, None]
    labels = None if mesh.labels is None else np.tile(mesh.labels, (d + 1) * (len(levels) - 1))
    return Mesh(vertices, cells.reshape(-1, d + 2), labels=labels)


def box_mesh(axes: Iterable[Floats]) -> Mesh:
    """The grid with these lines, each square cut by one diagonal (each cube into d! simplices)."""
    mesh = Mesh(np.empty((1, 0)), np.zeros((1, 1), np.int64))
    for levels in axes:
        mesh = extrude(mesh, levels)
    return mesh
