"""Meshes of boxes, of a mesh times an interval, and of a mesh's materials apart."""

from collections.abc import Iterable

import numpy as np

from rpinn.base.arrays import Floats, Indices
from rpinn.mesh.simplex import Mesh


def extrude(mesh: Mesh, levels: Floats) -> Mesh:
    """Return the mesh times an interval with these levels, as a new last coordinate.

    Each prism is cut into d + 1 simplices along its sorted vertex numbers, so that neighbours
    agree on the faces that they share.
    """
    n, d = mesh.vertices.shape
    vertices = np.column_stack([np.tile(mesh.vertices, (len(levels), 1)), np.repeat(levels, n)])
    bottom = np.sort(mesh.cells, axis=1)
    layer = np.vstack([np.hstack([bottom[:, : i + 1], bottom[:, i:] + n]) for i in range(d + 1)])
    cells = layer + n * np.arange(len(levels) - 1)[:, None, None]
    labels = None if mesh.labels is None else np.tile(mesh.labels, (d + 1) * (len(levels) - 1))
    return Mesh(vertices, cells.reshape(-1, d + 2), labels=labels)


def box_mesh(axes: Iterable[Floats]) -> Mesh:
    """Return the grid with these lines, with each of its boxes cut into d! simplices."""
    mesh = Mesh(np.empty((1, 0)), np.zeros((1, 1), np.int64))
    for levels in axes:
        mesh = extrude(mesh, levels)
    return mesh


def torn(mesh: Mesh) -> Mesh:
    """Return the cells and labels alone, with a vertex for each label that meets at a point."""
    if mesh.labels is None:
        return Mesh(mesh.vertices, mesh.cells)
    n = len(mesh.vertices)
    copies, cells = np.unique(mesh.labels[:, None] * n + mesh.cells, return_inverse=True)
    return Mesh(mesh.vertices[copies % n], cells.reshape(mesh.cells.shape), labels=mesh.labels)


def vertex_labels(mesh: Mesh, first: int = 0) -> Indices | None:
    """Return the labels of a torn mesh's vertices, from number `first` on."""
    if mesh.labels is None:
        return None
    labels = np.empty(len(mesh.vertices), np.int64)
    labels[mesh.cells] = mesh.labels[:, None]
    return labels[first:]
