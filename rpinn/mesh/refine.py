"""Conforming longest-edge bisection, in any dimension (space-time meshes reach four)."""

from itertools import combinations

import numpy as np

from rpinn.base.arrays import Indices
from rpinn.mesh.simplex import Mesh


def bisect(mesh: Mesh, marked: Indices) -> Mesh:
    """Halve the marked cells, and as many others as conformity needs.

    Old vertices keep their numbers and new ones follow. Named parts are not carried over.
    """
    pairs = np.array(list(combinations(range(mesh.dimension + 1), 2)))
    n = len(mesh.vertices)

    def edge_keys(cells: Indices) -> Indices:
        a, b = cells[:, pairs[:, 0]], cells[:, pairs[:, 1]]
        return np.minimum(a, b) << 32 | np.maximum(a, b)

    keys, edges = np.unique(edge_keys(mesh.cells), return_inverse=True)
    edges = edges.reshape(len(mesh.cells), -1)
    ends = mesh.vertices[keys >> 32], mesh.vertices[keys & 0xFFFFFFFF]
    # One strict order of all edges makes neighbours cut their common face alike.
    rank = np.empty(len(keys), np.int64)
    rank[np.argsort(((ends[0] - ends[1]) ** 2).sum(axis=1), kind="stable")] = np.arange(len(keys))
    longest = edges[np.arange(len(edges)), rank[edges].argmax(axis=1)]

    cut = np.zeros(len(keys), bool)
    pending = longest[marked]
    while len(pending):
        cut[pending] = True
        pending = longest[cut[edges].any(axis=1) & ~cut[longest]]
    vertices = np.concatenate([mesh.vertices, (ends[0][cut] + ends[1][cut]) / 2])

    touched = cut[longest]
    keys, rank = keys[cut], rank[cut]
    finished, cells = [mesh.cells[~touched]], mesh.cells[touched]
    while len(cells):
        own = edge_keys(cells)
        position = np.searchsorted(keys, own).clip(max=len(keys) - 1)
        priority = np.where(keys[position] == own, rank[position], -1)
        split = priority.max(axis=1) >= 0
        finished.append(cells[~split])
        edge = priority[split].argmax(axis=1)
        rows = np.arange(len(edge))
        halves = np.stack([cells[split], cells[split]])
        for side in (0, 1):
            halves[side, rows, pairs[edge, side]] = n + position[split][rows, edge]
        cells = halves.reshape(-1, cells.shape[1])
    return Mesh(vertices, np.concatenate(finished))


def refine_to(mesh: Mesh, cells: int) -> Mesh:
    """Bisect the larger cells until there are at least this many."""
    while len(mesh.cells) < cells:
        large = np.flatnonzero(mesh.volumes > 0.49 * mesh.volumes.max())
        mesh = bisect(mesh, large)
    return mesh
