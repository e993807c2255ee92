"""Surfaces as the zero sets of smooth functions, and Newton's method onto them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rpinn.base.arrays import Floats, Indices, Mask
from rpinn.mesh.simplex import facet_normals, rows_by_value, unit_vectors
from rpinn.mesh.trees import Tree, leaves, truths, value, verdict
from rpinn.mesh.warp import Warp

# In the scaled coordinates: a point this near lies on a surface, and nothing thinner is resolved.
NEAR, THINNEST = 1e-9, 1e-7
ROUNDING = 2e-6  # of a mesh file's coordinates
_MOST_STEPS = 20  # of Newton's method


@dataclass(frozen=True, eq=False)
class Levels:
    """trees: for each function g, itself and then its slope along each coordinate of space.

    scale: (d,) powers of two near the domain's size. All points here are divided by it, so that
    distances are of order one. warp: if given, points are those of a mesh file's straight cells,
    and g is taken where they truly lie.
    """

    trees: list[list[Tree]]
    scale: Floats
    warp: Warp | None = None

    def __len__(self) -> int:
        return len(self.trees)

    @cached_property
    def is_curved(self) -> Mask:
        """Which levels are curved. A last entry lets -1, the number of no level, read as flat."""
        curved = [any(isinstance(slope, list) for slope in trees[1:]) for trees in self.trees]
        return np.append(np.array(curved, bool) | (self.warp is not None), False)

    def value(self, level: int, points: Floats) -> Floats:
        points = points * self.scale
        return value(self.trees[level][0], (self.warp(points) if self.warp else points).T)

    def hold(self, tests: list[Tree], points: Floats) -> Mask:
        """Tell which tests over the levels' signs hold (n, tests) at these points."""
        signs = {level: 1.0 * (self.value(level, points) > 0) for level in leaves(["+", *tests])}
        return truths(tests, signs, len(points))

    @np.errstate(all="ignore")
    def at(self, level: int, points: Floats) -> tuple[Floats, Floats]:
        """Return the distance g/|grad g| of points (..., d), and the normal toward positive g.

        Where there is no slope, or g is undefined, the surface is infinitely far.
        """
        true = points.reshape(-1, len(self.scale)) * self.scale
        if self.warp:
            true, jacobians = self.warp.at(self.warp.rows_at(true), true)
        columns = np.ascontiguousarray(true.T)
        g, *slopes = np.broadcast_arrays(*(value(tree, columns) for tree in self.trees[level]))
        gradient = np.stack(slopes, axis=-1)
        gradient = np.einsum("ni,nij->nj", gradient, jacobians) if self.warp else gradient
        gradient = gradient * self.scale
        length = np.sqrt(np.einsum("nd,nd->n", gradient, gradient))
        distance, normal = g / length, gradient / length[:, None]
        if (lost := ~(np.isfinite(distance) & np.isfinite(length))).any():
            distance[lost], normal[lost] = np.where(g[lost] > 0, np.inf, -np.inf), 0
        return distance.reshape(points.shape[:-1]), normal.reshape(points.shape)

    def distances(self, points: Floats) -> Floats:
        """Return the signed distances (n, levels) of points from all the levels."""
        columns = [self.at(level, points)[0] for level in range(len(self))]
        return np.reshape(columns, (len(self), len(points))).T

    def at_each(self, levels: Indices, points: Floats) -> tuple[Floats, Floats]:
        """Do as `at` does, for each point's own levels (n, k). The level -1 gives zeros."""
        distance, normal = np.zeros(levels.shape), np.zeros((*levels.shape, len(self.scale)))
        rows, columns = np.nonzero(levels >= 0)
        for level, entries in rows_by_value(levels[rows, columns]):
            at = rows[entries], columns[entries]
            distance[at], normal[at] = self.at(level, points[at[0]])
        return distance, normal

    def verdict(self, level: int, low: Floats, high: Floats) -> tuple[Mask, Mask]:
        """Tell on which boxes (n, d) g is surely positive, and on which it may be."""
        low, high = low * self.scale, high * self.scale
        low, high = self.warp.enclosure(low, high) if self.warp else (low, high)
        return verdict(self.trees[level][0], low.T, high.T)

    def project(
        self, levels: Indices, points: Floats, free: Floats | None = None
    ) -> tuple[Floats, Mask]:
        """Move each point onto all its levels (n, k) by least steps; and say which arrived.

        free: (n, d, d) projects a step onto the directions in which its point may move.
        A point that does not arrive stays where it was.
        """
        moved, arrived = points.copy(), np.zeros(len(points), bool)
        going = np.arange(len(points))
        for _ in range(_MOST_STEPS):
            distance, normal = self.at_each(levels[going], moved[going])
            finite = (np.abs(distance) < 1e3).all(axis=1)
            going, distance, normal = going[finite], distance[finite], normal[finite]
            if free is None and levels.shape[1] == 1:
                step = distance * normal[:, 0]
            else:
                normal = normal if free is None else normal @ free[going]
                # Two surfaces may be the same one.
                gram = normal @ normal.swapaxes(1, 2) + 1e-13 * np.eye(levels.shape[1])
                step = (np.linalg.solve(gram, distance[..., None]) * normal).sum(axis=1)
            moved[going] -= step
            done = np.abs(np.hstack([distance, step])).max(axis=1) < NEAR
            arrived[going[done]], going = True, going[~done]
            if not len(going):
                break
        return np.where(arrived[:, None], moved, points), arrived

    def settle(self, on: Indices, points: Floats, normals: Floats) -> tuple[Floats, Floats]:
        """Move true, unscaled points onto their levels (n,), with normals on the given side."""
        rows, unwarped = np.flatnonzero(on >= 0), Levels(self.trees, self.scale)
        moved = unwarped.project(on[rows, None], points[rows] / self.scale)[0]
        true = unwarped.at_each(on[rows, None], moved)[1][:, 0]
        true *= np.sign(np.vecdot(true * self.scale, normals[rows]))[:, None]
        points, normals = points.copy(), normals.copy()
        points[rows], normals[rows] = moved * self.scale, unit_vectors(true / self.scale)
        return points, normals


def plane(axis: int, place: float, dimension: int) -> list[Tree]:
    """Return the trees of the level x_axis - place."""
    return [["+", ["x", axis], -place], *np.eye(dimension)[axis].tolist()]


def sign_change(function: Callable[[Floats], Floats], start: Floats, end: Floats) -> Floats:
    """Find by bisection where a function changes its sign between points (n, d) of unlike signs.

    The result is the nearest point on the side where the function is not positive.
    """
    is_turned = (function(start) > 0)[:, None]
    below, above = np.where(is_turned, end, start), np.where(is_turned, start, end)
    for _ in range(54):
        middle = (below + above) / 2
        is_above = (function(middle) > 0)[:, None]
        below, above = np.where(is_above, below, middle), np.where(is_above, middle, above)
    return below


def listed(on: Mask) -> Indices:
    """Return the numbers of each row's true columns (n, k), padded with -1."""
    on = np.column_stack([on, np.zeros(len(on), bool)])
    order = np.argsort(~on, axis=1, kind="stable")[:, : on.sum(axis=1).max(initial=1)]
    return np.where(np.take_along_axis(on, order, axis=1), order, -1)


def freedom(owners: Indices, facets: Floats, count: int) -> Floats:
    """Return projectors (count, d, d) onto the directions that keep each owner in its facets.

    owners (k, j): the numbers of the vertices or edges that lie in each facet (k, d, d), or -1.
    """
    (facet, column), d = np.nonzero(owners >= 0), facets.shape[2]
    owners, normals = owners[facet, column], facet_normals(facets[facet])
    held, free = np.zeros((count, d, d)), np.tile(np.eye(d), (count, 1, 1))
    np.add.at(held, owners, normals[:, :, None] * normals[:, None])
    owners = np.unique(owners)
    sizes, directions = np.linalg.eigh(held[owners])
    free[owners] = (directions * (sizes < 1e-10)[:, None]) @ directions.swapaxes(1, 2)
    return free
