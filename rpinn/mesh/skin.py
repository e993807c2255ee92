"""The boundary of a mesh file: which curves its flat facets stand for, and which levels cross it.

A place's test cuts only that boundary. The cells behind it are split as conformity needs.
"""

import numpy as np

from rpinn.base.arrays import Floats, Indices
from rpinn.mesh.levels import ROUNDING, Levels
from rpinn.mesh.simplex import Mesh, facet_normals, facets_of

# In degrees. A smaller turn is a file's rounding. Gmsh gives a circle seven sides or more.
_LEAST_TURN, _MOST_TURN = 0.05, 55.0


def stands_for_curve(mesh: Mesh) -> bool:
    """Tell whether all corners of some facet, around the mesh or a group, lie on gentle turns.

    A roof or a tapered side has such a turn too, but only one.
    """
    bodies = [mesh, *(Mesh(mesh.vertices, mesh.cells[group]) for group in mesh.groups.values())]
    for walls, normals in (body.boundary for body in bodies if mesh.dimension > 1):
        ridges, sides = facets_of(walls)
        turns = np.degrees(np.arccos(np.vecdot(*normals[sides.T]).clip(-1, 1)))
        if np.isin(walls, ridges[(turns > _LEAST_TURN) & (turns < _MOST_TURN)]).all(axis=1).any():
            return True
    return False


def may_cross(mesh: Mesh, levels: Levels, level: int) -> bool:
    """Tell whether the level may pass through a facet of the boundary."""
    corners, sides = _corner_sides(mesh, levels, level)
    if (np.ptp(sides, axis=1) == 2).any():
        return True
    if not levels.is_curved[level] or is_wall(mesh, levels, level):
        return False
    sure, may = levels.verdict(level, corners.min(axis=1), corners.max(axis=1))
    return bool((may & ~sure).any())


def is_wall(mesh: Mesh, levels: Levels, level: int) -> bool:
    """Tell whether some facets stand for the level, as a polygon does for a circle."""
    corners, sides = _corner_sides(mesh, levels, level)
    corners = corners[~sides.any(axis=1)]
    normals = levels.at(level, corners.mean(axis=1))[1]
    return bool((np.abs(np.vecdot(normals, facet_normals(corners))) > 0.5).any())


def seams_of(walls: Indices, planes: Indices, sides: Indices) -> Indices:
    """Return the edges (s, 2) at which walls (k, 3) of one plane change sides of a level."""
    edges, pairs = facets_of(walls[sides != 0])
    a, b = np.flatnonzero(sides)[pairs.T]
    return edges[(pairs[:, 1] >= 0) & (planes[a] == planes[b]) & (sides[a] != sides[b])]


def missed(points: Floats, levels: Levels, level: int) -> Floats:
    """Return, from scaled points (k, q, d) of facets, one in each that the level still crosses."""
    distances = levels.at(level, points)[0]
    rows = np.flatnonzero((distances.min(axis=1) < -ROUNDING) & (distances.max(axis=1) > ROUNDING))
    return points[rows, np.abs(distances[rows]).argmin(axis=1)]


def _corner_sides(mesh: Mesh, levels: Levels, level: int) -> tuple[Floats, Indices]:
    """Return the boundary's scaled corners (k, d, d), and their sides: 0 within rounding."""
    corners = mesh.vertices[mesh.boundary[0]] / levels.scale
    distances, sizes = levels.at(level, corners)[0], np.ptp(corners, axis=1).max(1, keepdims=True)
    # On a curve each vertex is rounded in its own way, perhaps to six digits.
    slack = np.minimum(ROUNDING * (10 if levels.is_curved[level] else 1), 0.01 * sizes)
    return corners, np.where(np.abs(distances) > slack, np.sign(distances), 0)
