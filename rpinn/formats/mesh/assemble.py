"""The contents of a mesh file as a conforming simplex mesh, with its groups, parts and curves."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array, csr_array
from scipy.spatial import KDTree

from rpinn.base.arrays import Floats, Indices
from rpinn.formats.mesh.contents import Block, Contents, MeshError, damaged, limit_cells
from rpinn.formats.mesh.curves import Split, nodes_on_edges, warp_of
from rpinn.formats.mesh.simplices import check_mesh, split_cells, split_facets
from rpinn.mesh.simplex import Mesh, components, distinct_rows, row_numbers
from rpinn.mesh.warp import Warp

# Both are relative to the extent of the mesh.
_COINCIDENT = 1e-10
_OFF_PLANE = 1e-6


class MeshFile(NamedTuple):
    """The `mesh` has the cells as if they were straight. The `warp` bends the curved ones."""

    mesh: Mesh
    warp: Warp | None


def assemble(contents: Contents) -> MeshFile:
    """Return the distinct cells of the highest dimension, split into simplices."""
    d, points = contents.dimension, contents.points
    if d == 0:
        raise MeshError(
            "the file has no cells that fill a region, as springs and masses do not. "
            "Mesh the domain with plane or solid cells before you export it."
        )
    solids = list(contents.joined(d))
    _check_flat(np.concatenate([points[b.nodes[b.nodes >= 0]] for b in solids]), d)
    vertices, vertex_of = _vertices(points := points[:, :d], solids)

    cells, splits = np.empty((0, d + 1), np.int64), []
    original = np.arange(contents.starts[-1])  # of a cell that is listed again, for another group
    for block in solids:
        firsts, labels = distinct_rows(np.sort(vertex_of[block.corners]))
        original[block.numbers] = block.numbers[firsts[labels]]
        block = block.take(np.sort(firsts))
        corners = vertex_of[block.corners]
        distinct = 1 + np.count_nonzero(np.diff(np.sort(corners)), axis=1)
        limit_cells(len(cells) + (distinct - d).sum())  # the least that splitting will give
        simplices, parents, vertices = split_cells(block._replace(nodes=corners), vertices)
        splits.append(Split(block, corners, parents, len(cells)))
        cells = np.concatenate([cells, simplices])
    limit_cells(len(cells))
    check_mesh(mesh := Mesh(vertices, cells))

    sets = {name: original[np.concatenate(numbers)] for name, numbers in contents.groups.items()}
    owners = np.concatenate([split.block.numbers[split.parents] for split in splits])
    groups = _members(sets, np.c_[owners, np.arange(len(cells))], len(original))
    boundary, pairs = mesh.boundary[0], [np.empty((0, 2), np.int64)]
    for block in contents.joined(d - 1):
        positions = _positions(vertex_of[block.corners], boundary)
        rows, columns = np.nonzero(positions >= 0)
        pairs.append(np.column_stack([block.numbers[rows], positions[rows, columns]]))
    parts = _members(sets, np.concatenate(pairs), len(original))
    if contents.node_sets:
        parts = _parts_of_node_sets(contents, solids, vertex_of, boundary) | parts
    parts = {name: boundary[rows] for name, rows in parts.items()}
    return MeshFile(replace(mesh, parts=parts, groups=groups), warp_of(mesh, splits, points))


def _check_flat(points: Floats, d: int) -> None:
    """Refuse points unless their first d coordinates are finite, and the others constant."""
    if points.ndim < 2 or points.shape[1] < d or not (np.abs(points) < 1e50).all():
        raise damaged("a node has a coordinate that is missing or not finite")
    extent = np.ptp(points, axis=0)
    if (extent[d:] > _OFF_PLANE * extent.max()).any():
        raise MeshError(
            "it has only surfaces, such as shells or membranes, and it does not lie flat in the "
            "x-y plane. rpinn solves on flat regions and in volumes. For a 2D problem, move it to "
            "z = 0. For a 3D one, mesh the volume (in Gmsh, also give it a Physical Volume)."
            if d == 2
            else "it has only lines, such as beams or trusses, and they do not lie along the x "
            "axis. rpinn does not solve on frames or curves. For a 2D problem, mesh the surface "
            "(in Gmsh, also give it a Physical Surface)."
        )


def _vertices(points: Floats, solids: list[Block]) -> tuple[Floats, Indices]:
    """Return the distinct corners of the cells, and each node's number among them, or -1."""
    used = np.flatnonzero(np.bincount(np.concatenate([b.corners.ravel() for b in solids])))
    # Exact copies go first: they are the many, and would make the search for pairs quadratic.
    firsts, labels = distinct_rows(points[used])
    distinct, vertex_of = points[used[firsts]], np.full(len(points), -1)
    reach = _COINCIDENT * np.ptp(distinct, axis=0).max()
    pairs = KDTree(distinct).query_pairs(reach, output_type="ndarray")
    firsts, labels = distinct_rows(components(pairs, len(distinct))[labels, None])
    kept, vertex_of[used] = np.unique(firsts[labels], return_inverse=True)
    return points[used[kept]], vertex_of


def _positions(faces: Indices, boundary: Indices) -> Indices:
    """Return where in the boundary the simplices (m, pieces) of faces (m, k) are, or -1."""
    pieces = np.sort(split_facets(faces))
    return row_numbers(pieces.reshape(-1, boundary.shape[1]), boundary).reshape(pieces.shape[:2])


def _members(sets: dict[str, Indices], pairs: Indices, count: int) -> dict[str, Indices]:
    """Return the pieces in each set of cells that has any, given `pairs` of a cell and a piece."""
    shape = count, 1 + pairs[:, 1].max(initial=0)
    pieces = coo_array((np.ones(len(pairs), bool), tuple(pairs.T)), shape=shape).tocsr()
    ends = np.cumsum([0, *map(len, sets.values())])
    cells = np.ones(ends[-1], bool), np.concatenate([ends[:0], *sets.values()]), ends
    table = (csr_array(cells, shape=(len(sets), count)) @ pieces).sorted_indices()
    members = np.split(table.indices.astype(int), table.indptr[1:-1])
    return {name: rows for name, rows in zip(sets, members, strict=False) if len(rows)}


def _parts_of_node_sets(
    contents: Contents, solids: list[Block], vertex_of: Indices, boundary: Indices
) -> dict[str, Indices]:
    """Return the rows of the boundary in each set of nodes: those of the faces that it has whole.

    A set may have all the corners of a face and lack the nodes on its edges. It then does not
    hold that face, unless it is a set of corners alone.
    """
    is_outer, faces = np.isin(vertex_of, boundary), []
    for block in solids:
        for side, middles in zip(block.sides, nodes_on_edges(block, contents.points), strict=True):
            nodes = block.nodes[is_outer[block.corners[:, side]].all(axis=1)]
            corners = vertex_of[nodes[:, side]]
            faces.append((corners, nodes[:, middles], _positions(corners, boundary)))
    parts = {}
    for name, nodes in contents.node_sets.items():
        vertices = vertex_of[nodes[(nodes >= 0) & (nodes < len(vertex_of))]]
        has_middles, held = any(np.isin(middles, nodes).any() for _, middles, _ in faces), []
        for corners, middles, positions in faces:
            lacks_middle = has_middles & (middles >= 0) & ~np.isin(middles, nodes)
            is_held = np.isin(corners, vertices).all(axis=1) & ~lacks_middle.any(axis=1)
            held.append(positions[is_held].ravel())
        if len(rows := np.setdiff1d(np.concatenate(held), [-1])):
            parts[name] = rows
    return parts
