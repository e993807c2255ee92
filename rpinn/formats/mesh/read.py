"""A mesh file as a conforming simplex mesh with named boundary parts."""

from collections import defaultdict
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.sparse import coo_array, csr_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from rpinn.base.arrays import Floats, Indices, Mask
from rpinn.base.errors import InputError
from rpinn.formats.mesh.cells import Block, MeshError, split_cells, split_facets
from rpinn.formats.mesh.check import check_mesh
from rpinn.formats.mesh.gmsh import is_gmsh, read_gmsh
from rpinn.formats.mesh.others import read_with_meshio
from rpinn.formats.text import read_bytes
from rpinn.mesh.simplex import Mesh, row_labels

MAX_BYTES = 200_000_000
MAX_CELLS = 2_000_000

# Both are relative to the extent of the mesh.
_COINCIDENT = 1e-10
_OFF_PLANE = 1e-6


def read_mesh(path: Path) -> Mesh:
    """The cells of the highest dimension in the file, with their groups and boundary parts."""
    content = read_bytes(path, MAX_BYTES)
    try:
        if not content.strip():
            raise MeshError("the file is empty. Export the mesh again.")
        if is_gmsh(content):
            return _assemble(*read_gmsh(content), {})
        return _assemble(*read_with_meshio(path, content))
    except MeshError as error:
        raise InputError(f"{path}: {error}") from None


def _assemble(points: Floats, blocks: list[Block], node_sets: dict[str, Indices]) -> Mesh:
    d = max((block.dimension for block in blocks if block.corners.size), default=0)
    if d == 0:
        raise MeshError(
            "the file has no cells, or it is damaged. Generate the mesh before you export it."
        )
    blocks = [block for block in blocks if block.dimension >= d - 1 and block.corners.size]
    if points.ndim != 2 or any(
        block.corners.min() < 0 or block.corners.max() >= len(points) for block in blocks
    ):
        raise MeshError("a cell uses a node that the file does not list. Export the mesh again.")
    solids = [block for block in blocks if block.dimension == d]
    used = np.unique(np.concatenate([block.corners.ravel() for block in solids]))
    vertices, merged = _merge(_flatten(points[used], d))
    numbers = np.full(len(points), -1)
    numbers[used] = merged

    mesh = _simplices(solids, numbers, vertices)
    check_mesh(mesh)

    boundary = mesh.boundary[0]
    groups: dict[str, list[Indices]] = defaultdict(list)
    for block in blocks:
        for name in block.groups if block.dimension == d - 1 else ():
            groups[name].append(np.sort(split_facets(numbers[block.corners]), axis=1))
    chosen = {name: _among(boundary, np.concatenate(facets)) for name, facets in groups.items()}
    for name, nodes in node_sets.items():
        members = numbers[nodes[(nodes >= 0) & (nodes < len(points))]]
        chosen.setdefault(name, np.isin(boundary, members).sum(axis=1) == d)
    return replace(mesh, parts={name: boundary[on] for name, on in chosen.items() if on.any()})


def _flatten(points: Floats, d: int) -> Floats:
    """The first d coordinates, provided that the others are constant."""
    if points.shape[1] < d or not (np.abs(points) < 1e50).all():
        raise MeshError(
            "a node has a coordinate that is missing or not finite. Export the mesh again."
        )
    extent = np.ptp(points, axis=0)
    if (extent[d:] > _OFF_PLANE * extent.max()).any():
        raise MeshError(
            "this is a surface that does not lie flat in the x-y plane. For a 2D problem, move it "
            "to z = 0. For a 3D one, mesh the volume (in Gmsh, also give it a Physical Volume)."
            if d == 2
            else "it has only lines, and they do not lie along the x axis. For a 2D problem, "
            "mesh the surface (in Gmsh, also give it a Physical Surface)."
        )
    return points[:, :d]


def _merge(points: Floats) -> tuple[Floats, Indices]:
    """The distinct points in their first order, and the number of each point among them."""
    # Exact copies go first: they are the many, and would make the search for pairs quadratic.
    labels = row_labels(points)
    distinct = points[np.unique(labels, return_index=True)[1]]
    reach = _COINCIDENT * np.ptp(points, axis=0).max()
    pairs = KDTree(distinct).query_pairs(reach, output_type="ndarray")
    links = coo_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(len(distinct),) * 2)
    labels = connected_components(links, directed=False)[1][labels]
    first = np.unique(labels, return_index=True)[1]
    kept, numbers = np.unique(first[labels], return_inverse=True)
    return points[kept], numbers


def _simplices(blocks: list[Block], numbers: Indices, vertices: Floats) -> Mesh:
    """The distinct cells split into simplices, each in the groups of its cell."""
    alike: dict[tuple[str, int], list[Block]] = defaultdict(list)
    for block in blocks:
        alike[block.shape, block.corners.shape[1]].append(block)
    pieces: list[Indices] = []
    groups: dict[str, list[Indices]] = defaultdict(list)
    for (shape, _), listed in alike.items():
        corners = numbers[np.concatenate([block.corners for block in listed])]
        # A cell is listed once for each group that it is in.
        labels = row_labels(np.sort(corners, axis=1))
        first = np.sort(np.unique(labels, return_index=True)[1])
        _limit(len(first))
        simplices, parents, vertices = split_cells(Block(shape, corners[first]), vertices)
        rows = np.arange(len(simplices))
        pieces_of = csr_array((np.ones(len(rows), bool), (labels[first[parents]], rows)))
        start, offset = 0, sum(map(len, pieces))
        for block in listed:
            own = labels[start : (start := start + len(block.corners))]
            for name in block.groups:
                groups[name].append(offset + pieces_of[own].indices.astype(np.int64))
        pieces.append(simplices)
        _limit(offset + len(simplices))
    members = {name: np.unique(np.concatenate(cells)) for name, cells in groups.items()}
    return Mesh(vertices, np.concatenate(pieces), groups=members)


def _limit(cells: int) -> None:
    if cells > MAX_CELLS:
        raise MeshError(
            f"the mesh has over {MAX_CELLS:,} cells once it is split into simplices. "
            "Use a coarser one: it only has to follow the shape of the domain."
        )


def _among(rows: Indices, others: Indices) -> Mask:
    labels = row_labels(np.concatenate([rows, others]))
    return np.isin(labels[: len(rows)], labels[len(rows) :])
