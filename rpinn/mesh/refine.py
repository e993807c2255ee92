"""Conforming splits of edges and longest-edge bisection, in any dimension (space-time has four)."""

from itertools import combinations

import numpy as np

from rpinn.base.arrays import Floats, Indices
from rpinn.mesh.simplex import Mesh, edge_ends, edge_keys, numbers_in


def bisect(mesh: Mesh, marked: Indices) -> Mesh:
    """Halve the marked cells, and as many others as conformity needs.

    Old vertices keep their numbers and new ones follow. Parts, groups and labels are carried over.
    """
    keys, rank = longest_edges(mesh, marked)
    a, b = edge_ends(keys).T
    return split(mesh, keys, rank, (mesh.vertices[a] + mesh.vertices[b]) / 2)


def longest_edges(mesh: Mesh, marked: Indices) -> tuple[Indices, Indices]:
    """The sorted keys of the edges that bisection cuts, and their ranks by length."""
    keys, edges = np.unique(edge_keys(mesh.cells), return_inverse=True)
    edges = edges.reshape(len(mesh.cells), -1)
    a, b = edge_ends(keys).T
    lengths = sum((column[a] - column[b]) ** 2 for column in mesh.vertices.T)
    # One strict order of all edges makes neighbours cut their common face alike.
    rank = np.empty(len(keys), np.int64)
    rank[np.argsort(lengths, kind="stable")] = np.arange(len(keys))
    longest = edges[np.arange(len(edges)), rank[edges].argmax(axis=1)]

    cut, by_column = np.zeros(len(keys), bool), np.ascontiguousarray(edges.T)
    pending = longest[marked]
    while len(pending):
        cut[pending] = True
        pending = longest[cut[by_column].any(axis=0) & ~cut[longest]]
    return keys[cut], rank[cut]


def split(mesh: Mesh, keys: Indices, rank: Indices, points: Floats) -> Mesh:
    """Cut the edges with these sorted keys at new points, those of the highest rank first."""
    n = len(mesh.vertices)
    cells, parents = divided(mesh.cells, keys, rank, n)
    return Mesh(
        np.concatenate([mesh.vertices, points]),
        cells,
        {name: divided(facets, keys, rank, n)[0] for name, facets in mesh.parts.items()},
        {name: np.flatnonzero(np.isin(parents, own)) for name, own in mesh.groups.items()},
        None if mesh.labels is None else mesh.labels[parents],
    )


def divided(simplices: Indices, keys: Indices, rank: Indices, n: int) -> tuple[Indices, Indices]:
    """The pieces of cells or facets, and each one's parent. Edge i gets the vertex n + i."""
    pairs = np.array(list(combinations(range(simplices.shape[1]), 2)), np.int64).reshape(-1, 2)
    is_end = np.zeros(n + len(keys), np.int8)
    is_end[edge_ends(keys)] = 1
    rank, pieces = np.append(rank, -1), []
    rows = np.column_stack([simplices, np.arange(len(simplices))])
    while True:
        near = np.flatnonzero(sum(is_end[column] for column in rows.T[:-1]) > 1)
        position = numbers_in(edge_keys(rows[near, :-1]), keys)
        is_cut = (position >= 0).any(axis=1)
        near, position = near[is_cut], position[is_cut]
        pieces.append(np.delete(rows, near, axis=0))
        if not len(near):
            rows = np.concatenate(pieces)
            return np.ascontiguousarray(rows[:, :-1]), rows[:, -1]
        edge, each = rank[position].argmax(axis=1), np.arange(len(near))
        halves = np.stack([rows[near]] * 2)
        for side in (0, 1):
            halves[side, each, pairs[edge, side]] = n + position[each, edge]
        rows = halves.reshape(-1, rows.shape[1])


def larger_cells(mesh: Mesh) -> Indices:
    return np.flatnonzero(mesh.volumes > 0.49 * mesh.volumes.max())


def refine_to(mesh: Mesh, cells: int) -> Mesh:
    """Bisect the larger cells until there are at least this many."""
    while len(mesh.cells) < cells:
        mesh = bisect(mesh, larger_cells(mesh))
    return mesh
