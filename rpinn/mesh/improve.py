"""Better and fewer cells, by collapsing edges, flipping edges and moving vertices.

All three are one operation: the cells around a vertex or an edge are taken out, and the cavity is
filled with a fan of cells from one apex. Points are in the levels' scaled coordinates, and cells
are positively oriented.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from rpinn.base.arrays import Floats, Indices, Mask
from rpinn.mesh.levels import Levels, freedom
from rpinn.mesh.simplex import corners_of, determinants, edge_ends, edge_keys, numbers_in

# By dimension: a quality that is good enough, and the sine of half the arc that an edge may span.
_GOOD, _ARC = {2: 0.6, 3: 0.3}, {2: 0.28, 3: 0.45}
_PASSES = 16
_TRIES = 3  # edges to collapse, and places to move to, at each vertex


class _Fans(NamedTuple):
    """The new cells that some moves would make, each with its move and the cell that it replaces.

    cavities (moves, old cells): what each move takes out. quality (moves,): its worst new cell's.
    """

    cavities: csr_array
    quality: Floats
    cells: Indices
    move: Indices
    parents: Indices


@dataclass(frozen=True, eq=False)
class Draft:
    """A mesh under improvement. Each cell and wall keeps the first number of one that it replaced.

    on (n, 1 or 2): the curved levels of each vertex, or -1; and their `normals` there.
    is_pinned (n,): the vertices that may not move.
    is_flat, patch: for each first wall, whether it is plane, and a number that it shares with the
    walls of the same surface that part the same regions and have the same names.
    """

    levels: Levels
    vertices: Floats
    on: Indices
    normals: Floats
    is_pinned: Mask
    cells: Indices
    cell_numbers: Indices
    walls: Indices
    wall_numbers: Indices
    is_flat: Mask
    patch: Indices

    def improved(self, active: Mask, longest: float) -> "Draft":
        """Work from the active vertices. Good cells merge too, up to edges of length `longest`."""
        draft, rng = self, np.random.default_rng(0)
        for _ in range(_PASSES):
            draft, collapsed = draft._collapsed(active, longest)
            draft, flipped = draft._flipped(active)
            draft, moved = draft._smoothed(active | flipped, rng)
            if not (active := collapsed | flipped | moved).any():
                break
        return draft

    def _collapsed(self, active: Mask, longest: float) -> tuple["Draft", Mask]:
        """Merge vertices a into near neighbours b, where that leaves good or better cells."""
        is_poor = self._worst < self._good
        a, b = self._slides(active if longest else active & is_poor)
        order = np.lexsort([np.linalg.norm(self.vertices[a] - self.vertices[b], axis=1), a])
        order = order[np.arange(len(a)) - np.searchsorted(a[order], a[order]) < _TRIES]
        a, b = a[order], b[order]
        fans, worst, reach = self._fans(a[:, None], b), self._worst[a], np.zeros(len(a))
        spokes = self.vertices[fans.cells] - self.vertices[b[fans.move], None]
        np.maximum.at(reach, fans.move, np.einsum("mkd,mkd->mk", spokes, spokes).max(axis=1))
        gains = fans.quality > np.minimum(worst + 1e-3 * np.abs(worst), self._good)
        gains &= np.sqrt(reach) <= (longest or np.inf) * np.where(is_poor[a], 1.3, 1)
        chosen, woken = self._chosen(fans, gains, worst, a)
        target = np.arange(len(self.vertices))
        target[a[chosen]] = b[chosen]
        cells, walls = target[self.cells], target[self.walls]
        kept, standing = (np.diff(np.sort(rows), axis=1).all(axis=1) for rows in (cells, walls))
        draft = replace(self, cells=cells[kept], cell_numbers=self.cell_numbers[kept])
        draft = replace(draft, walls=walls[standing], wall_numbers=self.wall_numbers[standing])
        return draft, woken

    def _flipped(self, active: Mask) -> tuple["Draft", Mask]:
        """Replace the cells around an inner edge of a poor cell by a fan from a third vertex."""
        is_poor = (self._qualities < self._good) & active[self.cells].any(axis=1)
        ends = edge_ends(np.setdiff1d(edge_keys(self.cells[is_poor]), edge_keys(self.walls)))
        edge, apex = (self._around(ends) @ self._cells_of.T).nonzero()
        is_third = (apex[:, None] != ends[edge]).all(axis=1)
        fans = self._fans(ends[edge[is_third]], apex[is_third])
        starts, cells = fans.cavities.indptr[:-1], fans.cavities.indices
        worst = np.minimum.reduceat(self._qualities[cells], starts)
        gains = fans.quality > np.maximum(1.03 * worst, 0)
        chosen, woken = self._chosen(fans, gains, worst, apex[is_third])
        gone, is_new = fans.cavities[chosen].indices, np.isin(fans.move, chosen)
        cells = np.concatenate([np.delete(self.cells, gone, axis=0), fans.cells[is_new]])
        parents = np.append(np.delete(np.arange(len(self.cells)), gone), fans.parents[is_new])
        return replace(self, cells=cells, cell_numbers=self.cell_numbers[parents]), woken

    def _smoothed(self, active: Mask, rng: np.random.Generator) -> tuple["Draft", Mask]:
        """Move poor vertices to the mean of their neighbours, or to some random blend of them."""
        a, b = self._slides(active & (self._worst < self._good))
        movers, row = np.unique(a, return_inverse=True)
        places = np.tile(self.vertices[movers], (_TRIES, 1, 1))
        for attempt, place in enumerate(places):
            weights = rng.random(len(a)) ** (6 * attempt)
            weights /= np.bincount(row, weights)[row] * (1 + attempt)
            np.add.at(place, row, weights[:, None] * (self.vertices[b] - self.vertices[a]))
        a, n = np.tile(movers, _TRIES), len(self.vertices)
        flat = self.walls[self.is_flat[self.wall_numbers] & (self.on[self.walls, 0] >= 0).any(1)]
        free = freedom(flat, self.vertices[flat], n)[a]
        points, arrived = self.levels.project(self.on[a], np.concatenate(places), free)
        vertices, on = np.vstack([self.vertices, points]), np.vstack([self.on, self.on[a]])
        normals = np.vstack([self.normals, self.levels.at_each(self.on[a], points)[1]])
        trial = replace(self, vertices=vertices, on=on, normals=normals)
        fans = trial._fans(a[:, None], n + np.arange(len(a)))
        worst = self._worst[a]
        gains = arrived & (fans.quality > worst + 0.03 * np.abs(worst))
        chosen, woken = self._chosen(fans, gains, worst, a)
        vertices[a[chosen]], normals[a[chosen]] = points[chosen], normals[n + chosen]
        woken |= active & (self._worst < self._good / 4)
        return replace(self, vertices=vertices[:n], normals=normals[:n]), woken

    def _slides(self, active: Mask) -> tuple[Indices, Indices]:
        """Return the edges a -> b along which an active a may go: they lie in all its patches."""
        keys = np.unique(edge_keys(self.cells[active[self.cells].any(axis=1)]))
        patch, ends = self.patch[self.wall_numbers], edge_ends(keys)
        at_vertex = count_distinct(self.walls, patch, len(self.vertices))
        along = count_distinct(numbers_in(edge_keys(self.walls), keys), patch, len(keys))
        edge, end = np.nonzero((active & ~self.is_pinned)[ends] & (along == at_vertex[ends].T).T)
        return ends[edge, end], ends[edge, 1 - end]

    def _fans(self, gone: Indices, apex: Indices) -> _Fans:
        """Fill the cavity around each vertex or edge in `gone` (moves, 1 or 2) from its apex."""
        cavities = self._around(gone)
        move, parents = cavities.nonzero()
        stays = (self.cells[parents] != apex[move, None]).all(axis=1)
        move, parents = (numbers[stays].repeat(gone.shape[1]) for numbers in (move, parents))
        replaced = gone[move, np.arange(len(move)) % gone.shape[1], None]
        cells = np.where(self.cells[parents] == replaced, apex[move, None], self.cells[parents])
        quality = np.where(np.bincount(move, minlength=len(apex)), np.inf, -np.inf)
        np.minimum.at(quality, move, self._quality(cells))
        return _Fans(cavities, quality, cells, move, parents)

    def _chosen(self, fans: _Fans, gains: Mask, worst: Floats, at: Indices) -> tuple[Indices, Mask]:
        """Return the best gainful moves that share no cell, and the vertices worth another look."""
        moves, chosen, taken = np.flatnonzero(gains), [], set[int]()
        starts, cells = fans.cavities.indptr, fans.cavities.indices
        for move in moves[np.argsort((fans.quality - 2 * worst)[moves], kind="stable")[::-1]]:
            if taken.isdisjoint(cavity := cells[starts[move] : starts[move + 1]].tolist()):
                taken.update(cavity)
                chosen.append(move)
        woken = np.zeros(len(self.vertices), bool)
        woken[at[moves]] = woken[self.cells[list(taken)]] = True
        return np.array(chosen, np.int64), woken

    def _around(self, simplices: Indices) -> csr_array:
        """Tell which cells have each of these vertices (k, 1) or edges (k, 2)."""
        first = self._cells_of[simplices[:, 0]]
        return first if simplices.shape[1] == 1 else first * self._cells_of[simplices[:, 1]]

    @cached_property
    def _cells_of(self) -> csr_array:
        m, k = self.cells.shape
        entries = np.ones(m * k, bool), (self.cells.ravel(), np.arange(m).repeat(k))
        return csr_array(entries, (len(self.vertices), m))

    @property
    def _good(self) -> float:
        return _GOOD[self.vertices.shape[1]]

    @cached_property
    def _qualities(self) -> Floats:
        return self._quality(self.cells)

    @cached_property
    def _worst(self) -> Floats:
        """The least quality of the cells around each vertex."""
        worst = np.ones(len(self.vertices))
        np.minimum.at(worst, self.cells.ravel(), self._qualities.repeat(self.cells.shape[1]))
        return worst

    def _quality(self, cells: Indices) -> Floats:
        """Return the least Jacobian over (RMS edge)^d: 1 if regular, and negative if folded.

        At a corner, an edge between two points of one curved level is taken along its tangent.
        """
        d, corners = self.vertices.shape[1], self.vertices[cells]
        a, b = corners_of(d, 2).T
        edges = corners[:, b] - corners[:, a]
        size = (np.einsum("med,med->m", edges, edges) / len(a)) ** (d / 2) + 1e-300
        jacobian = determinants(edges[:, :d])
        is_folded, steepest = jacobian <= 1e-13 * size, np.zeros(len(cells))
        is_on = self.on[cells.T, 0] >= 0
        for i, rows in enumerate(map(np.flatnonzero, is_on & (is_on.sum(axis=0) > 1))):
            corner, others = cells[rows, i], np.delete(cells[rows], i, axis=1)
            spokes = self.vertices[others] - self.vertices[corner, None]
            lengths = np.sqrt(np.einsum("med,med->me", spokes, spokes)) + 1e-300
            normals = self.normals[corner].swapaxes(0, 1)
            for level, normal in zip(self.on[corner].T, normals, strict=True):
                is_shared = (self.on[others] == level[:, None, None]).any(axis=2)
                rise = np.einsum("med,md->me", spokes, normal) * is_shared
                spokes = spokes - rise[..., None] * normal[:, None]
                steepest[rows] = np.maximum(steepest[rows], (np.abs(rise) / lengths).max(axis=1))
            jacobian[rows] = np.minimum(jacobian[rows], (-1) ** i * determinants(spokes))
        # No arc may be long; and a straight cell must not fold, whatever its curved one does.
        quality = jacobian / size - 10 * np.maximum(steepest - _ARC[d], 0)
        return quality * 2 ** (d / 2) / np.sqrt(d + 1) - 100 * is_folded


def count_distinct(owners: Indices, kinds: Indices, count: int) -> Indices:
    """Count, for each owner, the kinds (k,) of the rows (k, j) that name it. -1 is nothing."""
    pairs = (owners << 32 | kinds[:, None])[(owners >= 0) & (kinds[:, None] >= 0)]
    return np.bincount(np.unique(pairs) >> 32, minlength=count)
