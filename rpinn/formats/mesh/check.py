"""Refuse meshes on which a solve would fail, or would answer another problem than was meant."""

from itertools import combinations

import numpy as np

from rpinn.formats.mesh.contents import MeshError, near
from rpinn.formats.mesh.split import orientations
from rpinn.mesh.locate import locate
from rpinn.mesh.simplex import Mesh, row_labels


def check_mesh(mesh: Mesh) -> None:
    """Raise MeshError unless the cells have volume, do not overlap and meet face to face."""
    d = mesh.dimension
    cells = np.sort(mesh.cells, axis=1)
    signs = orientations(mesh.vertices[cells])
    if len(flat := cells[signs == 0]):
        measure = {1: "length", 2: "area"}.get(d, "volume")
        raise MeshError(
            f"the cell {near(mesh.vertices[flat[0]])} is degenerate: it has no {measure} "
            f"({len(flat)} such in all). Mesh the domain again."
        )

    # The j-th facet leaves out corner d - j, and its cell lies on the side sign * (-1)^j of it.
    facets = cells[:, list(combinations(range(d + 1), d))].reshape(-1, d)
    labels = row_labels(facets)
    sides = (signs[:, None] * (-1) ** np.arange(d + 1)).ravel()
    sharing = np.bincount(labels)[labels]
    folded = (sharing > 2) | (np.abs(np.bincount(labels, sides))[labels] > 1)
    if folded.any():
        raise MeshError(
            f"cells overlap or are folded {near(mesh.vertices[facets[folded][0]])}. "
            "Mesh the domain again."
        )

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
