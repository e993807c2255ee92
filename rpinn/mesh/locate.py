"""Find the cell that holds a point."""

import numpy as np
from scipy.spatial import KDTree

from rpinn.base.arrays import Floats, Indices
from rpinn.mesh.simplex import Mesh, barycentric_gradients

_PAIRS = 1_000_000  # point-cell pairs tested at once


def locate(mesh: Mesh, points: Floats, slack: float = 1e-9) -> Indices:
    """For each point a cell that holds it, or -1.

    A cell holds a point whose barycentric coordinates are all at least -slack.
    """
    extent = np.ptp(mesh.vertices, axis=0)
    corners, points = mesh.corners / extent, points / extent
    centres = corners.mean(axis=1)
    gradients = barycentric_gradients(corners)
    d = mesh.dimension
    radii = np.linalg.norm(corners - centres[:, None], axis=2).max(axis=1) * (1 + (d + 1) * slack)
    found = np.full(len(points), -1)

    # Cells of like size share a tree, so that a graded mesh needs no wide search among small cells.
    size_class = np.ceil(np.log2(radii.max() / radii) + 0.5)
    for size in np.unique(size_class):
        members = np.flatnonzero(size_class == size)
        tree, reach = KDTree(centres[members]), radii[members].max() * (1 + 1e-9)
        searching, count = np.flatnonzero(found < 0), 4
        while len(searching):
            unsettled = []
            for block in np.array_split(searching, 1 + len(searching) * count // _PAIRS):
                near = tree.query(points[block], count, distance_upper_bound=reach)[1]
                exists = near < len(members)
                row, column = np.nonzero(exists)
                cell = members[near[row, column]]
                offset = points[block[row]] - centres[cell]
                least = np.einsum("pid,pd->pi", gradients[cell], offset).min(axis=1) + 1 / (d + 1)
                holds = least >= -slack
                found[block[row[holds]]] = cell[holds]
                unsettled.append(block[(found[block] < 0) & exists[:, -1]])
            searching, count = np.concatenate(unsettled), 4 * count
    return found
