"""The order in which a direct solve eliminates the dofs, as a tree of dense fronts.

Dofs that lie in the same cells form a node. The nodes are ordered by minimum degree, and a node
shares its parent's front wherever that is cheaper than a front of its own.
"""

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numba.extending import register_jitable
from scipy import sparse
from scipy.sparse.linalg import spilu

from rpinn.base import work
from rpinn.base.arrays import Floats, Indices
from rpinn.base.caches import cached_njit

_SHARED, _PIECES = 1e-3, 8  # the seconds of one depth that repay threads, and its most pieces


class Tree(NamedTuple):
    """The fronts, the deepest first. Front f has dofs[dofs_at[f] : dofs_at[f + 1]], and so on.

    pivots: how many of its first dofs it eliminates. blocks, children: what it is the sum of.
    factors_at, updates_at: where its results are stored, and last the room that all need.
    """

    dofs_at: Indices
    dofs: Indices
    blocks_at: Indices
    blocks: Indices
    children_at: Indices
    children: Indices
    pivots: Indices
    factors_at: Indices
    updates_at: Indices


class Elimination(NamedTuple):
    """rounds: ranges of fronts, of which those in one round do not depend on each other."""

    tree: Tree
    rounds: list[list[tuple[int, int]]]
    seconds: float


def elimination_of(rows: Indices, columns: Indices) -> Elimination:
    """Return the elimination of a sum of dense blocks, which have these dofs (blocks, N)."""
    node, graph = _ordered_nodes(rows, columns)
    first, neighbours = graph.indptr.astype(np.int64), graph.indices.astype(np.int64)
    starts, later, parent, top, depth = _fronts(first, neighbours, np.bincount(node))
    tops = np.flatnonzero(top == np.arange(len(top)))
    tops = tops[np.argsort(-depth[tops], kind="stable")]
    count, number = len(tops), np.zeros(len(top), np.int64)
    number[tops] = np.arange(count)
    front = number[top][node]
    touched = sparse.csr_array((np.ones(len(later)), later, starts), graph.shape)[tops]
    dofs = sparse.hstack([members(front), touched @ members(node)], "csr")
    k, b = np.bincount(front), np.diff(dofs.indptr) - np.bincount(front)
    levels = np.flatnonzero(np.diff(depth[tops], prepend=-1, append=-1))
    tree = Tree(
        dofs.indptr.astype(np.int64),
        dofs.indices.astype(np.int64) % len(node),
        *_lists(np.minimum(front[rows].min(axis=1), front[columns].min(axis=1)), count),
        *_lists(np.where(b, number[top][parent[tops]], count), count),
        k,
        _sums(k * (k + 2 * b)),
        _alternating(_sums(b**2), levels),
    )
    work.spend(1.5e-3 + 3e-8 * rows.size + 2.2e-7 * graph.nnz)
    seconds = _sums(_seconds(k, b))
    return Elimination(tree, _rounds(seconds, levels), float(seconds[-1]))


@register_jitable
def _seconds(k: Any, b: Any) -> Any:
    """Return the work of a real front with k pivots and b further dofs."""
    return 3e-6 + 3e-9 * (k + b) ** 2 + 5e-11 * k * (k + b) ** 2


@register_jitable
def _cost(k: int, b: int) -> float:
    """Return the same, with ten solves that read the front's factors."""
    return _seconds(k, b) + 1e-8 * k * (k + 2 * b)


def _ordered_nodes(rows: Indices, columns: Indices) -> tuple[Indices, sparse.csr_array]:
    """Return each dof's node, numbered as they are eliminated, and which nodes share a block."""
    blocks = np.arange(len(rows)).repeat(rows.shape[1])
    marks = np.random.default_rng(0).random(len(rows))[blocks]
    node = np.unique(np.bincount(rows.ravel(), marks), return_inverse=True)[1]
    within = sparse.csr_array((marks, (blocks, node[rows.ravel()])))
    if (rows != columns).any():
        within = within + sparse.csr_array((marks, (blocks, node[columns.ravel()])))
    graph = sparse.csr_array(within.T @ within)
    # A scalar touches all nodes, which would make minimum degree quadratic. It comes last.
    is_local = np.diff(graph.indptr) < graph.shape[0]
    local = graph[is_local][:, is_local]
    local = sparse.csc_array(local + sparse.diags_array(local.sum(axis=1)))
    # SciPy offers the order only with factors, so these drop all that they may.
    options = {"drop_tol": 1, "permc_spec": "MMD_AT_PLUS_A", "options": {"SymmetricMode": True}}
    rank = np.full(len(is_local), len(is_local))
    rank[is_local] = spilu(local, **options).perm_c if is_local.any() else []
    order = np.argsort(rank, kind="stable")
    return np.argsort(order)[node], graph[order][:, order]


@cached_njit(nogil=True)
def _fronts(first: Indices, neighbours: Indices, sizes: Indices) -> tuple[Indices, ...]:
    """Eliminate the nodes of a graph in their order. `sizes` are their numbers of dofs.

    Returns the `later` nodes that each touches by then, from its entry in `starts`; the first of
    those, which is its `parent`; the last node of its front; and that front's depth in the tree.
    """
    count = len(sizes)
    seen, child, sibling, parent, top, depth, k, b = np.zeros((8, count), np.int64)
    starts, later = np.zeros(count + 1, np.int64), [0][:0]
    for v in range(count):
        seen[v], child[v] = -1, -1
    for v in range(count):
        candidates, c = list(neighbours[first[v] : first[v + 1]]), child[v]
        while c >= 0:
            candidates.extend(later[starts[c] : starts[c + 1]])
            c = sibling[c]
        parent[v], top[v], k[v] = v, v, sizes[v]
        for w in candidates:
            if w > v and seen[w] != v:
                later.append(w)
                seen[w], parent[v], b[v] = v, min(parent[v], w) if b[v] else w, b[v] + sizes[w]
        starts[v + 1], c = len(later), child[v]
        while c >= 0:
            if _cost(k[c] + k[v], b[v]) < _cost(k[c], b[c]) + _cost(k[v], b[v]):
                top[c], k[v] = v, k[c] + k[v]
            c = sibling[c]
        if b[v]:
            sibling[v], child[parent[v]] = child[parent[v]], v
    for v in range(count - 1, -1, -1):
        depth[v] = depth[parent[v]] + (top[v] == v and b[v] > 0)
        top[v] = top[top[v]]
    return starts, np.array(later), parent, top, depth


def members(labels: Indices) -> sparse.csr_array:
    """Return the matrix that has a row for each label, with a 1 at each place that bears it."""
    return sparse.csr_array((np.ones(len(labels)), (labels, np.arange(len(labels)))))


def _lists(labels: Indices, count: int) -> tuple[Indices, Indices]:
    return _sums(np.bincount(labels, minlength=count)), np.argsort(labels, kind="stable")


def _sums(sizes: Floats) -> Any:
    return np.append(0, np.cumsum(sizes))


def _alternating(sums: Indices, levels: Indices) -> Indices:
    """Return where each update is stored, and their room. Only the next depth reads it."""
    depth = np.arange(len(levels) - 1).repeat(np.diff(levels))
    half = np.diff(sums[levels]).max()
    return np.append(sums[:-1] - sums[levels][depth] + half * (depth % 2), 2 * half)


def _rounds(seconds: Floats, levels: Indices) -> list[list[tuple[int, int]]]:
    """Cut each depth that repays it into equal pieces, and join the others."""
    rounds, done = [], 0
    for level in np.flatnonzero(np.diff(seconds[levels]) > _SHARED):
        first, last = levels[level : level + 2]
        cuts = np.searchsorted(seconds, np.linspace(seconds[first], seconds[last], _PIECES + 1))
        rounds += [[(done, int(first))], list(pairwise(np.unique(cuts).tolist()))]
        done = int(last)
    return [*rounds, [(done, len(seconds) - 1)]]
