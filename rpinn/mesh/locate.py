"""Find the cell that holds a point."""

from typing import Any, TypeAlias
from weakref import WeakKeyDictionary

import numpy as np

from rpinn.base.arrays import Floats, Indices
from rpinn.mesh.simplex import Mesh, barycentric_gradients

_PAIRS = 1_000_000  # point-cell pairs tested at once
_SLACKS = (1e-9, 1e-4, 0.25)
_NEIGHBOURS = 12  # of each size, among which the nearest simplex is sought

_Classes: TypeAlias = list[tuple[Indices, Any, float]]
_Index: TypeAlias = tuple[Floats, Floats, Floats, _Classes]
_INDEXES = WeakKeyDictionary[Mesh, _Index]()  # each lasts as long as its mesh


def locate(mesh: Mesh, points: Floats, slack: float = 1e-9) -> Indices:
    """Return for each point a cell that holds it, or -1.

    A cell holds a point whose barycentric coordinates are all at least -slack.
    """
    if mesh not in _INDEXES:
        _INDEXES[mesh] = _index(mesh)
    extent, centres, gradients, classes = _INDEXES[mesh]
    points, d = points / extent, mesh.dimension
    cells = np.full(len(points), -1)
    for members, tree, radius in classes:
        reach = radius * (1 + (d + 1) * slack) * (1 + 1e-9)
        searching, count = np.flatnonzero(cells < 0), 4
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
                cells[block[row[holds]]] = cell[holds]
                unsettled.append(block[(cells[block] < 0) & exists[:, -1]])
            searching, count = np.concatenate(unsettled), 4 * count
    return cells


def holders(mesh: Mesh, points: Floats) -> Indices:
    """Locate points that may lie outside by a part of a cell, as one on a curve does."""
    cells = np.full(len(points), -1)
    for slack in _SLACKS:
        if (lost := cells < 0).any():
            cells[lost] = locate(mesh, points[lost], slack)
    return cells


def nearest(corners: Floats, points: Floats) -> Indices:
    """Return for each point about the nearest of the simplices (m, k + 1, d), with k <= d."""
    return closest(corners, points)[0]


def closest(corners: Floats, points: Floats) -> tuple[Indices, Floats, Floats]:
    """Return those simplices, their distances, and the nearest points' barycentric coordinates."""
    best, least = np.zeros(len(points), np.int64), np.full(len(points), np.inf)
    feet = np.zeros((len(points), corners.shape[1]))
    edges = corners[:, 1:] - corners[:, :1]
    inverses = np.zeros(edges.mT.shape)
    for members, tree, radius in _classes(corners) if len(points) else ():
        to_centres, near = tree.query(points, range(1, 1 + min(_NEIGHBOURS, len(members))))
        used = members[np.flatnonzero(np.bincount(near.ravel()))]
        inverses[used] = np.linalg.pinv(edges[used])
        for to_centre, column in zip(to_centres.T, near.T, strict=True):
            rows = np.flatnonzero(to_centre - radius < least)  # for no others can it be nearer
            simplex = members[column[rows]]
            offsets = points[rows] - corners[simplex, 0]
            along = np.einsum("pd,pdk->pk", offsets, inverses[simplex])
            barycentric = np.column_stack([1 - along.sum(axis=1), along]).clip(0)
            barycentric /= barycentric.sum(axis=1, keepdims=True)
            steps = np.einsum("pk,pkd->pd", barycentric[:, 1:], edges[simplex])
            gaps = np.linalg.norm(offsets - steps, axis=1)
            rows, wins = rows[gaps < least[rows]], gaps < least[rows]
            best[rows], least[rows], feet[rows] = simplex[wins], gaps[wins], barycentric[wins]
    return best, least, feet


def _index(mesh: Mesh) -> _Index:
    extent = np.ptp(mesh.corners, axis=1).mean(axis=0)  # of a cell, or a plate's would be needles
    corners = mesh.corners / extent
    return extent, corners.mean(axis=1), barycentric_gradients(corners), _classes(corners)


def _classes(corners: Floats) -> _Classes:
    """Return the simplices of each size, the tree of their centres, and their largest radius.

    With a tree for each size, a graded mesh needs no wide search among its small cells.
    """
    from scipy.spatial import KDTree  # slow to import, and most predictions need none

    centres = corners.mean(axis=1)
    radii = np.linalg.norm(corners - centres[:, None], axis=2).max(axis=1).clip(1e-300)
    sizes = np.ceil(np.log2(radii.max() / radii) + 0.5)
    classes = [np.flatnonzero(sizes == size) for size in np.unique(sizes)]
    return [(members, KDTree(centres[members]), radii[members].max()) for members in classes]
