"""Conforming splits of edges and longest-edge bisection, in any dimension (space-time has four)."""

import numpy as np

from rpinn.base.arrays import Floats, Indices
from rpinn.mesh.simplex import Mesh, corners_of, edge_ends, edge_keys, numbers_in, periodic_labels

_NUMBER = 2**28 - 1


def bisect(mesh: Mesh, marked: Indices, periodic: tuple[int, ...] = ()) -> Mesh:
    """Halve the marked cells, and as many others as conformity needs.

    Old vertices keep their numbers and new ones follow. Parts, groups and labels are carried over.
    Along its `periodic` axes, a box's opposite faces are cut alike.
    """
    keys, rank = longest_edges(mesh, marked, periodic)
    return split(mesh, keys, rank, mesh.vertices[edge_ends(keys)].mean(axis=1))[0]


def longest_edges(
    mesh: Mesh, marked: Indices, periodic: tuple[int, ...] = ()
) -> tuple[Indices, Indices]:
    """Return the sorted keys of the edges that bisection cuts, and their ranks by length."""
    keys, edges = np.unique(edge_keys(mesh.cells).T, return_inverse=True)
    twins = np.arange(len(keys))  # the edge that stands for each
    if periodic:
        wrapped = edge_keys(periodic_labels(mesh.vertices, periodic)[edge_ends(keys)])[:, 0]
        _, first, same = np.unique(wrapped, return_index=True, return_inverse=True)
        twins = first[same]
    edges = twins[edges].reshape(-1, len(mesh.cells))
    a, b = edge_ends(keys).T
    lengths = sum((column[a] - column[b]) ** 2 for column in mesh.vertices.T)
    # One strict order of all edges makes neighbours cut their common face alike.
    # The bits of positive floats are in their order; the last ones give way to the edge's number.
    rank = np.asarray(lengths, float).view(np.int64) & ~_NUMBER | np.arange(len(keys))
    longest = rank[edges].max(axis=0) & _NUMBER

    cut = np.zeros(len(keys), bool)
    pending = longest[marked]
    while len(pending):
        cut[pending] = True
        pending = longest[cut[edges].any(axis=0) & ~cut[longest]]
    return keys[cut[twins]], rank[twins][cut[twins]]


def split(mesh: Mesh, keys: Indices, rank: Indices, points: Floats) -> tuple[Mesh, Indices]:
    """Cut the edges with these sorted keys, the highest rank first; and give each cell's parent."""
    n = len(mesh.vertices)
    cells, parents = divided(mesh.cells, keys, rank, n)
    finer = Mesh(
        np.concatenate([mesh.vertices, points]),
        cells,
        {name: divided(facets, keys, rank, n)[0] for name, facets in mesh.parts.items()},
        {name: np.flatnonzero(np.isin(parents, group)) for name, group in mesh.groups.items()},
        None if mesh.labels is None else mesh.labels[parents],
    )
    return finer, parents


def divided(simplices: Indices, keys: Indices, rank: Indices, n: int) -> tuple[Indices, Indices]:
    """Return the pieces of cells or facets, and their parents. Edge i gets the vertex n + i."""
    pairs = corners_of(simplices.shape[1] - 1, 2)
    is_end = np.zeros(n + len(keys), np.int8)
    is_end[keys >> 32] = is_end[keys & 0xFFFFFFFF] = 1
    rank, parents = np.append(rank, -1), np.arange(len(simplices))
    pieces, of = list[Indices](), list[Indices]()
    while len(simplices) or not pieces:
        near = np.flatnonzero(sum(is_end[column] for column in simplices.T) > 1)
        position = numbers_in(edge_keys(simplices.take(near, axis=0)), keys)
        edge = rank[position].argmax(axis=1) if len(near) else near
        position = position[np.arange(len(near)), edge]
        near, edge, position = (array[position >= 0] for array in (near, edge, position))
        whole = np.ones(len(simplices), bool)
        whole[near] = False
        pieces.append(simplices.compress(whole, axis=0))
        of.append(parents[whole])
        twice = np.concatenate([near, near])
        simplices, parents = simplices.take(twice, axis=0), parents[twice]
        simplices[np.arange(len(twice)), pairs[edge].T.ravel()] = n + np.concatenate([position] * 2)
    return np.concatenate(pieces), np.concatenate(of)


def larger_cells(mesh: Mesh) -> Indices:
    return np.flatnonzero(mesh.volumes > 0.49 * mesh.volumes.max())


def refine_to(mesh: Mesh, cells: int) -> Mesh:
    """Bisect the larger cells until there are at least this many."""
    while len(mesh.cells) < cells:
        mesh = bisect(mesh, larger_cells(mesh))
    return mesh
